"""One solve, from top to bottom: each step is followed by those that it takes."""

import sys
from collections.abc import Sequence
from math import inf

import numpy as np

from equilib._support.interruptible import OutOfTime
from equilib.algorithms import Algorithm, Task
from equilib.driver import messages
from equilib.driver.finish import finish, polish, review_answer
from equilib.driver.infeasibility import CertificateSearch
from equilib.driver.loop import Loop, breakdowns_as_stops
from equilib.driver.monitor import Monitor, Terminated
from equilib.driver.report import Outcome, report
from equilib.driver.saddles import escape_saddles
from equilib.driver.setup import Start, Workspace, set_up
from equilib.driver.solution import Solution
from equilib.driver.stalls import StallDetector
from equilib.kkt.points import assess
from equilib.kkt.rescaling import rescaled
from equilib.problems.vi import VI
from equilib.status import Status, Stop

Choices = Sequence[tuple[Algorithm, str]]  # Each with the reason for it, if `auto` chose it.

_MAX_RESCALINGS = 3  # Each costs a run, and moves the units by orders of magnitude.
_FALLBACK_ITERATIONS = 10_000  # So that failing stays cheap.
_INACCURATE = 1e-4  # A point with a larger residual is of no use, and is not called inaccurate.
_DIVERGED = 1e40  # In scaled units. Products of a few such numbers still do not overflow.


def run(
    problem: VI,
    choices: Choices,
    start: Start | None,
    workspace: Workspace,
    monitor: Monitor,
    notes: Sequence[str],
) -> Solution:
    """Find a solution of the first-order conditions, and then see that no player can gain."""

    def solve_from(start: Start | None, notes: Sequence[str] = ()) -> Solution:
        scales = not all(algorithm._is_specialized for algorithm, _ in choices)
        task = set_up(problem, start, workspace, monitor, scales)
        task.newton.notes += notes
        outcome = try_algorithms(choices, task, monitor, start is not None and start.is_stale)
        return report(outcome, task, monitor)

    try:
        solution = escape_saddles(problem, solve_from(start, notes), solve_from)
    finally:
        monitor.clear_progress()
    if monitor.settings.verbose:
        print(*solution.notes, f"{solution.status}: {solution.message}", sep="\n")
    return solution


def try_algorithms(choices: Choices, task: Task, monitor: Monitor, is_stale: bool) -> Outcome:
    """Fall back on one algorithm after another, each from the same start, until one solves."""
    search, failures = CertificateSearch(monitor), list[Outcome]()
    try:
        for algorithm, why in choices:
            _announce(algorithm, why, failures, task, monitor)
            task.newton.switch_to(task.vi)
            if not failures and start_is_the_answer(algorithm, task, monitor, is_stale):
                return Outcome(algorithm, Status.SOLVED, "")
            budget = _FALLBACK_ITERATIONS if failures else sys.maxsize
            stop = try_algorithm(algorithm, task, monitor, search, budget)
            prefix = f"In {algorithm.name}: " if why and algorithm.name not in stop.message else ""
            failures.append(Outcome(algorithm, stop.status, prefix + stop.message))
            if monitor.is_solved:
                break
        nearly = any(failure.status is Status.INACCURATE for failure in failures)
        status = Status.INACCURATE if nearly else failures[-1].status
    except (Terminated, OutOfTime) as error:
        monitor.left_a_call_running = isinstance(error, OutOfTime)
        end = _outcome(algorithm, error if isinstance(error, Terminated) else monitor.out_of_time())
        if end.certificate is not None:
            return end
        failures.append(end)
        status = end.status
    return Outcome(algorithm, status, " ".join(failure.message for failure in failures))


def start_is_the_answer(algorithm: Algorithm, task: Task, monitor: Monitor, is_stale: bool) -> bool:
    """Judge the start, and polish it if it passes.

    A stale start may pass still, but the answer must move all the same, so that differences between
    solves mean something. If polishing does not move it, it is dropped.
    """
    if task.start is None or algorithm._is_specialized:
        return False
    monitor.record(assess(task.vi, task.start, task.tol), np.nan)
    if not monitor.is_solved:
        return False
    if not polish(algorithm, task, monitor, task.start) and is_stale:
        task.start = monitor.best = None
        return False
    review_answer(algorithm, task, monitor)
    return True


def try_algorithm(
    algorithm: Algorithm, task: Task, monitor: Monitor, search: CertificateSearch, budget: int
) -> Stop:
    """Why it stopped. A breakdown in its arithmetic ends this algorithm, but not the solve."""
    try:
        with breakdowns_as_stops(algorithm):
            return try_scalings(algorithm, task, monitor, search, budget)
    except Stop as breakdown:
        return Stop(breakdown.status, breakdown.message)


def try_scalings(
    algorithm: Algorithm, task: Task, monitor: Monitor, search: CertificateSearch, budget: int
) -> Stop:
    """Iterate and finish. A run that fails at a point which shows bad scaling is rescaled."""
    for rescalings_left in range(0 if algorithm.scales_itself else _MAX_RESCALINGS, -1, -1):
        loop, stop = iterate(algorithm, task, monitor, search, budget, rescalings_left > 0)
        finish(algorithm, task, monitor, loop, stop)
        if stop.status is not Status.NON_VARIATIONAL:
            search.run(task.vi, loop.last and loop.last.z)
        if monitor.is_solved:
            review_answer(algorithm, task, monitor)
            break
        if not rescalings_left or stop.status in (Status.NON_VARIATIONAL, Status.DIVERGED):
            break
        if not (loop.last and loop.point and (vi := rescaled(task.vi, loop.last.z))):
            break
        task = Task(vi, vi.from_user(loop.point.x, loop.point.y), task.newton, task.tol)
        task.newton.switch_to(vi)
    if stop.status is Status.INACCURATE and monitor.best_residual > _INACCURATE:
        return Stop(Status.NUMERICAL_ERROR, stop.message)
    return stop


def iterate(
    algorithm: Algorithm,
    task: Task,
    monitor: Monitor,
    search: CertificateSearch,
    budget: int,
    may_rescale: bool,
) -> tuple[Loop, Stop]:
    """The termination checks, on each judged point. The `Stop` is idle if a point is solved."""
    users_limit, name = monitor.settings.max_iter, algorithm.name
    own_limit = monitor.iterations + min(algorithm.default_max_iter, budget)
    loop = Loop(algorithm, task, monitor, own_limit if users_limit is None else users_limit)
    stalls = StallDetector(algorithm.patience, monitor.iterations)
    try:
        for point in loop:
            assert loop.last is not None
            monitor.call_back(point)
            if monitor.is_solved:
                break
            if loop.last.polished and point.norm == inf:  # A guess, which the method has not kept.
                continue
            if not point.norm < (_DIVERGED if task.vi.is_affine else inf):
                return loop, Stop(Status.DIVERGED, messages.diverged(name, point))
            search.watch(task.vi, loop.last, point)
            stalls.observe(point, monitor.iterations)
            if stalls.suggests_no_solution:
                search.run(task.vi, loop.last.z)
            if may_rescale and stalls.has_just_stalled and rescaled(task.vi, loop.last.z, False):
                break
    except Stop as stop:
        return loop, Stop(stop.status, stop.message)
    if not loop.reached_limit:
        return loop, Stop(Status.INACCURATE, f"{name} can make no more progress.")
    if users_limit is None:
        return loop, Stop(Status.MAX_ITER, f"{name} reached its iteration limit.")
    if loop.last is not None and stalls.is_stalled:  # More iterations might never help.
        search.run(task.vi, loop.last.z)
    raise Terminated(Status.MAX_ITER, f"{name} reached its iteration limit.")


def _outcome(algorithm: Algorithm, end: Terminated) -> Outcome:
    """A caught exception is never kept: its traceback would hold on to the solve's factors."""
    return Outcome(algorithm, end.status, end.message, end.certificate)


def _announce(
    algorithm: Algorithm, why: str, failures: list[Outcome], task: Task, monitor: Monitor
) -> None:
    if failures:
        failed = f"{failures[-1].algorithm.name} ended with {failures[-1].status}"
        task.newton.notes.append(f"{failed}; auto fell back on {algorithm.name}: {why}.")
    elif why:
        task.newton.notes.append(f"auto chose {algorithm.name}: {why}.")
    if monitor.settings.verbose:
        print(f"{algorithm.name} on {task.vi.problem!r}\n{messages.TABLE_HEADER}")
