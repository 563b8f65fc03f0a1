"""What a model is made of: its symbols, players, constraints and pairs."""

from dataclasses import dataclass, field, fields
from math import prod
from typing import Any, Literal, NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib.errors import InvalidProblem, suggest
from equilib.model.algebra import functions, nodes, overrides  # noqa: F401
from equilib.model.algebra.alignment import Alignment, fitted_to
from equilib.model.algebra.expression import Expression, Formula, Relation
from equilib.model.algebra.labels import Axes, is_pandas
from equilib.model.algebra.nodes import Node
from equilib.model.algebra.operands import as_expression, holds_expressions
from equilib.model.scalar.graph import TapedFunction
from equilib.model.scalar.unrolling import function_of
from equilib.model.values import NO_BOUND, aligns, numbers_for, reading, starts_for

Kind = Literal["variable", "parameter", "aggregate", "given", "multiplier"]
NOBODY = -1  # The owner of a market's variable, and of a shared constraint.
LEADER = -2  # The owner of a variable that the players take as a parameter.


@dataclass(eq=False, repr=False)
class Symbol:
    """A leaf of the expression graphs.

    Attributes
    ----------
    number : its place among the model's symbols
    value : a parameter's value; a variable's start, which is NaN where there is none, or None
    lb, ub : a variable's bounds
    """

    kind: Kind
    name: str
    shape: tuple[int, ...]
    size: int
    axes: Axes
    owner: int
    number: int
    node: Any = None
    value: Any = None
    lb: Any = None
    ub: Any = None

    def __getstate__(self) -> tuple[Any, ...]:
        """Operands go first, as for an expression."""
        earlier = nodes.ordered(self.node.operands, nodes.DEFINED)
        return earlier, {each.name: getattr(self, each.name) for each in fields(self)}

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        vars(self).update(state[-1])


class Constraint(NamedTuple):
    """Its multiplier has its name and its owner."""

    relation: Relation
    multiplier: Symbol


class Pair(NamedTuple):
    """Some entries of a market's variable, and their conditions."""

    variable: Symbol
    entries: Indices
    condition: Expression


@dataclass
class Leadership:
    """What the leader has stated, beside its variables."""

    name: str
    cost: Expression | None = None
    is_payoff: bool = False
    constraints: dict[str, Relation] = field(default_factory=dict)


class Parts:
    """All that has been stated.

    Attributes
    ----------
    revision, edition : count the changes of structure, and of the parameters' values
    changes : counts those of "lb", "ub" and "start"
    payoffs : the players who maximise
    """

    leader: Leadership | None = None

    def __init__(self, name: str) -> None:
        self.name, self.revision, self.edition = name, 0, 0
        self.changes = {"lb": 0, "ub": 0, "start": 0}
        self.symbols: list[Symbol] = []
        self.players: list[str] = []
        self.costs: list[Expression | None] = []
        self.payoffs: set[int] = set()
        self.constraints: list[Constraint] = []
        self.pairs: list[Pair] = []
        self.alignment = Alignment()
        self.unaligned: dict[Symbol, Any] = {}  # Tables that parameters have taken by position.
        self._names: dict[str, set[str]] = {"player": set(), "quantity": set(), "constraint": set()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        overrides.extend_pandas()

    def owner_name(self, owner: int) -> str:
        return self.leader.name if self.leader and owner == LEADER else self.players[owner]

    def claim(self, what: str, name: Any, owner: int = NOBODY) -> str:
        """The full name of a new part. `what` says which other names it must differ from."""
        if not isinstance(name, str):
            raise InvalidProblem(f"A {what} needs a name first, which is a string, not {name!r}.")
        full = name if owner == NOBODY else f"{self.owner_name(owner)}.{name}"
        if full in self._names[what]:
            raise InvalidProblem(f"There is already a {what} named {full!r}.")
        self._names[what].add(full)
        return full

    def add(
        self, kind: Kind, name: str, like: Expression, owner: int = NOBODY, defines: bool = False
    ) -> Symbol:
        """A symbol with the shape and the labels of `like`, which may also be its definition."""
        overrides.extend_pandas()
        op = "parameter" if owner == LEADER else kind
        size, degree = like.size, like.degree if defines else float(op != "parameter")
        symbol = Symbol(kind, name, like.shape, size, like.axes, owner, len(self.symbols))
        symbol.node = Node(op, (like.node,) if defines else (), size, degree, symbol, name)
        self.symbols.append(symbol)
        return symbol

    def refer_to(self, symbol: Symbol) -> Expression:
        return Formula(symbol.node, symbol.shape, symbol.name, self, symbol.axes)

    def blank(self, name: str, shape: tuple[int, ...], axes: Axes) -> Expression:
        """What a new symbol will look like, so that its data can be checked before it is added."""
        return Formula(Node("blank", (), prod(shape), 0), shape, name, self, axes)

    def align_labels(self) -> None:
        """From now on, and for all that has been written so far."""
        if self.alignment.is_on:
            return
        self.alignment.switch_on()
        self.revision += 1
        for symbol, table in [*self.unaligned.items()]:
            Parameter(self, symbol).value = table

    def evaluator(self, item: Expression | Symbol) -> tuple[TapedFunction, list[Symbol]]:
        """An expression, or what a symbol stands for, as a function of some symbols."""
        # `align_labels` may change what an expression means.
        if vars(item).get("evaluator", [None])[0] != self.alignment.is_on:
            found = _with_symbols(item.node, () if isinstance(item, Symbol) else nodes.DEFINED)
            vars(item)["evaluator"] = self.alignment.is_on, *found
        return vars(item)["evaluator"][1:]

    def present_value(self, expression: Expression, where: str) -> Vector:
        if self.varies(self.ours(expression, where)):
            raise InvalidProblem(f"{where}, `{expression.text}`, holds variables.")
        function, symbols = _with_symbols(expression.node, ())
        return function(*(symbol.value.ravel() for symbol in symbols)).reshape(expression.shape)

    def named(self, name: str) -> Expression:
        """A quantity, or else a constraint's multiplier."""
        found = [symbol for symbol in self.symbols if symbol.name == name]
        if not found:
            hint = suggest(name, (s.name for s in self.symbols if s.kind != "given"))
            raise InvalidProblem(f"Nothing is named {name!r}. {hint}")
        return self.refer_to(min(found, key=lambda symbol: symbol.kind == "multiplier"))

    def variable(self, key: Any, where: str) -> Expression:
        """From a variable, some of its entries, or its name."""
        variable = self.named(key) if isinstance(key, str) else self.ours(key, where)
        if variable.selection is None or variable.selection[0].kind != "variable":
            raise InvalidProblem(f"{where}, `{variable.text}`, is no variable.")
        return variable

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
        """As the players see them: a leader's variables are among the parameters."""
        return [symbol for symbol in self.symbols if symbol.node.op == kind]

    def choices(self) -> list[Symbol]:
        """The leader's variables."""
        return [symbol for symbol in self.symbols if symbol.owner == LEADER]

    def varies(self, expression: Expression) -> bool:
        """Whether it holds anyone's variables, the leader's included."""
        if expression.degree or self.leader is None:
            return bool(expression.degree)
        found = nodes.ordered([expression.node])
        return any(node.op == "parameter" and node.data.owner == LEADER for node in found)

    def bound_for(self, target: Expression, side: str, value: Any, where: str) -> Vector | Node:
        if not holds_expressions(value):
            absent = NO_BOUND[side]
            return numbers_for(target, absent if value is None else value, where, absent).ravel()
        bound = self.ours(value, where)
        if bound.degree:
            raise InvalidProblem(
                f"{where}, `{bound.text}`, holds variables. State it as a constraint."
            )
        return fitted_to(target, bound, where).node

    def assign(self, target: Any, what: str, value: Any) -> None:
        """Set the "lb", "ub" or "start" of some of a variable's entries."""
        (symbol, entries), where = target.selection, f"The {what} of `{target.text}`"
        if what != "start":
            getattr(symbol, what).set(entries, self.bound_for(target, what, value, where))
        else:
            starts = np.nan if value is None else starts_for(target, value, where)
            symbol.value = np.full(symbol.size, np.nan) if symbol.value is None else symbol.value
            symbol.value[entries] = starts
        self.changes[what] += 1

    def setting(self, target: Any, what: str) -> Any:
        """What `assign` has set: read-only numbers, or an expression in parameters."""
        symbol, entries = target.selection
        if what != "start":
            node = nodes.gathered(getattr(symbol, what).node(), entries)
            if node.op != "constant":
                return Formula(node, target.shape, f"{target.text}.{what}", self, target.axes)
            numbers = node.data.copy()
        elif symbol.value is None:
            return None
        else:
            numbers = symbol.value[entries]
        return reading(target, numbers)


def _with_symbols(node: Node, keep: tuple[str, ...]) -> tuple[TapedFunction, list[Symbol]]:
    """A function of the symbols in a node. Aggregates and givens are expanded unless in `keep`."""
    kinds = nodes.SYMBOLS.difference(nodes.DEFINED).union(keep)
    leaves = [leaf for leaf in nodes.ordered([node], keep) if leaf.op in kinds]
    return function_of([node], leaves), [leaf.data for leaf in leaves]


class Parameter(Expression):
    """Data that may change between solves, by setting `value`."""

    def __init__(self, parts: Parts, symbol: Symbol) -> None:
        super().__init__(symbol.node, symbol.shape, symbol.name, parts, symbol.axes)

    @property
    def value(self) -> Vector:
        """The present value, which is read-only: assign a whole new one."""
        return reading(self, self.node.data.value)

    @value.setter
    def value(self, value: Any) -> None:
        symbol, parts = self.node.data, self.origin
        symbol.value = numbers_for(self, value, f"The value of {symbol.name!r}")
        parts.edition += 1
        if self.axes:
            parts.unaligned.pop(symbol, None)
            if is_pandas(value) and not aligns(self):
                parts.unaligned[symbol] = value.copy()
