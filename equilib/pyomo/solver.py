"""equilib as one of Pyomo's solvers."""

from typing import Any

import numpy as np
from pyomo.common.collections import Bunch
from pyomo.core import SymbolMap, maximize
from pyomo.core.base.block import BlockData
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.kernel.block import IBlock
from pyomo.opt import (
    OptSolver,
    SolutionStatus,
    SolverFactory,
    SolverResults,
    SolverStatus,
    TerminationCondition,
)

from equilib._support.disk import write_text
from equilib._support.jit import clock
from equilib._version import __version__
from equilib.driver.messages import TABLE_HEADER, table_row
from equilib.errors import InvalidOption, InvalidProblem, UnsupportedProblem
from equilib.pyomo import messages
from equilib.pyomo.matching import square_matching
from equilib.pyomo.mpec import optimize
from equilib.pyomo.options import settings_from
from equilib.pyomo.reading import Multiplier, Reading
from equilib.pyomo.square import Outcome, SquareProblem
from equilib.status import Status

# Pyomo's base class takes these. Any other keyword of `solve` is an option.
_KEYWORDS = (
    *("available", "load_solutions", "logfile", "report_timing", "select", "solnfile"),
    *("suffixes", "tee", "timelimit"),
)
_ENDINGS = {
    Status.INFEASIBLE: (SolverStatus.warning, TerminationCondition.infeasible),
    Status.NO_SOLUTION: (SolverStatus.warning, TerminationCondition.infeasible),
    Status.MAX_ITER: (SolverStatus.aborted, TerminationCondition.maxIterations),
    Status.TIME_LIMIT: (SolverStatus.aborted, TerminationCondition.maxTimeLimit),
    Status.STOPPED: (SolverStatus.aborted, TerminationCondition.userInterrupt),
}
_SUCCESS = SolverStatus.ok, TerminationCondition.optimal
_FEASIBLE = SolverStatus.ok, TerminationCondition.feasible
_FAILURE = SolverStatus.warning, TerminationCondition.solverFailure
_OPTIMIZED_ENDINGS = _ENDINGS | {
    Status.SOLVED: _SUCCESS,
    Status.NO_SOLUTION: (SolverStatus.warning, TerminationCondition.unbounded),
}


@SolverFactory.register("equilib", doc="equilib, for complementarity problems")
class PyomoSolver(OptSolver):  # type: ignore[misc]
    """Solves `pyomo.mpec` models as they are. `options` are those of `equilib.solve`, or PATH's."""

    def __init__(self, options: Any = None, **_: Any) -> None:
        super().__init__(type="equilib", options=options)
        self._capabilities = Bunch(linear=True, quadratic_constraint=True)

    def _get_version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split(".") if part.isdigit())

    def warm_start_capable(self) -> bool:
        return True

    def solve(self, model: Any, **keywords: Any) -> Any:
        """Solve the model, load the best point into its variables, and return Pyomo's results."""
        if not isinstance(model, BlockData | IBlock):
            raise InvalidProblem(f"equilib solves a Pyomo model, not a {type(model).__name__}.")
        keywords["options"] = dict(keywords.get("options") or {})
        keywords["suffixes"] = list(keywords.get("suffixes") or [])  # Pyomo appends to it.
        results = super().solve(model, **keywords)
        if isinstance(model, BlockData) and model.parent_block() is None:
            results._smap = results._smap_id = None  # By name, they load into a clone too.
        return results

    def _presolve(self, model: Any, **keywords: Any) -> None:
        self._model, self._began = model, clock()
        taken = {key: keywords.pop(key) for key in _KEYWORDS if key in keywords}
        super()._presolve(**taken)
        options = {"time_limit": self._timelimit, **self.options, **keywords}
        self._log_file = options.pop("logfile", None) or taken.get("logfile")
        self._settings = settings_from(options) | {"verbose": bool(self._tee)}
        if self._log_file:
            write_text(self._log_file, "")  # A bad path should not cost the user a solve.

    def _apply_solver(self) -> Any:
        reading = Reading(self._model)
        if reading.has_objective_variables and not (reading.objectives or self._is_square(reading)):
            reading = Reading(self._model, keeps_constant=True)
        return self._optimize(reading) if reading.objectives else self._solve_square(reading)

    def _is_square(self, reading: Reading) -> bool:
        try:
            matching = square_matching(self._model, reading)[1]
        except (InvalidProblem, UnsupportedProblem):
            return False
        return matching.is_square and bool(matching.unknowns) and "restarts" not in self._settings

    def _optimize(self, reading: Reading) -> Any:
        found = optimize(reading, self._settings, self._began)
        ending = _OPTIMIZED_ENDINGS.get(found.status, _FAILURE)
        self._begin_results(_FEASIBLE if found.is_only_feasible else ending, found.message)
        self.results.solver.iterations = len(found.history)
        self.results.problem.number_of_variables = len(reading.translator.symbols)
        self.results.problem.sense = sense = reading.objectives[0].sense
        if found.status is Status.SOLVED:  # A local optimum bounds the best from one side only.
            side = "lower_bound" if sense == maximize else "upper_bound"
            setattr(self.results.problem, side, found.objective)
        levels = [] if found.levels is None else found.levels + reading.pinned()
        return self._finish(levels, [TABLE_HEADER, *map(table_row, found.history)])

    def _solve_square(self, reading: Reading) -> Any:
        if "restarts" in self._settings:
            raise InvalidOption("The option restarts is only for a model with an objective.")
        reading, matching = square_matching(self._model, reading)
        if not matching.is_square:
            raise UnsupportedProblem(messages.not_square(matching))
        if not matching.unknowns:
            raise InvalidProblem("The model has no condition on any variable that is not fixed.")
        problem = SquareProblem(matching)
        outcome = problem.solve(self._settings)
        ending = _SUCCESS if outcome.solved else _ENDINGS.get(outcome.solution.status, _FAILURE)
        self._begin_results(ending, messages.explain(problem, outcome))
        self.results.solver.iterations = sum(solution.iterations for solution in outcome.attempts)
        self.results.problem.number_of_variables = len(outcome.x)
        has_point = outcome.solution.certificate is None and np.isfinite(outcome.x).all()
        levels = problem.levels(outcome.x) + reading.pinned() if has_point else []
        return self._finish(levels, _tables(outcome))

    def _begin_results(self, ending: tuple[Any, Any], message: str) -> None:
        self.results = results = SolverResults()
        results.solver.status, results.solver.termination_condition = ending
        results.solver.name, results.solver.message = self.name, message
        results.solver.time = clock() - self._began

    def _finish(self, levels: list[tuple[Any, float]], log: list[str]) -> Any:
        solver, symbols = self.results.solver, SymbolMap()
        solved = solver.status is SolverStatus.ok
        if levels:
            self._store(
                levels, solver.termination_condition == TerminationCondition.optimal, symbols
            )
        elif solver.status is SolverStatus.aborted:
            solver.status = SolverStatus.warning  # Or Pyomo would ask for a point.
        self._register(symbols)
        ending = f"{solver.termination_condition}: {solver.message}"
        if self._tee and not solved:
            print(ending)
        if self._log_file:
            write_text(self._log_file, "".join(f"{line}\n" for line in [*log, ending]))
        return Bunch(rc=0, log=ending)

    def _store(self, levels: list[tuple[Any, float]], solved: bool, symbols: Any) -> None:
        stored = self.results.solution.add()
        stored.status = SolutionStatus.optimal if solved else SolutionStatus.bestSoFar
        stored.message, stored._cuid = self.results.solver.message, False
        for variable, level in levels:
            if not isinstance(variable, Multiplier):
                symbols.addSymbol(variable, name := variable.name)
                stored.variable[name] = {"Value": level}

    def _register(self, symbols: Any) -> None:
        """Leave the names where Pyomo's own writers would, for the base class to load by."""
        model, self._model, self._smap_id = self._model, None, id(symbols)
        if isinstance(model, IBlock):
            setattr(model, "._symbol_maps", {id(symbols): symbols})
            return
        if not hasattr(model, "solutions"):  # A block that is solved on its own.
            model.solutions = ModelSolutions(model)
        model.solutions.add_symbol_map(symbols)


def _tables(outcome: Outcome) -> list[str]:
    lines = []
    for solution in outcome.attempts:
        lines += [*solution.notes, TABLE_HEADER, *map(table_row, solution.history)]
    return lines
