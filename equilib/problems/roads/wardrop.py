"""The Wardrop equilibrium: no driver can find a cheaper route."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Matrix, Vector, as_limits, as_vector
from equilib.errors import InvalidProblem, suggest
from equilib.problems.operators import LowRankUpdate
from equilib.problems.roads.circling import without_circling
from equilib.problems.roads.network import Network
from equilib.problems.roads.streams import find_streams
from equilib.problems.roads.traffic import Traffic
from equilib.problems.vi import VI


class Wardrop(VI):
    """Traffic assignment, in link flows by class and origin.

    A link costs a driver its time, multiplied by the driver's value of time, plus its charges.

    Parameters
    ----------
    network : the roads
    trips : {(origin, destination): demand}; or, for several classes of driver, {name: such trips}.
        Trips within a zone use no link.
    values_of_time : {name of a class: what a unit of time is worth to it}; by default 1
    toll_weight, distance_weight : a link's charges are these times its toll and its length
    limits : the most flow on each link, or on all, infinite for none; or {link's index: limit}
    name : the problem's name
    """

    _relaxable = ("A",)  # The other constraints say what a flow is.

    def __init__(
        self,
        network: Network,
        trips: Mapping[Any, Any],
        *,
        values_of_time: Mapping[str, float] | None = None,
        toll_weight: float = 0.0,
        distance_weight: float = 0.0,
        limits: Any = None,
        name: str = "",
    ) -> None:
        named = isinstance(next(iter(trips.values()), None), Mapping)
        classes = dict(trips) if named else {"all": trips}
        if not all(isinstance(own, Mapping) for own in classes.values()):
            raise InvalidProblem(
                "trips must map pairs of zones to numbers, or names to such trips."
            )
        self.network, self.classes = network, tuple(classes)
        self.streams, demand = streams, _ = find_streams(network, list(classes.values()))
        self.worth = _values_of_time(values_of_time or {}, self.classes)[streams.kind]
        self.fixed_costs = network.per_link("toll_weight", toll_weight) * network.toll
        self.fixed_costs += network.per_link("distance_weight", distance_weight) * network.length
        self._delays, self._is_marginal = np.zeros(len(network)), False
        self._stream, self._link = (places.astype(np.int32) for places in streams.usable.nonzero())
        n, most = len(self._link), _limits(limits, len(network))
        arrays = np.ones(n), self._link, np.arange(n + 1, dtype=np.int32)
        self._to_links = sp.csr_array(arrays, (n, len(network)))
        self.limited, self._sent = np.flatnonzero(np.isfinite(most)), demand.sum(axis=1)
        # Flow could circle free links without end; no route needs more than its origin sends.
        self._free = (network.free_flow_time + self.fixed_costs == 0)[self._link]
        super().__init__(
            n,
            A=-self._to_links[:, self.limited].T,
            b=most[self.limited],
            G=streams.balances(network),
            h=demand[streams.balanced],
            lb=0.0,
            ub=np.where(self._free, 2 * self._sent[self._stream], np.inf),
            name=name,
        )
        self._structure = self.A, self.G, self.lb, self.ub

    @property
    def is_plain(self) -> bool:
        """Whether it has the costs of `time_law`, and updates have changed only b and h."""
        kind = type(self)
        laws = kind.operator, kind.link_costs, type(self.network).times
        if laws != (Wardrop.operator, Wardrop.link_costs, Network.times):
            return False
        ours = zip(self._structure, (self.A, self.G, self.lb, self.ub), strict=True)
        return all(first is now for first, now in ours) and bool(self.h.min() >= 0)

    def _assign(self, data: dict[str, Any]) -> None:
        super()._assign(data)
        if "h" in data and self.is_plain:
            self._sent = self.demand().sum(axis=1)
            self.ub = np.where(self._free, 2 * self._sent[self._stream], np.inf)
            self._structure = self.A, self.G, self.lb, self.ub

    def demand(self) -> Vector:
        """The trips that each stream ends at each node."""
        return self.streams.spread(self.h, self.streams.balanced)

    def time_law(self) -> tuple[Vector, Vector, Vector, Vector]:
        """Drivers reckon a link's time as base + rise * (flow * per_capacity) ** power."""
        base, rise, per_capacity, power = self.network.law()
        return base + self._delays, rise * self._crowding, per_capacity, power

    def _reckoned(self, flows: Vector) -> Vector:
        times = self.network.times(flows) + self._delays
        return times + flows * self.network.slopes(flows) if self._is_marginal else times

    def _costs(self, flows: Vector, worth: Any, links: Any) -> Vector:
        costs = self.link_costs(flows)[links]
        if np.any(worth != 1):
            costs += (worth - 1) * np.where(self.network.is_open, self._reckoned(flows), 0)[links]
        return costs

    def operator(self, x: Vector) -> Vector:
        return self._costs(self._totals(x), self.worth[self._stream], self._link)

    @property
    def _crowding(self) -> Any:
        return 1 + self.network.power * self._is_marginal

    def jacobian(self, x: Vector) -> Matrix:
        U, slopes = copy.copy(self._to_links), self.network.slopes(self._totals(x)) * self._crowding
        U.data = self.worth[self._stream] * slopes[self._link]
        return LowRankUpdate(sp.csr_array((self.n, self.n)), U, self._to_links)

    def initial_point(self) -> Vector:
        """Every link at its capacity, where its time is typical of a congested network."""
        network, sent = self.network, self._sent[self._stream]
        users = np.bincount(self._link, minlength=len(network))
        shares = (network.capacity / np.maximum(users, 1))[self._link]
        return np.where(shares > 0, np.minimum(shares, sent), sent)

    def _totals(self, x: Vector) -> Vector:
        return x @ self._to_links

    def link_flows(self, x: Any) -> Vector:
        """The total flow on each link, in the network's order, less any that circles for free.

        Parameters
        ----------
        x : a solution's x
        """
        return sum(self.class_flows(x).values(), np.zeros(len(self.network)))

    def class_flows(self, x: Any) -> dict[str, Vector]:
        """As `link_flows`, for each class of driver by its name.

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
        twin = copy.copy(self)
        twin._delays = self._delays + self.network.per_link("tolls", tolls)
        return twin

    def with_marginal_costs(self) -> Self:
        """The same roads, on which drivers also count the time that they cost others.

        Its equilibrium is the system optimum of these roads.
        """
        twin = copy.copy(self)
        twin._is_marginal = True
        return twin

    def describe_limit(self, row: int) -> str:
        """The limit behind a row of A, and so behind an entry of `nu`, in words."""
        link, network = self.limited[row], self.network
        return f"the limit on link {link} (node {network.tail[link]} to {network.head[link]})"

    def _labels(self, key: str, index: int) -> str:
        return self.describe_limit(index)

    def _views(self, x: Vector, y: Vector) -> dict[str, Callable[[], Any]]:
        return {"traffic": partial(Traffic.on, self, x.copy(), y.copy())}

    def relative_gap(self, x: Any, nu: Any = None) -> float:
        """The share of the total cost that shortest paths would save. With limits, give `nu`.

        Parameters
        ----------
        x, nu : those of a solution
        """
        x, network, least = as_vector("x", x, self.n), self.network, 0.0
        flows, tolls = self._totals(x), self.tolls(np.zeros(len(self.b)) if nu is None else nu)
        for origin, worth, trips in zip(
            self.streams.origin, self.worth, self.demand(), strict=True
        ):
            costs = self._costs(flows, worth, slice(None)) + tolls
            least += network.distances(network.nodes[origin], costs)[trips != 0] @ trips[trips != 0]
        total = float(x @ (self.operator(x) + tolls[self._link]))
        return float(total - least) / total if total else 0.0


def _values_of_time(given: Mapping[str, float], classes: tuple[str, ...]) -> Vector:
    if not isinstance(given, Mapping):
        raise InvalidProblem("values_of_time must map the names of classes to numbers.")
    for name in given.keys() - classes:
        hint = suggest(str(name), map(str, classes))
        raise InvalidProblem(f"values_of_time names {name!r}, which is no class. {hint}")
    values = as_vector("values_of_time", [given.get(name, 1.0) for name in classes])
    if values.min() <= 0:
        raise InvalidProblem(f"The value of time of {classes[values.argmin()]!r} must be positive.")
    return values


def _limits(limits: Any, links: int) -> Vector:
    if isinstance(limits, Mapping):
        for link in limits.keys() - range(links):
            raise InvalidProblem(f"limits names link {link!r}, but they run from 0 to {links - 1}.")
        limits = [limits.get(link) for link in range(links)]
    return as_limits("limits", limits, links, np.inf)
