"""The result of an assignment, in a transport modeller's terms."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from equilib._support.arrays import Vector
from equilib._support.jit import library
from equilib._support.memory import require_memory
from equilib._support.thread_pool import parallel_map, using
from equilib.errors import InvalidOption, suggest
from equilib.roads.bushes import Bushes
from equilib.roads.names import Name, Names
from equilib.roads.network import Network
from equilib.roads.scenario import Scenario
from equilib.roads.shortest_paths import Pairs, batched, route_totals
from equilib.status import Status

DEFAULT_GAP = 1e-4
_MEASURES = ("time", "cost", "length", "toll")


class LoadedLink(NamedTuple):
    """`load` is the flow over the capacity."""

    link: int
    tail: Name
    head: Name
    flow: float
    load: float
    time: float


@dataclass(frozen=True, eq=False, repr=False)
class Traffic:
    """Arrays have an entry for each link, in the network's order.

    Attributes
    ----------
    flows : all traffic, in car equivalents
    class_flows : the vehicles of each class, by its name
    times : the travel times
    tolls : the prices of the limits, for each car equivalent
    gap : the share of the total cost that shortest paths would save
    status, message : how the assignment ended, and why
    history : the gap of the first loading, and after each iteration
    """

    network: Network
    flows: Vector
    class_flows: dict[str, Vector]
    times: Vector
    tolls: Vector
    gap: float
    status: Status
    message: str
    history: tuple[float, ...]
    _costs: Vector  # A row for each class.
    _scenario: Scenario
    _bushes: list[Bushes]

    @property
    def converged(self) -> bool:
        """Whether the gap and the limits are met, and every origin's flow is conserved."""
        return self.status is Status.SOLVED

    @property
    def iterations(self) -> int:
        """How often flow was shifted."""
        return len(self.history) - 1

    @property
    def total_time(self) -> float:
        """The time that all drivers spend together."""
        vehicles, is_open = sum(self.class_flows.values(), np.zeros(1)), self.network.is_open
        return float(vehicles[is_open] @ self.times[is_open])

    @property
    def total_cost(self) -> float:
        """What the system optimum makes least: time, and charges in units of time, for each car."""
        scenario, is_open = self._scenario, self.network.is_open
        costs = (self._costs - scenario.cars[:, None] * self.tolls) / scenario.worth[:, None]
        flows = scenario.cars[:, None] * np.array([*self.class_flows.values()])
        return float((flows[:, is_open] * costs[:, is_open]).sum())

    @property
    def zones(self) -> Names:
        """The zones of the network and of the trips, in the order of the rows of `skims`."""
        return self._scenario.demand.zones.names.copy()

    @property
    def unreachable(self) -> dict[tuple[Name, Name], float]:
        """{(origin, destination): trips} that `drop_unreachable` left out, of all classes."""
        return dict(self._scenario.demand.unreachable)

    def skims(self, measure: str = "time", driver_class: Any = None) -> Vector:
        """A matrix from each of `zones` to each: 0 within a zone, and infinite without a route.

        Parameters
        ----------
        measure : what to add up along the route: "time", "cost", "length" or "toll"
        driver_class : follow this class's cheapest routes. By default the routes are the quickest;
            for "cost", they are the cheapest of the only class.
        """
        if measure not in _MEASURES:
            raise InvalidOption(
                f"There is no skim of {measure!r}. {suggest(str(measure), _MEASURES)}"
            )
        costs = self.times
        if measure == "cost" or driver_class is not None:
            costs = self._costs[self._kind(driver_class)]
        added = {"time": self.times, "cost": costs}.get(measure)
        added = getattr(self.network, measure) if added is None else added
        nodes = self._scenario.demand.zones.nodes
        require_memory(2.0 * len(nodes) ** 2, "This skim", "Use fewer zones.")
        skims, present = np.full((len(nodes),) * 2, np.inf), np.flatnonzero(nodes >= 0)
        skims[np.ix_(present, present)] = self._between(nodes[present], costs, added)
        np.fill_diagonal(skims, 0.0)
        return skims

    def _between(self, nodes: Any, costs: Vector, added: Vector) -> Vector:
        def from_batch(batch: Pairs) -> Vector:
            starts = np.arange(len(batch.origins) + 1) * len(nodes)
            ends = np.tile(nodes.astype(np.uint32), len(batch.origins))
            pairs = batch._replace(starts=starts, destinations=ends)
            return route_totals(self.network.graph, pairs, costs, added).reshape(-1, len(nodes))

        batches = batched(nodes, nodes[:0], nodes[:0], np.empty(0), len(costs))
        with using(None):
            return np.vstack(parallel_map(from_batch, [(batch,) for batch in batches]))

    def _kind(self, name: Any) -> int:
        classes = self._scenario.demand.classes
        if name is None and len(classes) > 1:
            raise InvalidOption(
                f"Costs differ by class, so give a driver_class. {suggest('', map(str, classes))}"
            )
        return 0 if name is None else self._scenario.demand.kind(name, "driver_class")

    def table(self) -> Any:
        """A pandas DataFrame with a row for each link, and a column for each class's flow too."""
        try:
            pandas = library("pandas")
        except ImportError:
            raise InvalidOption("A table needs pandas: pip install pandas") from None
        columns = {"tail": self.network.tail, "head": self.network.head, "flow": self.flows}
        columns |= {"load": self._loads(), "time": self.times, "toll": self.tolls}
        if len(self.class_flows) > 1:
            columns |= {f"flow of {name}": flows for name, flows in self.class_flows.items()}
        return pandas.DataFrame(columns)

    def most_loaded(self, count: int = 5) -> list[LoadedLink]:
        """The links with the most flow for their capacity, among those that flow slows down.

        Parameters
        ----------
        count : how many
        """
        loads = self._loads()
        columns = np.arange(len(loads)), self.network.tail, self.network.head, self.flows, loads
        worst = [a for a in np.argsort(-loads, kind="stable")[:count] if loads[a] > 0]
        return [LoadedLink(*(c[a].item() for c in (*columns, self.times))) for a in worst]

    def _loads(self) -> Vector:
        return self.flows * self.network.law().per_capacity

    def __repr__(self) -> str:
        lines = [f"{self.status}: {self.message}"] * bool(self.message)
        lines += [f"relative gap  {self.gap:.1e}", f"total time    {self.total_time:,.8g}"]
        if lost := self._scenario.demand.unreachable:
            lines.append(f"unreachable   {sum(lost.values()):,.8g} trips of {len(lost):,} pairs")
        links = [
            f"  {a.tail:>4} to {a.head:<6} flow {a.flow:<10,.6g} {a.load:>5.0%} of capacity"
            for a in self.most_loaded()
        ]
        return "\n".join(lines + ["most loaded links"] * bool(links) + links)
