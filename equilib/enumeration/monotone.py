"""Whether an affine F is monotone, in any units. Its solutions then form one convex set."""

import numpy as np

from equilib._support.arrays import Matrix
from equilib.derivatives.sensitivity import Sensitivity
from equilib.driver.solution import Solution
from equilib.errors import EquilibError
from equilib.problems.operators import LowRankUpdate, factors, scale_rows
from equilib.problems.spectrum import exceeds
from equilib.problems.vi import VI

_ROUNDING = 1e-11  # Of an eigenvalue, where the diagonal is 1; or of a sum's terms.


def monotonicity(W: Matrix) -> tuple[bool, bool]:
    """Whether (W + W')/2 is semidefinite, and whether it is definite."""
    D, U, V = factors(W)
    diagonal = D.diagonal() + (U * V).sum(axis=1)
    flat = diagonal <= 0
    # A row without a diagonal has no unit, and in a semidefinite matrix it has no entries at all.
    probe = np.random.default_rng(0).uniform(1, 2, len(flat))
    D, U, V = abs(D), abs(U), abs(V)
    terms = D @ probe + D.T @ probe + U @ (V.T @ probe) + V @ (U.T @ probe)
    if (abs(W @ probe + W.T @ probe) > _ROUNDING * terms)[flat].any() or (diagonal < 0).any():
        return False, False
    scale = np.where(flat, 0.0, np.where(flat, 1.0, diagonal) ** -0.5)
    D, U, V = (scale_rows(factor, scale) for factor in factors(W))
    scaled = scale_rows(D.T, scale).T
    if isinstance(W, LowRankUpdate):
        scaled = LowRankUpdate(scaled, U, V)
    if not flat.any() and exceeds(scaled, _ROUNDING):
        return True, True
    return exceeds(scaled, -_ROUNDING), False


def is_isolated(problem: VI, solution: Solution) -> bool:
    """Whether x has a derivative in F. No other equilibrium is then near it."""
    try:
        return Sensitivity.at(problem, solution).exists
    except EquilibError:
        return False
