"""The graph of a matrix, and the exact fill that an order of elimination would cause."""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices
from equilib._support.csr import INDEX, Csr
from equilib._support.jit import kernel


class Graph(NamedTuple):
    """The pattern of M + M' without its diagonal, and where M keeps the entries behind it.

    For the edge from u to v, `entries` has the places of M[u, v] and M[v, u]. An absent entry's
    place is the one after the last.
    """

    starts: Indices
    neighbours: Indices
    entries: Indices
    diagonal: Indices

    @staticmethod
    def of(matrix: Csr) -> "Graph":
        size, count = matrix.width, len(matrix.columns)
        mirror = np.zeros(size + 2, INDEX), np.empty((count, 2), INDEX)
        room = np.empty(2 * count, INDEX), np.empty((2 * count, 2), INDEX)
        graph = Graph(np.zeros(size + 1, INDEX), *room, np.empty(size, INDEX))
        _merge_with_transpose(matrix, *mirror, graph)
        return graph._replace(neighbours=graph.neighbours[: graph.starts[-1]])

    @property
    def degrees(self) -> Indices:
        return (self.starts[1:] - self.starts[:-1]).astype(np.int64)


class Tree(NamedTuple):
    """An elimination tree, in which every subtree's columns are consecutive."""

    order: Indices  # The unknown that each column eliminates,
    position: Indices  # and the reverse.
    parent: Indices  # For a root, the number of columns.
    counts: Indices  # Each column's entries below the diagonal.

    @staticmethod
    def of(graph: Graph, order: Indices) -> "Tree":
        """For an order that causes the same fill as the one given. It takes nearly linear time."""
        size = len(order)
        tree = Tree(*np.empty((4, size), np.int32))
        scratch = np.empty((4, size + 1), np.int32)
        _grow(graph, order.astype(np.int32), tree, scratch)
        _count(graph, tree, scratch)
        return tree


@kernel
def _merge_with_transpose(matrix: Csr, ends: Indices, mirror: Indices, graph: Graph) -> None:
    starts, columns, _, size = matrix
    absent = len(columns)
    for column in columns:
        ends[column + 2] += 1
    for column in range(size):
        ends[column + 2] += ends[column + 1]
    for row in range(size):
        for entry in range(starts[row], starts[row + 1]):
            slot = ends[columns[entry] + 1]
            mirror[slot, 0], mirror[slot, 1] = row, entry
            ends[columns[entry] + 1] += 1
    count = np.uint64(0)
    for node in range(size):
        i, j, graph.diagonal[node] = starts[node], ends[node], absent
        while i < starts[node + 1] or j < ends[node + 1]:
            left = columns[i] if i < starts[node + 1] else INDEX(size)
            right = mirror[j, 0] if j < ends[node + 1] else INDEX(size)
            if left == node and right == node:
                graph.diagonal[node] = i
            else:
                graph.neighbours[count] = min(left, right)
                graph.entries[count, 0] = i if left <= right else absent
                graph.entries[count, 1] = mirror[j, 1] if right <= left else absent
                count += np.uint64(1)
            i, j = INDEX(i + (left <= right)), INDEX(j + (right <= left))
        graph.starts[node + 1] = count


@kernel
def _grow(graph: Graph, given: Indices, tree: Tree, scratch: Indices) -> None:
    """Liu's algorithm (1986), and then a postorder. scratch[3] gets each subtree's size."""
    size, position = len(given), tree.position
    parent, ancestor, weight = scratch[0], scratch[1], scratch[2]
    for k in range(size):
        position[given[k]], parent[k], ancestor[k], weight[k] = k, size, size, 1
    for k in range(size):
        for edge in range(graph.starts[given[k]], graph.starts[given[k] + 1]):
            j = position[graph.neighbours[edge]]
            while j < k:
                above, ancestor[j] = ancestor[j], k
                if above == size:
                    parent[j] = k
                    weight[k] += weight[j]
                j = above
    # From the top down, each subtree takes the last free stretch of its parent's.
    free, place = ancestor, tree.counts
    free[size] = size
    for k in range(size - 1, -1, -1):
        new = place[k] = free[k] = free[parent[k]] - 1
        free[parent[k]] -= weight[k]
        tree.order[new], position[given[k]], scratch[3, new] = given[k], new, weight[k]
        tree.parent[new] = size if parent[k] == size else place[parent[k]]


@kernel
def _count(graph: Graph, tree: Tree, scratch: Indices) -> None:
    """The column counts of Gilbert, Ng and Peyton (1994), from the leaves of the rows' subtrees."""
    order, position, parent, counts = tree
    size, last_leaf, last_first, ancestor = len(order), scratch[0], scratch[1], scratch[2]
    for j in range(size):
        counts[j], last_leaf[j], last_first[j], ancestor[j] = scratch[3, j] == 1, -1, -1, j
    for j in range(size):
        first = j + 1 - scratch[3, j]
        for edge in range(graph.starts[order[j]], graph.starts[order[j] + 1]):
            i = position[graph.neighbours[edge]]
            if i > j and first > last_first[i]:
                before, last_leaf[i], last_first[i] = last_leaf[i], j, first
                counts[j] += 1
                if before >= 0:  # Above where the two leaves' paths meet, row i counts only once.
                    while ancestor[before] != before:
                        ancestor[before] = ancestor[ancestor[before]]
                        before = ancestor[before]
                    counts[before] -= 1
        if parent[j] < size:
            ancestor[j] = parent[j]
    for j in range(size):
        counts[j] -= 1
        if parent[j] < size:
            counts[parent[j]] += counts[j]
