"""A complementary basis of the box LCP, and the principal pivots that change it.

Each unknown z_k is free, or active at a bound. Its basic value is then z_k, or T_k(z), and the
other is its nonbasic value. For one reference basis, the tableau P gives

    basic = P nonbasic + constant.

A later basis has the two swapped on a few indices S. Only the inverse of P[S, S] is kept, and it
is bordered or shrunk at each pivot. This is the Schur-complement method of active-set QP codes.
"""

from typing import NamedTuple

from equilib._support.arrays import Indices, Mask, Vector
from equilib._support.csr import Csr
from equilib._support.jit import inlined_kernel, inner_kernel, kernel

FREE, LOWER, UPPER = 0, -1, 1
PARKED = 2  # Has no bounds, but is fixed at 0 until its equation fails, as a dependent row's is.
FAILED = -1
ZERO_PIVOT = 1e-10  # Of its terms: a smaller pivot is a rounded zero.
_SINGULAR = ZERO_PIVOT**1.5  # With row exchanges, only a pivot at rounding is too small.


class Tableau(NamedTuple):
    """`columns[k]` is column k of P, in scaled units."""

    columns: Vector
    was_free: Mask  # In the reference basis.
    is_unconstrained: bool  # Whether those are all of x, and no multiplier.
    scale: Vector
    entries: Csr  # Those of the user's own KKTMatrix.


class Basis(NamedTuple):
    """`swapped` lists S, and its last entry is the size of S."""

    sides: Indices
    swapped: Indices
    inverse: Vector


class Scratch(NamedTuple):
    """For a row and a column of the inverse. The first has space for two."""

    row: Vector
    column: Vector


@inner_kernel
def apply_inverse(
    tableau: Tableau, basis: Basis, change: Vector, out: Vector, gathered: Vector
) -> None:
    """How the basic values move, when `change` is added to the tableau's constant."""
    swapped, count = basis.swapped, basis.swapped[-1]
    for k in range(len(basis.sides)):
        out[k] = change[k]
    for i in range(count):
        gathered[i] = change[swapped[i]]
    for i in range(count):
        row, total = basis.inverse[i], 0.0
        for j in range(count):
            total -= row[j] * gathered[j]
        gathered[count + i] = total
    _add_rows(out, gathered[count : 2 * count], tableau.columns, swapped)
    for i in range(count):
        out[swapped[i]] = gathered[count + i]


@inner_kernel
def swap(tableau: Tableau, basis: Basis, k: int, scratch: Scratch) -> bool:
    """Update the inverse for freeing or activating k, unless that pivot is not positive."""
    count, at = basis.swapped[-1], 0
    while at < count and basis.swapped[at] != k:
        at += 1
    if at < count:
        return _shrink(basis, at, scratch.row[:count])
    return count < len(basis.inverse) and _border(tableau.columns, basis, k, scratch)


@inner_kernel
def _border(columns: Vector, basis: Basis, k: int, scratch: Scratch) -> bool:
    """Add k to S. The pivot is P[k, k] - P[k, S] inverse P[S, k]."""
    swapped, inverse, count, own = basis.swapped, basis.inverse, basis.swapped[-1], columns[k]
    pivot, terms, down = own[k], abs(own[k]) + 1.0, scratch.column
    across, gathered = scratch.row[:count], scratch.row[count:]
    for i in range(count):
        gathered[i], across[i] = own[swapped[i]], 0.0
    for i in range(count):
        row, total, entry = inverse[i], 0.0, columns[swapped[i], k]
        for j in range(count):
            total += row[j] * gathered[j]
            across[j] += entry * row[j]
        down[i], pivot, terms = total, pivot - entry * total, terms + abs(entry * total)
    if not pivot > ZERO_PIVOT * terms:
        return False
    for i in range(count):
        add_multiple(inverse[i], down[i] / pivot, across)
        inverse[i, count], inverse[count, i] = -down[i] / pivot, -across[i] / pivot
    inverse[count, count], swapped[count], swapped[-1] = 1 / pivot, k, count + 1
    return True


@inner_kernel
def _shrink(basis: Basis, at: int, across: Vector) -> bool:
    """Remove swapped[at] from S, and put the last index in its place."""
    swapped, inverse, count = basis.swapped, basis.inverse, len(across)
    pivot, terms, last = inverse[at, at], 0.0, count - 1
    for j in range(count):
        across[j], terms = inverse[at, j], terms + abs(inverse[at, j])
    if not pivot > ZERO_PIVOT * terms:
        return False
    for i in range(count):
        add_multiple(inverse[i], -inverse[i, at] / pivot, across)
    for j in range(count):
        inverse[at, j] = inverse[last, j]
    for i in range(count):
        inverse[i, at] = inverse[i, last]
    swapped[at], swapped[-1] = swapped[last], last
    return True


@kernel
def move_towards(tableau: Tableau, basis: Basis, sides: Indices, scratch: Scratch) -> None:
    """Take on these sides one by one, as far as the equations stay regular."""
    for k in range(len(sides)):
        if (sides[k] == FREE) == (basis.sides[k] == FREE) or swap(tableau, basis, k, scratch):
            basis.sides[k] = sides[k]


@inner_kernel
def reinvert(tableau: Tableau, basis: Basis, scratch: Scratch) -> bool:
    """The inverse from the sides alone, by Gauss and Jordan's elimination in place."""
    swapped, inverse, exchanged, count = basis.swapped, basis.inverse, scratch.column, 0
    for k in range(len(basis.sides)):
        if (basis.sides[k] == FREE) != tableau.was_free[k]:
            if count == len(inverse):
                return False
            swapped[count], count = k, count + 1
    swapped[-1], pivot_row = count, scratch.row[:count]
    for i in range(count):
        for j in range(count):
            inverse[i, j] = tableau.columns[swapped[j], swapped[i]]
    for j in range(count):
        best = j
        for i in range(j, count):
            best = i if abs(inverse[i, j]) > abs(inverse[best, j]) else best
        exchanged[j], pivot, inverse[best, j] = best, inverse[best, j], 1.0
        if not abs(pivot) > _SINGULAR:
            return False
        for i in range(count):
            pivot_row[i], inverse[best, i] = inverse[best, i] / pivot, inverse[j, i]
        for i in range(count):
            factor, inverse[i, j] = inverse[i, j], 0.0
            add_multiple(inverse[i], -factor, pivot_row)
        for i in range(count):
            inverse[j, i] = pivot_row[i]
    for j in range(count - 1, -1, -1):
        for i in range(count):
            best = int(exchanged[j])
            inverse[i, j], inverse[i, best] = inverse[i, best], inverse[i, j]
    return True


@inlined_kernel
def add_multiple(target: Vector, factor: float, source: Vector) -> None:
    for k in range(len(source) if factor else 0):
        target[k] += factor * source[k]


@inner_kernel
def _add_rows(target: Vector, factors: Vector, matrix: Vector, rows: Indices) -> None:
    """Add multiples of these rows: four at a time, since storing is slower than multiplying."""
    whole = len(factors) - len(factors) % 4
    for i in range(0, whole, 4):
        a, b, c, d = matrix[rows[i]], matrix[rows[i + 1]], matrix[rows[i + 2]], matrix[rows[i + 3]]
        p, q, r, s = factors[i], factors[i + 1], factors[i + 2], factors[i + 3]
        for k in range(len(a)):
            target[k] += p * a[k] + q * b[k] + r * c[k] + s * d[k]
    for i in range(whole, len(factors)):
        add_multiple(target, factors[i], matrix[rows[i]])
