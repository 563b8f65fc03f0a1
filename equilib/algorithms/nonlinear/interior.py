"""One iteration of the interior method: scale, factor, choose mu, and search along the step."""

from collections.abc import Callable

import numpy as np

from equilib._support.arrays import Mask, Vector
from equilib.algorithms.base import Task
from equilib.algorithms.nonlinear.balancing import Balancer
from equilib.algorithms.nonlinear.curvature import CurvatureCorrection
from equilib.algorithms.nonlinear.line_search import (
    BarrierProblem,
    LineSearch,
    Step,
    reset_slacks,
)
from equilib.algorithms.nonlinear.point import Bounds, Direction, longest_step, rms
from equilib.algorithms.nonlinear.restoration import Restoration
from equilib.algorithms.nonlinear.roles import Roles
from equilib.algorithms.nonlinear.start import interior_start
from equilib.algorithms.nonlinear.trust import TrustRegion
from equilib.kkt.newton_system import FIXED

_ACCURACY, _TEST_ACCURACY = 1e-6, 1e-4  # Of the linear solves.
_MOST_FACTORIZATIONS = 30  # In one iteration. Each at least triples a regularisation.
_TO_BOUNDARY = 0.99
_MU_PER_RESIDUAL = 0.1
_SHORT = 0.1  # After a shorter step, Mehrotra's correction is dropped.
_FEW_HALVINGS, _HALVINGS = 4, 30
_ROUNDING, _IDLE_STEPS = 1e-10, 3  # Below this error, so many steps without a gain end the run.
_RESIDUE = 1e-13  # In lengths: a few hundred roundings.
_FADING = 10.0  # A cost may fall by this factor before its bounds' duals are made to follow.


class InteriorMethod:
    """Solves for the `movable` unknowns, with T(z) + damping * (z - start) as the operator.

    Attributes
    ----------
    point : the iterate
    step_length : that of the last step, as a share of Newton's
    mu : the mean of slack * dual, each relative to its unknown's cost
    error : the root mean square of the residuals, plus that of slack * dual, in balanced units
    """

    def __init__(
        self, task: Task, start: Vector, movable: Mask | bool = True, damping: Vector | float = 0.0
    ) -> None:
        self._vi, self._newton = task.vi, task.newton
        vi, self._damping = task.vi, damping
        self._operator: Callable[[Vector], Vector] = vi.operator
        if np.any(damping):
            self._operator = lambda z: vi.operator(z) + damping * (z - start)
        roles = self._roles = Roles.of(vi, movable)
        self._bounds, self._balancer = Bounds(vi, roles), Balancer(vi, roles, start)
        self._curvature = CurvatureCorrection(roles) if roles.is_chosen.any() else None
        self.point = interior_start(
            task, self._operator, roles, self._bounds, self._balancer, start
        )
        self.restoration, self._cost = Restoration(), np.zeros(len(self._bounds))
        self._trust, self._is_damped = TrustRegion(), roles.is_chosen & (not roles.has_markets)
        self.step_length = 0.0
        self._rescale()

    @property
    def is_at_rest(self) -> bool:
        """Whether only rounding is left of the error."""
        return not self.error > 0 or (
            self.error < _ROUNDING and self.restoration.fruitless >= _IDLE_STEPS
        )

    @property
    def mean_product(self) -> float:
        return float(self.point.slack @ self.point.dual) / max(1, len(self._bounds))

    def rounded(self) -> Vector:
        """z, on its active bounds, and with 0 for what is only residue beside its length.

        An equation whose terms should all be zero cannot be met in any other way.
        """
        (z, _, slack, dual), bounds, (length, force, _) = self.point, self._bounds, self.scales
        z = np.where(abs(z) < _RESIDUE * length, 0.0, z)
        is_active = slack * force[bounds.unknown] < dual * length[bounds.unknown]
        z[bounds.unknown[is_active]] = bounds.limit[is_active]
        return self._vi.project(z)

    def step(self) -> None:
        self._vi.linearize(self.point.z)  # Polishing may have moved the matrix elsewhere.
        self._vi.local_scale = np.sqrt(self.scales.length) / np.sqrt(self.scales.force)
        if self.restoration.begins(self.error):
            self._center()
        regularization, is_corrected = self._factor()
        target, second_order = self._choose_target()
        curvature = self._curvature
        uses_costs = bool(curvature and (curvature.has_potential or not self.restoration.is_on))
        parts = self._vi.matrix, self._roles, self._bounds, self.scales
        problem = BarrierProblem(self._operator, *parts, target, regularization)
        search = LineSearch(problem, self.point, uses_costs, is_corrected)
        fraction = max(_TO_BOUNDARY, 1 - max(self.error, 1e-8))
        step: Step | None = None
        if len(self._bounds):
            step = search.along(self._direction(target - second_order), fraction, _FEW_HALVINGS)
        if step is None or step.length < _SHORT:  # Only the plain direction is sure to descend.
            step = search.along(self._direction(target), fraction, _HALVINGS)
        self._take(step or Step(self.point, 0.0))

    def _take(self, step: Step) -> None:
        (z, value, *_), (new, self.step_length) = self.point, step
        remainder = new.value - value - self._vi.matrix.times(move := new.z - z)
        remainder = (remainder - self._damping * move) * self._roles.free / self.scales.force
        self._trust.record(step.length, rms(remainder), self.error)
        if step.length:
            self.point = reset_slacks(new, self._bounds)
            self._rescale()
        self.restoration.record(step.length, self.error)

    def _rescale(self) -> None:
        """Linearise at the point, and measure it."""
        z, value, _, dual = self.point
        self.scales = self._balancer.at(z, value)
        before, self._cost = self._cost, self.scales.cost.take(self._bounds.unknown)
        # Where a cost fades, a barrier that stayed would push its variable on into the flat.
        faded = np.where(self._bounds.of_multiplier, 1.0, _FADING * self._cost / before)
        self.point = self.point._replace(dual=dual * np.minimum(faded, 1.0))
        self._measure()

    def _measure(self) -> None:
        _, value, slack, dual = self.point
        self._residuals = self._bounds.residual(value, dual) / self.scales.force
        self._gaps = slack * dual / self._cost
        self._residual = rms(self._residuals)
        self.mu = float(self._gaps.sum()) / max(1, len(slack))
        self.error = self._residual + rms(self._gaps)

    def _center(self) -> None:
        """Raise the duals until no product is far below the residual."""
        _, _, slack, dual = self.point
        length = self.scales.length.take(self._bounds.unknown)
        least = min(0.1, self._residual) * self._cost / np.maximum(slack, length)
        self.point = self.point._replace(dual=np.maximum(dual, least))
        self._measure()

    def _factor(self) -> tuple[Vector, bool]:
        """Return the regularisation that was needed, and whether any of it corrects curvature."""
        roles, curvature, restoration = self._roles, self._curvature, self.restoration
        barrier = self._bounds.total(self.point.dual / self.point.slack) + self._damping
        metric, correction = self.scales.force / self.scales.length, np.zeros(len(barrier))
        trust = self._trust.weight(self.error) * self._is_damped
        if curvature:
            errors = np.hypot(self._residuals, self._bounds.total(self._gaps))
            curvature.begin(self._vi.matrix, self.scales, errors)
            gradients = self._rhs(0.1 * self.mu * self._cost) * roles.is_chosen
        for _ in range(_MOST_FACTORIZATIONS):
            regularization = (restoration.gamma + trust) * metric + correction
            self._newton.factor(diagonal := np.where(roles.free, barrier + regularization, FIXED))
            if curvature:
                t = self._newton.solve(gradients, _TEST_ACCURACY)
                if not curvature.passes(t, gradients, diagonal):
                    correction = curvature.diagonal
                    continue
            if not restoration.is_on:
                break
            t = self._newton.solve(rhs := self._rhs(self.mu * self._cost), _TEST_ACCURACY)
            if restoration.passes(float(t @ rhs / (t @ (metric * t)))):
                break
        return regularization, bool(correction.any())

    def _choose_target(self) -> tuple[Vector, Vector]:
        """Mehrotra's rule: the products to aim at, and the second-order term of the predictor."""
        point, mu = self.point, self.mu
        if not mu > 0:
            return 0 * self._cost, 0 * self._cost
        predictor = self._direction(0 * self._cost)
        reach = min(1.0, longest_step(point, predictor))
        products = (point.slack + reach * predictor.slack) * (point.dual + reach * predictor.dual)
        centering = min(1.0, float((products / self._cost).mean()) / mu) ** 3
        target = centering * mu
        if self.restoration.is_on:  # Proximal steps are long, and mu would outrun the residual.
            target = max(target, min(_MU_PER_RESIDUAL * self._residual, 10 * mu))
        target = min(target, 1.0)
        # After a short predictor, its second-order term is mostly noise.
        return target * self._cost, min(1.0, 3 * reach) * predictor.slack * predictor.dual

    def _rhs(self, target: Vector) -> Vector:
        return -self._bounds.residual(self.point.value, target / self.point.slack)

    def _direction(self, target: Vector) -> Direction:
        """Newton's step towards slack * dual = target."""
        _, _, slack, dual = self.point
        d_slack = self._bounds.along(dz := self._newton.solve(self._rhs(target), _ACCURACY))
        return Direction(dz, d_slack, (target - dual * d_slack) / slack - dual)
