"""Polishing an affine problem: guess which bounds are active, and solve the equations that remain.

A bound is taken to be active where z - T(z) lies beyond it. z is fixed there, and a Newton step
solves T(z) = 0 for the rest. Repeated, this is the primal-dual active-set method (Hintermueller,
Ito and Kunisch, 2002). It converges in a few steps from a good guess, and may wander from a bad
one. The `error` of a point is the mean of its natural residual, |z - project(z - T(z))|.
"""

from collections.abc import Iterator

import numpy as np

from equilib._support.arrays import Indices, Vector, norm_inf
from equilib._support.jit import kernel
from equilib.algorithms.base import Iterate, Task
from equilib.kkt.newton_system import FIXED
from equilib.status import Stop

WARM_STEPS, FINAL_STEPS = 10, 4  # The most: from a user's start, and after a method's last step.
# A wrong guess can leave the equations singular. After interior steps the guess is nearly right,
# and what counts is that the factors' rounding leaves it so.
_PROXIMAL, _PROXIMAL_AFTER_STEPS, _LEAST_PROXIMAL = 1e-9, 1e-8, 1e-11
_ACCURACY = 1e-4  # Enough to show the next guess. Only the last one is refined.
_REFINEMENTS = 12  # Each must halve the step, and most gain several digits.
_NOISE = 1e-12  # A bound or a sign violated by less than this does not change the guess.
_EXACT, _ROUNDING = 1e-17, 1e-16  # Errors below and at rounding.
_PROGRESS = 0.8  # A step must cut the number of changes to about this share.
_FEW, _IDLE = 8, 2  # Among so few changes a rise says nothing, until it has come so often.
_BLOWN_UP, _HARMLESS = 1e3, 1e-5  # An error grown by this factor, from at least this, is hopeless.


def polish(
    task: Task, z: Vector, max_steps: int, mu: float = np.nan, guess: Indices | None = None
) -> Iterator[Iterate]:
    """Active-set steps from z and any first `guess`, while each changes fewer than the one before.

    Only points that improve on z, and may be solutions, are yielded. A verdict costs about as much
    as a step, so a point whose guess still changes waits to see if a later one settles.
    """
    vi, newton, z = task.vi, task.newton, z.copy()
    sides: Indices = np.zeros(vi.size, np.int8)
    diagonal = np.empty(vi.size)
    _, least = _guess_active_set(z, vi.operator(z), vi.lower, vi.upper, sides, 0.0)
    proximal = _PROXIMAL
    if guess is not None:
        sides, proximal = guess, 0.0 if newton.rho_is_felt else _PROXIMAL_AFTER_STEPS
    fewest, idle, hopeless = np.inf, 0, _BLOWN_UP * max(least, _HARMLESS)
    waiting: Iterate | None = None
    for _ in range(max_steps):
        _fix_active(sides, vi.lower, vi.upper, z, diagonal)
        try:
            newton.factor(diagonal, proximal)
            z -= (step := newton.solve(vi.operator(z), _ACCURACY))
            value = vi.operator(z)
            changes, error = _guess_active_set(z, value, vi.lower, vi.upper, sides, _NOISE)
            if changes == 0 and error > _EXACT:
                _refine(task, z, value, norm_inf(step))
        except Stop:
            break
        if changes == 0:
            yield Iterate(z, mu, polished=True)
            if guess is not None:  # It has failed its verdict, or this would not run.
                yield from _refine_again(task, z, diagonal, mu)
            return
        if error < least and error <= task.tol:
            waiting = Iterate(z.copy(), mu)
        if changes > max(_PROGRESS * fewest + 2, _FEW) or not error < hopeless:
            break
        idle = 0 if changes < fewest else idle + 1
        if idle == _IDLE and guess is not None:  # An interior step does more than a cycle.
            break
        fewest, least = min(fewest, changes), min(least, error)
    if waiting is not None:
        yield waiting


def _refine_again(task: Task, z: Vector, diagonal: Vector, mu: float) -> Iterator[Iterate]:
    """Where multipliers drift, steps stop shrinking before the error does, so these go unchecked.

    At an ill-conditioned vertex even they are too slow, and the proximal term must be less.
    """
    for proximal in _PROXIMAL_AFTER_STEPS, _LEAST_PROXIMAL:
        try:
            task.newton.factor(diagonal, proximal)
        except Stop:
            return
        for _ in range(_REFINEMENTS // 2):
            z -= task.newton.solve_unrefined(task.vi.operator(z))
        yield Iterate(z, mu, polished=True)


def _refine(task: Task, z: Vector, value: Vector, before: float) -> None:
    """More steps with the same factors, which remove the proximal term's pull."""
    for _ in range(_REFINEMENTS):
        z -= (step := task.newton.solve_unrefined(value))
        length = norm_inf(step)
        # At this rate, the next step's length would be length^2 / before.
        if not (length < before / 2 and length * length > _ROUNDING * before):
            break
        before, value = length, task.vi.operator(z)


@kernel
def _guess_active_set(
    z: Vector, value: Vector, lower: Vector, upper: Vector, sides: Indices, margin: float
) -> tuple[int, float]:
    """Set sides to -1 or 1 where z - T(z) leaves the box. Return the changes and the mean error."""
    changes, error = 0, 0.0
    for i in range(len(z)):
        trial = z[i] - value[i]
        error += abs(z[i] - min(max(trial, lower[i]), upper[i])) + 0 * trial  # Keeps a NaN.
        trial += sides[i] * margin
        spare = margin if sides[i] == 0 else 0.0
        side = (trial > upper[i] + spare) * 1 - (trial < lower[i] - spare)
        changes += (side != sides[i]) & (lower[i] < upper[i])
        sides[i] = side
    return changes, error / len(z)


@kernel
def _fix_active(sides: Indices, lower: Vector, upper: Vector, z: Vector, diagonal: Vector) -> None:
    for i in range(len(z)):
        z[i] = lower[i] if sides[i] < 0 else upper[i] if sides[i] > 0 else z[i]
        diagonal[i] = FIXED if sides[i] else 0.0
