"""Solving one model again and again, as its parameters change."""

import copy
from typing import Any

import numpy as np

from equilib._support.arrays import Vector
from equilib.driver.solver import Solver
from equilib.enumeration.equilibria import Equilibria
from equilib.errors import InvalidProblem
from equilib.model.algebra.labels import place_name
from equilib.model.algebra.nodes import ordered
from equilib.model.derivation.kkt_conditions import Derivation
from equilib.model.derivation.problem_data import ProblemData
from equilib.model.scalar.adjoints import gradient
from equilib.model.solution import ModelSolution
from equilib.model.validation import statements
from equilib.model.values import starts_for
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
        self._answer: Vector | None = None

    def with_new_bounds(self) -> "Session":
        """And new starts. It goes on from the last answer, unless a start has been set."""
        twin = Session(self.derivation.with_new_bounds())
        if twin.derivation.changes["start"] == self.derivation.changes["start"]:
            twin._solver, twin._options, twin._answer = self._solver, self._options, self._answer
        return twin

    def _refresh(self) -> None:
        if self._edition != (edition := self.derivation.parts.edition):
            self._parameters = self.derivation.parameter_values()
            self._problem, self._edition = self.data.at(self._parameters), edition

    def forget(self) -> None:
        """Let the next solve start cold."""
        self._solver = self._answer = None

    def problem(self) -> VI:
        self._refresh()
        return copy.copy(self._problem)

    def start_with(self, starts: dict[Any, Any], warm: bool) -> Vector:
        """The x that has these starts; and for other variables their own, or the last answer."""
        d, problem = self.derivation, self.problem()
        x = self._answer if warm and self._answer is not None else self.data.start(problem)
        x = np.array(problem.initial_point() if x is None else x)
        for key, value in starts.items():
            variable: Any = d.parts.variable(key, "A key of `start`")
            symbol, entries = variable.selection
            where = f"The start of `{variable.text}`"
            x[d.variables.spans[symbol].start + entries] = starts_for(variable, value, where)
        if not warm:
            x[d.variables.size :] = 0.0
        return np.clip(x, problem.lb, problem.ub)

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
        if solution.solved:
            self._answer = solution.x.copy()
        return ModelSolution.of(solution, self.derivation, problem, parameters)

    def solve_all(self, options: dict[str, Any]) -> Equilibria[ModelSolution]:
        """From the model's own starts, and with no effect on the next solve."""
        from equilib.enumeration.search import Search  # It imports scipy.optimize, which is slow.

        d, problem, start = self.derivation, self.problem(), options.pop("start", None)
        if isinstance(start, dict):
            start = self.start_with(start, warm=False)
        start = self.data.start(problem) if start is None else start
        try:
            found = Search(problem, d.variables.size, start=start, **options).run()
        except InvalidProblem:
            self._blame_the_start(problem, self._parameters, start)
            raise
        members = (ModelSolution.of(member, d, problem, self._parameters) for member in found)
        return Equilibria(members, found.complete, found.message, found.notes)

    def _blame_the_start(self, problem: VI, parameters: Vector, start: Any) -> None:
        d, x = self.derivation, problem.initial_point() if start is None else start
        if self.data.is_affine or np.shape(x) != (problem.n,):
            return
        x, inputs = np.clip(x, problem.lb, problem.ub), [d.at.variables, d.at.parameters]
        graph = d.graph.copy()
        for words, expression in statements(d.parts, d.paired):
            entries = graph.add([expression.node])
            both = np.concatenate([entries, gradient(graph, entries, d.at.variables)])
            found = graph.function(both, inputs)(x[: d.variables.size], parameters)
            if not np.isfinite(found).all():
                at = int(np.isfinite(found).argmin())
                if expression.axes and at < expression.size:
                    words += f" at [{place_name(expression.shape, expression.axes, at)}],"
                for node in ordered([expression.node]):
                    if node.op == "constant" and np.isnan(node.data).any() and at < len(entries):
                        raise InvalidProblem(
                            f"{words} is NaN at the start, and its data `{node.text}` hold a NaN."
                        ) from None
                fault = "has no finite slope" if at >= len(entries) else f"is {found[at]}"
                raise InvalidProblem(
                    f"{words} {fault.replace('nan', 'NaN')} at the start. Give its variables a "
                    "`start`, or bounds, within which it is defined."
                ) from None
