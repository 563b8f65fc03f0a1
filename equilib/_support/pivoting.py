"""Complementary pivoting on the dense LCP of M z + q over a box.

C. E. Lemke, Bimatrix equilibrium points and mathematical programming, 1965. Ties are broken
lexicographically, so only rounding can make a path cycle. The data should be of order one.

The box is rewritten as a standard LCP, 0 <= u perp w = M u + q + d t >= 0, where t is Lemke's
artificial variable and d his covering vector. A path ends when t is 0 again.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib._support.jit import allocating_kernel, inner_kernel, kernel

RUNNING, FOUND, RAY, CYCLE = 0, 1, 2, 3
# For data near 1: a rounded zero in a pivot, in a ratio, and in a path's end.
_PIVOT, _TIE, _ZERO = 1e-10, 1e-12, 1e-9
_FAR = 1e3  # Measuring a variable from a bound farther off than this would cost digits.
_LEAST_RATE = 1e-2  # A column whose entries are all smaller may be nothing but rounding.
_LEAST_PIVOTS, _PIVOTS_PER_ROW = 1000, 100  # Paths can be exponentially long, but 3 a row is much.
_WORK_PER_CALL = 10**8  # Keeps Ctrl-C within reach.


class _Dictionary(NamedTuple):
    """Row i of the table gives a basic variable from the nonbasic ones, and then a constant.

    Slots are the table's rows, and then its columns. Variables are numbered w, then u, then t.
    """

    table: Vector
    variable_in: Indices
    slot_of: Indices


class _CycleTest(NamedTuple):
    """The state of Brent's test, which sees a cycle within three times round."""

    basis: int  # A hash of it.
    remembered: int  # An earlier hash, with that of the entering variable.
    age: int
    renew_at: int


class Path:
    """One path of almost complementary bases.

    Each z_i is an origin plus a positive part less a negative one, either of which may be absent.
    These parts are the first of the u, and one with an upper limit also gets a multiplier. With a
    `label`, the path is that of Lemke and Howson (1964): it has no artificial variable, and starts
    by raising that part.
    """

    def __init__(
        self, M: Vector, q: Vector, lower: Vector, upper: Vector, label: int | None = None
    ) -> None:
        self._origin, self._parts, table = _standard_form(M, q, lower, upper)
        size = len(table)
        self._dictionary = _Dictionary(table, np.arange(2 * size + 1), np.arange(2 * size + 1))
        self._scratch = np.empty(size + 2), np.empty(size), np.empty(size, np.int64)
        self._first = 2 * size if label is None else size + label
        self._entering = self._first
        self._cycle_test = _CycleTest(0, 0, 0, 0)
        self._most = _LEAST_PIVOTS + _PIVOTS_PER_ROW * size
        self.state, self.pivots = RUNNING, 0

    @property
    def labels(self) -> int:
        return len(self._parts)

    def advance(self, limit: int) -> int:
        """Take up to `limit` pivots, and return how many were taken."""
        ends = self._entering, self._first, min(limit, self._most - self.pivots)
        self.state, self._entering, taken, self._cycle_test = _follow(
            self._dictionary, self._cycle_test, *ends, *self._scratch
        )
        self.pivots += taken
        if self.state == RUNNING and self.pivots >= self._most:
            self.state = CYCLE
        return taken

    def point(self) -> Vector:
        return _read(self._origin, self._parts, self._dictionary)

    def ray(self) -> Vector:
        """The change in z as the entering variable rises, which nothing blocks at a RAY."""
        table, _, slot_of = self._dictionary
        size = len(table)
        column = slot_of[self._entering] - size
        rates = np.concatenate((table[:, column], np.arange(size + 1) == column))
        variables, signs = self._parts.T
        of_parts = signs * rates[slot_of[size : size + len(signs)]]
        return np.bincount(variables, of_parts, len(self._origin)).astype(float)


def solve_box_lcp(M: Vector, q: Vector, lower: Vector, upper: Vector) -> Vector | None:
    """The solution of a monotone problem, or None if it has none."""
    path = Path(M, q, lower, upper)
    while path.state == RUNNING:
        path.advance(1 + _WORK_PER_CALL // (1 + len(q) ** 2))
    return path.point() if path.state == FOUND else None


@allocating_kernel
def _standard_form(
    M: Vector, q: Vector, lower: Vector, upper: Vector
) -> tuple[Vector, Indices, Vector]:
    """The origin, the parts, and the first table: [M, d, q]."""
    n = len(q)
    origin, lengths = np.zeros(n), np.zeros(2 * n)
    parts = np.zeros((2 * n, 2), np.int64)  # Each part's variable and direction.
    count = size = 0
    for i in range(n):
        nearer = lower[i] if abs(lower[i]) <= abs(upper[i]) else upper[i]
        origin[i] = nearer if abs(nearer) <= _FAR else min(max(0.0, lower[i]), upper[i])
        for direction in (1, -1):
            length = upper[i] - origin[i] if direction > 0 else origin[i] - lower[i]
            if length > 0:
                parts[count, 0], parts[count, 1], lengths[count] = i, direction, length
                count += 1
                size += 1 + (length < np.inf)
    table, multiplier = np.zeros((size, size + 2)), count
    for row in range(count):
        i, direction = parts[row, 0], parts[row, 1]
        constant = q[i]
        for j in range(n):
            constant += M[i, j] * origin[j]
        for column in range(count):
            table[row, column] = direction * parts[column, 1] * M[i, parts[column, 0]]
        table[row, size], table[row, size + 1] = 1.0, direction * constant
        if lengths[row] < np.inf:  # These rows are never relaxed, so the path stays in the box.
            table[row, multiplier], table[multiplier, row] = 1.0, -1.0
            table[multiplier, size + 1] = lengths[row]
            multiplier += 1
    return origin, parts[:count], table


@kernel
def _follow(
    dictionary: _Dictionary,
    cycle_test: _CycleTest,
    entering: int,
    first: int,
    limit: int,
    pivot_row: Vector,
    rates: Vector,
    tied: Indices,
) -> tuple[int, int, int, _CycleTest]:
    (table, variable_in, slot_of), size, taken = dictionary, len(dictionary.table), 0
    artificial = first == 2 * size
    while True:
        worst = 0.0
        for i in range(size if entering == first or not artificial else 0):
            worst = min(worst, table[i, size + 1])
        if artificial:
            last = slot_of[first]
            raising = last >= size and worst < 0 and entering == first
            if not raising and (last >= size or table[last, size + 1] <= _TIE):
                return FOUND, entering, taken, cycle_test
        else:
            last, raising = -1, worst < -_ZERO
            if not raising and (slot_of[first] >= size or slot_of[first - size] >= size):
                return FOUND, entering, taken, cycle_test
        if taken == limit:
            return RUNNING, entering, taken, cycle_test
        column = slot_of[entering] - size
        for i in range(size):
            rates[i] = table[i, column]
        row = _blocking_row(table, slot_of, rates, 1.0 if raising else -1.0, last, tied)
        if row < 0:
            return RAY, entering, taken, cycle_test
        _exchange(table, row, column, pivot_row, rates)
        leaving = variable_in[row]
        variable_in[row], variable_in[size + column] = entering, leaving
        slot_of[entering], slot_of[leaving] = row, size + column
        entering = leaving + size if leaving < size else leaving - size
        taken += 1
        cycle_test, has_returned = _record(cycle_test, variable_in[row], leaving, entering)
        if has_returned:
            return CYCLE, entering, taken, cycle_test


@inner_kernel
def _record(test: _CycleTest, entered: int, left: int, entering: int) -> tuple[_CycleTest, bool]:
    """The test after one more pivot, and whether the path has been here before."""
    basis = test.basis ^ _scrambled(entered) ^ _scrambled(left)
    state = basis + _scrambled(-1 - entering)
    if test.age >= test.renew_at:
        return _CycleTest(basis, state, 0, 2 * test.renew_at + 1), state == test.remembered
    return _CycleTest(basis, test.remembered, test.age + 1, test.renew_at), state == test.remembered


@inner_kernel
def _scrambled(number: int) -> int:
    mixed = (np.int64(number) + 1) * 0x2545F4914F6CDD1D
    mixed = (mixed ^ (mixed >> 29)) * 0x2545F4914F6CDD1D
    return int(mixed ^ (mixed >> 32))


@inner_kernel
def _blocking_row(
    table: Vector, slot_of: Indices, rates: Vector, sign: float, preferred: int, tied: Indices
) -> int:
    """The first row to reach zero (sign -1), or the last one to rise to it (sign +1)."""
    size, largest, reach = len(table), 0.0, np.inf
    for i in range(size):
        largest = max(largest, abs(rates[i]))
    smallest = _PIVOT * max(largest, _LEAST_RATE)
    for i in range(size):
        rate, value = sign * rates[i], table[i, size + 1]
        if rate > smallest:
            value = value if sign > 0 else max(value, 0.0)
            reach = min(reach, (value + _TIE * (1 + abs(value))) / rate)
    count = 0
    for i in range(size):
        rate = sign * rates[i]
        if rate > smallest and table[i, size + 1] <= reach * rate:
            if i == preferred:
                return i
            tied[count] = i
            count += 1
    best = tied[0] if count else -1
    for rival in tied[1:count]:
        for w in range(size):  # Compare what each row would gain from perturbing q[w].
            slot = slot_of[w]
            ours = 1.0 * (slot == best) if slot < size else -table[best, slot - size]
            theirs = 1.0 * (slot == rival) if slot < size else -table[rival, slot - size]
            ours, theirs = sign * ours / rates[best], sign * theirs / rates[rival]
            if abs(ours - theirs) > _ZERO * (1 + abs(ours)):
                best = rival if theirs < ours else best
                break
    return best


@inner_kernel
def _exchange(table: Vector, row: int, column: int, pivot_row: Vector, rates: Vector) -> None:
    """`rates` is a copy of the column, and `pivot_row` is scratch: apart, the loops vectorise."""
    inverse = 1.0 / rates[row]
    for j in range(len(pivot_row)):
        pivot_row[j] = -inverse * table[row, j]
    for i in range(len(table)):
        target, rate = table[i], rates[i]
        if rate != 0:
            for j in range(len(pivot_row)):
                target[j] += rate * pivot_row[j]
    for j in range(len(pivot_row)):
        table[row, j] = pivot_row[j]
    for i in range(len(table)):
        table[i, column] = inverse * rates[i]
    table[row, column] = inverse


@allocating_kernel
def _read(origin: Vector, parts: Indices, dictionary: _Dictionary) -> Vector:
    table, size, z = dictionary.table, len(dictionary.table), origin.copy()
    for part in range(len(parts)):
        slot = dictionary.slot_of[size + part]
        if slot < size:
            z[parts[part, 0]] += parts[part, 1] * table[slot, size + 1]
    return z


@allocating_kernel
def solve_small_lcp(M: Vector, q: Vector, lower: Vector, upper: Vector) -> tuple[bool, Vector]:
    """Whether a solution is found, and that solution. For kernels: it cannot be interrupted."""
    origin, parts, table = _standard_form(M, q, lower, upper)
    size = len(table)
    dictionary = _Dictionary(table, np.arange(2 * size + 1), np.arange(2 * size + 1))
    scratch = np.empty(size + 2), np.empty(size), np.empty(size, np.int64)
    most = _LEAST_PIVOTS + _PIVOTS_PER_ROW * size
    state = _follow(dictionary, _CycleTest(0, 0, 0, 0), 2 * size, 2 * size, most, *scratch)[0]
    return state == FOUND, _read(origin, parts, dictionary)
