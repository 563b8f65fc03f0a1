"""The Wardrop equilibrium: no driver can find a cheaper route."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Matrix, Vector, as_vector
from equilib.errors import InvalidProblem, UnsupportedProblem
from equilib.problems.operators import LowRankUpdate
from equilib.problems.roads import own_law
from equilib.problems.roads.circling import without_circling
from equilib.problems.roads.streams import find_streams
from equilib.problems.vi import VI, Specialty
from equilib.roads.bushes import imbalance
from equilib.roads.limits import limit_error
from equilib.roads.network import Network
from equilib.roads.scenario import Scenario
from equilib.roads.traffic import DEFAULT_GAP, Traffic
from equilib.status import Status

# On more unknowns, newton takes gigabytes.
_ROADS = Specialty("ROADS", "bush", "this is a road network", fallback_up_to=60_000)


class Wardrop(VI):
    """Traffic assignment as a VI, in link flows by class and origin.

    `equilib.roads.assign` finds the same flows with far less memory.

    Parameters
    ----------
    network : the roads
    trips, values_of_time, car_equivalents : as for `assign`
    toll_weight, distance_weight, limits, drop_unreachable : likewise
    name : the problem's name
    """

    _relaxable = ("A",)  # The other constraints say what a flow is.

    def __init__(
        self,
        network: Network,
        trips: Any,
        *,
        values_of_time: Mapping[str, float] | None = None,
        car_equivalents: Mapping[str, float] | None = None,
        toll_weight: float = 0.0,
        distance_weight: float = 0.0,
        limits: Any = None,
        drop_unreachable: bool = False,
        name: str = "",
    ) -> None:
        if not isinstance(network, Network):
            raise InvalidProblem(f"network must be a Network, not a {type(network).__name__}.")
        self._given = given = Scenario.checked(
            network,
            trips,
            values_of_time=values_of_time,
            car_equivalents=car_equivalents,
            toll_weight=toll_weight,
            distance_weight=distance_weight,
            limits=limits,
            drop_unreachable=drop_unreachable,
        )
        self.network, self.classes, self.fixed_costs = network, given.demand.classes, given.charges
        self.streams, demand = streams, _ = find_streams(network, given.demand.batches)
        self.worth, self.cars = given.worth[streams.kind], given.cars[streams.kind]
        self._stream, self._link = (places.astype(np.int32) for places in streams.usable.nonzero())
        n = len(self._link)
        arrays = self.cars[self._stream], self._link, np.arange(n + 1, dtype=np.int32)
        self._to_links = sp.csr_array(arrays, (n, len(network)))
        self.limited, self._sent = np.flatnonzero(np.isfinite(given.limits)), demand.sum(axis=1)
        # Flow could circle free links without end; no route needs more than its origin sends.
        self._free = (network.free_flow_time + self.fixed_costs == 0)[self._link]
        super().__init__(
            n,
            A=-self._to_links[:, self.limited].T,
            b=given.limits[self.limited],
            G=streams.balances(network),
            h=demand[streams.balanced],
            lb=0.0,
            ub=np.where(self._free, 2 * self._sent[self._stream], np.inf),
            name=name,
        )
        self._structure = self.A, self.G, self.lb, self.ub

    @property
    def is_plain(self) -> bool:
        """Whether `scenario` describes it: its law is built in, and only b and h were updated."""
        if self._own_law() is not None or type(self).operator is not Wardrop.operator:
            return False
        ours = zip(self._structure, (self.A, self.G, self.lb, self.ub), strict=True)
        return all(first is now for first, now in ours) and bool(self.h.min() >= 0)

    @property
    def _may_saturate(self) -> bool:
        return not self.is_plain  # Under a built-in law, a cost of 0 is that of a free link.

    def _specialty(self) -> Specialty | None:
        return _ROADS if self.is_plain else None

    def _assign(self, data: dict[str, Any]) -> None:
        super()._assign(data)
        if "h" in data and self.is_plain:
            self._sent = self.demand().sum(axis=1)
            self.ub = np.where(self._free, 2 * self._sent[self._stream], np.inf)
            self._structure = self.A, self.G, self.lb, self.ub

    def demand(self) -> Vector:
        """The trips that each stream ends at each node."""
        return self.streams.spread(self.h, self.streams.balanced)

    def scenario(self) -> Scenario:
        """The present data, as `equilib.roads` takes them."""
        trips, limits = self.demand(), np.full(len(self.network), np.inf)
        limits[self.limited] = self.b[: len(self.limited)]
        demand = replace(self._given.demand, batches=self.streams.batches(trips, trips > 0))
        return replace(self._given, demand=demand, limits=limits, charges=self.fixed_costs)

    def _own_law(self) -> own_law.Costs | None:
        """The user's own, if any. It is that of these roads without marginal costs."""
        if type(self).link_costs is not Wardrop.link_costs:
            return self._with(is_marginal=False).link_costs
        return self.network.times if self.network.has_own_law else None

    def link_slopes(self, flows: Vector) -> Vector:
        """The derivative of each link's cost under the law in use, without marginal costs."""
        law, network = self._own_law(), self.network
        has_slopes = type(network).slopes is not Network.slopes and law == network.times
        if law is None or has_slopes:
            return network.slopes(flows)
        return own_law.slopes(law, flows, network.is_open)

    def _reckoned(self, flows: Vector) -> Vector:
        times = self.network.times(flows) + self._given.added_times
        return times + flows * self.link_slopes(flows) if self._given.is_marginal else times

    def _reckoned_slopes(self, flows: Vector) -> Vector:
        if not self._given.is_marginal:
            return self.link_slopes(flows)
        if self._own_law() is None:
            return self.network.law().marginal_slopes(flows)
        return own_law.slopes(self.link_costs, flows, self.network.is_open)

    def _costs(self, flows: Vector, worth: Any, links: Any) -> Vector:
        costs = self.link_costs(flows)[links]
        if np.any(worth != 1):
            costs += (worth - 1) * np.where(self.network.is_open, self._reckoned(flows), 0)[links]
        return costs

    def operator(self, x: Vector) -> Vector:
        return self._costs(self._totals(x), self.worth[self._stream], self._link)

    def jacobian(self, x: Vector) -> Matrix:
        U, slopes = copy.copy(self._to_links), self._reckoned_slopes(self._totals(x))
        U.data = self.worth[self._stream] * slopes[self._link]
        return LowRankUpdate(sp.csr_array((self.n, self.n)), U, self._to_links)

    def initial_point(self) -> Vector:
        """Every link at its capacity, where its time is typical of a congested network."""
        network, sent = self.network, self._sent[self._stream]
        users = np.bincount(self._link, self._to_links.data, len(network))
        shares = network.capacity[self._link] / users[self._link]
        return np.where(shares > 0, np.minimum(shares, sent), sent)

    def _totals(self, x: Vector) -> Vector:
        return x @ self._to_links

    def link_flows(self, x: Any) -> Vector:
        """The car equivalents on each link, in the network's order, less any that circle for free.

        Parameters
        ----------
        x : a solution's x
        """
        return self._given.in_cars(np.array([*self.class_flows(x).values()]))

    def class_flows(self, x: Any) -> dict[str, Vector]:
        """As `link_flows`, but the vehicles of each class of driver, by its name.

        Parameters
        ----------
        x : a solution's x
        """
        x, links = (
            without_circling(as_vector("x", x, self.n), self._free, self.G),
            len(self.network),
        )
        places = self.streams.kind[self._stream] * links + self._link
        flows = np.bincount(places, x, len(self.classes) * links).reshape(-1, links)
        return dict(zip(self.classes, flows, strict=True))

    def link_costs(self, flows: Vector) -> Vector:
        """Each link's cost at these link flows, to a driver whose value of time is 1.

        Parameters
        ----------
        flows : one for each link
        """
        return self._reckoned(flows) + self.fixed_costs

    def tolls(self, nu: Any) -> Vector:
        """The congestion toll on each link, from a solution's `nu`: the price of its limit.

        Parameters
        ----------
        nu : a solution's nu
        """
        tolls = np.zeros(len(self.network))
        tolls[self.limited] = as_vector("nu", nu, len(self.limited))
        return tolls

    def with_tolls(self, tolls: Any) -> Self:
        """The same roads with a further toll on each link.

        Parameters
        ----------
        tolls : in units of time. Each class pays its value of time times this.
        """
        return self._with(
            added_times=self._given.added_times + self.network.per_link("tolls", tolls)
        )

    def with_marginal_costs(self) -> Self:
        """The same roads, on which drivers also count the time that they cost others.

        Its equilibrium is the system optimum of these roads.
        """
        x = self.initial_point()
        if (law := self._own_law()) is not None:
            own_law.require_separable(law, self._totals(x))
        if type(self).operator is not Wardrop.operator:
            low, high = (self.operator(at) - Wardrop.operator(self, at) for at in (x / 2, x))
            if not np.allclose(low, high, 1e-9, 0):
                raise UnsupportedProblem(
                    "The system optimum cannot follow a law that is given by overriding "
                    "`operator`. Override the network's `times`, or `link_costs`."
                )
        return self._with(is_marginal=True)

    def _with(self, **changes: Any) -> Self:
        twin = copy.copy(self)
        twin._given = replace(self._given, **changes)
        return twin

    def describe_limit(self, row: int) -> str:
        """The limit behind a row of A, and so behind an entry of `nu`, in words."""
        return f"the limit on {self.network.describe(self.limited[row])}"

    def _labels(self, key: str, index: int) -> str:
        return self.describe_limit(index)

    def _class_costs(self, x: Vector, tolls: Vector) -> Vector:
        flows, classes = self._totals(x), zip(self._given.worth, self._given.cars, strict=True)
        return np.array([self._costs(flows, w, slice(None)) + cars * tolls for w, cars in classes])

    def relative_gap(self, x: Any, nu: Any = None) -> float:
        """The share of the total cost that shortest paths would save. With limits, give `nu`.

        Parameters
        ----------
        x, nu : those of a solution
        """
        x, network, least = as_vector("x", x, self.n), self.network, 0.0
        tolls = self.tolls(np.zeros(len(self.b)) if nu is None else nu)
        costs, streams = self._class_costs(x, tolls), self.streams
        for kind, origin, trips in zip(streams.kind, streams.origin, self.demand(), strict=True):
            distances = network.distances(network.nodes[origin], costs[kind])
            least += distances[trips != 0] @ trips[trips != 0]
        total = float(x @ (self.operator(x) + self._to_links @ tolls))
        return float(total - least) / total if total else 0.0

    def _views(self, x: Vector, y: Vector) -> dict[str, Callable[[], Any]]:
        return {"traffic": partial(self._traffic, x.copy(), y[: len(self.b)].copy())}

    def _traffic(self, x: Vector, nu: Vector) -> Traffic:
        """It has converged if its gap, limits and balances are within `assign`'s default gap."""
        scenario, by_class, tolls = self.scenario(), self.class_flows(x), self.tolls(nu)
        flows, gap = scenario.in_cars(np.array([*by_class.values()])), self.relative_gap(x, nu)
        bushes = self.streams.bushes(x, batches := scenario.demand.batches)
        errors = [abs(gap), limit_error(scenario.limits, flows, np.zeros(len(flows)))]
        errors += map(partial(imbalance, self.network.graph), (b.pairs for b in batches), bushes)
        status = Status.SOLVED if np.max(errors) <= DEFAULT_GAP else Status.INACCURATE
        costs = self._with(is_marginal=False)._class_costs(x, tolls)
        given = self.network, flows, by_class, self.network.times(flows), tolls, gap
        return Traffic(*given, status, "", (gap,), costs, scenario, bushes)
