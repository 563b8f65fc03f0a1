"""Solving a matched model, whose variables' own bounds must hold without bearing any force.

Such a bound is in no pair. As a bound of the VI it would excuse an equation that is not met. So
the problem is first solved without them, and they are imposed only if that gives no answer within
them. Whatever is found must pass the verdict of the problem without them.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Matrix, Vector
from equilib._support.jit import clock
from equilib.driver.solution import Solution
from equilib.driver.solver import solve
from equilib.errors import InvalidProblem
from equilib.model.algebra.graphs import Compiled
from equilib.model.mpcc.structure import has_steps
from equilib.model.scalar.casadi_graphs import from_casadi
from equilib.model.scalar.jacobians import SparseJacobian
from equilib.problems.nonlinear import NonlinearVI
from equilib.problems.vi import VI, AffineVI
from equilib.pyomo.assignment import assign
from equilib.pyomo.matching import Matching
from equilib.pyomo.reading import listed
from equilib.pyomo.translation import declared_bounds
from equilib.status import Status
from equilib.verdict.check import check

_NO_PARAMETERS = np.empty(0)


class Outcome(NamedTuple):
    """`solution` is the one to report, and `x` its point within all bounds."""

    solution: Solution
    x: Vector
    solved: bool
    attempts: list[Solution]


class _Nonlinear(NonlinearVI):
    """It begins within the variables' own bounds, even when those are not imposed."""

    inside: Vector

    def initial_point(self) -> Vector:
        return self.inside.copy()


class SquareProblem:
    """A square matching as a VI.

    Attributes
    ----------
    vi : the problem, with the bounds of the pairs alone
    lb, ub : those bounds, narrowed by the variables' own
    unknown_names, equation_names : entry by entry of x and of F
    """

    def __init__(self, matching: Matching) -> None:
        unknowns = matching.unknowns
        self.unknown_names = [
            unknown.variable.name if unknown.variable is not None else equation.name
            for unknown, equation in zip(unknowns, matching.equations, strict=True)
        ]
        low, high = np.array([(unknown.low, unknown.high) for unknown in unknowns]).T
        least, most = np.array([declared_bounds(unknown.variable) for unknown in unknowns]).T
        self.lb, self.ub = np.maximum(low, least), np.minimum(high, most)
        if len(empty := np.flatnonzero(self.lb > self.ub)):
            names = listed([self.unknown_names[k] for k in empty])
            pairs = listed([matching.equations[k].name for k in empty if k < matching.paired])
            limits = f" together with the limits in {pairs}" if pairs else ""
            raise InvalidProblem(f"No value meets the bounds on {names}{limits}.")
        self._matching, self._symbols = matching, ca.vcat([u.symbol for u in unknowns])
        F = ca.vcat([equation.graph for equation in matching.equations])
        self._values = Compiled([self._symbols], F)
        self._slopes = SparseJacobian(from_casadi(self._symbols, F), len(unknowns))
        self._has_start = any(getattr(u.variable, "value", None) is not None for u in unknowns)
        self._start = self._find_start()
        # Slopes that vanish at the start, as those of products often do, would hide the pattern.
        step = np.random.default_rng(0).uniform(0.01, 0.02, len(low))
        near = self._start + step * np.where(self._start == 0, 1.0, abs(self._start))
        slopes = self._slopes(np.clip(near, self.lb, self.ub), _NO_PARAMETERS)
        self._rows, signs = assign(slopes, matching.paired)
        self._signs = signs[self._rows]
        self.equation_names = [matching.equations[row].name for row in self._rows]
        self.vi = self._as_vi(low, high)

    def _operator(self, x: Vector) -> Vector:
        return self._signs * self._values(x)[self._rows]

    def _jacobian(self, x: Vector) -> Matrix:
        matrix = sp.csr_array(self._slopes(x, _NO_PARAMETERS)[self._rows])
        matrix.data *= np.repeat(self._signs, np.diff(matrix.indptr))
        return matrix

    def _as_vi(self, low: Vector, high: Vector) -> VI:
        if self._slopes.is_constant and not has_steps(self._values.function):
            zero = np.zeros(len(low))
            return AffineVI(self._jacobian(zero), self._operator(zero), lb=low, ub=high)
        vi = _Nonlinear(self._operator, len(low), jacobian=self._jacobian, lb=low, ub=high)
        vi.inside = self._inside(0.0)
        if not np.isfinite(self._values(vi.inside)).all():
            vi.inside = self._start
        return vi

    def _inside(self, wanted: float) -> Vector:
        """The point nearest to `wanted` that is well off the bounds."""
        margin = np.minimum(1.0, (self.ub - self.lb) / 2)
        return np.clip(wanted, self.lb + margin, np.maximum(self.ub - margin, self.lb + margin))

    def _find_start(self) -> Vector:
        """The variables' values; or if a function is undefined there, a point off 0 and bounds."""
        unknowns = self._matching.unknowns
        given = np.array([getattr(u.variable, "value", None) for u in unknowns], float)
        meanings = [u.symbol if u.stands_for is None else u.stands_for for u in unknowns]
        complete = Compiled([self._symbols], ca.vcat(meanings))
        first = np.clip(np.where(np.isfinite(given), given, self._inside(0.0)), self.lb, self.ub)
        ones, is_edge = self._inside(1.0), (first == self.lb) | (first == self.ub) | (first == 0)
        nudged = np.where(is_edge, first + 0.01 * (ones - first), first)
        for x in first, np.where(np.isfinite(given), nudged, ones), self._inside(0.0), ones:
            found = complete(x)
            x = np.clip(np.where(np.isfinite(found), found, x), self.lb, self.ub)
            if np.isfinite(self._values(x)).all():
                return x
        undefined = np.flatnonzero(~np.isfinite(self._values(first)))
        raise InvalidProblem(
            f"These have no finite value at the start: "
            f"{listed([self._matching.equations[k].name for k in undefined])}. "
            "Check their data, and give their variables values at which they are defined."
        )

    def levels(self, x: Vector) -> list[tuple[Any, float]]:
        """Each variable with its value, the eliminated ones too."""
        found = list(zip([u.variable for u in self._matching.unknowns], x.tolist(), strict=True))
        if defined := self._matching.defined:
            values = Compiled([self._symbols], ca.vcat([graph for _, graph in defined]))(x)
            for (variable, _), level in zip(defined, values, strict=True):
                found.append((variable, float(np.clip(level, *declared_bounds(variable)))))
        return [(variable, level) for variable, level in found if variable is not None]

    def solve(self, settings: dict[str, Any]) -> Outcome:
        """`settings` are the options of `solve`. Their limits hold for all attempts together."""
        attempts = _Attempts(self, settings)
        start = self._start if self._has_start else None
        is_affine, imposed = isinstance(self.vi, AffineVI), self.lb == self.ub
        narrower = (self.lb > self.vi.lb) | (self.ub < self.vi.ub)
        last = attempts.run(imposed, start)
        while not attempts.is_over:
            # An affine problem's answer shows which bounds matter; another's may be a far root.
            crossed = (last.x < self.lb) | (last.x > self.ub) if is_affine and last.solved else True
            if not (crossed & narrower & ~imposed).any():
                break
            imposed = imposed | (crossed & narrower)
            last = attempts.run(imposed, start)
        if last.solved and not attempts.is_over:  # A bound may only share a multiplier's force.
            attempts.run(self.lb == self.ub, last.x)
        best = attempts.made[-1] if attempts.solved else last
        if not (attempts.solved or last.solved or attempts.is_over):
            best = next((solution for solution in attempts.made if solution.solved), last)
        return Outcome(best, np.clip(best.x, self.lb, self.ub), attempts.solved, attempts.made)


class _Attempts:
    """Solves with some of the variables' own bounds imposed, within one budget."""

    def __init__(self, problem: SquareProblem, settings: dict[str, Any]) -> None:
        self._problem, self._settings, self._began = problem, settings, clock()
        self.made: list[Solution] = []
        self.solved = self.is_over = False

    def run(self, imposed: Any, start: Vector | None) -> Solution:
        problem, vi, settings = self._problem, self._problem.vi, dict(self._settings)
        lb, ub = np.where(imposed, problem.lb, vi.lb), np.where(imposed, problem.ub, vi.ub)
        if self.made and "time_limit" in settings:
            settings["time_limit"] = max(settings["time_limit"] - (clock() - self._began), 0.0)
        if self.made and "max_iter" in settings:
            settings["max_iter"] = max(
                settings["max_iter"] - sum(s.iterations for s in self.made), 0
            )
        solution = solve(vi.replace(lb=lb, ub=ub), start=start, **settings)
        self.made.append(solution)
        x, is_plain = np.clip(solution.x, problem.lb, problem.ub), (lb == vi.lb) & (ub == vi.ub)
        self.solved = solution.solved and bool(
            (is_plain & (x == solution.x)).all() or check(vi, x).worst <= settings.get("tol", 1e-8)
        )
        spent = solution.status is Status.MAX_ITER and "max_iter" in settings
        ended = solution.status in (Status.TIME_LIMIT, Status.STOPPED)
        self.is_over = self.solved or spent or ended or solution.certificate is not None
        return solution
