"""Solving a Pyomo model with an objective, as a leader's problem is solved."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from equilib._support.arrays import Mask, Vector
from equilib.driver import messages
from equilib.driver.solution import Record
from equilib.errors import InvalidOption, UnsupportedProblem
from equilib.model.algebra.graphs import Compiled
from equilib.model.mpcc.followers import Followers
from equilib.model.mpcc.monitor import Monitor, SearchSettings
from equilib.model.mpcc.search import Search
from equilib.model.mpcc.structure import is_smooth
from equilib.pyomo.definitions import Definitions
from equilib.pyomo.formulation import Formulation
from equilib.pyomo.reading import Reading, listed
from equilib.status import Status


class Optimized(NamedTuple):
    """`levels` has each variable with its value. It is None if the point means nothing.

    `is_only_feasible` says that it is solved, but that other values of its integers are untried.
    """

    status: Status
    message: str
    levels: list[tuple[Any, float]] | None
    objective: float
    history: list[Record]
    is_only_feasible: bool


def optimize(reading: Reading, options: dict[str, Any], began: float) -> Optimized:
    if len(reading.objectives) > 1:
        names = listed([objective.name for objective in reading.objectives])
        raise UnsupportedProblem(f"The model has several objectives, {names}. Keep one active.")
    if reading.is_transformed:
        raise UnsupportedProblem(
            "The model has been through one of Pyomo's mpec transformations, which hides its "
            "pairs. Leave that out: equilib reads the pairs as they are."
        )
    formulation, settings = Formulation(reading), _settings(options)
    variables, count = formulation.variables, formulation.symbols.numel()
    start = np.full(count, np.nan)
    start[: len(variables)] = np.array([variable.value for variable in variables], float)
    start[np.isinf(start)] = np.nan
    followers = _Pairs(formulation, start, reading.objectives[0].name, settings.tol)
    monitor = Monitor(settings, began)
    outcome = Search(formulation.program, followers, monitor).run(start)
    x = np.where(formulation.is_integer, outcome.w[:count].round() + 0.0, outcome.w[:count])
    has_point = (
        outcome.status not in (Status.INFEASIBLE, Status.NO_SOLUTION) and np.isfinite(x).all()
    )
    levels = list(zip(variables, x.tolist(), strict=False)) if has_point else None
    notes, is_solved = [outcome.message, *outcome.notes], outcome.status is Status.SOLVED
    is_only_feasible = is_solved and formulation.is_integer.any() and not outcome.is_exhaustive
    if is_only_feasible:
        notes.append("Not all values of the integer variables were searched.")
    if not is_solved and not is_smooth(formulation.program):
        notes.append("The model holds a step or a condition. Restate that with pairs.")
    objective = float(Compiled([formulation.symbols], formulation.objective)(x)[0])
    message = " ".join(notes)
    return Optimized(
        outcome.status, message, levels, objective, monitor.history, bool(is_only_feasible)
    )


class _Pairs(Followers):
    """Nothing tells the leader's variables from the followers', so a restart draws them all."""

    infeasible = "No point meets the bounds, constraints and complementarities together."

    def __init__(self, formulation: Formulation, start: Vector, objective: str, tol: float) -> None:
        self._variables, self._objective, self._tol = formulation.variables, objective, tol
        # A start of 0 is seldom a guess: it is what AMPL and GAMS assume, and their exports state.
        is_open = (np.isnan(start) | (start == 0)) & _is_nonlinear(formulation)
        is_open[len(self._variables) :] = True
        symbols, box = formulation.symbols, formulation.box
        self._definitions = Definitions(symbols, box, formulation.equations, is_open)
        self.integers = np.flatnonzero(formulation.is_integer)
        self.choices = np.setdiff1d(np.arange(len(start)), self._definitions.places)

    def derived(self, stated: Vector) -> Vector:
        return self._definitions(stated)

    def shown(self, stated: Vector) -> Vector:
        return stated[: len(self._variables)]

    def unbounded(self, v: Vector) -> str:
        name = self._variables[int(abs(self.shown(v)).argmax())].name
        return (
            f"The objective {self._objective!r} is unbounded: it was still improving where "
            f"{name!r} ran off. Add bounds or constraints."
        )

    def verdict(self, stated: Vector) -> tuple[Status, str]:
        return Status.SOLVED, messages.solved(self._tol)


def _is_nonlinear(formulation: Formulation) -> Mask:
    everything = ca.vertcat(formulation.program.cost, formulation.program.rows)
    return np.array(ca.which_depends(everything, formulation.symbols, 2, False), bool)


def _settings(options: dict[str, Any]) -> SearchSettings:
    options = dict(options)
    for key in "algorithm", "linsolver":
        if (named := options.pop(key, "auto")) != "auto":
            raise InvalidOption(
                f"IPOPT solves a model with an objective, so {key}={named!r} cannot run."
            )
    return SearchSettings.of(**options)
