"""The first interior point: as deep inside the bounds as the start is far from a solution."""

from collections.abc import Callable

import numpy as np

from equilib._support.arrays import Vector
from equilib.algorithms.base import Task
from equilib.algorithms.nonlinear.balancing import Balancer, Scales
from equilib.algorithms.nonlinear.point import Bounds, Point, rms
from equilib.algorithms.nonlinear.roles import Roles
from equilib.kkt.box_vi import BoxVI
from equilib.kkt.local_units import magnitudes
from equilib.kkt.newton_system import FIXED
from equilib.linsolvers.matrix import KKTMatrix
from equilib.status import Status, Stop

Operator = Callable[[Vector], Vector]

_DEPTH = 0.1  # In lengths, for a start that is no better than a guess.
_LEAST_DEPTH = 1e-10
_TENFOLD_STEPS = 12  # So many span the units that people use.
_JUMP = 100.0  # T may be this many times larger inside than at the start.
_HALVINGS = 40  # So many span twelve orders.
_FAINT = 10.0  # A gradient is fading if it falls faster than this power of the distance.
_PROJECTIONS, _FEASIBLE = 4, 0.01  # The most steps onto the equalities, and an rms that needs none.
# Multiples of the metric. The first outweighs the Hessian, whose rows are at most 1. The second
# leaves the move to variables without bounds, such as states, wherever those can make it.
_UNBOUNDED_WEIGHT, _BOUNDED_WEIGHT, _EQUALITY_WEIGHT = 10.0, 1e7, 1e-12
_TO_BOUND = 0.9  # Of the way, in one such step.
_ACCURACY = 1e-6  # Of its linear solve.


def out_of_the_flat(vi: BoxVI, roles: Roles, z: Vector) -> Vector:
    """Bring back the players' variables that start far out, where their costs have levelled off.

    There the gradient points back to the bound, but is concave and faint, or has underflowed.
    """
    inwards = np.where(z - vi.lower <= vi.upper - z, 1.0, -1.0)
    bound = np.where(inwards > 0, vi.lower, vi.upper)
    moved, may_move = z, roles.is_chosen & np.isfinite(bound) & (z != bound)
    for _ in range(_HALVINGS if may_move.any() else 0):
        if not np.isfinite(value := vi.operator(moved)).all():
            break
        vi.linearize(moved)
        fading = -_own_slopes(vi.matrix)[: vi.size] * abs(moved - bound)
        is_flat = (inwards * value >= 0) & (_FAINT * abs(value) < fading)
        if (value == 0).any():
            is_flat |= (value == 0) & (magnitudes(vi.matrix).times(np.ones(vi.size)) == 0)
        if not (is_flat := is_flat & may_move).any():
            return moved
        moved = np.where(is_flat, (moved + bound) / 2, moved)
    return z


def _own_slopes(matrix: KKTMatrix) -> Vector:
    """The diagonal, with what passes through the aggregates."""
    whole, kept = matrix.tocsr(), matrix.n + matrix.m
    if not matrix.r:
        return whole.diagonal()
    return whole.diagonal() - whole[:, kept:].multiply(whole[kept:].T).sum(axis=1)


def _depth(vi: BoxVI, roles: Roles, z: Vector, value: Vector, scales: Scales) -> float:
    """The furthest that an unknown is from meeting its equation or its bound, in lengths.

    A start with multipliers is an earlier solution, of whose equations new data often upset only a
    few. So there the mean counts, and more of its active set is kept.
    """
    room = (z - vi.upper) / scales.length, (z - vi.lower) / scales.length
    errors = abs(np.clip(value / scales.force, *room))[roles.free]
    error = rms(errors) if z[roles.is_multiplier].any() else errors.max(initial=0.0)
    return float(min(_DEPTH, max(_LEAST_DEPTH, error)))


def _towards_equalities(
    task: Task, operator: Operator, roles: Roles, z: Vector, value: Vector, scales: Scales
) -> tuple[Vector, Vector] | None:
    """The least move of the players that meets the linearised equalities, and T there.

    None if they nearly hold already, or if the move does not help.
    """
    vi, is_equality = task.vi, roles.is_multiplier & (task.vi.lower == -np.inf)
    violation = rms((value / scales.force)[is_equality])
    if violation < _FEASIBLE or not (vi.problem._multipliers and roles.is_chosen.any()):
        return None
    below, above = z - vi.lower, vi.upper - z
    room = np.minimum(below, above) / scales.length
    weight = np.where(room < np.inf, _BOUNDED_WEIGHT / np.minimum(room, 1), _UNBOUNDED_WEIGHT)
    weight = np.where(is_equality, _EQUALITY_WEIGHT, weight) * scales.force / scales.length
    vi.local_scale = np.sqrt(scales.length / scales.force)
    try:
        task.newton.factor(np.where(roles.is_chosen | is_equality, weight, FIXED))
        move = task.newton.solve(-value * is_equality, _ACCURACY) * roles.is_chosen
    except Stop:
        return None
    for length in 1, 0.5, 0.25:
        value = operator(trial := z + np.clip(length * move, -_TO_BOUND * below, _TO_BOUND * above))
        gains = rms((value / scales.force)[is_equality]) < (1 - length / 2) * violation
        if gains and np.isfinite(value).all():
            return trial, value
    return None


def interior_start(
    task: Task, operator: Operator, roles: Roles, bounds: Bounds, balancer: Balancer, start: Vector
) -> Point:
    """Move inside the bounds, then near the equalities, and choose duals to match.

    Far from the equalities, as where states have no guess, the inequalities' slopes say nothing.
    """
    vi = task.vi
    scales = balancer.at(start, value := operator(start))
    depth = _depth(vi, roles, start, value, scales)
    room = np.where(roles.is_multiplier, scales.length, np.minimum(scales.length, scales.size))
    for margin in (depth * room * roles.free * 0.1**k for k in range(_TENFOLD_STEPS)):
        z = np.minimum(np.maximum(start, vi.lower + margin), vi.upper - margin)
        if abs((value := operator(z)) / scales.force)[roles.free].max(initial=0) < _JUMP:
            break
    else:
        raise Stop(Status.NUMERICAL_ERROR, "F is not finite, or jumps, just inside the bounds.")
    scales = balancer.at(z, value)
    for _ in range(_PROJECTIONS):
        if (nearer := _towards_equalities(task, operator, roles, z, value, scales)) is None:
            break
        balancer.forget(nearer[0])
        (z, value), scales = nearer, balancer.at(*nearer)
        margin = (1 - _TO_BOUND) * margin
    # A bound so large that the margin is lost beside it keeps its slack all the same.
    slack = np.maximum(bounds.along(z) - bounds.sign * bounds.limit, margin[bounds.unknown])
    length, push = scales.length[bounds.unknown], bounds.along(value)
    dual = np.maximum(push, 0) * np.minimum(1, length / slack)
    dual += depth * scales.cost[bounds.unknown] / np.maximum(slack, length)
    return Point(z, value, slack, np.maximum(dual, abs(push) * bounds.of_multiplier))
