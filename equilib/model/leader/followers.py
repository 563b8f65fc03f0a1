"""A model's players as followers: our own solves at fixed choices, and our own verdict."""

import warnings
from typing import Any

import numpy as np

from equilib._support.arrays import Vector
from equilib.derivatives.sensitivity import Sensitivity
from equilib.driver import messages
from equilib.errors import InvalidProblem
from equilib.model.algebra.operands import shortened
from equilib.model.leader.formulation import Formulation
from equilib.model.leader.implicit import ImplicitProblem
from equilib.model.mpcc.followers import Followers
from equilib.model.mpcc.monitor import Monitor
from equilib.model.session import Session
from equilib.model.solution import ModelSolution
from equilib.optimality.gains import find_gains
from equilib.status import Status
from equilib.verdict.check import check
from equilib.verdict.residuals import UNDEFINED, Residuals

# With fewer unknowns than these, in all or for each choice, a relaxation is about as quick as
# gradient steps. And it finds better optima, since it looks past the kinks.
_MANY, _MANY_FOR_EACH = 1000, 20
_MOST_ITERATIONS = 40  # Many choices leave no equilibrium, and that must not take long to see.


class ModelFollowers(Followers):
    """`methods` are the algorithm and the linear solver for the followers' own solves.

    Attributes
    ----------
    fault : why the followers' game could not even be stated, if that was so at the last try
    """

    def __init__(
        self, session: Session, formulation: Formulation, monitor: Monitor, methods: tuple[Any, Any]
    ) -> None:
        self._session, self._formulation = session, formulation
        self._monitor, self._methods = monitor, methods
        self.choices = np.arange(formulation.choices.size)
        rules = shortened(", ".join(map(repr, formulation.leader.constraints)))
        self.infeasible = (
            f"Leader {formulation.leader.name!r} has no feasible choice: at none do the followers "
            f"have an equilibrium{f' that meets {rules}' * bool(rules)}."
        )
        self.fault: InvalidProblem | None = None
        self.work = {"factorizations": 0, "evaluations": 0}
        self.methods_used: dict[str, None] = {}

    def unbounded(self, v: Vector) -> str:
        leader, count = self._formulation.leader, self._formulation.stated.size
        goal = "payoff" if leader.is_payoff else "cost"
        name = self._formulation.name(int(abs(v[:count]).argmax()))
        return (
            f"The {goal} of leader {leader.name!r} is unbounded: it was still improving where "
            f"{name} ran off. Add bounds or constraints."
        )

    def solved_at(self, stated: Vector) -> ModelSolution | None:
        parameters, settings = self._formulation.split(stated)[0], self._monitor.settings
        options: dict[str, Any] = {"threads": settings.threads, "tol": settings.tol}
        if not self._session.data.is_affine:
            options["max_iter"] = _MOST_ITERATIONS
        if settings.time_limit is not None:
            options["time_limit"] = max(settings.time_limit - self._monitor.seconds, 0.0)
        try:
            problem = self._session.data.at(parameters)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # They would be about choices that are only tried.
                solution = self._session.solve_at(problem, parameters, *self._methods, options)
        except InvalidProblem as error:
            self.fault = error
            return None
        self.fault = None
        self.methods_used[solution.algorithm] = None
        self.work = {key: count + getattr(solution, key) for key, count in self.work.items()}
        return solution if solution.solved else None

    def respond(self, stated: Vector, is_first: bool = False) -> Vector | None:
        if (solution := self.solved_at(stated)) is None:
            return None
        choices = len(self.choices)
        if is_first and choices and len(stated) >= max(_MANY, _MANY_FOR_EACH * choices):
            self.are_many = Sensitivity.at(solution._problem, solution).exists
        z = np.concatenate([solution.x, solution.nu, solution.lam])
        return self._formulation.joined(stated[:choices], z)

    def descend(self, stated: Vector, units: Vector) -> Vector:
        return ImplicitProblem(self._formulation, self.solved_at, self._monitor).run(stated, units)

    def residuals(self, stated: Vector) -> Residuals:
        parameters, x, nu, lam = self._formulation.split(stated)
        self.fault = None
        try:
            return check(self._session.data.at(parameters), x, nu=nu, lam=lam)
        except InvalidProblem as error:
            self.fault = error
            return UNDEFINED

    def verdict(self, stated: Vector) -> tuple[Status, str]:
        parameters, x, nu, lam = self._formulation.split(stated)
        worst, tol = self.residuals(stated).worst, self._monitor.settings.tol
        if not worst <= tol:
            return Status.INACCURATE, f"The followers' residual at the best choice is {worst:.1e}."
        if gains := find_gains(self._session.data.at(parameters), x, np.r_[nu, lam], worst):
            return Status.SADDLE, (
                f"The followers' equations hold, but player {gains[0].name!r} can gain by moving "
                "alone. No optimum was found at which none can."
            )
        return Status.SOLVED, messages.solved(tol)

    def shown(self, stated: Vector) -> Vector:
        return self._formulation.split(stated)[1]
