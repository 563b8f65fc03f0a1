"""A Pyomo model with an objective, as a program with complementarity constraints.

Nothing is matched or dropped: every bound, row and pair must hold as it is written.
"""

from math import inf
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from pyomo.core import maximize
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from equilib._support.arrays import Indices, Vector
from equilib.driver import messages
from equilib.driver.solution import Record
from equilib.errors import InvalidOption, InvalidProblem, UnsupportedProblem
from equilib.model.algebra.graphs import Compiled, Graph
from equilib.model.mpcc.followers import Followers
from equilib.model.mpcc.monitor import Monitor, SearchSettings
from equilib.model.mpcc.program import ProgramBuilder
from equilib.model.mpcc.search import Search
from equilib.model.mpcc.structure import has_steps
from equilib.pyomo.reading import Pair, Reading, Side, listed
from equilib.pyomo.translation import declared_bounds, is_variable
from equilib.status import Status

_NONE = np.array([-1])
_KINKS = {ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN}


class Optimized(NamedTuple):
    """`levels` has each variable with its value. It is empty if the point means nothing."""

    status: Status
    message: str
    levels: list[tuple[Any, float]]
    objective: float
    history: list[Record]


class _Term(NamedTuple):
    """A side of a pair, with its graph."""

    side: Side
    graph: Graph


class Mpec(Followers):
    def __init__(self, reading: Reading) -> None:
        if len(reading.objectives) > 1:
            names = listed([objective.name for objective in reading.objectives])
            raise UnsupportedProblem(f"The model has several objectives, {names}. Keep one active.")
        self._objective = objective = reading.objectives[0]
        value = reading.graph(objective.name, objective.expr)
        rows, pairs = _conditions(reading)
        self._variables = sorted(reading.translator.symbols, key=lambda variable: variable.name)
        symbols = ca.vcat([reading.translator.symbols[variable] for variable in self._variables])
        self._places = {id(variable): k for k, variable in enumerate(self._variables)}
        self._lb, self._ub = np.array([declared_bounds(v) for v in self._variables]).T.copy()
        for boxed, _ in pairs:
            if (k := self._place(boxed)) is not None:
                self._lb[k] = max(self._lb[k], boxed.side.low)
                self._ub[k] = min(self._ub[k], boxed.side.high)
        if len(empty := np.flatnonzero(self._lb > self._ub)):
            names = listed([self._variables[k].name for k in empty])
            raise InvalidProblem(f"No value meets the bounds on {names}.")
        builder = ProgramBuilder(symbols, self._lb, self._ub)
        if rows:
            low, high = np.array([(row.side.low, row.side.high) for row in rows]).T
            builder.require(ca.vcat([row.graph for row in rows]), low, high)
        for boxed, other in pairs:
            self._add_pair(builder, boxed, other)
        self._program = builder.program(-value if objective.sense == maximize else value)
        self._value = Compiled([symbols], value)
        self.choices = np.arange(len(self._variables))
        self.infeasible = "No point meets the bounds, constraints and complementarities together."

    def _place(self, term: _Term) -> int | None:
        return self._places.get(id(term.side.body)) if is_variable(term.side.body) else None

    def _add_pair(self, builder: ProgramBuilder, boxed: _Term, other: _Term) -> None:
        (low, _, high), F, k = boxed.side, other.graph, self._place(boxed)
        if other.side.limits:
            F = F - other.side.low if other.side.low > -inf else other.side.high - F
            F = F if low > -inf else -F
        # A variable stands for itself, unless a bound of its own keeps it from the pair's limit.
        is_itself = k is not None and low in (-inf, self._lb[k]) and high in (inf, self._ub[k])
        place: Indices = np.array([k]) if is_itself else builder.slacks(boxed.graph, low, high)
        builder.complement(F, place if low > -inf else _NONE, place if high < inf else _NONE)

    def solve(self, settings: dict[str, Any], began: float) -> Optimized:
        settings = dict(settings)
        for key in "algorithm", "linsolver":
            if (named := settings.pop(key, "auto")) != "auto":
                raise InvalidOption(
                    f"IPOPT solves a model with an objective, so {key}={named!r} cannot run."
                )
        monitor = Monitor(SearchSettings.of(**settings), began)
        self._tol = monitor.settings.tol
        start = np.array([variable.value for variable in self._variables], float)
        outcome = Search(self._program, self, monitor).run(
            np.where(np.isfinite(start), start, np.nan)
        )
        x = outcome.w[: len(start)]
        has_point = (
            outcome.status not in (Status.INFEASIBLE, Status.NO_SOLUTION) and np.isfinite(x).all()
        )
        levels = list(zip(self._variables, x.tolist(), strict=True)) if has_point else []
        message = " ".join([outcome.message, *outcome.notes])
        if outcome.status is not Status.SOLVED and self._has_kinks():
            message += " The model holds abs, min, max or a step. Restate that with constraints."
        return Optimized(outcome.status, message, levels, float(self._value(x)[0]), monitor.history)

    def _has_kinks(self) -> bool:
        f = ca.Function("f", [self._program.w], [self._program.cost, self._program.rows])
        return has_steps(f) or not _KINKS.isdisjoint(
            map(f.instruction_id, range(f.n_instructions()))
        )

    def unbounded(self, v: Vector) -> str:
        name = self._variables[int(abs(v[: len(self._variables)]).argmax())].name
        return (
            f"The objective {self._objective.name!r} is unbounded: it was still improving where "
            f"{name!r} ran off. Add bounds or constraints."
        )

    def verdict(self, stated: Vector) -> tuple[Status, str]:
        return Status.SOLVED, messages.solved(self._tol)


def has_objective(reading: Reading) -> bool:
    """A constant one, such as GAMS writes, does not count, unless a parameter has made it so."""
    for objective in reading.objectives:
        if not reading.graph(objective.name, objective.expr).is_constant():
            return True
        if any(True for _ in identify_mutable_parameters(objective.expr)):
            found = identify_variables(objective.expr)
            if not all(map(reading.translator.is_fixed_variable, found)):
                return True
    return False


def _conditions(reading: Reading) -> tuple[list[_Term], list[tuple[_Term, _Term]]]:
    """The rows; and the pairs, each with the side first that is best taken as the bounded one."""
    rows = [
        _Term(side, reading.graph(name, side.body)) for name, side in reading.rows if side.limits
    ]
    pairs = []
    for pair in reading.pairs:
        if equalities := [side for side in (pair.first, pair.second) if side.is_equality]:
            rows.append(_Term(equalities[0], reading.graph(pair.name, equalities[0].body)))
        else:
            pairs.append(_ordered(reading, pair))
    return rows, pairs


def _ordered(reading: Reading, pair: Pair) -> tuple[_Term, _Term]:
    name, *sides = pair
    sides.sort(key=lambda side: (-side.limits, not is_variable(side.body)))
    boxed, other = (_Term(side, reading.graph(name, side.body)) for side in sides)
    return boxed, other
