"""Whether a player can gain by a far move: its cost is sampled along a few feasible rays.

All players are tried in each evaluation, each along its own part of the ray. A valley that shows
among the samples is searched to its bottom: first along the ray, and then by turning the ray.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Mask, Vector
from equilib.optimality.candidate import ROUNDING, Candidate, Gain
from equilib.optimality.rays import LOW_DIMENSION, FeasibleCone, Rays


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
    rays: Rays
    row: int
    length: float


def far_gains(at: Candidate, cone: FeasibleCone, thorough: bool) -> Iterator[Gain]:
    """At most one for each player."""
    search, sizes = _Search(at), at.game.players.sizes
    is_small = sizes.max() <= LOW_DIMENSION or sizes.sum() <= _SMALL
    first, waiting = _FULL if is_small or thorough else _SOME, _FIRST_RAYS
    for rays in cone.spread(thorough):
        count = len(rays.longest) if thorough else min(waiting, len(rays.longest))
        search.sample(rays.take(slice(count)), first)
        search.sample(rays.take(slice(count, None)), _FEW)
        waiting -= count
    if sizes.max() > 1 and search.to_valleys.any():
        rng = np.random.default_rng(0)
        for angle in _TURNS:
            search.sample(cone.beside(search.to_valleys, angle, rng), _FEW)
    return _confirmed(at, sorted(search.leads, key=lambda lead: -lead.share))


def _confirmed(at: Candidate, leads: list[_Lead]) -> Iterator[Gain]:
    """A lead beyond a curved constraint is tried where the ray meets that, and only once."""
    found, cut, budget = set[int](), dict[tuple[int, ...], float](), _MAX_FAILURES
    for _, player, rays, row, length in leads:
        if player in found or length > cut.get(key := (id(rays), row, player), np.inf):
            continue
        (point,) = rays.take(slice(row, row + 1)).points(at, np.full((1, len(at.spans)), length))
        point = at.moved(player, point)
        if not at.is_feasible(player, point):
            cut[key] = (share := at.feasible_share(player, point)) * length
            point = at.x + share * (point - at.x)
        if gain := at.gain(player, point):
            found.add(player)
            yield gain
        elif (budget := budget - 1) == 0:
            return


class _Search:
    """Arrays of lengths and costs have axes for the samples, the rays and the players.

    Attributes
    ----------
    to_valleys : each player's move to the deepest other valley that it has seen; or zero
    """

    def __init__(self, at: Candidate) -> None:
        self._at, self._here, players = at, at.game.lone_costs(at.x[None])[0], at.game.players
        is_choice = np.arange(len(at.x)) < len(at.x) - len(at.game.constraint_owners)
        self._gradients = at.game.gradients(is_choice * at.x)[: len(players.owners)]
        self._deepest, self.leads = np.full(len(players), np.inf), list[_Lead]()
        self.to_valleys = np.zeros(len(players.owners))

    def sample(self, rays: Rays, samples: _Samples) -> None:
        if not len(rays.longest):
            return
        (lengths, is_new), here = _lengths(rays, samples), self._here
        costs = np.empty(lengths.shape)
        costs[0], costs[is_new] = here, self._costs(rays.take(is_new.nonzero()[1]), lengths[is_new])
        last = np.minimum(np.arange(len(costs))[:, None], is_new.sum(axis=0))
        costs = costs[last, np.arange(len(rays.longest))]
        # A convex cost stays above its tangent, which falls only by the tolerance.
        firsts = self._at.game.players.offsets[:-1]
        slopes = np.minimum(np.add.reduceat(self._gradients * rays.directions, firsts, axis=1), 0)
        bottoms, least = self._valleys(rays, lengths, costs, slopes)
        costs[~is_new] = np.inf
        lengths[0], costs[0] = bottoms, least
        lower = costs < here + lengths * slopes - ROUNDING * abs(here)
        for row, sample, player in np.argwhere(lower.swapaxes(0, 1)).tolist():
            share = abs(1 - costs[sample, row, player] / here[player])
            self.leads.append(_Lead(share, player, rays, row, lengths[sample, row, player]))

    def _costs(self, rays: Rays, lengths: Vector) -> Vector:
        return np.fmin(self._at.game.lone_costs(rays.points(self._at, lengths)), np.inf)

    def _valleys(
        self, rays: Rays, lengths: Vector, costs: Vector, slopes: Vector
    ) -> tuple[Vector, Vector]:
        """The length and the cost at the bottom of the deepest valley among each ray's samples."""
        rise = np.maximum.accumulate(costs) - costs
        beyond_a_ridge = rise > _RIDGE * abs(costs) - lengths * slopes
        bottoms, least = np.zeros(slopes.shape), np.full(slopes.shape, np.inf)
        has_valley = np.logical_or.reduce(beyond_a_ridge)
        if not len(rows := np.flatnonzero(has_valley.any(axis=1))):
            return bottoms, least
        lowest = np.where(beyond_a_ridge, costs, np.inf).argmin(axis=0)[rows]
        players = np.arange(slopes.shape[1])
        around = np.clip([lowest - 1, lowest, lowest + 1], 0, len(costs) - 1)
        bottoms[rows], least[rows] = self._narrowed(
            rays.take(rows),
            lengths[around, rows[:, None], players],
            costs[lowest, rows[:, None], players],
        )
        depths, owners = np.where(has_valley, least, np.inf), self._at.game.players.owners
        row = depths.argmin(axis=0)
        deeper = depths[row, players] < self._deepest
        np.copyto(self._deepest, depths[row, players], where=deeper)
        moves = bottoms[row, players][owners] * rays.directions[row[owners], np.arange(len(owners))]
        np.copyto(self.to_valleys, moves, where=deeper[owners])
        return bottoms, least

    def _narrowed(self, rays: Rays, bracket: Vector, least: Vector) -> tuple[Vector, Vector]:
        """By golden sections."""
        left, best, right = bracket
        for _ in range(_NARROWINGS):
            wider = np.where(right - best > best - left, right, left)
            cost = self._costs(rays, trial := best + _GOLDEN * (wider - best))
            loser, best = np.where(cost < least, [best, trial], [trial, best])
            left, right = np.where(loser < best, loser, left), np.where(loser > best, loser, right)
            least = np.minimum(cost, least)
        return best, least


def _lengths(rays: Rays, samples: _Samples) -> tuple[Vector, Mask]:
    """From 0 up; and which need a cost. A ray with fewer samples than another repeats its last."""
    ladder, shares = (steps[:, None, None] for steps in samples)
    ends, rows = np.where(rays.longest < np.inf, rays.longest, 0.0), np.arange(len(rays.longest))
    lengths = np.concatenate([0 * ends[None], np.minimum(ladder, rays.longest), shares * ends])
    lengths.sort(axis=0)
    is_repeat = np.zeros(lengths.shape[:2], bool)
    is_repeat[1:] = (lengths[1:] == lengths[:-1]).all(axis=2)
    counts, order = len(lengths) - is_repeat.sum(axis=0), is_repeat.argsort(axis=0, kind="stable")
    sample = np.arange(counts.max())[:, None]
    distinct = order[np.minimum(sample, counts - 1), rows]
    return lengths[distinct, rows], (sample > 0) & (sample < counts)
