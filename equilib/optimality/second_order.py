"""The second-order test: whether a player can gain by a small move.

A player whose Lagrangian is convex at the point, and at two points beside it, passes at once. So
does one that a penalty on its priced constraints makes convex. For any other, we look among its
feasible directions for one that curves down, and then follow the slope along it. The points
beside it expose x**3 and -x**4, whose curvature at 0 is zero.
"""

from collections.abc import Iterator

import numpy as np

from equilib._support.arrays import Mask, Matrix, Vector
from equilib._support.csr import Csr
from equilib._support.jit import library
from equilib._support.memory import require_memory
from equilib.optimality.candidate import ACTIVE, ROUNDING, Candidate, Gain
from equilib.optimality.entries import own_entries
from equilib.problems.operators import LowRankUpdate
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
    if not (doubtful := game.suspects & ~convex).any():
        return
    cones = _CriticalCones(at, jacobians, sizes, doubtful)
    for player in np.flatnonzero(doubtful & ~cones.are_convex()).tolist():
        try:
            lower = _OwnProblem(at, player, sizes).descend(cones)
        except _TooManyFaces:
            yield Gain(player, game.players.names[player], np.nan, x)
            continue
        if lower is not None:
            gain = at.lagrangian_gain(player, lower)
            if not (game.least_gain and gain.amount <= game.least_gain * abs(game.cost(player, x))):
                yield gain


class _TooManyFaces(Exception):
    pass


class _CriticalCones:
    """The Hessians and the active constraints of some players, with variables in units of `sizes`.

    Attributes
    ----------
    terms : the size of those in each variable's equation
    """

    def __init__(self, at: Candidate, jacobians: list[Matrix], sizes: Vector, chosen: Mask) -> None:
        self._at, players = at, at.game.players
        n, owners = len(players.owners), at.owners_where(chosen[players.owners])
        found = [own_entries(J, owners).scaled(sizes, sizes) for J in jacobians]
        self._hessians = [H.where(np.isfinite(H.values)) for H in found]
        normals, source, row_owners = at.own_rows
        ours = at.is_active[source] & chosen[row_owners]
        normals, source = normals.of_rows(ours).scaled(sizes), source[ours]
        x, sizes, H = at.x[:n], sizes[:n], self._hessians[0]
        forces = abs(at.multipliers[source][normals.rows] * normals.values)
        on_bounds = abs(at.bound_multipliers[:n]) * sizes
        self.terms = on_bounds + np.bincount(normals.columns, forces, n)
        self.terms += np.bincount(H.rows, abs(H.values * (x / sizes)[H.columns]), n)
        is_felt = forces > ACTIVE * self.terms[normals.columns]
        self._priced = at.is_equality[source] | (
            np.bincount(normals.rows, is_felt, len(source)) > 0
        )
        self._normals = normals.scaled(np.ones(n), 1 / normals.lengths(len(source)))
        self._row_owners = row_owners[ours]
        self._low = low = x - at.problem.lb[:n] <= ACTIVE * sizes
        self._high = high = at.problem.ub[:n] - x <= ACTIVE * sizes
        self._held = (low & high) | ((low | high) & (on_bounds > ACTIVE * self.terms))

    def are_convex(self) -> Mask:
        """A quick and sufficient test: a penalty on the priced normals leaves no curve down."""
        players, n, is_free = self._at.game.players, len(self._held), ~self._held
        normals = self._normals.where(is_free[self._normals.columns]).of_rows(self._priced)
        N = Csr.of(normals.to_scipy(int(self._priced.sum()), n)).transposed().to_scipy()
        convex = np.ones(len(players), bool)
        for H in self._hessians:
            largest = np.zeros(len(players))
            np.maximum.at(largest, players.owners[H.rows], abs(H.values))
            free = H.where(is_free[H.rows] & is_free[H.columns])
            D = free.scaled(1 / (_PENALTY * largest[players.owners])).to_scipy(n, n)
            convex &= convex_players(LowRankUpdate(D, N, N) if N.nnz else D, players, 0.0)
        return convex

    def of_player(self, player: int) -> tuple[list[Vector], Vector, Vector]:
        """Dense: its Hessians, and the normals that are active at a price and at none."""
        span = self._at.spans[player]
        need = 8.0 * (span.stop - span.start) ** 2
        require_memory(need, "Checking a player that is not convex", "Restate its cost.")
        ours = slice(*self._row_owners.searchsorted([player, player + 1]))
        rows, priced = self._normals.block(ours, span), self._priced[ours]
        low, high, held = self._low[span], self._high[span], self._held[span]
        eye, blocks = np.eye(len(held)), (H.block(span, span) for H in self._hessians)
        strong = np.vstack([rows[priced], eye[held]])
        weak = np.vstack([rows[~priced], eye[low & ~held], -eye[high & ~held]])
        return [(H + H.T) / 2 for H in blocks], strong, weak


class _OwnProblem:
    """One player's problem, with its variables in units of their `sizes`."""

    def __init__(self, at: Candidate, player: int, sizes: Vector) -> None:
        self._at, self._player, self._sizes, self._span = at, player, sizes, at.spans[player]

    def descend(self, cones: _CriticalCones) -> Vector | None:
        """A point at which this player is better off, if it can slide there."""
        span, sizes = self._span, self._sizes[self._span]
        (hessians, strong, weak), terms = cones.of_player(self._player), cones.terms[span]
        for hessian in hessians:
            if _is_convex_along(hessian, strong):
                continue
            for direction in _negative_curvature(hessian, strong, weak):
                move = np.zeros(len(self._sizes))
                move[span] = sizes * (direction := direction / abs(direction).max())
                if self._falls(move, direction @ hessians[0] @ direction, abs(direction) @ terms):
                    return self._line_minimum(move)
        return None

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
    """As `are_convex`, but for one Hessian, which may also be only roughly symmetric."""
    penalized = hessian + _PENALTY * abs(hessian).max() * (normals.T @ normals)
    return not library("scipy.linalg.lapack").dpotrf(penalized, overwrite_a=True)[1]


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
