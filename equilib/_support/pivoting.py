"""Complementary pivoting on the dense LCP of M z + q over a box.

C. E. Lemke, Bimatrix equilibrium points and mathematical programming, 1965. Ties are broken
lexicographically, so only rounding can make a path cycle. The data should be of order one.
"""

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib._support.jit import allocating_kernel, inner_kernel, kernel

RUNNING, FOUND, RAY, CYCLE = 0, 1, 2, 3
# For data near 1: a rounded zero in a pivot, in a ratio, and in a path's end.
_PIVOT, _TIE, _ZERO = 1e-10, 1e-12, 1e-9
_FAR = 1e3  # Measuring a variable from a bound farther off than this would cost digits.


class Path:
    """One path of almost complementary bases.

    Each z_i is an anchor plus up to two legs u >= 0, one each way; a leg of finite length gets a
    multiplier. That gives a standard LCP, w = M u + q, whose variables are numbered w, then u,
    then Lemke's artificial one. With a `label`, the path is that of Lemke and Howson (1964): it
    has no artificial variable, and starts by raising that leg.
    """

    def __init__(
        self, M: Vector, q: Vector, lower: Vector, upper: Vector, label: int | None = None
    ) -> None:
        self._anchor, self._legs, self._table, self._variables = _set_up(M, q, lower, upper)
        size = len(self._table)
        self._scratch = np.empty(size + 2), np.empty(size), np.empty(size, np.int64)
        self._first = 2 * size if label is None else size + label
        self._entering = self._first
        self._trail = np.zeros(4, np.int64)
        self._most = 1000 + 100 * size  # Paths can be exponentially long, but rarely pass 3 * size.
        self.state, self.pivots = RUNNING, 0

    @property
    def legs(self) -> int:
        return len(self._legs)

    def advance(self, limit: int) -> int:
        """Take up to `limit` pivots, and return how many were taken."""
        ends = self._entering, self._first, min(limit, self._most - self.pivots)
        self.state, self._entering, taken = _follow(
            self._table, self._variables, self._trail, *ends, *self._scratch
        )
        self.pivots += taken
        if self.state == RUNNING and self.pivots >= self._most:
            self.state = CYCLE
        return taken

    def point(self) -> Vector:
        return _read(self._anchor, self._legs, self._table, self._variables)


def solve_box_lcp(M: Vector, q: Vector, lower: Vector, upper: Vector) -> Vector | None:
    """The solution of a monotone problem, or None if it has none."""
    path = Path(M, q, lower, upper)
    while path.state == RUNNING:
        path.advance(1 + 10**8 // (1 + len(q) ** 2))
    return path.point() if path.state == FOUND else None


@allocating_kernel
def _set_up(
    M: Vector, q: Vector, lower: Vector, upper: Vector
) -> tuple[Vector, Indices, Vector, Indices]:
    """Row i of the table gives a basic variable from the nonbasic ones, then a constant."""
    n = len(q)
    anchor, lengths = np.zeros(n), np.zeros(2 * n)
    legs = np.zeros((2 * n, 2), np.int64)  # Each leg's variable and direction.
    count = size = 0
    for i in range(n):
        nearer = lower[i] if abs(lower[i]) <= abs(upper[i]) else upper[i]
        anchor[i] = nearer if abs(nearer) <= _FAR else min(max(0.0, lower[i]), upper[i])
        for direction in (1, -1):
            length = upper[i] - anchor[i] if direction > 0 else anchor[i] - lower[i]
            if length > 0:
                legs[count, 0], legs[count, 1], lengths[count] = i, direction, length
                count += 1
                size += 1 + (length < np.inf)
    table, multiplier = np.zeros((size, size + 2)), count
    for row in range(count):
        i, direction = legs[row, 0], legs[row, 1]
        constant = q[i]
        for j in range(n):
            constant += M[i, j] * anchor[j]
        for column in range(count):
            table[row, column] = direction * legs[column, 1] * M[i, legs[column, 0]]
        table[row, size], table[row, size + 1] = 1.0, direction * constant
        if lengths[row] < np.inf:  # These rows are never relaxed, so the path stays in the box.
            table[row, multiplier], table[multiplier, row] = 1.0, -1.0
            table[multiplier, size + 1] = lengths[row]
            multiplier += 1
    # Slots are the rows, then the columns. Row 0 maps slots to variables, and row 1 back.
    variables = np.zeros((2, 2 * size + 1), np.int64)
    for slot in range(2 * size + 1):
        variables[0, slot] = variables[1, slot] = slot
    return anchor, legs[:count], table, variables


@kernel
def _follow(
    table: Vector,
    variables: Indices,
    trail: Indices,
    entering: int,
    first: int,
    limit: int,
    pivot_row: Vector,
    rates: Vector,
    tied: Indices,
) -> tuple[int, int, int]:
    size, taken = len(table), 0
    occupant, slot_of = variables[0], variables[1]
    artificial = first == 2 * size
    while True:
        worst = 0.0
        for i in range(size if entering == first or not artificial else 0):
            worst = min(worst, table[i, size + 1])
        if artificial:
            last = slot_of[first]
            raising = last >= size and worst < 0 and entering == first
            if not raising and (last >= size or table[last, size + 1] <= _TIE):
                return FOUND, entering, taken
        else:
            last, raising = -1, worst < -_ZERO
            if not raising and (slot_of[first] >= size or slot_of[first - size] >= size):
                return FOUND, entering, taken
        if taken == limit:
            return RUNNING, entering, taken
        column = slot_of[entering] - size
        for i in range(size):
            rates[i] = table[i, column]
        row = _blocking_row(table, slot_of, rates, 1.0 if raising else -1.0, last, tied)
        if row < 0:
            return RAY, entering, taken
        _exchange(table, row, column, pivot_row, rates)
        leaving = occupant[row]
        occupant[row], occupant[size + column] = entering, leaving
        slot_of[entering], slot_of[leaving] = row, size + column
        entering = leaving + size if leaving < size else leaving - size
        taken += 1
        if _has_returned(trail, occupant[row], leaving, entering):
            return CYCLE, entering, taken


@inner_kernel
def _has_returned(trail: Indices, entered: int, left: int, entering: int) -> bool:
    """Brent's test for a cycle, on a hash of the basis. It sees one within three times round.

    `trail` holds that hash, a remembered state, its age, and the age at which to renew it.
    """
    trail[0] ^= _scrambled(entered) ^ _scrambled(left)
    state = trail[0] + _scrambled(-1 - entering)
    if state == trail[1]:
        return True
    trail[2] += 1
    if trail[2] > trail[3]:
        trail[1], trail[2], trail[3] = state, 0, 2 * trail[3] + 1
    return False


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
    smallest = _PIVOT * max(largest, 1e-2)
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
def _read(anchor: Vector, legs: Indices, table: Vector, variables: Indices) -> Vector:
    size, z = len(table), anchor.copy()
    for leg in range(len(legs)):
        slot = variables[1, size + leg]
        if slot < size:
            z[legs[leg, 0]] += legs[leg, 1] * table[slot, size + 1]
    return z
