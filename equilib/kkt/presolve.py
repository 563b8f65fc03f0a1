"""Presolve, done entirely through the bounds on z = (x, y).

A redundant row keeps its place, with its multiplier y fixed at zero. So no index changes, and one
ordering serves however the bounds and right-hand sides are updated. Constraints that contradict
each other are left alone: proving that is the job of the certificates.

Once fixed variables are substituted, row i reads slope * t + constant >= 0 (or = 0) for one
quantity t: a variable, or else the first row that is parallel to it. So it limits t to one side of
-constant / slope, and only the tightest limit on each side is needed.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib._support.csr import Csr
from equilib._support.jit import allocating_kernel, inner_kernel

_SAME = 1e-14  # Relative differences up to this are rounding.
_SAMPLE = 8  # So many entries tell most rows apart.
_MOST_PROBES = 20  # Missing a duplicate does no harm; comparing all pairs would.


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
    n, m = len(lb), len(offsets)
    source, quantity = np.empty((2, n + m), np.int64), np.empty(m, np.int64)
    limits = _Limits(np.empty((2, n + m)), np.zeros((2, n + m)), source, quantity)
    lower, upper = np.empty(n + m), np.empty(n + m)
    _find_limits(rows, offsets, inequalities, lb, ub, parallel, limits, lower, upper)
    needs_postsolve = _keep_tightest(limits, lb, ub, lower, upper)
    return Presolved(lower, upper, limits.source, limits.slope, needs_postsolve)


class ParallelRows(NamedTuple):
    """Row i is multiple[i] times row first[i], the first of its direction."""

    first: Indices
    multiple: Vector


class _Limits(NamedTuple):
    """The tightest limits, by side and quantity. Variables come first, and then rows."""

    value: Vector  # The upper one is negated, so that larger is tighter.
    slope: Vector
    source: Indices  # The row that sets it, or -1.
    quantity: Indices  # By row: what it limits, or -1.


def find_parallel_rows(rows: Csr) -> ParallelRows:
    return ParallelRows(*_find_parallel(rows))


@allocating_kernel
def _find_parallel(rows: Csr) -> tuple[Indices, Vector]:
    """Rows are hashed by their pattern, and by their entries relative to the first."""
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
        for entry in range(start, start + length, length // _SAMPLE + 1):
            scrambled = np.int64(columns[entry]) * 40503 % 2147483647
            scrambled = scrambled * scrambled % 1000003
            pattern, shape = pattern + scrambled, shape + values[entry] * (1 + scrambled)
        keys[i] = pattern + np.int64(1e9 * np.log(1 + min(1e300, abs(shape / values[start]))))
        slot = keys[i] % len(table)
        for _ in range(_MOST_PROBES):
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
def _find_limits(
    rows: Csr,
    offsets: Vector,
    inequalities: int,
    lb: Vector,
    ub: Vector,
    parallel: ParallelRows,
    limits: _Limits,
    lower: Vector,
    upper: Vector,
) -> None:
    """Also give each multiplier its bounds, which are zero for an absent or empty row."""
    n, (tightest, slopes, source, quantity) = len(lb), limits
    for k in range(len(lower)):
        tightest[0, k], tightest[1, k] = (lb[k], -ub[k]) if k < n else (-np.inf, -np.inf)
        source[0, k] = source[1, k] = -1
    for i in range(len(offsets)):
        lower[n + i], upper[n + i] = 0.0 if i < inequalities else -np.inf, np.inf
        free, constant, size, slope = 0, offsets[i], abs(offsets[i]), 0.0
        for entry in range(rows.starts[i], rows.starts[i + 1]):
            j, value = rows.columns[entry], rows.values[entry]
            if lb[j] == ub[j]:
                constant, size = constant + value * lb[j], size + abs(value * lb[j])
            elif value != 0:
                free, quantity[i], slope = free + 1, j, value
                if free > 1:
                    quantity[i], slope = n + parallel.first[i], parallel.multiple[i]
                    constant = offsets[i]
                    break
        if free == 0 or offsets[i] == np.inf:
            quantity[i] = -1
            if (constant if i < inequalities else -abs(constant)) >= -_SAME * size:
                lower[n + i] = upper[n + i] = 0.0
            continue
        for side in range(2):
            limit, k = (2 * side - 1) * constant / slope, quantity[i]
            applies = i >= inequalities or (slope > 0) == (side == 0)
            if applies and limit > tightest[side, k]:
                tightest[side, k], source[side, k], slopes[side, k] = limit, i, slope


@allocating_kernel
def _keep_tightest(limits: _Limits, lb: Vector, ub: Vector, lower: Vector, upper: Vector) -> bool:
    """Set all other rows aside, and leave `source` and `slope` as Presolved describes them.

    Return whether any multiplier will have to be handed back.
    """
    n, (tightest, slopes, source, quantity) = len(lb), limits
    opposite, multiple = np.zeros(len(quantity), np.int64), np.zeros(len(quantity))
    needs_postsolve = False
    for i in range(len(quantity)):
        k, opposite[i] = quantity[i], -1
        if k < 0 or _overlap(tightest[0, k], -tightest[1, k]) < 0:
            continue
        below, above = source[0, k], source[1, k]
        if k < n or (i != below and i != above):
            lower[n + i] = upper[n + i] = 0.0
            needs_postsolve |= (i == below) | (i == above)
        elif below != above and _overlap(tightest[0, k], -tightest[1, k]) == 0:
            if i == below:
                lower[n + i], opposite[i], multiple[i] = -np.inf, above, slopes[1, k] / slopes[0, k]
            else:
                lower[n + i] = upper[n + i] = 0.0
            needs_postsolve = True
    for j in range(n):
        overlap = _overlap(tightest[0, j], -tightest[1, j])
        if overlap < 0:
            lower[j], upper[j], source[0, j], source[1, j] = lb[j], ub[j], -1, -1
        else:
            lower[j] = min(tightest[0, j], ub[j])
            upper[j] = -tightest[1, j] if overlap > 0 else lower[j]
    for i in range(len(quantity)):
        source[0, n + i], slopes[0, n + i] = opposite[i], multiple[i]
    return needs_postsolve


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
    """Hand `force`, the tightened bounds' nu_lb - nu_ub, back to the rows behind them."""
    n = len(force)
    for side, binds in enumerate((force > 0, force < 0)):
        active = np.flatnonzero(binds & (presolved.source[side, :n] >= 0))
        y[presolved.source[side, active]] = force[active] / presolved.ratio[side, active]
    # Of two opposite rows, the one that stood for both may have a multiplier of the wrong sign.
    paired = np.flatnonzero(presolved.source[0, n:] >= 0)
    partners = presolved.source[0, n + paired]
    wrong = (paired < inequalities) & (y[paired] < 0)
    paired, partners = paired[wrong], partners[wrong]
    y[partners], y[paired] = y[paired] / presolved.ratio[0, n + paired], 0.0
