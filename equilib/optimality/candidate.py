"""A point that meets the first-order conditions, and what a player gains by leaving it.

Let a player move by d, and let that change its cost by dc and the slacks of its constraints by dg.
If its problem is convex, then for the multipliers m at the point

    dc >= F'd + m'dg.

The right side is never negative at an exact solution, but may be within a tolerance. So only what
dc falls short of both it and zero is a gain, and a convex player has none at any tolerance.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Mask, Vector
from equilib.problems.local_game import SHARED, LocalGame
from equilib.problems.operators import factors
from equilib.problems.vi import VI

ACTIVE = 1e-7  # Of a constraint's terms: the slack that it may have at a solved point, and bind.
ROUNDING = 1e-13  # Relative. A few hundred roundings.
FEASIBLE = 1e-10  # Of a constraint's terms: by how much a move may add to its violation.
_LEAST_JITTER = 1e-12  # Relative. Enough to stir up all the rounding in a cost.
_BISECTIONS = 12  # A point this near a constraint is as good a start as one on it.
_SAFETY = 100.0  # A gain must be this many times the noise that was seen in the cost.


class Gain(NamedTuple):
    """`x` is the point with this player alone moved. `amount` is NaN if the test is undecided."""

    player: int
    name: str
    amount: float
    x: Vector


class Candidate:
    """One point, with every constraint: the rows of A and G, then those with multipliers in x.

    Attributes
    ----------
    F, jacobian : as the players see them at x
    slacks, multipliers, owners, is_equality, is_active : of each constraint
    normals, U, V : the constraints' Jacobian is normals + U V'
    """

    def __init__(self, problem: VI, game: LocalGame, x: Vector, y: Vector, residual: float) -> None:
        self.problem, self.game, self.x, self.residual = problem, game, x, residual
        self.spans, self._first = game.players.spans(), len(x) - len(game.constraint_owners)
        self.F, self.jacobian, first = game.gradients(x), game.jacobian(x), self._first
        D, U, self.V = map(sp.csr_array, factors(self.jacobian))
        self._rows = sp.vstack([sp.csr_array(problem.A), sp.csr_array(problem.G)], format="csr")
        self.bound_multipliers = self.F - y @ self._rows
        self.normals = sp.vstack([self._rows, D[first:]], format="csc")
        self.U = sp.vstack([sp.csr_array((len(y), U.shape[1])), U[first:]], format="csr")
        self._magnitudes = abs(self.normals), abs(self.U), abs(self.V).T
        self._F_terms = abs(D) @ abs(x) + abs(U) @ (self._magnitudes[2] @ abs(x))
        self.slacks, self.multipliers = self._slacks_at(x), np.r_[y, x[first:]]
        self.owners = np.r_[np.full(len(y), SHARED), game.constraint_owners]
        self.is_equality = np.r_[np.arange(len(y)) >= len(problem.b), problem.lb[first:] < 0]
        self.is_active = self.is_equality | (self.slacks <= ACTIVE * self.terms(x))

    def _slacks_at(self, point: Vector) -> Vector:
        linear = self._rows @ point + np.r_[self.problem.b, self.problem.h]
        if self._first == len(point):
            return linear
        return np.r_[linear, self.game.gradients(point)[self._first :]]

    def binds(self, player: int) -> Mask:
        """The constraints that this player must respect."""
        return (self.owners == player) | (self.owners == SHARED)

    def moved(self, player: int, point: Vector) -> Vector:
        """x, with this player's part taken from `point`."""
        x = self.x.copy()
        x[self.spans[player]] = point[self.spans[player]]
        return x

    def is_feasible(self, player: int, point: Vector, allowed: Vector | float = 0.0) -> bool:
        """Whether the move adds no more than rounding, and what is `allowed`, to any violation."""
        worse = self._violations(self._slacks_at(point)) - self._violations(self.slacks)
        return bool((worse <= allowed + FEASIBLE * self.terms(point))[self.binds(player)].all())

    def feasible_share(self, player: int, point: Vector, allowed: Vector | float = 0.0) -> float:
        """Of the way to an infeasible point."""
        move, outside = point - self.x, 1.0
        while outside > ROUNDING and not self.is_feasible(
            player, self.x + outside / 16 * move, allowed
        ):
            outside /= 16
        inside = outside / 16 * (outside > ROUNDING)
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            feasible = self.is_feasible(player, self.x + middle * move, allowed)
            inside, outside = (middle, outside) if feasible else (inside, middle)
        return inside

    def gain(self, player: int, point: Vector) -> Gain | None:
        """What this player gains at a feasible point, if the gain is beyond doubt."""
        slacks, game = self._slacks_at(point), self.game
        before, after, span = (
            game.cost(player, self.x),
            game.cost(player, point),
            self.spans[player],
        )
        explained = float(self.F[span] @ (point - self.x)[span]) + self._priced(player, slacks)
        noise = self._noise(player, self.x, before) + self._noise(player, point, after)
        noise += ROUNDING * float(self._F_terms[span] @ abs(point - self.x)[span])
        if not after - before < min(explained, 0.0) - noise - game.least_gain * abs(before):
            return None
        return Gain(player, game.players.names[player], before - after, point)

    def lagrangian_gain(self, player: int, point: Vector) -> Gain:
        """For a move along a curved constraint's tangent, which leaves it slightly."""
        fall = self.game.cost(player, self.x) - self.game.cost(player, point)
        amount = fall + self._priced(player, self._slacks_at(point))
        return Gain(player, self.game.players.names[player], amount, point)

    def _priced(self, player: int, slacks: Vector) -> float:
        """m'dg, for the constraints whose multipliers F holds."""
        ours = self.binds(player) & (self.multipliers != 0)
        ours[: self._rows.shape[0]] = False
        return float(self.multipliers[ours] @ (slacks[ours] - self.slacks[ours]))

    def terms(self, point: Vector) -> Vector:
        normals, U, V_transposed = self._magnitudes
        return normals @ abs(point) + U @ (V_transposed @ abs(point))

    def _violations(self, slacks: Vector) -> Vector:
        return np.where(self.is_equality, abs(slacks), np.maximum(-slacks, 0.0))

    def _noise(self, player: int, point: Vector, cost: float) -> float:
        """How the cost moves with its own rounding, and with the errors in rivals' choices."""
        if np.isinf(cost):
            return 0.0
        jitter = max(self.residual, _LEAST_JITTER)
        shares = 1 + jitter * np.random.default_rng(0).uniform(-1, 1, (3, len(point)))
        nearby = np.clip(shares * point, self.problem.lb, self.problem.ub)
        changes = [abs(self.game.cost(player, x) - cost) for x in nearby]
        return _SAFETY * float(np.nan_to_num(changes).max()) + ROUNDING * abs(cost)
