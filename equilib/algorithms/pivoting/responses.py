"""A round of best responses in a quadratic game, each found exactly by pivoting.

A player's unknowns are its move and the multipliers of its constraints. With its own block K of
the KKT matrix, they solve the LCP of K (move, multipliers) + T over its box, where T leaves those
multipliers out. A nonlinear game is first replaced by its quadratic model at the round's start.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from equilib._support import pivoting
from equilib._support.arrays import Indices, Mask, Matrix, Vector
from equilib._support.csr import Csr
from equilib._support.jit import allocating_kernel, inner_kernel, source_stamp
from equilib._support.memory import require_memory
from equilib._support.pivoting import solve_small_lcp
from equilib.kkt.box_vi import BoxVI

_WORK_PER_CALL = 10**8  # Keeps Ctrl-C within reach.


class Turns(NamedTuple):
    """Who moves what, and how.

    Attributes
    ----------
    unknowns : a csr_array with a row for each player, of the places in z that it solves for
    is_multiplier : which of z are multipliers
    forgiven : the rows whose violation a player need not repair, only not make worse
    at_once : whether all respond to the same point, as in Jacobi's method
    """

    unknowns: Matrix
    is_multiplier: Mask
    forgiven: Mask
    at_once: bool


class _Round(NamedTuple):
    rows: Csr
    columns: Csr
    value: Vector  # T with the aggregates held; then minus the change in each aggregate.
    z: Vector
    lower: Vector
    upper: Vector
    damping: Vector
    is_multiplier: Mask
    forgiven: Mask
    place: Indices  # Of each unknown in the player's block, or -1.
    at_once: bool


class QuadraticResponses:
    def __init__(self, vi: BoxVI, turns: Turns) -> None:
        self._vi, self._turns = vi, turns
        self._columns = vi.matrix.entries.transposed() if vi.is_affine else None
        self._starts = turns.unknowns.indptr.astype(np.int64)
        self._unknowns = turns.unknowns.indices.astype(np.int64)
        sizes = np.diff(self._starts).astype(float)
        require_memory(12 * sizes.max() ** 2, "best-response", "Use algorithm='auto'.")
        calls = np.cumsum(sizes**3) // _WORK_PER_CALL
        self._cuts = [0, *(1 + np.flatnonzero(np.diff(calls))).tolist(), len(sizes)]
        self._is_solved_for = turns.is_multiplier & (turns.unknowns.sum(axis=0) > 0)

    def play(self, z: Vector, damping: Vector, lower: Vector, upper: Vector) -> Vector | None:
        """z after one round, within this box; or None if a player has no best response."""
        vi, turns = self._vi, self._turns
        vi.linearize(z)
        matrix, value = vi.matrix, np.zeros(vi.matrix.size)
        value[: vi.size] = vi.operator(z) - matrix.times(z * self._is_solved_for)
        columns = self._columns or matrix.entries.transposed()
        data = damping, turns.is_multiplier, turns.forgiven, np.full(matrix.size, -1), turns.at_once
        game = _Round(matrix.entries, columns, value, z.copy(), lower, upper, *data)
        for first, last in pairwise(self._cuts):
            if not _play(game, self._starts[first : last + 1], self._unknowns):
                return None
        # Moves that each respect a shared row can break it together, but their average cannot.
        if turns.at_once and turns.forgiven.any():
            return np.where(turns.is_multiplier, game.z, z + (game.z - z) / (len(self._starts) - 1))
        return game.z


def _with_stamp(stamp: int) -> Callable[[_Round, Indices, Indices], bool]:
    @allocating_kernel
    def _play(game: _Round, starts: Indices, unknowns: Indices) -> bool:
        """Let these players move. Return whether each had a best response."""
        for player in range(len(starts) - 1 if stamp else 0):
            own = unknowns[starts[player] : starts[player + 1]]
            block, vectors = np.zeros((len(own), len(own))), np.empty((3, len(own)))
            _own_problem(game, own, block, vectors[0], vectors[1], vectors[2])
            found, answer = solve_small_lcp(block, vectors[0], vectors[1], vectors[2])
            if not found:
                return False
            _move(game, own, answer)
        return True

    return _play


_play = _with_stamp(source_stamp(pivoting) or 1)


@inner_kernel
def _own_problem(
    game: _Round, own: Indices, block: Vector, offset: Vector, lower: Vector, upper: Vector
) -> None:
    """Fill in the player's LCP. What it does through the aggregates goes into its block."""
    rows, columns, place, kept = game.rows, game.columns, game.place, len(game.z)
    for a, i in enumerate(own):
        place[i] = a
    for a, i in enumerate(own):
        origin = 0.0 if game.is_multiplier[i] else game.z[i]
        offset[a], lower[a], upper[a] = (
            game.value[i],
            game.lower[i] - origin,
            game.upper[i] - origin,
        )
        block[a, a] += game.damping[i]
        for entry in range(rows.starts[i], rows.starts[i + 1]):
            j, slope = rows.columns[entry], rows.values[entry]
            if place[j] >= 0:
                block[a, place[j]] += slope
            elif j >= kept:
                offset[a] -= slope * game.value[j]
                for b, other in enumerate(own):
                    block[a, b] -= slope * _entry(columns, other, j)
        if game.forgiven[i] and (offset[a] < 0 or lower[a] < 0):
            offset[a] = 0.0
        # In a quadratic model of a cost that is not convex, Newton's step would lead uphill.
        block[a, a] = abs(block[a, a])
    for i in own:
        place[i] = -1


@inner_kernel
def _entry(matrix: Csr, row: int, column: int) -> float:
    low, high = np.int64(matrix.starts[row]), np.int64(matrix.starts[row + 1])
    while low < high:
        middle = (low + high) // 2
        if matrix.columns[middle] == column:
            return float(matrix.values[middle])
        low, high = (middle + 1, high) if matrix.columns[middle] < column else (low, middle)
    return 0.0


@inner_kernel
def _move(game: _Round, own: Indices, answer: Vector) -> None:
    columns = game.columns
    for a, j in enumerate(own):
        if game.is_multiplier[j]:
            game.z[j] = answer[a]
            continue
        game.z[j] += answer[a]
        for entry in range(columns.starts[j], 0 if game.at_once else columns.starts[j + 1]):
            game.value[columns.columns[entry]] += columns.values[entry] * answer[a]
