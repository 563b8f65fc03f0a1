"""A solution of a road network, in a transport modeller's terms."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from equilib._support.arrays import Vector
from equilib.problems.roads.network import Network


class LoadedLink(NamedTuple):
    """`load` is the flow over the capacity."""

    link: int
    tail: int
    head: int
    flow: float
    load: float
    time: float


@dataclass(frozen=True, eq=False, repr=False)
class Traffic:
    """Arrays have an entry for each link, in the network's order.

    Attributes
    ----------
    flows, class_flows : all traffic, and that of each class by its name
    times : the travel times
    tolls : the prices of the limits
    gap : the share of the total cost that shortest paths would save
    """

    network: Network
    flows: Vector
    class_flows: dict[str, Vector]
    times: Vector
    tolls: Vector
    gap: float

    @staticmethod
    def on(roads: Any, x: Vector, y: Vector) -> "Traffic":
        by_class, nu = roads.class_flows(x), y[: len(roads.b)]
        flows = np.sum(list(by_class.values()), axis=0)
        times, gap = roads.network.times(flows), roads.relative_gap(x, nu)
        return Traffic(roads.network, flows, by_class, times, roads.tolls(nu), gap)

    @property
    def total_time(self) -> float:
        """The time that all drivers spend together."""
        return float(self.flows[self.network.is_open] @ self.times[self.network.is_open])

    def most_loaded(self, count: int = 5) -> list[LoadedLink]:
        """The links with the most flow for their capacity, among those that flow slows down.

        Parameters
        ----------
        count : how many
        """
        loads = self.flows * self.network.law()[2]
        columns = np.arange(len(loads)), self.network.tail, self.network.head, self.flows, loads
        worst = [a for a in np.argsort(-loads, kind="stable")[:count] if loads[a] > 0]
        return [LoadedLink(*(c[a].item() for c in (*columns, self.times))) for a in worst]

    def __repr__(self) -> str:
        lines = [f"relative gap  {self.gap:.1e}", f"total time    {self.total_time:,.8g}"]
        links = [
            f"  {a.tail:>4} to {a.head:<6} flow {a.flow:<10,.6g} {a.load:>5.0%} of capacity"
            for a in self.most_loaded()
        ]
        return "\n".join(lines + ["most loaded links"] * bool(links) + links)
