"""The three residuals, from each equation's error and size.

With `distance` from z_k to the bound that T_k pushes it towards, equation k is met if either of

    |T_k| / size_k    or    distance / max(z_scale_k, 1 / sensitivity_k)

is small. The lesser one counts: the first as stationarity or feasibility, the second as
complementarity. So does the duality gap, the sum of distance times |T_k|, relative to the costs.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Vector
from equilib._support.jit import monomorphic_kernel
from equilib.verdict.equations import Terms
from equilib.verdict.sizes import CANCELLED

EXACT = 1e-12  # A residual this small is not worth another look, or another step.
NEGLIGIBLE = (
    1e-6  # A constant that is less of its equation's terms could hide a hundred tolerances.
)
_FIXED = 2e-14  # A box this narrow, relatively, is a point that rounding has blurred.
ULPS = 2.0**-51  # A distance of two roundings from a bound is none.


class Residuals(NamedTuple):
    """Relative violations of the optimality conditions."""

    stationarity: float
    feasibility: float
    complementarity: float

    @property
    def worst(self) -> float:
        """The largest of `stationarity`, `feasibility` and `complementarity`."""
        return max(self)


UNDEFINED = Residuals(np.inf, np.inf, np.inf)


@monomorphic_kernel
def measure(
    terms: Terms, rounding: Vector, lower: Vector, upper: Vector, bound_multipliers: Vector
) -> tuple[float, ...]:
    """The three residuals, the gap, the errors as a whole, and the count of dwarfed constants.

    `bound_multipliers` gets nu_lb - nu_ub.
    """
    z, magnitude, constant, value, row_force, abs_sum, size, z_scale, sensitivity, row_sum = terms
    n = len(bound_multipliers)
    stationarity = feasibility = complementarity = gap = quadratic = linear = errors = (
        total_terms
    ) = own = 0.0
    dwarfed = 0
    for k in range(len(value)):
        whole, low, high, here = abs_sum[k] + abs(constant[k]), lower[k], upper[k], z[k]
        error = max(abs(value[k]) - rounding[k] * whole, 0.0)
        below, above = here - low, high - here
        distance = max((below if value[k] > 0 else above) - ULPS * magnitude[k], 0.0)
        distance = 0.0 if high - low <= _FIXED * magnitude[k] else distance
        # A distance is small beside the unknown's z_scale, or if nothing would notice it.
        reach = max(z_scale[k], min(1.0 / sensitivity[k], high - low))
        # The bound takes up the error if it is nearer, relatively, than the error is small.
        bounded = (distance == 0) | (distance * size[k] < error * reach)
        apart, missed = distance if bounded else 0.0, 0.0 if bounded else error
        if apart > complementarity * reach:
            complementarity = apart / reach
        gap, errors = gap + apart * error, errors + missed * magnitude[k]
        total_terms += magnitude[k] * whole + 0 * value[k]
        dwarfed += (constant[k] != 0) & (abs(constant[k]) < NEGLIGIBLE * abs_sum[k])
        if k < n:
            dwarfed += (row_force[k] != -value[k]) & (
                abs(value[k]) + abs(row_force[k]) < NEGLIGIBLE * row_sum[k]
            )
            if missed > stationarity * size[k]:
                stationarity = missed / size[k]
            bound_multipliers[k], own = value[k] if bounded else 0.0, total_terms
            linear += here * constant[k]
            quadratic += here * (value[k] + row_force[k] - constant[k])
        elif missed > 0:
            gap += missed * here if low == 0 else 0.0
            if low == 0 and value[k] > 0:
                complementarity = max(complementarity, missed / size[k])
            else:
                feasibility = max(feasibility, missed / size[k])
    mean_error = (gap + errors) / total_terms if total_terms > 0 else total_terms
    gap = gap / (gap + abs(quadratic) + abs(linear) + CANCELLED * own) if gap > 0 else 0.0
    return (
        stationarity,
        feasibility,
        max(complementarity, gap),
        gap,
        mean_error + 0 * total_terms,
        float(dwarfed),
    )
