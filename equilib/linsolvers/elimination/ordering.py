"""An elimination order with little fill: trees first, then AMD, then the shared border."""

from math import isqrt

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, Mask
from equilib._support.csr import INDEX, Csr
from equilib._support.jit import allocating_kernel, kernel
from equilib.linsolvers.matrix import KKTMatrix

_MOST_AGGREGATES = 4000  # More would make a dense border dearer than leaving them to AMD.


def fill_reducing_order(matrix: KKTMatrix) -> tuple[Indices, int, Csr]:
    """The unknowns in order; how many form the border, at the end; and the matrix's graph."""
    graph = _graph_of(matrix)
    on_border = _find_border(matrix, graph)
    done = on_border.copy()
    trees = _peel_trees(graph, done)
    rest = np.flatnonzero(~done)
    if len(rest):
        rest = rest[_minimum_degree(graph, rest)]
    border = np.flatnonzero(on_border)
    return np.concatenate([trees, rest, border]).astype(INDEX), len(border), graph


def _graph_of(matrix: KKTMatrix) -> Csr:
    """The pattern of M + M' without its diagonal. It has no values."""
    entries = matrix.entries
    starts, neighbours = np.zeros(matrix.size + 1, INDEX), np.empty(2 * len(entries.columns), INDEX)
    _merge(entries, entries.transposed(), starts, neighbours)
    return Csr(starts, neighbours[: starts[-1]], np.empty(0), matrix.size)


def _find_border(matrix: KKTMatrix, graph: Csr) -> Mask:
    """The aggregates, and the few rows or variables with far more neighbours than the rest."""
    degrees, room = graph.starts[1:] - graph.starts[:-1], isqrt(len(graph.columns))
    ranked = np.sort(degrees)[-room - 1 :]
    jumps = np.flatnonzero((ranked[1:] >= 2 * ranked[:-1]) & (ranked[1:] >= 16))
    # Take the lowest jump that leaves a small border, or else the highest one.
    small = jumps[len(ranked) - jumps <= room // 2]
    cut = small[:1] if len(small) else jumps[-1:]
    border = degrees > ranked[cut[0]] if len(cut) else np.zeros(len(degrees), bool)
    if matrix.m + matrix.r <= room // 2:
        # Minimum degree would take short rows first, and so merge the cliques that they cross.
        border[matrix.n :] = True
    elif matrix.r <= _MOST_AGGREGATES:
        border[matrix.n + matrix.m :] = True
    return border


def _minimum_degree(graph: Csr, nodes: Indices) -> Indices:
    """AMD's order of a subgraph. qdldl shows it only after factoring a matrix of that pattern."""
    import qdldl

    starts, rows, values = _dominant_triangle(graph, nodes)
    arrays = values, rows.view(np.int32), starts.view(np.int32)
    return qdldl.Solver(sp.csc_matrix(arrays, shape=(len(nodes),) * 2), upper=True).factors()[2]


@kernel
def _merge(first: Csr, second: Csr, starts: Indices, merged: Indices) -> None:
    size = first.width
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


@allocating_kernel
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


@allocating_kernel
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
