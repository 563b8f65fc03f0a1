"""The trips of one class of driver from one origin are a stream, with its own flow on each link."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, Mask, Matrix, Vector, as_numbers
from equilib._support.jit import kernel
from equilib._support.memory import require_memory
from equilib.errors import InvalidProblem
from equilib.problems.roads.network import Network, Star

Trips = Mapping[tuple[int, int], float]


class Streams(NamedTuple):
    """One row or entry for each stream. Read row by row, the masks give the order of x and of G."""

    kind: Indices  # Its class.
    origin: Indices  # A place in the network's nodes.
    usable: Mask  # The links on some route to one of its destinations.
    balanced: Mask  # The nodes that those links enter. The origin's balance follows from theirs.

    def spread(self, values: Vector, mask: Mask) -> Vector:
        """x or h as a table."""
        table = np.zeros(mask.shape)
        table[mask] = values
        return table

    def balances(self, network: Network) -> Matrix:
        """G: at each node, the flow that leaves less the flow that enters."""
        rows = np.where(
            self.balanced, self.balanced.cumsum(dtype=np.int32).reshape(self.balanced.shape), 0
        )
        ends = np.stack([rows[:, nodes][self.usable] - 1 for nodes in network.ends], axis=1)
        counted = ends >= 0
        starts = np.r_[np.int32(0), counted.sum(axis=1, dtype=np.int32).cumsum(dtype=np.int32)]
        arrays = np.broadcast_to([1.0, -1.0], ends.shape)[counted], ends[counted], starts
        return sp.csc_array(arrays, shape=(np.count_nonzero(self.balanced), len(ends))).tocsr()


def find_streams(network: Network, classes: list[Trips]) -> tuple[Streams, Vector]:
    """The streams, and a table of the trips that each ends at each node."""
    kinds, origins, tables = [], [], []
    for kind, trips in enumerate(classes):
        pairs, volumes = _checked(trips)
        starts, stream = np.unique(network.positions(pairs[:, 0]), return_inverse=True)
        require_memory(40.0 * len(starts) * len(network), "This network", "Use fewer origins.")
        tables.append(table := np.zeros((len(starts), len(network.nodes))))
        table[stream, network.positions(pairs[:, 1])] = volumes
        kinds.append(np.full(len(starts), kind))
        origins.append(starts)
    origin, demand = np.concatenate(origins), np.vstack(tables)
    if not len(origin):
        raise InvalidProblem("There are no trips between different zones.")
    usable, reached = network.open_to(network.nodes[origin][:, None]), np.zeros(demand.shape, bool)
    reached[np.arange(len(origin)), origin], leads_on = True, demand > 0
    queue, (tails, heads) = np.empty(len(network.nodes), np.int64), network.ends
    _search(network.leaving, heads, usable, reached, queue)
    for stream, node in np.argwhere(leads_on & ~reached)[:1]:
        ends = network.nodes[[origin[stream], node]]
        raise InvalidProblem(f"No route leads from node {ends[0]} to node {ends[1]}.")
    usable &= reached[:, tails]
    _search(network.entering, tails, usable, leads_on, queue)
    usable &= leads_on[:, heads]
    leads_on[np.arange(len(origin)), origin] = False
    return Streams(np.concatenate(kinds), origin, usable, leads_on), demand


def _checked(trips: Any) -> tuple[Indices, Vector]:
    """The pairs of different zones that have trips, and those trips."""
    pairs = as_numbers("A pair of zones", list(trips))
    if len(trips) and pairs.shape != (len(trips), 2):
        raise InvalidProblem("trips must map pairs (origin, destination) to numbers.")
    pairs, volumes = pairs.reshape(-1, 2), as_numbers("A demand", list(trips.values()))
    for k in np.flatnonzero(~((volumes >= 0) & (volumes < np.inf)))[:1]:
        origin, destination = list(trips)[k]
        raise InvalidProblem(f"The demand from {origin} to {destination} is {volumes[k]}.")
    if (pairs != pairs.round()).any():
        raise InvalidProblem("A zone in trips is not a node's whole number.")
    kept = (volumes > 0) & (pairs[:, 0] != pairs[:, 1])
    return pairs[kept].astype(np.int64), volumes[kept]


@kernel
def _search(star: Star, far_ends: Indices, usable: Mask, found: Mask, queue: Indices) -> None:
    """For each stream, add to `found` the nodes that its links lead to from those."""
    for s in range(len(usable)):
        count = done = 0
        for node in range(len(queue)):
            if found[s, node]:
                queue[count], count = node, count + 1
        while done < count:
            node, done = queue[done], done + 1
            for link in star.links[star.starts[node] : star.starts[node + 1]]:
                if usable[s, link] and not found[s, far_ends[link]]:
                    found[s, far_ends[link]], queue[count] = True, far_ends[link]
                    count += 1
