"""Polishing: guess which bounds are active, and solve the equations that remain.

Repeated, this is the primal-dual active-set method (Hintermueller, Ito and Kunisch, 2002). It
converges in a few steps from a good guess, and may wander from a bad one.
"""

from collections.abc import Iterator

import numpy as np

from equilib._arrays import Indices, Vector
from equilib._jit import kernel
from equilib.algorithms.base import Iterate, Task
from equilib.kkt.newton_system import HELD
from equilib.status import Stop

_NOISE = 1e-12  # A bound or a sign violated by less than this does not change the guess.


def polish(task: Task, z: Vector, max_steps: int, mu: float = np.nan) -> Iterator[Iterate]:
    """Active-set steps from z, for as long as each changes fewer guesses than the one before."""
    vi, z = task.vi, z.copy()
    sides, diagonal = np.zeros(vi.size, np.int8), np.empty(vi.size)
    _guess(z, vi.operator(z), vi.lower, vi.upper, sides, 0.0)
    fewest = np.inf
    for _ in range(max_steps):
        _hold(sides, vi.lower, vi.upper, z, diagonal)
        value = vi.operator(z)
        try:
            vi.linearize(z)
            task.newton.factor(diagonal, 1e-9)
            z -= task.newton.solve(value)
            value = vi.operator(z)
            changes = _guess(z, value, vi.lower, vi.upper, sides, _NOISE)
            if changes == 0:  # A second proximal step removes what the regularisation left.
                z -= task.newton.solve(value, 1e-6)
        except Stop:
            return
        yield Iterate(z, mu, polished=changes == 0 and vi.is_affine)
        if changes > 0.8 * fewest + 2 or (changes == 0 and vi.is_affine):
            return
        fewest = min(fewest, changes)


@kernel
def _guess(
    z: Vector, value: Vector, lower: Vector, upper: Vector, sides: Indices, margin: float
) -> int:
    """Set sides to -1 or 1 where z - T(z) leaves the box, and count the changes."""
    changes = 0
    for i in range(len(z)):
        trial = z[i] - value[i] + sides[i] * margin
        spare = margin if sides[i] == 0 else 0.0
        side = -1 if trial < lower[i] - spare else 1 if trial > upper[i] + spare else 0
        changes += (side != sides[i]) & (lower[i] < upper[i])
        sides[i] = side
    return changes


@kernel
def _hold(sides: Indices, lower: Vector, upper: Vector, z: Vector, diagonal: Vector) -> None:
    for i in range(len(z)):
        z[i] = lower[i] if sides[i] < 0 else upper[i] if sides[i] > 0 else z[i]
        diagonal[i] = HELD if sides[i] else 0.0
