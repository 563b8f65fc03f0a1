"""Whether each player sits at a minimum, where the first-order conditions hold.

A player whose Lagrangian is convex at the point, and at two points beside it, passes at once. For
any other, we look among its feasible directions for one that curves down, and then follow the
slope along it. The points beside it expose x**3 and -x**4, whose curvature at 0 is zero.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, Mask, Matrix, Vector, dense
from equilib._support.jit import library
from equilib._support.memory import require_memory
from equilib.model.algebra.graphs import Compiled
from equilib.model.derivation.operators import Operator, joined
from equilib.model.parts import NOBODY
from equilib.problems.operators import diagonal_block, factors
from equilib.problems.own_costs import convex_players
from equilib.problems.players import Players
from equilib.problems.vi import VI

_BESIDE = 1e-3  # Of each variable's size: so far that a fourth power rises above rounding.
_NOISE = 1e-7  # Relative errors that a solved point may have.
_ROUNDING = 1e-13  # Relative. A few hundred roundings.
_MOST_FACES = 500  # The search is exact for up to eight constraints that bind at no price.


class Curvature:
    """F as the players believe it to be, around one point."""

    def __init__(self, believed: Operator, givens: Compiled, x: Vector, parameters: Vector) -> None:
        self._believed = believed
        self._held = np.concatenate([parameters, givens(x[: believed.aggregates.n], parameters)])

    def value(self, x: Vector) -> Vector:
        return self._believed(x, self._held)

    def jacobian(self, x: Vector) -> Matrix:
        return joined(*self._believed.jacobian(x, self._held))


class SecondOrder(NamedTuple):
    """`doubtful` marks the players that may not be convex. `owners` are the multipliers' in x."""

    believed: Operator
    givens: Compiled
    players: Players
    doubtful: Mask
    owners: Indices

    def objection(
        self, problem: VI, x: Vector, y: Vector, parameters: Vector
    ) -> tuple[str, Vector] | None:
        """Why x is no equilibrium, with a better start; or None."""
        if not self.doubtful.any():
            return None
        players, around = self.players, Curvature(self.believed, self.givens, x, parameters)
        sizes = np.maximum(abs(x), _BESIDE * np.minimum(1.0, problem.ub - problem.lb))
        sizes = np.where(x == 0, sizes / _BESIDE, sizes)
        step = _BESIDE * sizes * np.random.default_rng(0).uniform(0.5, 1, len(x))
        step[players.offsets[-1] :] = 0.0
        points = x, *(np.clip(x + sign * step, problem.lb, problem.ub) for sign in (1, -1))
        jacobians = [around.jacobian(point) for point in points]
        convex = np.all([convex_players(J, players) for J in jacobians], axis=0)
        if not (suspects := np.flatnonzero(self.doubtful & ~convex).tolist()):
            return None
        site, spans = _Site(problem, around, x, y, sizes, jacobians, self.owners), players.spans()
        for player in suspects:
            name = players.names[player]
            try:
                start = site.way_down(player, spans[player])
            except _Unsettled:
                return f"Player {name!r} is not convex here, and may sit at a saddle.", x
            if start is not None:
                return f"Player {name!r} sits at a maximum or a saddle of its own cost.", start
        return None


class _Unsettled(Exception):
    """There are too many faces to search."""


class _Site:
    """One point, with every constraint's normal, slack and multiplier."""

    def __init__(
        self,
        problem: VI,
        around: Curvature,
        x: Vector,
        y: Vector,
        sizes: Vector,
        jacobians: list[Matrix],
        owners: Indices,
    ) -> None:
        self._problem, self._around, self._x, self._sizes = problem, around, x, sizes
        self._jacobians, self._F, first = jacobians, around.value(x), len(x) - len(owners)
        D, U, self._V = map(sp.csr_array, factors(jacobians[0]))
        rows = sp.vstack([sp.csr_array(problem.A), sp.csr_array(problem.G)], format="csr")
        self._pull, self._normals = y @ rows, sp.vstack([rows, D[first:]], format="csc")
        self._U = sp.vstack([sp.csr_array((len(y), U.shape[1])), U[first:]], format="csr")
        self._rows, self._first = rows, first
        terms = abs(self._normals) @ abs(x) + abs(self._U) @ (abs(x) @ abs(self._V))
        self._prices, self._binds = np.r_[y, x[first:]], self._slacks(x) <= _NOISE * terms
        self._equal = np.r_[np.arange(len(y)) >= len(problem.b), problem.lb[first:] < 0]
        self._owners = np.r_[np.full(len(y), NOBODY), owners]

    def _slacks(self, x: Vector) -> Vector:
        linear = self._rows @ x + np.r_[self._problem.b, self._problem.h]
        return np.r_[linear, self._around.value(x)[self._first :]]

    def way_down(self, player: int, span: slice) -> Vector | None:
        """A point at which this player is better off, if it can slide there."""
        n, sizes = span.stop - span.start, self._sizes[span]
        require_memory(8.0 * n * n, "Checking a player that is not convex", "Restate its cost.")
        hessians = [
            dense(diagonal_block(J, span)) * np.outer(sizes, sizes) for J in self._jacobians
        ]
        firm, loose, forces = self._limits(player, span, hessians[0])
        for hessian in hessians:
            for direction in _downward(hessian, firm, loose):
                move = np.zeros(len(self._x))
                move[span] = sizes * (direction := direction / abs(direction).max())
                curve, terms = direction @ hessians[0] @ direction, abs(direction) @ forces
                if self._falls(move, curve, terms):
                    return self._bottom(
                        move, np.isin(self._owners, (player, NOBODY)) & ~self._binds
                    )
        return None

    def _limits(self, player: int, span: slice, hessian: Vector) -> tuple[Vector, Vector, Vector]:
        """In scaled units: the normals that bind at a price and at none; and the forces at work."""
        problem, x, sizes = self._problem, self._x[span], self._sizes[span]
        normals = sp.csr_array(self._normals[:, span] + self._U @ self._V[span].T)
        ours = np.isin(self._owners, (player, NOBODY)) & (self._binds | self._equal)
        ours = np.flatnonzero(ours & (np.diff(normals.indptr) > 0))
        rows, prices = normals[ours].toarray() * sizes, abs(self._prices[ours])
        push = (self._F - self._pull)[span] * sizes
        forces = abs(push) + prices @ abs(rows) + abs(hessian) @ abs(x / sizes)
        priced = self._equal[ours] | (prices[:, None] * abs(rows) > _NOISE * forces).any(axis=1)
        low = x - problem.lb[span] <= _NOISE * sizes
        high = problem.ub[span] - x <= _NOISE * sizes
        held, eye = (low & high) | ((low | high) & (abs(push) > _NOISE * forces)), np.eye(len(x))
        firm = np.vstack([rows[priced], eye[held]])
        loose = np.vstack([rows[~priced], eye[low & ~held], -eye[high & ~held]])
        return _unit_rows(firm), _unit_rows(loose), forces

    def _slope(self, move: Vector, length: float) -> float:
        """How the slope along `move` has changed after this length; NaN beyond the bounds."""
        there, problem = self._x + length * move, self._problem
        inside = np.clip(there, problem.lb, problem.ub)
        if (abs(there - inside) > _NOISE * length * self._sizes).any():
            return np.nan
        return float(move[move != 0] @ (self._around.value(inside) - self._F)[move != 0])

    def _falls(self, move: Vector, curve: float, terms: float) -> bool:
        def noise(length: float) -> float:
            return (_ROUNDING + _NOISE * length) * terms

        # Curvature that the slopes bear out is no rounding error, however short the step.
        for length in _BESIDE * 0.01 ** np.arange(7 if curve < 0 else 0):
            slope = self._slope(move, length)
            if slope < -noise(length) and abs(slope - curve * length) < -slope / 10:
                return True
        for length in _BESIDE * 10.0 ** np.arange(3):
            if abs(slope := self._slope(move, length)) > noise(length):
                return slope < 0
        return False

    def _bottom(self, move: Vector, ahead: Mask) -> Vector:
        """Roughly where the cost stops falling along `move`, or meets a constraint `ahead`."""
        length = _BESIDE
        while length > _ROUNDING and not self._slope(move, length) <= 0:
            length /= 2
        while length < 1 / _NOISE and self._slope(move, length) <= 0:
            if (self._slacks(self._x + length * move)[ahead] < 0).any():
                break
            length *= 1.2
        return np.clip(self._x + length * move, self._problem.lb, self._problem.ub)


def _unit_rows(rows: Vector) -> Vector:
    lengths = np.linalg.norm(rows, axis=1)
    return rows[lengths > 0] / lengths[lengths > 0, None]


def _downward(hessian: Vector, firm: Vector, loose: Vector) -> Iterator[Vector]:
    """Directions d of negative curvature with firm d = 0 and loose d >= 0.

    If there is one, there is one that is the least eigenvector on some face of that cone (Kaplan,
    2000). A face that is convex has no such face within it.
    """
    null_space = library("scipy.linalg").null_space
    waiting, seen = [frozenset[int]()], set[frozenset[int]]()
    while waiting:
        if (face := waiting.pop()) in seen:
            continue
        if len(seen) == _MOST_FACES:
            raise _Unsettled
        seen.add(face)
        held = np.vstack([firm, loose[sorted(face)]])
        basis = null_space(held, 1e-10) if len(held) else np.eye(len(hessian))
        if not basis.size:
            continue
        values, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
        if not values[0] < -_ROUNDING * abs(hessian).max():
            continue
        direction = basis @ vectors[:, 0]
        direction *= 1 if (loose @ direction).sum() >= 0 else -1
        feasible = [d for d in (direction, -direction) if (loose @ d >= -_NOISE).all()]
        yield from feasible
        if not feasible:  # The face that holds the worst offender is tried first.
            waiting += [face | {int(k)} for k in np.argsort(-(loose @ direction)) if k not in face]
