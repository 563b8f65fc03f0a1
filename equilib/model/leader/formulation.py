"""A leader's problem as a program, with the followers' KKT conditions among its constraints.

Its stated unknowns are the leader's choices p, the followers' z = (x, nu, lam), and the aggregates.
Each entry of z is paired with its entry of T(z, p) = (F - A'nu - G'lam, A x + b, G x + h).
"""

import casadi as ca
import numpy as np

from equilib._support.arrays import Indices, Mask, Vector
from equilib.errors import InvalidProblem
from equilib.model.algebra import nodes
from equilib.model.algebra.expression import Expression
from equilib.model.algebra.graphs import Compiled, Graph
from equilib.model.derivation.kkt_conditions import Derivation
from equilib.model.derivation.layout import Block
from equilib.model.mpcc.program import ProgramBuilder, entries
from equilib.model.parts import Symbol
from equilib.model.scalar.casadi_graphs import to_casadi
from equilib.model.validation import entry_name

_INFINITE = 1e20  # As for a VI's bounds.


class Formulation:
    """The program at the parameters' present values.

    Attributes
    ----------
    stated : the symbols behind the program's stated unknowns
    outputs : the leader's cost, and then the slacks of its constraints
    is_equality, is_present : for each of those slacks. An infinite limit makes one absent.
    has_moving_bounds : whether the leader's variables stand in a follower's bounds
    """

    def __init__(self, d: Derivation) -> None:
        leader = d.parts.leader
        assert leader is not None
        if leader.cost is None:
            raise InvalidProblem(
                f"Leader {leader.name!r} has no objective. Call its minimize or maximize."
            )
        self.derivation, self.leader, self.choices = d, leader, Block(d.parts.choices())
        rules = list(leader.constraints.values())
        self.outputs: list[Expression] = [leader.cost, *(rule.slack for rule in rules)]
        sizes = [rule.slack.size for rule in rules]
        self.is_equality = np.repeat([rule.is_equality for rule in rules], sizes).astype(bool)
        used = {n.data for n in nodes.ordered(e.node for e in self.outputs) if n.op == "aggregate"}
        aggregates = Block(
            s for s in d.parts.of_kind("aggregate") if s in used or s in d.aggregates.spans
        )
        self._z = Block(
            s for block in (d.variables, d.multipliers, *d.prices) for s in block.symbols
        )
        self.stated = Block([*self.choices.symbols, *self._z.symbols, *aggregates.symbols])
        self._values = d.parameter_values()
        self._places = d.parameters.entries(self.choices.symbols)
        self._symbols = ca.SX.sym("w", self.stated.size)
        self._build(aggregates)

    def split(self, stated: Vector) -> tuple[Vector, Vector, Vector, Vector]:
        """The followers' parameters, and their x, nu and lam."""
        d, values = self.derivation, self._values.copy()
        sizes = [self.choices.size, d.variables.size + d.multipliers.size]
        sizes += [block.size for block in d.prices]
        values[self._places], x, nu, lam, _ = np.split(stated, np.cumsum(sizes))
        return values, x, nu, lam

    def joined(self, choices: Vector, z: Vector) -> Vector:
        """The stated unknowns, with the aggregates at their values."""
        given = np.concatenate([choices, z])
        return np.concatenate([given, self._aggregates_at(given)])

    def name(self, place: int) -> str:
        symbol = self.stated.symbols[np.searchsorted(self.stated.starts, place, "right") - 1]
        name = entry_name(symbol, place - self.stated.spans[symbol].start)
        return "the multiplier of " * (symbol.kind == "multiplier") + name

    def _build(self, aggregates: Block) -> None:
        outputs, T, lower, upper, *own, meanings = self._scalar(aggregates)
        count = self.choices.size + self._z.size
        self._aggregates_at = Compiled([self._symbols[:count, 0]], meanings)
        self._require_fixed(own)
        self._require_used(ca.vertcat(outputs, T, meanings, lower, upper))
        self.is_present = ~self._is_infinite(outputs)[1:] | self.is_equality
        lower, upper = self._with_prices(lower, upper, T)
        self.has_moving_bounds = not ca.vertcat(lower, upper).is_constant()
        lb, ub = self._numbers(own[0], lower, -1), self._numbers(own[1], upper, 1)
        for place in np.flatnonzero(~(lb <= ub) | (lb == np.inf) | (ub == -np.inf))[:1]:
            raise InvalidProblem(f"No value meets both the lb of {self.name(place)} and its ub.")
        builder, rows = ProgramBuilder(self._symbols, lb, ub), np.flatnonzero(self.is_present)
        most = np.where(self.is_equality[rows], 0.0, np.inf)
        builder.require(entries(outputs, 1 + rows), 0.0, most)
        builder.require(entries(self._symbols, np.arange(count, len(lb))) - meanings, 0.0, 0.0)
        free = np.flatnonzero((lb < ub)[self.choices.size : count])
        at_lower = self._bounded(builder, lower, lb, (0.0, np.inf))
        at_upper = self._bounded(builder, upper, ub, (-np.inf, 0.0))
        builder.complement(entries(T, free), at_lower[free], at_upper[free])
        self.program = builder.program(outputs[0])

    def _is_infinite(self, slacks: Graph) -> Mask:
        """Only an infinite limit makes a slack infinite at an arbitrary point."""
        anywhere = np.random.default_rng(0).uniform(0.5, 1.0, self.stated.size)
        return Compiled([self._symbols], slacks)(anywhere) == np.inf

    def _with_prices(self, lower: Graph, upper: Graph, T: Graph) -> tuple[Graph, Graph]:
        """The bounds of z, from those of x. An absent constraint has a price of 0."""
        nu, lam = self.derivation.prices
        is_absent = self._is_infinite(T)[upper.numel() :]
        return (
            ca.vertcat(lower, np.zeros(nu.size), np.full(lam.size, -np.inf)),
            ca.vertcat(upper, np.where(is_absent, 0.0, np.inf)),
        )

    def _scalar(self, aggregates: Block) -> list[Graph]:
        """The outputs, T, the followers' bounds, the leader's, and what the aggregates stand for.

        They are scalar graphs in the stated unknowns, with numbers for the other parameters.
        """
        d, graph = self.derivation, self.derivation.graph.unrolled()
        own = [[getattr(s, side).node() for s in self.choices.symbols] for side in ("lb", "ub")]
        parts = [graph.add(e.node for e in self.outputs), d.kkt_map(graph)]
        parts += map(graph.add, [d.bounds[:1], d.bounds[1:], *own])
        stated, count = graph.add(self.stated.nodes), self.stated.size - aggregates.size
        function = graph.function(np.concatenate(parts), [stated, d.at.parameters])
        meanings = graph.function(stated[count:], [stated[:count], d.at.parameters])
        ends = np.cumsum([0, *map(len, parts)]).tolist()
        return [
            *ca.vertsplit(to_casadi(function, self._symbols, self._values), ends),
            to_casadi(meanings, self._symbols[:count, 0], self._values),
        ]

    def _holds_unknowns(self, graph: Graph) -> Mask:
        if graph.is_constant():
            return np.zeros(graph.numel(), bool)
        return np.array(ca.which_depends(graph, self._symbols, 1, True))

    def _numbers(self, own: Graph, followers: Graph, sign: int) -> Vector:
        """One side of the box. A bound that the leader moves is a constraint instead."""
        both, out = ca.vertcat(own, followers), np.full(self.stated.size, sign * np.inf)
        values = Compiled([self._symbols], both)(np.ones(self.stated.size))
        is_absent = self._holds_unknowns(both) | (sign * values >= _INFINITE)
        out[: len(values)] = np.where(is_absent, sign * np.inf, values)
        return out

    def _bounded(
        self, builder: ProgramBuilder, bound: Graph, numbers: Vector, limits: tuple[float, float]
    ) -> Indices:
        """For each entry of z, the unknown that is on a bound when it is on this one, or -1."""
        places = self.choices.size + np.arange(self._z.size)
        values = Compiled([self._symbols], bound)(np.ones(self.stated.size))
        moving = np.flatnonzero(self._holds_unknowns(bound) & ~np.isinf(values))
        distance = entries(self._symbols, places[moving]) - entries(bound, moving)
        places[~np.isfinite(numbers[places])] = -1
        places[moving] = builder.slacks(distance, *limits)
        return places

    def _require_fixed(self, own_bounds: list[Graph]) -> None:
        for side, bound in zip(("lb", "ub"), own_bounds, strict=True):
            for place in np.flatnonzero(self._holds_unknowns(bound))[:1]:
                raise InvalidProblem(
                    f"The {side} of {self.name(place)} holds variables. State it as a constraint."
                )

    def _require_used(self, everything: Graph) -> None:
        is_used = np.array(ca.which_depends(everything, self._symbols, 1, False))
        for symbol, span in self.choices.spans.items():
            if not is_used[span].any() and not self._is_mentioned(symbol):
                raise InvalidProblem(
                    f"Variable {symbol.name!r} appears in no objective, constraint or condition, "
                    "so nothing decides it."
                )

    def _is_mentioned(self, symbol: Symbol) -> bool:
        """A parameter of 0 may have taken it out of the program."""
        parts = self.derivation.parts
        stated = [*self.outputs, *self.derivation.costs]
        stated += [c.relation.slack for c in parts.constraints] + [p.condition for p in parts.pairs]
        return symbol.node in nodes.ordered(expression.node for expression in stated)
