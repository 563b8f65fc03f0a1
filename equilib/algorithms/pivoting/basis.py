"""Lemke's method in revised form, which can begin at any basis. For monotone problems.

Each unknown z_k is free, or held at a bound. Its basic value is then z_k, or the force T_k(z). The
tableau gives all basic values of one fixed basis from the others. A later basis differs from that
one in a few places, and only the inverse of the tableau's block for those is kept up to date.

If basic values are out of range, the data are shifted until they are not, and the shift is then
taken back, with one pivot whenever a value reaches a limit (as in Ferreau, Bock and Diehl, 2008).
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Mask, Vector
from equilib._support.csr import Csr
from equilib._support.jit import inner_kernel, kernel

FREE, LOWER, UPPER = 0, -1, 1
PARKED = 2  # Has no bounds, but is held at 0 until its equation fails, as a dependent row's is.
FAILED = -1
_PIVOT = 1e-10  # Of its terms: a smaller pivot is a rounded zero.
_NOISE = 2.0**-51  # Of the largest unknown.
_WORN = 1e-7  # An inverse that leaves so large an error is computed afresh.
_ROUNDS = 6  # Two are usual: one to pivot, and one to refine.


class Tableau(NamedTuple):
    """`columns[k]` is what a unit of k's nonbasic value adds to each basic one, in scaled units."""

    columns: Vector
    was_free: Mask
    is_plain: bool  # Whether those are x, and no multiplier.
    scale: Vector
    entries: Csr  # Those of the user's own KKTMatrix.


class Basis(NamedTuple):
    """`changed` lists where it differs from the tableau's, and ends with the count of those."""

    sides: Indices
    changed: Indices
    inverse: Vector


@kernel
def solve_rows(
    tableau: Tableau,
    start: Basis,
    basis: Basis,
    data: Vector,
    budget: float,
    room: Vector,
    points: Vector,
    pivots: Indices,
) -> None:
    """For each of `data`, which has the constants and the two bounds, find z from `start`.

    `basis` is left at the last answer. `pivots` is FAILED beyond `budget` operations.
    """
    for row in range(len(points)):
        count = basis.changed[-1] = start.changed[-1]
        for k in range(len(basis.sides)):
            basis.sides[k] = start.sides[k]
        for i in range(count):
            basis.changed[i] = start.changed[i]
            for j in range(count):
                basis.inverse[i, j] = start.inverse[i, j]
        pivots[row] = _solve(tableau, basis, data[row], budget, room, points[row])


@inner_kernel
def _solve(
    tableau: Tableau, basis: Basis, data: Vector, budget: float, room: Vector, z: Vector
) -> int:
    sides, scale, size, lower, upper = basis.sides, tableau.scale, len(z), data[1], data[2]
    value, low, high = room[0], room[3], room[4]
    for k in range(size):
        value[k] = 0.0
        bound = lower[k] if sides[k] == LOWER else upper[k] if sides[k] == UPPER else np.inf
        if sides[k] != FREE and not abs(bound) < np.inf:  # An update has taken its bound away.
            sides[k] = LOWER if lower[k] > -np.inf else UPPER if upper[k] < np.inf else PARKED
    pivots, exact = 0, False
    for turn in range(_ROUNDS):
        error, largest = _settle(tableau, basis, data, room, z)
        if exact and error > _WORN * largest and not _invert(tableau, basis, room):
            return FAILED
        astray, worst, noise = 0, 0.0, _NOISE * largest
        for k in range(size):
            low[k], high[k] = _limits(sides[k], lower[k] / scale[k], upper[k] / scale[k])
            worst = max(worst, low[k] - value[k], value[k] - high[k])
            astray += low[k] - value[k] > noise or value[k] - high[k] > noise
        count = basis.changed[-1]
        if astray * _pivot_cost(count, size) > budget:
            return FAILED
        if astray:
            _shift(tableau, basis, room, noise, tableau.is_plain and turn + count == 0)
            taken = _follow(tableau, basis, data, budget, room)
            if (
                taken == FAILED and worst > _PIVOT * largest
            ):  # No pivot mends noise in a dependent row.
                return FAILED
            pivots += max(taken, 0)
        elif exact and error <= _WORN * largest:
            for k in range(size):
                # Only 0 meets an equation without terms, and Newton steps never quite reach it.
                value[k] *= abs(value[k]) > _WORN * error
                z[k] = min(
                    max(value[k] * scale[k] if sides[k] == FREE else z[k], lower[k]), upper[k]
                )
            return pivots
        exact = True
    return FAILED


@inner_kernel
def _shift(tableau: Tableau, basis: Basis, room: Vector, noise: float, from_zero: bool) -> None:
    """Move the basic values into range, and find the shift of the data that would do that.

    Without constraints the answer may lie far off, and the way from there be long. So a first path
    begins near z = 0, where the last Newton step began.
    """
    value, rate, shift, low, high, size = (
        room[0],
        room[1],
        room[2],
        room[3],
        room[4],
        len(basis.sides),
    )
    worst = 0.0
    for k in range(size):
        rate[k] *= from_zero
        value[k] -= rate[k]
        worst = max(worst, low[k] - value[k], value[k] - high[k])
    for k in range(size):  # The furthest out come in first.
        excess = value[k] - min(max(value[k], low[k]), high[k])
        inside = min(max(worst - abs(excess), 1e-3 * worst), (high[k] - low[k]) / 2)
        if abs(excess) > noise:
            excess += np.sign(excess) * inside
            value[k], rate[k] = value[k] - excess, rate[k] + excess
        shift[k] = rate[k]
    for i in range(basis.changed[-1]):
        shift[basis.changed[i]] = 0.0
    for i in range(basis.changed[-1]):
        _add(shift, -rate[basis.changed[i]], tableau.columns[basis.changed[i]])


@inner_kernel
def _pivot_cost(changes: int, size: int) -> int:
    return (changes + 8) * (size + 3 * changes)


@inner_kernel
def _limits(side: int, lower: float, upper: float) -> tuple[float, float]:
    """The range of a basic value."""
    if side == FREE:
        return lower, upper
    if lower == upper:
        return -np.inf, np.inf
    return -np.inf if side == UPPER else 0.0, np.inf if side == LOWER else 0.0


@inner_kernel
def _add(target: Vector, factor: float, source: Vector) -> None:
    for k in range(len(source) if factor else 0):
        target[k] += factor * source[k]


@inner_kernel
def _combine(target: Vector, factors: Vector, matrix: Vector, rows: Indices) -> None:
    """Add multiples of these rows: four at a time, since storing is slower than multiplying."""
    whole = len(factors) - len(factors) % 4
    for i in range(0, whole, 4):
        a, b, c, d = matrix[rows[i]], matrix[rows[i + 1]], matrix[rows[i + 2]], matrix[rows[i + 3]]
        p, q, r, s = factors[i], factors[i + 1], factors[i + 2], factors[i + 3]
        for k in range(len(a)):
            target[k] += p * a[k] + q * b[k] + r * c[k] + s * d[k]
    for i in range(whole, len(factors)):
        _add(target, factors[i], matrix[rows[i]])


@inner_kernel
def _settle(
    tableau: Tableau, basis: Basis, data: Vector, room: Vector, z: Vector
) -> tuple[float, float]:
    """One Newton step on the user's own equations. Return its length and the largest unknown."""
    sides, scale, size = basis.sides, tableau.scale, len(z)
    (starts, columns, values, width), value, step, push = tableau.entries, room[0], room[1], room[2]
    extended = room[5]
    for k in range(size):
        held = data[1, k] if sides[k] == LOWER else data[2, k] if sides[k] == UPPER else 0.0
        z[k] = extended[k] = value[k] * scale[k] if sides[k] == FREE else held
        push[k] = 0.0
    for back in range(width):  # The aggregates come last, and the others need them.
        k, total = width - 1 - back, 0.0
        for entry in range(starts[k], starts[k + 1]):
            total += values[entry] * extended[columns[entry]]
        if k >= size:
            extended[k] = -total
        elif sides[k] != FREE:
            value[k] = (total + data[0, k]) * scale[k]
        elif tableau.was_free[k]:
            _add(push, -(total + data[0, k]) * scale[k], tableau.columns[k])
        else:
            push[k] += (total + data[0, k]) * scale[k]
    _respond(tableau, basis, push, step, room[6])
    error = largest = 0.0
    for k in range(size):
        value[k] += step[k]
        error, largest = (
            max(error, abs(step[k])),
            max(largest, abs(value[k] if sides[k] == FREE else z[k] / scale[k])),
        )
    return error, largest


@inner_kernel
def _respond(tableau: Tableau, basis: Basis, push: Vector, out: Vector, gathered: Vector) -> None:
    """How the basic values move, when `push` is added to those of the tableau's own basis."""
    changed, count = basis.changed, basis.changed[-1]
    for k in range(len(basis.sides)):
        out[k] = push[k]
    for i in range(count):
        gathered[i] = push[changed[i]]
    for i in range(count):
        row, total = basis.inverse[i], 0.0
        for j in range(count):
            total -= row[j] * gathered[j]
        gathered[count + i] = total
    _combine(out, gathered[count : 2 * count], tableau.columns, changed)
    for i in range(count):
        out[changed[i]] = gathered[count + i]


@inner_kernel
def _first_limit(room: Vector, rate: Vector, size: int, length: float) -> tuple[int, float]:
    """The basic value that first reaches a limit within this length, and the length to it."""
    value, low, high, first, fastest = room[0], room[3], room[4], -1, 0.0
    for k in range(size):
        fastest = max(fastest, abs(rate[k]))
    for k in range(size):
        space, speed = high[k] - value[k] if rate[k] > 0 else value[k] - low[k], abs(rate[k])
        if space < length * speed and speed > _PIVOT * fastest:
            first, length = k, max(space, 0.0) / speed
    return first, length


@inner_kernel
def _follow(tableau: Tableau, basis: Basis, data: Vector, budget: float, room: Vector) -> int:
    """Take the shift back. Return the number of pivots."""
    sides, scale, size = basis.sides, tableau.scale, len(basis.sides)
    value, rate, shift, low, high, push = room[0], room[1], room[2], room[3], room[4], room[5]
    left, pivots = 1.0, 0
    while budget > 0:
        k, length = _first_limit(room, rate, size, left)
        _add(value, length, rate[:size])
        if k < 0:
            return pivots
        left, other, side, rising = left - length, -1, sides[k], rate[k] > 0
        lower, upper = data[1, k] / scale[k], data[2, k] / scale[k]
        entering = FREE if side != FREE else UPPER if rising else LOWER
        value[k] = lower if side == LOWER else upper if side == UPPER else 0.0
        low[k], high[k] = _limits(entering, lower, upper)
        if not _flip(tableau, basis, k, room):
            # k alone cannot hold its value in range. Raise it until another makes way.
            sign, swapped = -1.0 if rising else 1.0, (side == FREE) != tableau.was_free[k]
            for j in range(size):
                push[j] = -sign * (j == k) if swapped else sign * tableau.columns[k, j]
            _respond(tableau, basis, push, rate, room[6])
            rate[k] = sign
            other, length = _first_limit(room, rate, size, np.inf)
            if other < 0:
                return FAILED
            _add(value, length, rate[:size])
            if other == k:  # It has crossed its whole box.
                entering, value[k] = UPPER if sign > 0 else LOWER, 0.0
                low[k], high[k] = _limits(entering, lower, upper)
            else:
                was, lower, upper = sides[other], data[1, other], data[2, other]
                lower, upper = lower / scale[other], upper / scale[other]
                now = FREE if was != FREE else UPPER if rate[other] > 0 else LOWER
                value[other] = lower if was == LOWER else upper if was == UPPER else 0.0
                low[other], high[other] = _limits(now, lower, upper)
                updated = _flip(tableau, basis, other, room) and _flip(tableau, basis, k, room)
                sides[other], sides[k] = now, entering
                if not (updated or _invert(tableau, basis, room)):
                    return FAILED
        sides[k] = entering
        _respond(tableau, basis, shift, rate, room[6])
        pivots, budget = pivots + 1, budget - _pivot_cost(basis.changed[-1], size)
    return FAILED


@inner_kernel
def _flip(tableau: Tableau, basis: Basis, k: int, room: Vector) -> bool:
    """Update the inverse for freeing or holding k, unless that pivot is not positive."""
    changed, inverse, count = basis.changed, basis.inverse, basis.changed[-1]
    across, down, at = room[6, :count], room[7, :count], 0
    while at < count and changed[at] != k:
        at += 1
    if at == count:
        if count == len(inverse):
            return False
        own = tableau.columns[k]
        pivot, terms = own[k], abs(own[k]) + 1.0
        for i in range(count):
            across[i] = own[changed[i]]
        for i in range(count):
            row, total, entry = inverse[i], 0.0, tableau.columns[changed[i], k]
            for j in range(count):
                total += row[j] * across[j]
            down[i], pivot, terms = total, pivot - entry * total, terms + abs(entry * total)
        if not pivot > _PIVOT * terms:
            return False
        for i in range(count):
            across[i] = 0.0
        for i in range(count):
            _add(across, tableau.columns[changed[i], k], inverse[i, :count])
        for i in range(count):
            _add(inverse[i], down[i] / pivot, across)
            inverse[i, count], inverse[count, i] = -down[i] / pivot, -across[i] / pivot
        inverse[count, count], changed[count], changed[-1] = 1 / pivot, k, count + 1
        return True
    pivot, terms, last = inverse[at, at], 0.0, count - 1
    for j in range(count):
        across[j], terms = inverse[at, j], terms + abs(inverse[at, j])
    if not pivot > _PIVOT * terms:
        return False
    for i in range(count):
        _add(inverse[i], -inverse[i, at] / pivot, across)
    for j in range(count):
        inverse[at, j] = inverse[last, j]
    for i in range(count):
        inverse[i, at] = inverse[i, last]
    changed[at], changed[-1] = changed[last], last
    return True


@kernel
def adopt(tableau: Tableau, basis: Basis, sides: Indices, room: Vector) -> None:
    """Move to these sides, as far as the equations stay regular."""
    for k in range(len(sides)):
        if (sides[k] == FREE) == (basis.sides[k] == FREE) or _flip(tableau, basis, k, room):
            basis.sides[k] = sides[k]


@inner_kernel
def _invert(tableau: Tableau, basis: Basis, room: Vector) -> bool:
    """The inverse from the sides alone, by Gauss and Jordan's elimination in place."""
    changed, inverse, swaps, count = basis.changed, basis.inverse, room[7], 0
    for k in range(len(basis.sides)):
        if (basis.sides[k] == FREE) != tableau.was_free[k]:
            if count == len(inverse):
                return False
            changed[count], count = k, count + 1
    changed[-1], kept = count, room[6, :count]
    for i in range(count):
        for j in range(count):
            inverse[i, j] = tableau.columns[changed[j], changed[i]]
    for j in range(count):
        best = j
        for i in range(j, count):
            best = i if abs(inverse[i, j]) > abs(inverse[best, j]) else best
        swaps[j], pivot, inverse[best, j] = best, inverse[best, j], 1.0
        if not abs(pivot) > _PIVOT**1.5:
            return False
        for i in range(count):
            kept[i], inverse[best, i] = inverse[best, i] / pivot, inverse[j, i]
        for i in range(count):
            factor, inverse[i, j] = inverse[i, j], 0.0
            _add(inverse[i], -factor, kept)
        for i in range(count):
            inverse[j, i] = kept[i]
    for j in range(count - 1, -1, -1):
        for i in range(count):
            best = int(swaps[j])
            inverse[i, j], inverse[i, best] = inverse[i, best], inverse[i, j]
    return True
