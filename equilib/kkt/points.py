"""From an algorithm's iterate to a point of the user's problem, with the verdict on it."""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Vector
from equilib._support.jit import kernel
from equilib.kkt.box_vi import BoxVI
from equilib.kkt.presolve import postsolve_multipliers
from equilib.verdict.residuals import UNDEFINED, Residuals

# Guesses at where noise ends, in scaled units: from rounding up to the root of a flat equation.
_NOISE_LEVELS = (1e-14, 1e-11, 1e-8, 1e-5, 1e-2)


class Point(NamedTuple):
    """A candidate answer in the user's units. `bound_multipliers` are nu_lb - nu_ub.

    `errors` are like the residuals, but in scaled units, and `norm` is z's largest entry. They
    fall and grow more steadily than the verdict, so they serve to steer a solve, never to end it.
    """

    x: Vector
    y: Vector
    bound_multipliers: Vector
    residuals: Residuals
    errors: Residuals
    norm: float
    mean_error: float = np.inf  # As the verdict has it.

    @property
    def primal_dual_error(self) -> float:
        """The larger of the primal and the dual error."""
        return max(self.errors[:2])


def assess(vi: BoxVI, z: Vector, tol: float, floored: bool = True) -> Point:
    """Map z back to the user's problem, and have it judged."""
    return _judged(vi, z, _for_user(vi, z), tol, floored)


def best_rounding(vi: BoxVI, z: Vector, point: Point, tol: float) -> Point:
    """z's point, or a better one in which what is nearly on a bound, or nearly zero, is exactly so.

    An equation whose terms should all be zero cannot be met in any other way.
    """
    z = vi.project(z)
    trial = z - vi.operator(z)
    z = np.where(trial <= vi.lower, vi.lower, np.where(trial >= vi.upper, vi.upper, z))
    user, zeroed = _for_user(vi, z), -1
    may_vanish = (vi.judge.lower <= 0) & (vi.judge.upper >= 0) & (user != 0)
    for level in _NOISE_LEVELS:
        noise = may_vanish & (abs(user) < level * vi.unit)
        if np.count_nonzero(noise) > zeroed:
            zeroed = int(np.count_nonzero(noise))
            rounded = _judged(vi, z, np.where(noise, 0.0, user), tol)
            point = min(point, rounded, key=lambda p: p.residuals.worst)
            if point.residuals.worst <= tol:
                break
    return point


def _for_user(vi: BoxVI, z: Vector) -> Vector:
    n, user = vi.n, vi.to_user(z)
    if vi.presolved.needs_postsolve and np.isfinite(z).all():
        value = vi.operator(vi.project(z))[:n]
        distance = np.where(value > 0, z[:n] - vi.lower[:n], vi.upper[:n] - z[:n])
        force = np.where(distance < abs(value), value * vi.value_unit[:n], 0.0)
        postsolve_multipliers(vi.presolved, len(vi.problem.b), force, user[n:])
    if vi.origin is not None:
        user[:n] = np.clip(user[:n] + vi.origin, vi.judge.lower[:n], vi.judge.upper[:n])
    return user


def _judged(vi: BoxVI, z: Vector, user: Vector, tol: float, floored: bool = True) -> Point:
    n, x, y = vi.n, user[: vi.n], user[vi.n :]
    found = (
        vi.judge.examine(user, tol, floored) if vi.is_affine or np.isfinite(user).all() else None
    )
    if found is None or found.residuals is UNDEFINED:
        return Point(x, y, np.zeros(n), UNDEFINED, UNDEFINED, np.inf)
    moved, violation, size = _scaled_errors(
        z, found.terms.value, vi.value_unit, vi.lower, vi.upper, n
    )
    errors = Residuals(moved, violation, found.gap)
    return Point(x, y, found.bound_multipliers, found.residuals, errors, size, found.mean_error)


@kernel
def _scaled_errors(
    z: Vector, value: Vector, unit: Vector, lower: Vector, upper: Vector, n: int
) -> tuple[float, float, float]:
    """How far a projected step would move x; the rows' worst violation; and z's largest entry."""
    moved = violation = size = 0.0
    for k in range(len(z)):
        here, step = min(max(z[k], lower[k]), upper[k]), value[k] / unit[k]
        size = max(size, abs(here))
        if k < n:
            moved = max(moved, abs(min(max(step, here - upper[k]), here - lower[k])))
        elif lower[k] < upper[k]:
            violation = max(violation, -step if lower[k] == 0 else abs(step))
    return moved, violation, size
