"""Noticing when W is so nearly singular that small residuals say little about x.

Take the symmetric part of W, over the variables that no bound firmly holds, scaled to a unit
diagonal and stiffened along the active rows. Cholesky's elimination with pivoting then meets its
weakest directions last. A pivot at rounding level means that all x along it are answers. A
somewhat larger one means that there is one answer, and that rounding hides where.
"""

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Mask, Vector
from equilib._support.jit import library
from equilib.kkt.box_vi import BoxVI
from equilib.kkt.dependent_rows import probe
from equilib.kkt.newton_system import NewtonSystem
from equilib.kkt.points import Point
from equilib.problems.vi import has_jacobian

_SOUND = 1e-10  # With a larger pivot, the verdict's 1e-12 of cancelling terms leaves x two digits.
_ROUNDING = 1e-15  # Of a pivot, for each variable.
_WEAK = 1e8  # A range of curvatures that leaves room for such a pivot.
_SMALL, _WORK = 500, 3000  # Beyond so many variables, the operations allowed for each entry of W.


def is_ill_conditioned(vi: BoxVI, newton: NewtonSystem, answer: Point) -> bool:
    if vi.matrix is None or not has_jacobian(vi.problem) or not _is_suspect(vi, newton, answer.x):
        return False
    n, z = vi.n, np.r_[answer.x, answer.y]
    structure, terms = vi.judge.terms(z)
    whole, (starts, columns, _, _) = terms.abs_sum + abs(terms.constant), structure.entries
    free = (structure.root_slope > 0) & (abs(answer.bound_multipliers) <= _SOUND * whole[:n])
    lengths = structure.rows_start - starts[:n]  # Of the rows of D.
    free &= (lengths > 1) & (vi.problem.lb < vi.problem.ub)
    # Variables under curved equalities, such as dynamics, have far less room than W shows.
    first = n - vi.problem._multipliers
    is_equality = np.repeat(vi.problem.lb[first:] < 0, np.diff(starts[first : n + 1]))
    held = columns[starts[first] : starts[n]][is_equality]
    free[held[held < n]] = False
    if not 1 < np.count_nonzero(free) <= max(_SMALL, (_WORK * float(lengths.sum())) ** (1 / 3)):
        return False
    matrix = structure.entries.to_scipy()
    D, U, V = matrix[:n, :n], matrix[:n, vi.size :], -matrix[vi.size :, :n]
    unit = sp.diags_array(1 / structure.root_slope[free])
    W = (unit @ (D[free][:, free] + U[free] @ V[:, free]) @ unit).toarray()
    if not _has_weak_pivot(W := (W + W.T) / 2):
        return False
    rows = matrix[n : vi.size][_is_active(vi, terms.value, whole)][:, :n][:, free] @ unit
    lengths = np.sqrt(rows.power(2).sum(axis=1))
    rows = sp.diags_array(1 / lengths[lengths > 0]) @ rows[lengths > 0]
    return _has_weak_pivot(W + (rows.T @ rows).toarray())


def _has_weak_pivot(W: Vector) -> bool:
    factor, _, rank, _ = library("scipy.linalg.lapack").dpstrf(W, _ROUNDING * len(W))
    return bool(rank and factor[rank - 1, rank - 1] ** 2 < _SOUND)


def _is_suspect(vi: BoxVI, newton: NewtonSystem, x: Vector) -> bool:
    """Whether W's diagonal has a wide range, or one solve with the factors grows as much."""
    n, (starts, columns, _, _) = vi.n, vi.matrix.entries
    if np.count_nonzero(columns[: starts[n]] < n) <= n:
        return False  # A diagonal has no terms to cancel.
    roots = vi.judge.equations(x).structure.root_slope
    if roots.max() ** 2 > _WEAK * roots.min(where=roots > 0, initial=np.inf) ** 2:
        return True
    rhs = np.zeros(vi.size)
    rhs[:n] = probe(n)
    # Polishing's proximal term limits the growth to _WEAK itself.
    return newton.is_factored and bool(abs(newton.solve_unrefined(rhs)[:n]).max() > _WEAK / 10)


def _is_active(vi: BoxVI, value: Vector, whole: Vector) -> Mask:
    return (abs(value) <= np.sqrt(_SOUND) * whole)[vi.n :] & (vi.judge.upper[vi.n :] > 0)
