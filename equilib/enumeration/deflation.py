"""Newton's method, steered away from known solutions (Farrell, Croci and Surowiec, 2019).

The optimality conditions are Phi(z) = 0, with Fischer and Burmeister's function for each bound.
Deflation solves m(x) Phi(z) = 0 instead, where

    m(x) = product over the known x_k of (1 / |x - x_k|^2 + 1).

That has all of the other roots, and none of the known ones. Its Newton step is the plain step d
times 1 / (1 - d' grad log m), so it needs no matrix of its own. No merit function holds the steps
back, because the unstable equilibria that descent passes by are the ones that are wanted here.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from equilib._support.arrays import Matrix, Vector
from equilib.derivatives.products import product
from equilib.enumeration.units import equation_scales
from equilib.linsolvers.matrix import KKTMatrix
from equilib.problems.vi import VI, has_jacobian
from equilib.verdict.equations import Equations
from equilib.verdict.termination import Judge

_DIFFERENCE = 1e-7  # A relative step, near the root of rounding.
_ITERATIONS = 30  # A run that has not settled by then is no more promising than a new start.
_CONVERGED = (
    1e-9  # Of the step and the residual, in natural units. A solve then finishes the point.
)
_SHIFT = 1e-11  # Makes dependent equalities solvable.
_LONGEST = 10.0  # A step is at most so many times the size of z.
_FREER = 100.0  # In a projection, multipliers move so much more readily than variables.
_DENSE_UP_TO = 150  # Unknowns. Up to here LAPACK is done before SuperLU has been set up.


class DeflatedNewton:
    """Works in the natural units at the point `around`, which holds x, nu and lam.

    Attributes
    ----------
    units, weights : the natural size of each entry of z, and one over that of its equation
    known : the first `variables` entries of each root that is deflated, one to a row
    """

    def __init__(self, problem: VI, around: Vector, variables: int) -> None:
        self._problem, self._judge = problem, Judge(problem)
        self._columns, self.known = self._judge.rows.transposed(), np.empty((0, variables))
        value, matrix = self._value(around), self._judge.equations(around[: problem.n]).matrix
        entries = matrix.tocsr(np.r_[np.zeros(len(around)), np.ones(matrix.r)])
        terms = abs(entries[:, : len(around)]) @ abs(around) + np.r_[abs(value), np.zeros(matrix.r)]
        scales = equation_scales(entries, np.nan_to_num(terms, posinf=0.0))
        self.weights, self.units = (scale[: len(around)] for scale in scales)

    def deflate(self, z: Vector) -> None:
        self.known = np.vstack([self.known, z[: self.known.shape[1]]])

    def _value(self, z: Vector) -> Vector:
        n, judge = self._problem.n, self._judge
        force = self._problem.operator(z[:n].copy()) - self._columns.times(z[n:])
        return np.concatenate([force, judge.rows.times(z[:n]) + judge.constant[n:]])

    def _matrix(self, x: Vector) -> KKTMatrix:
        """With the units known, plain differences will do. They take a fifth of the time."""
        problem = self._problem
        if has_jacobian(problem) or problem.n > _DENSE_UP_TO:
            return self._judge.equations(x).matrix
        steps = _DIFFERENCE * (abs(x) + _DIFFERENCE**0.5 * self.units[: len(x)])
        steps = np.where(x + steps <= problem.ub, steps, np.maximum(-steps, problem.lb - x))
        values = np.array([problem.operator(moved) for moved in x + np.diag(steps)])
        slopes = np.nan_to_num((values - problem.operator(x)).T / steps, posinf=0.0, neginf=0.0)
        return Equations(np.ascontiguousarray(slopes), self._judge.rows).matrix

    def run(self, z: Vector, out_of_time: Callable[[], bool]) -> Vector | None:
        """A root that is reached from z, if any."""
        lower, upper = self._judge.lower, self._judge.upper
        previous = z = np.clip(z, lower, upper)
        for _ in range(_ITERATIONS):
            if out_of_time() or not np.isfinite(z).all():
                return None
            if not np.isfinite(value := self._value(z)).all():
                if z is previous:
                    return None
                z = (z + previous) / 2
                continue
            residual, jacobian = self._linearize(z, value, self.units)
            step = _solve(jacobian, -residual)[: len(z)]
            size = max(1.0, abs(z / self.units).max())
            if max(abs(residual).max(), abs(step).max() ** 2 / size) <= _CONVERGED * size:
                return np.clip(z + self.units * step, lower, upper)
            step /= 1 - self._log_slope(z, step)
            step *= min(1.0, _LONGEST * size / abs(step).max())
            previous, z = z, np.clip(z + self.units * step, lower, upper)
            if (z == previous).all():
                return None
        return None

    def _log_slope(self, z: Vector, step: Vector) -> float:
        """d' grad log m."""
        variables = self.known.shape[1]
        offsets = (z[:variables] - self.known) / self.units[:variables]
        squares = (offsets**2).sum(axis=1)
        return float((-2 * (offsets @ step[:variables]) / (squares * (1 + squares))).sum())

    def project(self, z: Vector) -> Vector | None:
        """A root near z, if there is one, by the method of Levenberg and Marquardt.

        Nothing is deflated. On a continuum of roots, Newton's own steps would slide along it.
        """
        # Steps are relative, since a multiplier may grow without bound as a variable nears 0.
        units = np.where(abs(z) > _CONVERGED * self.units, abs(z), self.units)
        stiffness = np.where(np.arange(len(z)) < self.known.shape[1], 1.0, _FREER**-2)
        for _ in range(_ITERATIONS):
            if not np.isfinite(value := self._value(z)).all():
                return None
            residual, jacobian = self._linearize(z, value, units)
            if (error := np.linalg.norm(residual)) <= _CONVERGED:
                return z
            damping = np.zeros(len(residual))
            damping[: len(z)] = error**2 * stiffness + _SHIFT
            step = _damped_step(jacobian, residual, damping)[: len(z)]
            z = np.clip(z + units * step, self._judge.lower, self._judge.upper)
        return None

    def _linearize(self, z: Vector, value: Vector, units: Vector) -> tuple[Vector, Matrix]:
        """Phi and its Jacobian, diag(own) + diag(share) M, with z in these units."""
        above, below = (self._judge.upper - z) / units, (z - self._judge.lower) / units
        matrix = self._matrix(z[: self._problem.n])
        # Each value counts as the move that would cancel it, so that it compares with a distance.
        slopes = product(matrix, units)[1]
        weights = np.where(slopes > 0, 1 / slopes, self.weights)
        inner, by_above, by_value = _fischer_burmeister(above, -weights * value)
        residual, by_below, by_inner = _fischer_burmeister(below, -inner)
        own, share = by_below + by_inner * by_above + _SHIFT, by_inner * by_value * weights
        if len(z) <= _DENSE_UP_TO:
            return residual, np.diag(own) + share[:, None] * matrix.toarray() * units
        ones = np.ones(matrix.r)  # The aggregates stay unknowns.
        left, right, diagonal = (sp.diags_array(np.r_[v, ones]) for v in (share, units, own))
        return np.r_[residual, 0 * ones], left @ matrix.tocsr() @ right + diagonal


def _damped_step(jacobian: Matrix, residual: Vector, damping: Vector) -> Vector:
    """(J'J + diag(damping)) d = -J'r. For a sparse J, one long row would fill that product."""
    if not sp.issparse(jacobian):
        return _solve(jacobian.T @ jacobian + np.diag(damping), -jacobian.T @ residual)
    blocks = [[sp.diags_array(damping), jacobian.T], [jacobian, -sp.eye_array(len(residual))]]
    return _solve(sp.bmat(blocks), np.r_[0 * damping, -residual])


def _solve(matrix: Matrix, rhs: Vector) -> Vector:
    try:
        if sp.issparse(matrix):
            return splu(sp.csc_array(matrix)).solve(rhs)
        return np.linalg.solve(matrix, rhs).astype(float)
    except (np.linalg.LinAlgError, RuntimeError):  # Exactly singular.
        return rhs


def _fischer_burmeister(a: Vector, b: Vector) -> tuple[Vector, Vector, Vector]:
    """a + b - |(a, b)|, which is zero where min(a, b) is, and its slopes. a may be infinite."""
    absent = np.isinf(a)
    a = np.where(absent, 0.0, a)
    radius = np.maximum(np.hypot(a, b), np.finfo(float).tiny)
    value = np.where(a + b > 0, 2 * a * b / (a + b + radius), a + b - radius)  # Nothing cancels.
    slopes = np.where(absent, 0.0, 1 - a / radius), np.where(absent, 1.0, 1 - b / radius)
    return np.where(absent, b, value), *slopes
