"""A Pyomo model with an objective, in the standard form of `model/mpcc/program.py`.

Nothing is matched or dropped: every bound, row and pair must hold as it is written. Two more things
are pairs. m = max(a, b) is m - a >= 0 with m - b >= 0, and a binary y is y >= 0 with 1 - y >= 0.
"""

from itertools import chain
from math import inf
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from pyomo.core import maximize

from equilib.errors import InvalidProblem, UnsupportedProblem
from equilib.model.algebra.graphs import Graph
from equilib.model.mpcc.program import Box, ProgramBuilder
from equilib.pyomo.reading import Reading, Side, listed
from equilib.pyomo.translation import declared_bounds, line

_ROUNDING = 1e-9  # An integer's bound may have come from a division.
_WIDEST = 10**6  # Of an integer's range. The tolerance on its first digit must be well below 1.


class _Term(NamedTuple):
    """low <= graph <= high."""

    low: float
    graph: Graph
    high: float

    @property
    def limits(self) -> int:
        return (self.low > -inf) + (self.high < inf)


class _Bounds(NamedTuple):
    """What a term says, if it is affine in one unknown."""

    place: int
    low: float
    high: float


class Formulation:
    """The stated unknowns are the model's `variables`, and then one for each of its kinks.

    Attributes
    ----------
    symbols, box, is_integer : of the stated unknowns
    objective : as the user wrote it
    equations : the equality rows, and what each kink stands for
    """

    def __init__(self, reading: Reading) -> None:
        stated, translator = reading.objectives[0], reading.translator
        self.objective = reading.graph(stated.name, stated.expr)
        rows, pairs = _conditions(reading)
        self.variables = sorted(translator.symbols, key=lambda variable: variable.name)
        kinks = translator.kinks
        symbols = [translator.symbols[v] for v in self.variables] + [kink.symbol for kink in kinks]
        bounds = [*map(declared_bounds, self.variables), *((kink.least, inf) for kink in kinks)]
        if not symbols:  # All are fixed, but the search needs an unknown.
            symbols, bounds = [ca.SX.sym("idle")], [(0.0, 0.0)]
        self.symbols, self.box = ca.vcat(symbols), Box(*np.transpose(bounds).copy())
        self._places = {symbol.element_hash(): k for k, symbol in enumerate(symbols)}
        self.is_integer = np.zeros(len(symbols), bool)
        self.is_integer[: len(self.variables)] = [v.is_integer() for v in self.variables]
        self.equations = ca.vcat(
            [ca.SX(0, 1)]
            + [kink.symbol - ca.fmax(kink.first, kink.second) for kink in kinks]
            + [row.graph - row.low for row in rows if row.low == row.high]
        )
        pairs += [(_Term(0, m - a, inf), _Term(0, m - b, inf)) for m, a, b, _ in kinks]
        self._require_room()
        rows = [row for row in rows if not self._narrow(row)]
        for side in chain.from_iterable(pairs):
            self._narrow(side)
        if names := self._names(self.is_integer & (self.box.ub - self.box.lb > _WIDEST)):
            raise UnsupportedProblem(
                f"An integer variable needs bounds at most {_WIDEST:,} apart: {names}."
            )
        self._builder = ProgramBuilder(self.symbols, *self.box)
        self._add_conditions(rows, pairs)
        sign = -1 if stated.sense == maximize else 1
        self.program = self._builder.program(sign * self.objective)

    def _add_conditions(self, rows: list[_Term], pairs: list[tuple[_Term, _Term]]) -> None:
        if rows:
            low, graphs, high = zip(*rows, strict=True)
            self._builder.require(ca.vcat(graphs), np.array(low), np.array(high))
        for pair in pairs:
            self._add_pair(*pair)
        for place in np.flatnonzero(self.is_integer & (self.box.lb < self.box.ub)):
            self._add_integer(int(place))

    def _names(self, where: Any) -> str:
        return listed([self.variables[k].name for k in np.flatnonzero(where)])

    def _require_room(self) -> None:
        (lb, ub), whole = self.box, self.is_integer
        lb[whole], ub[whole] = _inwards(lb[whole], ub[whole])
        if names := self._names(lb > ub):
            raise InvalidProblem(f"No value meets the bounds on {names}.")

    def _bounds(self, term: _Term) -> _Bounds | None:
        symbols = ca.symvar(term.graph)
        if len(symbols) != 1 or not (found := line(term.graph, symbols[0])):
            return None
        low, high = sorted((limit - float(found[1])) / found[0] for limit in (term.low, term.high))
        return _Bounds(self._places[symbols[0].element_hash()], low, high)

    def _narrow(self, term: _Term) -> bool:
        """Make a term a bound, if it can be. That holds at every iterate, which a row does not."""
        if not (term.limits and (bounds := self._bounds(term))):
            return False
        (place, low, high), (lb, ub) = bounds, self.box
        low, high = max(low, lb[place]), min(high, ub[place])
        if self.is_integer[place]:
            low, high = _inwards(low, high)
        if low <= high:
            lb[place], ub[place] = low, high
        return bool(low <= high)

    def _own_bounds(self, term: _Term) -> _Bounds | None:
        """A variable stands for a side, unless another bound keeps it from the side's limit."""
        if not (bounds := self._bounds(term)):
            return None
        place, low, high = bounds
        is_own = low in (-inf, self.box.lb[place]) and high in (inf, self.box.ub[place])
        return bounds if is_own else None

    def _add_pair(self, boxed: _Term, other: _Term) -> None:
        if other.limits:
            self._builder.pair(self._side(boxed), self._side(other))
            return
        low, graph, high = boxed
        if graph.is_symbolic() and (own := self._own_bounds(boxed)):
            place = np.array([own.place])
        else:
            place = self._builder.slacks(graph, low, high)
        at_lower, at_upper = np.where(low > -inf, place, -1), np.where(high < inf, place, -1)
        self._builder.complement(other.graph, at_lower, at_upper)

    def _side(self, term: _Term) -> tuple[int, bool]:
        """The unknown that is on a bound when the term is on its one limit, and which bound."""
        if own := self._own_bounds(term):
            return own.place, own.high < inf
        distance = term.graph - term.low if term.low > -inf else term.high - term.graph
        return self._builder.slacks(distance, 0.0, inf)[0], False

    def _add_integer(self, place: int) -> None:
        """As its lower bound plus a number with binary digits."""
        builder, digits = self._builder, np.array([place])
        if (width := int(self.box.ub[place] - self.box.lb[place])) > 1:
            powers = 2.0 ** np.arange(width.bit_length())
            number = self.symbols[place] - self.box.lb[place]
            meanings = ca.fmod(ca.floor((number + 0.5) / powers), 2)
            digits, symbols = builder.unknowns(meanings, 0.0, 1.0)
            builder.require(number - ca.dot(ca.SX(powers), symbols), 0.0, 0.0)
        for digit in digits:
            builder.pair((digit, False), (digit, True))


def _inwards(low: Any, high: Any) -> tuple[Any, Any]:
    return np.ceil(low - _ROUNDING), np.floor(high + _ROUNDING)


def _conditions(reading: Reading) -> tuple[list[_Term], list[tuple[_Term, _Term]]]:
    """The rows; and the pairs, each with the side first that has more limits or is a variable."""

    def term(name: str, side: Side) -> _Term:
        return _Term(side.low, reading.graph(name, side.body), side.high)

    rows, pairs = [term(*row) for row in reading.rows if not reading.always_holds(*row)], []
    for name, *sides in reading.pairs:
        if equalities := [side for side in sides if side.is_equality]:
            rows.append(term(name, equalities[0]))
        else:
            terms = [term(name, side) for side in sides]
            boxed, other = sorted(terms, key=lambda t: (-t.limits, not t.graph.is_symbolic()))
            pairs.append((boxed, other))
    return rows, pairs
