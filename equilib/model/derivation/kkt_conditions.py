"""From costs and constraints to the graphs of a VI.

A linear constraint becomes a row of A or G if every variable in it answers to its price. Any other
constraint keeps its multiplier among the unknowns, paired with its slack.
"""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from equilib._support.arrays import Indices, Mask, Vector
from equilib.errors import InvalidProblem
from equilib.model.algebra import graphs
from equilib.model.algebra.expression import Expression
from equilib.model.algebra.graphs import Compiled, Graph, stacked, substituted
from equilib.model.derivation.layout import Block
from equilib.model.derivation.operators import Aggregates, Operator
from equilib.model.parts import NOBODY, Constraint, Parts, Symbol
from equilib.model.validation import CrowdWatch, symbols_in_use


class Derivation:
    """All that does not depend on the parameters' values.

    Attributes
    ----------
    variables, multipliers : together, the VI's x
    prices : the multipliers of A, and those of G
    F, slacks : the graphs of the operator, and of the rows of A and then G
    operator : F, compiled
    believed : F with the givens held still, as further parameters. It has the players' Hessians.
    linear, row_order : the linear constraints, compiled; and which of their rows are A's and G's
    """

    def __init__(self, parts: Parts) -> None:
        self.parts, self.revision = parts, parts.revision
        used, players = symbols_in_use(parts), len(parts.players)
        self.costs: list[Expression] = [cost for cost in parts.costs if cost is not None]
        self.parameters = Block(parts.of_kind("parameter"))
        self.variables = Block(
            sorted(parts.of_kind("variable"), key=lambda symbol: symbol.owner % (players + 1))
        )
        self.aggregates = Block(s for s in parts.of_kind("aggregate") if s in used)
        self.givens = Block(s for s in parts.of_kind("given") if s in used)
        self.owners = self.variables.owners
        self._meanings = stacked([symbol.meaning for symbol in self.aggregates.symbols])
        true = Aggregates(self._meanings, self.variables.graph, self.parameters.graph)
        self._sort_constraints(true)
        self._derive(true)
        self._require_a_grip()
        self.effects: dict[tuple[Symbol, ...], Any] = {}  # Kept here for `parameter_derivatives`.

    def _sort_constraints(self, aggregates: Aggregates) -> None:
        # As GameBuilder has them: the players' own in turn, and then the shared ones.
        last = len(self.parts.players) + 1
        constraints = sorted(self.parts.constraints, key=lambda c: c.multiplier.owner % last)
        linear = [
            c
            for c in constraints
            if c.relation.slack.degree <= 1 and not c.relation.slack.has_given
        ]
        unknowns, rows = [self.variables.graph, self.aggregates.graph], _multipliers(linear)
        self.linear = Operator([_slacks(linear)], unknowns, self.parameters.graph, aggregates)
        foreign = self._hold_others(rows.owners)
        kept = [c for c in linear if not foreign[rows.spans[c.multiplier]].any()]
        A, G = ([c for c in kept if c.relation.is_equality == equal] for equal in (False, True))
        self.prices = _multipliers(A), _multipliers(G)
        self.slacks = _slacks(A + G)
        self.row_order = _indices([rows.spans[c.multiplier] for c in A + G])
        priced = {c.multiplier for c in kept}
        self.paired = [c for c in constraints if c.multiplier not in priced]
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
        self._held = held = stacked([parameters, givens.graph])
        beliefs, believed = self._meanings, true
        if givens.size:
            beliefs = stacked([symbol.belief for symbol in self.aggregates.symbols])
            believed = Aggregates(beliefs, variables, held)
        blocks = [
            self._gradients(beliefs, believed),
            stacked([self._conditions(), _slacks(self.paired)]),
        ]
        unknowns = [variables, self.multipliers.graph, self.aggregates.graph]
        self.believed = self.operator = Operator(blocks, unknowns, held, believed)
        if givens.size:
            blocks = [self._without_givens(block) for block in blocks]
            self.operator = Operator(blocks, unknowns, parameters, true)
        self.F = stacked(blocks)

    def _require_a_grip(self) -> None:
        """A multiplier that enters no player's gradient can do nothing to meet its constraint."""
        n, pattern = self.variables.size, self.believed.derivative.pattern
        felt = np.bincount(pattern.indices[: pattern.indptr[n]], minlength=pattern.shape[1])[n:]
        for relation, multiplier in self.paired:
            if multiplier.size and not felt[self.multipliers.spans[multiplier]].any():
                who = "any player" if multiplier.owner == NOBODY else "its own player"
                raise InvalidProblem(
                    f"Constraint {multiplier.name!r}, `{relation.text}`, holds nothing that {who} "
                    "chooses."
                )

    def _without_givens(self, graph: Graph) -> Graph:
        givens = self.givens.symbols
        return substituted(graph, [s.graph for s in givens], [s.belief for s in givens])

    def _gradients(self, beliefs: Graph, believed: Aggregates) -> Graph:
        """Each player's Lagrangian, differentiated in its own variables.

        An aggregate is first held still. What a player does through it is added for all at once,
        so that no player's gradient visits the others' variables.
        """
        parts, aggregates, n = self.parts, self.aggregates, np.count_nonzero(self.owners != NOBODY)
        lagrangians = [cost.graph for cost in self.costs] + [ca.MX(0.0)]  # The last is NOBODY's.
        for relation, multiplier in self.paired:
            lagrangians[multiplier.owner] -= ca.dot(multiplier.graph, relation.slack.graph)
        own: list[list[Graph]] = [[] for _ in lagrangians]
        for symbol in self.variables.symbols:
            own[symbol.owner].append(symbol.graph)
        watch, met = CrowdWatch(parts.players), []
        for player, lagrangian in enumerate(lagrangians[:-1]):
            watch.see(player, symbols := parts.symbols_in(lagrangian))
            met.append([symbol for symbol in symbols if symbol.kind == "aggregate"])
        gradients, keys, entries = [], [], []
        for player, lagrangian in enumerate(lagrangians[:-1]):
            chosen = stacked([*own[player], *(symbol.graph for symbol in met[player])])
            gradients.append(graphs.filled(ca.gradient(lagrangian, chosen)))
            entries.append(_indices([aggregates.spans[symbol] for symbol in met[player]]))
            direct = np.full(chosen.numel() - len(entries[-1]), -1)
            keys += [direct, player * aggregates.size + entries[-1]]
        slopes, key = stacked(gradients), np.concatenate([np.empty(0, int), *keys])
        result = graphs.gather(slopes, np.flatnonzero(key < 0))
        if (key >= 0).any():
            result += self._through_aggregates(believed, slopes, key, int(n))
        if any(multiplier.owner == NOBODY for _, multiplier in self.paired):
            everything = stacked([self.variables.graph, aggregates.graph])
            shared = graphs.filled(ca.gradient(lagrangians[-1], everything))
            result += shared[:n]
            if aggregates.size:
                pull = shared[self.variables.size :]
                result += ca.jtimes(beliefs, self.variables.graph, pull, True)[:n]
        return graphs.filled(result)

    def _through_aggregates(
        self, believed: Aggregates, slopes: Graph, key: Indices, n: int
    ) -> Graph:
        """`slopes` holds the slope of player i's Lagrangian in aggregate k where key is i r + k."""
        aggregate, variable = believed.derivative.pattern.tocoo().coords
        moves = believed.derivative.entries(self.variables.graph, self._held)
        wanted, order = self.owners[variable] * self.aggregates.size + aggregate, np.argsort(key)
        found = order[np.searchsorted(key, wanted, sorter=order).clip(max=len(key) - 1)]
        ours = np.flatnonzero((key[found] == wanted) & (wanted >= 0))
        terms = graphs.gather(moves, ours) * graphs.gather(slopes, found[ours])
        return graphs.scatter(terms, variable[ours], n)

    def _conditions(self) -> Graph:
        pairs, spans = self.parts.pairs, self.variables.spans
        places = [spans[pair.variable].start + pair.entries for pair in pairs]
        order = np.argsort(np.concatenate([np.empty(0, int), *places]))
        return graphs.gather(stacked([pair.condition.graph for pair in pairs]), order)

    def expanded(self, graph: Graph) -> Graph:
        """In variables, multipliers and parameters alone."""
        derived = [s for s in self.parts.symbols_in(graph) if s.meaning is not None]
        return substituted(graph, [s.graph for s in derived], [s.meaning for s in derived])

    @cached_property
    def costs_at(self) -> Compiled:
        """The players' costs, from the variables and the parameters."""
        costs = self.expanded(stacked([cost.graph for cost in self.costs]))
        return Compiled([self.variables.graph, self.parameters.graph], costs)

    @cached_property
    def givens_at(self) -> Compiled:
        meanings = stacked([symbol.meaning for symbol in self.givens.symbols])
        return Compiled([self.variables.graph, self.parameters.graph], meanings)

    @cached_property
    def bounds(self) -> list[Graph]:
        """lb and ub of the VI's x."""
        equal = self.multipliers.each([c.relation.is_equality for c in self.paired]) > 0
        last = np.where(equal, -np.inf, 0.0), np.full(len(equal), np.inf)
        return [
            _joined([*(symbol.bounds[side] for symbol in self.variables.symbols), last[side]])
            for side in range(2)
        ]

    def parameter_values(self) -> Vector:
        values = [symbol.value for symbol in self.parameters.symbols]
        return np.concatenate(values, axis=None) if values else np.empty(0)


def _slacks(constraints: list[Constraint]) -> Graph:
    return stacked([c.relation.slack.graph for c in constraints])


def _multipliers(constraints: list[Constraint]) -> Block:
    return Block(c.multiplier for c in constraints)


def _indices(spans: list[slice]) -> Indices:
    return np.concatenate([np.empty(0, int), *(np.arange(s.start, s.stop) for s in spans)])


def _joined(pieces: list[Vector | Expression]) -> Graph:
    """Runs of numbers become one constant each."""
    columns: list[Graph] = []
    run = [np.empty(0)]
    for piece in pieces:
        if isinstance(piece, Expression):
            columns += graphs.constant(np.concatenate(run)), piece.graph
            del run[1:]
        else:
            run.append(piece)
    return stacked([*columns, graphs.constant(np.concatenate(run))])
