"""What a model is made of: its symbols, players, constraints and pairs."""

from dataclasses import dataclass, field
from math import prod
from typing import Any, Literal, NamedTuple

import casadi as ca
import numpy as np

from equilib._support.arrays import Indices, Vector, as_numbers
from equilib.errors import InvalidProblem
from equilib.model.algebra import functions  # noqa: F401
from equilib.model.algebra.arithmetic import as_expression
from equilib.model.algebra.expression import Expression, Formula, Relation
from equilib.model.algebra.graphs import Graph, substituted

Kind = Literal["variable", "parameter", "aggregate", "given", "multiplier"]
NOBODY = -1  # The owner of a market's variable, and of a shared constraint.


@dataclass(eq=False)
class Symbol:
    """A leaf of the expression graphs.

    Attributes
    ----------
    value : a parameter's value; a variable's start, or None
    bounds : a variable's lb and ub, each as flat numbers or as an expression in parameters
    meaning : for an aggregate or a given, its graph in variables and parameters alone
    belief : its graph as players see it. That of an aggregate keeps givens, and the reverse.
    inner : the symbols that it is defined by
    """

    kind: Kind
    name: str
    shape: tuple[int, ...]
    graph: Graph
    owner: int = NOBODY
    value: Any = None
    bounds: tuple[Any, ...] = ()
    meaning: Graph = None
    belief: Graph = None
    inner: list["Symbol"] = field(default_factory=list)

    @property
    def size(self) -> int:
        return prod(self.shape)


class Constraint(NamedTuple):
    """Its multiplier has its name and its owner."""

    relation: Relation
    multiplier: Symbol


class Pair(NamedTuple):
    """Some entries of a market's variable, and their conditions."""

    variable: Symbol
    entries: Indices
    condition: Expression


class Parts:
    """All that has been stated. `revision` counts changes of structure, and `edition` of values."""

    def __init__(self, name: str) -> None:
        self.name, self.revision, self.edition = name, 0, 0
        self.symbols: list[Symbol] = []
        self.players: list[str] = []
        self.costs: list[Expression | None] = []
        self.constraints: list[Constraint] = []
        self.pairs: list[Pair] = []
        self._names: set[tuple[str, str]] = set()

    def claim(self, what: str, name: Any, owner: int = NOBODY) -> str:
        """The full name of a new part. `what` says which other names it must differ from."""
        if not isinstance(name, str):
            raise InvalidProblem(f"A {what} needs a name first, which is a string, not {name!r}.")
        full = name if owner == NOBODY else f"{self.players[owner]}.{name}"
        if (what, full) in self._names:
            raise InvalidProblem(f"There is already a {what} named {full!r}.")
        self._names.add((what, full))
        return full

    def add(self, kind: Kind, name: str, shape: tuple[int, ...], **details: Any) -> Symbol:
        graph = ca.MX.sym(str(len(self.symbols)), prod(shape))
        self.symbols.append(symbol := Symbol(kind, name, shape, graph, **details))
        return symbol

    def refer_to(self, symbol: Symbol, degree: float = 1, has_given: bool = False) -> Expression:
        result = Formula(
            symbol.graph, symbol.shape, symbol.name, degree=degree, origin=self, has_given=has_given
        )
        result.selection = symbol, np.arange(symbol.size)
        return result

    def define(self, kind: Kind, name: str, definition: Expression) -> Expression:
        """A new aggregate or given."""
        graph, inner = definition.graph, self.symbols_in(definition.graph)
        derived = [symbol for symbol in inner if symbol.meaning is not None]
        alike = [symbol for symbol in derived if symbol.kind == kind]
        symbol = self.add(
            kind,
            name,
            definition.shape,
            meaning=substituted(graph, [s.graph for s in derived], [s.meaning for s in derived]),
            belief=substituted(graph, [s.graph for s in alike], [s.belief for s in alike]),
            inner=inner,
        )
        return self.refer_to(symbol, definition.degree, definition.has_given or kind == "given")

    def symbols_in(self, graph: Graph) -> list[Symbol]:
        return [self.symbols[int(leaf.name())] for leaf in ca.symvar(graph)]

    def ours(self, value: Any, where: str) -> Expression:
        """`value` as an expression, unless it is none or is another model's."""
        try:
            expression = as_expression(value)
        except InvalidProblem as error:
            raise InvalidProblem(f"{where}: {error}") from None
        if expression.origin is not None and expression.origin is not self:
            raise InvalidProblem(f"{where}: `{expression.text}` belongs to another model.")
        return expression

    def of_kind(self, kind: Kind) -> list[Symbol]:
        return [symbol for symbol in self.symbols if symbol.kind == kind]


class Parameter(Expression):
    """Data that may change between solves, by setting `value`."""

    def __init__(self, parts: Parts, symbol: Symbol) -> None:
        super().__init__(symbol.graph, symbol.shape, symbol.name, origin=parts)
        self.selection, self._symbol = (symbol, np.arange(symbol.size)), symbol

    @property
    def value(self) -> Vector:
        """The present value, which is read-only: assign a whole new one."""
        return self._symbol.value

    @value.setter
    def value(self, value: Any) -> None:
        self._symbol.value = fitted(f"The value of {self._symbol.name!r}", value, self.shape)
        self.origin.edition += 1


def fitted(name: str, value: Any, shape: tuple[int, ...] | None, missing: float = np.nan) -> Vector:
    """Numbers, as a read-only copy of this shape. Infinities are allowed, as limits may need."""
    array = as_numbers(name, value, missing)
    if shape is not None and array.shape != shape:
        try:
            array = np.broadcast_to(array, shape).copy()
        except ValueError:
            raise InvalidProblem(f"{name} has shape {array.shape}, but must fit {shape}.") from None
    if np.count_nonzero(array != array):
        raise InvalidProblem(f"{name} holds a NaN.")
    array.flags.writeable = False
    return array
