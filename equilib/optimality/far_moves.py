"""Whether a player can gain by a far move: its cost is sampled along a few feasible rays.

All players are tried in each evaluation, each along its own part of the ray. A valley that shows
among the samples is then searched to its bottom.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Vector
from equilib.optimality.candidate import ROUNDING, Candidate, Gain
from equilib.optimality.rays import feasible_rays

# In units of x's own size, which says little if x is zero or is measured from far away. Between
# steps that more than double, a valley may leave no trace in the samples.
_LENGTHS = 2.0 ** np.r_[-36:-2, -2:3:0.5, 3:41]
# Shares of the way to the ray's end. That is often 0, near which a price's magnitude matters.
_SHARES = np.r_[np.arange(1, 8) / 8, 1 - 2.0 ** -np.array([4, 6, 9, 14]), 1]
# After so many rays, an ordinary search goes on with fewer samples on each.
_FULL_RAYS, _FEW_LENGTHS, _FEW_SHARES = 6, 2.0 ** np.arange(-1, 7), np.array([0.5, 0.75, 1])
_NARROWINGS = 10  # Each leaves 0.62 of a valley's width.
_GOLDEN = (3 - 5**0.5) / 2
_MAX_FAILURES = 100  # Of leads that prove false. Each costs a few evaluations for a single player.


class _Lead(NamedTuple):
    """A sample at which a player seems to gain this share of its cost."""

    share: float
    player: int
    ray: "_Ray"
    length: float


def far_gains(at: Candidate, thorough: bool) -> Iterator[Gain]:
    """At most one for each player."""
    here, starts = at.game.lone_costs(at.x), at.game.players.offsets[:-1]
    is_choice = np.arange(len(at.x)) < len(at.x) - len(at.game.constraint_owners)
    gradients = at.F if is_choice.all() else at.game.gradients(is_choice * at.x)
    leads: list[_Lead] = []
    for count, (direction, longest) in enumerate(feasible_rays(at, thorough)):
        ray = _Ray(at, direction, longest)
        lengths, costs = ray.sample(here, thorough or count < _FULL_RAYS)
        # A convex cost stays above its tangent, which falls only by the tolerance.
        slopes = np.add.reduceat(gradients[: len(direction)] * direction, starts)
        lower = costs < here + lengths * np.minimum(slopes, 0.0) - ROUNDING * abs(here)
        for row, player in zip(*lower.nonzero(), strict=True):
            share = 1 - costs[row, player] / here[player] if here[player] else np.inf
            leads.append(_Lead(abs(share), int(player), ray, lengths[row, player]))
    return _confirmed(at, sorted(leads, key=lambda lead: -lead.share))


def _confirmed(at: Candidate, leads: list[_Lead]) -> Iterator[Gain]:
    """A lead beyond a curved constraint is tried where the ray meets that, and only once."""
    found, cut, budget = set[int](), dict[tuple[_Ray, int], float](), _MAX_FAILURES
    for _, player, ray, length in leads:
        if player in found or length > cut.get((ray, player), np.inf):
            continue
        point = at.moved(player, ray.point(np.full(len(at.spans), length)))
        if not at.is_feasible(player, point):
            cut[ray, player] = (share := at.feasible_share(player, point)) * length
            point = at.x + share * (point - at.x)
        if gain := at.gain(player, point):
            found.add(player)
            yield gain
        elif (budget := budget - 1) == 0:
            return


class _Ray:
    """Arrays have a column for each player."""

    def __init__(self, at: Candidate, direction: Vector, longest: Vector) -> None:
        self._at, self._longest, self._lb, self._ub = at, longest, at.problem.lb, at.problem.ub
        unmoved = np.zeros(len(at.x) - len(direction), int)
        self._direction = np.concatenate([direction, unmoved])
        self._owners = np.concatenate([at.game.players.owners, unmoved])

    def point(self, lengths: Vector) -> Vector:
        point = self._at.x + lengths.take(self._owners) * self._direction
        return np.minimum(np.maximum(point, self._lb, out=point), self._ub, out=point)

    def _costs(self, lengths: Vector) -> Vector:
        return np.fmin(self._at.game.lone_costs(self.point(lengths)), np.inf)

    def sample(self, here: Vector, in_full: bool) -> tuple[Vector, Vector]:
        """Lengths, and the costs there."""
        ends = np.where(self._longest < np.inf, self._longest, 0.0)
        ladder, shares = (_LENGTHS, _SHARES) if in_full else (_FEW_LENGTHS, _FEW_SHARES)
        spread = np.minimum(ladder[:, None], self._longest), shares[:, None] * ends
        lengths = np.sort(np.vstack([0 * ends, *spread]), axis=0)
        lengths = lengths[np.r_[True, np.diff(lengths, axis=0).any(axis=1)]]
        costs = np.vstack([here, *map(self._costs, lengths[1:])])
        is_valley = (costs[1:-1] < costs[:-2]) & (costs[1:-1] <= costs[2:])
        is_valley &= lengths[1:-1] < self._longest
        if not is_valley.any():
            return lengths, costs
        deepest = np.where(is_valley, costs[1:-1], np.inf).argmin(axis=0)
        left, middle, right = (lengths[deepest + k, np.arange(len(here))] for k in range(3))
        bottom, least = self._narrow(left, middle, right, costs[deepest + 1, np.arange(len(here))])
        return np.vstack([lengths, bottom]), np.vstack([costs, least])

    def _narrow(
        self, left: Vector, best: Vector, right: Vector, least: Vector
    ) -> tuple[Vector, Vector]:
        """Golden-section search."""
        for _ in range(_NARROWINGS):
            wider = np.where(right - best > best - left, right, left)
            cost = self._costs(trial := best + _GOLDEN * (wider - best))
            loser, best = np.where(cost < least, [best, trial], [trial, best])
            left, right = np.where(loser < best, loser, left), np.where(loser > best, loser, right)
            least = np.minimum(cost, least)
        return best, least
