"""Convex quadratic games."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from equilib._support.arrays import Vector, as_vector
from equilib.errors import InvalidProblem
from equilib.problems.deviation import Verification, verify
from equilib.problems.local_game import NearlyConvex
from equilib.problems.operators import scale_rows
from equilib.problems.own_costs import players_costs, require_convex
from equilib.problems.players import Players
from equilib.problems.spectrum import is_symmetric
from equilib.problems.vi import AffineVI


class QuadraticGame(AffineVI):
    """A game in which player i minimises x_i'(W_ii x_i/2 + f_i + sum over j != i of W_ij x_j).

    Its solutions, as a VI, are the variational generalized Nash equilibria. Make one with
    `from_pseudogradient`, or player by player with `GameBuilder`.

    Parameters
    ----------
    W, f, sizes, names, **constraints : as for `from_pseudogradient`
    """

    players: Players

    def __init__(
        self, W: Any, f: Any, sizes: Any, *, names: Sequence[str] | None = None, **constraints: Any
    ) -> None:
        super().__init__(W, f, **constraints)
        self.players = Players.of(sizes, names, self.n).for_rows(self.A, self.G)
        self._check_convexity()

    @classmethod
    def from_pseudogradient(
        cls, W: Any, f: Any, sizes: Any, *, names: Sequence[str] | None = None, **constraints: Any
    ) -> Self:
        """The game whose players' stacked gradients are W x + f.

        Parameters
        ----------
        W, f : as for `AffineVI`. Each diagonal block of W must be symmetric and semidefinite.
        sizes : each player's number of variables
        names : the players' names; by default "player 1", "player 2", ...
        **constraints : A, b, G, h, lb, ub, name and description, as for `VI`
        """
        return cls(W, f, sizes, names=names, **constraints)

    @property
    def is_potential(self) -> bool:
        """Whether W is symmetric, so that the equilibrium minimises one common function."""
        return is_symmetric(self.W)

    def with_weights(self, weights: Any) -> Self:
        """The game with player i's gradient multiplied by weights[i] (Rosen, 1965).

        Its solution is the normalised equilibrium in which player i pays price / weights[i] for a
        shared constraint. Costs are still reported unweighted.

        Parameters
        ----------
        weights : one positive number for each player
        """
        new = checked_weights(weights, self.players)
        change = (new / self._weights)[self.players.owners]
        twin = self.replace(W=scale_rows(self.W, change), f=change * self.f)
        twin.players = replace(self.players, weights=new)
        return twin

    def costs(self, x: Any) -> Vector:
        """Each player's cost at x.

        Parameters
        ----------
        x : a point
        """
        return (
            players_costs(self.W, self.f, self.players, as_vector("x", x, self.n)) / self._weights
        )

    def verify(self, x: Any) -> Verification:
        """What each player could gain at x by deviating alone. No multipliers are needed.

        Parameters
        ----------
        x : a point
        """
        return verify(self, self.players, as_vector("x", x, self.n), self._weights)

    @property
    def _weights(self) -> Vector:
        weights = self.players.weights
        return np.ones(len(self.players)) if weights is None else weights

    def _assign(self, data: dict[str, Any]) -> None:
        super()._assign(data)
        if "W" in data:
            self._check_convexity()

    def _check_convexity(self) -> None:
        if (nearly := require_convex(self.W, self.players)).any():
            self._nearly_convex = NearlyConvex(self.players, nearly, self.W)


def checked_weights(weights: Any, players: Players) -> Vector:
    """One positive weight for each player."""
    values = as_vector("weights", weights, len(players))
    if values.min() <= 0:
        at = int(values.argmin())
        raise InvalidProblem(f"weights[{at}] is {values[at]:g}; it must be positive.")
    return values
