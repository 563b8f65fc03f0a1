"""equilib as one of Pyomo's solvers."""

from typing import Any, Self

import casadi as ca
import numpy as np
from pyomo.common.collections import Bunch
from pyomo.opt import SolverFactory, SolverResults, SolverStatus, TerminationCondition

from equilib._support.arrays import Vector
from equilib._support.jit import clock
from equilib._version import __version__
from equilib.driver.solution import Solution
from equilib.driver.solver import solve
from equilib.errors import InvalidOption, InvalidProblem, suggest
from equilib.model.algebra.graphs import Compiled
from equilib.model.derivation.jacobians import SparseJacobian
from equilib.problems.nonlinear import NonlinearVI
from equilib.problems.vi import VI, AffineVI
from equilib.pyomo.matching import Matching, declared_bounds
from equilib.status import Status
from equilib.verdict.check import check

_OPTIONS = ("algorithm", "linsolver", "tol", "max_iter", "time_limit", "callback", "threads")
# Pyomo's users pass these to solvers that work through files. They mean nothing here.
_IGNORED = ("keepfiles", "symbolic_solver_labels", "report_timing", "solver_io", "warmstart")
_OUTCOMES = {
    Status.SOLVED: (SolverStatus.ok, TerminationCondition.optimal),
    Status.INFEASIBLE: (SolverStatus.warning, TerminationCondition.infeasible),
    Status.NO_SOLUTION: (SolverStatus.warning, TerminationCondition.infeasible),
    Status.MAX_ITER: (SolverStatus.aborted, TerminationCondition.maxIterations),
    Status.TIME_LIMIT: (SolverStatus.aborted, TerminationCondition.maxTimeLimit),
    Status.STOPPED: (SolverStatus.aborted, TerminationCondition.userInterrupt),
}
_FAILURE = SolverStatus.warning, TerminationCondition.solverFailure


@SolverFactory.register("equilib", doc="equilib, for complementarity problems")
class PyomoSolver:
    """Solves `pyomo.mpec` models as they are. `options` are those of `equilib.solve`."""

    def __init__(self, options: Any = None, **_: Any) -> None:
        self.name, self.options = "equilib", Bunch(**(options or {}))

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split(".") if part.isdigit())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        timelimit: float | None = None,
        load_solutions: bool = True,
        options: Any = None,
        **more: Any,
    ) -> Any:
        """Solve the model, load the best point into its variables, and return Pyomo's results."""
        settings = {"time_limit": timelimit, **self.options, **(options or {}), **more}
        settings = {k: v for k, v in settings.items() if k not in _IGNORED and v is not None}
        for key in settings.keys() - _OPTIONS:
            raise InvalidOption(f"equilib has no option {key!r}. {suggest(key, _OPTIONS)}")
        began, matching = clock(), Matching(model)
        if not matching.unknowns:
            raise InvalidProblem("The model has no condition on any variable that is not fixed.")
        solution, fault = _solve(matching, {**settings, "verbose": tee})
        results = SolverResults()
        outcome = _FAILURE if fault else _OUTCOMES.get(solution.status, _FAILURE)
        results.solver.status, results.solver.termination_condition = outcome
        results.solver.name, results.solver.message = self.name, fault or solution.message
        results.solver.iterations, results.solver.time = solution.iterations, clock() - began
        results.problem.number_of_variables = len(solution.x)
        if solution.certificate is None and np.isfinite(solution.x).all():
            pairs = zip(matching.unknowns, solution.x.tolist(), strict=True)
            levels = [(u.variable, level) for u, level in pairs if u.variable is not None]
            if load_solutions:
                for variable, level in levels:
                    variable.set_value(level, skip_validation=True)
            else:  # For model.solutions.load_from(results).
                stored = results.solution.add()
                stored.variable, stored._cuid = {v.name: {"Value": x} for v, x in levels}, False
        return results


def _solve(matching: Matching, settings: dict[str, Any]) -> tuple[Solution, str]:
    """The solution; and why it will not do, if it rests on a bound that is in no pair."""
    unknowns = matching.unknowns
    paired = np.array([(unknown.low, unknown.high) for unknown in unknowns]).T
    declared = np.array([declared_bounds(unknown.variable) for unknown in unknowns]).T
    lb, ub = np.maximum(paired[0], declared[0]), np.minimum(paired[1], declared[1])
    for k in np.flatnonzero(lb > ub)[:1]:
        raise InvalidProblem(f"No value meets the bounds on {_name(matching, k)}.")
    narrow = _problem(matching, lb, ub)
    start = matching.start(narrow.initial_point())
    has_start = any(u.variable is not None and u.variable.value is not None for u in unknowns)
    first = solve(narrow, start=start if has_start else None, **settings)
    wide, tol = narrow.replace(lb=paired[0], ub=paired[1]), settings.get("tol", 1e-8)
    force = np.maximum(first.nu_lb * (lb > paired[0]), first.nu_ub * (ub < paired[1]))
    if not (first.solved and force.any()) or check(wide, first.x).worst <= tol:
        return first, ""
    if "time_limit" in settings:
        settings["time_limit"] = max(settings["time_limit"] - first.seconds, 0.0)
    for x in (start, first.x):
        second = solve(wide, start=x, **settings)
        if second.solved and check(narrow, second.x).worst <= tol:
            return second, ""
    return first, (
        f"The point found rests on a bound of {_name(matching, int(force.argmax()))}, where that "
        "variable's equation does not hold. Relax the bound, or state it in a Complementarity."
    )


def _name(matching: Matching, index: Any) -> str:
    return repr(getattr(matching.unknowns[index].variable, "name", "an expression"))


def _problem(matching: Matching, lb: Vector, ub: Vector) -> VI:
    x, F = (ca.vcat([getattr(u, key) for u in matching.unknowns]) for key in ("symbol", "equation"))
    values, slopes, none = Compiled([x], F), SparseJacobian([F], [x], ca.SX(0, 1)), np.empty(0)
    problem: VI
    # A step, such as floor, has a constant slope too.
    steps = {ca.OP_FLOOR, ca.OP_CEIL, ca.OP_IF_ELSE_ZERO}
    operations = map(values.function.instruction_id, range(values.function.n_instructions()))
    if slopes.is_constant and steps.isdisjoint(operations):
        problem = AffineVI(slopes(np.zeros(len(lb)), none), values(np.zeros(len(lb))), lb=lb, ub=ub)
    else:
        problem = NonlinearVI(values, len(lb), jacobian=lambda x: slopes(x, none), lb=lb, ub=ub)
    problem._labels = lambda _, index: _name(matching, index)
    return problem
