"""The residuals behind every `solved`, computed from the user's own data.

Each is a violation divided by a size. There are two sizes: one in the user's units, and one in
the problem's natural units. The natural size rules, so that units cannot flatter an answer. The
user's size tightens the test where it is smaller, by a factor of at most `_MOST_TIGHTENING`, so
that units cannot make it unattainable either. A nonlinear problem's natural units come from its
start, which may be far off, so there the user's size tightens the test without limit.
"""

from typing import NamedTuple

import numpy as np

from equilib._arrays import Vector
from equilib._csr import Csr
from equilib._jit import kernel
from equilib.kkt.box_vi import BoxVI
from equilib.kkt.presolve import restore_multipliers
from equilib.problems.vi import AffineVI

_MOST_TIGHTENING = 1e4
_NEAR = 1e-2  # A bound this close, relatively, may carry a multiplier.


class Residuals(NamedTuple):
    """Relative violations of the optimality conditions. Bounds and signs hold exactly."""

    stationarity: float
    feasibility: float
    complementarity: float

    @property
    def worst(self) -> float:
        return max(self)


class Point(NamedTuple):
    """A candidate answer in the user's units. `force` is nu_lb - nu_ub."""

    x: Vector
    y: Vector
    force: Vector
    residuals: Residuals


def assess(vi: BoxVI, z: Vector) -> Point:
    """Map z back to the user's problem, and measure how well it solves that."""
    problem, n, inequalities = vi.problem, vi.n, len(vi.problem.b)
    user = vi.to_user(z)
    x, y = user[:n], user[n:]
    Wx, f = _split_operator(vi, x)
    slack, size, pull = _row_products(vi.user_rows, vi.user_offsets, x, y)
    if vi.presolved.has_sources:
        force = Wx + f - pull
        low, high = vi.presolved.lower[:n], vi.presolved.upper[:n]
        distance = np.where(force > 0, x - low, high - x)
        force[distance > _NEAR * np.minimum(high - low, vi.unit[:n] + abs(x))] = 0.0
        restore_multipliers(vi.presolved, inequalities, force, y)
        slack, size, pull = _row_products(vi.user_rows, vi.user_offsets, x, y)
    units = vi.unit, vi.cost_unit, 1 / _MOST_TIGHTENING if vi.is_affine else 0.0
    residuals = _measure(
        user, Wx, f, pull, problem.lb, problem.ub, slack, size, inequalities, *units
    )
    return Point(x, y, pull, Residuals(*residuals))


def _split_operator(vi: BoxVI, x: Vector) -> tuple[Vector, Vector]:
    """F(x) as W x and f. Their sizes set the scale, since F itself may vanish at the solution."""
    problem = vi.problem
    if isinstance(problem, AffineVI):
        D, U, V = vi.user_factors
        return _affine_product(D, U, V, x), problem.f
    if not np.isfinite(x).all():
        return x, x
    value, shrink = problem.operator(x), 1e-3
    nearby = np.clip((1 - shrink) * x, problem.lb, problem.ub)
    Wx = np.nan_to_num((value - problem.operator(nearby)) / shrink, nan=0, posinf=0, neginf=0)
    return Wx, value - Wx


@kernel
def _affine_product(D: Csr, U: Csr, V: Csr, x: Vector) -> Vector:
    out, aggregates = np.empty(len(x)), np.zeros(V.width)
    for i in range(len(x) if V.width else 0):
        for entry in range(V.starts[i], V.starts[i + 1]):
            aggregates[V.columns[entry]] += V.values[entry] * x[i]
    for i in range(len(x)):
        total, start, end = 0.0, D.starts[i], D.starts[i + 1]
        if end - start == len(x):
            row = D.values[start:end]
            for j in range(len(x)):
                total += row[j] * x[j]
        else:
            for entry in range(start, end):
                total += D.values[entry] * x[D.columns[entry]]
        for entry in range(U.starts[i], U.starts[i + 1]):
            total += U.values[entry] * aggregates[U.columns[entry]]
        out[i] = total
    return out


@kernel
def _row_products(C: Csr, c: Vector, x: Vector, y: Vector) -> tuple[Vector, Vector, Vector]:
    """C x + c, |C| |x| + |c|, and C'y."""
    slack, size, pull = np.empty(len(y)), np.empty(len(y)), np.zeros(len(x))
    for i in range(len(y)):
        total, magnitude, price, start, end = 0.0, 0.0, y[i], C.starts[i], C.starts[i + 1]
        if end - start == len(x):
            row = C.values[start:end]
            for j in range(len(x)):
                total, magnitude = total + row[j] * x[j], magnitude + abs(row[j] * x[j])
                pull[j] += row[j] * price
        else:
            for entry in range(start, end):
                term = C.values[entry] * x[C.columns[entry]]
                total, magnitude = total + term, magnitude + abs(term)
                pull[C.columns[entry]] += C.values[entry] * price
        slack[i], size[i] = total + c[i], magnitude + abs(c[i])
    return slack, size, pull


@kernel
def _size(users: float, natural: float, least_share: float) -> float:
    return min(max(users, natural * least_share), natural)


@kernel
def _measure(
    z: Vector,
    Wx: Vector,
    f: Vector,
    pull: Vector,
    lb: Vector,
    ub: Vector,
    slack: Vector,
    size: Vector,
    inequalities: int,
    unit: Vector,
    cost_unit: float,
    share: float,
) -> tuple[float, float, float]:
    """The three residuals. `pull` is overwritten with the force of the bounds."""
    n = len(f)
    largest = quadratic = linear = checksum = 0.0
    for j in range(n):
        largest = max(largest, abs(Wx[j]), abs(f[j]))
        quadratic, linear = quadratic + z[j] * Wx[j], linear + z[j] * f[j]
        checksum += pull[j]
    stationarity = feasibility = worst_pair = gap = 0.0
    for j in range(n):
        force = Wx[j] + f[j] - pull[j]
        natural = cost_unit / unit[j] + abs(Wx[j]) + abs(f[j])
        distance = z[j] - lb[j] if force > 0 else ub[j] - z[j]
        extent = min(ub[j] - lb[j], unit[j] + abs(z[j]))
        if distance <= _NEAR * extent:
            pull[j], product = force, distance * abs(force)
            gap += product
            if product > worst_pair * extent * (natural + abs(force)):
                worst_pair = product / (extent * (natural + abs(force)))
        else:
            pull[j] = 0.0
            stationarity = max(stationarity, abs(force) / _size(1 + largest, natural, share))
    for i in range(len(slack)):
        if size[i] == np.inf and slack[i] == np.inf and z[n + i] == 0:
            continue
        natural, price = cost_unit / unit[n + i] + size[i], z[n + i]
        violation = -slack[i] if i < inequalities else abs(slack[i])
        feasibility = max(feasibility, violation / _size(1 + size[i], natural, share))
        checksum += slack[i] + price
        if i < inequalities:
            gap += abs(slack[i]) * price
            worst_pair = max(worst_pair, slack[i] / natural * price / (unit[n + i] + price))
    if not abs(checksum + quadratic + linear + gap) < np.inf:
        return np.inf, np.inf, np.inf
    costs = abs(quadratic) + abs(linear)
    return (
        stationarity,
        feasibility,
        max(worst_pair, gap / _size(1 + costs, cost_unit + costs, share)),
    )
