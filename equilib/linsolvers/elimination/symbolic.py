"""Where the entries of the L D U factors lie, found once for a pattern.

The unknowns are split into a sparse head and a dense tail. A head column whose part in the tail is
well filled keeps that part as a row of a dense panel, so that its update is a matrix product.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, require_memory
from equilib._support.csr import INDEX, Csr
from equilib._support.jit import allocating_kernel, kernel
from equilib.linsolvers.elimination.ordering import fill_reducing_order
from equilib.linsolvers.matrix import KKTMatrix


class Layout(NamedTuple):
    """The pattern of L, which U shares transposed. Positions are in elimination order."""

    order: Indices  # The unknown at each position.
    starts: Indices  # Head column j has its entries in rows[starts[j]:starts[j + 1]].
    rows: Indices
    update_starts: Indices  # The same by row: the columns that update column j.
    updates: Indices
    panel_row: Indices  # 1 + a head column's row in the panel, or 0.


def lay_out(matrix: KKTMatrix) -> tuple[Layout, Indices, int]:
    """The layout; each matrix entry's place in the factors' buffer; and the panel's height.

    The buffer holds the pivots, L, U, the panel of L, the panel of U, and the tail, in that order.
    """
    order, border, graph = fill_reducing_order(matrix)
    size = matrix.size
    position = np.empty(size, INDEX)
    position[order] = np.arange(size, dtype=INDEX)
    parent, counts = _elimination_tree(graph, order, position, size)
    head = _cheapest_head(counts, size - border)
    tail = size - head
    _, in_head = _elimination_tree(graph, order, position, head)
    counts, in_head = counts[:head], in_head[:head]
    in_panel = counts - in_head >= max(8, tail // 5)
    panel_row = (np.cumsum(in_panel) * in_panel).astype(INDEX)
    counts = np.where(in_panel, in_head, counts)
    height = int(np.count_nonzero(in_panel))
    entries = 5.0 * counts.sum() + (4.0 * height + 3.0 * tail) * tail
    require_memory(entries, "ldu", "Try linsolver='amg-gmres', or algorithm='fbf'.")
    starts = np.zeros(head + 1, INDEX)
    np.cumsum(counts, out=starts[1:])
    rows, update_starts, updates = _patterns(graph, order, position, parent, starts, panel_row)
    layout = Layout(order, starts, rows, update_starts, updates, panel_row)
    places = np.empty(len(matrix.entries.columns), np.intp)
    _find_places(matrix.entries, position, layout, height, places)
    return layout, places, height


@kernel
def _cheapest_head(counts: Indices, longest: int) -> int:
    """Weigh scalar work on the head against LAPACK's on the tail, in rough nanoseconds."""
    best, least, spent = 0, np.inf, 0.0
    for head in range(longest + 1):
        tail = float(len(counts) - head)
        cost = spent + tail * tail * (6 + 0.025 * tail)
        if cost < least:
            best, least = head, cost
        if head < longest:
            # What falls within the border is mostly the panel's, and so BLAS's.
            scalar = max(0.1 * counts[head], float(counts[head]) - (len(counts) - longest))
            spent += counts[head] * (8 + 0.7 * scalar)
    return best


@allocating_kernel
def _elimination_tree(
    graph: Csr, order: Indices, position: Indices, stop: int
) -> tuple[Indices, Indices]:
    """Each column's parent (0 for none), and its number of entries in the rows before `stop`."""
    size = len(order)
    parent, counts, seen = np.zeros(size, INDEX), np.zeros(size, INDEX), np.zeros(size, INDEX)
    for row in range(stop):
        seen[row] = row
        for entry in range(graph.starts[order[row]], graph.starts[order[row] + 1]):
            column = position[graph.columns[entry]]
            while column < row and seen[column] != row:
                if parent[column] == 0:
                    parent[column] = row
                counts[column] += 1
                seen[column] = row
                column = parent[column]
    return parent, counts


@allocating_kernel
def _patterns(
    graph: Csr,
    order: Indices,
    position: Indices,
    parent: Indices,
    starts: Indices,
    panel_row: Indices,
) -> tuple[Indices, Indices, Indices]:
    head = len(panel_row)
    rows, updates = np.empty(starts[head], INDEX), np.empty(starts[head], INDEX)
    update_starts, seen = np.zeros(head + 1, INDEX), np.zeros(head, INDEX)
    filled, count = np.zeros(head, INDEX), 0
    for row in range(len(order)):
        for entry in range(graph.starts[order[row]], graph.starts[order[row] + 1]):
            column = position[graph.columns[entry]]
            while column < min(row, head) and seen[column] != row:
                if row < head:
                    updates[count] = column
                    count += 1
                elif panel_row[column]:  # Then so are all of its ancestors.
                    break
                rows[starts[column] + filled[column]] = row
                filled[column] += 1
                seen[column] = row
                column = parent[column]
        if row < head:
            update_starts[row + 1] = count
    return rows, update_starts, updates[:count]


@kernel
def _find_places(
    matrix: Csr, position: Indices, layout: Layout, height: int, places: Indices
) -> None:
    starts, rows, panel_row = layout.starts, layout.rows, layout.panel_row
    head, sparse = len(panel_row), len(rows)
    tail = len(position) - head
    panels = head + 2 * sparse
    for unknown in range(len(position)):
        for entry in range(matrix.starts[unknown], matrix.starts[unknown + 1]):
            i, j = np.int64(position[unknown]), np.int64(position[matrix.columns[entry]])
            first, last, in_upper = min(i, j), max(i, j), i < j
            if first >= head:
                places[entry] = panels + (2 * height + i - head) * tail + j - head
            elif i == j:
                places[entry] = i
            elif last >= head and panel_row[first]:
                panel = in_upper * height + panel_row[first] - 1
                places[entry] = panels + panel * tail + last - head
            else:
                low, high = np.int64(starts[first]), np.int64(starts[first + 1])
                while rows[low] != last:
                    middle = (low + high) // 2
                    low, high = (middle, high) if rows[middle] <= last else (low, middle)
                places[entry] = head + in_upper * sparse + low
