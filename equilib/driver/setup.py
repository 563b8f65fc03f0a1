"""From a problem and a start to the task that algorithms see: presolved, scaled and over a box."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Vector
from equilib.algorithms import Task
from equilib.driver.monitor import Monitor
from equilib.errors import InvalidProblem
from equilib.kkt.box_vi import BoxVI
from equilib.kkt.newton_system import NewtonSystem
from equilib.problems.vi import VI, AffineVI
from equilib.verdict.termination import Judge

_INSIDE = 0.01  # Of the way from a start on a bound to the default start.


class Start(NamedTuple):
    """A point of the user's problem. One that `is_stale` solved it before its last update."""

    x: Vector
    y: Vector
    is_stale: bool = False


@dataclass
class Workspace:
    """What one solve leaves for the next: factors, and whatever an update has not outdated."""

    newton: NewtonSystem
    vi: BoxVI | None = None
    judge: Judge | None = None


def set_up(
    problem: VI, start: Start | None, workspace: Workspace, monitor: Monitor, scales: bool
) -> Task:
    """Unless it `scales`, a nonlinear problem keeps the user's units, and gets no Jacobian."""
    judge, around = Judge(problem, workspace.judge), None
    if not isinstance(problem, AffineVI):
        x = around = _finite_start(judge, None if start is None else start.x)
        start = Start(x, np.zeros(len(judge.constant) - problem.n) if start is None else start.y)
    vi = BoxVI.of(judge, around if scales else None, workspace.vi)
    workspace.vi, workspace.judge, monitor.best = vi, judge, None
    workspace.newton.begin(vi, monitor.deadline)
    z = None if start is None else vi.from_user(start.x, start.y)
    return Task(vi, z, workspace.newton, monitor.settings.tol)


def _finite_start(judge: Judge, start: Vector | None) -> Vector:
    """The start; or, since F is often undefined on a bound, a point inside at which it is not."""
    problem, F = judge.problem, judge.sampler.operator
    inside = problem.initial_point()
    start = inside if start is None else np.clip(start, problem.lb, problem.ub)
    on_bound = (start == problem.lb) | (start == problem.ub)
    for x in start, np.where(on_bound, start + _INSIDE * (inside - start), start), inside:
        if np.isfinite(F(x)).all():
            return x
    at = int(np.isfinite(F(start)).argmin())
    raise InvalidProblem(
        f"F(x)[{at}] is {F(start)[at]} at the start. Give a start where it is finite."
    )
