"""After the loop: polishing the last point, and reviewing an answer."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

from equilib._support.arrays import Vector
from equilib._support.jit import clock
from equilib.algorithms import Algorithm, Iterate, Need, Task
from equilib.driver import messages
from equilib.driver.infeasibility import CertificateSearch
from equilib.driver.loop import Loop, breakdowns_as_stops, validated
from equilib.driver.monitor import Monitor
from equilib.kkt import dependent_rows
from equilib.kkt.conditioning import is_ill_conditioned
from equilib.kkt.points import Point, assess, best_rounding
from equilib.status import Status, Stop
from equilib.verdict.residuals import EXACT

_WORTH_ROUNDING = 1e-4  # A point with a larger KKT error does not fail by noise alone.
_MARGIN, _MORE_ITERATES = 10.0, 12  # Below tol; and enough for mu to fall to the next polish.
_DRIFT = 1e-2  # Less than this, beside the multipliers, is not worth disturbing an answer for.


def finish(algorithm: Algorithm, task: Task, monitor: Monitor, loop: Loop, stop: Stop) -> None:
    """Make the most of the loop's last point."""
    if loop.last is None or stop.status is Status.DIVERGED:
        return
    z = loop.last.z.copy()
    if stop.status is Status.NON_VARIATIONAL:  # This is the point that the status speaks of.
        monitor.best = assess(task.vi, z, task.tol)
        return
    if not (monitor.is_solved and (loop.last.polished or monitor.best_residual <= EXACT)):
        polish(algorithm, task, monitor, z, loop.rest)
    elif task.vi.is_affine and loop.last.mu > 0:
        _widen_margin(algorithm, task, monitor, loop.rest)
    if loop.point is not None:
        _offer(task, monitor, z, loop.point)


def polish(
    algorithm: Algorithm, task: Task, monitor: Monitor, z: Vector, rest: Iterable[Iterate] = ()
) -> bool:
    """Have the algorithm refine z. Return whether the best point is now a polished one."""
    polished = False
    for iterate in algorithm.finish(task, z, iter(rest)):
        z = validated(iterate, algorithm, task).z
        point = _offer(task, monitor, z, assess(task.vi, z, task.tol))
        polished |= iterate.polished and monitor.best is point
        if clock() > monitor.deadline:
            break
    return polished


def _widen_margin(
    algorithm: Algorithm, task: Task, monitor: Monitor, rest: Iterator[Iterate]
) -> None:
    """A polished point that barely passes is an ill-conditioned vertex, and still far from exact.

    So an interior-point method may go on to its next polished points.
    """
    with suppress(Stop), breakdowns_as_stops(algorithm):
        for _ in range(_MORE_ITERATES):
            if (
                monitor.best_residual <= max(task.tol / _MARGIN, EXACT)
                or clock() > monitor.deadline
            ):
                return
            if (iterate := next(rest, None)) is None:
                return
            if validated(iterate, algorithm, task).polished:
                monitor.offer(assess(task.vi, iterate.z, task.tol))


def review_answer(algorithm: Algorithm, task: Task, monitor: Monitor) -> None:
    """Once solved: say what the residuals leave open about x, and about the multipliers."""
    assert monitor.best is not None
    is_on_a_ray = CertificateSearch(monitor).is_on_a_ray(task.vi, monitor.best)
    with suppress(Stop):
        if is_on_a_ray or is_ill_conditioned(task.vi, task.newton, monitor.best):
            task.newton.notes.append(messages.ILL_CONDITIONED)
    _minimize_multipliers(algorithm, task, monitor)


def _minimize_multipliers(algorithm: Algorithm, task: Task, monitor: Monitor) -> None:
    """If equality rows are dependent, say so, and take the multipliers of least norm."""
    vi = task.vi
    if len(vi.problem.h) < 2 or vi.dependent is False:
        return
    # A few active-set steps from a start leave its multipliers where they were.
    if not (vi.dependent and task.start is not None and monitor.iterations <= 1):
        assert monitor.best is not None
        z, least = vi.from_user(monitor.best.x, monitor.best.y), None
        with suppress(Stop):
            if Need.LINSOLVER in algorithm.needs and dependent_rows.are_likely(vi, task.newton):
                least = dependent_rows.with_least_multipliers(vi, task.newton, z)
        vi.dependent = least is not None or dependent_rows.are_repeated(vi)
        if least is not None and abs(least - z).max() > _DRIFT * abs(least[vi.n :]).max():
            point = assess(vi, least, task.tol)
            monitor.best = point if point.residuals.worst <= task.tol else monitor.best
    if vi.dependent:
        task.newton.notes.append(messages.PRICES_NOT_UNIQUE)


def _offer(task: Task, monitor: Monitor, z: Vector, point: Point) -> Point:
    """Offer the point, with its noise rounded to zero if that may be all that fails it."""
    unsolved = not monitor.is_solved and point.residuals.worst > task.tol
    if unsolved and point.primal_dual_error <= _WORTH_ROUNDING:
        point = best_rounding(task.vi, z, point, task.tol)
    monitor.offer(point)
    return point
