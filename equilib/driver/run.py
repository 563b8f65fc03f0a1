"""One solve: attempt after attempt until one succeeds, and the Solution that reports on them."""

import sys
from collections.abc import Iterable
from functools import partial
from math import isfinite

import numpy as np

from equilib._support.interruptible import OutOfTime
from equilib._support.terminal import show_line
from equilib.algorithms import Algorithm, Need, Task
from equilib.driver import messages
from equilib.driver.attempt import Attempt
from equilib.driver.proofs import Proofs
from equilib.driver.solution import Solution
from equilib.driver.tally import Ended, Tally
from equilib.kkt.points import assess
from equilib.kkt.refit import refitted
from equilib.problems.roads.traffic import Traffic
from equilib.problems.roads.wardrop import Wardrop
from equilib.status import Status, Stop

_FINAL = (Status.NON_VARIATIONAL, Status.DIVERGED)  # Other units would not change these.
_MOST_REFITS = 3  # Each costs a run, and moves the units by orders of magnitude.
_FALLBACK_ITERATIONS = 10_000  # So that failing stays cheap.
_NEARLY = 1e-4  # A point with a larger residual is of no use, and is not called inaccurate.


class Run:
    """Tries algorithms in turn on one task, each from the same start.

    If the start is `stale`, it solved the problem before an update. It may pass still, but the
    answer must move all the same, so that differences between solves mean something.
    """

    _algorithm: Algorithm

    def __init__(self, task: Task, tally: Tally, stale: bool) -> None:
        self._task, self._tally, self._proofs, self._stale = task, tally, Proofs(tally), stale
        self.abandoned_workspace = False
        task.newton.begin(task.vi, tally.deadline)

    def solve(self, choices: Iterable[tuple[Algorithm, str]], earlier: list[str]) -> Solution:
        notes = self._task.newton.notes
        notes += earlier
        failures: list[Stop] = []
        try:
            for algorithm, why in choices:
                if failures:
                    notes.append(
                        f"{self._algorithm.name} ended with {failures[-1].status}; auto fell back "
                        f"on {algorithm.name}: {why}."
                    )
                elif why:
                    notes.append(f"auto chose {algorithm.name}: {why}.")
                self._algorithm = algorithm
                failure = self._try(_FALLBACK_ITERATIONS if failures else sys.maxsize)
                if why and algorithm.name not in failure.message:
                    failure.message = f"In {algorithm.name}: {failure.message}"
                failures.append(failure)
                if self._tally.is_solved:
                    break
            nearly = any(failure.status is Status.INACCURATE for failure in failures)
            status = Status.INACCURATE if nearly else failures[-1].status
        except Ended as end:
            status = end.status
            failures.append(Stop(status, end.message))
        except OutOfTime:
            self.abandoned_workspace, status = True, Status.TIME_LIMIT
            failures.append(Stop(status, self._tally.out_of_time().message))
        finally:
            if self._tally.is_shown:
                show_line("")
        proved = self._proofs.certificate is not None
        return self._solution(status, " ".join(f.message for f in failures[-1 if proved else 0 :]))

    def _try(self, budget: int) -> Stop:
        """Units are a guess. If a run fails at a point that shows them far off, it runs again."""
        algorithm, tally, first = self._algorithm, self._tally, self._task
        task = Task(first.vi, first.start, first.newton, first.tol)
        if tally.settings.verbose:
            print(f"{algorithm.name} on {task.vi.problem!r}\n{messages.TABLE_HEADER}")
        task.newton.switch_to(task.vi)
        # On roads, a verdict on the start would cost as much as the whole method does.
        if task.start is not None and not tally.history and Need.ROADS not in algorithm.needs:
            refined = (attempt := Attempt(algorithm, task, tally, self._proofs)).refine_start()
            if tally.is_solved and (refined or not self._stale):
                self._settle_prices(attempt)
                return Stop(Status.INACCURATE, "")
            if tally.is_solved:
                first.start = task.start = tally.best = None
        for refits_left in range(0 if algorithm.scales_itself else _MOST_REFITS, -1, -1):
            attempt = Attempt(algorithm, task, tally, self._proofs)
            failure = attempt.run(budget, may_pause=refits_left > 0)
            last, point = attempt.last and attempt.last.z, attempt.point
            if failure.status is not Status.NON_VARIATIONAL:
                self._proofs.seek(task.vi, last)
            self._settle_prices(attempt)
            if tally.is_solved or failure.status in _FINAL or not refits_left:
                break
            if last is None or point is None or not (vi := refitted(task.vi, last)):
                break
            task = Task(vi, vi.from_user(point.x, point.y), task.newton, task.tol)
            task.newton.switch_to(vi)
        if failure.status is Status.INACCURATE and tally.least > _NEARLY:
            return Stop(Status.NUMERICAL_ERROR, failure.message)
        return failure

    def _settle_prices(self, attempt: Attempt) -> None:
        task = self._task
        if self._tally.is_solved and len(task.vi.problem.h) > 1 and attempt.settle_prices():
            task.newton.notes.append(messages.PRICES_NOT_UNIQUE)

    def _solution(self, status: Status, message: str) -> Solution:
        tally, vi, newton, start = self._tally, self._task.vi, self._task.newton, self._task.start
        problem, needs = vi.problem, self._algorithm.needs
        best = tally.best or assess(
            vi, np.zeros(vi.size) if start is None else start, self._task.tol
        )
        worst, tol = best.residuals.worst, tally.settings.tol
        if worst <= tol and self._proofs.certificate is None:
            status, message = Status.SOLVED, messages.solved(tol)
            if objection := problem._objection(best.x, best.y):
                status, message = Status.SADDLE, f"{objection[0]} Try another start."
        elif status not in (Status.INFEASIBLE, Status.NO_SOLUTION):
            advice = messages.advice(status, Need.MONOTONE in needs and vi.is_affine)
            message += f" The best residual is {worst:.1e}. {advice}".rstrip()
        has_roads = (
            isinstance(problem, Wardrop) and isfinite(worst) and not self._proofs.certificate
        )
        linsolver = newton.linsolver
        if linsolver is None and Need.LINSOLVER in needs:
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
            tally.iterations,
            newton.factorizations,
            vi.evaluations.count,
            tally.seconds,
            tuple(tally.history),
            self._proofs.certificate,
            problem.players,
            problem.costs(best.x) if isfinite(worst) else None,
            partial(Traffic.on, problem, best.x.copy(), best.y.copy()) if has_roads else None,
        )
        if tally.settings.verbose:
            print(*solution.notes, f"{status}: {message}", sep="\n")
        return solution
