"""The sets that first-order methods project onto: boxes, each cut by at most one row.

For the row a'x + c, the projection of a point u is x = clip(u + shift a), with the shift at which
the row is met. After a gradient step of length t, the row's multiplier is shift / t.
"""

import numpy as np

from equilib._support.arrays import Indices, Mask, Vector
from equilib._support.csr import Csr
from equilib._support.jit import allocating_kernel, kernel
from equilib.kkt.box_vi import BoxVI

_MOST_STEPS = 200  # Newton's method needs a few; this also lets bisection close any usual bracket.
_ROUNDING = 1e-14  # Of a row's terms.
_PAST_KINK = 1e-3  # Of the row's value: far enough to land on the next piece, which has a slope.


class LocalSets:
    """Splits the rows into some that share no variable, to project onto, and the dualised rest.

    Attributes
    ----------
    rows : all rows, C
    weights : 1 / |row|^2 for a dualised row, which evens out the dual steps; 0 for any other
    """

    def __init__(self, vi: BoxVI) -> None:
        self._vi, self.rows, n = vi, vi.bare_rows, vi.n
        live, players = vi.lower[n:] < vi.upper[n:], vi.problem.players
        local = live & ~players.sharing(self.rows) if players else live
        self._chosen = _pick_disjoint(self.rows, local)
        squares = self.rows._replace(values=self.rows.values**2).times(np.ones(n))
        self.weights = np.where(live, 1 / np.where(squares > 0, squares, 1.0), 0.0)
        self.weights[self._chosen] = 0.0
        self._shifts = np.zeros(len(self._chosen))

    def project(self, trial: Vector) -> Vector:
        """The nearest point to `trial` in the local sets."""
        vi, x = self._vi, np.empty(len(trial))
        _project(self.rows, self._chosen, vi.offset, vi.lower, vi.upper, trial, self._shifts, x)
        return x

    def without_multipliers(self, y: Vector) -> Vector:
        """y for the dualised rows alone."""
        return np.where(self.weights > 0, y, 0.0)

    def point(self, x: Vector, y: Vector, step: float) -> Vector:
        """z, with the multipliers that the last projection implies after a gradient step."""
        z = np.concatenate([x, y])
        z[len(x) :][self._chosen] = self._shifts / step
        return z


@allocating_kernel
def _pick_disjoint(rows: Csr, eligible: Mask) -> Indices:
    taken, chosen, count = np.zeros(rows.width, np.int64), np.zeros(len(eligible), np.int64), 0
    for row in range(len(eligible)):
        columns = rows.columns[rows.starts[row] : rows.starts[row + 1]]
        free = eligible[row] and len(columns) > 0
        for column in columns:
            free &= taken[column] == 0
        if free:
            for column in columns:
                taken[column] = 1
            chosen[count] = row
            count += 1
    return chosen[:count]


@kernel
def _project(
    rows: Csr,
    chosen: Indices,
    offset: Vector,
    lower: Vector,
    upper: Vector,
    trial: Vector,
    shifts: Vector,
    x: Vector,
) -> None:
    """Find the shift of each chosen row.

    The row's value is piecewise linear and rises with it. Newton's method, kept within a bracket
    and begun at the last shift, lands on the root exactly, and usually at once.
    """
    n = len(x)
    for j in range(n):
        x[j] = min(max(trial[j], lower[j]), upper[j])
    for k in range(len(chosen)):
        row, shift = chosen[k], shifts[k]
        least, low, high = lower[n + row], -np.inf, np.inf
        for _ in range(_MOST_STEPS):
            value, size, slope, next_kink, last_kink = offset[n + row], 0.0, 0.0, np.inf, -np.inf
            for entry in range(rows.starts[row], rows.starts[row + 1]):
                j, a = rows.columns[entry], rows.values[entry]
                moved = trial[j] + shift * a
                x[j] = min(max(moved, lower[j]), upper[j])
                value, size = value + a * x[j], size + abs(a * x[j])
                slope += a * a if lower[j] < moved < upper[j] else 0.0
            if abs(value) <= _ROUNDING * size or (value > 0 and shift <= least):
                break
            low, high = (shift, high) if value < 0 else (low, shift)
            if slope > 0:
                guess = shift - value / slope
            else:  # On a flat piece, go just past its end.
                for entry in range(rows.starts[row], rows.starts[row + 1]):
                    j, a = rows.columns[entry], rows.values[entry]
                    if a != 0 and lower[j] < upper[j]:
                        for kink in ((lower[j] - trial[j]) / a, (upper[j] - trial[j]) / a):
                            next_kink = min(next_kink, kink) if kink >= shift else next_kink
                            last_kink = max(last_kink, kink) if kink <= shift else last_kink
                guess = (next_kink if value < 0 else last_kink) - _PAST_KINK * value
            guess = max(guess, least)
            if not low < guess < high:
                guess = (max(low, least) + high) / 2
            if not low < guess < high:  # The set is empty, or rounding has closed the bracket.
                break
            shift = guess
        shifts[k] = shift
