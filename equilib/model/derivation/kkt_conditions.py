"""From costs and constraints to the graphs of a VI.

A linear constraint becomes a row of A or G if every variable in it answers to its price. Any other
constraint keeps its multiplier among the unknowns, paired with its slack.
"""

import copy
from collections.abc import Collection, Iterable
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from equilib._support.arrays import Indices, Mask, Vector
from equilib.errors import InvalidProblem
from equilib.model.algebra import nodes
from equilib.model.algebra.expression import Expression
from equilib.model.algebra.graphs import Compiled, Graph, gather, stacked, substituted
from equilib.model.algebra.nodes import DEFINED, Node
from equilib.model.algebra.vectorize import graph_of
from equilib.model.derivation.infinite_limits import without_infinite_limits
from equilib.model.derivation.lagrangians import Lagrangians
from equilib.model.derivation.layout import Block
from equilib.model.derivation.operators import Aggregates, Operator
from equilib.model.parts import LEADER, NOBODY, Constraint, Parts, Symbol
from equilib.model.validation import symbols_in_use


class Derivation:
    """All that does not depend on the parameters' values.

    Attributes
    ----------
    variables, multipliers : together, the VI's x
    priced, paired : the constraints that are rows of A and G, and the others
    prices : the multipliers of A, and those of G
    F, slacks : the graphs of the operator, and of the rows of A and then G
    operator : F, compiled
    believed : F with the givens held still, as further parameters. It has the players' Hessians.
    linear, row_order : the linear constraints, compiled; and which of their rows are A's and G's
    """

    def __init__(self, parts: Parts) -> None:
        self.parts, self.revision = parts, parts.revision
        self.changes, self._edition = dict(parts.changes), parts.edition
        used, players = symbols_in_use(parts), len(parts.players)
        self.costs: list[Expression] = [cost for cost in parts.costs if cost is not None]
        self.parameters = Block(parts.of_kind("parameter"))
        self.variables = Block(
            sorted(parts.of_kind("variable"), key=lambda symbol: symbol.owner % (players + 1))
        )
        self.aggregates = Block(s for s in parts.of_kind("aggregate") if s in used)
        self.givens = Block(s for s in parts.of_kind("given") if s in used)
        self.owners = self.variables.owners
        self._meanings = _expansion(self.aggregates.symbols)
        self._infinite = np.isinf(self.parameter_values())
        true = Aggregates(self._meanings, self.variables.graph, self.parameters.graph)
        self._sort_constraints(true)
        self._derive(true)
        self._require_a_grip()
        self.effects: dict[tuple[Symbol, ...], Any] = {}  # Kept here for `parameter_derivatives`.

    def is_current(self) -> bool:
        """Whether it still describes the model, but for the values of its data."""
        if self.revision != self.parts.revision:
            return False
        if self.paired and self._edition != self.parts.edition:
            # Which of their limits are infinite is a part of the structure.
            if (np.isinf(self.parameter_values()) != self._infinite).any():
                return False
            self._edition = self.parts.edition
        return True

    def with_new_bounds(self) -> "Derivation":
        """Earlier solutions keep this one, with the bounds that they were solved for."""
        twin = copy.copy(self)
        vars(twin).pop("bounds", None)
        twin.changes, twin.effects = dict(self.parts.changes), {}
        return twin

    def _sort_constraints(self, aggregates: Aggregates) -> None:
        # As GameBuilder has them: the players' own in turn, and then the shared ones.
        last = len(self.parts.players) + 1
        constraints = sorted(self.parts.constraints, key=lambda c: c.multiplier.owner % last)
        linear = [c for c in constraints if _is_linear(c.relation.slack.node)]
        unknowns, rows = [self.variables.graph, self.aggregates.graph], _multipliers(linear)
        slacks = graph_of(_slacks(linear))
        self.linear = Operator([slacks], unknowns, self.parameters.graph, aggregates)
        homes = rows.each(range(len(linear)))
        foreign = np.bincount(homes, self._hold_others(rows.owners), len(linear)) > 0
        equal = np.array([c.relation.is_equality for c in linear], bool)
        chosen = ~foreign & ~equal, ~foreign & equal
        A, G = ([linear[k] for k in np.flatnonzero(mask)] for mask in chosen)
        self.prices = _multipliers(A), _multipliers(G)
        self.row_order = np.concatenate([np.flatnonzero(mask[homes]) for mask in chosen])
        self.priced = A + G
        self.slacks = (
            graph_of(_slacks(self.priced)) if foreign.any() else gather(slacks, self.row_order)
        )
        priced = {c.multiplier for c in self.priced}
        paired = [c for c in constraints if c.multiplier not in priced]
        self.paired = without_infinite_limits(paired, self.parameters, self.parameter_values())
        self.multipliers = _multipliers(self.paired)

    def _hold_others(self, row_owners: Indices) -> Mask:
        """Which linear rows hold a variable that does not answer to their multiplier."""
        pattern = self.linear.derivative.pattern
        by_aggregate = self.linear.aggregates.derivative.pattern
        least, most = (np.r_[self.owners, np.zeros(self.aggregates.size, int)] for _ in range(2))
        filled = np.flatnonzero(np.diff(by_aggregate.indptr))
        for ends, pick in (least, np.minimum), (most, np.maximum):
            owners = self.owners[by_aggregate.indices]
            ends[len(self.owners) + filled] = pick.reduceat(owners, by_aggregate.indptr[filled])
        entries = pattern.tocoo()
        owner, least, most = row_owners[entries.row], least[entries.col], most[entries.col]
        foreign = np.where(owner == NOBODY, least == NOBODY, (least != owner) | (most != owner))
        return np.bincount(entries.row, foreign, len(row_owners)) > 0

    def _derive(self, true: Aggregates) -> None:
        variables, parameters, givens = self.variables.graph, self.parameters.graph, self.givens
        held, beliefs, believed = stacked([parameters, givens.graph]), self._meanings, true
        if givens.size:
            beliefs = _expansion(self.aggregates.symbols, keep=("given",))
            believed = Aggregates(beliefs, variables, held)
        lagrangians = Lagrangians(self.parts, self.variables, self.aggregates, self.paired)
        rest = nodes.joined([self._conditions(), *_slacks(self.paired)])
        blocks = lagrangians.gradients_and(rest, beliefs, believed, held)
        unknowns = [variables, self.multipliers.graph, self.aggregates.graph]
        self.believed = self.operator = Operator(blocks, unknowns, held, believed)
        if givens.size:
            meanings = _expansion(givens.symbols, keep=("aggregate",))
            blocks = ca.substitute(blocks, [givens.graph], [meanings])
            self.operator = Operator(blocks, unknowns, parameters, true)
        self.F = stacked(blocks)

    def _require_a_grip(self) -> None:
        """A multiplier that enters no player's gradient can do nothing to meet its constraint."""
        n, pattern = self.variables.size, self.believed.derivative.pattern
        felt = np.bincount(pattern.indices[: pattern.indptr[n]], minlength=pattern.shape[1])[n:]
        for relation, multiplier in self.paired:
            if relation.slack.degree and not felt[self.multipliers.spans[multiplier]].any():
                who = "any player" if multiplier.owner == NOBODY else "its own player"
                raise InvalidProblem(
                    f"Constraint {multiplier.name!r}, `{relation.text}`, holds nothing that {who} "
                    "chooses."
                )

    def _conditions(self) -> Node:
        pairs, spans = self.parts.pairs, self.variables.spans
        starts = np.repeat(
            [spans[p.variable].start for p in pairs], [len(p.entries) for p in pairs]
        )
        places = starts + np.concatenate([np.empty(0, int), *(pair.entries for pair in pairs)])
        return nodes.gathered(nodes.joined([p.condition.node for p in pairs]), np.argsort(places))

    def graph_of(self, expressions: Iterable[Expression], keep: Collection[str] = ()) -> Graph:
        """The expressions, end to end. "aggregate" and "given" are expanded unless in `keep`."""
        return graph_of([expression.node for expression in expressions], keep)

    def expanded(self, graph: Graph) -> Graph:
        """In variables, multipliers and parameters alone."""
        defined = [symbol for symbol in self.parts.symbols_in(graph) if symbol.kind in DEFINED]
        if not defined:
            return graph
        is_known = defined == self.aggregates.symbols
        meanings = self._meanings if is_known else _expansion(defined)
        return substituted(graph, [Block(defined).graph], [meanings])

    @cached_property
    def costs_at(self) -> Compiled:
        """The players' costs, from the variables and the parameters."""
        return Compiled([self.variables.graph, self.parameters.graph], self.graph_of(self.costs))

    @cached_property
    def givens_at(self) -> Compiled:
        meanings = _expansion(self.givens.symbols)
        return Compiled([self.variables.graph, self.parameters.graph], meanings)

    @cached_property
    def bounds(self) -> list[Graph]:
        """lb and ub of the VI's x."""
        equal = self.multipliers.each([c.relation.is_equality for c in self.paired]) > 0
        last = np.where(equal, -np.inf, 0.0), np.full(len(equal), np.inf)
        lb, ub = (
            [getattr(s, side).node() for s in self.variables.symbols] for side in ("lb", "ub")
        )
        return [
            graph_of([*side, nodes.constant(end)], ())
            for side, end in ((lb, last[0]), (ub, last[1]))
        ]

    def parameter_values(self) -> Vector:
        """A leader's variables have no value of their own, and stand at 1."""
        symbols = self.parameters.symbols
        values = [np.ones(s.size) if s.owner == LEADER else s.value for s in symbols]
        return np.concatenate(values, axis=None) if values else np.empty(0)


def _is_linear(slack: Node) -> bool:
    return slack.degree <= 1 and not slack.has_given


def _slacks(constraints: list[Constraint]) -> list[Node]:
    return [c.relation.slack.node for c in constraints]


def _multipliers(constraints: list[Constraint]) -> Block:
    return Block(c.multiplier for c in constraints)


def _expansion(symbols: list[Symbol], keep: Collection[str] = ()) -> Graph:
    """What aggregates or givens stand for."""
    return graph_of([symbol.node for symbol in symbols], keep)
