"""From costs and constraints to the functions of a VI.

A linear constraint becomes a row of A or G if every variable in it answers to its price. Any other
constraint keeps its multiplier among the unknowns, paired with its slack.
"""

import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Mask, Vector
from equilib._support.tape import Op
from equilib._support.tape_passes import EVERYONE
from equilib.errors import InvalidProblem
from equilib.model.algebra import nodes
from equilib.model.algebra.expression import Expression
from equilib.model.algebra.nodes import Node
from equilib.model.derivation.infinite_limits import without_infinite_limits
from equilib.model.derivation.lagrangians import Choices, own_gradients
from equilib.model.derivation.layout import Block
from equilib.model.derivation.operators import Operator
from equilib.model.parts import LEADER, NOBODY, Constraint, Parts, Symbol
from equilib.model.scalar import adjoints
from equilib.model.scalar.graph import NOTHING, TapedFunction
from equilib.model.scalar.jacobians import SparseJacobian
from equilib.model.scalar.unrolling import ModelGraph
from equilib.model.validation import require_proper_use, require_whole, warn_of_a_crowd
from equilib.model.values import Bound

# In a nonlinear model with no more, aggregates are expanded: even a dense Jacobian then costs less
# than the bookkeeping of its factors.
_FEW_VARIABLES = 100


class Addresses(NamedTuple):
    """Where the entries of a model's symbols and costs are in its graph.

    `aggregates` are those that stay unknowns of their own.
    """

    variables: Indices
    aggregates: Indices
    parameters: Indices
    givens: Indices
    costs: Indices


class Derivation:
    """All that does not depend on the parameters' values.

    Attributes
    ----------
    variables, multipliers : together, the VI's x
    priced, paired : the constraints that are rows of A and G, and the others
    prices : the multipliers of A, and those of G
    graph, at : all scalar operations, and the addresses of some. Only a copy may be added to.
    F, slacks : the addresses of the operator, and of the rows of A and then G
    operator : F, as a function
    believed : F with the givens held still, as further parameters. It has the players' Hessians.
    linear, row_order : the linear constraints, as a function; and which of its rows are A's and G's
    """

    def __init__(self, parts: Parts) -> None:
        require_whole(parts)
        self.parts, self.revision = parts, parts.revision
        self.changes, self._edition = dict(parts.changes), parts.edition
        self.costs: list[Expression] = [cost for cost in parts.costs if cost is not None]
        self.graph = ModelGraph(is_numeric=_holds_only_parameters)
        costs = [cost.node for cost in self.costs]
        self.graph.add(
            [*costs, *_slacks(parts.constraints), *(p.condition.node for p in parts.pairs)]
        )
        require_proper_use(parts, used := set(self.graph.symbols))
        last = len(parts.players) + 1
        self.variables = Block(sorted(parts.of_kind("variable"), key=lambda s: s.owner % last))
        self.aggregates = Block(s for s in parts.of_kind("aggregate") if s in used)
        self.parameters = Block(parts.of_kind("parameter"))
        self.givens = Block(s for s in parts.of_kind("given") if s in used)
        self.owners = self.variables.owners
        blocks = self.variables, self.aggregates, self.parameters, self.givens
        self.at = Addresses._make(map(self.graph.add, [*(b.nodes for b in blocks), costs]))
        self._infinite = np.isinf(self.parameter_values())
        warn_of_a_crowd(parts.players, self._count_rivals)
        if self.variables.size <= _FEW_VARIABLES and _is_curved(parts):
            self.at = self.at._replace(aggregates=NOTHING)
        aggregates = self._aggregates([self.at.parameters])
        self._sort_constraints(aggregates)
        self._derive(aggregates)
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

    def _count_rivals(self, players: slice) -> Indices:
        """Those that each player's cost and own constraints refer to, if only through a given."""
        graph, at, owned = self.graph, self.at, self.owners != NOBODY
        own = [c for c in self.parts.constraints if c.multiplier.owner != NOBODY]
        slacks = graph.sums(_multipliers(own).owners, graph.add(_slacks(own)), len(at.costs))
        roots = graph.append(Op.ADD, at.costs[players], slacks[players], 1.0)
        roles = adjoints.ownership(graph, at.variables[owned], EVERYONE, at.aggregates)
        moved = adjoints.dependents(graph, roots, roles)
        owners = np.full(graph.size, NOBODY)
        owners[at.variables] = self.owners
        found, count = owners[moved.nodes], len(self.costs)
        pairs = np.unique((moved.roots * count + found)[found != NOBODY])
        return np.bincount(pairs // count, minlength=len(roots))

    def _aggregates(self, held: list[Indices]) -> SparseJacobian | None:
        if not len(self.at.aggregates):
            return None
        function = self.graph.function(self.at.aggregates, [self.at.variables, *held])
        return SparseJacobian(function, self.variables.size)

    def _operator(
        self, outputs: Indices, x: Indices, held: list[Indices], aggregates: SparseJacobian | None
    ) -> Operator:
        function = self.graph.function(outputs, [x, self.at.aggregates, *held])
        return Operator(SparseJacobian(function, len(x) + len(self.at.aggregates)), aggregates)

    def _sort_constraints(self, aggregates: SparseJacobian | None) -> None:
        # As GameBuilder has them: the players' own in turn, and then the shared ones.
        last = len(self.parts.players) + 1
        constraints = sorted(self.parts.constraints, key=lambda c: c.multiplier.owner % last)
        linear = [c for c in constraints if _is_linear(c.relation.slack.node)]
        rows, slacks = _multipliers(linear), self.graph.add(_slacks(linear))
        self.linear = self._operator(slacks, self.at.variables, [self.at.parameters], aggregates)
        homes = rows.each(range(len(linear)))
        foreign = np.bincount(homes, self._hold_others(rows.owners), len(linear)) > 0
        equal = np.array([c.relation.is_equality for c in linear], bool)
        chosen = ~foreign & ~equal, ~foreign & equal
        A, G = ([linear[k] for k in np.flatnonzero(mask)] for mask in chosen)
        self.prices = _multipliers(A), _multipliers(G)
        self.row_order = np.concatenate([np.flatnonzero(mask[homes]) for mask in chosen])
        self.priced, self.slacks = A + G, slacks[self.row_order]
        priced = {c.multiplier for c in self.priced}
        self.paired = [c for c in constraints if c.multiplier not in priced]
        if self.paired and (self._infinite.any() or np.isinf(self.graph.nodes.numbers).any()):
            values = self.parameter_values()
            self.paired = without_infinite_limits(self.paired, self.parameters, values)
        self.multipliers = _multipliers(self.paired)

    def _hold_others(self, row_owners: Indices) -> Mask:
        """Which linear rows hold a variable that does not answer to their multiplier."""
        pattern, least, most = self.linear.derivative.pattern, self.owners, self.owners
        if self.linear.aggregates is not None:
            least, most = (self._owners_by(pick) for pick in (np.minimum, np.maximum))
        rows = np.arange(len(row_owners)).repeat(np.diff(pattern.indptr))
        owner, least, most = row_owners[rows], least[pattern.indices], most[pattern.indices]
        foreign = np.where(owner == NOBODY, least == NOBODY, (least != owner) | (most != owner))
        return np.bincount(rows, foreign, len(row_owners)) > 0

    def _owners_by(self, pick: np.ufunc) -> Indices:
        """Those of the variables; and then for each aggregate, a pick among those in it."""
        assert self.linear.aggregates is not None
        pattern, picked = self.linear.aggregates.pattern, np.zeros(self.aggregates.size, int)
        filled = np.flatnonzero(np.diff(pattern.indptr))
        picked[filled] = pick.reduceat(self.owners[pattern.indices], pattern.indptr[filled])
        return np.concatenate([self.owners, picked])

    def _derive(self, aggregates: SparseJacobian | None) -> None:
        graph, at = self.graph, self.at
        multipliers, slacks = graph.add(self.multipliers.nodes), graph.add(_slacks(self.paired))
        gradients = self._gradients(graph.append(Op.MUL, multipliers, slacks))
        self.F = np.concatenate([gradients, self._conditions(), slacks])
        x, held = np.concatenate([at.variables, multipliers]), [at.parameters, at.givens]
        self.believed = self.operator = self._operator(self.F, x, held[:1], aggregates)
        if self.givens.size:
            self.believed = self._operator(self.F, x, held, self._aggregates(held))

    def _gradients(self, priced_slacks: Indices) -> Indices:
        """The players' part of F."""
        graph, at, owners = self.graph, self.at, self.multipliers.owners
        if not self.costs:
            return at.costs
        is_own, owned = owners != NOBODY, self.owners != NOBODY
        penalties = graph.sums(owners[is_own], priced_slacks[is_own], len(self.costs))
        choices = Choices(at.variables[owned], self.owners[owned], at.aggregates, at.givens)
        own = own_gradients(graph, graph.append(Op.ADD, at.costs, penalties, -1.0), choices)
        if is_own.all():
            return own
        shared = adjoints.gradient(graph, priced_slacks[~is_own], choices.variables, at.givens)
        return graph.append(Op.ADD, own, shared, -1.0)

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

    def _conditions(self) -> Indices:
        pairs = self.parts.pairs
        places = [self.variables.spans[p.variable].start + p.entries for p in pairs]
        conditions = self.graph.add(p.condition.node for p in pairs)
        return conditions[np.concatenate(places).argsort()] if pairs else conditions

    def kkt_map(self, graph: ModelGraph) -> Indices:
        """Add (F - A'nu - G'lam, A x + b, G x + h) to a copy of the graph."""
        prices = graph.add([*self.prices[0].nodes, *self.prices[1].nodes])
        x = graph.add([*self.variables.nodes, *self.multipliers.nodes])
        pull = adjoints.gradient(graph, graph.append(Op.MUL, prices, self.slacks), x)
        return np.concatenate([graph.append(Op.ADD, self.F, pull, -1.0), self.slacks])

    @cached_property
    def costs_at(self) -> TapedFunction:
        """The players' costs, from the variables and the parameters."""
        return self.graph.function(self.at.costs, [self.at.variables, self.at.parameters])

    @cached_property
    def givens_at(self) -> TapedFunction:
        return self.graph.function(self.at.givens, [self.at.variables, self.at.parameters])

    @cached_property
    def bounds(self) -> list[Node]:
        """lb and ub of the VI's x."""
        equal = self.multipliers.each([c.relation.is_equality for c in self.paired]) > 0
        ends = {"lb": np.where(equal, -np.inf, 0.0), "ub": np.full(len(equal), np.inf)}
        return [
            nodes.joined(
                [
                    Bound.joined([getattr(s, side) for s in self.variables.symbols]),
                    nodes.constant(end),
                ]
            )
            for side, end in ends.items()
        ]

    def parameter_values(self) -> Vector:
        """A leader's variables have no value of their own, and stand at 1."""
        symbols = self.parameters.symbols
        values = [np.ones(s.size) if s.owner == LEADER else s.value for s in symbols]
        return np.concatenate(values, axis=None) if values else np.empty(0)


def _holds_only_parameters(node: Node) -> bool:
    return not node.degree and all(part.op != "aggregate" for part in nodes.ordered([node]))


def _is_curved(parts: Parts) -> bool:
    return (
        any(cost.degree > 2 for cost in parts.costs if cost is not None)
        or any(slack.degree > 1 for slack in _slacks(parts.constraints))
        or any(pair.condition.degree > 1 for pair in parts.pairs)
    )


def _is_linear(slack: Node) -> bool:
    return slack.degree <= 1 and not slack.has_given


def _slacks(constraints: list[Constraint]) -> list[Node]:
    return [c.relation.slack.node for c in constraints]


def _multipliers(constraints: list[Constraint]) -> Block:
    return Block(c.multiplier for c in constraints)
