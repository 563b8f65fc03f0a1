"""Rays from a point along which each player, moving alone, keeps its linearised constraints."""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Mask, Vector
from equilib.optimality.candidate import ACTIVE, FEASIBLE, Candidate
from equilib.optimality.entries import Entries, kkt_solver

# Directions times variables, for an ordinary and for a thorough search. An ordinary one that cannot
# afford every axis takes the first direction alone.
_BUDGET, _THOROUGH_BUDGET = 1024, 200_000
_AT_ONCE = 2**14  # Likewise. A hundred samples of each then take some megabytes.
# Random directions cover a space of few dimensions, and are only a token in any other.
LOW_DIMENSION, _MANY, _TOKEN, _THOROUGH = 4, 8, 2, 100
_RESIDUE = 1e-12  # So small a variable is zero, and says nothing of its own size.
_MAX_ROWS = 500  # Of one player. With more, a ray is dear to find and is soon blocked.


class Rays(NamedTuple):
    """Each row has a direction over the players' variables, and each player's longest step."""

    directions: Vector
    longest: Vector

    def take(self, rows: Indices | slice) -> "Rays":
        return Rays(self.directions[rows], self.longest[rows])

    def points(self, at: Candidate, lengths: Vector) -> Vector:
        """One on each ray. `lengths` has a column for each player."""
        points, owners = np.empty((len(lengths), len(at.x))), at.game.players.owners
        points[:] = at.x
        points[:, : len(owners)] += lengths.take(owners, axis=1) * self.directions
        return np.minimum(np.maximum(points, at.problem.lb, out=points), at.problem.ub, out=points)


class FeasibleCone:
    """The directions in which players can leave a point.

    Attributes
    ----------
    sizes, is_inside : each variable's own size, and whether it is off its bounds
    roaming : the players that are tried
    """

    def __init__(self, at: Candidate) -> None:
        self._at, self._players, n = at, at.game.players, at.game.players.offsets[-1]
        x, lb, ub = at.x[:n], at.problem.lb[:n], at.problem.ub[:n]
        self.sizes = sizes = np.where(abs(x) > _RESIDUE, abs(x), np.minimum(1.0, ub - lb))
        self._x, self._down, self._up = x, lb - x, ub - x
        self._at_lower, self._at_upper = x - lb <= ACTIVE * sizes, ub - x <= ACTIVE * sizes
        self.is_inside = ~(self._at_lower | self._at_upper)
        normals, source, self._row_owners = at.own_rows
        active = np.bincount(self._row_owners, at.is_active[source], len(self._players))
        self.roaming = at.game.suspects & np.logical_not(at.game.confined) & (active <= _MAX_ROWS)
        self._normals = normals.where(self.roaming[self._row_owners][normals.rows])
        self._is_equality, self._is_active = at.is_equality[source], at.is_active[source]
        self._slacks = np.where(self._is_equality, 0.0, np.maximum(at.slacks[source], 0.0))
        if len(source):
            self._C = self._normals.to_scipy(len(source), n)
            self._magnitudes = abs(self._C)
        self._projection = cache(self._find_projection)

    def spread(self, thorough: bool) -> Iterator[Rays]:
        axis = np.arange(len(self._x)) - self._players.offsets[self._players.owners]
        wishes = (
            sign * shares for shares in _directions(self._x, axis, thorough) for sign in (1, -1)
        )
        while some := list(islice(wishes, max(1, _AT_ONCE // len(axis)))):
            yield self._towards(np.array(some) * self.sizes)

    def beside(self, moves: Vector, angle: float, rng: np.random.Generator) -> Rays:
        """Each player's move, turned both ways about a random axis."""
        owners, shares = self._players.owners, moves / np.maximum(self.sizes, _RESIDUE)
        squares, turn = np.bincount(owners, shares**2), rng.standard_normal(len(moves))
        turn -= shares * np.nan_to_num(np.bincount(owners, turn * shares) / squares)[owners]
        turn *= np.nan_to_num(np.sqrt(squares / np.bincount(owners, turn**2)), posinf=0.0)[owners]
        turn *= angle * self.sizes * (self._players.sizes > 1)[owners]
        return self._towards(np.array([moves + turn, moves - turn]))

    def held_rows(self, weights: Vector, keeps_active: bool) -> tuple[Entries, int]:
        """The equalities, or all active rows, of length 1 under these weights; and their number."""
        held = self._is_active if keeps_active else self._is_equality
        lengths = self._normals.scaled(weights).lengths(len(held))
        is_kept = held & (lengths > 0)
        rows = self._normals.scaled(np.ones(len(weights)), 1 / lengths).of_rows(is_kept)
        return rows, int(is_kept.sum())

    def _towards(self, wishes: Vector) -> Rays:
        owners = self._players.owners
        wishes[np.where(wishes < 0, self._at_lower, self._at_upper) | ~self.roaming[owners]] = 0.0
        directions, longest = self._projected(wishes, keeps_active=False)
        # A player that an active inequality blocks runs along it.
        if (blocked := (longest < ACTIVE) & self._by_player(np.logical_or, wishes != 0)).any():
            along, further = self._projected(wishes, keeps_active=True)
            directions = np.where(blocked[:, owners], along, directions)
            longest = np.where(blocked, further, longest)
        return Rays(directions, longest).take(np.flatnonzero(longest.any(axis=1)))

    def _by_player(self, reduction: np.ufunc, values: Vector | Mask) -> Any:
        return reduction.reduceat(values, self._players.offsets[:-1], axis=1)

    def _projected(self, wishes: Vector, keeps_active: bool) -> Rays:
        directions = self._projection(keeps_active)(wishes)
        room = np.where(directions < 0, self._down, self._up) / directions
        longest = self._by_player(np.minimum, np.where(directions == 0, np.inf, room))
        if len(self._slacks):
            self._ratio_test(directions, longest)
        moves = self._by_player(np.logical_or, abs(directions) > ACTIVE * self.sizes)
        return Rays(directions, np.where(moves, longest, 0.0))

    def _ratio_test(self, directions: Vector, longest: Vector) -> None:
        rates = self._C @ directions.T
        rates = np.where(self._is_equality[:, None], abs(rates), -rates)
        row, ray = (rates > FEASIBLE * (self._magnitudes @ abs(directions.T))).nonzero()
        np.minimum.at(longest, (ray, self._row_owners[row]), self._slacks[row] / rates[row, ray])

    def _find_projection(self, keeps_active: bool) -> Callable[[Vector], Vector]:
        """The least relative change of each direction d that makes C d zero, as far as any does."""
        weights = self.sizes * self.is_inside
        C, count = self.held_rows(weights, keeps_active)
        if not count:
            return lambda directions: directions
        shape = _, n = count, len(weights)
        identity, rows = Entries(np.arange(n), np.arange(n), np.ones(n)), C.to_scipy(*shape)
        solve = kkt_solver(identity, C.scaled(weights), shape, FEASIBLE)

        def project(directions: Vector) -> Vector:
            for _ in range(2):  # The second pass takes out what the regularisation has left.
                right = np.concatenate([0 * directions.T, rows @ directions.T])
                directions = directions - weights * solve(right)[:n].T
            return directions

        return project


def _directions(x: Vector, axis: Indices, thorough: bool) -> Iterator[Vector]:
    """In units of the sizes: outwards, along each player's axes, and along a few axes at once."""
    yield np.where(x < 0, -1.0, 1.0)
    dimension, count = axis.max() + 1, (_THOROUGH_BUDGET if thorough else _BUDGET) // len(x)
    if dimension == 1 or not (thorough or dimension <= count):
        return
    for k in range(min(dimension, count)):
        yield 1.0 * (axis == k)
    rng = np.random.default_rng(0)
    most = _THOROUGH if thorough else _MANY if dimension <= LOW_DIMENSION else _TOKEN
    for k in range(min(most, count)):
        chosen, shares = rng.random(len(x)) < (2 + k % 3) / dimension, rng.standard_normal(len(x))
        yield chosen * (np.sign(shares) if k % 4 == 0 else shares)
