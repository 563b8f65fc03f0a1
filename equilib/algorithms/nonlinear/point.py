"""A primal-dual point. Each finite bound has a slack s and a dual w, both positive:

    T(z) = w_lower - w_upper,    s * w = mu * cost.

For the multiplier of an inequality, s is that multiplier and w is the inequality's own slack.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Vector
from equilib._support.jit import kernel
from equilib.algorithms.nonlinear.roles import Roles
from equilib.kkt.box_vi import BoxVI


class Point(NamedTuple):
    z: Vector
    value: Vector  # T(z).
    slack: Vector
    dual: Vector


class Direction(NamedTuple):
    z: Vector
    slack: Vector
    dual: Vector


class Bounds:
    """The finite bounds of the free unknowns, the lower ones first.

    Attributes
    ----------
    unknown, sign, limit : a slack is sign * (z[unknown] - limit)
    of_multiplier, of_player : what kind of unknown each bounds
    """

    def __init__(self, vi: BoxVI, roles: Roles) -> None:
        lower, upper = (np.flatnonzero(np.isfinite(b) & roles.free) for b in (vi.lower, vi.upper))
        self.unknown, self.lower_count = np.concatenate([lower, upper]), len(lower)
        self.sign = np.repeat([1.0, -1.0], [len(lower), len(upper)])
        self.limit = np.concatenate([vi.lower[lower], vi.upper[upper]])
        self.of_multiplier = roles.is_multiplier[self.unknown]
        self.of_player = roles.is_chosen[self.unknown]
        self._size, self._free = vi.size, 1.0 * roles.free

    def __len__(self) -> int:
        return len(self.unknown)

    def along(self, vector: Vector) -> Vector:
        """For each bound, the vector's component that points inwards."""
        return self.sign * vector.take(self.unknown)

    def total(self, values: Vector) -> Vector:
        """For each unknown, the sum over its bounds."""
        return np.bincount(self.unknown, values, self._size).astype(float, copy=False)

    def residual(self, value: Vector, dual: Vector) -> Vector:
        """What the duals leave of this value of T."""
        return (value - self.total(self.sign * dual)) * self._free


def longest_step(point: Point, direction: Direction) -> float:
    """The length at which the first slack or dual reaches zero."""
    return min(_ratio(point.slack, direction.slack), _ratio(point.dual, direction.dual))


def rms(values: Vector) -> float:
    """The root mean square."""
    return sqrt(values @ values / max(1, len(values)))


@kernel
def _ratio(values: Vector, changes: Vector) -> float:
    longest = np.inf
    for k in range(len(values)):
        if changes[k] < 0 and values[k] < -longest * changes[k]:
            longest = -values[k] / changes[k]
    return longest
