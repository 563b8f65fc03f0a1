"""One method on one problem: warm up, repeat, and record."""

import hashlib
import json
from dataclasses import dataclass, replace
from functools import partial
from statistics import median
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from pydantic import Field

from equilib._support.arrays import Vector
from equilib._support.options import Options
from equilib.algorithms import Algorithm
from equilib.driver.solution import Progress, Solution
from equilib.driver.solver import solve
from equilib.errors import UnsupportedProblem
from equilib.linsolvers import LinearSolver
from equilib.problems.operators import factors
from equilib.problems.vi import VI, AffineVI
from equilib.studies.comparison import Row

_PRECISE = 1e-12  # Near rounding, so that a reference's own error does not count.
_TRACED = 200  # Points of a history: enough for a smooth plot.


class Rule(Options):
    """When every method stops, and how often it is timed."""

    stop: Literal["residual", "distance"]
    tol: float = Field(gt=0, lt=1)
    repeats: int = Field(ge=1)
    max_iter: int | None = Field(ge=0)
    time_limit: float | None = Field(ge=0)


@dataclass(frozen=True)
class Trial:
    label: str
    problem: VI
    method: str
    algorithm: Algorithm | None
    linsolver: LinearSolver | None
    rule: Rule

    def key(self, fingerprint: str) -> str:
        row = self.blank_row("")
        facts = [fingerprint, row.problem, row.method, row.algorithm, row.linsolver, row.options]
        return hashlib.sha256(json.dumps([facts, self.rule.model_dump()]).encode()).hexdigest()

    def blank_row(self, status: str, message: str = "") -> Row:
        methods = {"algorithm": self.algorithm, "linsolver": self.linsolver}
        options = {key: method.model_dump(mode="json") for key, method in methods.items() if method}
        parameters = self.problem.parameters
        return Row(
            self.label,
            self.problem.n,
            self.method,
            status,
            self.algorithm.name if self.algorithm else "auto",
            self.linsolver.name if self.linsolver else None,
            parameters.get("seed"),
            parameters,
            options,
            message,
        )

    def run(self) -> Row:
        try:
            return self._measure()
        except UnsupportedProblem as refusal:
            return self.blank_row("refused", str(refusal))

    def _measure(self) -> Row:
        rule, methods = self.rule, (self.algorithm or "auto", self.linsolver or "auto")
        # Kernels load on first use, which a time limit must not count.
        solve(self.problem, *methods, max_iter=2)
        limits: dict[str, Any] = {"max_iter": rule.max_iter, "time_limit": rule.time_limit}
        run = partial(solve, self.problem, *methods, tol=rule.tol, **limits)
        watch = _DistanceWatch(self.problem, rule.tol) if rule.stop == "distance" else None
        if watch is None:
            first = run()
            status = first.status.value
        else:  # Watching is slow, so the first run only counts the iterations for the timed ones.
            first = run(tol=_PRECISE, callback=watch)
            watch.see(first.x)
            status = (
                "reached" if watch.reached else "inaccurate" if first.solved else first.status.value
            )
            run = partial(run, tol=_PRECISE, max_iter=None if first.solved else first.iterations)
        row = replace(self.blank_row(status), distance=watch.least if watch else None)
        timed = [run() for _ in range(rule.repeats)] if row.succeeded else [first]
        seconds = tuple(solution.seconds for solution in timed)
        return replace(
            row,
            message="" if row.succeeded else first.message,
            algorithm=first.algorithm,
            linsolver=first.linsolver,
            iterations=first.iterations,
            evaluations=first.evaluations,
            factorizations=first.factorizations,
            seconds=median(seconds),
            all_seconds=seconds,
            residual=first.residuals.worst,
            **first.residuals._asdict(),
            trace=_trace(timed[-1]),
        )


class _DistanceWatch:
    """A callback that stops a solve once it is near the high-precision answer."""

    def __init__(self, problem: VI, tol: float) -> None:
        reference = solve(problem, tol=_PRECISE)
        if reference.residuals.worst > 1e-3 * tol:
            raise UnsupportedProblem(
                f"There is no precise answer to measure from. {reference.message}"
            )
        self._x, self._tol, self.least = reference.x, tol, np.inf

    @property
    def reached(self) -> bool:
        return self.least <= self._tol

    def see(self, x: Vector) -> None:
        distance = np.linalg.norm(x - self._x) / (np.linalg.norm(self._x) or 1.0)
        self.least = min(self.least, float(distance))

    def __call__(self, progress: Progress) -> bool:
        self.see(progress.x)
        return self.reached


def _trace(solution: Solution) -> tuple[tuple[float, float, float], ...]:
    history = solution.history
    kept = np.unique(np.linspace(0, len(history) - 1, min(len(history), _TRACED)).round())
    records = (history[int(index)] for index in kept)
    return tuple((record.iteration, record.seconds, record.residual) for record in records)


def fingerprint(problem: VI) -> str:
    """A digest of a problem's data. A nonlinear operator is known by its value at one point."""
    arrays: list[Any] = [problem.A, problem.b, problem.G, problem.h, problem.lb, problem.ub]
    if isinstance(problem, AffineVI):
        arrays += [*factors(problem.W), problem.f]
    else:
        with np.errstate(all="ignore"):
            arrays.append(problem.operator(problem.initial_point()))
    digest = hashlib.sha256()
    for array in arrays + ([problem.players.sizes] if problem.players else []):
        for part in (array.indptr, array.indices, array.data) if sp.issparse(array) else (array,):
            digest.update(repr(part.shape).encode() + part.tobytes())
    return digest.hexdigest()
