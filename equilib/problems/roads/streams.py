"""The trips of one class of driver from one origin are a stream, with its own flow on each link."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, Mask, Matrix, Vector
from equilib._support.jit import kernel
from equilib._support.memory import require_memory
from equilib.roads.bushes import Bushes
from equilib.roads.demand import Batch
from equilib.roads.network import Network, Star
from equilib.roads.shortest_paths import batched

_FLOATS = 40.0  # For each stream and link, in the VI and its verdict.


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

    def batches(self, demand: Vector, ends: Mask) -> list[Batch]:
        """The pairs that `ends` marks in a table of streams by nodes."""
        batches = []
        for kind in np.unique(self.kind).tolist():
            own = self.kind == kind
            rows, nodes = ends[own].nonzero()
            pairs = self.origin[own], rows, nodes, demand[own][rows, nodes]
            batches += [Batch(kind, batch) for batch in batched(*pairs, self.usable.shape[1])]
        return batches

    def bushes(self, x: Vector, batches: list[Batch]) -> list[Bushes]:
        """The links that x uses, unsorted."""
        flows, bushes, first = self.spread(x, self.usable), [], 0
        for _, pairs in batches:
            own, first = flows[first : first + len(pairs.origins)], first + len(pairs.origins)
            rows, links = (own > 0).nonzero()
            starts = rows.searchsorted(np.arange(len(own) + 1))
            bushes.append(Bushes(starts, links.astype(np.uint32), own[rows, links]))
        return bushes

    def x(self, bushes: list[Bushes]) -> Vector:
        flows, first = np.zeros(self.usable.shape), 0
        for own in bushes:
            flows[first + own.rows(), own.links] = own.flows
            first += len(own.starts) - 1
        return flows[self.usable]


def find_streams(network: Network, batches: list[Batch]) -> tuple[Streams, Vector]:
    """The streams, and a table of the trips that each ends at each node."""
    origin = np.concatenate([pairs.origins for _, pairs in batches], dtype=np.int64)
    kind = np.concatenate([np.full(len(pairs.origins), kind) for kind, pairs in batches])
    remedy = "Use equilib.roads.assign, which builds no VI."
    require_memory(_FLOATS * len(origin) * len(network), "This network", remedy)
    demand, first = np.zeros((len(origin), len(network.nodes))), 0
    for _, pairs in batches:
        demand[first + pairs.rows(), pairs.destinations] = pairs.volumes
        first += len(pairs.origins)
    usable, reached = network.open_to(network.nodes[origin][:, None]), np.zeros(demand.shape, bool)
    reached[np.arange(len(origin)), origin], leads_on = True, demand > 0
    queue, (tails, heads) = np.empty(len(network.nodes), np.int64), network.ends
    _search(network.leaving, heads, usable, reached, queue)
    usable &= reached[:, tails]
    _search(network.entering, tails, usable, leads_on, queue)
    usable &= leads_on[:, heads]
    leads_on[np.arange(len(origin)), origin] = False
    return Streams(kind, origin, usable, leads_on), demand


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
