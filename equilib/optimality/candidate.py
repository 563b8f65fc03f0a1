"""A point that meets the first-order conditions, and what a player gains by leaving it.

Let a player move by d, and let that change its cost by dc and the slacks of its constraints by dg.
If its problem is convex, then for the multipliers m at the point

    dc >= F'd + m'dg.

The right side is never negative at an exact solution, but may be within a tolerance. So only what
dc falls short of both it and zero is a gain, and a convex player has none at any tolerance.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Mask, Vector
from equilib._support.csr import Csr
from equilib.optimality.entries import Entries, multiplied_out
from equilib.problems.local_game import SHARED, LocalGame
from equilib.problems.operators import factors
from equilib.problems.vi import VI

ACTIVE = 1e-7  # Of a constraint's terms: the slack that it may have at a solved point, and bind.
ROUNDING = 1e-13  # Relative. A few hundred roundings.
FEASIBLE = 1e-10  # Of a constraint's terms: by how much a move may add to its violation.
_LEAST_JITTER = 1e-12  # Relative. Enough to stir up all the rounding in a cost.
JITTERS = 24  # So many tries do not all miss the rounding in a cost.
_BISECTIONS = 12  # A point this near a constraint is as good a start as one on it.
SAFETY = 100.0  # A gain must be this many times the noise that was seen in the cost.


class Gain(NamedTuple):
    """`x` is the point with this player alone moved. `amount` is NaN if the test is undecided.

    An endless gain grows for as far as it was followed.
    """

    player: int
    name: str
    amount: float
    x: Vector
    is_endless: bool = False


class OwnRows(NamedTuple):
    """The constraints' normals, cut into one row for each player that they bind and hold."""

    normals: Entries
    source: Indices  # Each row's constraint.
    owners: Indices


class Candidate:
    """One point, with every constraint: the rows of A and G, then those with multipliers in x.

    Attributes
    ----------
    F, jacobian : as the players see them at x
    slacks, multipliers, owners, is_equality, is_active : of each constraint
    """

    def __init__(self, problem: VI, game: LocalGame, x: Vector, y: Vector, residual: float) -> None:
        self.problem, self.game, self.x, self.residual = problem, game, x, residual
        self.spans, self._first = game.players.spans(), len(x) - len(game.constraint_owners)
        self.F, self.jacobian, first = game.gradients(x), game.jacobian(x), self._first
        self._rows = Csr.of(problem.A).above(Csr.of(problem.G))
        self._offsets = np.concatenate([problem.b, problem.h])
        self.slacks = np.concatenate([self._rows.times(x) + self._offsets, self.F[first:]])
        self.multipliers = np.concatenate([y, x[first:]])
        self.owners = np.concatenate([np.full(len(y), SHARED), game.constraint_owners])
        is_linear_equality = np.arange(len(y)) >= len(problem.b)
        self.is_equality = np.concatenate([is_linear_equality, problem.lb[first:] < 0])
        self.is_active = self.is_equality | (self.slacks <= ACTIVE * self.terms(x))

    @cached_property
    def bound_multipliers(self) -> Vector:
        rows, columns, values = Entries.of(self._rows)
        return self.F - np.bincount(columns, values * self.multipliers[rows], len(self.x))

    @cached_property
    def own_rows(self) -> OwnRows:
        normals, owners = self._rows, self.game.players.owners
        if self._first < len(self.x):
            D, U, V = factors(self.jacobian)
            normals = normals.above(multiplied_out(D[self._first :], U[self._first :], V))
        found = Entries.of(normals)
        found = found.where((found.columns < len(owners)) & (found.values != 0))
        whose, binds = owners[found.columns], self.owners[found.rows]
        kept = np.flatnonzero((binds == whose) | (binds == SHARED))
        kept = kept[whose[kept].argsort(kind="stable")]
        found, whose, is_first = found.where(kept), whose[kept], np.ones(len(kept), bool)
        is_first[1:] = (found.rows[1:] != found.rows[:-1]) | (whose[1:] != whose[:-1])
        rows = is_first.cumsum() - 1
        return OwnRows(found._replace(rows=rows), found.rows[is_first], whose[is_first])

    def _slacks_at(self, point: Vector) -> Vector:
        linear = self._rows.times(point) + self._offsets
        if self._first == len(point):
            return linear
        return np.concatenate([linear, self.game.gradients(point)[self._first :]])

    def owners_where(self, chosen: Mask) -> Indices:
        """For all of x: the owners of these of the players' variables, and -1 elsewhere."""
        owners = np.full(len(self.x), -1)
        owners[: len(chosen)] = np.where(chosen, self.game.players.owners, -1)
        return owners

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
        excess = min(explained, 0.0) - (after - before) - game.least_gain * abs(before)
        excess -= ROUNDING * float(self._terms_of_F(self.x)[span] @ abs(point - self.x)[span])
        if not excess > 0:
            return None
        if not excess > self._noise(player, self.x, before) + self._noise(player, point, after):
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
        ours[: self._rows.height] = False
        return float(self.multipliers[ours] @ (slacks[ours] - self.slacks[ours]))

    def terms(self, point: Vector) -> Vector:
        """The size of those in each constraint."""
        linear = _magnitudes(self._rows).times(abs(point))
        if self._first == len(point):
            return linear
        return np.concatenate([linear, self._terms_of_F(point)[self._first :]])

    def _terms_of_F(self, point: Vector) -> Vector:
        D, *low_rank = self._magnitudes
        terms = D.times(abs(point))
        if low_rank:
            terms += low_rank[0].times(low_rank[1].times(abs(point)))
        return terms

    @cached_property
    def _magnitudes(self) -> list[Csr]:
        D, U, V = factors(self.jacobian)
        parts = [Csr.of(D), Csr.of(U), Csr.of(V).transposed()] if U.shape[1] else [Csr.of(D)]
        return [_magnitudes(part) for part in parts]

    def _violations(self, slacks: Vector) -> Vector:
        return np.where(self.is_equality, abs(slacks), np.maximum(-slacks, 0.0))

    def _noise(self, player: int, point: Vector, cost: float) -> float:
        """How the cost moves with its own rounding, and with the errors in rivals' choices."""
        if np.isinf(cost):
            return 0.0
        jitter, rng = max(self.residual, _LEAST_JITTER), np.random.default_rng(0)
        # Where a cost's terms cancel, as at zero profit, its rounding is often 0 a few times over.
        for _ in range(JITTERS // 3):
            shares = 1 + jitter * rng.uniform(-1, 1, (3, len(point)))
            nearby = np.clip(shares * point, self.problem.lb, self.problem.ub)
            changes = [abs(self.game.cost(player, x) - cost) for x in nearby]
            if change := float(np.nan_to_num(changes).max()):
                break
        return SAFETY * change + ROUNDING * abs(cost)


def _magnitudes(matrix: Csr) -> Csr:
    return matrix._replace(values=abs(matrix.values))
