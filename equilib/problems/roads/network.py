"""A road network with BPR travel times."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, Mask, Matrix, Vector, as_numbers, as_vector
from equilib.errors import InvalidProblem

LEAST_LOAD = 1e-12  # Slopes are taken no nearer to zero flow, where a power below 1 has none.


class Star(NamedTuple):
    """Node i's links are links[starts[i]:starts[i + 1]]."""

    starts: Indices
    links: Indices


class Network:
    """Directed links, each of which takes free_flow_time * (1 + b * (flow / capacity) ** power).

    Parameters
    ----------
    tail, head : the numbers of the nodes that each link leaves and enters
    capacity, free_flow_time, b, power, length, toll : a scalar, or one value for each link.
        An infinite free-flow time closes a link.
    first_thru_node : nodes with lower numbers are zones, which cannot be driven through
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
    ) -> None:
        self.tail = _node_numbers("tail", tail, None)
        self.head = _node_numbers("head", head, len(self.tail))
        self.capacity = self.per_link("capacity", capacity)
        times = as_numbers("free_flow_time", free_flow_time)
        self.free_flow_time = self.per_link("free_flow_time", np.where(times == np.inf, 0, times))
        self.is_open = np.broadcast_to(np.ravel(times) != np.inf, len(self))
        self.free_flow_time[~self.is_open] = np.inf
        self.b, self.power = self.per_link("b", b), self.per_link("power", power)
        self.length, self.toll = self.per_link("length", length), self.per_link("toll", toll)
        self.first_thru_node = first_thru_node
        self._congestible = (self.b > 0) & (self.power > 0) & (self.free_flow_time > 0)
        self._congestible &= self.is_open
        if (blocked := self._congestible & (self.capacity == 0)).any():
            raise InvalidProblem(f"capacity[{blocked.argmax()}] is 0, so its time is undefined.")
        self.nodes, ends = np.unique(np.r_[self.tail, self.head], return_inverse=True)
        self.ends = self._from, self._to = tuple(ends.reshape(2, -1))
        self.leaving, self.entering = (
            Star(
                np.sort(at).searchsorted(np.arange(len(self.nodes) + 1)), at.argsort(kind="stable")
            )
            for at in self.ends
        )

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

    def times(self, flows: Vector) -> Vector:
        """Each link's travel time at these flows.

        Parameters
        ----------
        flows : one for each link
        """
        return self.free_flow_time * (1 + self.b * self._load(flows) ** self.power)

    def slopes(self, flows: Vector) -> Vector:
        """The derivative of `times`.

        Parameters
        ----------
        flows : one for each link
        """
        load = np.maximum(self._load(flows), LEAST_LOAD)
        times = np.where(self.is_open, self.free_flow_time, 0)
        rise = times * self.b * self.power * load ** (self.power - 1)
        return np.divide(rise, self.capacity, out=np.zeros(len(self)), where=self._congestible)

    def law(self) -> tuple[Vector, Vector, Vector, Vector]:
        """`times` as base + rise * (flow * per_capacity) ** power."""
        moving, zeros = self._congestible, np.zeros(len(self))
        base = np.where(moving, self.free_flow_time, self.times(zeros))
        rise = np.multiply(self.free_flow_time, self.b, out=zeros.copy(), where=moving)
        per_capacity = np.divide(1, self.capacity, out=zeros, where=moving)
        return base, rise, per_capacity, np.where(moving, self.power, 4.0)

    def _load(self, flows: Vector) -> Vector:
        flows = np.maximum(flows, 0)
        return np.divide(flows, self.capacity, out=np.ones(len(self)), where=self._congestible)

    def incidence(self) -> Matrix:
        """Nodes by links: 1 where a link leaves a node, and -1 where it enters."""
        links, signs = np.tile(np.arange(len(self)), 2), np.repeat([1.0, -1.0], len(self))
        places = np.r_[self._from, self._to], links
        return sp.csc_array((signs, places), shape=(len(self.nodes), len(self)))

    def positions(self, nodes: Any) -> Indices:
        """Where these node numbers stand in `self.nodes`."""
        for node in np.asarray(nodes)[~np.isin(nodes, self.nodes)]:
            raise InvalidProblem(f"Node {node} has trips, but no link touches it.")
        return np.searchsorted(self.nodes, nodes)

    def open_to(self, origin: Any) -> Mask:
        """The open links that do not leave some other zone, return to the origin, or loop."""
        may_leave = (self.tail >= self.first_thru_node) | (self.tail == origin)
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


def _node_numbers(name: str, value: Any, size: int | None) -> Indices:
    numbers = as_vector(name, value, size)
    if (wrong := (numbers != np.floor(numbers)) | (abs(numbers) > 2**53)).any():
        raise InvalidProblem(f"{name}[{wrong.argmax()}] is not a node's whole number.")
    return numbers.astype(np.int64)
