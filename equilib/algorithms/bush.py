"""Algorithm B, for road networks: it moves each origin's flow from dear routes to cheap ones.

R. B. Dial, A path-based user-equilibrium traffic assignment algorithm that obviates path storage
and enumeration, 2006. Limits on links are held by the method of multipliers (Larsson and
Patriksson, 1995).
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import ClassVar

import numpy as np
from pydantic import Field

from equilib._support.arrays import Vector
from equilib._support.thread_pool import parallel_map
from equilib.algorithms import bush_kernels as bushes
from equilib.algorithms.base import Algorithm, Deferred, Iterate, Need, Task
from equilib.algorithms.bush_kernels import Bushes, Labels, Links
from equilib.problems.roads.wardrop import Wardrop

_PIECE = 2_000_000  # Pairs of a stream and a link in one call, so that Ctrl-C is soon felt.
_EXACT = 1e-13  # Sums of costs along a route round by this much.
_PATIENCE = 60  # Iterations without a new record.
# A stiff penalty makes the streams undo each other's shifts. So it starts soft, at this share of a
# trip's cost for twice the limit, and grows only while its error lags well behind the routes'.
_FIRST, _SLOW, _STIFFER, _BEHIND = 0.1, 0.8, 2.0, 10.0


class Bush(Algorithm):
    """Dial's Algorithm B, on an acyclic set of links for each origin: for road networks."""

    name: ClassVar[str] = "bush"
    needs: ClassVar[frozenset[Need]] = frozenset({Need.ROADS})
    default_max_iter: ClassVar[int] = 2000
    patience: ClassVar[int] = 10**9  # It says itself when it has stalled.
    scales_itself: ClassVar[bool] = True
    _is_specialized: ClassVar[bool] = True

    passes: int = Field(20, ge=0, description="rounds of shifting flow after each bush update")

    def iterate(self, task: Task) -> Iterator[Iterate]:
        vi, roads = task.vi, task.vi.problem
        assert isinstance(roads, Wardrop)
        assert task.start is not None
        traffic, z = _Traffic(roads, vi.to_user(task.start)), task.start.copy()
        record, idle, due = np.inf, 0, task.tol

        def write() -> None:
            z[:] = vi.from_user(*traffic.point())

        while True:
            error = traffic.step(self.passes)
            record, idle = (error, 0) if error < 0.9 * record else (record, idle + 1)
            last = error < _EXACT or idle >= _PATIENCE
            promising = last or error <= due
            due = error / 4 if promising else due
            yield Iterate(z, deferred=Deferred(error, promising, write))
            if last:
                return


class _Traffic:
    """The flows, the bushes and the tolls."""

    def __init__(self, roads: Wardrop, start: Vector) -> None:
        network, streams = roads.network, roads.streams
        self._problem, (count, size), nodes = roads, streams.usable.shape, len(network.nodes)
        flow, demand = streams.spread(start[: roads.n], streams.usable), roads.demand()
        if np.allclose(start[: roads.n], roads.initial_point()):
            flow[:] = 0.0
        limit, toll, penalty, time, slope = np.zeros((5, size))
        self._limited = limited = roads.limited[roads.b < np.inf]
        limit[roads.limited], toll[roads.limited] = roads.b, start[roads.n :][: len(roads.b)]
        fixed, (tails, heads) = roads.fixed_costs, np.array(network.ends, np.int32)
        state = fixed, limit, toll, penalty, flow.sum(axis=0), time, slope, fixed.copy()
        self._links = Links(tails, heads, network.leaving, *roads.time_law(), *state)
        orders, counts = np.empty((2, count, size + 1), np.int32), np.zeros((count, 2), np.int64)
        given = streams.origin, roads.worth, streams.usable, demand, flow
        self._bushes = Bushes(*given, orders[0], orders[1], counts, np.zeros(count))
        self._labels = _labels(nodes, size)
        step = 1 + _PIECE // size
        self._pieces: list[tuple[int, int]] = [
            (k, min(k + step, count)) for k in range(0, count, step)
        ]
        bushes.load_all(self._links)
        for piece in self._pieces:
            bushes.plant(*piece, self._labels, self._links, self._bushes)
        if len(limited):
            costs = np.where(network.is_open, roads.worth.mean() * time + fixed, 0)
            trip = max(costs @ self._links.total / demand.sum(), np.median(costs)) or 1.0
            room = np.maximum(limit[limited], 1e-3 * self._links.total.max())
            penalty[limited], self._errors = _FIRST * trip / room, np.full(len(limited), np.inf)

    def step(self, passes: int) -> float:
        """One iteration. Return the relative error that was found before it."""
        links, streams = self._links, self._bushes
        self._recount()
        error = max(bushes.grow(*piece, self._labels, links, streams) for piece in self._pieces)
        for _ in range(passes):
            above = streams.excess.mean() / 4  # The others can wait.
            for piece in self._pieces:
                bushes.equalize(*piece, self._labels, links, streams, above)
        return max(error, self._update_tolls()) if len(self._limited) else error

    def _recount(self) -> None:
        self._bushes.flow.sum(axis=0, out=self._links.total)
        bushes.load_all(self._links)

    def _update_tolls(self) -> float:
        links, ours = self._links, self._limited
        total, limit, before = links.total[ours], links.limit[ours], links.toll[ours]
        toll = np.maximum(before + links.penalty[ours] * (total - limit), 0.0)
        errors = abs(toll - before) / links.penalty[ours] / np.maximum(total + limit, 1e-300)
        # A closed link's last flow would dwindle without end, unless its toll overshoots.
        links.toll[ours] = np.where((limit <= 0) & (total > 0), 2 * toll, toll)
        slow = (errors > _SLOW * self._errors) & (
            errors > _BEHIND * self._bushes.excess.max() + _EXACT
        )
        links.penalty[ours] = links.penalty[ours] * _STIFFER**slow
        self._errors = errors
        return float(errors.max())

    def point(self) -> tuple[Vector, Vector]:
        """The flows; and the tolls and the nodes' potentials, which are minus their distances."""
        roads, links, streams = self._problem, self._links, self._bushes
        self._recount()
        distances = np.empty(streams.demand.shape)
        count, nodes = len(distances), len(roads.network.nodes)
        cuts = np.linspace(0, count, min(count, 8) + 1).astype(int).tolist()
        pieces = [(a, b, _labels(nodes, len(links.total))) for a, b in pairwise(cuts)]
        parallel_map(bushes.find_distances, pieces, links, streams, distances)
        tolls = (links.price - links.fixed)[roads.limited]
        return streams.flow[streams.usable], np.r_[tolls, -distances[roads.streams.balanced]]


def _labels(nodes: int, links: int) -> Labels:
    least, most, through = np.empty((3, nodes))
    cheapest, dearest, rank = np.empty((3, nodes), np.int32)
    room = 2 * nodes + links
    queue, member = np.empty(room, np.int32), np.empty(links, bool)
    return Labels(least, most, through, cheapest, dearest, rank, queue, member, np.empty(room))
