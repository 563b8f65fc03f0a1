"""Forward-backward-forward splitting, with backtracking and restarts.

P. Tseng, A modified forward-backward splitting method for maximal monotone mappings, 2000. On a
bilinear game the iterates spiral slowly, and their average lies near the centre: restarting from
it follows Applegate, Hinder, Lu and Lubin, 2023.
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
                rival = stepper.step(total / count)
                best = rival if rival.residual < step.residual else step
                if best.residual <= 0.3 * residual_at_restart or count >= done / 2:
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
        self._metric = np.r_[np.ones(vi.n), self.sets.weights]
        self._inverse = np.divide(1, self._metric, out=np.zeros(vi.size), where=self._metric > 0)

    def step(self, z: Vector) -> _Step:
        vi, n, value = self._vi, self._vi.n, self._vi.operator(z)
        while self._length > 1e-15:
            length = self._length
            middle = z - length * self._metric * value
            middle[:n] = self.sets.project(middle[:n])
            np.maximum(middle[n:], vi.lower[n:], out=middle[n:])
            change, moved = vi.operator(middle) - value, middle - z
            correction = self._metric * change
            distance, variation = (
                np.sqrt(moved @ (self._inverse * moved)),
                np.sqrt(change @ correction),
            )
            if length * variation <= _SAFETY * distance + 1e-15:
                corrected = vi.project(middle - length * correction)
                if vi.is_affine or np.isfinite(vi.operator(corrected)).all():
                    if length * variation < 0.9 * _SAFETY * distance:
                        self._length = min(1.02 * length, 1e3 if vi.is_affine else 1e8)
                    reported = self.sets.point(middle[:n], middle[n:], length)
                    return _Step(middle, corrected, reported, distance / length)
            self._length *= 0.7
        raise Stop(Status.NUMERICAL_ERROR, "fbf found no step over which F is finite and smooth.")
