"""The residuals behind every `solved`, computed from the user's own data.

Each is a violation divided by a size. There are two sizes: one in the user's units, and one in
the problem's natural units. The natural size rules, so that units cannot flatter an answer. The
user's size tightens the test where it is smaller, by a factor of at most `_MOST_TIGHTENING`, so
that units cannot make it unattainable either. A nonlinear problem's natural units come from its
start, which may be far off, so there the user's size tightens the test without limit.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Vector
from equilib._support.csr import INDEX, Csr
from equilib._support.jit import inner_kernel, kernel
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
    """A candidate answer in the user's units. `force` is nu_lb - nu_ub.

    `size` is the largest entry of x and y in natural units.
    """

    x: Vector
    y: Vector
    force: Vector
    residuals: Residuals
    size: float


def assess(vi: BoxVI, z: Vector) -> Point:
    """Map z back to the user's problem, and measure how well it solves that."""
    problem, n, inequalities = vi.problem, vi.n, len(vi.problem.b)
    user = vi.to_user(z)
    x, y = user[:n], user[n:]
    Wx, f = _split_operator(vi, x)
    slack, size, pull = _row_products(vi, x, y)
    if vi.presolved.has_sources:
        force = Wx + f - pull
        low, high = vi.presolved.lower[:n], vi.presolved.upper[:n]
        distance, unit = np.where(force > 0, x - low, high - x), vi.unit[:n]
        shrink = min(1.0, max(abs(x / unit).max(), vi.least_reach))
        force[distance > _NEAR * np.minimum(high - low, shrink * unit + abs(x))] = 0.0
        restore_multipliers(vi.presolved, inequalities, force, y)
        slack, size, pull = _row_products(vi, x, y)
    units = vi.unit, vi.cost_unit, vi.least_reach, 1 / _MOST_TIGHTENING if vi.is_affine else 0.0
    *residuals, largest = _measure(
        user, Wx, f, pull, problem.lb, problem.ub, slack, size, inequalities, *units
    )
    return Point(x, y, pull, Residuals(*residuals), largest)


def _split_operator(vi: BoxVI, x: Vector) -> tuple[Vector, Vector]:
    """F(x) as W x and f. Their sizes set the scale, since F itself may vanish at the solution."""
    problem = vi.problem
    if isinstance(problem, AffineVI):
        D, U, _ = vi.user_factors
        Wx = D.times(x)
        if U.width:
            Wx += U.times(vi.user_aggregation.times(x))
        return Wx, problem.f
    if not np.isfinite(x).all():
        return x, x
    value, shrink = problem.operator(x), 1e-3
    nearby = np.clip((1 - shrink) * x, problem.lb, problem.ub)
    Wx = np.nan_to_num((value - problem.operator(nearby)) / shrink, nan=0, posinf=0, neginf=0)
    return Wx, value - Wx


def _row_products(vi: BoxVI, x: Vector, y: Vector) -> tuple[Vector, Vector, Vector]:
    """C x + c, |C| |x| + |c|, and C'y."""
    slack, size, pull = np.empty(len(y)), np.empty(len(y)), np.zeros(len(x))
    _multiply_both_ways(vi.user_rows, vi.user_offsets, x, y, slack, size, pull)
    return slack, size, pull


@kernel
def _multiply_both_ways(
    C: Csr, c: Vector, x: Vector, y: Vector, slack: Vector, size: Vector, pull: Vector
) -> None:
    starts, columns, values, _ = C
    for i in range(len(y)):
        total, magnitude, price, entry, end = 0.0, 0.0, y[i], starts[i], starts[i + 1]
        if end - entry == len(x):
            row = values[entry:end]
            for j in range(len(x)):
                total, magnitude = total + row[j] * x[j], magnitude + abs(row[j] * x[j])
                pull[j] += row[j] * price
            entry = end
        while entry < end:
            term = values[entry] * x[columns[entry]]
            total, magnitude = total + term, magnitude + abs(term)
            pull[columns[entry]] += values[entry] * price
            entry += INDEX(1)
        slack[i], size[i] = total + c[i], magnitude + abs(c[i])


@inner_kernel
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
    least_reach: float,
    share: float,
) -> tuple[float, float, float, float]:
    """The three residuals, and the point's size. `pull` is overwritten with the bounds' force."""
    n = len(f)
    largest = quadratic = linear = checksum = reach = 0.0
    for j in range(n):
        largest = max(largest, max(abs(Wx[j]), abs(f[j])))
        quadratic, linear = quadratic + z[j] * Wx[j], linear + z[j] * f[j]
        checksum += pull[j]
        if abs(z[j]) > reach * unit[j]:  # Dividing only on a new record keeps these loops quick.
            reach = abs(z[j]) / unit[j]
    # If the rows hold x far below its unit, as in a regularised LP, the unit shrinks to fit.
    shrink = min(1.0, max(reach, least_reach))
    stationarity = feasibility = worst_pair = gap = 0.0
    for j in range(n):
        force = Wx[j] + f[j] - pull[j]
        natural = cost_unit / unit[j] + abs(Wx[j]) + abs(f[j])
        distance = z[j] - lb[j] if force > 0 else ub[j] - z[j]
        extent = min(ub[j] - lb[j], shrink * unit[j] + abs(z[j]))
        near = distance <= _NEAR * extent
        product = distance * abs(force) if near else 0.0
        pull[j], gap = force if near else 0.0, gap + product
        if product > worst_pair * extent * (natural + abs(force)):
            worst_pair = product / (extent * (natural + abs(force)))
        allowed = _size(1 + largest, natural, share)
        if abs(force - pull[j]) > stationarity * allowed:
            stationarity = abs(force) / allowed
    for i in range(len(slack)):
        if slack[i] == np.inf and z[n + i] == 0:
            continue
        natural, price = shrink * cost_unit / unit[n + i] + size[i], z[n + i]
        violation = -slack[i] if i < inequalities else abs(slack[i])
        feasibility = max(feasibility, violation / _size(1 + size[i], natural, share))
        checksum, reach = checksum + slack[i] + price, max(reach, abs(price) / unit[n + i])
        if i < inequalities:
            gap += abs(slack[i]) * price
            worst_pair = max(worst_pair, slack[i] / natural * price / (unit[n + i] + price))
    if not abs(checksum + quadratic + linear + gap) < np.inf:
        return np.inf, np.inf, np.inf, np.inf
    costs = abs(quadratic) + abs(linear)
    gap /= _size(1 + costs, shrink * cost_unit + costs, share)
    return stationarity, feasibility, max(worst_pair, gap), reach
