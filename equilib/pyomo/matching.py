"""A Pyomo model as a square complementarity problem: one equation for each unknown."""

from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp
from pyomo.common.collections import ComponentMap
from pyomo.core import Block, Constraint, Objective, expr, value
from pyomo.mpec import Complementarity

from equilib._support.jit import library
from equilib.errors import InvalidProblem, UnsupportedProblem
from equilib.model.algebra.graphs import Compiled, Graph
from equilib.pyomo.translation import Translator

_SLACK = 1e-9  # Relative. A row that holds no unknown is met if it is this near.


class _Side(NamedTuple):
    """low <= body <= high."""

    low: float
    body: Any
    high: float

    @property
    def limits(self) -> int:
        return (self.low > -inf) + (self.high < inf)


@dataclass
class Unknown:
    """It is paired with `equation` between `low` and `high`.

    A variable's own bounds may be narrower. They keep F defined, but must bear no force.
    """

    variable: Any  # None for one that stands for an expression.
    symbol: Graph
    equation: Graph
    low: float = -inf
    high: float = inf
    stands_for: Graph = None


def declared_bounds(variable: Any) -> tuple[float, float]:
    low, high = (None, None) if variable is None else variable.bounds
    return -inf if low is None else float(low), inf if high is None else float(high)


class Matching:
    """Reads the model, and leaves it unchanged."""

    def __init__(self, model: Any) -> None:
        for objective in _active(model, Objective):
            if not expr.numvalue.is_fixed(objective.expr):
                raise UnsupportedProblem(
                    f"The model has an objective, {objective.name!r}. equilib solves "
                    "complementarity problems: deactivate it, or state its optimality conditions."
                )
        self._translator, self._paired = Translator(), ComponentMap()
        self.unknowns: list[Unknown] = []
        self._equations: list[tuple[str, Graph]] = []
        for row in _active(model, Constraint):
            self._add_row(row.name, _side(row.expr))
        stated = _active(model, Complementarity)
        pairs = [(c.name, _side(c._args[0]), _side(c._args[1])) for c in stated]
        # A pair with a variable on each side waits to see which of them another pair needs.
        for pair in sorted(pairs, key=lambda p: _is_variable(p[1].body) + _is_variable(p[2].body)):
            self._add_pair(*pair)
        self._match_equations()

    def _graph(self, expression: Any) -> Graph:
        return self._translator.walk_expression(expression)

    def _add_row(self, name: str, side: _Side) -> None:
        if expr.numvalue.is_fixed(side.body):
            level = value(side.body)
            if (
                not side.low - _SLACK * (1 + abs(level))
                <= level
                <= side.high + _SLACK * (1 + abs(level))
            ):
                raise InvalidProblem(f"{name!r} holds only fixed values, and they do not meet it.")
        elif side.low == side.high:
            self._equations.append((name, self._graph(side.body) - side.low))
        elif side.limits:
            raise UnsupportedProblem(
                f"The inequality {name!r} is matched with no variable. Put it in a "
                "Complementarity, or make it a variable's bound."
            )

    def _add_pair(self, name: str, first: _Side, second: _Side) -> None:
        for side in (first, second):
            if side.low == side.high and not expr.numvalue.is_fixed(side.body):
                return self._add_row(name, side)  # Pyomo discards the other side too.
        if first.limits + second.limits > 2:
            raise InvalidProblem(f"Complementarity {name!r} may have two finite limits, not more.")
        ways = [
            (a, b) for a, b in ((first, second), (second, first)) if b.limits <= min(a.limits, 1)
        ]
        boxed, other = max(
            ways, key=lambda way: (_is_fixed_variable(way[0]), self._is_free(way[0]))
        )
        if _is_fixed_variable(boxed):  # As in GAMS, fixing a variable drops its condition.
            return None
        equation = self._graph(other.body)
        if other.limits:
            equation = equation - other.low if other.low > -inf else other.high - equation
            equation = equation if boxed.low > -inf else -equation
        graph, low, high = self._graph(boxed.body), boxed.low, boxed.high
        if self._is_free(boxed):
            # As in Pyomo's own reading, a tighter bound on the variable replaces a stated one.
            least, most = declared_bounds(boxed.body)
            low = max(low, least) if low > -inf or not other.limits else low
            high = min(high, most) if high < inf or not other.limits else high
            self._paired[boxed.body] = True
            self.unknowns.append(Unknown(boxed.body, graph, equation, low, high))
        else:
            self.unknowns.append(Unknown(None, ca.SX.sym("w"), equation, low, high, graph))
            self._equations.append((name, graph - self.unknowns[-1].symbol))
        return None

    def _is_free(self, side: _Side) -> bool:
        return _is_variable(side.body) and not side.body.fixed and side.body not in self._paired

    def _match_equations(self) -> None:
        """Each equation goes to a variable that it holds, where there is one."""
        symbols = self._translator.symbols
        for variable in symbols:
            if not variable.is_continuous():
                raise UnsupportedProblem(f"Variable {variable.name!r} is not continuous.")
        spare = [variable for variable in symbols if variable not in self._paired]
        partners = np.full(len(self._equations), -1)
        if spare and self._equations:
            rows = ca.vcat([graph for _, graph in self._equations])
            places = ca.jacobian_sparsity(rows, ca.vcat([symbols[v] for v in spare])).get_triplet()
            pattern = sp.csr_array(
                (np.ones(len(places[0])), np.array(places, np.int32)), (len(partners), len(spare))
            )
            partners = library("scipy.sparse.csgraph").maximum_bipartite_matching(pattern, "column")
        rows_left, left = np.flatnonzero(partners < 0), np.setdiff1d(range(len(spare)), partners)
        if len(rows_left) != len(left):
            names = [self._equations[row][0] for row in rows_left] + [spare[k].name for k in left]
            raise UnsupportedProblem(
                f"The model is not square: {len(partners)} equations stand for {len(spare)} "
                f"variables that no Complementarity holds. Unmatched: {', '.join(names[:8])}."
            )
        partners[rows_left] = left
        for (_, equation), k in zip(self._equations, partners.tolist(), strict=True):
            self.unknowns.append(Unknown(spare[k], symbols[spare[k]], equation))

    def start(self, default: Any) -> Any:
        """The variables' values where they have any; and for the rest, what follows from those."""
        given = [None if u.variable is None else u.variable.value for u in self.unknowns]
        x = np.array([d if v is None else v for v, d in zip(given, default, strict=True)], float)
        meanings = [u.symbol if u.stands_for is None else u.stands_for for u in self.unknowns]
        found = Compiled([ca.vcat([u.symbol for u in self.unknowns])], ca.vcat(meanings))(x)
        return np.where(np.isfinite(found), found, x)


def _active(model: Any, kind: Any) -> list[Any]:
    return list(model.component_data_objects(kind, active=True, descend_into=(Block,)))


def _is_variable(body: Any) -> bool:
    return hasattr(body, "is_variable_type") and bool(body.is_variable_type())


def _is_fixed_variable(side: _Side) -> bool:
    return _is_variable(side.body) and bool(side.body.fixed)


def _side(stated: Any) -> _Side:
    def is_limit(part: Any) -> bool:
        return not expr.numvalue.is_potentially_variable(part)

    def limit(part: Any, absent: float) -> float:
        return absent if part is None else float(value(part))

    if isinstance(stated, bool):
        return _Side(0.0, float(stated) - 1, inf)
    if isinstance(stated, tuple | expr.RangedExpression):
        parts = stated if isinstance(stated, tuple) else stated.args
        if len(parts) == 2:
            return _Side(0.0, parts[0] - parts[1], 0.0)
        return _Side(limit(parts[0], -inf), parts[1], limit(parts[2], inf))
    if isinstance(stated, expr.EqualityExpression):
        return _Side(0.0, stated.arg(0) - stated.arg(1), 0.0)
    if isinstance(stated, expr.InequalityExpression):
        small, large = stated.args
        if is_limit(large):
            return _Side(-inf, small, limit(large, inf))
        return (
            _Side(limit(small, -inf), large, inf)
            if is_limit(small)
            else _Side(0, large - small, inf)
        )
    return _Side(-inf, stated, inf)
