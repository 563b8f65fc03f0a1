"""The Solution: the best point, with the status that the verdict on it allows."""

from functools import partial
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from equilib.algorithms import Algorithm, Need, Task
from equilib.driver import history, messages
from equilib.driver.monitor import Monitor
from equilib.driver.solution import Solution
from equilib.kkt.points import Point, assess
from equilib.status import Status
from equilib.verdict.certificates import Certificate


class Outcome(NamedTuple):
    """Why the last algorithm ended. A best point that passes the verdict overrules a failure."""

    algorithm: Algorithm
    status: Status
    message: str
    certificate: Certificate | None = None


def report(outcome: Outcome, task: Task, monitor: Monitor) -> Solution:
    vi, newton, problem = task.vi, task.newton, task.vi.problem
    if not (monitor.is_solved or outcome.certificate or outcome.status is Status.TIME_LIMIT):
        monitor.judge_postponed(problem)
    best = monitor.best or assess(
        vi, np.zeros(vi.size) if task.start is None else task.start, task.tol
    )
    status, message = _status(outcome, best, task)
    linsolver = newton.linsolver
    if linsolver is None and Need.LINSOLVER in outcome.algorithm.needs:
        linsolver = newton.planned_linsolver()
    is_defined = isfinite(best.residuals.worst)
    # A user's own function may change what it returns, so its costs cannot wait to be read.
    costs: Any = partial(problem.costs, best.x.copy())
    costs = costs() if is_defined and not vi.is_affine else costs
    return Solution(
        status,
        message,
        best.x,
        best.y[: len(problem.b)],
        best.y[len(problem.b) :],
        np.maximum(best.bound_multipliers, 0.0),
        np.maximum(-best.bound_multipliers, 0.0),
        best.residuals,
        outcome.algorithm.name,
        linsolver.name if linsolver else None,
        tuple(newton.notes),
        monitor.iterations,
        newton.factorizations,
        vi.evaluations.count,
        monitor.seconds,
        history.deferred(monitor.history, problem, task.tol),
        outcome.certificate,
        problem.players,
        costs if is_defined else None,
        **problem._views(best.x, best.y) if is_defined and not outcome.certificate else {},
    )


def _status(outcome: Outcome, best: Point, task: Task) -> tuple[Status, str]:
    if outcome.certificate is not None:
        return outcome.status, outcome.message
    if best.residuals.worst <= task.tol:
        return Status.SOLVED, messages.solved(task.tol)
    assumes_monotone = Need.MONOTONE in outcome.algorithm.needs and task.vi.is_affine
    advice = messages.advice(outcome.status, assumes_monotone)
    message = f"{outcome.message} The best residual is {best.residuals.worst:.1e}. {advice}"
    return outcome.status, message.rstrip()
