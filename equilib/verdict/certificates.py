"""Proofs that a problem has no solution, and their check on the user's data."""

from dataclasses import dataclass

import numpy as np

from equilib._support.arrays import Vector
from equilib.problems.operators import factors
from equilib.problems.vi import AffineVI
from equilib.verdict.termination import Judge

_BACKWARD = 1e-10  # A proof must hold exactly for matrices within this relative distance.
_MARGIN = 1e-14  # Its strict inequality must hold by more than its terms' rounding.


@dataclass(frozen=True, eq=False)
class Certificate:
    """A proof that there is no solution. The manual's page on statuses gives its equations.

    Attributes
    ----------
    nu, lam, nu_lb, nu_ub : weights that add the constraints up to one inequality
    x, direction : for `no_solution`, a feasible point, and a way from it that always pays
    """

    nu: Vector
    lam: Vector
    nu_lb: Vector
    nu_ub: Vector
    direction: Vector | None = None
    x: Vector | None = None


def certify(
    judge: Judge, y: Vector, extent: Vector, d: Vector | None = None, x: Vector | None = None
) -> Certificate | None:
    """The proof that the rows' multipliers y, and perhaps a direction d, amount to; or None.

    g is never exactly zero. What is left of it must not undo the proof for any |x| up to `extent`.
    """
    problem, C = judge.problem, judge.rows.to_scipy()
    n, inequalities = problem.n, len(problem.b)
    if (y < judge.lower[n:]).any() or (y > judge.upper[n:]).any():
        return None
    force, size, terms = C.T @ y, abs(C).T @ abs(y), [judge.constant[n:] * y]
    if d is not None:
        assert isinstance(problem, AffineVI)
        D, U, V = factors(problem.W)
        force = force + D.T @ d + V @ (U.T @ d)
        size = size + abs(D).T @ abs(d) + abs(V) @ (abs(U).T @ abs(d))
        terms.append(problem.f * d)
        if not _rows_hold(judge, C @ d, _BACKWARD * (abs(C) @ abs(d))):
            return None
    rounding = abs(force) <= _BACKWARD * size
    below, above = ~rounding & (force < 0), ~rounding & (force > 0)
    terms += [problem.lb[below] * force[below], problem.ub[above] * force[above]]
    value, magnitude = np.concatenate(terms).sum(), abs(np.concatenate(terms)).sum()
    if not -value > _MARGIN * magnitude + abs(force[rounding]) @ extent[rounding]:
        return None
    y, force = y / -value, force / -value
    nu_lb, nu_ub = np.where(below, -force, 0.0), np.where(above, force, 0.0)
    direction = None if d is None else d / -value
    return Certificate(y[:inequalities], y[inequalities:], nu_lb, nu_ub, direction, x)


def _rows_hold(judge: Judge, values: Vector, allowed: Vector) -> bool:
    n = judge.problem.n
    violation = np.where(judge.lower[n:] < 0, abs(values), -values)
    return bool((violation <= allowed)[judge.upper[n:] > 0].all())
