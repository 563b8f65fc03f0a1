"""Constraints that conflict only because their data were rounded.

Two float32 softmaxes do not have the same sum, so no plan has both as its margins. The constant of
row i may therefore move by r_i = eps (|c_i| + |C_i| |x0|), where C and c are A and b, or G and h,
and x0 is the point nearest to 0 within the bounds. Bounds never move.
"""

from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Matrix, Vector, dense
from equilib.driver.solver import solve
from equilib.problems.vi import VI, AffineVI

Problem = TypeVar("Problem", bound=VI)

_SINGLE = 4 * 2.0**-23  # float32 data come from sums in float32; narrower data are rounded once.
_MOST_ROWS = 1000  # Finding the dependent rows takes a tenth of a second here, and grows as a cube.


def relative_error(eps: float) -> float:
    """What data may be off by, if their type has this machine epsilon. Doubles count as exact."""
    return max(eps, _SINGLE) if eps > np.finfo(float).eps else 0.0


def meeting(problem: Problem, x: Vector) -> Problem:
    """The problem with the least change of b and h that makes x feasible."""
    return problem.replace(b=np.maximum(problem.b, -(problem.A @ x)), h=-(problem.G @ x))


def made_feasible(problem: Problem, eps: float, limits: dict[str, Any]) -> Problem | None:
    """A feasible problem within rounding of this one, if there is any."""
    A, G, b, h = sp.csr_array(problem.A), sp.csr_array(problem.G), problem.b, problem.h
    x0 = np.clip(0.0, problem.lb, problem.ub)
    r_b, r_h = (eps * (abs(c) + abs(C) @ abs(x0)) for C, c in ((A, b), (G, h)))
    loose = r_h > 0
    widened = AffineVI(
        sp.eye_array(problem.n),
        -x0,
        A=sp.vstack([A, G[loose], -G[loose]]),
        b=np.r_[b + r_b, (r_h + h)[loose], (r_h - h)[loose]],
        G=G[~loose],
        h=h[~loose],
        lb=problem.lb,
        ub=problem.ub,
    )
    found = solve(widened, **limits)
    return meeting(problem, found.x) if found.solved else None


class DependentRows:
    """The usual conflict, mended for a whole batch before any solve: N'h != 0 although N'G = 0."""

    def __init__(self, G: Matrix) -> None:
        self._N = np.zeros((G.shape[0], 0))
        if 1 < G.shape[0] <= _MOST_ROWS:
            gram = dense(G @ G.T)
            lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
            values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
            is_null = values <= len(values) * np.finfo(float).eps * values[-1]
            self._N = vectors[:, is_null] / lengths[:, None]

    def consistent(self, h: Vector, eps: float) -> Vector:
        """Each row of h, moved least in proportion to its entries, if that is within rounding."""
        N, result = self._N, h.copy()
        for k in np.flatnonzero(np.isfinite(h).all(axis=1)) if N.size else ():
            weighted = abs(h[k])[:, None] * N
            move = weighted @ np.linalg.lstsq(N.T @ weighted, N.T @ h[k])[0]
            if (abs(move) <= eps * abs(h[k])).all():
                result[k] -= move
        return result
