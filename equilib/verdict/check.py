"""The verdict on a point from anywhere."""

from typing import Any

import numpy as np

from equilib._support.arrays import as_flat
from equilib.problems.vi import VI, require_problem
from equilib.verdict.residuals import ULPS, UNDEFINED, Residuals
from equilib.verdict.termination import Judge


def check(problem: VI, x: Any, *, nu: Any = None, lam: Any = None) -> Residuals:
    """Judge a point from any solver, by the very test that stands behind `solved`.

    Parameters
    ----------
    problem : a VI or a game
    x : the point
    nu, lam : the multipliers of A and of G, such that F(x) = A'nu + G'lam away from the bounds.
        They are zero by default. Those of the bounds are derived.

    Returns
    -------
    The residuals, as in a `Solution`. The point is solved if `worst` is at most the tolerance.

    Examples
    --------
    >>> import equilib
    >>> problem = equilib.AffineVI([[2, 1], [-1, 2]], [-4, -3], lb=0)
    >>> check(problem, [1, 2]).worst, check(problem, [1, 2.1]).worst > 1e-2
    (0.0, True)
    """
    require_problem(problem)
    parts = [as_flat("x", x, problem.n)] + [
        np.zeros(size) if value is None else as_flat(name, value, size)
        for name, value, size in (("nu", nu, len(problem.b)), ("lam", lam, len(problem.h)))
    ]
    given, judge = np.concatenate(parts), Judge(problem)
    if not np.isfinite(given).all():
        return UNDEFINED
    with np.errstate(all="ignore"):
        z = np.clip(given, judge.lower, judge.upper)
        (stationarity, feasibility, complementarity), _, terms, *_ = judge.examine(z)
        outside = abs(given - z)
        widths = np.where(judge.lower < judge.upper, judge.upper - judge.lower, np.inf)
        z_scale = np.maximum(terms.z_scale, np.minimum(1 / terms.sensitivity[: len(z)], widths))
        outside = np.where(outside > ULPS * abs(z), outside / (outside + z_scale), 0.0)
    return Residuals(
        stationarity,
        max(feasibility, float(outside[: problem.n].max())),
        max(complementarity, float(outside[problem.n :].max(initial=0))),
    )
