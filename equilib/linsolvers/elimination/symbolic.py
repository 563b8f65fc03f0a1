"""The symbolic factorisation: where the entries of L and U lie, found once for a pattern.

Columns and rows are numbered by their slots (see `Fronts`). A sparse column lists its entries'
rows. But if its part within its front is well filled, that part is stored as a dense row of the
front's panel, as the front's own pivot columns are.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Mask
from equilib._support.csr import INDEX
from equilib._support.jit import monomorphic_kernel
from equilib._support.memory import require_indices, require_memory
from equilib.linsolvers.elimination.fronts import Fronts, find_fronts
from equilib.linsolvers.elimination.graph import Graph, Tree
from equilib.linsolvers.elimination.ordering import Plan

_FILLED = 4  # A dense row costs less than scattering the square of a quarter as many entries.
_LEAST_PANEL = 8  # And so few entries are not worth a matrix product.
_REMEDY = "Try linsolver='amg-gmres', or algorithm='fbf'."


class Layout(NamedTuple):
    """The pattern of L, which U shares transposed. All but `rows` and `updates` are by slot."""

    unknown: Indices  # For a row of a contribution block, its slot in the parent instead.
    starts: Indices  # A column's sparse entries are in rows[starts[j]:ends[j]].
    ends: Indices  # From there to the next start lie the matrix's entries for its dense part.
    rows: Indices
    update_starts: Indices  # The sparse columns that update each sparse column.
    updates: Indices
    panel_row: Indices  # 1 + a column's row in its front's panel, or 0.


class Analysis(NamedTuple):
    layout: Layout
    fronts: Fronts
    job_starts: Indices
    sources: Indices  # The places in the matrix of the entries of L, and of U.
    diagonal_sources: Indices  # And by slot, of the diagonal.
    panel_size: int
    stack_size: int


class _Columns(NamedTuple):
    """By column of the tree."""

    in_front: Mask
    front_of: Indices
    slot_of: Indices
    seen_in: Indices  # The last row whose walk up the tree has passed it.
    sparse_rows: Indices  # Its entries in rows that are sparse columns themselves.
    next_entry: Indices


def analyse(plan: Plan, absent: int) -> Analysis:
    """`absent` is the place that stands for an entry which the matrix does not have."""
    graph, tree, split = plan
    fronts, front_of, job_starts, stack = find_fronts(tree, split)
    size, slots = len(tree.order), int(fronts.base[-1])
    dense = float(fronts.pivots @ fronts.size)
    sparse = float(tree.counts.sum(where=~split.in_front[:-1], dtype=np.int64))
    # In floats: each of L and U has its values, the matrix's, and indices into both.
    require_memory(6 * sparse + 2 * dense + stack + 6 * slots, "ldu", _REMEDY)
    require_indices(max(sparse + absent, slots), "ldu", _REMEDY)
    unknown, starts, ends, update_starts, panel_row = np.zeros((5, slots + 1), INDEX)
    layout = Layout(unknown, starts, ends, starts, update_starts, starts, panel_row)
    columns = _Columns(split.in_front, front_of, *np.zeros((4, size), np.int32))
    by_front, diagonal = np.zeros((3, len(fronts.base)), np.int64), np.full(slots, absent, INDEX)
    panels = _count_entries(graph, tree, fronts, columns, layout, diagonal, *by_front)
    require_memory(5.0 * starts[-1] + 2.0 * panels + stack, "ldu", _REMEDY)
    layout = layout._replace(
        rows=np.empty(starts[-1], INDEX), updates=np.empty(update_starts[-1], INDEX)
    )
    sources = np.full((2, starts[-1]), absent, INDEX)
    _list_entries(graph, tree, fronts, columns, layout, sources, *by_front)
    return Analysis(layout, fronts, job_starts, sources, diagonal, panels, stack)


@monomorphic_kernel
def _count_entries(
    graph: Graph,
    tree: Tree,
    fronts: Fronts,
    columns: _Columns,
    layout: Layout,
    diagonal: Indices,
    sparse_placed: Indices,
    pivots_placed: Indices,
    panel_rows: Indices,
) -> int:
    """Give each column its slot and its space. Return the size of all panels."""
    order, position, parent, counts = tree
    in_front, front_of, slot_of, seen_in, sparse_rows, _ = columns
    for i in range(len(order)):
        s = front_of[i]
        if in_front[i]:
            slot_of[i] = fronts.base[s] + pivots_placed[s]
            pivots_placed[s] += 1
            continue
        slot_of[i], seen_in[i] = fronts.first[s] + sparse_placed[s], i
        sparse_placed[s] += 1
        for edge in range(graph.starts[order[i]], graph.starts[order[i] + 1]):
            j = position[graph.neighbours[edge]]
            while j < i and seen_in[j] != i:
                layout.update_starts[slot_of[i] + 1] += 1
                sparse_rows[j], seen_in[j], j = sparse_rows[j] + 1, i, parent[j]
    for j in range(len(order)):
        s, slot, sparse, given = front_of[j], slot_of[j], counts[j], 0
        layout.unknown[slot], diagonal[slot], seen_in[j] = order[j], graph.diagonal[order[j]], -1
        well_filled = counts[j] - sparse_rows[j] >= max(_LEAST_PANEL, fronts.size[s] // _FILLED)
        if in_front[j] or well_filled:
            sparse, panel_rows[s] = sparse_rows[j], panel_rows[s] + (not in_front[j])
            layout.panel_row[slot] = 0 if in_front[j] else panel_rows[s]
            for edge in range(graph.starts[order[j]], graph.starts[order[j] + 1]):
                i = position[graph.neighbours[edge]]
                given += i > j and in_front[i]
        layout.starts[slot + 1], layout.ends[slot] = sparse + given, sparse
    for slot in range(len(diagonal)):
        layout.starts[slot + 1] += layout.starts[slot]
        layout.update_starts[slot + 1] += layout.update_starts[slot]
        layout.ends[slot] += layout.starts[slot]
    panel_size = 0
    for s in range(len(panel_rows)):  # The front's own pivots come last in its panel.
        fronts.panel_start[s] = panel_size
        panel_size += (panel_rows[s] + fronts.pivots[s]) * fronts.size[s]
        for k in range(fronts.pivots[s]):
            layout.panel_row[fronts.base[s] + k] = panel_rows[s] + k + 1
    return panel_size


@monomorphic_kernel
def _list_entries(
    graph: Graph,
    tree: Tree,
    fronts: Fronts,
    columns: _Columns,
    layout: Layout,
    sources: Indices,
    local_row: Indices,
    front_seen_in: Indices,
    rows_listed: Indices,
) -> None:
    """For each row i, walk up the tree from its entries, and list i in every column on the way.

    The last three are by front. `local_row` is where row i lies in a front that it has reached.
    """
    (order, position, parent, _), base = tree, fronts.base
    in_front, front_of, slot_of, seen_in, _, next_entry = columns
    for j in range(len(order)):
        next_entry[j] = layout.starts[slot_of[j]]
    for s in range(len(base)):
        front_seen_in[s], rows_listed[s] = -1, fronts.pivots[s]
        for k in range(0 if fronts.pivots[s] else fronts.size[s]):  # An accumulator's rows.
            layout.unknown[base[s] + k] = base[fronts.parent[s]] + k
    for i in range(len(order)):
        row, update = slot_of[i], layout.update_starts[slot_of[i]]
        if in_front[i]:
            local_row[front_of[i]], front_seen_in[front_of[i]] = row - base[front_of[i]], i
        for edge in range(graph.starts[order[i]], graph.starts[order[i] + 1]):
            j = neighbour = position[graph.neighbours[edge]]
            if j > i:
                continue
            if in_front[i]:
                s = own = front_of[j] if fronts.pivots[front_of[j]] else fronts.parent[front_of[j]]
                while front_seen_in[s] != i:
                    above, local_row[s], front_seen_in[s] = fronts.parent[s], rows_listed[s], i
                    there = local_row[above] if front_seen_in[above] == i else rows_listed[above]
                    layout.unknown[base[s] + rows_listed[s]] = base[above] + there
                    rows_listed[s], s = rows_listed[s] + 1, above
                row = base[front_of[j]] + local_row[own]
                if layout.panel_row[slot_of[j]]:  # Then so are all of its ancestors.
                    layout.rows[next_entry[j]], next_entry[j] = row, next_entry[j] + 1
            while j < i and seen_in[j] != i and not (in_front[i] and layout.panel_row[slot_of[j]]):
                if not in_front[i]:
                    layout.updates[update], update = slot_of[j], update + 1
                layout.rows[next_entry[j]], next_entry[j] = row, next_entry[j] + 1
                seen_in[j], j = i, parent[j]
            sources[0, next_entry[neighbour] - 1] = graph.entries[edge, 0]
            sources[1, next_entry[neighbour] - 1] = graph.entries[edge, 1]
