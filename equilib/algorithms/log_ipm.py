"""The log-domain interior-point method.

B. Liu and D. Liao-McPherson, A log-domain interior point method for convex quadratic games, 2024.

Each dual is r e^v and each slack r e^-v, with r = sqrt(mu), so every iterate is perfectly centred.
For a fixed v the Newton direction is affine in 1/r: one factorisation and two solves give it for
all r at once, and with it the least r that keeps the step in v within a bound.
"""

from collections.abc import Iterator
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from equilib._support.arrays import Vector
from equilib.algorithms.base import Algorithm, Iterate, Need, Task
from equilib.algorithms.interior.barrier import Barrier
from equilib.algorithms.interior.log_domain import LogDomainPoint
from equilib.algorithms.interior.polish import FINAL_STEPS, WARM_STEPS, polish
from equilib.algorithms.interior.schedule import Schedule

_LONG = 4.0  # On |dv|. From 5 up, mu can cycle where the rows are ill-conditioned.
_PAPER_BOUND = 0.99  # Below 1, the multipliers r e^v (1 + dv) stay positive.
_ACCURACY, _PAPER_ACCURACY = 1e-5, 1e-8  # Of the solves. The paper's steps are to be exact.
_MOST_GROWTH = 10.0  # Of r in one step, so that one poor step cannot undo the path.
_EXHAUSTED = 1e-15  # An r this small is below rounding.


class LogDomainIPM(Algorithm):
    """Log-domain interior-point method (Liu and Liao-McPherson), with long or the paper's steps."""

    name: ClassVar[str] = "log-ipm"
    needs: ClassVar[frozenset[Need]] = frozenset({Need.AFFINE, Need.LINSOLVER, Need.MONOTONE})
    default_max_iter: ClassVar[int] = 500
    patience: ClassVar[int] = 30

    steps: Literal["long", "paper"] = Field(
        "long", description="'long', or 'paper' for its Algorithm 1"
    )
    bound: float | None = Field(
        None, gt=0, description="the largest change dv in a logarithm; 4, or 0.99 for 'paper'"
    )
    beta: float = Field(
        0.7, ge=0.5, le=1, description="with 'paper': how little a long step is damped"
    )
    eta_1: int = Field(1, ge=1, description="with 'paper': Newton steps for each mu")
    eta_2: int = Field(10, ge=1, description="with 'paper': Newton steps at the last mu")
    tau: float = Field(1e-6, ge=0, description="with 'paper': steps end once dv is so small")
    epsilon: float | None = Field(
        None, gt=0, description="with 'paper': the last mu; by default it falls until tol is met"
    )
    polish: bool = Field(True, description="finish on a guessed active set")

    def iterate(self, task: Task) -> Iterator[Iterate]:
        if self.steps == "paper":
            yield from self._paper_steps(task)
            return
        if task.start is not None and self.polish:
            yield from polish(task, task.start, WARM_STEPS)
        yield from self._long_steps(task)

    def finish(self, task: Task, z: Vector, rest: Iterator[Iterate]) -> Iterator[Iterate]:
        return polish(task, z, FINAL_STEPS) if self.polish else iter(())

    def _long_steps(self, task: Task) -> Iterator[Iterate]:
        barrier = Barrier(task)
        barrier.mehrotra_start(least=1.0)
        point = LogDomainPoint(barrier, _ACCURACY)
        schedule = Schedule(task, barrier, self.polish)
        while point.r > _EXHAUSTED:
            point.move(max(point.linearize(self.bound or _LONG)[1], 1 / _MOST_GROWTH))
            yield from schedule.after_step(point.r**2)

    def _paper_steps(self, task: Task) -> Iterator[Iterate]:
        point = LogDomainPoint(_paper_start(task), _PAPER_ACCURACY)
        bound = self.bound or _PAPER_BOUND
        first_r, epsilon, largest = point.r, self.epsilon or _EXHAUSTED**2, np.inf

        def newton(shrink: float, count: int) -> Iterator[Iterate]:
            nonlocal largest
            for step in range(count):
                if step:
                    point.linearize(bound)
                    shrink = 1.0
                dv = point.dv(shrink)
                largest = float(abs(dv).max())
                point.move(shrink, np.exp(dv / max(1.0, largest**2 / (2 * self.beta))))
                yield Iterate(point.z, (point.r / first_r) ** 2)
                if largest <= self.tau:
                    return

        while largest > 1 or (point.r / first_r) ** 2 > epsilon:
            least, most = point.linearize(bound)
            yield from newton(most if most >= max(least, 1.0) else 1.0, self.eta_1)
        point.linearize(bound)
        yield from newton(1.0, self.eta_2)


def _paper_start(task: Task) -> Barrier:
    """mu = 1 and v = 1 in the paper's scaling: costs over |f| + 1, and each row over |b| + 1.

    Newton's method is affine invariant, so from there on the steps are the paper's in any units.
    """
    vi, n = task.vi, task.vi.n
    barrier = Barrier(task)
    pairs, present = barrier.pairs, barrier.pairs.weight > 0
    mu = (1 + abs(vi.offset * vi.cost_unit / vi.unit)[:n].max()) / vi.cost_unit
    slack = (1 + abs(pairs.bound) * vi.unit) / (np.e * vi.unit)
    row_slack = (vi.unit[n:] / vi.cost_unit + abs(vi.offset[n:])) / np.e
    slack[:, n:] = mu / row_slack
    np.copyto(pairs.slack, slack, where=present)
    np.copyto(pairs.dual, mu / slack, where=present)
    barrier.update_mu()
    return barrier
