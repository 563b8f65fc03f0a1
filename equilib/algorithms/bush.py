"""The method of `equilib.roads`, as an algorithm for the VI of a road network."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from pydantic import Field

from equilib._support.arrays import Vector
from equilib._support.thread_pool import parallel_map
from equilib.algorithms.base import Algorithm, Deferred, Iterate, Need, Task
from equilib.problems.roads.wardrop import Wardrop
from equilib.roads.equilibration import Equilibration, Loading
from equilib.roads.shortest_paths import route_totals

_EXACT = 1e-13  # Sums of costs along a route round by this much.
# With so few variables an iteration costs less than a verdict, so several make one iterate.
_SMALL, _MOST_STEPS = 20_000, 10


class Bush(Algorithm):
    """Dial's Algorithm B, on an acyclic set of links for each origin: for road networks."""

    name: ClassVar[str] = "bush"
    needs: ClassVar[frozenset[Need]] = frozenset({Need.ROADS})
    default_max_iter: ClassVar[int] = 2000
    patience: ClassVar[int] = 10**9  # It says itself when it has stalled.
    scales_itself: ClassVar[bool] = True
    _is_specialized: ClassVar[bool] = True

    passes: int = Field(20, ge=0, description="the most rounds of shifts after a bush update")

    def iterate(self, task: Task) -> Iterator[Iterate]:
        vi, roads = task.vi, task.vi.problem
        assert isinstance(roads, Wardrop)
        assert task.start is not None
        method, z, due = _started(roads, vi.to_user(task.start)), task.start.copy(), task.tol
        loading = method.measure()

        def write() -> None:
            z[:] = vi.from_user(roads.streams.x(loading.bushes), _multipliers(roads, loading))

        steps = 0
        while True:
            method.shift(self.passes)
            loading, steps = method.measure(), steps + 1
            error = max(loading.link_error, loading.limit_error)
            is_last = error < _EXACT or method.has_stalled(error, loading.gap)
            is_promising = is_last or error <= due
            due = error / 4 if is_promising else due
            if is_promising or steps >= min(task.max_steps, _MOST_STEPS, _SMALL // roads.n):
                yield Iterate(z, steps=steps, deferred=Deferred(error, is_promising, write))
                steps = 0
            if is_last:
                return


def _started(roads: Wardrop, start: Vector) -> Equilibration:
    scenario, x, nu = roads.scenario(), start[: roads.n], start[roads.n :][: len(roads.b)]
    x = 0 * x if np.allclose(x, roads.initial_point()) else x
    bushes = roads.streams.bushes(x, scenario.demand.batches)
    return Equilibration(scenario, bushes, roads.tolls(np.maximum(nu, 0)), by_link=True)


def _multipliers(roads: Wardrop, loading: Loading) -> Vector:
    """The tolls; and the nodes' potentials, which are minus their distances."""
    batches = roads.streams.batches(roads.demand(), roads.streams.balanced)
    pieces = [(roads.network.graph, pairs, loading.costs[kind]) for kind, pairs in batches]
    distances = np.concatenate(parallel_map(route_totals, pieces))
    return np.r_[loading.tolls[roads.limited], -distances]
