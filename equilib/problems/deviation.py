"""Checking an equilibrium by its definition: each player's best unilateral deviation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Vector, dense
from equilib._support.memory import require_memory
from equilib._support.pivoting import solve_box_lcp
from equilib.problems.operators import diagonal_block, own_blocks, split_by_owner
from equilib.problems.players import Players
from equilib.problems.vi import AffineVI

# Rough nanoseconds: for pivoting, beside the cube of each player's size; and for one sparse solve.
_PER_PLAYER, _PER_SOLVE, _PER_UNKNOWN = 4e5, 5e6, 3e3
_solvers: list[Callable[[AffineVI], Vector | None]] = []


def lend_solver(solve: Callable[[AffineVI], Vector | None]) -> None:
    """The solvers stand above this layer, so the package hands one down."""
    _solvers.append(solve)


@dataclass(frozen=True)
class Verification:
    """How far a point is from a generalized Nash equilibrium. At one, both measures are zero.

    Attributes
    ----------
    gains : by how much each player can lower its cost alone; infinite if without end, and NaN if
        its best response could not be found
    violation : the largest violation of any constraint
    """

    gains: dict[str, float]
    violation: float

    @property
    def max_gain(self) -> float:
        """The most that any player can gain."""
        return float(np.max(list(self.gains.values())))

    def __repr__(self) -> str:
        return f"Verification(max_gain={self.max_gain:.3g}, violation={self.violation:.3g})"


def verify(game: AffineVI, players: Players, x: Vector, weights: Vector) -> Verification:
    """Solve each player's own QP, with the others held at x."""
    slack = game.A @ x + game.b
    shortfalls = [-slack, abs(game.G @ x + game.h), game.lb - x, x - game.ub]
    own = _OwnProblems(game, players, x, slack)
    sizes = players.sizes + np.bincount(own.row_owners, minlength=len(players))
    by_pivoting = (_PER_PLAYER + 2.0 * sizes.astype(float) ** 3).sum()
    moves = own.together() if by_pivoting > _PER_SOLVE + _PER_UNKNOWN * sizes.sum() else None
    if moves is None:
        moves = np.concatenate([own.alone(player) for player in range(len(players))])
    endless = ~np.isfinite(moves)
    moves[endless] = 0.0
    gains = -np.bincount(players.owners, moves * (own.gradient + own.Q @ moves / 2)) / weights
    gains[players.owners[endless]] = np.inf
    named = dict(zip(players.names, np.maximum(gains, 0.0).tolist(), strict=True))
    return Verification(named, float(np.concatenate(shortfalls).max(initial=0)))


class _OwnProblems:
    """Each player minimises move'(gradient + Q move / 2), with C move + room >= 0 or = 0.

    A move may keep a violation that x already has, so that staying put is always allowed.
    """

    def __init__(self, game: AffineVI, players: Players, x: Vector, slack: Vector) -> None:
        self._game, self._players, self._x, self.gradient = game, players, x, game.operator(x)
        self.Q = own_blocks(game.W, players.owners)
        rows = sp.vstack([sp.csr_array(game.A), sp.csr_array(game.G)], format="csr")
        rows.eliminate_zeros()
        C, source = split_by_owner(rows, players.owners)
        room = np.r_[np.maximum(slack, 0), np.zeros(len(game.h))][source]
        equal, first = source >= len(game.b), C.indptr[:-1]
        # A row on one variable is a bound, as most of a shared row's parts are.
        self._down, self._up = np.minimum(game.lb - x, 0), np.maximum(game.ub - x, 0)
        single = np.diff(C.indptr) == 1
        limit = -room / C.data[first]
        for bounds, tighten, sign in ((self._down, np.maximum, 1), (self._up, np.minimum, -1)):
            applies = single & (equal | (sign * C.data[first] > 0))
            tighten.at(bounds, C.indices[first[applies]], limit[applies])
        kept = ~single & (room < np.inf)
        self._C, self._room, self._equal = C[kept], room[kept], equal[kept]
        self.row_owners = players.owners[C.indices[first[kept]]]

    def together(self) -> Vector | None:
        """All best moves, as one sparse problem; or None if that is not solved."""
        x, C, equal = self._x, self._C, self._equal
        limits = self._room - C @ x
        rows = {"A": C[~equal], "b": limits[~equal], "G": C[equal], "h": limits[equal]}
        bounds = {"lb": x + self._down, "ub": x + self._up}
        found = _solvers[0](AffineVI(self.Q, self.gradient - self.Q @ x, **rows, **bounds))
        return None if found is None else found - x

    def alone(self, player: int) -> Vector:
        """One player's best move, by pivoting; infinite if there is no best."""
        span = slice(*self._players.offsets[player : player + 2].tolist())
        ours = np.flatnonzero(self.row_owners == player)
        n, m, name = span.stop - span.start, len(ours), self._players.names[player]
        require_memory(6.0 * (n + m) ** 2, f"Verifying {name!r}", "Use the solution's residuals.")
        Q, C = dense(diagonal_block(self.Q, span)), self._C[ours][:, span].toarray()
        length, gradient = abs(C).max(axis=1, keepdims=True), self.gradient[span]
        unit = max(abs(Q).max(), abs(gradient).max(), abs(self._game.f[span]).max()) or 1.0
        best = solve_box_lcp(
            np.block([[Q / unit, -(C / length).T], [C / length, np.zeros((m, m))]]),
            np.r_[gradient / unit, self._room[ours] / length.ravel()],
            np.r_[self._down[span], np.where(self._equal[ours], -np.inf, 0.0)],
            np.r_[self._up[span], np.full(m, np.inf)],
        )
        return np.full(n, np.inf) if best is None else best[:n]
