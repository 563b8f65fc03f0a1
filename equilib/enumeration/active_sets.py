"""Every solution of a small affine problem, by branching on its complementary pairs.

With all inequalities and bounds written as C x + d >= 0, the optimality conditions are

    W x + f = C'mu + G'lam,    G x + h = 0,    C x + d = s,    mu, s >= 0,    mu_i s_i = 0.

Without the last one they are a polyhedron {v >= 0 : B v = r}, where x and lam are differences of
parts of v. A node of the tree holds some entries of v at zero. Nonnegative least squares gives a
point of it, or a residual y with B'y <= 0 < r'y, which proves it empty. Where both mu_i and s_i can
be positive, the node splits in two. Where no pair can, all of the node solves the problem. So the
solutions are a union of such faces, and degeneracy needs no special case.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear, nnls

from equilib._support.arrays import Mask, Vector, dense
from equilib.enumeration.units import equation_scales
from equilib.problems.vi import AffineVI

_ZERO = 1e-10  # Of the largest entry of a scaled point. It leaves six digits to ill conditioning.
_ROUNDING = 1e-13  # Of the same: what B'y may exceed zero by, in a proof.
_CALL = 8e4  # What a call of nnls costs beyond its arithmetic, in the operations of as long a time.


class Face(NamedTuple):
    """A convex set of solutions."""

    support: Mask  # The entries of v that are not zero throughout.
    z: Vector  # x, nu and lam at one of its points.
    is_point: bool  # Whether mu and s are the same throughout.
    is_continuum: bool  # Whether x is not.


def _least_squares(B: Vector, r: Vector) -> Iterator[Vector]:
    """scipy's nnls is quick, but may stop short of its optimum on dependent columns."""
    with suppress(RuntimeError):
        yield nnls(B, r)[0]
    yield lsq_linear(B, r, (0, np.inf), "bvls", tol=1e-15, max_iter=10 * B.shape[1]).x


def count_rows(problem: AffineVI) -> int:
    """Those of B."""
    bounds = np.isfinite(problem.lb).sum() + np.isfinite(problem.ub).sum()
    return int(problem.n + len(problem.b) + len(problem.h) + bounds)


class ActiveSetTree:
    """v holds mu, s, and then x and lam twice over. Only so many `variables` of x count as x.

    Attributes
    ----------
    work : the operations spent so far
    """

    def __init__(self, problem: AffineVI, variables: int) -> None:
        self._problem, self._variables, self.work = problem, variables, 0.0
        n, G = problem.n, dense(problem.G)
        limits = np.concatenate([problem.b, -problem.lb, problem.ub])
        self._present = np.isfinite(limits)
        C = np.vstack([dense(problem.A), np.eye(n), -np.eye(n)])[self._present]
        pairs, equalities = len(C), len(G)
        self._pairs = pairs
        B = np.block(
            [
                [-C.T, np.zeros((n, pairs)), dense(problem.W), -G.T],
                [np.zeros((pairs, pairs)), -np.eye(pairs), C, np.zeros((pairs, equalities))],
                [np.zeros((equalities, 2 * pairs)), G, np.zeros((equalities, equalities))],
            ]
        )
        r = -np.concatenate([problem.f, limits[self._present], problem.h])
        rows, self._units = equation_scales(B, r)
        B = rows[:, None] * B * self._units
        self._B, self._r = np.hstack([B, -B[:, 2 * pairs :]]), rows * r
        self._signed = np.arange(self._B.shape[1]) < 2 * pairs

    def walk(self) -> Iterator[Face | None]:
        """For each node in turn, its face if it is a new one. Raises RuntimeError if undecided."""
        nodes, seen = [np.ones(len(self._signed), bool)], set()
        while nodes:
            allowed, face = nodes.pop(), None
            v = self._feasible_point(self._B, self._r, allowed)
            if v is not None:
                spread = self._spread(v, allowed)
                overlap = np.minimum(*spread[self._signed].reshape(2, -1))
                if overlap.any():
                    pair = overlap.argmax() + np.array([0, self._pairs])
                    nodes += [allowed & (np.arange(len(v)) != k) for k in pair]
                elif (key := (support := (spread > 0) | ~self._signed).tobytes()) not in seen:
                    seen.add(key)
                    face = self._face(support, v)
            yield face

    def touch(self, first: Face, second: Face) -> bool:
        """Whether two faces have a point in common."""
        if first.is_point and second.is_point:
            return False
        return self._feasible_point(self._B, self._r, first.support & second.support) is not None

    def _feasible_point(self, B: Vector, r: Vector, allowed: Mask) -> Vector | None:
        """v >= 0 with B v = r that is zero unless allowed; None if there is proof of none."""
        columns, v = B[:, allowed], np.zeros(len(allowed))
        self.work += _CALL + columns.size * len(r)
        for v[allowed] in _least_squares(columns, r):
            residual, size = r - B @ v, max(1.0, v.max())
            if abs(residual).max() <= _ZERO * size:
                return np.where(v > _ZERO * size, v, 0.0)
            if (residual @ columns).max() <= _ROUNDING * size * len(r):
                return None
        raise RuntimeError("there is neither a point nor a proof")

    def _spread(self, v: Vector, allowed: Mask) -> Vector:
        """v plus other points and rays of the node, until a pair overlaps or no entry can be added.

        They come from B v = t r, with t >= 0, and the entries that are still zero summing to 1.
        """
        while not np.minimum(*v[self._signed].reshape(2, -1)).any():
            missing = allowed & self._signed & (v == 0)
            cone = np.block([[self._B, -self._r[:, None]], [missing, 0.0]])
            target = np.append(np.zeros(len(self._r)), 1.0)
            other = self._feasible_point(cone, target, np.append(allowed, True))
            if other is None or not other[:-1][missing].any():
                break
            v = v + other[:-1]
        return v

    def _face(self, support: Mask, v: Vector) -> Face:
        pairs, width = self._pairs, len(self._units)
        # The face spans the null space of its columns.
        _, sigma, right = np.linalg.svd(self._B[:, :width][:, support[:width]])
        null, moves = right[np.count_nonzero(sigma > _ZERO * sigma[0]) :], np.zeros(width, bool)
        moves[support[:width]] = np.linalg.norm(null, axis=0) > np.sqrt(_ZERO)
        is_continuum = bool(moves[2 * pairs :][: self._variables].any())
        is_point = not moves[: 2 * pairs].any()
        return Face(support, self._solution(v), is_point, is_continuum)

    def _solution(self, v: Vector) -> Vector:
        problem, pairs, width = self._problem, self._pairs, len(self._units)
        x, lam = np.split(
            (v[2 * pairs : width] - v[width:]) * self._units[2 * pairs :], [problem.n]
        )
        mu, active = np.zeros(len(self._present)), np.zeros(len(self._present), bool)
        mu[self._present] = v[:pairs] * self._units[:pairs]
        active[self._present] = v[pairs : 2 * pairs] == 0
        at_lb, at_ub = active[len(problem.b) :].reshape(2, -1)
        x = np.where(at_lb, problem.lb, np.where(at_ub, problem.ub, x))
        return np.concatenate([x, mu[: len(problem.b)], lam])
