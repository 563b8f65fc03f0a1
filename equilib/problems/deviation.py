"""Checking an equilibrium by its definition: each player's best unilateral deviation."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Vector, dense, require_memory
from equilib._support.pivoting import solve_box_lcp
from equilib.problems.operators import diagonal_block
from equilib.problems.players import Players
from equilib.problems.vi import AffineVI


@dataclass(frozen=True)
class Verification:
    """How far a point is from a generalized Nash equilibrium. At one, both measures are zero.

    Attributes
    ----------
    gains : by how much each player can lower its cost alone; infinite if without end
    violation : the largest violation of any constraint
    """

    gains: dict[str, float]
    violation: float

    @property
    def max_gain(self) -> float:
        return max(self.gains.values())

    def __repr__(self) -> str:
        return f"Verification(max_gain={self.max_gain:.3g}, violation={self.violation:.3g})"


def verify(game: AffineVI, players: Players, x: Vector, weights: Vector) -> Verification:
    """Solve each player's own QP exactly, by pivoting, with the others held at x."""
    slack, gradient = game.A @ x + game.b, game.operator(x)
    shortfalls = [-slack, abs(game.G @ x + game.h), game.lb - x, x - game.ub]
    rows = sp.vstack([sp.csr_array(game.A), sp.csr_array(game.G)], format="csc")
    # A deviation may keep a violation that x already has, so that staying put is always allowed.
    room = np.r_[np.maximum(slack, 0), np.zeros(len(game.h))]
    least_price = np.r_[np.zeros(len(game.b)), np.full(len(game.h), -np.inf)]
    down, up = np.minimum(game.lb - x, 0), np.maximum(game.ub - x, 0)
    gains = {}
    for name, span, weight in zip(players.names, players.spans(), weights, strict=True):
        columns = rows[:, span]
        touched = np.unique(columns.indices)
        touched = touched[np.isfinite(room[touched])]
        n, m = columns.shape[1], len(touched)
        require_memory(6.0 * (n + m) ** 2, f"Verifying {name!r}", "Use the solution's residuals.")
        Q, C = dense(diagonal_block(game.W, span)), columns[touched].toarray()
        length = np.maximum(abs(C).max(axis=1, keepdims=True, initial=0), 1e-300)
        unit = max(abs(Q).max(), abs(gradient[span]).max(), abs(game.f[span]).max()) or 1.0
        best = solve_box_lcp(
            np.block([[Q / unit, -(C / length).T], [C / length, np.zeros((m, m))]]),
            np.r_[gradient[span] / unit, room[touched] / length.ravel()],
            np.r_[down[span], least_price[touched]],
            np.r_[up[span], np.full(m, np.inf)],
        )
        if best is None:
            gains[name] = np.inf
        else:
            move = best[:n]
            gains[name] = max(0.0, -float(move @ (gradient[span] + Q @ move / 2)) / float(weight))
    return Verification(gains, float(np.concatenate(shortfalls).max(initial=0)))
