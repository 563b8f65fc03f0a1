"""Limits on links, held by the method of multipliers (Larsson and Patriksson, 1995).

While flow shifts, a link's toll is max(0, multiplier + penalty * (flow - limit)). That toll then
becomes the multiplier.
"""

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib._support.thread_pool import parallel_map
from equilib.roads.scenario import Scenario
from equilib.roads.shortest_paths import route_totals

# A stiff penalty makes the origins undo each other's shifts. So it starts soft, at this share of a
# trip's cost for twice the limit, and grows only while its error lags well behind the gap.
_FIRST, _SLOW, _STIFFER, _BEHIND = 0.1, 0.5, 2.0, 10.0
_ROUNDING = 1e-12  # Of sums over routes or links.


class Multipliers:
    """`tolls` and `penalty` have an entry for each link, which is 0 where there is no limit."""

    def __init__(self, scenario: Scenario, tolls: Vector, flows: Vector, times: Vector) -> None:
        self.limited = np.flatnonzero(scenario.limits < np.inf)
        self._limits, self._errors = (
            scenario.limits[self.limited],
            np.full(len(self.limited), np.inf),
        )
        self.tolls, self.penalty = tolls, np.zeros(len(flows))
        if len(self.limited):
            costs = scenario.worth.mean() * times + scenario.charges
            costs = np.where(scenario.network.is_open, costs, 0)
            trips = sum(pairs.volumes.sum() for _, pairs in scenario.demand.batches)
            trip = max((costs * flows).sum() / (trips or 1.0), np.median(costs)) or 1.0
            room = np.maximum(self._limits, 1e-3 * flows.max() or 1.0)
            self.penalty[self.limited] = _FIRST * trip / room

    def pressure(self) -> Vector:
        """The toll is max(0, pressure + penalty * flow)."""
        pressure = self.tolls.copy()
        pressure[self.limited] -= self.penalty[self.limited] * self._limits
        return pressure

    def update(self, flows: Vector, gap: float) -> None:
        ours, limits, before = self.limited, self._limits, self.tolls[self.limited]
        flows, penalty = flows[ours], self.penalty[ours]
        tolls = np.maximum(before + penalty * (flows - limits), 0.0)
        errors = abs(tolls - before) / penalty / np.maximum(flows + abs(limits), 1e-300)
        is_slow = (errors > _SLOW * self._errors) & (errors > _BEHIND * gap + _ROUNDING)
        self.penalty[ours], self._errors = penalty * _STIFFER**is_slow, errors
        self.tolls = np.zeros(len(self.tolls))
        # A closed link's last flow would dwindle without end, unless its toll overshoots.
        self.tolls[ours] = np.where((limits <= 0) & (flows > 0), 2 * tolls, tolls)


def limit_error(limits: Vector, flows: Vector, tolls: Vector) -> float:
    """By what share any flow exceeds its limit, or falls short of a limit that has a toll."""
    ours = limits < np.inf
    over, size = flows[ours] - limits[ours], np.maximum(flows[ours], abs(limits[ours]))
    errors = np.where(tolls[ours] > 0, abs(over), over) / np.where(size > 0, size, 1)
    return float(errors.max(initial=0))


def conflicting_limits(scenario: Scenario, tolls: Vector) -> Indices:
    """Links whose limits these tolls prove cannot all be met; or none.

    Any flows pay at least the tolls on the routes with least toll. Flows within the limits pay at
    most tolls' limits.
    """
    network, batches, tolled = scenario.network, scenario.demand.batches, np.flatnonzero(tolls)
    costs = np.where(network.is_open, tolls, np.inf)
    totals = parallel_map(route_totals, [(network.graph, pairs, costs) for _, pairs in batches])
    least = sum(
        scenario.cars[kind] * (pairs.volumes * total).sum()
        for (kind, pairs), total in zip(batches, totals, strict=True)
    )
    most = (tolls[tolled] * scenario.limits[tolled]).sum()
    return tolled if least * (1 - _ROUNDING) > most else tolled[:0]
