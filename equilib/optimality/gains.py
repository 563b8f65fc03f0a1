"""The search for players that can gain: by a small move first, and then by a far one."""

import numpy as np

from equilib._support.arrays import Vector
from equilib.optimality.candidate import Candidate, Gain
from equilib.optimality.far_moves import far_gains
from equilib.optimality.rays import FeasibleCone
from equilib.optimality.second_order import local_gains
from equilib.optimality.valleys import endless_gains
from equilib.problems.vi import VI


def find_gains(
    problem: VI, x: Vector, y: Vector, residual: float, thorough: bool = False
) -> list[Gain]:
    """The largest first. `residual` is the worst that the first-order conditions have at (x, y)."""
    game = problem._local_game(x)
    if game is None or not game.suspects.any():
        return []
    candidate = Candidate(problem, game, x, y, residual)
    gains = {gain.player: gain for gain in local_gains(candidate)}
    if (game.suspects & np.logical_not(game.confined)).any():
        cone = FeasibleCone(candidate)
        for gain in far_gains(candidate, cone, thorough):
            if gain.player not in gains or not gain.amount <= gains[gain.player].amount:
                gains[gain.player] = gain
        if not gains:
            gains = {gain.player: gain for gain in endless_gains(candidate, cone)}
    return sorted(gains.values(), key=lambda gain: -np.nan_to_num(gain.amount))
