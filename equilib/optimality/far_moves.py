"""Whether a player can gain by a far move: its cost is sampled along a few feasible rays.

All players are tried in each evaluation, each along its own part of the ray. A valley that shows
among the samples is searched to its bottom: first along the ray, and then by turning the ray.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Vector
from equilib.optimality.candidate import ROUNDING, Candidate, Gain
from equilib.optimality.rays import LOW_DIMENSION, Ray, Rays


class _Samples(NamedTuple):
    """`lengths` are in units of x's own size, and `shares` are of the way to the ray's end."""

    lengths: Vector
    shares: Vector


# x's size says little if x is zero or is measured from far away, so the lengths range widely.
# Between steps that more than double, a valley may leave no trace. The ray's end is often 0, near
# which a price's magnitude matters.
_FULL = _Samples(
    2.0 ** np.r_[-36:-2, -2:3:0.5, 3:41], np.r_[1:8, 8 - 2.0 ** -np.r_[1, 3, 6, 11], 8] / 8
)
_SOME = _Samples(
    np.geomspace(2**-6, 2**12, 19), np.array([1 / 4, 1 / 2, 3 / 4, 7 / 8, 15 / 16, 63 / 64, 1])
)
_FEW = _Samples(np.geomspace(2**-1, 2**6, 8), np.array([1 / 4, 1 / 2, 3 / 4, 1]))
_FIRST_RAYS = 6  # An ordinary search takes few samples on any further ray.
_SMALL = 32  # Variables. Larger games of large players cost too much for the full range.
_NARROWINGS, _GOLDEN = 10, (3 - 5**0.5) / 2  # Each leaves 0.62 of a valley's width.
_RIDGE = 1e-9  # Of a cost. A smaller fall after a rise may be its rounding.
_TURNS = (0.4, 0.4, 0.2, 0.2, 0.1, 0.05)  # Radians, roughly; each is tried both ways.
_MAX_FAILURES = 100  # Of leads that prove false. Each costs a few evaluations for a single player.


class _Lead(NamedTuple):
    """A sample at which a player seems to gain this share of its cost."""

    share: float
    player: int
    ray: Ray
    length: float


def far_gains(at: Candidate, thorough: bool) -> Iterator[Gain]:
    """At most one for each player."""
    if not (at.game.suspects & np.logical_not(at.game.confined)).any():
        return iter(())
    rays, search = Rays(at), _Search(at)
    sizes = at.game.players.sizes
    first = _FULL if sizes.max() <= LOW_DIMENSION or sizes.sum() <= _SMALL else _SOME
    for count, ray in enumerate(rays.spread(thorough)):
        search.sample(ray, _FULL if thorough else first if count < _FIRST_RAYS else _FEW)
    if sizes.max() > 1 and search.to_valleys.any():
        rng = np.random.default_rng(0)
        for angle in _TURNS:
            for ray in rays.beside(search.to_valleys.copy(), angle, rng):
                search.sample(ray, _FEW)
    return _confirmed(at, sorted(search.leads, key=lambda lead: -lead.share))


def _confirmed(at: Candidate, leads: list[_Lead]) -> Iterator[Gain]:
    """A lead beyond a curved constraint is tried where the ray meets that, and only once."""
    found, cut, budget = set[int](), dict[tuple[Ray, int], float](), _MAX_FAILURES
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


class _Search:
    """Arrays of lengths and costs have a column for each player.

    Attributes
    ----------
    to_valleys : each player's move to the deepest other valley that it has seen; or zero
    """

    def __init__(self, at: Candidate) -> None:
        self._game, self._here, players = at.game, at.game.lone_costs(at.x), at.game.players
        is_choice = np.arange(len(at.x)) < len(at.x) - len(at.game.constraint_owners)
        self._gradients = at.game.gradients(is_choice * at.x)[: len(players.owners)]
        self._deepest, self.leads = np.full(len(players), np.inf), list[_Lead]()
        self.to_valleys = np.zeros(len(players.owners))

    def sample(self, ray: Ray, samples: _Samples) -> None:
        ladder, shares = samples
        ends, here = np.where(ray.longest < np.inf, ray.longest, 0.0), self._here
        spread = np.minimum(ladder[:, None], ray.longest), shares[:, None] * ends
        lengths = np.sort(np.vstack([0 * ends, *spread]), axis=0)
        lengths = lengths[np.r_[True, np.diff(lengths, axis=0).any(axis=1)]]
        costs = np.vstack([here, *(self._costs(ray, row) for row in lengths[1:])])
        # A convex cost stays above its tangent, which falls only by the tolerance.
        slopes = np.add.reduceat(self._gradients * ray.direction, self._game.players.offsets[:-1])
        lengths, costs = self._with_valley(ray, lengths, costs, slopes)
        lower = costs < here + lengths * np.minimum(slopes, 0.0) - ROUNDING * abs(here)
        for row, player in zip(*lower.nonzero(), strict=True):
            share = abs(1 - costs[row, player] / here[player])
            self.leads.append(_Lead(share, int(player), ray, lengths[row, player]))

    def _costs(self, ray: Ray, lengths: Vector) -> Vector:
        return np.fmin(self._game.lone_costs(ray.point(lengths)), np.inf)

    def _with_valley(
        self, ray: Ray, lengths: Vector, costs: Vector, slopes: Vector
    ) -> tuple[Vector, Vector]:
        """The samples, and the bottom of the deepest valley among them, by golden sections."""
        rise = np.maximum.accumulate(costs) - costs
        beyond_a_ridge = rise > _RIDGE * abs(costs) + lengths * np.maximum(-slopes, 0.0)
        if not beyond_a_ridge.any():
            return lengths, costs
        row, players = (
            np.where(beyond_a_ridge, costs, np.inf).argmin(axis=0),
            np.arange(len(slopes)),
        )
        left, best, right = (
            lengths[np.clip(row + k, 0, len(costs) - 1), players] for k in (-1, 0, 1)
        )
        least = costs[row, players]
        for _ in range(_NARROWINGS):
            wider = np.where(right - best > best - left, right, left)
            cost = self._costs(ray, trial := best + _GOLDEN * (wider - best))
            loser, best = np.where(cost < least, [best, trial], [trial, best])
            left, right = np.where(loser < best, loser, left), np.where(loser > best, loser, right)
            least = np.minimum(cost, least)
        deeper, owners = (
            beyond_a_ridge.any(axis=0) & (least < self._deepest),
            self._game.players.owners,
        )
        np.copyto(self._deepest, least, where=deeper)
        np.copyto(self.to_valleys, best[owners] * ray.direction, where=deeper[owners])
        return np.vstack([lengths, best]), np.vstack([costs, least])
