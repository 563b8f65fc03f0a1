"""One round of play: the players respond to the prices, and then the prices to the players.

A price is the multiplier of a shared constraint, or a market's variable. Prices y take the
extrapolated step of Chambolle and Pock (2011), with their diagonal step sizes:

    y <- y - step * (2 T(after) - T(before)).

For that to settle, a player pays for each move as much as its pull on the prices calls for.
"""

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, Mask, Matrix, Vector
from equilib.algorithms.base import Task
from equilib.algorithms.nonlinear.balancing import Balancer, Scales
from equilib.algorithms.nonlinear.responses import NonlinearResponses, independent_groups
from equilib.algorithms.nonlinear.roles import Roles
from equilib.algorithms.pivoting.responses import QuadraticResponses, Turns
from equilib.kkt.box_vi import BoxVI
from equilib.kkt.local_units import magnitudes

_PRICE_STEP = 0.5  # Half of what a row alone could bear, since all move at once.
# Each group's response costs a few factorisations of the whole game. With more groups than this, a
# round of quadratic models is a hundred times cheaper.
_MOST_GROUPS = 20
_TO_BOUND = 0.9  # Of the way, in one move on a model: at the bound F may be undefined.
_HALVINGS = 30


class Game:
    """In the `textbook` form, shared rows bind each player, and have no prices."""

    def __init__(self, task: Task, start: Vector, textbook: bool, at_once: bool) -> None:
        vi = self._vi = task.vi
        roles = Roles.of(vi)
        unknowns, shared = _unknowns(vi, roles, textbook)
        self._is_price = roles.free & (unknowns.sum(axis=0) == 0)
        self._is_chosen, self.has_forgiven_rows = roles.is_chosen, textbook and bool(shared.any())
        self._balancer = None if vi.is_affine else Balancer(vi, roles, start)
        groups = None if vi.is_affine else independent_groups(vi.matrix, unknowns, _MOST_GROUPS)
        self._responses: NonlinearResponses | QuadraticResponses
        if groups is None:
            turns = Turns(unknowns, roles.is_multiplier, shared & textbook, at_once)
            self._responses = QuadraticResponses(vi, turns)
        else:
            self._responses = NonlinearResponses(task, groups, at_once)
        if vi.is_affine:
            self._take_scales(Scales(*np.ones((3, vi.size))), True)

    def play(self, z: Vector, damping: float) -> Vector | None:
        """The next point; or None if a player has no best response."""
        vi, responses = self._vi, self._responses
        before = vi.operator(z)
        if self._balancer is not None:
            scales = self._balancer.at(z, before)
            trial = z - before * scales.length / scales.force
            self._take_scales(scales, (vi.lower < trial) & (trial < vi.upper))
        length, force, size = self._scales
        weights = (self._caution + damping * force / length) * self._is_chosen
        lower, upper = vi.lower, vi.upper
        if not vi.is_affine:  # A model of F is trusted only so far.
            reach = np.where(self._is_chosen | self._is_price, size, np.inf)
            reach[self._is_price & (np.arange(vi.size) >= vi.n - vi.problem._multipliers)] = np.inf
            lower = np.where(reach < np.inf, z - np.minimum(reach, _TO_BOUND * (z - lower)), lower)
            upper = np.where(reach < np.inf, z + np.minimum(reach, _TO_BOUND * (upper - z)), upper)
        if isinstance(responses, NonlinearResponses):
            after = responses.play(z, weights)
        else:
            after = self._defined(z, responses.play(z, weights, lower, upper))
        if after is None or not self._is_price.any():
            return after
        prices = (after - self._steps * (2 * vi.operator(after) - before)).clip(lower, upper)
        return self._defined(after, np.where(self._is_price, prices, after))

    def _take_scales(self, scales: Scales, responds: Mask | bool) -> None:
        """Only a variable that `responds`, not being pressed to its bound, holds a price back."""
        terms, length, is_price = magnitudes(self._vi.matrix), scales.length, self._is_price
        by_players = terms.times(length * (self._is_chosen & responds))
        # Prices that move each other directly need shorter steps, since extrapolating triples them.
        moved = by_players / _PRICE_STEP + 3 * terms.times(length * is_price)
        self._steps = np.where(is_price, length / np.where(moved > 0, moved, scales.force), 0.0)
        self._scales, self._caution = scales, _PRICE_STEP * terms.times(length * is_price) / length

    def _defined(self, z: Vector, goal: Vector | None) -> Vector | None:
        """The goal, or as much of the way to it as F is finite on."""
        if goal is None or self._vi.is_affine:
            return goal
        for _ in range(_HALVINGS):
            if np.isfinite(self._vi.operator(goal)).all():
                return goal
            goal = (z + goal) / 2
        return None


def _unknowns(vi: BoxVI, roles: Roles, textbook: bool) -> tuple[Matrix, Mask]:
    """A row for each player, of what it solves for in z; and which rows of C are shared."""
    owners: Indices | None = vi.problem._owners_of_x()
    assert owners is not None
    owned = np.flatnonzero(owners >= 0)
    of_x = sp.csr_array((np.ones(len(owned)), (owners[owned], owned)), (owners.max() + 1, vi.n))
    of_rows = sp.csr_array(of_x @ abs(vi.rows).T > 0, dtype=float)
    shared = (of_rows.sum(axis=0) > 1) & roles.free[vi.n :]
    taken = np.concatenate([roles.free[: vi.n], roles.free[vi.n :] & (textbook | ~shared)])
    unknowns = sp.csr_array(sp.hstack([of_x, of_rows]) @ sp.diags_array(1.0 * taken))
    unknowns.eliminate_zeros()
    unknowns.sort_indices()
    return unknowns, np.concatenate([np.zeros(vi.n, bool), shared])
