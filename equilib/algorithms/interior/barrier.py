"""The state of a primal-dual interior-point method on a box, and its vector passes.

Each finite bound has a slack and a dual, both positive; row 0 of an array is for the lower bounds
and row 1 for the upper. A slack tends to z's distance from its bound, but need not start there. For
an inequality's multiplier, the slack is that multiplier and the dual is the row's slack.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from equilib._support.arrays import Vector
from equilib._support.csr import Csr
from equilib._support.jit import kernel
from equilib._support.thread_pool import parallel_for
from equilib.algorithms.base import Task

_ACCURACY = 1e-4  # A step leaves a hundredth of the residual in any case.
_LONG_ROW = 50  # Squared length. A shorter row is one player's own, and needs no more weight.


class Pairs(NamedTuple):
    """On the central path, slack * dual = weight * mu. An absent bound has weight and dual 0."""

    bound: Vector
    weight: Vector
    slack: Vector
    dual: Vector
    d_slack: Vector
    d_dual: Vector
    target: Vector  # What the Newton step aims slack * dual at.


class Barrier:
    """A point z with its slacks and forces."""

    def __init__(self, task: Task, z: Vector) -> None:
        vi = self.vi = task.vi
        self.newton, self.z = task.newton, z
        memory = np.zeros((10, 2, vi.size))  # One block gets large pages, and so fewer faults.
        self.pairs = Pairs(*memory[:7])
        self.degree = max(1.0, _find_bounds(vi.lower, vi.upper, self.pairs))
        self.mu = 0.0
        self._spare = memory[7], memory[8]
        self._diagonal, self._rhs = memory[9]

    def _over(self, work: Callable[..., Any], *data: Any) -> list[Any]:
        return parallel_for(work, len(self.z), *data)

    @staticmethod
    def mehrotra_start(task: Task, least: float) -> "Barrier":
        """Start near the solution of the problem with springs for bounds (after Mehrotra, 1992)."""
        vi = task.vi
        origin = vi.project(np.zeros(vi.size))
        barrier = Barrier(task, origin)
        pairs = barrier.pairs
        task.newton.factor(pairs.weight[0] + pairs.weight[1] + 1e-6)
        barrier.degree += _weigh_long_rows(vi.matrix.entries, vi.n, pairs.weight[0])
        barrier.z = origin - task.newton.solve(vi.operator(origin), 1e-3)
        barrier.shift_inside(vi.operator(barrier.z), least)
        return barrier

    @staticmethod
    def interior_start(task: Task, z: Vector, value: Vector) -> "Barrier":
        """Start at a z strictly within the box. Its slacks are its true distances, and stay so."""
        barrier = Barrier(task, z)
        pairs = barrier.pairs
        np.copyto(pairs.slack, abs(z - pairs.bound), where=pairs.weight > 0)
        barrier.raise_multipliers(value)
        return barrier

    def raise_multipliers(self, value: Vector) -> None:
        """Raise the forces until no product is far below the error in T(z) = dual."""
        pairs = self.pairs
        error = self.merit(value, 0.0) - self.mu
        np.maximum(
            pairs.dual, pairs.weight * error / np.maximum(pairs.slack, error**0.5), out=pairs.dual
        )
        self.update_mu()

    def merit(self, value: Vector, length: float) -> float:
        """After a step of this length: the mean square error in T(z) = dual, rooted, plus mu."""
        pairs = self.pairs
        dual = pairs.dual + length * pairs.d_dual if length else pairs.dual
        error = (value - dual[0] + dual[1])[self.vi.lower < self.vi.upper]
        mu = self.mu_after(length) if length else self.mu
        return float(np.sqrt(error @ error / max(1, len(error)))) + mu

    def shift_inside(self, value: Vector, least: float) -> None:
        """Take slacks and forces from z and T(z), moved inside by their violation or by `least`."""
        _center(self.z, value, self.pairs, least)
        self.update_mu()

    def update_mu(self) -> None:
        """Bring mu, the mean product, up to date after slacks or forces were set."""
        self.mu = float(np.vdot(self.pairs.slack, self.pairs.dual)) / self.degree

    def factor(self, extra: Vector | None = None) -> None:
        self._over(_stiffness, self.pairs, self._diagonal)
        if extra is not None:
            self._diagonal += extra
        self.newton.factor(self._diagonal)

    def newton_step(self, value: Vector, tolerance: float) -> Vector:
        """dz for `pairs.target`."""
        self._over(_right_hand_side, self.z, value, self.pairs, self._rhs)
        return self.newton.solve(self._rhs, tolerance)

    def direction(self, value: Vector, tolerance: float) -> tuple[Vector, float]:
        """That step, with the slacks' and forces'; and the longest that keeps those positive."""
        dz = self.newton_step(value, tolerance)
        return dz, min(self._over(_complete, self.z, dz, self.pairs))

    def predictor_corrector(
        self, value: Vector, correctors: int | None = None
    ) -> tuple[Vector, float]:
        """Mehrotra's direction, then Gondzio's correctors while it is short. Returns as above."""
        mu, pairs = self.mu, self.pairs
        pairs.target.fill(0.0)
        reach = min(1.0, self.direction(value, _ACCURACY)[1])
        target = mu * min(1.0, self.mu_after(reach) / mu) ** 3 if mu else 0.0
        # After a short predictor, its second-order term is mostly noise.
        self.set_target(target, min(1.0, 3 * reach))
        dz, longest = self.direction(value, _ACCURACY)
        most, long_enough = (4, 0.95) if self.newton.solves_are_cheap else (2, 0.7)
        for _ in range(most if correctors is None else correctors):
            if longest > long_enough:
                break
            self._over(_recenter, pairs, min(1.0, 1.5 * longest + 0.2), target)
            self.pairs = pairs._replace(d_slack=self._spare[0], d_dual=self._spare[1])
            new_dz, new_longest = self.direction(value, _ACCURACY)
            if new_longest < 1.01 * longest:
                self.pairs = pairs
                break
            self._spare, pairs = (pairs.d_slack, pairs.d_dual), self.pairs
            dz, longest = new_dz, new_longest
        return dz, longest

    def mu_after(self, length: float) -> float:
        return sum(self._over(_products_after, self.pairs, length)) / self.degree

    def set_target(self, mu: float, second_order: float) -> None:
        """Aim at mu, less a share of the error that the last direction's linearisation made."""
        self._over(_aim, self.pairs, mu, second_order)

    def take_step(self, dz: Vector, length: float) -> None:
        self.mu = sum(self._over(_move, self.z, dz, self.pairs, length)) / self.degree


@kernel
def _find_bounds(lower: Vector, upper: Vector, pairs: Pairs) -> int:
    count = 0
    for side in range(2):
        for i in range(len(lower)):
            bound, pairs.slack[side, i] = upper[i] if side else lower[i], 1.0
            if abs(bound) < np.inf and lower[i] < upper[i]:
                pairs.bound[side, i], pairs.weight[side, i] = bound, 1.0
                count += 1
    return count


@kernel
def _weigh_long_rows(matrix: Csr, n: int, weights: Vector) -> float:
    """A shared row stands against every player's bounds, so its barrier must weigh more.

    Otherwise it hugs its boundary, and steps grow shorter as the players grow in number.
    """
    added = 0.0
    for row in range(n, len(weights)):
        square = 0.0
        for value in matrix.values[matrix.starts[row] : matrix.starts[row + 1]]:
            square += value * value
        if weights[row] and square > _LONG_ROW:
            weights[row] = square / _LONG_ROW
            added += weights[row] - 1
    return added


@kernel
def _center(z: Vector, value: Vector, pairs: Pairs, least: float) -> None:
    bound, weight, slack, dual = pairs[:4]
    outside = pulling = count = 0.0
    for side in range(2):
        sign = 1.0 - 2 * side
        for i in range(len(z)):
            if weight[side, i]:
                slack[side, i], dual[side, i] = sign * (z[i] - bound[side, i]), sign * value[i]
                outside += min(slack[side, i], 0.0) ** 2
                pulling += 0.0 if weight[1 - side, i] else min(dual[side, i], 0.0) ** 2
                count += 1
    shift = max(least, np.sqrt((outside + pulling) / max(count, 1.0)))
    for side in range(2):
        for i in range(len(z)):
            if weight[side, i]:
                slack[side, i] = max(slack[side, i], 0.0) + shift
                dual[side, i] = max(dual[side, i], 0.0) + shift * weight[side, i]
                # A far bound must not dominate the average product.
                dual[side, i] *= min(1.0, 100 * shift / slack[side, i])


@kernel
def _stiffness(first: int, last: int, pairs: Pairs, diagonal: Vector) -> None:
    slack, dual = pairs.slack, pairs.dual
    for i in range(np.uint64(first), np.uint64(last)):
        diagonal[i] = dual[0, i] / slack[0, i] + dual[1, i] / slack[1, i]


@kernel
def _right_hand_side(
    first: int, last: int, z: Vector, value: Vector, pairs: Pairs, rhs: Vector
) -> None:
    bound, _, slack, dual, _, _, target = pairs
    for i in range(np.uint64(first), np.uint64(last)):
        below = (target[0, i] - dual[0, i] * (z[i] - bound[0, i] - slack[0, i])) / slack[0, i]
        above = (target[1, i] - dual[1, i] * (bound[1, i] - z[i] - slack[1, i])) / slack[1, i]
        rhs[i] = below - above - value[i]


@kernel
def _complete(first: int, last: int, z: Vector, dz: Vector, pairs: Pairs) -> float:
    longest = 1e3
    for side in range(2):
        sign, bound, weight = 1.0 - 2 * side, pairs.bound[side], pairs.weight[side]
        slack, dual, target = pairs.slack[side], pairs.dual[side], pairs.target[side]
        d_slack, d_dual = pairs.d_slack[side], pairs.d_dual[side]
        # Block by block, so that the ratio test finds its data in the cache, if it runs at all.
        for start in range(first, last, 512):
            block = range(np.uint64(start), np.uint64(min(start + 512, last)))
            blocked = 0
            for i in block:
                moved = min(weight[i], 1.0) * (sign * dz[i] + (sign * (z[i] - bound[i]) - slack[i]))
                pushed = (target[i] - dual[i] * moved) / slack[i] - dual[i]
                blocked += (slack[i] + longest * moved < 0) | (dual[i] + longest * pushed < 0)
                d_slack[i], d_dual[i] = moved, pushed
            if blocked:
                for i in block:
                    if slack[i] + longest * d_slack[i] < 0:
                        longest = -slack[i] / d_slack[i]
                    if dual[i] + longest * d_dual[i] < 0:
                        longest = -dual[i] / d_dual[i]
    return longest


@kernel
def _products_after(first: int, last: int, pairs: Pairs, length: float) -> float:
    total = 0.0
    for side in range(2):
        slack, dual = pairs.slack[side], pairs.dual[side]
        d_slack, d_dual = pairs.d_slack[side], pairs.d_dual[side]
        for i in range(np.uint64(first), np.uint64(last)):
            total += (slack[i] + length * d_slack[i]) * (dual[i] + length * d_dual[i])
    return total


@kernel
def _aim(first: int, last: int, pairs: Pairs, mu: float, second_order: float) -> None:
    for side in range(2):
        weight, target = pairs.weight[side], pairs.target[side]
        d_slack, d_dual = pairs.d_slack[side], pairs.d_dual[side]
        for i in range(np.uint64(first), np.uint64(last)):
            target[i] = weight[i] * mu - second_order * d_slack[i] * d_dual[i]


@kernel
def _recenter(first: int, last: int, pairs: Pairs, length: float, mu: float) -> None:
    """Adjust the aim of the pairs that a step of this length would leave far from mu."""
    _, weight, slack, dual, d_slack, d_dual, target = pairs
    for side in range(2):
        for i in range(np.uint64(first), np.uint64(last)):
            new_slack = slack[side, i] + length * d_slack[side, i]
            product = new_slack * (dual[side, i] + length * d_dual[side, i])
            aim = weight[side, i] * mu
            wanted = min(max(product, 0.1 * aim), 10 * aim)
            target[side, i] += max(wanted - product, -10 * aim)


@kernel
def _move(first: int, last: int, z: Vector, dz: Vector, pairs: Pairs, length: float) -> float:
    """Take the step, and sum the new products in the same pass."""
    for i in range(np.uint64(first), np.uint64(last)):
        z[i] += length * dz[i]
    total = 0.0
    for side in range(2):
        slack, dual = pairs.slack[side], pairs.dual[side]
        d_slack, d_dual = pairs.d_slack[side], pairs.d_dual[side]
        for i in range(np.uint64(first), np.uint64(last)):
            slack[i] += length * d_slack[i]
            dual[i] += length * d_dual[i]
            total += slack[i] * dual[i]
    return total
