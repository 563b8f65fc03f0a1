"""The arithmetic of L D U: factoring the sparse head, and the triangular solves.

Sparse columns are walked with `while`: most are too short for the set-up of a `range` loop to pay.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib._support.csr import INDEX
from equilib._support.jit import inner_kernel, kernel
from equilib.linsolvers.elimination.symbolic import Layout


class Entries(NamedTuple):
    """Views of one buffer, which holds either the matrix or its factors (D + L) D^-1 (D + U).

    In the factors, `pivots` holds D^-1, and `lower_panel` is already multiplied by it.
    """

    pivots: Vector
    lower: Vector
    upper: Vector
    lower_panel: Vector
    upper_panel: Vector
    tail: Vector


@kernel
def factor_head(
    layout: Layout,
    loaded: Entries,
    factors: Entries,
    diagonal: Vector,
    work: Vector,
    cursor: Indices,
) -> bool:
    """Left-looking elimination of the head. The panel's update of the tail is left to BLAS.

    `cursor` follows each finished column down to its entry in the current row.
    """
    order, starts, rows, update_starts, updates, panel_row = layout
    pivots, lower, upper, lower_panel, upper_panel, tail = factors
    head, width = len(pivots), len(tail)
    below, beside = work[0], work[1]
    below_in_tail, beside_in_tail = below[head:], beside[head:]
    for t in range(width):
        tail[t, t] += diagonal[order[head + t]]
    for j in range(head):
        pivot, start, end = loaded.pivots[j] + diagonal[order[j]], starts[j], starts[j + 1]
        applied = update_starts[j]  # The updates before this one have had their sparse part done.
        for update in range(update_starts[j], update_starts[j + 1]):
            k = updates[update]
            at, last = cursor[k], starts[k + 1]
            l_jk, u_kj = lower[at] * pivots[k], upper[at] * pivots[k]
            pivot -= l_jk * upper[at]
            entry = cursor[k] = at + INDEX(1)
            if update < applied:
                entry = last
            elif last - entry >= 8 and _begins_four_alike(layout, cursor, j, update):
                _update_with_four(layout, factors, cursor, k, below, beside)
                entry, applied = last, update + INDEX(4)
            while entry < last:
                row = rows[entry]
                below[row] += lower[entry] * u_kj
                beside[row] += upper[entry] * l_jk
                entry += INDEX(1)
            if panel_row[k]:
                _add_multiple(below_in_tail, upper[at], lower_panel[panel_row[k] - 1])
                _add_multiple(beside_in_tail, l_jk, upper_panel[panel_row[k] - 1])
        if not 0 < abs(pivot) < np.inf:
            return False
        inverse = pivots[j] = 1.0 / pivot
        cursor[j] = start
        if update_starts[j] < update_starts[j + 1]:
            for entry in range(start, end):
                lower[entry] = loaded.lower[entry] - below[rows[entry]]
                upper[entry] = loaded.upper[entry] - beside[rows[entry]]
                below[rows[entry]] = beside[rows[entry]] = 0.0
        if panel_row[j]:
            panel = panel_row[j] - 1
            _settle(lower_panel[panel], loaded.lower_panel[panel], below_in_tail, inverse)
            _settle(upper_panel[panel], loaded.upper_panel[panel], beside_in_tail, 1.0)
            continue
        while start < end and rows[start] < head:
            start += INDEX(1)
        entry = start
        while entry < end:
            target, other = tail[INDEX(rows[entry] - head)], start
            multiplier = lower[entry] * inverse
            while other < end:
                target[INDEX(rows[other] - head)] -= multiplier * upper[other]
                other += INDEX(1)
            entry += INDEX(1)
    return True


@inner_kernel
def _begins_four_alike(layout: Layout, cursor: Indices, j: int, update: int) -> bool:
    """Whether the next four updates of column j come from a chain with one pattern below row j."""
    starts, k = layout.starts, np.int64(layout.updates[update])
    alike = update + 3 < layout.update_starts[j + 1]
    for i in range(1, 4 if alike else 0):
        alike = alike and layout.updates[update + i] == k + i == layout.rows[starts[k + i - 1]]
        alike = alike and starts[k + i + 1] - cursor[k + i] - 1 == starts[k + 1] - cursor[k]
    return alike


@inner_kernel
def _update_with_four(
    layout: Layout, factors: Entries, cursor: Indices, k: int, below: Vector, beside: Vector
) -> None:
    """Columns k to k + 3 at once, with a quarter of the scattering. Column k's cursor has moved."""
    a, b, c, d = cursor[k] - INDEX(1), cursor[k + 1], cursor[k + 2], cursor[k + 3]
    pivots = factors.pivots
    rows = layout.rows[a : layout.starts[k + 1]]
    for own, other, target in (
        (factors.lower, factors.upper, below),
        (factors.upper, factors.lower, beside),
    ):
        first, second, third, fourth = own[a:], own[b:], own[c:], own[d:]
        p, q = other[a] * pivots[k], other[b] * pivots[k + 1]
        r, s = other[c] * pivots[k + 2], other[d] * pivots[k + 3]
        for i in range(1, len(rows)):
            target[rows[i]] += p * first[i] + q * second[i] + r * third[i] + s * fourth[i]


@inner_kernel
def _add_multiple(target: Vector, multiplier: float, source: Vector) -> None:
    for t in range(len(source)):
        target[t] += multiplier * source[t]


@inner_kernel
def _settle(target: Vector, loaded: Vector, updates: Vector, scale: float) -> None:
    for t in range(len(target)):
        target[t], updates[t] = (loaded[t] - updates[t]) * scale, 0.0


@kernel
def forward(layout: Layout, factors: Entries, rhs: Vector, x: Vector) -> None:
    order, starts, rows, panel_row = layout.order, layout.starts, layout.rows, layout.panel_row
    pivots, lower, tail = factors.pivots, factors.lower, x[len(panel_row) :]
    for k in range(len(x)):
        x[k] = rhs[order[k]]
    for j in range(len(panel_row)):
        value, entry, end = x[j] * pivots[j], starts[j], starts[j + 1]
        while entry < end:
            x[rows[entry]] -= lower[entry] * value
            entry += INDEX(1)
        if panel_row[j]:
            _add_multiple(tail, -x[j], factors.lower_panel[panel_row[j] - 1])


@kernel
def backward(layout: Layout, factors: Entries, x: Vector, solution: Vector) -> None:
    order, starts, rows, panel_row = layout.order, layout.starts, layout.rows, layout.panel_row
    upper, head = factors.upper, len(panel_row)
    tail = x[head:]
    for t in range(len(tail)):
        solution[order[head + t]] = tail[t]
    for back in range(head):
        j = INDEX(head - 1 - back)
        value, entry, end = x[j], starts[j], starts[j + 1]
        while entry < end:
            value -= upper[entry] * x[rows[entry]]
            entry += INDEX(1)
        if panel_row[j]:
            row = factors.upper_panel[panel_row[j] - 1]
            for t in range(len(tail)):
                value -= row[t] * tail[t]
        x[j] = solution[order[j]] = value * factors.pivots[j]
