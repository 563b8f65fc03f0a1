"""The state of a primal-dual interior-point method on a box, and its vector passes.

Each finite bound has a gap and a force, both positive; row 0 of an array is for the lower bounds
and row 1 for the upper. A gap tends to z's distance from its bound, but need not start there. For
an inequality's multiplier, the gap is that multiplier and the force is the row's slack.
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
    """On the central path, gap * force = weight * mu. An absent bound has weight and force 0."""

    bound: Vector
    weight: Vector
    gap: Vector
    force: Vector
    d_gap: Vector
    d_force: Vector
    target: Vector  # What the Newton step aims gap * force at.


class Barrier:
    """A point z with its gaps and forces."""

    def __init__(self, task: Task, z: Vector) -> None:
        vi = self.vi = task.vi
        self.newton, self.z = task.newton, z
        memory = np.zeros((10, 2, vi.size))  # One block gets large pages, and so fewer faults.
        self.pairs = Pairs(*memory[:7])
        self.count = max(1.0, _find_bounds(vi.lower, vi.upper, self.pairs))
        self.mu = 0.0
        self._spare = memory[7], memory[8]
        self._diagonal, self._rhs = memory[9]

    def _over(self, work: Callable[..., Any], *data: Any) -> list[Any]:
        return parallel_for(work, len(self.z), *data)

    @staticmethod
    def cold(task: Task, least: float) -> "Barrier":
        """Start near the solution of the problem with springs for bounds (after Mehrotra, 1992)."""
        vi = task.vi
        origin = vi.project(np.zeros(vi.size))
        barrier = Barrier(task, origin)
        pairs = barrier.pairs
        task.newton.factor(pairs.weight[0] + pairs.weight[1] + 1e-6)
        barrier.count += _weigh_long_rows(vi.matrix.entries, vi.n, pairs.weight[0])
        barrier.z = origin - task.newton.solve(vi.operator(origin), 1e-3)
        barrier.center(vi.operator(barrier.z), least)
        return barrier

    @staticmethod
    def interior(task: Task, z: Vector, value: Vector) -> "Barrier":
        """Start at a z strictly within the box. Its gaps are its true distances, and stay so."""
        barrier = Barrier(task, z)
        pairs = barrier.pairs
        np.copyto(pairs.gap, abs(z - pairs.bound), where=pairs.weight > 0)
        barrier.lift(value)
        return barrier

    def lift(self, value: Vector) -> None:
        """Raise the forces until no product is far below the error in T(z) = force."""
        pairs = self.pairs
        error = self.merit(value, 0.0) - self.mu
        np.maximum(
            pairs.force, pairs.weight * error / np.maximum(pairs.gap, error**0.5), out=pairs.force
        )
        self.refresh()

    def merit(self, value: Vector, length: float) -> float:
        """After a step of this length: the mean square error in T(z) = force, rooted, plus mu."""
        pairs = self.pairs
        force = pairs.force + length * pairs.d_force if length else pairs.force
        error = (value - force[0] + force[1])[self.vi.lower < self.vi.upper]
        mu = self.mu_after(length) if length else self.mu
        return float(np.sqrt(error @ error / max(1, len(error)))) + mu

    def center(self, value: Vector, least: float) -> None:
        """Take gaps and forces from z and T(z), moved inside by their violation or by `least`."""
        _center(self.z, value, self.pairs, least)
        self.refresh()

    def refresh(self) -> None:
        """Bring mu, the mean product, up to date after gaps or forces were set."""
        self.mu = float(np.vdot(self.pairs.gap, self.pairs.force)) / self.count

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
        """That step, with the gaps' and forces'; and the longest that keeps those positive."""
        dz = self.newton_step(value, tolerance)
        return dz, min(self._over(_complete, self.z, dz, self.pairs))

    def predict_and_correct(
        self, value: Vector, correctors: int | None = None
    ) -> tuple[Vector, float]:
        """Mehrotra's direction, then Gondzio's correctors while it is short. Returns as above."""
        mu, pairs = self.mu, self.pairs
        pairs.target.fill(0.0)
        reach = min(1.0, self.direction(value, _ACCURACY)[1])
        target = mu * min(1.0, self.mu_after(reach) / mu) ** 3 if mu else 0.0
        # After a short predictor, its second-order term is mostly noise.
        self.aim(target, min(1.0, 3 * reach))
        dz, longest = self.direction(value, _ACCURACY)
        most, long_enough = (4, 0.95) if self.newton.solves_are_cheap else (2, 0.7)
        for _ in range(most if correctors is None else correctors):
            if longest > long_enough:
                break
            self._over(_recenter, pairs, min(1.0, 1.5 * longest + 0.2), target)
            self.pairs = pairs._replace(d_gap=self._spare[0], d_force=self._spare[1])
            new_dz, new_longest = self.direction(value, _ACCURACY)
            if new_longest < 1.01 * longest:
                self.pairs = pairs
                break
            self._spare, pairs = (pairs.d_gap, pairs.d_force), self.pairs
            dz, longest = new_dz, new_longest
        return dz, longest

    def mu_after(self, length: float) -> float:
        return sum(self._over(_products_after, self.pairs, length)) / self.count

    def aim(self, mu: float, second_order: float) -> None:
        """Aim at mu, less a share of the error that the last direction's linearisation made."""
        self._over(_aim, self.pairs, mu, second_order)

    def move(self, dz: Vector, length: float) -> None:
        self.mu = sum(self._over(_move, self.z, dz, self.pairs, length)) / self.count


@kernel
def _find_bounds(lower: Vector, upper: Vector, pairs: Pairs) -> int:
    count = 0
    for side in range(2):
        for i in range(len(lower)):
            bound, pairs.gap[side, i] = upper[i] if side else lower[i], 1.0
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
    bound, weight, gap, force = pairs[:4]
    outside = pulling = count = 0.0
    for side in range(2):
        sign = 1.0 - 2 * side
        for i in range(len(z)):
            if weight[side, i]:
                gap[side, i], force[side, i] = sign * (z[i] - bound[side, i]), sign * value[i]
                outside += min(gap[side, i], 0.0) ** 2
                pulling += 0.0 if weight[1 - side, i] else min(force[side, i], 0.0) ** 2
                count += 1
    shift = max(least, np.sqrt((outside + pulling) / max(count, 1.0)))
    for side in range(2):
        for i in range(len(z)):
            if weight[side, i]:
                gap[side, i] = max(gap[side, i], 0.0) + shift
                force[side, i] = max(force[side, i], 0.0) + shift * weight[side, i]
                # A far bound or a very slack row must not dominate the average product.
                force[side, i] *= min(1.0, 100 * shift / gap[side, i])
                gap[side, i] *= min(1.0, 1e4 * shift * weight[side, i] / force[side, i])


@kernel
def _stiffness(first: int, last: int, pairs: Pairs, diagonal: Vector) -> None:
    gap, force = pairs.gap, pairs.force
    for i in range(np.uint64(first), np.uint64(last)):
        diagonal[i] = force[0, i] / gap[0, i] + force[1, i] / gap[1, i]


@kernel
def _right_hand_side(
    first: int, last: int, z: Vector, value: Vector, pairs: Pairs, rhs: Vector
) -> None:
    bound, _, gap, force, _, _, target = pairs
    for i in range(np.uint64(first), np.uint64(last)):
        below = (target[0, i] - force[0, i] * (z[i] - bound[0, i] - gap[0, i])) / gap[0, i]
        above = (target[1, i] - force[1, i] * (bound[1, i] - z[i] - gap[1, i])) / gap[1, i]
        rhs[i] = below - above - value[i]


@kernel
def _complete(first: int, last: int, z: Vector, dz: Vector, pairs: Pairs) -> float:
    longest = 1e3
    for side in range(2):
        sign, bound, weight = 1.0 - 2 * side, pairs.bound[side], pairs.weight[side]
        gap, force, target = pairs.gap[side], pairs.force[side], pairs.target[side]
        d_gap, d_force = pairs.d_gap[side], pairs.d_force[side]
        # Block by block, so that the ratio test finds its data in the cache, if it runs at all.
        for start in range(first, last, 512):
            block = range(np.uint64(start), np.uint64(min(start + 512, last)))
            blocked = 0
            for i in block:
                moved = min(weight[i], 1.0) * (sign * dz[i] + (sign * (z[i] - bound[i]) - gap[i]))
                pushed = (target[i] - force[i] * moved) / gap[i] - force[i]
                blocked += (gap[i] + longest * moved < 0) | (force[i] + longest * pushed < 0)
                d_gap[i], d_force[i] = moved, pushed
            if blocked:
                for i in block:
                    if gap[i] + longest * d_gap[i] < 0:
                        longest = -gap[i] / d_gap[i]
                    if force[i] + longest * d_force[i] < 0:
                        longest = -force[i] / d_force[i]
    return longest


@kernel
def _products_after(first: int, last: int, pairs: Pairs, length: float) -> float:
    total = 0.0
    for side in range(2):
        gap, force = pairs.gap[side], pairs.force[side]
        d_gap, d_force = pairs.d_gap[side], pairs.d_force[side]
        for i in range(np.uint64(first), np.uint64(last)):
            total += (gap[i] + length * d_gap[i]) * (force[i] + length * d_force[i])
    return total


@kernel
def _aim(first: int, last: int, pairs: Pairs, mu: float, second_order: float) -> None:
    for side in range(2):
        weight, target = pairs.weight[side], pairs.target[side]
        d_gap, d_force = pairs.d_gap[side], pairs.d_force[side]
        for i in range(np.uint64(first), np.uint64(last)):
            target[i] = weight[i] * mu - second_order * d_gap[i] * d_force[i]


@kernel
def _recenter(first: int, last: int, pairs: Pairs, length: float, mu: float) -> None:
    """Adjust the aim of the pairs that a step of this length would leave far from mu."""
    _, weight, gap, force, d_gap, d_force, target = pairs
    for side in range(2):
        for i in range(np.uint64(first), np.uint64(last)):
            new_gap = gap[side, i] + length * d_gap[side, i]
            product = new_gap * (force[side, i] + length * d_force[side, i])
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
        gap, force = pairs.gap[side], pairs.force[side]
        d_gap, d_force = pairs.d_gap[side], pairs.d_force[side]
        for i in range(np.uint64(first), np.uint64(last)):
            gap[i] += length * d_gap[i]
            force[i] += length * d_force[i]
            total += gap[i] * force[i]
    return total
