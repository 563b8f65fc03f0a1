"""Polishing: guess which bounds are active, and solve the equations that remain.

Repeated, this is the primal-dual active-set method (Hintermueller, Ito and Kunisch, 2002). It
converges in a few steps from a good guess, and may wander from a bad one.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib._support.jit import kernel
from equilib.algorithms.base import Iterate, Task
from equilib.kkt.newton_system import FIXED
from equilib.status import Stop

_NOISE = 1e-12  # A bound or a sign violated by less than this does not change the guess.
_REFINEMENTS = 5  # Each must halve the step, and most gain several digits.
_BETWEEN_GUESSES = 1e-4  # mu must fall by this factor: two or three iterations.
_FEW = 8  # Among so few changes, a rise says nothing.
_BLOWN_UP = 1e3  # An error that has grown by this factor shows a wrong guess.
_PROXIMAL = 1e-9  # A wrong guess can leave the equations singular.


def polish(task: Task, z: Vector, max_steps: int, mu: float = np.nan) -> Iterator[Iterate]:
    """Active-set steps from z, while each changes fewer guesses than the one before.

    Only points that improve on z, and may be solutions, are yielded.
    """
    vi, newton, z = task.vi, task.newton, z.copy()
    sides, diagonal = np.zeros(vi.size, np.int8), np.empty(vi.size)
    _, least = _guess(z, vi.operator(z), vi.lower, vi.upper, sides, 0.0)
    fewest, first = np.inf, least
    for _ in range(max_steps):
        _hold(sides, vi.lower, vi.upper, z, diagonal)
        try:
            vi.linearize(z)
            newton.factor(diagonal, _PROXIMAL)
            z -= (step := newton.solve(vi.operator(z), 1e-4))
            value = vi.operator(z)
            changes, error = _guess(z, value, vi.lower, vi.upper, sides, _NOISE)
            if changes == 0 and error > 1e-17:
                _refine(task, z, value, abs(step).max())
        except Stop:
            return
        settled = changes == 0 and (vi.is_affine or error < 1e-15)
        if settled or (error < least and (changes == 0 or error <= task.tol)):
            yield Iterate(z, mu, polished=settled)
        if (
            settled
            or changes > max(0.8 * fewest + 2, _FEW)
            or not error < _BLOWN_UP * max(first, 1e-5)
        ):
            return
        fewest, least = min(fewest, changes), min(least, error)


def _refine(task: Task, z: Vector, value: Vector, before: float) -> None:
    """More steps with the same factors, which remove the proximal term's pull."""
    for _ in range(_REFINEMENTS):
        z -= (step := task.newton.solve_unrefined(value))
        length = abs(step).max()
        if not (length < before / 2 and length * length > 1e-16 * before):  # The next one's length.
            break
        before, value = length, task.vi.operator(z)


class PolishSchedule:
    """When an interior-point method should try to finish on a guessed active set."""

    def __init__(self, task: Task, pairs: float, wanted: bool) -> None:
        self._task, self._left, self._below = task, 3 * wanted, 0.0
        # In general, once all products add up to what one was at first. A small problem with few
        # rows is far from a vertex, so a rough guess is not over-determined, and does as well.
        few_rows = 10 * (task.vi.size - task.vi.n) <= task.vi.n
        self._drop = 1e2 if few_rows and pairs <= 3000 else max(1e4, pairs)

    def restart(self) -> None:
        self._below = 0.0

    def at(self, z: Vector, mu: float) -> Iterator[Iterate]:
        self._below = self._below or mu / self._drop
        if self._left and mu < self._below:
            self._below, self._left = _BETWEEN_GUESSES * mu, self._left - 1
            yield from polish(self._task, z, 8, mu * self._task.vi.cost_unit)


def final_polish(task: Task, z: Vector, rest: Iterator[Iterate]) -> Iterator[Iterate]:
    """Polish an interior point. If that fails while some bound is still undecided, step on first.

    Within the tolerance, an undecided bound can leave x off by the root of the tolerance.
    """
    vi = task.vi
    for _ in range(3):
        for iterate in polish(task, z, 4):
            yield iterate
            if iterate.polished:
                return
        if abs(z - vi.project(z - vi.operator(z))).max() <= 10 * task.tol:
            return
        further = None
        with suppress(Stop):
            for further in islice(rest, 3):
                yield further
        if further is None or further.polished:
            return
        z = further.z


@kernel
def _guess(
    z: Vector, value: Vector, lower: Vector, upper: Vector, sides: Indices, margin: float
) -> tuple[int, float]:
    """Set sides to -1 or 1 where z - T(z) leaves the box. Return the changes and the mean error."""
    changes, error = 0, 0.0
    for i in range(len(z)):
        trial = z[i] - value[i]
        error += abs(z[i] - min(max(trial, lower[i]), upper[i])) + 0 * trial
        trial += sides[i] * margin
        spare = margin if sides[i] == 0 else 0.0
        side = (trial > upper[i] + spare) * 1 - (trial < lower[i] - spare)
        changes += (side != sides[i]) & (lower[i] < upper[i])
        sides[i] = side
    return changes, error / len(z)


@kernel
def _hold(sides: Indices, lower: Vector, upper: Vector, z: Vector, diagonal: Vector) -> None:
    for i in range(len(z)):
        z[i] = lower[i] if sides[i] < 0 else upper[i] if sides[i] > 0 else z[i]
        diagonal[i] = FIXED if sides[i] else 0.0
