"""Solving one model again and again, as its parameters change."""

import copy
from typing import Any

import casadi as ca
import numpy as np

from equilib._support.arrays import Vector
from equilib.driver.solver import Solver
from equilib.errors import InvalidProblem
from equilib.model.algebra.graphs import Compiled, stacked
from equilib.model.derivation.kkt_conditions import Derivation
from equilib.model.derivation.problem_data import ProblemData
from equilib.model.solution import ModelSolution
from equilib.model.validation import statements
from equilib.problems.vi import VI


class _FollowingSolver(Solver):
    """Is handed each new problem whole, and may take over another solver's last answer."""

    _expects_more = False

    def follow(self, problem: VI, earlier: "_FollowingSolver | None") -> None:
        self._problem = problem
        if earlier is not None:
            self._last, self._solved = earlier._last, earlier._solved

    @property
    def is_warm(self) -> bool:
        return self._last is not None


class Session:
    """Lasts for as long as the model's structure stays the same."""

    def __init__(self, derivation: Derivation) -> None:
        self.derivation, self.data = derivation, ProblemData(derivation)
        self._edition = -1
        self._solver: _FollowingSolver | None = None
        self._options: Any = None

    def _refresh(self) -> None:
        if self._edition != (edition := self.derivation.parts.edition):
            self._parameters = self.derivation.parameter_values()
            self._problem, self._edition = self.data.at(self._parameters), edition

    def forget(self) -> None:
        """Let the next solve start cold."""
        self._solver = None

    def problem(self) -> VI:
        self._refresh()
        return copy.copy(self._problem)

    def solve(self, algorithm: Any, linsolver: Any, options: dict[str, Any]) -> ModelSolution:
        self._refresh()
        return self.solve_at(self._problem, self._parameters, algorithm, linsolver, options)

    def solve_at(
        self,
        problem: VI,
        parameters: Vector,
        algorithm: Any,
        linsolver: Any,
        options: dict[str, Any],
    ) -> ModelSolution:
        start, earlier = options.pop("start", None), self._solver
        solver = earlier
        if solver is None or self._options != (algorithm, linsolver, options, type(problem)):
            solver = _FollowingSolver(problem, algorithm, linsolver, **options)
        solver.follow(problem, earlier)
        self._solver, self._options = solver, (algorithm, linsolver, options, type(problem))
        if start is None and not solver.is_warm:
            start = self.data.start(problem)
        try:
            solution = solver.solve(start)
        except InvalidProblem:
            self._blame_the_start(problem, parameters, start)
            raise
        return ModelSolution.of(solution, self.derivation, problem, parameters)

    def _blame_the_start(self, problem: VI, parameters: Vector, start: Any) -> None:
        d, x = self.derivation, problem.initial_point() if start is None else start
        if self.data.is_affine or np.shape(x) != (problem.n,):
            return
        x, inputs = np.clip(x, problem.lb, problem.ub), [d.variables.graph, d.parameters.graph]
        for words, graph in statements(d.parts):
            graph = d.expanded(graph)
            slope = ca.gradient(ca.sum1(graph), d.variables.graph)
            found = Compiled(inputs, stacked([graph, slope]))(x[: d.variables.size], parameters)
            if not np.isfinite(found).all():
                at = int(np.isfinite(found).argmin())
                fault = "has no finite slope" if at >= graph.numel() else f"is {found[at]}"
                raise InvalidProblem(
                    f"{words} {fault.replace('nan', 'NaN')} at the start. Give its variables a "
                    "`start`, or bounds, within which it is defined."
                ) from None
