"""A solved point at which a player can gain is no equilibrium: the solve goes on from the gain."""

from collections.abc import Callable
from dataclasses import replace
from math import isnan

import numpy as np

from equilib.driver.messages import ILL_CONDITIONED
from equilib.driver.setup import Start
from equilib.driver.solution import Solution
from equilib.optimality.candidate import Gain
from equilib.optimality.gains import find_gains
from equilib.problems.vi import VI
from equilib.status import Status

_MAX_RESTARTS = 8  # Each costs a solve.
_WORK = ("iterations", "factorizations", "evaluations", "seconds", "history")
_SAME = 1e-6  # Two gains that agree this well are those of one point.


def escape_saddles(
    problem: VI, first: Solution, solve_from: Callable[[Start], Solution]
) -> Solution:
    """A solution at which no gain is found; or else the first, with the status `saddle`.

    All players that can gain move at once. If that makes them no fewer, they are undoing each
    other's moves, so half as many move the next time. A point that comes back is left once more,
    with its multipliers.
    """
    gains = first_gains = _gains(problem, first)
    latest, movers, seen = first, len(gains), list[tuple[int, float]]()
    while gains and len(seen) < _MAX_RESTARTS:
        tries = sum(m == movers and abs(gains[0].amount - a) <= _SAME * a for m, a in seen)
        seen.append((movers, gains[0].amount))
        start = _moved(problem, latest, gains[:movers], warm=tries == 1)
        is_hopeless = tries > 1 or isnan(gains[0].amount) or gains[0].is_endless
        if is_hopeless or not np.isfinite(problem.operator(start.x)).all():
            break
        latest = _continued(
            latest, f"{_describe(gains)} The solve went on from there.", solve_from(start)
        )
        if not latest.solved:
            break
        before, gains = len(gains), _gains(problem, latest)
        movers = len(gains) if len(gains) < before else max(1, movers // 2)
    if not gains:
        return latest
    work = {key: getattr(latest, key) for key in _WORK}
    advice = "No equilibrium was found from there. Try another start."
    message = f"{_describe(first_gains)} {'Bound them.' if first_gains[0].is_endless else advice}"
    return replace(
        first, status=Status.SADDLE, message=message, notes=_of_the_solve(latest), **work
    )


def _gains(problem: VI, solution: Solution) -> list[Gain]:
    if not solution.solved:
        return []
    y = np.concatenate([solution.nu, solution.lam])
    return find_gains(problem, solution.x, y, solution.residuals.worst)


def _moved(problem: VI, solution: Solution, gains: list[Gain], warm: bool) -> Start:
    """A `warm` start keeps the multipliers, and so the active set that the gain was found on."""
    x, y = solution.x.copy(), np.concatenate([solution.nu, solution.lam])
    for gain in gains:
        np.copyto(x, gain.x, where=gain.x != solution.x)
    if not warm:
        x[problem.n - problem._multipliers :] = y[:] = 0.0
    return Start(x, y)


def _continued(before: Solution, why: str, after: Solution) -> Solution:
    """Iterations, time and history run on by themselves."""
    earlier = _of_the_solve(before)
    return replace(
        after,
        notes=(*earlier, why, *(note for note in after.notes if note not in earlier)),
        factorizations=before.factorizations + after.factorizations,
        evaluations=before.evaluations + after.evaluations,
    )


def _of_the_solve(solution: Solution) -> tuple[str, ...]:
    """The notes that still hold once its point is left."""
    return tuple(note for note in solution.notes if note != ILL_CONDITIONED)


def _describe(gains: list[Gain]) -> str:
    _, name, amount, _, is_endless = gains[0]
    if isnan(amount):
        return f"Player {name!r} is not convex here, and may sit at a saddle."
    if is_endless:
        return (
            f"The equations hold to the tolerance, but the cost of player {name!r} keeps falling "
            f"as its variables grow together, by {amount:.3g} or more."
        )
    others = f", and {len(gains) - 1:,} more can gain too" if len(gains) > 1 else ""
    gain = f"can gain about {amount:.3g} by moving alone"
    return f"The equations hold, but player {name!r} {gain}{others}."
