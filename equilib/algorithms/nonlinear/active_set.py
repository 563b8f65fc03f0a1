"""Newton's method on a guessed active set: for a warm start, and for the end of a solve.

A bound is taken to be active where z - slope * T(z) lies beyond it, with slope = length / force.
z is fixed there, and a step solves the linearised equations of the rest. While the guess stays the
same, further steps reuse the factors (the chord method), and cost only a value of T each.

Nothing here leads to a solution from afar, so the steps end as soon as they stop converging.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib.algorithms.base import Deferred, Iterate, Task
from equilib.algorithms.nonlinear.balancing import Balancer, Scales
from equilib.algorithms.nonlinear.point import rms
from equilib.algorithms.nonlinear.roles import Roles
from equilib.algorithms.nonlinear.tiny import with_tiny_values
from equilib.kkt.newton_system import FIXED
from equilib.status import Stop

_PROXIMAL = 1e-9  # A wrong guess can leave the equations singular.
_ACCURACY = 1e-6  # Of the linear solve.
_MOST_STEPS = 8  # Newton's rate needs fewer. With more, the interior method would be as quick.
_CHORD_RATE = 0.2  # Chord steps that gain less than this are dearer than new factors.
_CONVERGED, _ROUNDING = 1e-14, 1e-17  # Errors just above and just below the rounding of 1.


class Guess(NamedTuple):
    """`sides` is -1 or 1 at an active bound. `error` is the natural residual's rms, in lengths."""

    z: Vector
    value: Vector
    sides: Indices
    error: float


class ActiveSetMethod:
    """Goes on from z, in units that stay as they are. `best` has the least error so far."""

    def __init__(self, task: Task, z: Vector, scales: Scales) -> None:
        self._task, self._length, self._slope = task, scales.length, scales.length / scales.force
        self._size, self.best = scales.size, self._guess_at(z)
        self._converged = _CONVERGED * max(1.0, rms(z / scales.length))

    @staticmethod
    def from_start(task: Task, z: Vector) -> "ActiveSetMethod":
        """In the units that suit z."""
        vi = task.vi
        return ActiveSetMethod(task, z, Balancer(vi, Roles.of(vi), z).at(z, vi.operator(z)))

    def steps(self, setbacks: int) -> Iterator[Iterate]:
        """So many of the steps may fail to lower the error, as that of a new guess often does."""
        guess = self.best
        for _ in range(_MOST_STEPS):
            try:
                guess = self._step(guess)
            except Stop:
                return
            if guess.error < max(self.best.error, self._converged):
                self.best = guess
            elif (setbacks := setbacks - 1) < 0 or not guess.error < np.inf:
                return
            is_converged = guess.error < self._converged
            is_promising = is_converged or guess.error < self._task.tol
            deferred = Deferred(guess.error, is_promising, lambda: None)
            yield Iterate(guess.z, polished=is_converged, deferred=deferred)
            if is_converged:  # The driver asks for more only if it has refused that point.
                yield from with_tiny_values(self._task.vi, guess.z, self._size)
                return

    def _step(self, here: Guess) -> Guess:
        vi, newton, sides = self._task.vi, self._task.newton, here.sides
        on_bounds = np.where(sides < 0, vi.lower, np.where(sides > 0, vi.upper, here.z))
        vi.linearize(here.z)
        vi.local_scale = np.sqrt(self._slope)
        newton.factor(np.where(sides != 0, FIXED, 0.0), _PROXIMAL)
        value = here.value + vi.matrix.times(on_bounds - here.z)
        guess, before = self._guess_at(on_bounds - newton.solve(value, _ACCURACY)), np.inf
        while _ROUNDING < guess.error < _CHORD_RATE * before and (guess.sides == sides).all():
            before = guess.error
            chord = self._guess_at(guess.z - newton.solve_unrefined(guess.value))
            guess = chord if chord.error < before else guess
        return guess

    def _guess_at(self, goal: Vector) -> Guess:
        vi = self._task.vi
        value = vi.operator(z := vi.project(goal))
        trial = goal - (move := self._slope * value)
        sides = (trial >= vi.upper) * 1 - (trial <= vi.lower)
        residual = np.minimum(np.maximum(move, z - vi.upper), z - vi.lower)
        return Guess(z, value, sides, rms(residual / self._length))
