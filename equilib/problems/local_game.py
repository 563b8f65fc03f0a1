"""A game around one point, as its players see it. The tests of their optimality work on this."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Mask, Matrix, Vector
from equilib.problems.operators import own_blocks
from equilib.problems.own_costs import SLIGHT
from equilib.problems.players import Players

SHARED = -1  # The owner of a constraint that binds all players.


class LocalGame(NamedTuple):
    """Whatever the players take as given is held at its value at the point.

    The VI's x may go on beyond the players' variables, and end with multipliers of constraints,
    whose entries of F are then their slacks.

    Attributes
    ----------
    suspects : the players whose problems are not known to be convex
    gradients, jacobian : F and its Jacobian, at any x
    cost : one player's cost, at any x
    lone_costs : for rows of other x, each player's cost if it alone moved there; perhaps roughly
    constraint_owners : for each multiplier in x, its player, or SHARED
    confined : the players whose constraints leave no feasible point that is easy to find
    least_gain : the share of its cost that a player's gain must exceed
    """

    players: Players
    suspects: Mask
    gradients: Callable[[Vector], Vector]
    jacobian: Callable[[Vector], Matrix]
    cost: Callable[[int, Vector], float]
    lone_costs: Callable[[Vector], Vector]
    constraint_owners: Indices = np.empty(0, int)
    confined: Mask | bool = False
    least_gain: float = 0.0


class NearlyConvex(NamedTuple):
    """Quadratic costs that curve down slightly, beside their largest curvature.

    Rounding in the data does that, but so does a true maximum beside a large penalty. Only the gain
    tells them apart. `W` is the Jacobian with the givens held.
    """

    players: Players
    suspects: Mask
    W: Matrix
    constraint_owners: Indices = np.empty(0, int)

    def around(self, x: Vector, F: Vector) -> LocalGame:
        players, n = self.players, self.players.offsets[-1]
        Q = own_blocks(self.W, np.r_[players.owners, np.full(len(x) - n, len(players))])
        is_multiplier = np.arange(len(x)) >= len(x) - len(self.constraint_owners)
        slopes_at_zero = F - self.W @ (is_multiplier * x) - Q @ x

        def lone_costs(points: Vector) -> Vector:
            terms = points * (slopes_at_zero + (Q @ points.T).T / 2)
            return np.add.reduceat(terms[:, :n], players.offsets[:-1], axis=1)

        return LocalGame(
            players,
            self.suspects,
            lambda point: F + self.W @ (point - x),
            lambda _: self.W,
            lambda player, point: float(lone_costs(point[None])[0, player]),
            lone_costs,
            self.constraint_owners,
            least_gain=SLIGHT,
        )
