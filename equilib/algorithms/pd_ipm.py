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
from equilib.algorithms.shared.barrier import Barrier
from equilib.algorithms.shared.polish import polish, polish_or_go_on
from equilib.kkt.box_vi import BoxVI

# The method crawls if the solution lies far beyond its start, so it then starts again further out.
_DEPTHS = (0.3, 1e2, 1e4)
_CRAWL = 0.25
_ROUNDING = 1e-14  # Once mu has been this small, rounding is what stops it from falling.
_EXHAUSTED = 1e-28


class PrimalDualIPM(Algorithm):
    """Primal-dual predictor-corrector interior-point method: the fastest on most problems."""

    name: ClassVar[str] = "pd-ipm"
    needs: ClassVar[frozenset[Need]] = frozenset({Need.AFFINE, Need.LINSOLVER, Need.MONOTONE})
    default_max_iter: ClassVar[int] = 200
    patience: ClassVar[int] = 15

    correctors: int | None = Field(
        None, ge=0, description="the most in one iteration; by default 2, or 4 if they are cheap"
    )
    polish: bool = Field(True, description="finish on a guessed active set")

    def iterate(self, task: Task) -> Iterator[Iterate]:
        vi = task.vi
        if task.start is not None and self.polish:
            yield from polish(task, task.start, 10)
        point, depths = Barrier.cold(task, _DEPTHS[0], weighted=True), list(_DEPTHS[1:])
        lengths: list[float] = []
        guess_below, guesses = 0.0, 2 if self.polish else 0
        least, idle = inf, 0
        while True:
            value = vi.operator(point.z)
            if depths and len(lengths) >= 4 and sum(lengths[-4:]) < 4 * _CRAWL:
                point.center(value, depths.pop(0))
                lengths, guess_below = [], 0.0
            point.factor()
            dz, longest = point.predict_and_correct(value, self.correctors)
            lengths.append(min(1.0, 0.99 * longest))
            point.move(dz, lengths[-1])
            mu = point.mu
            yield Iterate(point.z, mu * vi.cost_unit)
            least, idle = (mu, 0) if mu < least / 2 else (least, idle + 1)
            if (mu <= _EXHAUSTED and len(lengths) >= 3) or (least < _ROUNDING and idle >= 4):
                return
            guess_below = guess_below or mu / _drop_before_guessing(vi, point.count)
            if guesses and mu < guess_below:
                yield from polish(task, point.z, 6, mu * vi.cost_unit)
                guess_below, guesses = 1e-3 * mu, guesses - 1

    def finish(self, task: Task, z: Vector, rest: Iterator[Iterate]) -> Iterator[Iterate]:
        return polish_or_go_on(task, z, rest) if self.polish else iter(())


def _drop_before_guessing(vi: BoxVI, pairs: float) -> float:
    """By what factor mu should fall before active-set steps are likely to converge.

    In general, until all products add up to what one was at first. A small problem with few rows
    is far from a vertex, so a rough guess is not over-determined, and does just as well.
    """
    few_rows = 10 * (vi.size - vi.n) <= vi.n
    return 1e2 if few_rows and pairs <= 3000 else max(1e4, pairs)
