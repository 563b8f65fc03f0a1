"""Where the entries of the L D U factors lie, found once for a pattern.

A light column keeps its entries with their slots. But if its part in its front is well filled, that
part is a dense row of the front's panel, as the front's own columns are.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Mask
from equilib._support.csr import INDEX
from equilib._support.jit import kernel
from equilib._support.memory import require_indices, require_memory
from equilib.linsolvers.elimination.fronts import Fronts, find_fronts
from equilib.linsolvers.elimination.graph import Graph, Tree
from equilib.linsolvers.elimination.ordering import Plan

_FILLED = 4  # A dense row costs less than scattering the square of a quarter as many entries.
_LEAST_PANEL = 8  # And so few entries are not worth a matrix product.


class Layout(NamedTuple):
    """The pattern of L, which U shares transposed. All but the lists of entries are by slot."""

    unknown: Indices  # For a row that is handed on, its slot in the parent instead.
    starts: Indices  # A column's sparse entries are in rows[starts[j]:ends[j]].
    ends: Indices  # From there to the next start lie the matrix's entries for its dense part.
    rows: Indices
    update_starts: Indices  # The light columns that update each light column.
    updates: Indices
    panel_row: Indices  # 1 + a column's row in its front's panel, or 0.


class Analysis(NamedTuple):
    layout: Layout
    fronts: Fronts
    jobs: Indices
    sources: Indices  # The places in the matrix of the entries of L, and of U.
    diagonal: Indices  # And by slot, of the diagonal.
    panels: int
    stack: int


def analyse(plan: Plan, absent: int) -> Analysis:
    """`absent` is the place that stands for an entry which the matrix does not have."""
    graph, tree, split = plan
    fronts, front_of, jobs, stack = find_fronts(tree, split)
    size, slots = len(tree.order), int(fronts.base[-1])
    dense = float(fronts.width @ fronts.size)
    sparse = float(tree.counts.sum(where=~split.heavy[:-1], dtype=np.int64))
    remedy = "Try linsolver='amg-gmres', or algorithm='fbf'."
    require_memory(6 * sparse + 2 * dense + stack + 6 * slots, "ldu", remedy)
    require_indices(max(sparse + absent, slots), "ldu", remedy)
    unknown, starts, ends, update_starts, panel_row = np.zeros((5, slots + 1), INDEX)
    layout = Layout(unknown, starts, ends, starts, update_starts, starts, panel_row)
    scratch, cursors = np.zeros((3, size), np.int32), np.zeros((3, len(fronts.base)), np.int64)
    diagonal = np.full(slots, absent, INDEX)
    columns = graph, tree, split.heavy, fronts, front_of
    panels = _measure(*columns, layout, diagonal, scratch, cursors)
    require_memory(5.0 * starts[-1] + 2.0 * panels + stack, "ldu", remedy)
    layout = layout._replace(
        rows=np.empty(starts[-1], INDEX), updates=np.empty(update_starts[-1], INDEX)
    )
    sources = np.full((2, starts[-1]), absent, INDEX)
    _fill(*columns, layout, sources, scratch, cursors)
    return Analysis(layout, fronts, jobs, sources, diagonal, panels, stack)


@kernel
def _measure(
    graph: Graph,
    tree: Tree,
    heavy: Mask,
    fronts: Fronts,
    front_of: Indices,
    layout: Layout,
    diagonal: Indices,
    scratch: Indices,
    cursors: Indices,
) -> int:
    """Give each column its slot (in scratch[0]) and its room. Return the panels' size."""
    order, position, parent, counts = tree
    slot_of, seen, in_light, size = scratch[0], scratch[1], scratch[2], len(order)
    lights, pivots, height = cursors[0], cursors[1], cursors[2]
    for i in range(size):
        s = front_of[i]
        if heavy[i]:
            slot_of[i], pivots[s] = fronts.base[s] + pivots[s], pivots[s] + 1
            continue
        slot_of[i], lights[s], seen[i] = fronts.first[s] + lights[s], lights[s] + 1, i
        for edge in range(graph.starts[order[i]], graph.starts[order[i] + 1]):
            j = position[graph.neighbours[edge]]
            while j < i and seen[j] != i:
                layout.update_starts[slot_of[i] + 1] += 1
                in_light[j], seen[j], j = in_light[j] + 1, i, parent[j]
    for j in range(size):
        s, slot, sparse, given = front_of[j], slot_of[j], counts[j], 0
        layout.unknown[slot], diagonal[slot], seen[j] = order[j], graph.diagonal[order[j]], -1
        if heavy[j] or counts[j] - in_light[j] >= max(_LEAST_PANEL, fronts.size[s] // _FILLED):
            sparse, height[s] = in_light[j], height[s] + (not heavy[j])
            layout.panel_row[slot] = 0 if heavy[j] else height[s]
            for edge in range(graph.starts[order[j]], graph.starts[order[j] + 1]):
                i = position[graph.neighbours[edge]]
                given += i > j and heavy[i]
        layout.starts[slot + 1], layout.ends[slot] = sparse + given, sparse
    for slot in range(len(diagonal)):
        layout.starts[slot + 1] += layout.starts[slot]
        layout.update_starts[slot + 1] += layout.update_starts[slot]
        layout.ends[slot] += layout.starts[slot]
    panels = 0
    for s in range(len(height)):  # The front's own columns come last in its panel.
        fronts.panel_at[s] = panels
        panels += (height[s] + fronts.width[s]) * fronts.size[s]
        for k in range(fronts.width[s]):
            layout.panel_row[fronts.base[s] + k] = height[s] + k + 1
    return panels


@kernel
def _fill(
    graph: Graph,
    tree: Tree,
    heavy: Mask,
    fronts: Fronts,
    front_of: Indices,
    layout: Layout,
    sources: Indices,
    scratch: Indices,
    cursors: Indices,
) -> None:
    """Row by row, walk up from each entry to the row's own column, entering the row on the way."""
    order, position, parent, _ = tree
    slot_of, seen, filled, base = scratch[0], scratch[1], scratch[2], fronts.base
    latest, visited, length = cursors[0], cursors[1], cursors[2]
    for j in range(len(order)):
        filled[j] = layout.starts[slot_of[j]]
    for s in range(len(base)):
        visited[s], length[s] = -1, fronts.width[s]
        for k in range(0 if fronts.width[s] else fronts.size[s]):  # A piece has its parent's rows.
            layout.unknown[base[s] + k] = base[fronts.parent[s]] + k
    for i in range(len(order)):
        row, updates = slot_of[i], layout.update_starts[slot_of[i]]
        if heavy[i]:
            latest[front_of[i]], visited[front_of[i]] = row - base[front_of[i]], i
        for edge in range(graph.starts[order[i]], graph.starts[order[i] + 1]):
            j = k = position[graph.neighbours[edge]]
            if j > i:
                continue
            if heavy[i]:
                s = own = front_of[j] if fronts.width[front_of[j]] else fronts.parent[front_of[j]]
                while visited[s] != i:
                    above, latest[s], visited[s] = fronts.parent[s], length[s], i
                    there = latest[above] if visited[above] == i else length[above]
                    layout.unknown[base[s] + length[s]] = base[above] + there
                    length[s], s = length[s] + 1, above
                row = base[front_of[j]] + latest[own]
                if layout.panel_row[slot_of[j]]:  # Then so are all of its ancestors.
                    layout.rows[filled[j]], filled[j] = row, filled[j] + 1
            while j < i and seen[j] != i and not (heavy[i] and layout.panel_row[slot_of[j]]):
                if not heavy[i]:
                    layout.updates[updates], updates = slot_of[j], updates + 1
                layout.rows[filled[j]], filled[j] = row, filled[j] + 1
                seen[j], j = i, parent[j]
            sources[0, filled[k] - 1] = graph.entries[edge, 0]
            sources[1, filled[k] - 1] = graph.entries[edge, 1]
