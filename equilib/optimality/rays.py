"""Rays from a point along which each player, moving alone, keeps its linearised constraints."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, Mask, Matrix, Vector
from equilib._support.jit import library
from equilib.optimality.candidate import ACTIVE, FEASIBLE, Candidate
from equilib.problems.local_game import SHARED
from equilib.problems.operators import split_by_owner

# Directions times variables, for an ordinary and for a thorough search. An ordinary one that cannot
# afford every axis takes the first direction alone.
_BUDGET, _THOROUGH_BUDGET = 1024, 200_000
# Random directions cover a space of few dimensions, and are only a token in any other.
LOW_DIMENSION, _MANY, _TOKEN, _THOROUGH = 4, 8, 2, 100
_RESIDUE = 1e-12  # So small a variable is zero, and says nothing of its own size.
_MAX_ROWS = 500  # Of one player. With more, a ray is dear to find and is soon blocked.


class Ray:
    """A `direction` over the players' variables, and each player's `longest` step along it."""

    def __init__(self, at: Candidate, direction: Vector, longest: Vector) -> None:
        self.direction, self.longest = direction, longest
        self._x, self._lb, self._ub = at.x, at.problem.lb, at.problem.ub
        unmoved = np.zeros(len(at.x) - len(direction), int)
        self._step = np.concatenate([direction, unmoved])
        self._owners = np.concatenate([at.game.players.owners, unmoved])

    def point(self, lengths: Vector) -> Vector:
        point = self._x + lengths.take(self._owners) * self._step
        return np.minimum(np.maximum(point, self._lb, out=point), self._ub, out=point)


class Rays:
    """Makes the rays from one point."""

    def __init__(self, at: Candidate) -> None:
        self._at, self._players, n = at, at.game.players, at.game.players.offsets[-1]
        x, lb, ub = at.x[:n], at.problem.lb[:n], at.problem.ub[:n]
        self._sizes = sizes = np.where(abs(x) > _RESIDUE, abs(x), np.minimum(1.0, ub - lb))
        self._x, self._down, self._up = x, lb - x, ub - x
        self._at_lower, self._at_upper = x - lb <= ACTIVE * sizes, ub - x <= ACTIVE * sizes
        roaming = at.game.suspects & np.logical_not(at.game.confined)
        self._rows = _OwnRows(at, sizes * ~(self._at_lower | self._at_upper), roaming)

    def spread(self, thorough: bool) -> Iterator[Ray]:
        axis = np.arange(len(self._x)) - self._players.offsets[self._players.owners]
        for shares in _directions(self._x, axis, thorough):
            yield from self._towards(shares * self._sizes, -shares * self._sizes)

    def beside(self, moves: Vector, angle: float, rng: np.random.Generator) -> Iterator[Ray]:
        """Each player's move, turned both ways about a random axis."""
        owners, shares = self._players.owners, moves / np.maximum(self._sizes, _RESIDUE)
        squares, turn = np.bincount(owners, shares**2), rng.standard_normal(len(moves))
        turn -= shares * np.nan_to_num(np.bincount(owners, turn * shares) / squares)[owners]
        turn *= np.nan_to_num(np.sqrt(squares / np.bincount(owners, turn**2)), posinf=0.0)[owners]
        turn *= angle * self._sizes * (self._players.sizes > 1)[owners]
        return self._towards(moves + turn, moves - turn)

    def _towards(self, *wishes: Vector) -> Iterator[Ray]:
        owners = self._players.owners
        for wish in wishes:
            wish[
                np.where(wish < 0, self._at_lower, self._at_upper) | ~self._rows.roaming[owners]
            ] = 0.0
            if not wish.any():
                continue
            direction, longest = self._projected(wish, keeps_active=False)
            # A player that an active inequality blocks runs along it.
            if (blocked := (longest < ACTIVE) & (np.bincount(owners, wish != 0) > 0)).any():
                along, further = self._projected(wish, keeps_active=True)
                direction = np.where(blocked[owners], along, direction)
                longest = np.where(blocked, further, longest)
            if longest.any():
                yield Ray(self._at, direction, longest)

    def _projected(self, wish: Vector, keeps_active: bool) -> tuple[Vector, Vector]:
        direction, players = self._rows.project(wish, keeps_active), self._players
        room = np.where(direction < 0, self._down, self._up) / direction
        longest = np.minimum.reduceat(np.where(direction == 0, np.inf, room), players.offsets[:-1])
        self._rows.limit(direction, longest)
        moves = np.bincount(players.owners, abs(direction) > ACTIVE * self._sizes)
        return direction, np.where(moves, longest, 0.0)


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


class _OwnRows:
    """The constraints, linearised, and cut into one row for each player that they bind.

    `weights` say how readily each variable moves to keep a row.
    """

    def __init__(self, at: Candidate, weights: Vector, roaming: Mask) -> None:
        players, self._weights, self.roaming = at.game.players, weights, roaming
        self._projections: dict[bool, Callable[[Vector], Vector]] = {}
        self._owners = np.empty(0, int)
        if not len(at.slacks):
            return
        n = len(weights)
        normals = sp.csr_array(at.normals[:, :n] + at.U @ at.V[:n].T)
        normals.sort_indices()
        C, source = split_by_owner(normals, players.owners)
        owners = players.owners[C.indices[C.indptr[:-1]]]
        binding = (at.owners[source] == owners) | (at.owners[source] == SHARED)
        active = np.bincount(owners[binding & at.is_active[source]], minlength=len(players))
        self.roaming = roaming & (active <= _MAX_ROWS)
        kept = np.flatnonzero(binding & self.roaming[owners])
        self._C, self._owners, source = C[kept], owners[kept], source[kept]
        self._is_equality, self._is_active = at.is_equality[source], at.is_active[source]
        self._slacks = np.where(self._is_equality, 0.0, np.maximum(at.slacks[source], 0.0))

    def project(self, direction: Vector, keeps_active: bool) -> Vector:
        if not len(self._owners):
            return direction
        if keeps_active not in self._projections:
            held = self._is_active if keeps_active else self._is_equality
            self._projections[keeps_active] = _projection(self._C[held], self._weights)
        return self._projections[keeps_active](direction)

    def limit(self, direction: Vector, longest: Vector) -> None:
        """The ratio test."""
        if len(self._owners):
            rates = self._C @ direction
            rates = np.where(self._is_equality, abs(rates), -rates)
            closing = rates > FEASIBLE * (abs(self._C) @ abs(direction))
            np.minimum.at(longest, self._owners[closing], self._slacks[closing] / rates[closing])


def _projection(C: Matrix, weights: Vector) -> Callable[[Vector], Vector]:
    """The least weighted change of a direction d that makes C d zero, as far as any does."""
    lengths = np.sqrt(C.power(2) @ weights**2)
    if not lengths.any():
        return lambda direction: direction
    C = sp.diags_array(1 / lengths[lengths > 0]) @ C[lengths > 0]
    weighted, (m, n) = C @ sp.diags_array(weights), C.shape
    blocks = [[sp.eye_array(n), weighted.T], [weighted, -FEASIBLE * sp.eye_array(m)]]
    solve = library("scipy.sparse.linalg").splu(sp.block_array(blocks, format="csc")).solve

    def project(direction: Vector) -> Vector:
        for _ in range(2):  # The second pass takes out what the regularisation has left.
            direction = direction - weights * solve(np.r_[np.zeros(n), C @ direction])[:n]
        return direction

    return project
