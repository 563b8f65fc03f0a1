"""The arithmetic of L D U, front by front. The factors are (D + L) D^-1 (D + U).

Rows beyond the variables are negated, which makes a potential game's matrix symmetric. Then U is L,
and only the front's entries [k, i] with i >= k are kept. Entry [k, i] is in row i and column k.

Sparse columns are walked with `while`: most are too short for the set-up of a `range` loop to pay.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib._support.csr import INDEX
from equilib._support.jit import inner_kernel, kernel
from equilib._support.native import dgemm
from equilib.linsolvers.elimination.fronts import BLOCK, Fronts
from equilib.linsolvers.elimination.symbolic import Layout

_STRIP = 96  # Of a symmetric front, so many columns are updated by one product.
_MINUS_AND_PLUS = np.array([-1.0, 1.0])


class Entries(NamedTuple):
    """The matrix, or its factors. In those, `pivots` holds D^-1."""

    pivots: Vector
    lower: Vector
    upper: Vector


class Factors(NamedTuple):
    sparse: Entries
    lower_panels: Vector
    upper_panels: Vector
    variables: int
    both: bool  # Whether U differs from L.


class Workspace(NamedTuple):
    below: Vector  # What is to be taken from the column in hand, by slot. Otherwise zero.
    beside: Vector  # Likewise from the row.
    cursor: Indices  # Follows each finished light column down to its entry in the current row.
    stack: Vector
    stop: Indices  # Another thread sets its one entry to end the work.


@kernel
def factor(
    begin: int,
    end: int,
    arguments: Indices,
    fronts: Fronts,
    layout: Layout,
    loaded: Entries,
    diagonal: Vector,
    factors: Factors,
    room: Workspace,
) -> bool:
    """Eliminate a stretch of the fronts' sequence. Return whether every pivot could be used."""
    unknown, starts, ends, rows, update_starts, updates, panel_row = layout
    (pivots, lower, upper), lower_panels, upper_panels, variables, both = factors
    below, beside, cursor, stack, stop = room
    for s in fronts.sequence[begin:end]:
        base, size, panel_at = fronts.base[s], fronts.size[s], fronts.panel_at[s] - fronts.size[s]
        front = stack[fronts.built_at[s] : fronts.built_at[s] + size * size]
        scaled = stack[fronts.built_at[s] + size * size :]
        _gather(s, fronts, layout, loaded, stack, front, both)
        waiting = at = 0  # Rows of the panel that have yet to update the front, and the next row.
        for j in range(np.uint64(fronts.first[s]), np.uint64(base)):
            added = diagonal[unknown[j]]
            pivot = loaded.pivots[j] + (added if unknown[j] < variables else -added)
            update, start, last = update_starts[j], starts[j], ends[j]
            touched = update < update_starts[j + np.uint64(1)]
            while update < update_starts[j + np.uint64(1)]:
                k = updates[update]
                entry, update = cursor[k], update + INDEX(1)
                l_jk, u_kj = lower[entry] * pivots[k], upper[entry] * pivots[k]
                pivot -= l_jk * upper[entry]
                entry = cursor[k] = entry + INDEX(1)
                while entry < ends[k]:
                    below[rows[entry]] += lower[entry] * u_kj
                    if both:
                        beside[rows[entry]] += upper[entry] * l_jk
                    entry += INDEX(1)
                if panel_row[k]:
                    other = panel_at + panel_row[k] * size
                    _add_multiple(below[base:], u_kj, lower_panels[other : other + size])
                    if both:
                        _add_multiple(beside[base:], l_jk, upper_panels[other : other + size])
            if not 0 < abs(pivot) < np.inf:
                return False
            inverse = pivots[j] = 1.0 / pivot
            entry = cursor[j] = start
            while touched and entry < last:  # Otherwise the column stays as it was loaded.
                lower[entry], below[rows[entry]] = loaded.lower[entry] - below[rows[entry]], 0.0
                if both:
                    upper[entry] = loaded.upper[entry] - beside[rows[entry]]
                    beside[rows[entry]] = 0.0
                entry += INDEX(1)
            if panel_row[j]:
                at, given = panel_at + panel_row[j] * size, slice(last, starts[j + np.uint64(1)])
                _settle(lower_panels[at : at + size], below, base, rows[given], loaded.lower[given])
                if both:
                    _settle(
                        upper_panels[at : at + size], beside, base, rows[given], loaded.upper[given]
                    )
                _multiple(scaled[waiting * size :], inverse, upper_panels[at : at + size])
                waiting, at = waiting + 1, at + size
                if waiting == BLOCK:
                    _update(
                        front,
                        size,
                        0,
                        scaled,
                        lower_panels[at - waiting * size :],
                        waiting,
                        both,
                        arguments,
                    )
                    waiting = 0
                continue
            while start < last and rows[start] < base:
                start += INDEX(1)
            entry = start
            while entry < last:
                corner, multiplier = (rows[entry] - base) * size - base, upper[entry] * inverse
                other = start if both else entry
                while other < last:
                    front[np.uint64(corner + rows[other])] -= multiplier * lower[other]
                    other += INDEX(1)
                entry += INDEX(1)
        if waiting:
            _update(
                front,
                size,
                0,
                scaled,
                lower_panels[at - waiting * size :],
                waiting,
                both,
                arguments,
            )
        for first in range(0, fronts.width[s], BLOCK):
            count, at = (
                min(BLOCK, fronts.width[s] - first),
                panel_at + panel_row[base + first] * size,
            )
            slots = unknown[base + first : base + first + count]
            for k in range(count):
                added = diagonal[slots[k]] if slots[k] < variables else -diagonal[slots[k]]
                front[(first + k) * (size + 1)] += loaded.pivots[base + first + k] + added
            block = (
                lower_panels[at:],
                upper_panels[at:],
                pivots[base + first : base + first + count],
            )
            if stop[0] or not _eliminate(
                front, size, first, scaled, block[0], block[1], block[2], both
            ):
                return False
            _update(front, size, first + count, scaled, block[0], count, both, arguments)
        _hand_on(front, size, fronts.width[s], stack[fronts.left_at[s] :], both)
    return True


@inner_kernel
def _gather(
    s: int,
    fronts: Fronts,
    layout: Layout,
    loaded: Entries,
    stack: Vector,
    front: Vector,
    both: bool,
) -> None:
    """Begin a front with the matrix's entries, and with what its children have left."""
    base, size, child = fronts.base[s], fronts.size[s], fronts.child[s]
    for at in range(len(front)):
        front[at] = 0.0
    for k in range(fronts.width[s]):
        for entry in range(layout.starts[base + k], layout.starts[base + k + 1]):
            i = layout.rows[entry] - base
            front[k * size + i], front[i * size + k] = loaded.lower[entry], loaded.upper[entry]
    while child >= 0:
        first, rest = (
            fronts.base[child] + fronts.width[child],
            fronts.size[child] - fronts.width[child],
        )
        slots = layout.unknown[first : first + rest]
        for k in range(rest):
            left, corner = (
                stack[fronts.left_at[child] + k * rest :],
                (slots[k] - base) * size - base,
            )
            for i in range(np.uint64(0 if both else k), np.uint64(rest)):
                front[np.uint64(corner + slots[i])] += left[i]
        child = fronts.sibling[child]


@inner_kernel
def _eliminate(
    front: Vector,
    size: int,
    first: int,
    scaled: Vector,
    lower: Vector,
    upper: Vector,
    pivots: Vector,
    both: bool,
) -> bool:
    """A block of the front's pivots, into rows of its panel. They update only each other."""
    for k in range(len(pivots)):
        j = first + k
        column, row = lower[k * size + j : (k + 1) * size], upper[k * size + j : (k + 1) * size]
        _multiple(column, 1.0, front[j * size + j : (j + 1) * size])
        for i in range(len(row) if both else 0):
            row[i] = front[(j + i) * size + j]
        for m in range(k):
            earlier = slice(m * size + j, (m + 1) * size)
            _add_multiple(column, -scaled[m * size + j], lower[earlier])
            if both:
                _add_multiple(row, -lower[m * size + j], scaled[earlier])
        if not 0 < abs(column[0]) < np.inf:
            return False
        pivots[k] = 1.0 / column[0]
        _multiple(scaled[k * size + j :], pivots[k], row)
    return True


@inner_kernel
def _update(
    front: Vector,
    size: int,
    first: int,
    scaled: Vector,
    lower: Vector,
    count: int,
    both: bool,
    arguments: Indices,
) -> None:
    """Take the products of `count` rows of the panel from the front's corner [first:, first:]."""
    a, signs = arguments, _MINUS_AND_PLUS
    for k in range(first, size, size if both else _STRIP):
        a[0], a[1], a[2] = 78, 84, size - k  # "N" and "T".
        a[3], a[4], a[5] = size - k if both else min(_STRIP, size - k), count, size
        dgemm(
            a[0:].ctypes, a[1:].ctypes, a[2:].ctypes, a[3:].ctypes, a[4:].ctypes,
            signs.ctypes, lower[k:].ctypes, a[5:].ctypes, scaled[k:].ctypes, a[5:].ctypes,
            signs[1:].ctypes, front[k * size + k :].ctypes, a[5:].ctypes,
        )  # fmt: skip


@inner_kernel
def _hand_on(front: Vector, size: int, width: int, left: Vector, both: bool) -> None:
    """`left` may overlap the front, but never lies beyond it."""
    rest = size - width
    for k in range(rest):
        source, target = front[(width + k) * size + width :], left[k * rest :]
        for i in range(np.uint64(0 if both else k), np.uint64(rest)):
            target[i] = source[i]


@inner_kernel
def _settle(row: Vector, taken: Vector, base: int, slots: Indices, given: Vector) -> None:
    taken = taken[base:]
    for i in range(len(row)):
        row[i], taken[i] = -taken[i], 0.0
    for entry in range(len(slots)):
        row[slots[entry] - base] += given[entry]


@inner_kernel
def _multiple(target: Vector, multiplier: float, source: Vector) -> None:
    for i in range(len(source)):
        target[i] = multiplier * source[i]


@inner_kernel
def _add_multiple(target: Vector, multiplier: float, source: Vector) -> None:
    for i in range(len(source)):
        target[i] += multiplier * source[i]
