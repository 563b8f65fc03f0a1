"""Equality rows that depend on each other leave their multipliers free, and rounding moves them.

With a small diagonal d on those rows, the Newton system maps d v to the part of v that exerts no
force on x, and all but erases the rest.
"""

import numpy as np

from equilib._support.arrays import Mask, Vector
from equilib.kkt.box_vi import BoxVI
from equilib.kkt.newton_system import FIXED, NewtonSystem
from equilib.verdict.certificates import product_and_size

_REGULARIZATION = 1e-8  # The root of rounding: as much of it is lost as is let through.
_PASSES = 2  # One leaves as much as d of what is not in the null space; two, only rounding.
_NULL = 1e-7  # Forces that cancel this well do so exactly, as far as those factors can tell.
_PROBE = np.arange(1009) ** 2 * 40503 % 1009 / 504 - 1


def are_repeated(vi: BoxVI) -> bool:
    """Whether presolve has found one equality to be a multiple of another."""
    first = len(vi.problem.b)
    leaders = vi.parallel.first[first:]
    return bool(np.bincount(leaders).max(initial=0) > 1)


def are_likely(vi: BoxVI, newton: NewtonSystem) -> bool:
    """A quick test with the last factors, if there are any. A degenerate vertex passes too."""
    rows = _live_equalities(vi)
    if np.count_nonzero(rows) < 2:
        return False
    if not newton.is_factored:
        return True
    kept = newton.solve_unrefined(newton.diagonal * (rows * probe(vi.size)))
    return bool(abs(kept[rows]).max() > 1e-3 / np.sqrt(np.count_nonzero(rows)))


def with_least_multipliers(vi: BoxVI, newton: NewtonSystem, z: Vector) -> Vector | None:
    """z with the least multipliers that exert the same force; or None if they are the only ones."""
    rows, is_x = _live_equalities(vi), np.arange(vi.size) < vi.n
    vi.linearize(z)
    newton.factor(np.where(rows, 0.0, np.where(is_x, 1.0, FIXED)), _REGULARIZATION)

    def null_part(v: Vector) -> Vector:
        for _ in range(_PASSES):
            v = rows * newton.solve_unrefined(newton.diagonal * rows * v)
        return v

    null = np.zeros(vi.matrix.size)
    null[: vi.size] = null_part(rows * probe(vi.size))
    force, terms = product_and_size(vi.matrix.entries, null)
    movable = np.flatnonzero((vi.lower < vi.upper)[: vi.n])
    if not abs(force[movable]).sum() < _NULL * terms[movable].sum():
        return None
    return z - null_part(z)


def _live_equalities(vi: BoxVI) -> Mask:
    return (np.arange(vi.size) >= vi.n + len(vi.problem.b)) & (vi.lower < vi.upper)


def probe(size: int) -> Vector:
    """A fixed right-hand side that is as good as a random one, and cheaper to make."""
    return np.resize(_PROBE, size)
