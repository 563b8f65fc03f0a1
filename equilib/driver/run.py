"""One solve: the loop over an algorithm's iterates, and the verdict on them."""

import sys
from collections.abc import Iterator
from math import inf, isfinite
from typing import Any

import numpy as np

from equilib._support.jit import clock
from equilib._support.threads import OutOfTime
from equilib.algorithms import Algorithm, Iterate, Need, Task
from equilib.driver import messages
from equilib.driver.settings import Settings
from equilib.driver.solution import Progress, Record, Solution
from equilib.driver.stalls import StallWatch
from equilib.errors import PluginError
from equilib.kkt.box_vi import BoxVI
from equilib.kkt.certificates import Certificate, find_certificate
from equilib.kkt.residuals import Point, assess
from equilib.status import Status, Stop

# The outcomes that an algorithm may report for itself. After one, `auto` tries its next choice.
_FAILURES = (
    Status.INACCURATE,
    Status.NON_VARIATIONAL,
    Status.DIVERGED,
    Status.NUMERICAL_ERROR,
    Status.MAX_ITER,
)
_FINAL = (Status.NON_VARIATIONAL, Status.DIVERGED)  # Other units would not change these.
_MOST_RESCALINGS = 20
_FALLBACK_ITERATIONS = 10_000
_NEARLY = 1e-4
_ROUNDING = 1e-13
_TOO_FAR = 1e40


class _Verdict(Exception):
    """Ends the whole solve. Only this file raises it."""

    def __init__(self, status: Status, message: str) -> None:
        self.status, self.message = status, message


class Run:
    """Tries algorithms in turn on one task, and keeps the best point that any of them yields."""

    def __init__(self, task: Task, settings: Settings, began: float) -> None:
        self._task, self._settings, self._began = task, settings, began
        self._deadline = inf if settings.time_limit is None else began + settings.time_limit
        self._iterations, self._budget = 0, sys.maxsize
        self._history: list[Record] = []
        self._best: Point | None = None
        self._certificate: Certificate | None = None
        self._searched = False
        self._last: Iterate | None = None
        self.abandoned_workspace = False
        task.newton.begin(task.vi, self._deadline)

    def solve(self, choices: Iterator[tuple[Algorithm, str]]) -> Solution:
        notes, failure = self._task.newton.notes, None
        try:
            for algorithm, why in choices:
                if failure:
                    self._budget = _FALLBACK_ITERATIONS
                    notes.append(
                        f"{self._algorithm.name} ended with {failure.status}; auto fell back on "
                        f"{algorithm.name}: {why}."
                    )
                elif why:
                    notes.append(f"auto chose {algorithm.name}: {why}.")
                failure = self._attempt_in_fitting_units(algorithm)
                if self._is_solved():
                    break
            assert failure is not None
            status, message = failure.status, failure.message
        except _Verdict as verdict:
            status, message = verdict.status, verdict.message
        except OutOfTime:
            self.abandoned_workspace = True
            status, message = Status.TIME_LIMIT, self._out_of_time().message
        return self._solution(status, message)

    def _attempt_in_fitting_units(self, algorithm: Algorithm) -> Stop:
        """Units are a guess. If a run fails at a point that shows them far off, it runs again."""
        task, self._algorithm = self._task, algorithm
        self._rescalings = 1 if task.vi.is_affine else _MOST_RESCALINGS
        while True:
            failure = self._attempt(algorithm)
            if failure.status is not Status.NON_VARIATIONAL:
                self._seek_certificate()
            if self._is_solved() or failure.status in _FINAL or not (vi := self._rescaled()):
                return failure
            assert self._last is not None
            point = assess(task.vi, self._last.z)
            task.vi, task.start = vi, vi.from_user(point.x, point.y)
            task.newton.switch_to(vi)
            self._rescalings -= 1

    def _rescaled(self) -> BoxVI | None:
        if not self._rescalings or self._last is None or not abs(self._last.z).max() < _TOO_FAR:
            return None
        return self._task.vi.in_units_of(self._last.z)

    def _attempt(self, algorithm: Algorithm) -> Stop:
        """Run one algorithm to its end. What is returned matters only if nothing is solved."""
        task, self._last = self._task, None
        if self._settings.verbose:
            print(f"{algorithm.name} on {task.vi.problem!r}\n{messages.TABLE_HEADER}")
        if task.start is not None and self._best is None:
            self._check(Iterate(task.start))
        ending = Stop(Status.INACCURATE, f"{algorithm.name} can make no more progress.")
        iterates: Iterator[Iterate] = iter(())
        try:
            if not self._is_solved():
                self._loop(algorithm, iterates := iter(algorithm.iterate(task)))
        except Stop as stop:
            if stop.status not in _FAILURES:
                raise PluginError(
                    f"{algorithm.name} reported {stop.status}, which only the driver may do."
                ) from None
            ending = stop
        last = self._last
        if last is not None and ending.status is Status.NON_VARIATIONAL:
            self._best = assess(task.vi, last.z)
        elif last is not None and ending.status is not Status.DIVERGED and self._may_improve(last):
            self._finish(algorithm.finish(task, last.z, iterates))
        if ending.status is Status.INACCURATE and self._least() > _NEARLY:
            return Stop(Status.NUMERICAL_ERROR, ending.message)
        return ending

    def _loop(self, algorithm: Algorithm, iterates: Iterator[Iterate]) -> None:
        task, settings = self._task, self._settings
        limit = settings.max_iter
        if limit is None:
            limit = self._iterations + min(algorithm.default_max_iter, self._budget)
        every = 1 if settings.callback else algorithm.check_every
        watch = StallWatch(algorithm.patience, self._iterations, settings.tol)
        due = self._iterations + every
        while self._iterations < limit:
            if clock() > self._deadline:
                self._check_last()
                raise self._out_of_time()
            task.max_steps = (
                1 if settings.callback or settings.verbose else limit - self._iterations
            )
            try:
                iterate = next(iterates, None)
            except (Stop, OutOfTime):
                self._check_last()
                raise
            if iterate is None:
                self._check_last()
                return
            self._last = iterate = self._validated(iterate)
            self._iterations += iterate.steps
            if self._iterations < min(due, limit):
                continue
            due, point = self._iterations + every, self._check(iterate)
            if self._calls_halt(point, iterate) and not self._is_solved():
                raise _Verdict(Status.STOPPED, "The callback stopped the solve.")
            if self._is_solved():
                return
            if not point.size < _TOO_FAR:
                raise Stop(Status.DIVERGED, f"{algorithm.name} diverged. Try another algorithm.")
            if watch.is_suspicious(point.residuals, point.size, self._iterations):
                self._seek_certificate()
            if watch.has_just_stalled(self._iterations) and self._rescaled():
                return
        message = f"{algorithm.name} reached its iteration limit."
        if settings.max_iter is None:
            raise Stop(Status.MAX_ITER, message)
        if watch.is_stalled(self._iterations):
            self._seek_certificate()
        raise _Verdict(Status.MAX_ITER, message)

    def _may_improve(self, last: Iterate) -> bool:
        return not self._is_solved() or not (last.polished or self._least() <= _ROUNDING)

    def _finish(self, refinements: Iterator[Iterate]) -> None:
        for iterate in refinements:
            point = assess(self._task.vi, self._validated(iterate).z)
            if point.residuals.worst < self._least():
                self._best = point
            if clock() > self._deadline:
                break

    def _validated(self, iterate: Any) -> Iterate:
        size = self._task.vi.size
        if type(iterate) is Iterate:
            z = iterate.z
            if isinstance(z, np.ndarray) and z.shape == (size,) and z.dtype == np.float64:
                return iterate
        raise PluginError(
            f"{self._algorithm.name} must yield Iterate(z), with z a float array of length {size}."
        )

    def _check(self, iterate: Iterate) -> Point:
        point = assess(self._task.vi, iterate.z)
        seconds = clock() - self._began
        self._history.append(Record(self._iterations, *point.residuals, iterate.mu, seconds))
        if point.residuals.worst < self._least():
            self._best = point
        count = len(self._history)
        if self._settings.verbose and (count <= 50 or count % 10 ** len(str(count // 100)) == 0):
            print(messages.table_row(self._history[-1]), flush=True)
        return point

    def _check_last(self) -> None:
        if self._last and not (self._history and self._history[-1].iteration == self._iterations):
            self._check(self._last)

    def _calls_halt(self, point: Point, iterate: Iterate) -> bool:
        callback = self._settings.callback
        if callback is None:
            return False
        seconds = self._history[-1].seconds
        progress = Progress(self._iterations, point.x.copy(), point.residuals, iterate.mu, seconds)
        return bool(callback(progress))

    def _least(self) -> float:
        return inf if self._best is None else self._best.residuals.worst

    def _is_solved(self) -> bool:
        return self._least() <= self._settings.tol

    def _solution_exists(self) -> bool:
        """A feasible, stationary point rules out both proofs, even if it is not complementary.

        Not so a point far enough out: there relative residuals are small whatever the data.
        """
        best, vi, tol = self._best, self._task.vi, self._settings.tol
        if best is None or (error := max(*best.residuals[:2], 1e-16)) > tol:
            return False
        reach = max(100 * tol / error, 1e3)
        return best.size <= reach or abs(best.x / vi.unit[: vi.n]).max() <= reach

    def _seek_certificate(self) -> None:
        if self._searched or self._solution_exists():
            return
        self._searched = True
        last_z = self._last.z if self._last else None
        self._certificate = found = find_certificate(self._task.vi, last_z, self._deadline)
        if found is not None:
            status = Status.INFEASIBLE if found.direction is None else Status.NO_SOLUTION
            raise _Verdict(status, messages.explain(found, self._task.vi.problem))

    def _out_of_time(self) -> _Verdict:
        return _Verdict(Status.TIME_LIMIT, f"The limit of {self._settings.time_limit:g} s passed.")

    def _solution(self, status: Status, message: str) -> Solution:
        task, tol = self._task, self._settings.tol
        vi, problem, newton = task.vi, task.vi.problem, task.newton
        best = self._best or assess(vi, np.zeros(vi.size) if task.start is None else task.start)
        worst = best.residuals.worst
        if (
            worst <= tol
            and self._certificate is None
            and (self._searched or self._solution_exists())
        ):
            status, message = Status.SOLVED, f"The residuals are within the tolerance of {tol:g}."
        elif status not in (Status.INFEASIBLE, Status.NO_SOLUTION):
            advice = messages.advice(
                status, Need.MONOTONE in self._algorithm.needs and vi.is_affine
            )
            message += f" The best residual is {worst:.1e}. {advice}".rstrip()
        linsolver = newton.linsolver
        if linsolver is None and Need.LINSOLVER in self._algorithm.needs:
            linsolver = newton.planned_linsolver()
        solution = Solution(
            status,
            message,
            best.x,
            best.y[: len(problem.b)],
            best.y[len(problem.b) :],
            np.maximum(best.force, 0.0),
            np.maximum(-best.force, 0.0),
            best.residuals,
            self._algorithm.name,
            linsolver.name if linsolver else None,
            tuple(newton.notes),
            self._iterations,
            newton.factorizations,
            vi.evaluations,
            clock() - self._began,
            tuple(self._history),
            self._certificate,
            problem.players,
            problem.costs(best.x) if isfinite(worst) else None,
        )
        if self._settings.verbose:
            print(*solution.notes, f"{status}: {message}", sep="\n")
        return solution
