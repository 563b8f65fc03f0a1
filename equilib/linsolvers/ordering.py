"""An elimination order with little fill: trees first, then AMD, then the shared border."""

import numpy as np
import scipy.sparse as sp

from equilib._arrays import Indices, Mask
from equilib._csr import INDEX, Csr
from equilib._jit import kernel
from equilib.linsolvers.matrix import KKTMatrix

_MOST_AGGREGATES = 4000  # More would make a dense border dearer than leaving them to AMD.


def fill_reducing_order(matrix: KKTMatrix) -> tuple[Indices, int, Csr]:
    """The unknowns in order; how many form the border, at the end; and the matrix's graph."""
    graph = graph_of(matrix)
    on_border = find_border(matrix, graph)
    done = on_border.copy()
    trees = _peel_trees(graph, done)
    rest = np.flatnonzero(~done)
    if len(rest):
        rest = rest[_minimum_degree(graph, rest)]
    border = np.flatnonzero(on_border)
    return np.concatenate([trees, rest, border]).astype(INDEX), len(border), graph


def graph_of(matrix: KKTMatrix) -> Csr:
    """The pattern of M + M' without its diagonal. It has no values."""
    starts, neighbours = _merge(matrix.entries, matrix.entries.transposed())
    return Csr(starts, neighbours, np.empty(0), matrix.size)


def find_border(matrix: KKTMatrix, graph: Csr) -> Mask:
    """The aggregates, and the few unknowns with far more neighbours than any other."""
    degrees = np.diff(graph.starts)
    most = min(int(np.sqrt(len(graph.columns))), len(degrees) - 1)
    ranked = np.sort(np.partition(degrees, -most - 1)[-most - 1 :])
    jumps = np.flatnonzero((ranked[1:] >= 2 * ranked[:-1]) & (ranked[1:] >= 16))
    border = degrees > ranked[jumps[-1]] if len(jumps) else np.zeros(len(degrees), bool)
    if matrix.r <= _MOST_AGGREGATES:
        border[matrix.n + matrix.m :] = True
    # A lesser jump counts as well while what lies above it is still a small part of the whole.
    for jump in jumps[:-1]:
        if (len(ranked) - jump) ** 2 * 4 <= len(graph.columns):
            return border | (degrees > ranked[jump])
    return border


def _minimum_degree(graph: Csr, nodes: Indices) -> Indices:
    """AMD's order of a subgraph. qdldl shows it only after factoring some matrix of that pattern."""
    import qdldl

    starts, rows, values = _dominant_triangle(graph, nodes)
    arrays = values, rows.view(np.int32), starts.view(np.int32)
    return qdldl.Solver(sp.csc_matrix(arrays, shape=(len(nodes),) * 2), upper=True).factors()[2]


@kernel
def _merge(first: Csr, second: Csr) -> tuple[Indices, Indices]:
    size = first.width
    starts, merged = np.zeros(size + 1, INDEX), np.empty(2 * len(first.columns), INDEX)
    count = 0
    for node in range(size):
        i, j = np.int64(first.starts[node]), np.int64(second.starts[node])
        while i < first.starts[node + 1] or j < second.starts[node + 1]:
            left = first.columns[i] if i < first.starts[node + 1] else size
            right = second.columns[j] if j < second.starts[node + 1] else size
            i, j = i + (left <= right), j + (right <= left)
            if min(left, right) != node:
                merged[count] = min(left, right)
                count += 1
        starts[node + 1] = count
    return starts, merged[:count]


@kernel
def _peel_trees(graph: Csr, done: Mask) -> Indices:
    """Take nodes with at most one neighbour left, which cause no fill, and mark them done."""
    starts, neighbours, _, size = graph
    degrees, queue = np.zeros(size, INDEX), np.empty(size, INDEX)
    head = tail = 0
    for node in range(size):
        if not done[node]:
            for entry in range(starts[node], starts[node + 1]):
                degrees[node] += not done[neighbours[entry]]
            if degrees[node] <= 1:
                queue[tail] = node
                tail += 1
    while head < tail:
        node = queue[head]
        done[node] = True
        head += 1
        for entry in range(starts[node], starts[node + 1]):
            other = neighbours[entry]
            if not done[other]:
                degrees[other] -= 1
                if degrees[other] == 1:
                    queue[tail] = other
                    tail += 1
    return queue[:tail]


@kernel
def _dominant_triangle(graph: Csr, nodes: Indices) -> tuple[Indices, Indices, Indices]:
    place = np.zeros(graph.width, INDEX)
    for k in range(len(nodes)):
        place[nodes[k]] = k + 1
    room = len(graph.columns) // 2 + len(nodes)
    starts, rows, values = np.zeros(len(nodes) + 1, INDEX), np.empty(room, INDEX), np.zeros(room)
    count = 0
    for k in range(len(nodes)):
        for entry in range(graph.starts[nodes[k]], graph.starts[nodes[k] + 1]):
            if 0 < place[graph.columns[entry]] <= k:
                rows[count] = place[graph.columns[entry]] - 1
                count += 1
        rows[count], values[count] = k, 1.0
        count += 1
        starts[k + 1] = count
    return starts, rows[:count], values[:count]  # type: ignore[return-value]
