"""Rays from a point along which each player, moving alone, keeps its linearised constraints."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, Mask, Matrix, Vector
from equilib._support.jit import library
from equilib.optimality.candidate import ACTIVE, FEASIBLE, Candidate
from equilib.problems.local_game import SHARED
from equilib.problems.operators import split_by_owner

# Directions times variables, for an ordinary and for a thorough search. So the work stays the same
# as models grow, until only the first direction is left.
_BUDGET, _THOROUGH_BUDGET = 1024, 200_000
_MAX_RANDOM, _MAX_RANDOM_THOROUGH = 2, 100
_RESIDUE = 1e-12  # So small a variable is zero, and says nothing of its own size.
_MAX_ROWS = 500  # Of one player. With more, a ray is dear to find and is soon blocked.


def feasible_rays(at: Candidate, thorough: bool) -> Iterator[tuple[Vector, Vector]]:
    """Directions over the players' variables, each with every player's longest step along it."""
    players = at.game.players
    n, owners = players.offsets[-1], players.owners
    if not (roaming := at.game.suspects & np.logical_not(at.game.confined)).any():
        return
    x, lb, ub = at.x[:n], at.problem.lb[:n], at.problem.ub[:n]
    sizes = np.where(abs(x) > _RESIDUE, abs(x), np.minimum(1.0, ub - lb))
    at_lower, at_upper = x - lb <= ACTIVE * sizes, ub - x <= ACTIVE * sizes
    rows = _OwnRows(at, sizes * ~(at_lower | at_upper), roaming)

    def ray(direction: Vector, held: bool) -> tuple[Vector, Vector]:
        direction = rows.project(direction, held)
        room = np.where(direction == 0, np.inf, np.where(direction < 0, lb - x, ub - x) / direction)
        longest = np.minimum.reduceat(room, players.offsets[:-1])
        rows.limit(direction, longest)
        return direction, np.where(np.bincount(owners, abs(direction) > ACTIVE * sizes), longest, 0)

    for shares in _directions(x, np.arange(n) - players.offsets[owners], thorough):
        for wish in shares * sizes, -shares * sizes:
            wish[np.where(wish < 0, at_lower, at_upper) | ~rows.roaming[owners]] = 0.0
            if not wish.any():
                continue
            direction, longest = ray(wish, False)
            # A player that an active inequality blocks runs along it.
            if (blocked := (longest < ACTIVE) & (np.bincount(owners, wish != 0) > 0)).any():
                along, further = ray(wish, True)
                direction = np.where(blocked[owners], along, direction)
                longest = np.where(blocked, further, longest)
            if longest.any():
                yield direction, longest


def _directions(x: Vector, axis: Indices, thorough: bool) -> Iterator[Vector]:
    """In units of the sizes: outwards, along each player's axes, and along a few axes at once."""
    yield np.where(x < 0, -1.0, 1.0)
    if (dimension := axis.max() + 1) == 1:
        return
    count = (_THOROUGH_BUDGET if thorough else _BUDGET) // len(x)
    for k in range(min(dimension, count)):
        yield 1.0 * (axis == k)
    rng = np.random.default_rng(0)
    for k in range(min(_MAX_RANDOM_THOROUGH if thorough else _MAX_RANDOM, count)):
        chosen = rng.random(len(x)) < (2 + k % 3) / dimension
        yield (
            chosen * rng.choice([-1.0, 1.0], len(x)) * (rng.uniform(0.2, 1, len(x)) if k % 2 else 1)
        )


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
