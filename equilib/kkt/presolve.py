"""Presolve, done entirely through the bounds on z = (x, y).

A redundant row keeps its place, with its multiplier y fixed at zero. So no index changes, and one
ordering serves however the bounds and right-hand sides are updated. Constraints that contradict
each other are left alone: proving that is the job of the certificates.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib._support.csr import Csr
from equilib._support.jit import allocating_kernel, inner_kernel

_SAME = 1e-14  # Relative differences up to this are rounding.


class Presolved(NamedTuple):
    """Bounds on z, and what is needed to hand multipliers back to the rows that were set aside.

    A bound on x[j] that came from a singleton row has that row in `source[side, j]` and the row's
    entry in `ratio[side, j]`; side 0 is the lower bound. A row that stands for an equality along
    with an opposite row has that row, and its multiple, in `source[0, n + i]` and `ratio`.
    """

    lower: Vector
    upper: Vector
    source: Indices
    ratio: Vector
    needs_postsolve: bool


def presolve(
    rows: Csr, offsets: Vector, inequalities: int, lb: Vector, ub: Vector, parallel: "ParallelRows"
) -> Presolved:
    """Set aside absent, empty, singleton and duplicate rows."""
    return Presolved(*_presolve(rows, offsets, inequalities, lb, ub, *parallel))


class ParallelRows(NamedTuple):
    """Row i is multiple[i] times row first[i], the first of its direction."""

    first: Indices
    multiple: Vector


def find_parallel_rows(rows: Csr) -> ParallelRows:
    return ParallelRows(*_find_parallel(rows))


@allocating_kernel
def _find_parallel(rows: Csr) -> tuple[Indices, Vector]:
    starts, columns, values, _ = rows
    m = len(starts) - 1
    first, multiple = np.zeros(m, np.int64), np.zeros(m)
    table, keys = np.zeros(2 * m + 1, np.int64), np.zeros(m, np.int64)
    for i in range(m):
        start, length = np.int64(starts[i]), np.int64(starts[i + 1] - starts[i])
        first[i], multiple[i] = i, 1.0
        if length < 2 or values[start] == 0:
            continue
        pattern, shape = length, 0.0
        # A sample of the entries tells most rows apart.
        for entry in range(start, start + length, length // 8 + 1):
            scrambled = np.int64(columns[entry]) * 40503 % 2147483647
            scrambled = scrambled * scrambled % 1000003
            pattern, shape = pattern + scrambled, shape + values[entry] * (1 + scrambled)
        keys[i] = pattern + np.int64(1e9 * np.log(1 + min(1e300, abs(shape / values[start]))))
        slot = keys[i] % len(table)
        for _ in range(20):  # Missing a duplicate does no harm; comparing all pairs would.
            if table[slot] == 0:
                table[slot] = i + 1
                break
            other = table[slot] - 1
            same = keys[other] == keys[i] and starts[other + 1] - starts[other] == length
            ratio = values[start] / values[starts[other]]
            for k in range(length if same else 0):
                ours, theirs = start + k, starts[other] + k
                error = abs(values[ours] - ratio * values[theirs])
                same &= columns[ours] == columns[theirs] and error <= _SAME * abs(values[ours])
            if same:
                first[i], multiple[i] = other, ratio
                break
            slot = (slot + 1) % len(table)
    return first, multiple


@allocating_kernel
def _presolve(
    rows: Csr,
    offsets: Vector,
    inequalities: int,
    lb: Vector,
    ub: Vector,
    first: Indices,
    multiple: Vector,
) -> tuple[Vector, Vector, Indices, Vector, bool]:
    # Each row limits one quantity, a variable or a leading row: `group` says which. `limits`
    # collects the tightest limits on each quantity, the upper one negated.
    n, m = len(lb), len(offsets)
    limits, ratio = np.zeros((2, n + m)), np.zeros((2, n + m))
    source, group = np.zeros((2, n + m), np.int64), np.zeros(m, np.int64)
    lower, upper = np.zeros(n + m), np.zeros(n + m)
    for k in range(n + m):
        limits[0, k], limits[1, k] = (lb[k], -ub[k]) if k < n else (-np.inf, -np.inf)
        source[0, k] = source[1, k] = -1
    for i in range(m):
        lower[n + i], upper[n + i] = 0.0 if i < inequalities else -np.inf, np.inf
        free, constant, size, slope = 0, offsets[i], abs(offsets[i]), 0.0
        for entry in range(rows.starts[i], rows.starts[i + 1]):
            j, value = rows.columns[entry], rows.values[entry]
            if lb[j] == ub[j]:
                constant, size = constant + value * lb[j], size + abs(value * lb[j])
            elif value != 0:
                free, group[i], slope = free + 1, j, value
                if free > 1:
                    group[i], slope, constant = n + first[i], multiple[i], offsets[i]
                    break
        if free == 0 or offsets[i] == np.inf:
            group[i] = -1
            if (constant if i < inequalities else -abs(constant)) >= -_SAME * size:
                lower[n + i] = upper[n + i] = 0.0
            continue
        for side in range(2):
            limit = (2 * side - 1) * constant / slope
            applies = i >= inequalities or (slope > 0) == (side == 0)
            if applies and limit > limits[side, group[i]]:
                limits[side, group[i]], source[side, group[i]] = limit, i
                ratio[side, group[i]] = slope
    moved, moved_ratio, needs_postsolve = np.zeros(m, np.int64), np.zeros(m), False
    for i in range(m):
        k, moved[i] = group[i], -1
        if k < 0 or _overlap(limits[0, k], -limits[1, k]) < 0:
            continue
        below, above = source[0, k], source[1, k]
        if k < n or (i != below and i != above):
            lower[n + i] = upper[n + i] = 0.0
            needs_postsolve |= (i == below) | (i == above)
        elif below != above and _overlap(limits[0, k], -limits[1, k]) == 0:
            if i == below:
                lower[n + i], moved[i], moved_ratio[i] = -np.inf, above, ratio[1, k] / ratio[0, k]
            else:
                lower[n + i] = upper[n + i] = 0.0
            needs_postsolve = True
    for j in range(n):
        overlap = _overlap(limits[0, j], -limits[1, j])
        if overlap < 0:
            lower[j], upper[j], source[0, j], source[1, j] = lb[j], ub[j], -1, -1
        else:
            lower[j] = min(limits[0, j], ub[j])
            upper[j] = -limits[1, j] if overlap > 0 else lower[j]
    for i in range(m):
        source[0, n + i], ratio[0, n + i] = moved[i], moved_ratio[i]
    return lower, upper, source, ratio, needs_postsolve


@inner_kernel
def _overlap(low: float, high: float) -> int:
    """1 for a proper interval, 0 for a point, -1 for an empty one."""
    margin = _SAME * min(abs(low), abs(high))
    if high - low > margin or high - low == np.inf:
        return 1
    return 0 if high - low >= -margin else -1


def postsolve_multipliers(
    presolved: Presolved, inequalities: int, force: Vector, y: Vector
) -> None:
    """Hand `force`, which the tightened bounds exert on x, back to the rows behind them."""
    n = len(force)
    for side, pushing in enumerate((force > 0, force < 0)):
        held = np.flatnonzero(pushing & (presolved.source[side, :n] >= 0))
        y[presolved.source[side, held]] = force[held] / presolved.ratio[side, held]
    # Of two opposite rows, the one that stood for both may have a multiplier of the wrong sign.
    paired = np.flatnonzero(presolved.source[0, n:] >= 0)
    partners = presolved.source[0, n + paired]
    wrong = (paired < inequalities) & (y[paired] < 0)
    paired, partners = paired[wrong], partners[wrong]
    y[partners], y[paired] = y[paired] / presolved.ratio[0, n + paired], 0.0
