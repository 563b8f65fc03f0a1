"""The proximal primal-dual predictor-corrector.

S. Mehrotra, On the implementation of a primal-dual interior point method, 1992; with the
centrality correctors of J. Gondzio, 1996.
"""

from collections.abc import Iterator
from typing import ClassVar

from pydantic import Field

from equilib._arrays import Vector
from equilib.algorithms.barrier import Barrier
from equilib.algorithms.base import Algorithm, Iterate, Need, Task
from equilib.algorithms.polish import polish

# The method crawls if the solution lies far beyond its start, so it then starts again further out.
_DEPTHS = (0.3, 1e2, 1e4)
_CRAWL = 0.25
_EXHAUSTED = 1e-28
import os

EARLY = float(os.environ.get("EARLY", 0))


class PrimalDualIPM(Algorithm):
    """Primal-dual predictor-corrector interior-point method: the fastest on most problems."""

    name: ClassVar[str] = "pd-ipm"
    needs: ClassVar[frozenset[Need]] = frozenset({Need.AFFINE, Need.LINSOLVER, Need.MONOTONE})
    default_max_iter: ClassVar[int] = 200
    patience: ClassVar[int] = 15

    correctors: int = Field(2, ge=0, description="most centrality correctors in one iteration")
    polish: bool = Field(True, description="finish on a guessed active set")

    def iterate(self, task: Task) -> Iterator[Iterate]:
        vi = task.vi
        if task.start is not None and self.polish:
            yield from polish(task, task.start, 10)
        point, depths = Barrier.cold(task, _DEPTHS[0]), list(_DEPTHS[1:])
        lengths: list[float] = []
        early = EARLY
        while len(lengths) < 3 or point.mu > _EXHAUSTED:
            value = vi.operator(point.z)
            if depths and len(lengths) >= 4 and sum(lengths[-4:]) < 4 * _CRAWL:
                point.center(value, depths.pop(0))
                lengths.clear()
            if point.mu < early:
                yield from polish(task, point.z, 6, point.mu)
                early = point.mu * 1e-3
            point.factor()
            dz, longest = point.predict_and_correct(value, self.correctors)
            lengths.append(min(1.0, 0.99 * longest))
            point.move(dz, lengths[-1])
            yield Iterate(point.z, point.mu * vi.cost_unit)

    def finish(self, task: Task, z: Vector) -> Iterator[Iterate]:
        return polish(task, z, 3 if self.polish else 0)
