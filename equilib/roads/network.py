"""A road network: its links, their travel times, and its zones."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, Mask, Matrix, Vector, as_numbers, as_vector
from equilib.errors import InvalidProblem, suggest
from equilib.roads.delay import Law
from equilib.roads.names import Names, as_names, find, joined

_LAWS = ("bpr", "conical")
ARGUMENTS = (
    *("tail", "head", "capacity", "free_flow_time", "b", "power", "length", "toll"),
    *("first_thru_node", "delay", "alpha", "centroids", "zones"),
)


class Star(NamedTuple):
    """Node i's links are links[starts[i]:starts[i + 1]]."""

    starts: Indices
    links: Indices


class Graph(NamedTuple):
    """The network as kernels see it. Its indices are unsigned, which spares a test on each use."""

    tail: Indices
    head: Indices
    leaving: Star
    entering: Star
    is_thru: Mask  # For each node, whether it can be driven through.


class Network:
    """Directed links, each of which takes free_flow_time * (1 + b * (flow / capacity) ** power).

    Parameters
    ----------
    tail, head : the nodes that each link leaves and enters, as whole numbers or text
    capacity, free_flow_time, b, power, length, toll : a scalar, or one value for each link.
        An infinite free-flow time closes a link.
    first_thru_node : nodes with lower numbers are zones, which cannot be driven through
    delay : "bpr" for the law above, or "conical"; for all links, or for each
    alpha : the steepness of the conical law, above 1; by default `power`. Under either law, a link
        whose b or power is 0 keeps a constant time.
    centroids : further nodes that cannot be driven through
    zones : the nodes at which trips begin and end, in the order of a matrix of trips; or
        {zone: its node}, if trips go by other names than the nodes'
    """

    def __init__(
        self,
        tail: Any,
        head: Any,
        capacity: Any,
        free_flow_time: Any,
        *,
        b: Any = 0.15,
        power: Any = 4.0,
        length: Any = 0.0,
        toll: Any = 0.0,
        first_thru_node: int = 0,
        delay: Any = "bpr",
        alpha: Any = None,
        centroids: Any = (),
        zones: Any = (),
    ) -> None:
        self._connect(as_names("tail", tail), as_names("head", head))
        self.capacity = self.per_link("capacity", capacity)
        times = as_numbers("free_flow_time", free_flow_time)
        self.free_flow_time = self.per_link("free_flow_time", np.where(times == np.inf, 0, times))
        self.is_open = np.broadcast_to(np.ravel(times) != np.inf, len(self))
        self.free_flow_time[~self.is_open] = np.inf
        self.b, self.power = self.per_link("b", b), self.per_link("power", power)
        self.length, self.toll = self.per_link("length", length), self.per_link("toll", toll)
        self.delay = _laws(delay, len(self))
        self.alpha = None if alpha is None else self.per_link("alpha", alpha)
        self._check_law()
        self.first_thru_node, self.centroids = first_thru_node, as_names("centroids", [*centroids])
        self.zones = dict(zones) if isinstance(zones, Mapping) else as_names("zones", [*zones])
        self._check_zones()
        ends = [at.astype(np.uint32) for at in self.ends]
        self.graph = Graph(ends[0], ends[1], self.leaving, self.entering, self._thru_nodes())

    def _connect(self, tail: Names, head: Names) -> None:
        if len(head) != len(tail):
            raise InvalidProblem(f"head has length {len(head)}, but must have length {len(tail)}.")
        self.tail, self.head = (both := joined(tail, head)).reshape(2, -1)
        self.nodes, ends = np.unique(both, return_inverse=True)
        self.ends = self._from, self._to = tuple(ends.reshape(2, -1))
        self.leaving, self.entering = (
            Star(
                np.sort(at).searchsorted(np.arange(len(self.nodes) + 1)).astype(np.uint32),
                at.argsort(kind="stable").astype(np.uint32),
            )
            for at in self.ends
        )

    def _check_law(self) -> None:
        congestible, conical = self._congestible(), self.delay == "conical"
        if (blocked := congestible & (self.capacity == 0)).any():
            raise InvalidProblem(f"capacity[{blocked.argmax()}] is 0, so its time is undefined.")
        if self.alpha is not None and not conical.any():
            raise InvalidProblem('alpha belongs to delay="conical". BPR\'s coefficient is b.')
        name, alpha = ("power", self.power) if self.alpha is None else ("alpha", self.alpha)
        for link in np.flatnonzero(congestible & conical & (alpha <= 1))[:1]:
            raise InvalidProblem(
                f"{name}[{link}] is {alpha[link]:g}, but the conical law needs an alpha above 1."
            )

    def _check_zones(self) -> None:
        listed = [as_names("zones", [*self.zones])]
        if isinstance(self.zones, dict):
            listed.append(as_names("zones", [*self.zones.values()]))
        for names in (*listed, self.centroids):
            distinct, counts = np.unique(names, return_counts=True)
            for name in distinct[counts > 1][:1]:
                raise InvalidProblem(f"{name} comes twice among the zones or the centroids.")

    def _thru_nodes(self) -> Mask:
        is_thru = np.ones(len(self.nodes), bool)
        if self.nodes.dtype.kind == "i":
            is_thru = self.nodes >= self.first_thru_node
        elif self.first_thru_node:
            raise InvalidProblem(
                "first_thru_node needs numbered nodes. Name the centroids instead."
            )
        places = find(self.nodes, self.centroids)
        for node in self.centroids[places < 0][:1]:
            raise InvalidProblem(f"Node {node} is a centroid, but no link touches it.")
        is_thru[places] = False
        return is_thru

    def replace(self, **changes: Any) -> Self:
        """A copy of this network with some of its data replaced.

        Parameters
        ----------
        **changes : any arguments of `Network`
        """
        for key in changes.keys() - ARGUMENTS:
            raise InvalidProblem(f"A network has no {key!r}. {suggest(key, ARGUMENTS)}")
        for key, value in ({} if "tail" in changes else changes).items():
            warn_if_reordered(key, value)
        given = {key: getattr(self, key) for key in ARGUMENTS}
        if "delay" in changes and "conical" not in _laws(
            changes["delay"], np.size(changes["delay"])
        ):
            given["alpha"] = None
        twin = copy.copy(self)
        Network.__init__(twin, **given | changes)
        return twin

    def per_link(self, name: str, value: Any) -> Vector:
        """One finite, nonnegative number for each link."""
        array = as_numbers(name, value)
        array = as_vector(name, array.repeat(len(self)) if array.ndim == 0 else array, len(self))
        if (array < 0).any():
            raise InvalidProblem(f"{name}[{array.argmin()}] is {array.min():g}; it must be >= 0.")
        return array

    def __len__(self) -> int:
        return len(self.tail)

    def __repr__(self) -> str:
        return f"Network(nodes={len(self.nodes)}, links={len(self)})"

    def zone_names(self) -> Names:
        """The `zones` that were given, or else the nodes that cannot be driven through."""
        if len(self.zones):
            return as_names("zones", [*self.zones])
        return self.centroids if len(self.centroids) else self.nodes[~self.graph.is_thru]

    def describe(self, link: int) -> str:
        """A link, in words."""
        return f"link {link} (node {self.tail[link]} to {self.head[link]})"

    def times(self, flows: Vector) -> Vector:
        """Each link's travel time at these flows.

        Parameters
        ----------
        flows : one for each link
        """
        return self.law().times(flows)

    def slopes(self, flows: Vector) -> Vector:
        """The derivative of `times`.

        Parameters
        ----------
        flows : one for each link
        """
        return self.law().slopes(np.asarray(flows))

    @property
    def has_own_law(self) -> bool:
        """Whether `times` has been overridden, so that `law` does not describe it."""
        return getattr(self.times, "__func__", None) is not Network.times

    def law(self) -> Law:
        """The built-in law of each link."""
        moving, is_conical = self._congestible(), self.delay == "conical"
        conical, time = moving & is_conical, self.free_flow_time
        base = time * np.where((self.power == 0) & ~is_conical, 1 + self.b, 1)
        rise = np.where(moving, time, 0) * np.where(conical, 1, self.b)
        per_capacity = np.divide(1, self.capacity, out=np.zeros(len(self)), where=moving)
        alpha = np.where(conical, self.power if self.alpha is None else self.alpha, 0)
        return Law(base, rise, per_capacity, np.where(moving & ~conical, self.power, 4.0), alpha)

    def _congestible(self) -> Mask:
        return (self.b > 0) & (self.power > 0) & (self.free_flow_time > 0) & self.is_open

    def incidence(self) -> Matrix:
        """Nodes by links: 1 where a link leaves a node, and -1 where it enters."""
        links, signs = np.tile(np.arange(len(self)), 2), np.repeat([1.0, -1.0], len(self))
        places = np.r_[self._from, self._to], links
        return sp.csc_array((signs, places), shape=(len(self.nodes), len(self)))

    def positions(self, nodes: Any) -> Indices:
        """Where these nodes stand in `self.nodes`."""
        places = find(self.nodes, names := as_names("nodes", nodes))
        for node in names[places < 0][:1]:
            raise InvalidProblem(f"Node {node} has trips, but no link touches it.")
        return places

    def open_to(self, origin: Any) -> Mask:
        """The open links that do not leave some other zone, return to the origin, or loop."""
        may_leave = self.graph.is_thru[self._from] | (self.tail == origin)
        return self.is_open & may_leave & (self.head != origin) & (self.tail != self.head)

    def distances(self, origin: int, costs: Vector) -> Vector:
        """The least cost from `origin` to each of `self.nodes`."""
        return self._shortest(self._from, self._to, self.open_to(origin), costs, [origin])

    def usable_links(self, origin: int, destinations: Sequence[int]) -> Indices:
        """The links on some route from `origin` to a destination. Each must be reachable."""
        ones = np.ones(len(self))
        reached = np.isfinite(self.distances(origin, ones))
        for destination in np.asarray(destinations)[~reached[self.positions(destinations)]]:
            raise InvalidProblem(f"No route leads from node {origin} to node {destination}.")
        links = self.open_to(origin) & reached[self._from]
        leads_on = np.isfinite(self._shortest(self._to, self._from, links, ones, destinations))
        return np.flatnonzero(links & leads_on[self._to])

    def _shortest(
        self, tails: Indices, heads: Indices, links: Mask, costs: Vector, sources: Sequence[int]
    ) -> Vector:
        from scipy.sparse.csgraph import dijkstra

        # Built from raw arrays, which keeps parallel links apart and free ones in.
        order = np.flatnonzero(links)[np.argsort(tails[links], kind="stable")]
        starts = np.searchsorted(tails[order], np.arange(len(self.nodes) + 1))
        arrays = costs[order], heads[order].astype(np.int32), starts.astype(np.int32)
        graph = sp.csr_array(arrays, shape=(len(self.nodes),) * 2)
        return dijkstra(graph, indices=self.positions(sources), min_only=True)


def warn_if_reordered(name: str, value: Any) -> None:
    """Values for the links are taken in order, which a sorted pandas Series may not intend."""
    index = np.asarray(value.index if hasattr(value, "axes") else [])
    places = np.arange(len(index))
    if index.dtype.kind == "i" and (index != places).any() and (np.sort(index) == places).all():
        warnings.warn(
            f"{name} is taken in its order, and not by its index. If the index numbers the links, "
            "use sort_index(); if not, to_numpy().",
            stacklevel=3,
        )


def _laws(delay: Any, links: int) -> Names:
    names = np.asarray(np.char.lower(np.array(delay, str)))
    if names.shape not in ((), (links,)):
        raise InvalidProblem(f"delay must be one name, or one for each of the {links} links.")
    for name in set(names.ravel().tolist()) - {*_LAWS}:
        raise InvalidProblem(f"There is no law of delay called {name!r}. {suggest(name, _LAWS)}")
    return names
