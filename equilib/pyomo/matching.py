"""A Pyomo model as a square complementarity problem: as many equations as unknowns.

Each pair bounds one unknown, which is a variable where it can be. The variables that are left
share the equality rows; `assignment.py` says which gets which.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Any, NamedTuple

import casadi as ca

from equilib.errors import InvalidProblem, UnsupportedProblem
from equilib.model.algebra.graphs import Graph
from equilib.pyomo.dropping import surviving_pairs
from equilib.pyomo.reading import Pair, Reading, Side
from equilib.pyomo.translation import declared_bounds, is_variable, line


@dataclass
class Unknown:
    """A symbol between the bounds of its pair. Its variable's own bounds may be narrower."""

    symbol: Graph
    variable: Any  # None for one that stands for an expression.
    low: float = -inf
    high: float = inf
    stands_for: Graph = None


class Equation(NamedTuple):
    name: str
    graph: Graph


class _Term(NamedTuple):
    """A side of a pair. If it is affine in one variable, it is that variable with bounds."""

    side: Side
    graph: Graph
    variable: Any = None
    slope: float = 1.0
    offset: float = 0.0


class Matching:
    """The first `paired` equations belong to the first unknowns. The others are equality rows.

    Attributes
    ----------
    defined : the variables that were eliminated, each with its graph
    """

    def __init__(self, reading: Reading, pairs: list[Pair]) -> None:
        self._reading, self._translator = reading, reading.translator
        self.unknowns: list[Unknown] = []
        self.equations: list[Equation] = []
        self.defined: list[tuple[Any, Graph]] = []
        self._rows: dict[int, Equation] = {}
        self._taken: set[int] = set()  # Pyomo's variables cannot be hashed, so these are ids.
        self._pairs: list[tuple[str, _Term, _Term]] = []
        for name, side in reading.rows:
            self._add_row(name, side)
        for pair in pairs:
            self._add_pair(pair)
        # A pair with a variable on each side waits to see which of them another pair needs.
        for name, first, second in sorted(self._pairs, key=_priority):
            self._bound_one_side(name, first, second)
        self.paired = len(self.unknowns)
        self.equations += self._rows.values()
        self.unknowns += self._free_variables()

    @property
    def is_square(self) -> bool:
        return len(self.unknowns) == len(self.equations)

    def _add_row(self, name: str, side: Side) -> None:
        if self._reading.always_holds(name, side):
            return
        if (graph := self._reading.graph(name, side.body)).is_constant():
            raise InvalidProblem(f"{name!r} holds only fixed values, and they do not meet it.")
        if side.is_equality:
            self._rows[len(self._rows)] = Equation(name, graph - side.low)
        elif self._reading.is_transformed:
            raise UnsupportedProblem(
                f"The inequality {name!r} is in no pair, and the model has been through one of "
                "Pyomo's mpec transformations. Leave that out: equilib reads the pairs as they are."
            )
        else:
            raise UnsupportedProblem(
                f"The inequality {name!r} is in no pair. If it never binds, deactivate it. "
                "Otherwise state it in a Complementarity with a multiplier, and add that "
                "multiplier to the conditions of the variables that it limits."
            )

    def _add_pair(self, pair: Pair) -> None:
        name, first, second = pair
        for side in first, second:
            if side.is_equality and not self._reading.graph(name, side.body).is_constant():
                return self._add_row(name, side)  # Pyomo discards the other side too.
        return self._pairs.append((name, self._term(name, first), self._term(name, second)))

    def _term(self, name: str, side: Side) -> _Term:
        graph = self._reading.graph(name, side.body)
        if is_variable(side.body) and not graph.is_constant():
            return _Term(side, graph, side.body)
        if len(symbols := ca.symvar(graph)) == 1 and (found := line(graph, symbols[0])):
            return _Term(
                side, graph, self._translator.variable(symbols[0]), found[0], float(found[1])
            )
        return _Term(side, graph)

    def _bound_one_side(self, name: str, first: _Term, second: _Term) -> None:
        ways = [
            (boxed, other)
            for boxed, other in ((first, second), (second, first))
            if other.side.limits <= min(boxed.side.limits, 1)
        ]
        free = [way for way in ways if self._is_free(way[0])]
        if len(free) == 2 and not any(map(_is_narrowed, (first, second))):
            for boxed, slack in free:
                if (graph := self._eliminate(slack, boxed)) is not None:
                    return self._bound(name, boxed, slack._replace(graph=graph))
            # The multiplier is in the fewer conditions. Bounding it keeps a KKT system monotone.
            free.sort(
                key=lambda way: (len(self._places[id(way[0].variable)]), way[0].variable.name)
            )
        free.sort(key=lambda way: not is_variable(way[0].side.body))
        return self._bound(name, *(free or ways)[0])

    def _is_free(self, term: _Term) -> bool:
        return term.variable is not None and id(term.variable) not in self._taken

    def _bound(self, name: str, boxed: _Term, other: _Term) -> None:
        (low, _, high), equation = boxed.side, other.graph
        if other.side.limits:
            least, _, most = other.side
            equation = equation - least if least > -inf else most - equation
            equation = equation if low > -inf else -equation
        if not self._is_free(boxed):
            self.unknowns.append(Unknown(ca.SX.sym("w"), None, low, high, boxed.graph))
            self._rows[-len(self.unknowns)] = Equation(name, boxed.graph - self.unknowns[-1].symbol)
        else:
            low, high = sorted((limit - boxed.offset) / boxed.slope for limit in (low, high))
            equation = equation if boxed.slope > 0 else -equation
            if is_variable(boxed.side.body):
                # As in Pyomo's own reading, a tighter bound on the variable replaces a stated one.
                least, most = declared_bounds(boxed.variable)
                low = max(low, least) if low > -inf or not other.side.limits else low
                high = min(high, most) if high < inf or not other.side.limits else high
            self._taken.add(id(boxed.variable))
            symbol = self._translator.symbols[boxed.variable]
            self.unknowns.append(Unknown(symbol, boxed.variable, low, high))
        self.equations.append(Equation(name, equation))

    def _eliminate(self, slack: _Term, boxed: _Term) -> Graph:
        """The slack's graph, if one row defines it and the other variable enters nonlinearly.

        Then that variable's bound, which may keep a function defined, holds at every iterate.
        """
        rows = [k for k in self._places[id(slack.variable)] if k is not None]
        if not (
            is_variable(slack.side.body)
            and id(boxed.variable) in self._nonlinear
            and len(self._places[id(slack.variable)]) == 2
            and len(rows) == 1
            and rows[0] in self._rows
            and declared_bounds(slack.variable) in ((-inf, inf), (slack.side.low, slack.side.high))
            and (found := line(self._rows[rows[0]].graph, slack.graph))
        ):
            return None
        del self._rows[rows[0]]
        self._taken.add(id(slack.variable))
        self.defined.append((slack.variable, -found[1] / found[0]))
        return self.defined[-1][1]

    @cached_property
    def _stated(self) -> list[tuple[int | None, Graph]]:
        """Each equality row with its key, and each side of a pair."""
        rows = [(key, row.graph) for key, row in self._rows.items() if key >= 0]
        return [*rows, *((None, term.graph) for _, *terms in self._pairs for term in terms)]

    @cached_property
    def _places(self) -> dict[int, list[int | None]]:
        """For each variable, the keys in `_stated` of all that hold it."""
        places: dict[int, list[int | None]] = {}
        for key, graph in self._stated:
            for symbol in ca.symvar(graph):
                places.setdefault(id(self._translator.variable(symbol)), []).append(key)
        return places

    @cached_property
    def _nonlinear(self) -> set[int]:
        symbols, graphs = self._translator.symbols, ca.vcat([graph for _, graph in self._stated])
        found = ca.which_depends(graphs, ca.vcat(list(symbols.values())), 2, False)
        return {id(variable) for variable, is_so in zip(symbols, found, strict=True) if is_so}

    def _free_variables(self) -> list[Unknown]:
        graphs = ca.vcat([ca.SX(0, 1), *(equation.graph for equation in self.equations)])
        found = [Unknown(symbol, self._translator.variable(symbol)) for symbol in ca.symvar(graphs)]
        free = [u for u in found if u.variable is not None and id(u.variable) not in self._taken]
        return sorted(free, key=lambda unknown: unknown.variable.name)


def square_matching(model: Any, reading: Reading) -> tuple[Reading, Matching]:
    """The first way of reading the model that is square."""
    *more, fewest = surviving_pairs(reading)
    for pairs in more:
        with suppress(InvalidProblem, UnsupportedProblem):  # The fault may be in a pair that goes.
            if (matching := Matching(reading, pairs)).is_square:
                return reading, matching
    matching = Matching(reading, fewest)
    if len(matching.equations) > len(matching.unknowns) and reading.pinned():
        # A numeraire with equal bounds may have kept its equation, which Walras's law then meets.
        with suppress(InvalidProblem, UnsupportedProblem):
            other = Reading(model, equal_bounds_fix=False)
            if (unpinned := Matching(other, next(surviving_pairs(other)))).is_square:
                return other, unpinned
    return reading, matching


def _priority(pair: tuple[str, _Term, _Term]) -> tuple[int, bool]:
    """Lower bounds go before upper ones, since they keep a root or a logarithm defined."""
    terms = [term for term in pair[1:] if term.variable is not None]
    if not any(is_variable(term.side.body) for term in terms):
        return 3, False
    return len(terms), any((term.side.high < inf) == (term.slope > 0) for term in terms)


def _is_narrowed(term: _Term) -> bool:
    """Whether a variable's own bound would replace the pair's."""
    (low, body, high), (least, most) = term.side, declared_bounds(term.variable)
    return is_variable(body) and (-inf < low < least or most < high < inf or not term.side.limits)
