"""A new scaling, or a new origin, from the point at which a method has failed."""

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Vector
from equilib.errors import InvalidProblem
from equilib.kkt.box_vi import RESCALE_RATIO, BoxVI
from equilib.problems.vi import VI, AffineVI
from equilib.verdict.termination import Judge


def rescaled(vi: BoxVI, z: Vector, settled: bool = True) -> BoxVI | None:
    """The same problem in units that suit the point z, if those differ much from these.

    Multipliers may be large in passing, so they count only once a run has `settled`.
    """
    if not np.isfinite(z).all():
        return None
    if not vi.is_affine:
        twin = BoxVI.of(vi.judge, vi.to_user(z), vi)
        twin.evaluations = vi.evaluations
        change = abs(np.log(np.r_[twin.unit / vi.unit, twin.cost_unit / vi.cost_unit]))
        return twin if np.log(RESCALE_RATIO) < change.max() < np.inf else None
    sizes = abs(vi.project(z))
    primal_scale = max(float(sizes[: vi.n].max()), vi.least_primal_scale)
    dual_scale = float(sizes[vi.n :].max(initial=1.0)) if settled else 1.0
    moved = recentred(vi, vi.to_user(z[: vi.n])) if primal_scale * RESCALE_RATIO >= 1 else None
    if moved is not None and moved.cost_unit * RESCALE_RATIO**2 < vi.cost_unit:
        return moved
    if primal_scale * RESCALE_RATIO >= dual_scale:
        return None
    return vi.in_other_units(min(primal_scale, 1.0), max(dual_scale / max(primal_scale, 1.0), 1.0))


def recentred(vi: BoxVI, x: Vector, rows_only: bool = False) -> BoxVI | None:
    """The problem with x measured from this point, which takes a large offset out of its data.

    With `rows_only`, F is left out, so that the units are those of the rows' violations.
    """
    if vi.origin is not None:
        return None
    problem, n = vi.problem, vi.n
    structure, terms = vi.judge.terms(np.r_[x, np.zeros(vi.size - n)], rows_only)
    noise = structure.rounding * (terms.abs_sum + abs(terms.constant))
    f, b, h = np.split(terms.value * (abs(terms.value) > noise), [n, n + len(problem.b)])
    b[problem.b == np.inf] = np.inf
    if rows_only and not (h.any() or (b < 0).any()):
        return None
    limits = {"b": b, "h": h, "lb": problem.lb - x, "ub": problem.ub - x}
    moved: VI
    try:
        if rows_only:
            moved = AffineVI(sp.csr_array((n, n)), 0 * x, A=problem.A, G=problem.G, **limits)
        else:
            moved = problem.replace(f=f, **limits)
    except InvalidProblem:  # So far out that a limit counts as infinite.
        return None
    twin = BoxVI.of(Judge(moved, None if rows_only else vi.judge), None, None)
    twin.judge, twin.origin, twin.evaluations = vi.judge, x, vi.evaluations
    return twin
