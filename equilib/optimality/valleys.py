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

_MAX_SIZE = (
    500  # Of one player's variables. The step of a larger one may cost as much as the solve.
)
_SHIFT = 1e-12  # Well above the rounding of H, so that the step exists.
_FLAT = (
    1e-4  # The floor's curvature beside that of the sides. With more, the stopping test sees it.
)
_GROWTHS = np.array([2.0, 4.0, 16.0])  # Of the variable that grows most.
_FADING = 0.9  # The mean slope up to the last growth, beside that up to the first.
_JITTER = 1e-15  # Relative. It stirs up a cost's rounding, and hardly climbs the sides.
_CLEAR = (
    1e-6  # Of a cost's terms. No error in a price that has passed the stopping test is so large.
)


def endless_gains(at: Candidate, cone: FeasibleCone) -> Iterator[Gain]:
    players, n = at.game.players, len(cone.sizes)
    is_free = cone.is_inside & np.isinf(at.problem.ub[:n] - at.problem.lb[:n])
    is_free &= (cone.roaming & (players.sizes > 1) & (players.sizes <= _MAX_SIZE))[players.owners]
    if not is_free.any() or (step := _floor(at, cone, is_free)) is None:
        return
    rates, growths = step / np.where(is_free, cone.sizes, 1.0), _GROWTHS[:, None]
    straight = at.x[:n] + (growths - 1) * step
    # A valley such as y = x**2 is straight in logarithms.
    for path in straight, at.x[:n] * growths ** (rates * np.sign(at.x[:n])):
        points = np.tile(at.x, (len(path), 1))
        points[:, :n] = np.clip(path, at.problem.lb[:n], at.problem.ub[:n])
        yield from _confirmed(at, points)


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


def _confirmed(at: Candidate, points: Vector) -> Iterator[Gain]:
    """An error in a price also makes a cost fall for ever, but slightly, and at a steady rate."""
    costs = at.game.lone_costs(np.vstack([at.x, points]))
    falls = costs[0] - costs[1:]
    if not (is_falling := (falls[0] > 0) & (falls >= _FADING * falls[0]).all(axis=0)).any():
        return
    jitters = _JITTER * np.random.default_rng(0).uniform(-1, 1, (JITTERS, len(at.x)))
    nearby = np.clip((1 + jitters) * points[0], at.problem.lb, at.problem.ub)
    noise = abs(at.game.lone_costs(nearby) - costs[1]).max(axis=0)
    slopes = falls / (_GROWTHS[:, None] - 1)
    share = max(_CLEAR, SAFETY * at.residual)
    doubt = noise * np.where(slopes[-1] < _FADING * slopes[0], SAFETY, share / _JITTER)
    doubt += (ROUNDING + at.game.least_gain) * abs(costs[0])
    for player in np.flatnonzero(is_falling & (falls[0] > doubt)).tolist():
        point = at.moved(player, points[-1])
        amount = at.game.cost(player, at.x) - at.game.cost(player, point)
        if amount > doubt[player] and at.is_feasible(player, point):
            yield Gain(player, at.game.players.names[player], amount, point, is_endless=True)
