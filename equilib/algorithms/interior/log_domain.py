"""The log-domain method's state: a Barrier in which each slack times dual is weight times r^2.

So slack = r e^-v and dual = weight r e^v. To `shrink` by k is to divide r by k. Newton's step is

    dz = dz_at_zero + (dz_here - dz_at_zero) / k,    dv = d0 + k d1,

where dz_here keeps r, and dz_at_zero aims at r = 0.
"""

import numpy as np

from equilib._support.arrays import Vector
from equilib._support.jit import kernel
from equilib._support.thread_pool import parallel_for
from equilib.algorithms.interior.barrier import Barrier
from equilib.algorithms.interior.barrier_kernels import Pairs

_MOST_SHRINKING = 1e3  # Of r in one step; without a limit, r would reach 0 where nothing binds.


class LogDomainPoint:
    def __init__(self, barrier: Barrier, accuracy: float) -> None:
        self._barrier, self._accuracy = barrier, accuracy
        self.z, self.r, pairs = barrier.z, float(np.sqrt(barrier.mu)) or 1.0, barrier.pairs
        self._d1 = np.zeros_like(pairs.slack)
        squares = pairs.weight * self.r**2 * pairs.slack / pairs.dual
        np.sqrt(squares, out=pairs.slack, where=pairs.weight > 0)
        np.divide(pairs.weight * self.r**2, pairs.slack, out=pairs.dual)

    def linearize(self, bound: float) -> tuple[float, float]:
        """Find dz and dv for every shrink. Return the least and the most with |dv| <= bound.

        They cross if there is none. A new r is the Barrier's target 2 r r_new - r^2.
        """
        barrier, pairs = self._barrier, self._barrier.pairs
        value = barrier.vi.operator(self.z)
        barrier.factor()
        barrier.set_target(-(self.r**2), 0.0)
        self._dz_at_zero = barrier.newton_step(value, self._accuracy)
        barrier.set_target(self.r**2, 0.0)
        self._dz_here = barrier.newton_step(value, self._accuracy)
        data = self.z, self._dz_at_zero, self._dz_here, pairs, self._d1, bound
        least, most = zip(*parallel_for(_shrink_range, len(self.z), *data), strict=True)
        return max(least), min(most)

    def dv(self, shrink: float) -> Vector:
        return self._barrier.pairs.d_slack + shrink * self._d1

    def move(self, shrink: float, exp_dv: Vector | None = None) -> None:
        """z takes its whole step, so its multipliers are the dual-feasible r e^v (1 + dv)."""
        pairs = self._barrier.pairs
        if exp_dv is not None:
            np.copyto(pairs.d_dual, exp_dv)
        data = self.z, self._dz_at_zero, self._dz_here, pairs, self._d1
        parallel_for(_move, len(self.z), *data, shrink, exp_dv is None)
        self.r /= shrink


@kernel
def _shrink_range(
    first: int,
    last: int,
    z: Vector,
    at_zero: Vector,
    here: Vector,
    pairs: Pairs,
    d1: Vector,
    limit: float,
) -> tuple[float, float]:
    """Write d0 to `pairs.d_slack`, and d1. Return the range of k that keeps |dv| <= limit."""
    least, most = 0.0, _MOST_SHRINKING
    for side in range(2):
        sign, bound = 1.0 - 2 * side, pairs.bound[side]
        weight, slack = pairs.weight[side], pairs.slack[side]
        offsets, slopes = pairs.d_slack[side], d1[side]
        for i in range(np.uint64(first), np.uint64(last)):
            inverse = sign / slack[i] if weight[i] else 0.0
            slope = slopes[i] = -(z[i] - bound[i] + at_zero[i]) * inverse
            offset = offsets[i] = min(weight[i], 1.0) + (at_zero[i] - here[i]) * inverse
            offset, slope = offset if slope > 0 else -offset, abs(slope)
            if offset + most * slope > limit and slope > 0:
                most = (limit - offset) / slope
            if offset + least * slope < -limit and slope > 0:
                least = (-limit - offset) / slope
    return least, most


@kernel
def _move(
    first: int,
    last: int,
    z: Vector,
    at_zero: Vector,
    here: Vector,
    pairs: Pairs,
    d1: Vector,
    shrink: float,
    long: bool,
) -> None:
    """Unless the step is `long`, e^dv is given, in `pairs.d_dual`."""
    share, indices = 1.0 / shrink, range(np.uint64(first), np.uint64(last))
    for i in indices:
        z[i] += at_zero[i] + (here[i] - at_zero[i]) * share
    for side in range(2):
        slack, dual, weight = pairs.slack[side], pairs.dual[side], pairs.weight[side]
        offsets, slopes, given = pairs.d_slack[side], d1[side], pairs.d_dual[side]
        for i in indices:
            # Newton's model gives dual * (1 + dv) and slack * (1 - dv). Take the one that grows at
            # its word, and centre the other on it: for a settled pair that is exact, however long.
            dv = offsets[i] + shrink * slopes[i]
            up, down = 1 + max(dv, 0.0) if long else given[i], 1 + max(-dv, 0.0) if long else 1.0
            dual[i] *= share * up / down
            slack[i] *= share * down / up if weight[i] else 1.0
