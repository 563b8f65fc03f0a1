"""Shortest paths from a batch of origins, by Dijkstra's method."""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Mask, Vector
from equilib._support.jit import kernel
from equilib.errors import InvalidProblem
from equilib.roads.network import Graph

_BATCH = 100_000  # Origins times links. That is some milliseconds of work, in a core's own cache.
_NOTHING = np.empty(0)


class Pairs(NamedTuple):
    """origins[s] sends volumes[k] to destinations[k], for k in range(starts[s], starts[s + 1])."""

    origins: Indices
    starts: Indices
    destinations: Indices
    volumes: Vector

    def rows(self) -> Indices:
        """The s of each pair."""
        return np.arange(len(self.origins)).repeat(np.diff(self.starts))


class Trees(NamedTuple):
    """A row for each origin. It is final as far out as the origin's farthest destination."""

    distance: Vector
    last_link: Indices
    along: Vector  # The sum of a second measure along the same routes, if one was given.


class _Heap(NamedTuple):
    """A binary heap in which a node may stand several times."""

    keys: Vector
    nodes: Indices
    is_wanted: Mask  # For each node, whether it is a destination.


def shortest_trees(graph: Graph, pairs: Pairs, costs: Vector, measure: Vector = _NOTHING) -> Trees:
    """The cheapest routes at these link costs, which may be infinite."""
    if costs.min() < 0:
        raise InvalidProblem(f"Link {costs.argmin()} has a negative cost.")
    nodes, room = len(graph.is_thru), len(costs) + 2
    shape = len(pairs.origins), nodes
    along = np.full(shape if len(measure) else (0, 0), np.inf)
    trees = Trees(np.full(shape, np.inf), np.empty(shape, np.uint32), along)
    heap = _Heap(np.empty(room), np.empty(room, np.uint32), np.zeros(nodes, bool))
    _dijkstra(graph, pairs, costs, measure, heap, trees)
    return trees


def route_totals(graph: Graph, pairs: Pairs, costs: Vector, measure: Vector = _NOTHING) -> Vector:
    """For each pair, the cost of its cheapest route or the sum of a measure along it; else inf."""
    trees = shortest_trees(graph, pairs, costs, measure)
    return (trees.along if len(measure) else trees.distance)[pairs.rows(), pairs.destinations]


def batched(
    origins: Indices, rows: Indices, destinations: Indices, volumes: Vector, links: int
) -> list[Pairs]:
    """Pairs in pieces for the threads. `rows` is sorted, and has each pair's place in `origins`."""
    starts, step = rows.searchsorted(np.arange(len(origins) + 1)), 1 + _BATCH // links
    batches = []
    for first in range(0, len(origins), step):
        own = starts[first : first + step + 1]
        span, sources = slice(own[0], own[-1]), origins[first : first + step].astype(np.uint32)
        ends = destinations[span].astype(np.uint32)
        batches.append(Pairs(sources, own - own[0], ends, volumes[span]))
    return batches


@kernel
def _dijkstra(
    graph: Graph, pairs: Pairs, costs: Vector, measure: Vector, heap: _Heap, trees: Trees
) -> None:
    # The root is at 1, and the children of i are at 2 i and 2 i + 1.
    keys, nodes, leaving, one = heap.keys, heap.nodes, graph.leaving, np.uint64(1)
    for s in range(len(pairs.origins)):
        origin, distance, last_link = pairs.origins[s], trees.distance[s], trees.last_link[s]
        wanted = pairs.destinations[pairs.starts[s] : pairs.starts[s + 1]]
        for node in wanted:
            heap.is_wanted[node] = True
        keys[1], nodes[1], distance[origin], size, left = 0.0, origin, 0.0, one, len(wanted)
        while size and left:
            key, node, moved, at, child = keys[1], nodes[1], keys[size], one, one + one
            keys[size] = np.inf
            while child < size:
                child += np.uint64(keys[child + one] < keys[child])
                if keys[child] >= moved:
                    break
                keys[at], nodes[at], at, child = keys[child], nodes[child], child, child + child
            keys[at], nodes[at], size = moved, nodes[size], size - one
            if key > distance[node]:
                continue
            left -= heap.is_wanted[node]
            if len(measure):
                a = last_link[node]
                along = 0.0 if node == origin else trees.along[s, graph.tail[a]] + measure[a]
                trees.along[s, node] = along
            if not (graph.is_thru[node] or node == origin):
                continue
            for a in leaving.links[leaving.starts[node] : leaving.starts[node + 1]]:
                head, reach = graph.head[a], key + costs[a]
                if reach < distance[head]:
                    distance[head], last_link[head], size = reach, a, size + one
                    at = size
                    while at > one and keys[at >> one] > reach:
                        keys[at], nodes[at], at = keys[at >> one], nodes[at >> one], at >> one
                    keys[at], nodes[at] = reach, head
        for node in wanted:
            heap.is_wanted[node] = False
