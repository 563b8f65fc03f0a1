"""A length for each unknown and a force for each equation, which follow the iterates.

With M the Jacobian of T, an equation's force is how large it can get within one length of z:

    force = |M| length + |T|.

The lengths are those at which each product length * force is one and the same cost. That is
Sinkhorn's balancing of |M|, and it does not depend on the units of the constraints. Unlike |z|, it
gives a sound length to a variable at zero. But no variable's length goes far beyond its size, since
a flat F says nothing of what lies further out.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Vector
from equilib.algorithms.nonlinear.roles import Roles
from equilib.kkt.box_vi import BoxVI
from equilib.kkt.local_units import magnitudes

_FIRST_SWEEPS, _SWEEPS = 6, 2  # Each halves the logarithm of the imbalance.
_QUANTILE = 0.75  # Of the variables' costs. Those that enter no cost yet must not set the scale.
# A variable that constraints hold may be this many sizes long. One that only its cost holds may be
# one, or the barrier would push it out to where that cost is flat.
_HELD_SIZES = 100.0
# A size lies between these multiples of a typical one, until the variable has travelled further. So
# neither a start at a tiny epsilon nor a distant origin, as of Unix time or a map, sets the scale.
_LEAST_SIZE, _MOST_SIZE = 1e-3, 30.0
_SHRUNK = 10.0  # A size stays within this factor of the largest variable's.
_RESIDUE = 1e-12


class Scales(NamedTuple):
    """`size` is a variable's magnitude, raised to a typical one and cut to its box."""

    length: Vector
    force: Vector
    size: Vector

    @property
    def cost(self) -> Vector:
        return self.length * self.force


class Balancer:
    """Each call goes on from the lengths of the last."""

    def __init__(self, vi: BoxVI, roles: Roles, start: Vector) -> None:
        self._vi, self._roles = vi, roles
        self._is_variable = roles.free & ~roles.is_multiplier
        # A typical variable is 1 in the user's units, unless the start shows that all are smaller.
        largest = abs(start * vi.unit)[self._is_variable].max(initial=0.0)
        typical = min(1.0, largest if largest > _RESIDUE else 1.0) / vi.unit
        inside = np.minimum(start - vi.lower, vi.upper - start)
        self._least_size = np.where(
            inside > _RESIDUE * typical, inside.clip(_LEAST_SIZE * typical, typical), typical
        )
        self._start, self._typical, self._starts_off_zero = start, typical, largest > _RESIDUE
        self._length: Vector | None = None

    def forget(self, start: Vector) -> None:
        """Start anew here: after a leap, the lengths so far are no guide."""
        self._start, self._length = start, None

    def at(self, z: Vector, value: Vector) -> Scales:
        """Linearises at z, where T has this value."""
        vi, is_multiplier = self._vi, self._roles.is_multiplier
        vi.linearize(z)
        terms, value = magnitudes(vi.matrix), abs(value)
        most = np.minimum(_MOST_SIZE * (self._typical + abs(z - self._start)), vi.upper - vi.lower)
        # If all variables shrink by orders, their unit was too large. But they may be going to 0.
        largest = (abs(z) / self._least_size)[self._is_variable].max(initial=_LEAST_SIZE**2)
        shrunk = min(1.0, _SHRUNK * largest) if self._starts_off_zero else 1.0
        size = np.minimum(np.maximum(abs(z), shrunk * self._least_size), most)
        size[~self._roles.free] = 0.0
        force = terms.times(np.where(is_multiplier, abs(z), size)) + value
        cost = _typical((size * force)[self._is_variable])
        length, sweeps = self._length, _SWEEPS
        if length is None:
            length = np.where(is_multiplier, cost / np.where(force > 0, force, cost), size)
            sweeps = _FIRST_SWEEPS
            is_held = ~self._roles.is_chosen | (terms.times(is_multiplier.astype(float)) > 0)
            self._most_sizes = np.where(is_held, _HELD_SIZES, 1.0)
        longest = np.where(is_multiplier, np.inf, self._most_sizes * size)
        for _ in range(sweeps):
            force = terms.times(length) + value
            balanced = np.sqrt(length) * np.sqrt(cost / force)
            length = np.minimum(np.where(balanced < np.inf, balanced, length), longest)
        self._length, force = length, terms.times(length) + value
        length = np.where(length > 0, length, 1.0)
        force = np.where(self._roles.free & (force > 0), force, cost / length)
        return Scales(length, force, size)


def _typical(costs: Vector) -> float:
    costs = costs[costs > 0]
    rank = int(_QUANTILE * len(costs))
    return float(np.partition(costs, rank)[rank]) if len(costs) else 1.0
