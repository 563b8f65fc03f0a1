"""Correcting negative curvature, player by player, without the inertia of a factorisation.

The Newton matrix is M + Sigma + delta D. Sigma is the barrier's diagonal, D is force / length, and
delta is a number for each player. Let t solve it for the players' residuals alone, so that t
keeps the constraints as they are. A player passes if its own part of t curves upwards:

    q = t'(H + Sigma + delta D + J' Omega J) t / t'D t >= 0.

H is the Hessian of its Lagrangian, and the last term charges for what it does to the constraints J.
Otherwise its delta rises until q >= kappa * gradient, with a new factorisation each time
(N.-Y. Chiang and V. Zavala, An
inertia-free filter line-search algorithm for large-scale nonlinear programming, 2016).

If M is symmetric the game has a potential. The players then count as one, who minimises it.
"""

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib._support.csr import Csr
from equilib._support.jit import kernel
from equilib.algorithms.nonlinear.balancing import Scales
from equilib.algorithms.nonlinear.roles import Roles
from equilib.linsolvers.matrix import KKTMatrix

_FLAT = 1e-9  # Less negative curvature than this is rounding. A linear cost needs no correction.
_KAPPA = 1e-3  # With less curvature left, a step would be over a thousand lengths long.
_GROWTH = 3.0  # Of delta, each time that it was not enough.
_PENALTY = 1e3  # The largest Omega, as for an equality, in balanced units.
_ROUNDING = 1e-13  # A gradient that is no more than this has no direction to test.
_SYMMETRIC = 1e-9


class CurvatureCorrection:
    """Finds each player's delta for one Newton step."""

    def __init__(self, roles: Roles) -> None:
        self._roles, self._players = roles, int(roles.owner.max()) + 1
        self._has_markets = roles.has_markets
        self._probes = np.random.default_rng(0).normal(size=(2, len(roles.free))) * roles.free
        self._flip = np.where(roles.is_multiplier, -1.0, 1.0)

    def begin(self, matrix: KKTMatrix, scales: Scales, error: Vector) -> None:
        """Start from no correction. `error` is each unknown's, relative to its force."""
        roles, self._matrix, self._metric = self._roles, matrix, scales.force / scales.length
        self.has_potential = not self._has_markets and self._is_symmetric(scales.length)
        self._group = np.zeros_like(roles.owner) if self.has_potential else roles.owner.clip(0)
        cost = scales.cost * roles.is_chosen
        self._gradient = np.sqrt(self._sum(cost * error**2) / self._sum(cost))
        self._delta = np.zeros(self._players)

    @property
    def diagonal(self) -> Vector:
        """delta D."""
        return self._delta.take(self._group) * self._metric * self._roles.is_chosen

    def passes(self, t: Vector, rhs: Vector, diagonal: Vector) -> bool:
        """Test t, which solves for `rhs` with this diagonal. If it fails, raise delta."""
        roles, own = self._roles, t * self._roles.is_chosen
        if self.has_potential:
            curvature = self._sum(t * rhs)
        else:
            curvature = self._sum(own * diagonal * own)
            omega = roles.is_multiplier / (diagonal + self._metric / _PENALTY)
            entries, sums = self._matrix.entries, np.zeros(self._matrix.size)
            _add_own(entries, roles.owner, own, omega, sums, entries.starts.copy(), curvature)
        q, delta = curvature / self._sum(own * self._metric * own), self._delta
        least = np.where(delta > 0, _KAPPA * self._gradient, -_FLAT)
        fails = (q < least) & (self._gradient > _ROUNDING)
        first = self._gradient - q  # For a single variable, this gives a step of one length.
        raised = np.where(delta == 0, first, np.maximum(_GROWTH * delta, delta - 2 * q))
        self._delta = np.where(fails, raised, delta)
        return not fails.any()

    def _sum(self, values: Vector) -> Vector:
        return np.bincount(self._group, values, self._players).astype(float, copy=False)

    def _is_symmetric(self, length: Vector) -> bool:
        """Once the constraints' rows are negated. Two random vectors tell."""
        u, v = self._probes * length
        terms = self._flip * u * self._matrix.times(v)
        mirrored = self._flip * v @ self._matrix.times(u)
        return bool(abs(terms.sum() - mirrored) <= _SYMMETRIC * abs(terms).sum())


@kernel
def _add_own(
    matrix: Csr,
    owner: Indices,
    t: Vector,
    omega: Vector,
    sums: Vector,
    cursor: Indices,
    out: Vector,
) -> None:
    """Add t'(H + J' Omega J) t for each player. H includes what passes through the aggregates.

    `sums` gathers t'M over one player's rows, and `cursor` walks along the aggregates' rows.
    """
    starts, columns, values, _ = matrix
    size, first = len(t), 0
    while first < size:
        player, last = owner[first], first + 1
        while last < size and player >= 0 and (owner[last] == player or owner[last] < 0):
            last += 1
        for i in range(first, last):
            for entry in range(starts[i], starts[i + 1] if t[i] != 0 else 0):
                sums[columns[entry]] += t[i] * values[entry]
        for i in range(first, last):
            for entry in range(starts[i], starts[i + 1] if t[i] != 0 else 0):
                j = columns[entry]
                if j < size:
                    out[player] += sums[j] * (t[j] if owner[j] == player else omega[j] * sums[j])
                while j >= size and cursor[j] < starts[j + 1] and columns[cursor[j]] < last:
                    if columns[cursor[j]] >= first:
                        out[player] -= sums[j] * values[cursor[j]] * t[columns[cursor[j]]]
                    cursor[j] += 1
                sums[j] = 0.0
        first = last
