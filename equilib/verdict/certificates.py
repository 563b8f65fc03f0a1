"""Proofs that a problem has no solution, and their check on the user's data."""

from dataclasses import dataclass

import numpy as np

from equilib._support.arrays import Vector
from equilib._support.csr import Csr
from equilib.problems.operators import factors
from equilib.problems.vi import AffineVI
from equilib.verdict.termination import Judge

EXTENT = 1e4  # In scaled units: how far out rounding in a proof must leave it intact.
_RESIDUE = 1e-9  # In scaled units: smaller constants may be what rounding left of zeros.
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
    judge: Judge,
    y: Vector,
    extent: Vector,
    d: Vector | None = None,
    x: Vector | None = None,
    margin: float = 0.0,
) -> Certificate | None:
    """The proof that the rows' multipliers y, and perhaps a direction d, amount to; or None.

    g is never exactly zero. What is left of it must not undo the proof for any |x| up to `extent`.
    The proof must also outlast a change in the constants by a relative `margin`.
    """
    problem, n, inequalities = judge.problem, judge.problem.n, len(judge.problem.b)
    if np.count_nonzero((y < judge.lower[n:]) | (y > judge.upper[n:])):
        return None
    (force, size), terms = product_and_size(judge.rows.transposed(), y), judge.constant[n:] * y
    if d is not None:
        assert isinstance(problem, AffineVI)
        D, U, V = factors(problem.W)
        own = D.T @ d + V @ (U.T @ d)
        own_size = abs(D).T @ abs(d) + abs(V) @ (abs(U).T @ abs(d))
        # The proof implies d'W d <= 0. Weights that cancel on dependent rows could hide a breach.
        if not own @ d <= _BACKWARD * own_size @ abs(d):
            return None
        force, size = force + own, size + own_size
        terms, (slopes, sizes) = np.r_[terms, problem.f * d], product_and_size(judge.rows, d)
        if not rows_hold(judge, slopes, _BACKWARD * sizes):
            return None
    remainder = force * (abs(force) <= _BACKWARD * size)
    force -= remainder
    bounds = np.where(force < 0, problem.lb, problem.ub)[force != 0]
    terms = np.concatenate((terms, bounds * force[force != 0]))
    value = terms.sum()
    if not -value > max(_MARGIN, margin) * abs(terms).sum() + abs(remainder) @ extent:
        return None
    # Far out, x can hide a conflict in its rounding. Then y alone makes the sum negative, not d.
    if d is not None and x is not None and not problem.operator(x) @ d < value / 2:
        return None
    y, force = y / -value, force / -value
    nu_ub = np.maximum(force, 0.0)
    nu_lb = nu_ub - force
    direction = None if d is None else d / -value
    return Certificate(y[:inequalities], y[inequalities:], nu_lb, nu_ub, direction, x)


def product_and_size(matrix: Csr, vector: Vector) -> tuple[Vector, Vector]:
    """The product, and the same with every term's absolute value."""
    return matrix.times(vector), matrix._replace(values=abs(matrix.values)).times(abs(vector))


def rests_on_data(proof: Certificate, judge: Judge, row_units: Vector) -> bool:
    """A conflict between constants that are mere rounding residue is no news to the user."""
    problem, y = judge.problem, abs(np.concatenate((proof.nu, proof.lam)))
    low, high = proof.nu_lb > 0, proof.nu_ub > 0
    bounds = abs(problem.lb[low]) @ proof.nu_lb[low] + abs(problem.ub[high]) @ proof.nu_ub[high]
    return bool(y @ abs(judge.constant[problem.n :]) + bounds > _RESIDUE * y @ row_units)


def rows_hold(judge: Judge, values: Vector, allowed: Vector) -> bool:
    """Whether rows with these values are violated by no more than is `allowed`."""
    n = judge.problem.n
    violation = np.where(judge.lower[n:] < 0, abs(values), -values)
    return bool((violation <= allowed)[judge.upper[n:] > 0].all())
