"""Forward-backward-forward splitting, with backtracking and restarts.

P. Tseng, A modified forward-backward splitting method for maximal monotone mappings, 2000.

    middle = project(z - length metric T(z)),
    corrected = project(middle - length metric (T(middle) - T(z))).

On a bilinear game the iterates spiral slowly, and their average lies near the centre: restarting
from it follows Applegate, Hinder, Lu and Lubin, 2023.
"""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from equilib._support.arrays import Vector
from equilib.algorithms.base import Algorithm, Iterate, Need, Task
from equilib.algorithms.splitting.local_sets import LocalSets
from equilib.kkt.box_vi import BoxVI
from equilib.status import Status, Stop

_SAFETY = 0.8  # The step times the local Lipschitz constant stays below this.
_COMPARE_EVERY = 40  # Steps. Each comparison costs one more.
_SUFFICIENT_DECAY = 0.3  # Of the residual, for a restart. One comes anyway once the count doubles.
_SHRINK, _GROW = 0.7, 1.02  # Growing slowly keeps rejected steps rare.
_ROOM_TO_GROW = 0.9  # Of _SAFETY. Above it, a longer step would soon be rejected.
_LONGEST_AFFINE, _LONGEST = 1e3, 1e8  # A nonlinear F can flatten by many orders.
_ROUNDING = 1e-15  # In natural units.


class ForwardBackwardForward(Algorithm):
    """Tseng's forward-backward-forward splitting: cheap steps, for any monotone problem."""

    name: ClassVar[str] = "fbf"
    needs: ClassVar[frozenset[Need]] = frozenset({Need.MONOTONE})
    default_max_iter: ClassVar[int] = 200_000
    check_every: ClassVar[int] = 10

    restarts: bool = Field(True, description="restart from the average iterate when it is better")

    def iterate(self, task: Task) -> Iterator[Iterate]:
        vi = task.vi
        stepper = _Stepper(vi)
        z = vi.project(np.zeros(vi.size)) if task.start is None else task.start.copy()
        z[vi.n :] = stepper.sets.without_multipliers(z[vi.n :])
        total, count, done, residual_at_restart = np.zeros(vi.size), 0, 0, np.inf
        while True:
            step = stepper.step(z)
            total += step.middle
            count, done = count + 1, done + 1
            if self.restarts and count % _COMPARE_EVERY == 0:
                averaged = stepper.step(total / count)
                best = averaged if averaged.residual < step.residual else step
                if best.residual <= _SUFFICIENT_DECAY * residual_at_restart or count >= done / 2:
                    step, residual_at_restart = best, best.residual
                    total, count = np.zeros(vi.size), 0
            z = step.corrected
            yield Iterate(step.reported)


class _Step(NamedTuple):
    middle: Vector
    corrected: Vector
    reported: Vector
    residual: float


class _Stepper:
    def __init__(self, vi: BoxVI) -> None:
        self._vi, self.sets, self._length = vi, LocalSets(vi), 1.0
        self._longest = _LONGEST_AFFINE if vi.is_affine else _LONGEST
        self._metric = np.r_[np.ones(vi.n), self.sets.weights]
        self._inverse = np.divide(1, self._metric, out=np.zeros(vi.size), where=self._metric > 0)

    def step(self, z: Vector) -> _Step:
        vi, n, value = self._vi, self._vi.n, self._vi.operator(z)
        while self._length > _ROUNDING:
            length = self._length
            middle = z - length * self._metric * value
            middle[:n] = self.sets.project(middle[:n])
            np.maximum(middle[n:], vi.lower[n:], out=middle[n:])
            change, moved = vi.operator(middle) - value, middle - z
            correction = self._metric * change
            distance = np.sqrt(moved @ (self._inverse * moved))
            variation = np.sqrt(change @ correction)
            if length * variation <= _SAFETY * distance + _ROUNDING:
                corrected = vi.project(middle - length * correction)
                if vi.is_affine or np.isfinite(vi.operator(corrected)).all():
                    if length * variation < _ROOM_TO_GROW * _SAFETY * distance:
                        self._length = min(_GROW * length, self._longest)
                    reported = self.sets.point(middle[:n], middle[n:], length)
                    return _Step(middle, corrected, reported, distance / length)
            self._length *= _SHRINK
        raise Stop(Status.NUMERICAL_ERROR, "fbf found no step over which F is finite and smooth.")
