"""A VI over a box as a system of equations, by the penalised Fischer-Burmeister function.

B. Chen, X. Chen and C. Kanzow, A penalized Fischer-Burmeister NCP-function, 2000. Two bounds are
nested as in S. Billups's thesis, 1995.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Vector
from equilib._support.jit import inner_kernel, kernel

_FAR = 1e2  # The penalty stops growing beyond this distance, so that a far bound is as none.


class Equations(NamedTuple):
    """Phi, which is zero just at a solution, and its derivative: by_z dz + by_value dT."""

    phi: Vector
    by_z: Vector
    by_value: Vector

    @property
    def merit(self) -> float:
        norm = float(np.sqrt(self.phi @ self.phi))
        return norm if norm < np.inf else np.inf


class Reformulation(NamedTuple):
    """Phi of z over `lengths` and T over `forces`. A `weight` below 1 brings in the penalty."""

    lower: Vector
    upper: Vector
    lengths: Vector
    forces: Vector
    weight: float

    def at(self, z: Vector, value: Vector) -> Equations:
        out = np.empty((3, len(z)))
        _reformulate(z, value, *self, out)
        return Equations(*out)


@inner_kernel
def _pair(a: float, b: float, weight: float) -> tuple[float, float, float]:
    """A smoothed min(a, b), and its derivatives."""
    if a == np.inf:
        return b, 0.0, 1.0
    radius = np.hypot(a, b)
    if radius == 0:
        return 0.0, weight * (1 - 0.5**0.5), weight * (1 - 0.5**0.5)
    # These forms lose no digits when one argument dwarfs the other.
    phi = 2 * a * (b / (a + b + radius)) if a + b > 0 else a + b - radius
    by_a = b / radius * b / (radius + a) if a > 0 else 1 - a / radius
    by_b = a / radius * a / (radius + b) if b > 0 else 1 - b / radius
    penalty = (1 - weight) * (a > 0 and b > 0)
    near = min(a, _FAR)
    return (
        weight * phi + penalty * near * b,
        weight * by_a + penalty * b * (a < _FAR),
        weight * by_b + penalty * near,
    )


@kernel
def _reformulate(
    z: Vector,
    value: Vector,
    lower: Vector,
    upper: Vector,
    lengths: Vector,
    forces: Vector,
    weight: float,
    out: Vector,
) -> None:
    for i in range(len(z)):
        inner, inner_by_z, inner_by_value = _pair(
            (upper[i] - z[i]) / lengths[i], -value[i] / forces[i], weight
        )
        phi, by_z, by_inner = _pair((z[i] - lower[i]) / lengths[i], -inner, weight)
        if lower[i] == upper[i]:
            phi, by_z, by_inner = 0.0, 1.0, 0.0
        out[0, i] = phi + 0 * value[i]
        out[1, i] = (by_z + by_inner * inner_by_z) / lengths[i]
        out[2, i] = by_inner * inner_by_value / forces[i]
