"""The proximal primal-dual predictor-corrector.

S. Mehrotra, On the implementation of a primal-dual interior point method, 1992; with the
centrality correctors of J. Gondzio, 1996.
"""

from collections.abc import Iterator
from math import inf
from typing import ClassVar

from pydantic import Field

from equilib._support.arrays import Vector
from equilib.algorithms.base import Algorithm, Iterate, Need, Task
from equilib.algorithms.interior.barrier import Barrier
from equilib.algorithms.interior.polish import FINAL_STEPS, WARM_STEPS, polish
from equilib.algorithms.interior.schedule import Schedule

_TO_BOUNDARY = 0.99  # The share of the way that a step goes.
# Steps are short if the solution lies far beyond the start, so the method restarts further inside.
_START_SHIFTS = (0.3, 1e2, 1e4)
_SHORT, _WINDOW = 0.25, 4  # The mean length, of so many steps, that calls for a restart.
_ROUNDING, _IDLE = 1e-14, 4  # So many steps that fail to halve so small a mu end the method.


class PrimalDualIPM(Algorithm):
    """Primal-dual predictor-corrector interior-point method: the fastest on most problems."""

    name: ClassVar[str] = "pd-ipm"
    needs: ClassVar[frozenset[Need]] = frozenset({Need.AFFINE, Need.LINSOLVER, Need.MONOTONE})
    default_max_iter: ClassVar[int] = 200
    patience: ClassVar[int] = 15

    correctors: int | None = Field(
        None, ge=0, description="the most extra centring solves in a step; 2, or 4 if cheap"
    )
    polish: bool = Field(True, description="finish on a guessed active set")

    def iterate(self, task: Task) -> Iterator[Iterate]:
        if self.polish and task.start is not None:
            yield from polish(task, task.start, WARM_STEPS)
        vi, point = task.vi, Barrier(task)
        if self.polish and task.start is None and not point.bounds:  # There is nothing to guess.
            yield from polish(task, point.z, 1)
        shifts = list(_START_SHIFTS)
        point.mehrotra_start(shifts.pop(0))
        lengths: list[float] = []
        schedule = Schedule(task, point, self.polish)
        least, idle = inf, 0
        while True:
            value = vi.operator(point.z)
            if shifts and len(lengths) >= _WINDOW and sum(lengths[-_WINDOW:]) < _WINDOW * _SHORT:
                point.shift_inside(value, shifts.pop(0))
                lengths = []
                schedule.restart()
            point.factor()
            dz, longest = point.predictor_corrector(value, self.correctors)
            lengths.append(min(1.0, _TO_BOUNDARY * longest))
            point.take_step(dz, lengths[-1])
            mu = point.mu
            yield from schedule.after_step(mu)
            least, idle = (mu, 0) if mu < least / 2 else (least, idle + 1)
            if least < _ROUNDING and idle >= _IDLE:
                return

    def finish(self, task: Task, z: Vector, rest: Iterator[Iterate]) -> Iterator[Iterate]:
        return polish(task, z, FINAL_STEPS) if self.polish else iter(())
