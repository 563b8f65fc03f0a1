"""The line search. A step is judged by three measures, all in balanced units:

    error      the norm of all the equations of the barrier problem
    theta      the norm of those that are no player's gradient: constraints and markets
    phi        the players' costs plus the barrier

As with IPOPT's filter, a step that lowers either theta or phi will do, and once theta is small it
must lower phi. The change in phi is the integral of the players' gradients along the step. So it
needs no costs, and it is the change in the potential where there is one.

A single bound often blocks a good step. So longer steps are tried first, with whatever would cross
a bound held short of it (P. Gill and M. Zhang, A projected-search interior-point method for
nonlinearly constrained optimization, 2024).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Vector
from equilib.algorithms.nonlinear.balancing import Scales
from equilib.algorithms.nonlinear.point import Bounds, Direction, Point, longest_step
from equilib.algorithms.nonlinear.roles import Roles
from equilib.linsolvers.matrix import KKTMatrix

_ARMIJO = 1e-2  # The share of the predicted gain that a step must bring.
_MOST_GROWTH = 4.0  # Of a player's bounded variable in one step, in sizes. Far out, F may be flat.
_BLOCKED = 0.7  # A shorter step to the boundary is worth projecting.
_SHORTEST_PROJECTED, _PROJECTED_GAIN = 0.03, 0.3
_MOST_RISE = 3.0  # Of the error, in a projected step that lowers theta. More may be a pole.
_CROSSES, _KEPT = 0.01, 0.1  # What would keep less than the first share of itself keeps the second.
_MOST_THETA = 0.3  # For each equation. Beyond this, theta may not rise.
_FEASIBLE, _THETA_MARGIN = 1e-4, 1e-5  # IPOPT's theta_min and gamma_phi.


class BarrierProblem(NamedTuple):
    """T(z) + regularization * (z - here) = duals, with each slack * dual = target."""

    operator: Callable[[Vector], Vector]
    matrix: KKTMatrix
    roles: Roles
    bounds: Bounds
    scales: Scales
    target: Vector
    regularization: Vector


class Step(NamedTuple):
    point: Point
    length: float


class _Measures(NamedTuple):
    error: float
    theta: float


class LineSearch:
    """From one point. Unless it `uses_costs`, only the error counts.

    If the curvature `is_corrected`, a fall in the error may lead to a saddle, and proves less.
    """

    def __init__(
        self, problem: BarrierProblem, here: Point, uses_costs: bool, is_corrected: bool
    ) -> None:
        self._problem, self._here = problem, here
        self._uses_costs, self._is_corrected = uses_costs, is_corrected
        bounds = problem.bounds
        self._pair_cost = problem.scales.cost.take(bounds.unknown)
        self._of_market = ~bounds.of_player & ~bounds.of_multiplier
        self._now = self._measure(here)

    def along(self, direction: Direction, fraction: float, halvings: int) -> Step | None:
        """The first acceptable step, going at most this `fraction` of the way to the boundary."""
        bounds, size = self._problem.bounds, self._problem.scales.size
        growth = (abs(direction.slack) / size.take(bounds.unknown))[bounds.of_player]
        longest = min(1.0, _MOST_GROWTH / growth.max(initial=_MOST_GROWTH))
        length = min(longest, fraction * longest_step(self._here, direction))
        if length < _BLOCKED and (step := self._search_projected(direction, longest, length)):
            return step
        for _ in range(halvings):
            if self._accepts(trial := self._straight(direction, length), length):
                return Step(trial, length)
            length /= 2
        return None

    def _straight(self, direction: Direction, length: float) -> Point:
        z, _, slack, dual = self._here
        z = z + length * direction.z
        slack, dual = slack + length * direction.slack, dual + length * direction.dual
        return Point(z, self._problem.operator(z), slack, dual)

    def _search_projected(self, direction: Direction, length: float, blocked: float) -> Step | None:
        """Such a step must gain more than the blocked one could."""
        error, theta = self._now
        while length > max(1.5 * blocked, _SHORTEST_PROJECTED):
            found = self._measure(trial := self._projected(direction, length))
            share = 1 - max(blocked, _PROJECTED_GAIN * length)
            restores = theta > _PROJECTED_GAIN * error and found.theta < share * theta
            if found.error < share * error or (restores and found.error < _MOST_RISE * error):
                return Step(trial, length)
            length /= 2
        return None

    def _projected(self, direction: Direction, length: float) -> Point:
        (z, _, slack, dual), bounds = self._here, self._problem.bounds
        change = length * direction.slack
        held = np.where(change < (_CROSSES - 1) * slack, (_KEPT - 1) * slack - change, 0.0)
        move = length * direction.z + bounds.total(bounds.sign * held)
        new_dual = dual + length * direction.dual
        new_dual = np.where(new_dual < _CROSSES * dual, _KEPT * dual, new_dual)
        value = self._problem.operator(z + move)
        return reset_slacks(Point(z + move, value, slack + bounds.along(move), new_dual), bounds)

    def _accepts(self, trial: Point, length: float) -> bool:
        now, found, roles = self._now, self._measure(trial), self._problem.roles
        lowers_error = found.error <= (1 - _ARMIJO * length) * now.error
        if not (self._uses_costs and found.error < np.inf):
            return lowers_error
        if found.error < now.error / 2 and not self._is_corrected:
            return True
        equations = np.count_nonzero(roles.free & ~roles.is_chosen)
        if found.theta > max(now.theta, _MOST_THETA * np.sqrt(equations)):
            return False
        cost = float(self._problem.scales.cost[roles.is_chosen].mean())
        if now.theta < _FEASIBLE and (predicted := self._phi_slope(trial)) < -cost * now.theta:
            if lowers_error and not self._is_corrected:
                return True
            return self._phi_change(trial) <= _ARMIJO * predicted
        if lowers_error or found.theta < (1 - _ARMIJO * length) * now.theta:
            return True
        return self._phi_change(trial) < -_THETA_MARGIN * cost * now.theta

    def _measure(self, point: Point) -> _Measures:
        problem = self._problem
        value = point.value + problem.regularization * (point.z - self._here.z)
        residual = problem.bounds.residual(value, point.dual) / problem.scales.force
        gap = (point.slack * point.dual - problem.target) / self._pair_cost
        others, markets = residual[~problem.roles.is_chosen], gap[self._of_market]
        error = np.sqrt(residual @ residual + gap @ gap)
        return _Measures(float(error), float(np.sqrt(others @ others + markets @ markets)))

    def _phi_slope(self, trial: Point) -> float:
        """The change in phi that the first derivatives predict."""
        (z, value, *_), roles = self._here, self._problem.roles
        move = trial.z - z
        cost = (value * move) @ roles.is_chosen
        cost += (z * self._problem.matrix.times(move)) @ roles.is_multiplier
        return float(cost - self._problem.target @ (self._barrier_ratios(trial) - 1))

    def _phi_change(self, trial: Point) -> float:
        """By Simpson's rule. T holds the Lagrangians' gradients, so the constraints c add y dc."""
        (z, value, *_), roles = self._here, self._problem.roles
        move = trial.z - z
        work = move * (value + 4 * self._problem.operator(z + move / 2) + trial.value) / 6
        cost = work @ roles.is_chosen
        cost += (trial.z * trial.value - z * value - work) @ roles.is_multiplier
        return float(cost - self._problem.target @ np.log(self._barrier_ratios(trial)))

    def _barrier_ratios(self, trial: Point) -> Vector:
        """By what factor each slack in the players' barrier changes."""
        here, of_multiplier = self._here, self._problem.bounds.of_multiplier
        ratios = np.where(of_multiplier, trial.dual / here.dual, trial.slack / here.slack)
        return np.where(self._of_market, 1.0, ratios)


def reset_slacks(point: Point, bounds: Bounds) -> Point:
    """An inequality's slack need never be less than its true one."""
    true = bounds.along(point.value) * bounds.of_multiplier
    return point._replace(dual=np.maximum(point.dual, true))
