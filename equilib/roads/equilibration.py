"""The iteration that brings traffic to equilibrium.

1. For all origins in parallel, at fixed costs: find the shortest routes, which give the gap, and
   add them to the bushes.
2. For one pair of segments after another, at the costs of the moment: shift flow.

No origin sees another's work in step 1, so the answer does not depend on the number of threads.

    gap = (the cost of all flows - the cost of all trips on shortest routes) / the cost of all flows
"""

from math import inf
from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib._support.interruptible import OutOfTime
from equilib._support.jit import clock
from equilib._support.thread_pool import parallel_map
from equilib.errors import InvalidProblem
from equilib.roads.bushes import Bushes, grown
from equilib.roads.demand import Batch
from equilib.roads.limits import Multipliers, limit_error
from equilib.roads.scenario import Scenario
from equilib.roads.segments import Segments, find_segments, joined
from equilib.roads.shifts import LEAST_WORK, Links, shift_flows
from equilib.roads.shortest_paths import Trees, shortest_trees

PASSES = 30  # At this limit, step 2 takes about three times as long as step 1.
_ENOUGH = 0.02  # Of the gap. New routes seldom close more than the rest in one iteration.
_ONE_CALL = 10_000_000  # Slots, or some 50 ms, so that Ctrl-C and the deadline are soon felt.
_CANCELLED = 1e-4  # A link's error is held against its cost, and this share of the route's so far.
_EXACT = 1e-15  # A sum of costs rounds by this much.
_PATIENCE = 60  # Iterations in which the error must fall by a tenth.


class Loading(NamedTuple):
    """Flows that carry all trips, and how far they are from equilibrium. They never change."""

    bushes: list[Bushes]
    class_flows: Vector
    flows: Vector
    tolls: Vector
    costs: Vector
    gap: float
    limit_error: float
    link_error: float  # The most by which a used link, relatively, lies off the shortest routes.


class _Search(NamedTuple):
    bushes: Bushes
    least_cost: float
    link_error: float


class Equilibration:
    """Call `measure` and `shift` in turn. After the `deadline`, either may raise OutOfTime.

    The `start` need not carry these trips, nor be free of cycles. `by_link` asks for `link_error`.
    """

    def __init__(
        self, scenario: Scenario, start: list[Bushes], tolls: Vector, by_link: bool = False
    ) -> None:
        self.deadline, self._records, self._idle = inf, np.array([inf]), 0
        self._scenario, self._law, self._by_link = scenario, scenario.law(), by_link
        self._batches, self._bushes = scenario.demand.batches, start
        tolls = np.where(scenario.limits < inf, tolls, 0.0)
        costs = scenario.costs(self._times(scenario.in_cars(self._class_flows())), tolls)
        self._bushes = [found.bushes for found in self._search_all(costs, is_sorted=False)]
        flows = scenario.in_cars(self._class_flows())
        self._multipliers = Multipliers(scenario, tolls, flows, self._law.base)

    def measure(self) -> Loading:
        """Step 1."""
        scenario, tolls, class_flows = self._scenario, self._multipliers.tolls, self._class_flows()
        flows, is_open = scenario.in_cars(class_flows), scenario.network.is_open
        costs = scenario.costs(self._times(flows), tolls)
        searches = self._search_all(costs, is_sorted=True)
        totals = (class_flows * np.where(is_open, costs, 0)).sum(axis=1)
        savings = totals.copy()
        for (kind, _), found in zip(self._batches, searches, strict=True):
            savings[kind] -= found.least_cost
        gap = float(savings.sum() / totals.sum()) if totals.any() else 0.0
        errors = limit_error(scenario.limits, flows, tolls), max(s.link_error for s in searches)
        self._last = Loading(self._bushes, class_flows, flows, tolls, costs, gap, *errors)
        self._bushes = [found.bushes for found in searches]
        self._excess = float((savings * scenario.cars / scenario.worth).sum())
        return self._last

    def has_stalled(self, *errors: float) -> bool:
        """Whether all these errors, given once in each iteration, have stopped falling."""
        now = np.maximum(errors, _EXACT)
        is_record = now < 0.9 * self._records
        self._records = np.where(is_record, now, self._records)
        self._idle = 0 if is_record.any() else self._idle + 1
        return not now.max() > _EXACT or self._idle >= _PATIENCE

    def shift(self, passes: int = PASSES) -> None:
        """Step 2, with at most the work of so many passes over all origins' links."""
        parts = parallel_map(self._segments, list(zip(self._batches, self._bushes, strict=True)))
        entries, segments = [own for _, own in parts], joined([part for part, _ in parts])
        del parts
        links, active = self._links(), np.empty(len(segments.surcharge), np.int64)
        origins = sum(len(pairs.origins) for _, pairs in self._batches)
        budget, enough = passes * (origins * len(links.flow) + LEAST_WORK), _ENOUGH * self._excess
        while len(active):
            self._mind_deadline()
            excess, work = shift_flows(
                links, segments, active, max(enough, 0.0), min(budget, _ONE_CALL)
            )
            budget -= work
            if not excess > max(enough, 0.0) or budget <= 0:
                break
        flows = np.split(segments.flow, np.cumsum([len(own) for own in entries]))
        for (kind, _), bushes, own, flow in zip(
            self._batches, self._bushes, entries, flows, strict=False
        ):
            bushes.flows[own] = flow / self._scenario.cars[kind]
        if len(self._multipliers.limited):
            self._multipliers.update(self._scenario.in_cars(self._class_flows()), self._last.gap)

    def _class_flows(self) -> Vector:
        flows = np.zeros((len(self._scenario.cars), len(self._scenario.network)))
        for (kind, _), bushes in zip(self._batches, self._bushes, strict=True):
            flows[kind] += np.bincount(bushes.links, bushes.flows, flows.shape[1])
        return flows

    def _times(self, flows: Vector) -> Vector:
        with np.errstate(over="ignore", invalid="ignore"):  # The search refuses such times.
            times = self._law.times(flows)
            return times + flows * self._law.slopes(flows) if self._scenario.is_marginal else times

    def _links(self) -> Links:
        law, is_marginal, flows = self._law, self._scenario.is_marginal, self._last.flows.copy()
        slopes = law.marginal_slopes(flows) if is_marginal else law.slopes(flows)
        tolls = self._multipliers.pressure(), self._multipliers.penalty
        return Links(law, is_marginal, *tolls, flows, self._times(flows), slopes)

    def _search_all(self, costs: Vector, is_sorted: bool) -> list[_Search]:
        if not (costs[:, self._scenario.network.is_open] < inf).all():
            link = np.flatnonzero(self._scenario.network.is_open & ~(costs < inf).all(axis=0))[0]
            raise InvalidProblem(
                f"The time on {self._scenario.network.describe(link)} overflows. Are its capacity "
                "and the trips in the same units?"
            )
        pieces = list(zip(self._batches, self._bushes, strict=True))
        return parallel_map(self._search, pieces, costs, is_sorted)

    def _search(self, batch: Batch, old: Bushes, costs: Vector, is_sorted: bool) -> _Search:
        self._mind_deadline()
        graph, pairs, costs = self._scenario.network.graph, batch.pairs, costs[batch.kind]
        trees = shortest_trees(graph, pairs, costs)
        least = (pairs.volumes * trees.distance[pairs.rows(), pairs.destinations]).sum()
        error = self._link_error(old, trees, costs) if self._by_link and is_sorted else 0.0
        return _Search(grown(graph, pairs, costs, trees, old, is_sorted), float(least), error)

    def _link_error(self, bushes: Bushes, trees: Trees, costs: Vector) -> float:
        graph, is_used = self._scenario.network.graph, bushes.flows > 0
        rows, links = bushes.rows()[is_used] * len(graph.is_thru), bushes.links[is_used]
        near, far = (trees.distance.take(rows + ends[links]) for ends in (graph.tail, graph.head))
        if not far.max(initial=0) < inf:  # The flow strays beyond all of its destinations.
            return 1.0
        sizes = costs[links] + _CANCELLED * far
        errors = abs(near + costs[links] - far) / np.where(sizes > 0, sizes, 1)
        return min(float(errors.max(initial=0)), 1.0)

    def _segments(self, batch: Batch, bushes: Bushes) -> tuple[Segments, Indices]:
        self._mind_deadline()
        scenario, origins = self._scenario, batch.pairs.origins
        worth, cars = scenario.worth[batch.kind], scenario.cars[batch.kind]
        toll_weight = cars / worth if len(self._multipliers.limited) else 0.0
        charges = scenario.charges / worth
        return find_segments(scenario.network.graph, origins, bushes, charges, toll_weight, cars)

    def _mind_deadline(self) -> None:
        if clock() > self.deadline:
            raise OutOfTime
