"""One solve of a model that has a leader."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Vector
from equilib._support.jit import clock
from equilib.driver.choice import resolve_algorithm, resolve_linsolver
from equilib.driver.solution import Solution
from equilib.errors import InvalidProblem
from equilib.model.diagnosis.report import Diagnosis, diagnose
from equilib.model.leader.followers import ModelFollowers
from equilib.model.leader.formulation import Formulation
from equilib.model.leader.solution import LeaderSolution
from equilib.model.mpcc.monitor import Monitor, SearchSettings
from equilib.model.mpcc.search import Outcome, Search
from equilib.model.session import Session
from equilib.model.solution import ModelSolution
from equilib.model.values import starts_for
from equilib.problems.vi import AffineVI
from equilib.status import Status
from equilib.verdict.residuals import Residuals
from equilib.verdict.termination import Judge


class LeaderSession:
    """`session` is that of the followers. `earlier` lends its answer, if the model is the same."""

    def __init__(self, session: Session, earlier: "LeaderSession | None") -> None:
        self._began, self._session, d = clock(), session, session.derivation
        self._version = d.revision, d.changes["start"]
        is_same = earlier is not None and earlier._version == self._version
        self._answer: Vector | None = earlier._answer if earlier and is_same else None
        self._formulation = Formulation(d)

    def solve(self, algorithm: Any, linsolver: Any, options: dict[str, Any]) -> LeaderSolution:
        formulation, given = self._formulation, options.pop("start", None)
        monitor = Monitor(SearchSettings.of(**options), self._began)
        resolve_algorithm(algorithm), resolve_linsolver(linsolver)
        followers = ModelFollowers(self._session, formulation, monitor, (algorithm, linsolver))
        self._session.forget()
        outcome = Search(formulation.program, followers, monitor).run(
            self._start(given, is_warm=True)
        )
        stated = outcome.w[: formulation.stated.size]
        residuals = followers.residuals(stated)
        if followers.fault and _is_at_fault(outcome.status, formulation):
            raise followers.fault
        if outcome.status is Status.SOLVED:
            self._answer = stated.copy()
        solution = self._solution(outcome, residuals, followers, monitor)
        return LeaderSolution.at(solution, formulation, self._session.data, stated)

    def diagnose(self, start: Any) -> Diagnosis:
        """The followers' equations at the start."""
        formulation, stated = self._formulation, self._start(start, is_warm=False)
        box, count = formulation.program.box, len(stated)
        inside = AffineVI(
            sp.csr_array((count, count)), np.zeros(count), lb=box.lb[:count], ub=box.ub[:count]
        )
        default = inside.initial_point()
        parameters, x, _, _ = formulation.split(np.where(np.isnan(stated), default, stated))
        x[formulation.derivation.variables.size :] = 0.0
        problem = self._session.data.at(parameters)
        return diagnose(
            formulation.derivation, problem, parameters, np.clip(x, problem.lb, problem.ub)
        )

    def _start(self, given: Any, is_warm: bool) -> Vector:
        """The stated unknowns, with NaN where nothing is given."""
        block, parts = self._formulation.stated, self._formulation.derivation.parts
        start = np.full(block.size, np.nan)
        variables = [symbol for symbol in block.symbols if symbol.kind == "variable"]
        for symbol in variables:
            start[block.spans[symbol]] = np.nan if symbol.value is None else symbol.value
        if is_warm and self._answer is not None and len(self._answer) == len(start):
            start = self._answer.copy()
        if isinstance(given, ModelSolution):
            given = {s.name: given.values[s.name] for s in variables if s.name in given.values}
        if not isinstance(given, dict | None):
            raise InvalidProblem(
                "With a leader, start must be a solution, or a dict from variables to values."
            )
        for key, value in (given or {}).items():
            variable: Any = parts.variable(key, "A key of `start`")
            symbol, entries = variable.selection
            where = f"The start of `{variable.text}`"
            start[block.spans[symbol].start + entries] = starts_for(variable, value, where)
        return start

    def _solution(
        self, outcome: Outcome, residuals: Residuals, followers: ModelFollowers, monitor: Monitor
    ) -> Solution:
        formulation, data = self._formulation, self._session.data
        parameters, x, nu, lam = formulation.split(outcome.w[: formulation.stated.size])
        forces = np.zeros(len(x))
        if np.isfinite(residuals.worst):
            with np.errstate(all="ignore"):
                judge = Judge(data.at(parameters))
                z = np.clip(np.r_[x, nu, lam], judge.lower, judge.upper)
                forces = judge.examine(z).bound_multipliers
        own = outcome.errors[: np.count_nonzero(formulation.is_present)].max(initial=0)
        notes = [*outcome.notes]
        if followers.methods_used:
            notes.append(
                f"At fixed choices, {' and '.join(followers.methods_used)} solved the followers' "
                f"game{', and SLSQP took gradient steps' * followers.are_many}. IPOPT solved the "
                "leader's subproblems."
            )
        return Solution(
            outcome.status,
            outcome.message,
            x,
            nu,
            lam,
            np.maximum(forces, 0.0),
            np.maximum(-forces, 0.0),
            residuals._replace(feasibility=max(residuals.feasibility, float(own))),
            "branch_descent",
            None,
            tuple(notes),
            len(monitor.history),
            followers.work["factorizations"],
            followers.work["evaluations"],
            monitor.seconds,
            tuple(monitor.history),
            players=data.players,
        )


def _is_at_fault(status: Status, formulation: Formulation) -> bool:
    """Whether a game that cannot be stated at the last point is a mistake in the model."""
    if status in (Status.MAX_ITER, Status.TIME_LIMIT, Status.STOPPED, Status.NO_SOLUTION):
        return False
    return not (status is Status.INFEASIBLE and formulation.has_moving_bounds)
