"""The state of a primal-dual interior-point method on a box, and its steps.

Each finite bound has a slack s and a dual v, both positive; row 0 of an array is for the lower
bounds and row 1 for the upper. The method takes Newton steps on

    T(z) = v[0] - v[1],    s[0] = z - lower,    s[1] = upper - z,    s v = target.

A start need not meet the middle two. Once ds and dv are eliminated, what is left is

    (M + diag(v[0] / s[0] + v[1] / s[1])) dz = rhs.

For an inequality's multiplier, which is part of z, s is that multiplier and v is the row's value.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib._support.thread_pool import parallel_for
from equilib.algorithms.base import Task
from equilib.algorithms.interior import barrier_kernels as kernels
from equilib.algorithms.interior.barrier_kernels import Pairs

_ACCURACY = 1e-4  # A step leaves a hundredth of the residual in any case.
_START_SHIFT, _START_ACCURACY = 1e-6, 1e-3  # A start need only be rough, but must be finite.
_TRUSTED_PREDICTOR = 3  # After a predictor shorter than 1 / this, its second-order term is noise.
# Gondzio's correctors: the most, and the step that is long enough. More, if solves are cheap.
_CORRECTORS, _CHEAP_CORRECTORS = (2, 0.7), (4, 0.95)
_LEAST_GAIN = 1.01  # In the step's length, for a corrector to be kept.


class Barrier:
    """z, its slacks and its duals. `degree` sums the `bounds`' weights; mu = sum(s v) / degree."""

    def __init__(self, task: Task) -> None:
        vi = self.vi = task.vi
        self.newton, self.z = task.newton, vi.project(np.zeros(vi.size))
        # One block gets large pages, and so fewer faults.
        *pairs, d_slack, d_dual, vectors = np.zeros((len(Pairs._fields) + 3, 2, vi.size))
        self.pairs, self._spare = Pairs(*pairs), (d_slack, d_dual)
        self._diagonal, self._rhs = vectors
        self.bounds = kernels.find_bounds(vi.lower, vi.upper, self.pairs)
        self.degree, self.mu = max(1.0, self.bounds), 0.0

    def _over(self, work: Callable[..., Any], *data: Any) -> list[Any]:
        return parallel_for(work, len(self.z), *data)

    def mehrotra_start(self, least: float) -> None:
        """Go near the solution with quadratic penalties for bounds (after Mehrotra, 1992)."""
        vi, weight = self.vi, self.pairs.weight
        self.newton.factor(weight[0] + weight[1] + _START_SHIFT)
        self.degree += kernels.weigh_long_rows(vi.matrix.entries, vi.n, weight[0])
        self.z -= self.newton.solve(vi.operator(self.z), _START_ACCURACY)
        self.shift_inside(vi.operator(self.z), least)

    def shift_inside(self, value: Vector, least: float) -> None:
        """Take slacks and duals from z and T(z), moved inside by their violation or by `least`."""
        kernels.shift_inside(self.z, value, self.pairs, least)
        self.update_mu()

    def update_mu(self) -> None:
        """Bring mu, the mean product, up to date after slacks or duals were set."""
        self.mu = float(np.vdot(self.pairs.slack, self.pairs.dual)) / self.degree

    def factor(self) -> None:
        self._over(kernels.barrier_diagonal, self.pairs, self._diagonal)
        self.newton.factor(self._diagonal)

    def newton_step(self, value: Vector, tolerance: float) -> Vector:
        """dz for `pairs.target`."""
        self._over(kernels.right_hand_side, self.z, value, self.pairs, self._rhs)
        return self.newton.solve(self._rhs, tolerance)

    def direction(self, value: Vector, tolerance: float) -> tuple[Vector, float]:
        """That step, with the slacks' and duals'; and the longest that keeps those positive."""
        dz = self.newton_step(value, tolerance)
        return dz, min(self._over(kernels.recover_direction, self.z, dz, self.pairs))

    def predictor_corrector(
        self, value: Vector, correctors: int | None = None
    ) -> tuple[Vector, float]:
        """Mehrotra's direction, then Gondzio's correctors while it is short. Returns as above."""
        mu = self.mu
        self.pairs.target.fill(0.0)
        predicted = min(1.0, self.direction(value, _ACCURACY)[1])
        sigma = min(1.0, self.mu_after(predicted) / mu) ** 3 if mu else 0.0
        self.set_target(sigma * mu, min(1.0, _TRUSTED_PREDICTOR * predicted))
        return self._centrality_correctors(value, sigma * mu, correctors)

    def _centrality_correctors(
        self, value: Vector, mu: float, count: int | None
    ) -> tuple[Vector, float]:
        pairs, (dz, longest) = self.pairs, self.direction(value, _ACCURACY)
        most, long_enough = _CHEAP_CORRECTORS if self.newton.solves_are_cheap else _CORRECTORS
        for _ in range(most if count is None else count):
            if longest > long_enough:
                break
            hoped_for = min(1.0, 1.5 * longest + 0.2)  # Well beyond, however short it is now.
            self._over(kernels.recenter, pairs, hoped_for, mu)
            self.pairs = pairs._replace(d_slack=self._spare[0], d_dual=self._spare[1])
            new_dz, new_longest = self.direction(value, _ACCURACY)
            if new_longest < _LEAST_GAIN * longest:
                self.pairs = pairs
                break
            self._spare, pairs = (pairs.d_slack, pairs.d_dual), self.pairs
            dz, longest = new_dz, new_longest
        return dz, longest

    def mu_after(self, length: float) -> float:
        return sum(self._over(kernels.products_after, self.pairs, length)) / self.degree

    def set_target(self, mu: float, second_order: float) -> None:
        """Aim at mu, less a share of the error that the last direction's linearisation made."""
        self._over(kernels.set_target, self.pairs, mu, second_order)

    def guess_active_set(self) -> tuple[Indices, int, int]:
        """After a step: the sides, and the counts of undecided unknowns, as `guess_sides` says."""
        matrix, sides = self.vi.matrix.entries, np.empty(len(self.z), np.int8)
        counts = self._over(kernels.guess_sides, self.pairs, self._diagonal, matrix, sides)
        undecided, linear = map(sum, zip(*counts, strict=True))
        return sides, undecided, linear

    def take_step(self, dz: Vector, length: float) -> None:
        self.mu = sum(self._over(kernels.take_step, self.z, dz, self.pairs, length)) / self.degree
