"""Lemke's method in revised form, which can begin at any basis. For monotone problems.

If basic values are out of range, the constant is shifted until they are not. The shift is then
taken back, as in the parametric active-set method of Ferreau, Bock and Diehl (2008):

    basic = value + t rate,    for t from 0 to 1,

with a pivot, and a new rate, whenever a basic value reaches the limit `low` or `high`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib._support.jit import inlined_kernel, inner_kernel, monomorphic_kernel, source_stamp
from equilib.algorithms.pivoting import basis as basis_module
from equilib.algorithms.pivoting.basis import (
    FAILED,
    FREE,
    LOWER,
    PARKED,
    UPPER,
    ZERO_PIVOT,
    Basis,
    Scratch,
    Tableau,
    add_multiple,
    apply_inverse,
    reinvert,
    swap,
)

_NOISE = 2.0**-51  # Of the largest unknown: two roundings.
_STALE = 1e-7  # An inverse that leaves so large a relative error is computed afresh.
_ROUNDS = 6  # Two are usual: one to pivot, and one to refine.
_LEAST_DEPTH = 1e-3  # Of the worst violation: how far inside its range a shifted value must lie.
_ALL_BUT_SIGN = 2**63 - 1
_PIVOT_PASSES = 8  # Over all unknowns, in a pivot, beside one for each swapped index.


class _Data(NamedTuple):
    """T(z) = M z + constant, over a box, in the user's units."""

    constant: Vector
    lower: Vector
    upper: Vector


class Workspace(NamedTuple):
    """By unknown, in the tableau's units."""

    value: Vector
    rate: Vector  # After a Newton step, that step; and after a path that has no end, its ray.
    shift: Vector  # Of the tableau's constant, whose response `rate` is.
    low: Vector
    high: Vector
    spare: Vector


WORK_VECTORS = len(Workspace._fields) + len(Scratch._fields)


def _with_stamp(stamp: int) -> Callable[..., None]:
    def solve_rows(
        tableau: Tableau,
        start: Basis,
        basis: Basis,
        data: Vector,
        budget: float,
        memory: Vector,
        points: Vector,
        pivots: Indices,
    ) -> None:
        """For each of `data`, which has the constants and the two bounds, find z from `start`.

        `basis` is left at the last answer. `pivots` is FAILED beyond `budget` operations.
        """
        space = Workspace(memory[0], memory[1], memory[2], memory[3], memory[4], memory[5])
        scratch = Scratch(memory[6], memory[7])
        for row in range(len(points) if stamp >= 0 else 0):
            count = basis.swapped[-1] = start.swapped[-1]
            for k in range(len(basis.sides)):
                basis.sides[k] = start.sides[k]
            for i in range(count):
                basis.swapped[i] = start.swapped[i]
                for j in range(count):
                    basis.inverse[i, j] = start.inverse[i, j]
            own = _Data(data[row, 0], data[row, 1], data[row, 2])
            pivots[row] = _solve(tableau, basis, own, budget, space, scratch, points[row])

    return monomorphic_kernel(solve_rows)


solve_rows = _with_stamp(source_stamp(basis_module))


@inner_kernel
def _solve(
    tableau: Tableau,
    basis: Basis,
    data: _Data,
    budget: float,
    space: Workspace,
    scratch: Scratch,
    z: Vector,
) -> int:
    sides, scale, size, (_, lower, upper) = basis.sides, tableau.scale, len(z), data
    value, low, high, pivots = space.value, space.low, space.high, 0
    for k in range(size):
        value[k] = 0.0
        bound = lower[k] if sides[k] == LOWER else upper[k] if sides[k] == UPPER else np.inf
        if sides[k] != FREE and not abs(bound) < np.inf:  # An update has taken its bound away.
            sides[k] = LOWER if lower[k] > -np.inf else UPPER if upper[k] < np.inf else PARKED
    for turn in range(_ROUNDS):
        error, largest = _newton_step(tableau, basis, data, space, scratch.row, z)
        if turn and error > _STALE * largest and not reinvert(tableau, basis, scratch):
            return FAILED
        violated, worst, noise, count = 0, 0.0, _NOISE * largest, basis.swapped[-1]
        for k in range(size):
            low[k], high[k] = _limits(np.int64(sides[k]), lower[k] / scale[k], upper[k] / scale[k])
            worst = max(worst, low[k] - value[k], value[k] - high[k])
            violated += low[k] - value[k] > noise or value[k] - high[k] > noise
        if violated * _pivot_cost(count, size) > budget:
            return FAILED
        if violated:
            from_zero = tableau.is_unconstrained and turn + count == 0
            _shift_into_range(tableau, basis, space, noise, from_zero)
            taken = _follow_path(tableau, basis, data, budget, space, scratch)
            # No pivot mends noise in a dependent row, so a failure on so little is none.
            if taken == FAILED and worst > ZERO_PIVOT * largest:
                return FAILED
            pivots += max(taken, 0)
        elif turn and error <= _STALE * largest:
            for k in range(size):
                # Only 0 meets an equation without terms, and Newton steps never quite reach it.
                value[k] *= abs(value[k]) > _STALE * error
                unclipped = value[k] * scale[k] if sides[k] == FREE else z[k]
                z[k] = min(max(unclipped, lower[k]), upper[k])
            return pivots
    return FAILED


@inner_kernel
def _newton_step(
    tableau: Tableau, basis: Basis, data: _Data, space: Workspace, gathered: Vector, z: Vector
) -> tuple[float, float]:
    """One step on the user's own equations. Return its length and the largest unknown."""
    sides, scale, size = basis.sides, tableau.scale, len(z)
    starts, columns, values, width = tableau.entries
    value, step, residual, extended = space.value, space.rate, space.shift, space.spare
    for k in range(size):
        bound = data.lower[k] if sides[k] == LOWER else data.upper[k] if sides[k] == UPPER else 0.0
        z[k] = extended[k] = value[k] * scale[k] if sides[k] == FREE else bound
        residual[k] = 0.0
    for back in range(width):  # The aggregates come last, and the others need them.
        k, total = width - 1 - back, 0.0
        for entry in range(starts[k], starts[k + 1]):
            total += values[entry] * extended[columns[entry]]
        if k >= size:
            extended[k] = -total
        elif sides[k] != FREE:
            value[k] = (total + data.constant[k]) * scale[k]
        elif tableau.was_free[k]:
            add_multiple(residual, -(total + data.constant[k]) * scale[k], tableau.columns[k])
        else:
            residual[k] += (total + data.constant[k]) * scale[k]
    apply_inverse(tableau, basis, residual, step, gathered)
    error = largest = 0.0
    for k in range(size):
        value[k] += step[k]
        error = max(error, abs(step[k]))
        largest = max(largest, abs(value[k] if sides[k] == FREE else z[k] / scale[k]))
    return error, largest


@inner_kernel
def _shift_into_range(
    tableau: Tableau, basis: Basis, space: Workspace, noise: float, from_zero: bool
) -> None:
    """Move the basic values into range, and find the shift that takes them back.

    Without constraints the answer may lie far off, and the way from there be long. So a first path
    begins near z = 0, where the last Newton step began.
    """
    (value, rate, shift, low, high, _), size, worst = space, len(basis.sides), 0.0
    for k in range(size):
        rate[k] *= from_zero
        value[k] -= rate[k]
        worst = max(worst, low[k] - value[k], value[k] - high[k])
    for k in range(size):  # The furthest out come in first.
        excess = value[k] - min(max(value[k], low[k]), high[k])
        depth = min(max(worst - abs(excess), _LEAST_DEPTH * worst), (high[k] - low[k]) / 2)
        if abs(excess) > noise:
            excess += np.sign(excess) * depth
            value[k], rate[k] = value[k] - excess, rate[k] + excess
        shift[k] = rate[k]
    for i in range(basis.swapped[-1]):
        shift[basis.swapped[i]] = 0.0
    for i in range(basis.swapped[-1]):
        add_multiple(shift, -rate[basis.swapped[i]], tableau.columns[basis.swapped[i]])


@inner_kernel
def _follow_path(
    tableau: Tableau, basis: Basis, data: _Data, budget: float, space: Workspace, scratch: Scratch
) -> int:
    """Take the shift back. Return the number of pivots."""
    sides, scale, size = basis.sides, tableau.scale, len(basis.sides)
    rate, remaining, pivots = space.rate, 1.0, 0
    while budget > 0:
        k, length = _advance(space, size, remaining)
        if k < 0:
            return pivots
        remaining, sign = remaining - length, -1.0 if rate[k] > 0 else 1.0
        entering = _complement(k, np.int64(sides[k]), data, scale[k], space)
        if not swap(tableau, basis, k, scratch):
            # k's own pivot is zero. Raise its new basic value until another one makes way.
            is_swapped = (sides[k] == FREE) != tableau.was_free[k]
            for j in range(size):
                space.spare[j] = -sign * (j == k) if is_swapped else sign * tableau.columns[k, j]
            apply_inverse(tableau, basis, space.spare, rate, scratch.row)
            rate[k] = sign
            other, _ = _advance(space, size, np.inf)
            if other < 0:  # Nothing makes way. Leave the ray in `rate`, as a change in z.
                for j in range(size):
                    rate[j] *= (entering if j == k else sides[j]) == FREE
                return FAILED
            if other == k:  # It has crossed its whole box.
                entering = _complement(k, entering, data, scale[k], space)
            else:
                side = _complement(other, np.int64(sides[other]), data, scale[other], space)
                updated = swap(tableau, basis, other, scratch) and swap(tableau, basis, k, scratch)
                sides[other], sides[k] = side, entering
                if not (updated or reinvert(tableau, basis, scratch)):
                    return FAILED
        sides[k] = entering
        apply_inverse(tableau, basis, space.shift, rate, scratch.row)
        pivots, budget = pivots + 1, budget - _pivot_cost(basis.swapped[-1], size)
    return FAILED


@inner_kernel
def _advance(space: Workspace, size: int, length: float) -> tuple[int, float]:
    """The ratio test and its step. Return who blocks within `length`, or -1; and the step."""
    (value, rate, _, low, high, ratios), fastest, least = space, 0, _bits(length)
    for k in range(size):
        fastest = max(fastest, _bits(rate[k]))
    noise = ZERO_PIVOT * np.int64(fastest).view(np.float64)
    for k in range(size):
        up, down, speed = high[k] - value[k], value[k] - low[k], abs(rate[k])
        ratio = max(up if rate[k] > 0 else down, 0.0) / speed
        ratios[k] = ratio if speed > noise else np.inf
        least = min(least, _bits(ratios[k]))
    blocking = -1
    if least < _bits(length):
        blocking = 0
        while _bits(ratios[blocking]) != least:
            blocking += 1
        length = ratios[blocking]
    add_multiple(value, length if length < np.inf else 0.0, rate[:size])
    return blocking, length


@inlined_kernel
def _bits(number: float) -> Any:
    """Magnitudes sort as their bits do, and only a search among integers vectorises."""
    return np.float64(number).view(np.int64) & _ALL_BUT_SIGN


@inner_kernel
def _complement(k: int, side: int | np.int64, data: _Data, scale: float, space: Workspace) -> int:
    """k's basic value has reached a limit: put its complement in its place. Return its side."""
    lower, upper = data.lower[k] / scale, data.upper[k] / scale
    new_side = FREE if side != FREE else UPPER if space.rate[k] > 0 else LOWER
    space.value[k] = lower if side == LOWER else upper if side == UPPER else 0.0
    space.low[k], space.high[k] = _limits(new_side, lower, upper)
    return new_side


@inner_kernel
def _limits(side: int | np.int64, lower: float, upper: float) -> tuple[float, float]:
    """The range of a basic value."""
    if side == FREE:
        return lower, upper
    if lower == upper:
        return -np.inf, np.inf
    return -np.inf if side == UPPER else 0.0, np.inf if side == LOWER else 0.0


@inner_kernel
def _pivot_cost(swapped: int, size: int) -> int:
    return (swapped + _PIVOT_PASSES) * (size + 3 * swapped)
