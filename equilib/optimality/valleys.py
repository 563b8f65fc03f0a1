"""Whether a player's cost falls on and on along a valley with steep sides.

The stopping test weighs each slope against the terms of its own equation. In (x - y)**2 - log(x)
the steep sides make those terms large, so far enough out it overlooks the slope of the floor. The
floor's direction d is that of the player's own Newton step, in which the steep sides cancel:

    (H + shift |diag H|) d + C' y = -F,    C d = 0,    d'H d << d' |diag H| d.

The cost is then sampled as the variables grow along d.
"""

from collections.abc import Iterator

import numpy as np

from equilib._support.arrays import Mask, Vector
from equilib.optimality.candidate import FEASIBLE, JITTERS, ROUNDING, SAFETY, Candidate, Gain
from equilib.optimality.entries import Entries, kkt_solver, own_entries
from equilib.optimality.rays import FeasibleCone

_MAX_SIZE = 500  # Of one player's variables. A larger one's step may cost as much as the solve.
_SHIFT = 1e-12  # Well above the rounding of H, so that the step exists.
_FLAT = 1e-4  # The floor's curvature beside the sides'. With more, the stopping test sees it.
_GROWTHS = np.array([[2.0], [4.0], [16.0]])  # Of the variable that grows most.
_KEPT = 0.9  # A fall, or its rate, is kept if this share of it is left at a later growth.
_JITTER = 1e-15  # Relative. It stirs up a cost's rounding, and hardly climbs the sides.
_CLEAR = 1e-6  # Of a cost's terms. No price that has passed the stopping test is so wrong.


def endless_gains(at: Candidate, cone: FeasibleCone) -> Iterator[Gain]:
    players, n = at.game.players, len(cone.sizes)
    is_free = cone.is_inside & np.isinf(at.problem.ub[:n] - at.problem.lb[:n])
    is_free &= (cone.roaming & (players.sizes > 1) & (players.sizes <= _MAX_SIZE))[players.owners]
    if not is_free.any() or (step := _floor(at, cone, is_free)) is None:
        return
    x, farthest = at.x[:n], at.x[:n] + (_GROWTHS[-1] - 1) * step
    is_blocked = (farthest < at.problem.lb[:n]) | (farthest > at.problem.ub[:n])
    step[np.logical_or.reduceat(is_blocked, players.offsets[:-1])[players.owners]] = 0.0
    if step.any():
        yield from _confirmed(at, x + (_GROWTHS - 1) * step, is_straight=True)
        # A valley such as y = x**2 is straight in logarithms.
        rates = np.sign(x) * step / np.where(is_free, cone.sizes, 1.0)
        yield from _confirmed(at, x * _GROWTHS**rates, is_straight=False)


def _floor(at: Candidate, cone: FeasibleCone, is_free: Mask) -> Vector | None:
    """Each player's way down a flat floor, as long as its variables are; or zero."""
    owners, firsts, n = at.game.players.owners, at.game.players.offsets[:-1], len(is_free)
    H = own_entries(at.jacobian, at.owners_where(is_free))
    on_diagonal = H.rows == H.columns
    if on_diagonal.all() or not np.isfinite(H.values).all():
        return None
    diagonal = np.bincount(H.rows, abs(H.values) * on_diagonal, n)
    steepest = np.maximum.reduceat(diagonal * cone.sizes**2, firsts)[owners]
    units = np.where(diagonal > 0, diagonal**-0.5, cone.sizes * steepest**-0.5)
    units = np.where(is_free & np.isfinite(units), units, 0.0)
    H, (C, count) = H.scaled(units, units), cone.held_rows(units, keeps_active=True)
    shifts = Entries(np.arange(n), np.arange(n), np.full(n, _SHIFT))
    shifted, shape = Entries._make(map(np.concatenate, zip(H, shifts, strict=True))), (count, n)
    try:
        solve = kkt_solver(shifted, C.scaled(units), shape, _SHIFT * FEASIBLE)
    except RuntimeError:  # It is singular.
        return None
    step = downhill = -units * at.bound_multipliers[:n]
    for _ in range(2):  # The second pass leaves little but the flattest direction.
        step = solve(np.concatenate([step, np.zeros(count)]))[:n]
    curvature = np.bincount(H.rows, step[H.rows] * H.values * step[H.columns], n)
    is_flat = abs(np.add.reduceat(curvature, firsts)) < _FLAT * np.add.reduceat(step**2, firsts)
    if not is_flat.any():
        return None
    sign, step = np.sign(np.add.reduceat(downhill * step, firsts)), units * step
    longest = np.maximum.reduceat(np.where(is_free, abs(step) / cone.sizes, 0.0), firsts)
    return np.where(is_flat[owners], (sign / longest)[owners] * step, 0.0)


def _confirmed(at: Candidate, path: Vector, is_straight: bool) -> Iterator[Gain]:
    """An error in a price also makes a cost fall for ever, but slightly, and at a steady rate."""
    points, lb, ub = np.tile(at.x, (1 + len(path), 1)), at.problem.lb, at.problem.ub
    points[1:, : path.shape[1]] = path
    costs = at.game.lone_costs(points := np.clip(points, lb, ub))
    falls = costs[0] - costs[1:]
    if not (is_falling := (falls[0] > 0) & (falls >= _KEPT * falls[0]).all(axis=0)).any():
        return
    shares = 1 + _JITTER * np.random.default_rng(0).uniform(-1, 1, (JITTERS, len(at.x)))
    nearby = [at.game.lone_costs(np.clip(shares * points[k], lb, ub)) - costs[k] for k in (0, 1)]
    noise, rates = np.abs(nearby).max(axis=(0, 1)), falls / (_GROWTHS - 1)
    is_fading = is_straight & (rates[-1] < _KEPT * rates[0])
    doubt = noise * np.where(is_fading, SAFETY, max(_CLEAR, SAFETY * at.residual) / _JITTER)
    doubt += (ROUNDING + at.game.least_gain) * abs(costs[0])
    for player in np.flatnonzero(is_falling & (falls[0] > doubt)).tolist():
        point = at.moved(player, points[-1])
        amount = at.game.cost(player, at.x) - at.game.cost(player, point)
        if amount > doubt[player] and at.is_feasible(player, point):
            yield Gain(player, at.game.players.names[player], amount, point, is_endless=True)
