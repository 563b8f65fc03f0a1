"""The Wardrop equilibrium: no driver can find a cheaper route."""

from collections import defaultdict
from collections.abc import Mapping
from math import isfinite
from typing import Any

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Matrix, Vector, as_limits, as_vector
from equilib.errors import InvalidProblem
from equilib.problems.operators import LowRankUpdate
from equilib.problems.roads.network import Network
from equilib.problems.vi import VI


class Wardrop(VI):
    """Traffic assignment, in link flows by origin. Link totals are the Jacobian's aggregates.

    Parameters
    ----------
    network : the roads
    trips : {(origin, destination): demand}. Trips within a zone use no link.
    toll_weight, distance_weight : a link costs its time, plus these times its toll and its length
    limits : the most flow on each link, or on all, infinite for none; or {link's index: limit}
    """

    def __init__(
        self,
        network: Network,
        trips: Mapping[tuple[int, int], float],
        *,
        toll_weight: float = 0.0,
        distance_weight: float = 0.0,
        limits: Any = None,
        name: str = "",
    ) -> None:
        self.network, self._demands = network, _by_origin(trips)
        self._fixed_costs = network.per_link("toll_weight", toll_weight) * network.toll
        self._fixed_costs += network.per_link("distance_weight", distance_weight) * network.length
        incidence, links, blocks, arrivals, totals = network.incidence(), [], [], [], []
        for origin, demands in self._demands.items():
            links.append(network.usable_links(origin, list(demands)))
            block = incidence[:, links[-1]].tocsr()
            arriving = np.zeros(len(network.nodes))
            arriving[network.positions(list(demands))] = list(demands.values())
            # The origin's balance follows from the others'.
            nodes = (np.diff(block.indptr) > 0) & (network.nodes != origin)
            blocks.append(block[nodes])
            arrivals.append(arriving[nodes])
            totals.append(np.full(len(links[-1]), arriving.sum()))
        self._link, self._origin_total = np.concatenate(links), np.concatenate(totals)
        n = len(self._link)
        self._to_links = sp.csr_array((np.ones(n), self._link, np.arange(n + 1)), (n, len(network)))
        most = _limits(limits, len(network))
        self._limited = np.flatnonzero(np.isfinite(most))
        # Flow could circle free links without end; no route needs more than its origin sends.
        self._free = (network.free_flow_time + self._fixed_costs == 0)[self._link]
        super().__init__(
            n,
            A=-self._to_links.T.tocsr()[self._limited],
            b=most[self._limited],
            G=sp.block_diag(blocks, format="csr"),
            h=np.concatenate(arrivals),
            lb=0.0,
            ub=np.where(self._free, 2 * self._origin_total, np.inf),
            name=name,
        )

    def operator(self, x: Vector) -> Vector:
        return self.link_costs(self._totals(x))[self._link]

    def jacobian(self, x: Vector) -> Matrix:
        U = self._to_links.copy()
        U.data = self.network.slopes(self._totals(x))[self._link]
        return LowRankUpdate(sp.csr_array((self.n, self.n)), U, self._to_links)

    def initial_point(self) -> Vector:
        """Every link at its capacity, where its time is typical of a congested network."""
        network = self.network
        users = np.bincount(self._link, minlength=len(network))
        shares = (network.capacity / np.maximum(users, 1))[self._link]
        return np.where(shares > 0, np.minimum(shares, self._origin_total), self._origin_total)

    def _totals(self, x: Vector) -> Vector:
        return x @ self._to_links

    def link_flows(self, x: Any) -> Vector:
        """The total flow on each link, in the network's order, less any that circles for free."""
        x = as_vector("x", x, self.n)
        if self._free.any():
            from scipy.optimize import linprog

            balance, most = self.G[:, self._free], np.maximum(x[self._free], 0)
            bounds, none = np.c_[np.zeros(len(most)), most], np.zeros(balance.shape[0])
            circling = linprog(-np.ones(len(most)), A_eq=balance, b_eq=none, bounds=bounds)
            x[self._free] -= circling.x if circling.status == 0 else 0.0
        return self._totals(x)

    def link_costs(self, flows: Vector) -> Vector:
        """Each link's cost at these link flows."""
        return self.network.times(flows) + self._fixed_costs

    def tolls(self, nu: Any) -> Vector:
        """The congestion toll on each link, from a solution's `nu`: the price of its limit."""
        tolls = np.zeros(len(self.network))
        tolls[self._limited] = as_vector("nu", nu, len(self._limited))
        return tolls

    def describe_limit(self, row: int) -> str:
        """The limit behind a row of A, and so behind an entry of `nu`, in words."""
        link, network = self._limited[row], self.network
        return f"the limit on link {link} (node {network.tail[link]} to {network.head[link]})"

    def relative_gap(self, x: Any, nu: Any = None) -> float:
        """The share of the total cost that shortest paths would save. With limits, give `nu`."""
        flows, network = self._totals(as_vector("x", x, self.n)), self.network
        costs = self.link_costs(flows) + (0.0 if nu is None else self.tolls(nu))
        least = sum(
            network.distances(origin, costs)[network.positions(list(demands))]
            @ np.array(list(demands.values()))
            for origin, demands in self._demands.items()
        )
        total = float(costs[network.is_open] @ flows[network.is_open])
        return float(total - least) / total if total else 0.0


def _by_origin(trips: Mapping[tuple[int, int], float]) -> dict[int, dict[int, float]]:
    demands: dict[int, dict[int, float]] = defaultdict(dict)
    for (origin, destination), demand in sorted(trips.items()):
        if not (isfinite(demand) and demand >= 0):
            raise InvalidProblem(f"The demand from {origin} to {destination} is {demand}.")
        if demand > 0 and origin != destination:
            demands[origin][destination] = float(demand)
    if not demands:
        raise InvalidProblem("There are no trips between different zones.")
    return dict(demands)


def _limits(limits: Any, links: int) -> Vector:
    if isinstance(limits, Mapping):
        for link in limits.keys() - range(links):
            raise InvalidProblem(f"limits names link {link!r}, but they run from 0 to {links - 1}.")
        limits = [limits.get(link) for link in range(links)]
    return as_limits("limits", limits, links, np.inf)
