"""Nodes that any good order takes first, eliminated in bulk, so that ordering has less to do.

Trees cause no fill. A node with up to three neighbours joins them by no more edges than it takes
away, so the graph only shrinks. Most variables of a model with sparse rows are of that kind.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Mask
from equilib._support.csr import INDEX
from equilib._support.jit import monomorphic_kernel
from equilib.linsolvers.elimination.graph import Graph

_LOW_DEGREE = 3
_WORTH_A_ROUND = 0.15  # Of the nodes. A round costs about this share of minimum degree.
_KEPT, _ABSENT, _ELIMINATED = 0, 1, 2


class Reduced(NamedTuple):
    """The graph among the nodes that are left, in the order of `rest`."""

    first: list[Indices]  # The nodes that have been eliminated, in their order.
    rest: Indices
    starts: Indices
    neighbours: Indices


def reduced(graph: Graph, border: Mask) -> Reduced:
    """The `border` is left out, since it comes last whatever happens."""
    size, starts, neighbours = len(border), graph.starts, graph.neighbours
    done, degrees, trees = border.copy(), np.zeros(size, INDEX), np.empty(size, INDEX)
    first: list[Indices] = [trees[: _peel_trees(graph, done, degrees, trees)]]
    nodes, state = np.arange(size if not done.all() else 0), done.view(np.int8)
    while len(nodes):
        left = len(nodes) - np.count_nonzero(state)
        listed_at, new_starts = np.zeros((2, left + 1), INDEX)
        new_neighbours = np.empty(len(neighbours), INDEX)
        _eliminate_independent(
            starts, neighbours, degrees, state, listed_at, new_starts, new_neighbours
        )
        first.append(nodes[state == _ELIMINATED])
        nodes = nodes[state == _KEPT]
        starts = new_starts[: len(nodes) + 1]
        neighbours, degrees = new_neighbours[: starts[-1]], starts[1:] - starts[:-1]
        state = np.zeros(len(nodes), np.int8)
        if np.count_nonzero(degrees <= _LOW_DEGREE) < _WORTH_A_ROUND * len(nodes):
            break
    return Reduced(first, nodes, starts.view(np.int32), neighbours.view(np.int32))


@monomorphic_kernel
def _peel_trees(graph: Graph, done: Mask, degrees: Indices, queue: Indices) -> int:
    """Queue up nodes with at most one neighbour left, mark them done, and count them."""
    starts, neighbours, head, tail = graph.starts, graph.neighbours, 0, 0
    for node in range(len(done)):
        if not done[node]:
            for edge in range(starts[node], starts[node + 1]):
                degrees[node] += not done[neighbours[edge]]
            if degrees[node] <= 1:
                queue[tail] = node
                tail += 1
    while head < tail:
        node = queue[head]
        done[node] = True
        head += 1
        for edge in range(starts[node], starts[node + 1]):
            other = neighbours[edge]
            if not done[other]:
                degrees[other] -= 1
                if degrees[other] == 1:
                    queue[tail] = other
                    tail += 1
    return tail


@monomorphic_kernel
def _eliminate_independent(
    starts: Indices,
    neighbours: Indices,
    degrees: Indices,
    state: Indices,
    listed_at: Indices,
    new_starts: Indices,
    new_neighbours: Indices,
) -> None:
    """Eliminate nodes of low degree of which no two touch, and write the graph that is left.

    `degrees` is used up: it then holds the new number of each node. `listed_at` is zero on entry.
    """
    for most in range(_LOW_DEGREE - 1, _LOW_DEGREE + 1):
        for node in range(np.uint64(len(state))):
            if state[node] == _KEPT and degrees[node] <= most:
                state[node] = _ELIMINATED
                for edge in range(starts[node], starts[node + np.uint64(1)]):
                    degrees[neighbours[edge]] = _LOW_DEGREE + 1
    number, count = degrees, 0
    for node in range(np.uint64(len(state))):
        number[node], count = count, count + (state[node] == _KEPT)
    edges = INDEX(0)
    for node in range(np.uint64(len(state))):
        if state[node] != _KEPT:
            continue
        begin = edges
        for edge in range(starts[node], starts[node + np.uint64(1)]):
            other = neighbours[edge]
            is_through = state[other] == _ELIMINATED
            at = starts[other] if is_through else INDEX(edge)
            end = starts[other + INDEX(1)] if is_through else INDEX(edge + 1)
            while at < end:
                far, at = neighbours[at], INDEX(at + 1)
                if state[far] == _KEPT and far != node and listed_at[number[far]] <= begin:
                    new_neighbours[edges], edges = number[far], INDEX(edges + 1)
                    listed_at[number[far]] = edges
        new_starts[number[node] + INDEX(1)] = edges
