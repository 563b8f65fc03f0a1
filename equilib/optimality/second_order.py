"""The second-order test: whether a player can gain by a small move.

A player whose Lagrangian is convex at the point, and at two points beside it, passes at once. For
any other, we look among its feasible directions for one that curves down, and then follow the
slope along it. The points beside it expose x**3 and -x**4, whose curvature at 0 is zero.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Matrix, Vector, dense
from equilib._support.jit import library
from equilib._support.memory import require_memory
from equilib.optimality.candidate import ACTIVE, ROUNDING, Candidate, Gain
from equilib.problems.operators import diagonal_block
from equilib.problems.own_costs import STRICT, convex_players

_BESIDE = 1e-3  # Of each variable's size: so far that a fourth power rises above rounding.
_AMPLIFIED = 1e3  # A point's curvature can be off by so many times its residual.
_STRAY = 0.25  # Of an active constraint's terms. Further off, its tangent says nothing of it.
_PENALTY = 1e3  # More would round away curvature that the exact search can see.
_MAX_FACES = 500  # The search is exact for up to eight constraints that bind at no price.


def local_gains(at: Candidate) -> Iterator[Gain]:
    problem, game, x = at.problem, at.game, at.x
    sizes = np.maximum(abs(x), _BESIDE * np.minimum(1.0, problem.ub - problem.lb))
    sizes = np.where(x == 0, sizes / _BESIDE, sizes)
    step = _BESIDE * sizes * np.random.default_rng(0).uniform(0.5, 1, len(x))
    step[game.players.offsets[-1] :] = 0.0
    beside = (np.clip(x + sign * step, problem.lb, problem.ub) for sign in (1, -1))
    jacobians = [at.jacobian, *map(game.jacobian, beside)]
    convex = np.all([convex_players(J, game.players, STRICT) for J in jacobians], axis=0)
    for player in np.flatnonzero(game.suspects & ~convex).tolist():
        try:
            lower = _OwnProblem(at, player, sizes).descend(jacobians)
        except _TooManyFaces:
            yield Gain(player, game.players.names[player], np.nan, x)
            continue
        if lower is not None:
            gain = at.lagrangian_gain(player, lower)
            if not (game.least_gain and gain.amount <= game.least_gain * abs(game.cost(player, x))):
                yield gain


class _TooManyFaces(Exception):
    pass


class _OwnProblem:
    """One player's problem, with its variables in units of their `sizes`."""

    def __init__(self, at: Candidate, player: int, sizes: Vector) -> None:
        self._at, self._player, self._sizes, self._span = at, player, sizes, at.spans[player]

    def descend(self, jacobians: list[Matrix]) -> Vector | None:
        """A point at which this player is better off, if it can slide there."""
        span, sizes = self._span, self._sizes[self._span]
        need = 8.0 * len(sizes) ** 2
        require_memory(need, "Checking a player that is not convex", "Restate its cost.")
        hessians = [dense(diagonal_block(J, span)) * np.outer(sizes, sizes) for J in jacobians]
        hessians = [np.nan_to_num(H + H.T, posinf=0.0, neginf=0.0) / 2 for H in hessians]
        strong, weak, terms = self._critical_cone(hessians[0])
        for hessian in hessians:
            if _is_convex_along(hessian, strong):
                continue
            for direction in _negative_curvature(hessian, strong, weak):
                move = np.zeros(len(self._sizes))
                move[span] = sizes * (direction := direction / abs(direction).max())
                if self._falls(move, direction @ hessians[0] @ direction, abs(direction) @ terms):
                    return self._line_minimum(move)
        return None

    def _critical_cone(self, hessian: Vector) -> tuple[Vector, Vector, Vector]:
        """The normals that are active at a price and at none; and each equation's terms."""
        at, span = self._at, self._span
        x, sizes = at.x[span], self._sizes[span]
        normals = sp.csr_array(at.normals[:, span] + at.U @ at.V[span].T)
        ours = np.flatnonzero(at.binds(self._player) & at.is_active & (np.diff(normals.indptr) > 0))
        rows, prices = normals[ours].toarray() * sizes, abs(at.multipliers[ours])
        on_bounds = abs(at.bound_multipliers[span]) * sizes
        terms = on_bounds + prices @ abs(rows) + abs(hessian) @ abs(x / sizes)
        priced = at.is_equality[ours] | (prices[:, None] * abs(rows) > ACTIVE * terms).any(axis=1)
        low = x - at.problem.lb[span] <= ACTIVE * sizes
        high = at.problem.ub[span] - x <= ACTIVE * sizes
        held, eye = (low & high) | ((low | high) & (on_bounds > ACTIVE * terms)), np.eye(len(x))
        strong = np.vstack([rows[priced], eye[held]])
        weak = np.vstack([rows[~priced], eye[low & ~held], -eye[high & ~held]])
        return _unit_rows(strong), _unit_rows(weak), terms

    def _slope(self, move: Vector, length: float) -> float:
        """How the slope along `move` has changed after this length; NaN beyond the bounds."""
        at = self._at
        there = at.x + length * move
        inside = np.clip(there, at.problem.lb, at.problem.ub)
        if (abs(there - inside) > ACTIVE * length * self._sizes).any():
            return np.nan
        return float(move[move != 0] @ (at.game.gradients(inside) - at.F)[move != 0])

    def _falls(self, move: Vector, curvature: float, terms: float) -> bool:
        error = min(ACTIVE, _AMPLIFIED * self._at.residual + ROUNDING)

        def noise(length: float) -> float:
            return (ROUNDING + error * length) * terms

        # Curvature that the slopes bear out is no rounding error, however short the step.
        for length in _BESIDE * 0.01 ** np.arange(7 if curvature < 0 else 0):
            slope = self._slope(move, length)
            if slope < -noise(length) and abs(slope - curvature * length) < -slope / 10:
                return True
        for length in _BESIDE * 10.0 ** np.arange(3):
            if abs(slope := self._slope(move, length)) > noise(length):
                return slope < 0
        return False

    def _line_minimum(self, move: Vector) -> Vector:
        """Roughly where the cost stops falling, or the move meets or strays from a constraint."""
        at, length = self._at, _BESIDE
        while length > ROUNDING and not self._slope(move, length) <= 0:
            length /= 2
        while length < 1 / ACTIVE and self._slope(move, 1.2 * length) <= 0:
            length *= 1.2
        point = np.clip(at.x + length * move, at.problem.lb, at.problem.ub)
        allowed = _STRAY * at.is_active * at.terms(at.x)
        if at.is_feasible(self._player, point, allowed):
            return point
        return at.x + at.feasible_share(self._player, point, allowed) * (point - at.x)


def _is_convex_along(hessian: Vector, normals: Vector) -> bool:
    """A quick and sufficient test: a penalty on the normals makes the Hessian definite."""
    penalized = hessian + _PENALTY * abs(hessian).max() * (normals.T @ normals)
    return not library("scipy.linalg.lapack").dpotrf(penalized, overwrite_a=True)[1]


def _unit_rows(rows: Vector) -> Vector:
    lengths = np.linalg.norm(rows, axis=1)
    return rows[lengths > 0] / lengths[lengths > 0, None]


def _negative_curvature(hessian: Vector, strong: Vector, weak: Vector) -> Iterator[Vector]:
    """Directions d of negative curvature with strong d = 0 and weak d >= 0.

    If there is one, there is one that is the least eigenvector on some face of that cone (Kaplan,
    2000). A face that is convex has no such face within it.
    """
    null_space = library("scipy.linalg").null_space
    waiting, seen = [frozenset[int]()], set[frozenset[int]]()
    while waiting:
        if (face := waiting.pop()) in seen:
            continue
        if len(seen) == _MAX_FACES:
            raise _TooManyFaces
        seen.add(face)
        held = np.vstack([strong, weak[sorted(face)]])
        basis = null_space(held, 1e-10) if len(held) else np.eye(len(hessian))
        if not basis.size:
            continue
        values, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
        if not values[0] < -ROUNDING * abs(hessian).max():
            continue
        direction = basis @ vectors[:, 0]
        direction *= 1 if (weak @ direction).sum() >= 0 else -1
        feasible = [d for d in (direction, -direction) if (weak @ d >= -ACTIVE).all()]
        yield from feasible
        if not feasible:  # The face that holds the worst offender is tried first.
            waiting += [face | {int(k)} for k in np.argsort(-(weak @ direction)) if k not in face]
