"""The numeric factorisation, front by front: M = (D + L) D^-1 (D + U), where

    L[i, j] = M[i, j] - sum over k < j of L[i, k] U[k, j] / D[k],

and likewise U[j, i] and D[j]. The rows beyond the variables are negated first, which makes a
potential game's matrix symmetric. Then U is L', and only one triangle is computed.

Fronts are stored by columns: row i of column k is front[k * size + i]. Sparse columns are walked
with `while`, since most are too short for the set-up of a `range` loop to pay.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib._support.csr import INDEX
from equilib._support.jit import inlined_kernel, inner_kernel, monomorphic_kernel
from equilib._support.native import dgemm
from equilib.linsolvers.elimination.fronts import BLOCK, Fronts
from equilib.linsolvers.elimination.symbolic import Layout

_STRIP = 96  # Of a symmetric front, so many columns are updated by one product.
_ALPHA, _BETA = np.array([-1.0]), np.array([1.0])
_PLAIN, _TRANSPOSED = np.array([ord("N")], np.uint8), np.array([ord("T")], np.uint8)


class Entries(NamedTuple):
    """The matrix, laid out as its factors are."""

    diagonal: Vector
    lower: Vector
    upper: Vector
    added: Vector  # To the diagonal; by unknown, and not yet negated.
    variables: int  # The rows from here on are negated.


class Factors(NamedTuple):
    inverse_pivots: Vector
    lower: Vector
    upper: Vector
    lower_panels: Vector
    upper_panels: Vector
    unsymmetric: bool  # Otherwise the upper arrays are the lower ones.

    def transposed(self) -> "Factors":
        inverse_pivots, lower, upper, lower_panels, upper_panels, unsymmetric = self
        return Factors(inverse_pivots, upper, lower, upper_panels, lower_panels, unsymmetric)


class Workspace(NamedTuple):
    """All jobs share it, since no two touch the same slots or the same part of the stack."""

    column_sum: Vector  # The sum above, by slot, for the column in hand. Otherwise zero.
    row_sum: Vector  # Likewise for its row.
    cursor: Indices  # Follows each finished sparse column down to its entry in the current row.
    stack: Vector
    stop: Indices  # Another thread sets its one entry to end the work.


class _Front(NamedTuple):
    values: Vector
    size: int
    base: int  # The slot of its first row.
    panel: int  # Row r of its panel, counted from 1, begins at panel + r * size.
    scaled: Vector  # Up to BLOCK rows of D^-1 U, which wait for a matrix product.
    unsymmetric: bool
    dimensions: Indices  # BLAS takes its integers by address.


@monomorphic_kernel
def factor(
    begin: int,
    end: int,
    dimensions: Indices,
    fronts: Fronts,
    layout: Layout,
    matrix: Entries,
    factors: Factors,
    space: Workspace,
) -> bool:
    """Eliminate fronts.sequence[begin:end]. Return whether every pivot could be used."""
    for s in fronts.sequence[begin:end]:
        size, pivots, memory = (
            fronts.size[s],
            fronts.pivots[s],
            space.stack[fronts.front_start[s] :],
        )
        values, scaled, panel = memory[: size**2], memory[size**2 :], fronts.panel_start[s] - size
        front = _Front(values, size, fronts.base[s], panel, scaled, factors.unsymmetric, dimensions)
        _assemble(s, fronts, layout, matrix, space.stack, front)
        if not _factor_sparse_columns(fronts.first[s], layout, matrix, factors, space, front):
            return False
        for first in range(0, pivots, BLOCK):
            count, slot = min(BLOCK, pivots - first), front.base + first
            for k in range(count):
                values[(first + k) * (size + 1)] += _diagonal(matrix, layout.unknown, slot + k)
            at = panel + layout.panel_row[slot] * size
            lower, upper = factors.lower_panels[at:], factors.upper_panels[at:]
            inverses = factors.inverse_pivots[slot : slot + count]
            if space.stop[0] or not _factor_block(front, first, lower, upper, inverses):
                return False
            _subtract_product(front, first + count, lower, count)
        _store_contribution(front, pivots, space.stack[fronts.contribution_start[s] :])
    return True


@inlined_kernel
def _diagonal(matrix: Entries, unknown: Indices, slot: int | np.int64) -> float:
    i = unknown[np.uint64(slot)]
    added = matrix.added[i] if i < matrix.variables else -matrix.added[i]
    return matrix.diagonal[np.uint64(slot)] + added


@inner_kernel
def _assemble(
    s: int, fronts: Fronts, layout: Layout, matrix: Entries, stack: Vector, front: _Front
) -> None:
    """The matrix's entries beside the diagonal, and the extend-add of the children's blocks."""
    values, size, base, child = front.values, front.size, front.base, fronts.last_child[s]
    for at in range(len(values)):
        values[at] = 0.0
    for k in range(fronts.pivots[s]):
        for entry in range(layout.starts[base + k], layout.starts[base + k + 1]):
            i = layout.rows[entry] - base
            values[k * size + i], values[i * size + k] = matrix.lower[entry], matrix.upper[entry]
    while child >= 0:
        rows = fronts.size[child] - fronts.pivots[child]
        slots = layout.unknown[fronts.base[child] + fronts.pivots[child] :]
        for k in range(rows):
            column = stack[fronts.contribution_start[child] + k * rows :]
            corner = (slots[k] - base) * size - base
            for i in range(np.uint64(0 if front.unsymmetric else k), np.uint64(rows)):
                values[np.uint64(corner + slots[i])] += column[i]
        child = fronts.sibling[child]


@inner_kernel
def _factor_sparse_columns(
    first: int, layout: Layout, matrix: Entries, factors: Factors, space: Workspace, front: _Front
) -> bool:
    """Left-looking. Each column then updates the front: by itself, or with others of the panel."""
    starts, ends, rows, size = layout.starts, layout.ends, layout.rows, front.size
    column_sum, row_sum, base = space.column_sum, space.row_sum, front.base
    waiting = block_start = 0
    for j in range(np.uint64(first), np.uint64(base)):
        pivot = _diagonal(matrix, layout.unknown, np.int64(j))
        if layout.update_starts[j] < layout.update_starts[j + np.uint64(1)]:
            pivot = _apply_earlier_columns(j, pivot, layout, matrix, factors, space, front)
        if not 0 < abs(pivot) < np.inf:
            return False
        inverse = factors.inverse_pivots[j] = 1.0 / pivot
        space.cursor[j] = starts[j]
        if not layout.panel_row[j]:
            _subtract_outer_product(front, starts[j], ends[j], rows, factors, inverse)
            continue
        at, given = front.panel + layout.panel_row[j] * size, slice(ends[j], starts[j + INDEX(1)])
        lower, upper = factors.lower_panels[at : at + size], factors.upper_panels[at : at + size]
        _fill_panel_row(lower, column_sum, base, rows[given], matrix.lower[given])
        if front.unsymmetric:
            _fill_panel_row(upper, row_sum, base, rows[given], matrix.upper[given])
        _set_multiple(front.scaled[waiting * size :], inverse, upper)
        block_start, waiting = at - waiting * size, waiting + 1
        if waiting == BLOCK:
            _subtract_product(front, np.int64(0), factors.lower_panels[block_start:], waiting)
            waiting = 0
    if waiting:
        _subtract_product(front, np.int64(0), factors.lower_panels[block_start:], waiting)
    return True


@inlined_kernel
def _apply_earlier_columns(
    j: int,
    pivot: float,
    layout: Layout,
    matrix: Entries,
    factors: Factors,
    space: Workspace,
    front: _Front,
) -> float:
    """Compute column j's sparse entries, and return D[j]. Its dense part is left in the sums."""
    inverse_pivots, lower, upper, lower_panels, upper_panels, unsymmetric = factors
    (column_sum, row_sum, cursor, _, _), rows = space, layout.rows
    update = layout.update_starts[j]
    while update < layout.update_starts[j + np.uint64(1)]:
        k = layout.updates[update]
        entry, update = cursor[k], update + INDEX(1)
        l_jk, u_kj = lower[entry] * inverse_pivots[k], upper[entry] * inverse_pivots[k]
        pivot -= l_jk * upper[entry]
        entry = cursor[k] = entry + INDEX(1)
        while entry < layout.ends[k]:
            column_sum[rows[entry]] += lower[entry] * u_kj
            if unsymmetric:
                row_sum[rows[entry]] += upper[entry] * l_jk
            entry += INDEX(1)
        if layout.panel_row[k]:
            at = front.panel + layout.panel_row[k] * front.size
            _add_multiple(column_sum[front.base :], u_kj, lower_panels[at : at + front.size])
            if unsymmetric:
                _add_multiple(row_sum[front.base :], l_jk, upper_panels[at : at + front.size])
    entry, end = layout.starts[j], layout.ends[j]
    while entry < end:
        lower[entry], column_sum[rows[entry]] = matrix.lower[entry] - column_sum[rows[entry]], 0.0
        if unsymmetric:
            upper[entry], row_sum[rows[entry]] = matrix.upper[entry] - row_sum[rows[entry]], 0.0
        entry += INDEX(1)
    return pivot


@inlined_kernel
def _subtract_outer_product(
    front: _Front, start: INDEX, end: INDEX, rows: Indices, factors: Factors, inverse_pivot: float
) -> None:
    """Update the front by one sparse column."""
    while start < end and rows[start] < front.base:
        start += INDEX(1)
    entry = start
    while entry < end:
        corner = (rows[entry] - front.base) * front.size - front.base
        multiplier = factors.upper[entry] * inverse_pivot
        other = start if front.unsymmetric else entry
        while other < end:
            front.values[np.uint64(corner + rows[other])] -= multiplier * factors.lower[other]
            other += INDEX(1)
        entry += INDEX(1)


@inner_kernel
def _factor_block(
    front: _Front, first: int, lower: Vector, upper: Vector, inverses: Vector
) -> bool:
    """A block of the front's pivots, into rows of its panel. They update only each other."""
    values, size, scaled = front.values, front.size, front.scaled
    for k in range(len(inverses)):
        j = first + k
        column, row = lower[k * size + j : (k + 1) * size], upper[k * size + j : (k + 1) * size]
        _set_multiple(column, 1.0, values[j * size + j : (j + 1) * size])
        for i in range(len(row) if front.unsymmetric else 0):
            row[i] = values[(j + i) * size + j]
        for m in range(k):
            earlier = slice(m * size + j, (m + 1) * size)
            _add_multiple(column, -scaled[m * size + j], lower[earlier])
            if front.unsymmetric:
                _add_multiple(row, -lower[m * size + j], scaled[earlier])
        if not 0 < abs(column[0]) < np.inf:
            return False
        inverses[k] = 1.0 / column[0]
        _set_multiple(scaled[k * size + j :], inverses[k], row)
    return True


@inner_kernel
def _subtract_product(front: _Front, first: int | np.int64, lower: Vector, count: int) -> None:
    """front[first:, first:] -= L D^-1 U, over `count` rows of the panel."""
    size, integers = front.size, front.dimensions
    m, n, k, stride = integers[0:], integers[1:], integers[2:], integers[3:]
    width = size if front.unsymmetric else _STRIP
    for j in range(first, size, width):
        m[0], n[0], k[0], stride[0] = size - j, min(width, size - j), count, size
        dgemm(
            _PLAIN.ctypes, _TRANSPOSED.ctypes, m.ctypes, n.ctypes, k.ctypes,
            _ALPHA.ctypes, lower[j:].ctypes, stride.ctypes, front.scaled[j:].ctypes, stride.ctypes,
            _BETA.ctypes, front.values[j * size + j :].ctypes, stride.ctypes,
        )  # fmt: skip


@inner_kernel
def _store_contribution(front: _Front, pivots: int, block: Vector) -> None:
    """`block` may overlap the front, but never lies beyond it."""
    rows = front.size - pivots
    for k in range(rows):
        source, target = front.values[(pivots + k) * front.size + pivots :], block[k * rows :]
        for i in range(np.uint64(0 if front.unsymmetric else k), np.uint64(rows)):
            target[i] = source[i]


@inner_kernel
def _fill_panel_row(row: Vector, sums: Vector, base: int, slots: Indices, given: Vector) -> None:
    """The matrix's `given` entries less the sums, which are cleared."""
    sums = sums[base:]
    for i in range(len(row)):
        row[i], sums[i] = -sums[i], 0.0
    for entry in range(len(slots)):
        row[slots[entry] - base] += given[entry]


@inner_kernel
def _set_multiple(target: Vector, multiplier: float, source: Vector) -> None:
    for i in range(len(source)):
        target[i] = multiplier * source[i]


@inner_kernel
def _add_multiple(target: Vector, multiplier: float, source: Vector) -> None:
    for i in range(len(source)):
        target[i] += multiplier * source[i]
