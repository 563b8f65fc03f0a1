"""The graph of a matrix, and the exact fill that an order of elimination would cause.

Column j's parent in the elimination tree is the first i > j with L[i, j] != 0. The pattern of row
i of L is the subtree between i and its neighbours j < i in the graph.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices
from equilib._support.csr import INDEX, Csr
from equilib._support.jit import monomorphic_kernel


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
        by_column = _ByColumn(np.zeros(size + 2, INDEX), *np.empty((2, count), INDEX))
        edges = np.empty(2 * count, INDEX), np.empty((2 * count, 2), INDEX)
        graph = Graph(np.zeros(size + 1, INDEX), *edges, np.empty(size, INDEX))
        _merge_with_transpose(matrix, by_column, graph)
        return graph._replace(neighbours=graph.neighbours[: graph.starts[-1]])

    @property
    def degrees(self) -> Indices:
        return (self.starts[1:] - self.starts[:-1]).astype(np.int64)


class Tree(NamedTuple):
    """An elimination tree in postorder, so that every subtree's columns are consecutive."""

    order: Indices  # The unknown that each column eliminates,
    position: Indices  # and the reverse.
    parent: Indices  # For a root, the number of columns.
    counts: Indices  # Each column's entries below the diagonal.

    @staticmethod
    def of(graph: Graph, order: Indices) -> "Tree":
        """For an order that causes the same fill as the one given. It takes nearly linear time."""
        size = len(order)
        tree = Tree(*np.empty((4, size), np.int32))
        subtree_size, *scratch = np.empty((4, size + 1), np.int32)
        _postordered_tree(graph, order.astype(np.int32), tree, subtree_size, *scratch)
        _column_counts(graph, tree, subtree_size, *scratch)
        return tree


class _ByColumn(NamedTuple):
    """A matrix's pattern, with each entry's place among the rows."""

    starts: Indices
    rows: Indices
    places: Indices


@monomorphic_kernel
def _merge_with_transpose(matrix: Csr, by_column: _ByColumn, graph: Graph) -> None:
    (starts, columns, _, size), (column_starts, rows, places) = matrix, by_column
    absent = len(columns)
    for column in columns:
        column_starts[column + 2] += 1
    for column in range(size):
        column_starts[column + 2] += column_starts[column + 1]
    for row in range(size):
        for entry in range(starts[row], starts[row + 1]):
            slot = column_starts[columns[entry] + 1]
            rows[slot], places[slot] = row, entry
            column_starts[columns[entry] + 1] += 1
    count = np.uint64(0)
    for node in range(size):
        i, j, graph.diagonal[node] = starts[node], column_starts[node], absent
        while i < starts[node + 1] or j < column_starts[node + 1]:
            in_row = columns[i] if i < starts[node + 1] else INDEX(size)
            in_column = rows[j] if j < column_starts[node + 1] else INDEX(size)
            if in_row == node and in_column == node:
                graph.diagonal[node] = i
            else:
                graph.neighbours[count] = min(in_row, in_column)
                graph.entries[count, 0] = i if in_row <= in_column else absent
                graph.entries[count, 1] = places[j] if in_column <= in_row else absent
                count += np.uint64(1)
            i, j = INDEX(i + (in_row <= in_column)), INDEX(j + (in_column <= in_row))
        graph.starts[node + 1] = count


@monomorphic_kernel
def _postordered_tree(
    graph: Graph,
    given: Indices,
    tree: Tree,
    subtree_size: Indices,
    parent: Indices,
    ancestor: Indices,
    weight: Indices,
) -> None:
    """Liu's algorithm (1986). `parent` and `weight`, a subtree's size, are in the given order."""
    size, position = len(given), tree.position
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
    # From the top down, each subtree takes the last free places among its parent's.
    free_end, place = ancestor, tree.counts
    free_end[size] = size
    for k in range(size - 1, -1, -1):
        new = place[k] = free_end[k] = free_end[parent[k]] - 1
        free_end[parent[k]] -= weight[k]
        tree.order[new], position[given[k]], subtree_size[new] = given[k], new, weight[k]
        tree.parent[new] = size if parent[k] == size else place[parent[k]]


@monomorphic_kernel
def _column_counts(
    graph: Graph,
    tree: Tree,
    subtree_size: Indices,
    last_leaf: Indices,
    last_first: Indices,
    ancestor: Indices,
) -> None:
    """The column counts of Gilbert, Ng and Peyton (1994), from the leaves of the rows' subtrees."""
    (order, position, parent, counts), size = tree, len(tree.order)
    for j in range(size):
        counts[j], last_leaf[j], last_first[j], ancestor[j] = subtree_size[j] == 1, -1, -1, j
    for j in range(size):
        first = j + 1 - subtree_size[j]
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
