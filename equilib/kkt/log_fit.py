"""A fit in logarithms that brings a problem's entries, offsets and bounds near 1.

With s = log2(scale), and one more unknown c for the size of z, it minimises the weighted squares of

    log2 |M[i, j]| + s[i] + s[j],    log2 |offset[i]| + s[i] + c,    log2 |bound[i]| - s[i] + c.

That is the fit of Curtis and Reid (1972). It is unique, and so the same in any units. But it takes
an entry of 1e-60 as seriously as any other. A tiny number does no harm by staying tiny, and nor
does a far bound, so the robust fit gives those ever less weight.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib._support.csr import INDEX, Csr
from equilib._support.jit import allocating_kernel, inner_kernel

_SLACK_WEIGHT = 0.05  # Of a limit that 0 satisfies: it may lie arbitrarily far out.
OUTLYING = 10.0  # In powers of two. Ordinary data scatter this far around their fit.
_ROUNDS = 12  # Units need be right only to a factor of a few.
_SETTLED, _SOLVED = 2.0, 0.1  # In powers of two: a round's change, and a linear solve's error.
_MOST_STEPS = 200  # Of conjugate gradients. Long chains need more, but are then nearly right.
_SAMPLE = 16  # Entries of a long row that suffice, among variables with a unit of their own.


class ScalingData(NamedTuple):
    """What units are taken from. `diagonal` is the magnitude of W's."""

    matrix: Csr
    diagonal: Vector
    offset: Vector
    lower: Vector
    upper: Vector


def plain_fit(data: ScalingData) -> Vector:
    """s, and then c."""
    return _conjugate_gradients(*_normal_equations(data, np.zeros(len(data.offset) + 1), False))


def robust_fit(data: ScalingData, logs: Vector) -> Vector:
    """The fit again, from `logs`, by reweighted least squares."""
    for _ in range(_ROUNDS):
        step = _conjugate_gradients(*_normal_equations(data, logs, True))
        logs = logs + step
        if abs(step).max() < _SETTLED:
            break
    return logs


@inner_kernel
def _rough_log2(value: float) -> float:
    """log2 |value| to within 0.05, from the float's bits."""
    return np.float64(abs(value)).view(np.int64) * 2.0**-52 - 1022.957


@inner_kernel
def _robust_weight(excess: float, robust: bool) -> float:
    """The weight of a number that lies `excess` powers of two out, on its harmless side."""
    return (OUTLYING / excess) ** 4 if robust and excess > OUTLYING else 1.0


@allocating_kernel
def _normal_equations(
    data: ScalingData, logs: Vector, robust: bool
) -> tuple[Indices, Vector, Vector, Vector, Vector]:
    """For the change in `logs`, as a graph with an edge for each entry that counts.

    The matrix has `degrees` on its diagonal, and `weights` at the edges' `ends`. `border` is the
    column of c.
    """
    (starts, columns, values, _), diagonal, offset, lower, upper = data
    n, kept = len(diagonal), len(offset)
    ends, weights, count = np.empty((len(values), 2), INDEX), np.empty(len(values)), 0
    degrees, rhs, border = np.zeros(kept + 1), np.zeros(kept + 1), np.zeros(kept)
    for i in range(kept):
        stride = (np.int64(starts[i + 1]) - np.int64(starts[i])) // _SAMPLE + 1
        wait = i % stride
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            if j >= n:
                break
            sampled, wait = i >= n and wait == 0, wait - 1 if wait else stride - 1
            needed = (
                sampled or diagonal[j] == 0 or (i < n and diagonal[i] == 0) or (robust and i != j)
            )
            if values[entry] != 0 and needed:
                size = _rough_log2(values[entry]) + logs[i] + logs[j]
                weight = _robust_weight(-size, robust)
                ends[count, 0], ends[count, 1], weights[count] = i, j, weight
                count += 1
                degrees[i], rhs[i] = degrees[i] + weight, rhs[i] - weight * size
                degrees[j], rhs[j] = degrees[j] + weight, rhs[j] - weight * size
        if i < n and diagonal[i] != 0:
            size = _rough_log2(diagonal[i]) + 2 * logs[i]
            weight = _robust_weight(-size, robust)
            degrees[i], rhs[i] = degrees[i] + 4 * weight, rhs[i] - 2 * weight * size
        for value, sign, slack in (
            (offset[i], 1.0, i >= n and offset[i] > 0 and lower[i] >= 0),
            (lower[i], -1.0, lower[i] < 0),
            (upper[i], -1.0, upper[i] > 0),
        ):
            if 0 < abs(value) < np.inf:
                size = _rough_log2(value) + sign * logs[i] + logs[kept]
                weight = _SLACK_WEIGHT if slack else 1.0
                weight *= _robust_weight(abs(size) if slack else -size, robust)
                degrees[i], rhs[i] = degrees[i] + weight, rhs[i] - sign * weight * size
                degrees[kept], rhs[kept] = degrees[kept] + weight, rhs[kept] - weight * size
                border[i] += sign * weight
    return ends[:count], weights[:count], degrees, rhs, border


@allocating_kernel
def _conjugate_gradients(
    ends: Indices, weights: Vector, degrees: Vector, residual: Vector, border: Vector
) -> Vector:
    last = len(border)
    logs, direction, image = np.zeros(last + 1), np.zeros(last + 1), np.zeros(last + 1)
    inverse, previous = np.zeros(last + 1), np.inf
    for i in range(last + 1):
        inverse[i] = 1.0 / degrees[i] if degrees[i] > 0 else 0.0
    for _ in range(_MOST_STEPS):
        rho = worst = 0.0
        for i in range(last + 1):
            rho += residual[i] ** 2 * inverse[i]
            worst = max(worst, abs(residual[i] * inverse[i]))
        if worst < _SOLVED:
            break
        beta, previous = rho / previous, rho
        for i in range(last + 1):
            direction[i] = residual[i] * inverse[i] + beta * direction[i]
        common, total = direction[last], degrees[last] * direction[last]
        for i in range(last):
            image[i] = degrees[i] * direction[i] + border[i] * common
            total += border[i] * direction[i]
        image[last] = total
        for edge in range(len(ends)):
            i, j = ends[edge, 0], ends[edge, 1]
            image[i] += weights[edge] * direction[j]
            image[j] += weights[edge] * direction[i]
        curvature = 0.0
        for i in range(last + 1):
            curvature += direction[i] * image[i]
        if not curvature > 0:
            break
        step = rho / curvature
        for i in range(last + 1):
            logs[i] += step * direction[i]
            residual[i] -= step * image[i]
    return logs
