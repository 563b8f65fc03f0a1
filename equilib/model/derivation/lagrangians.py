"""The gradient of each player's Lagrangian in its own variables.

    L_i = cost_i - multipliers_i' slacks_i        F_i = dL_i/dx_i + (da/dx_i)' dL_i/da

where a are the aggregates, which dL_i/dx_i holds still. The shared constraints have a Lagrangian of
their own, whose gradient every player adds.

Players who do not refer to each other's variables get one colour, and one reverse pass through the
sum of their Lagrangians gives all their gradients. For dL_i/da, each has its own copy of a.
"""

from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import NamedTuple

import casadi as ca
import numpy as np

from equilib._support.arrays import Indices
from equilib.model.algebra import graphs, nodes
from equilib.model.algebra.graphs import Graph, stacked
from equilib.model.algebra.nodes import DEFINED, Node
from equilib.model.algebra.vectorize import vectorized
from equilib.model.derivation.layout import Block
from equilib.model.derivation.operators import Aggregates
from equilib.model.derivation.through_aggregates import through_aggregates
from equilib.model.parts import NOBODY, Constraint, Parts, Symbol
from equilib.model.validation import CrowdWatch


class _Copies(NamedTuple):
    """The symbol for a colour's copies of the aggregates, and the bit of that colour's pass."""

    graph: Graph
    passes: int


@dataclass
class _Colour:
    """The Lagrangians of some players, and their copies of the aggregates, end to end."""

    costs: list[Node] = field(default_factory=list)
    slacks: list[Node] = field(default_factory=list)
    multipliers: list[Symbol] = field(default_factory=list)
    variables: list[Symbol] = field(default_factory=list)
    copied: list[tuple[int, Symbol]] = field(default_factory=list)  # A player and an aggregate.
    copies: Node = field(default_factory=lambda: Node("variable", (), 0, 1))

    def copy_for(self, player: int, node: Node) -> Node | None:
        if node.op != "aggregate":
            return None
        first = self.copies.size
        self.copies.size += node.size
        self.copied.append((player, node.data))
        places = first if node.size == 1 else np.arange(first, first + node.size)
        return Node("gather", (self.copies,), node.size, node.degree, places)

    def lagrangian(self, costs: Graph, slacks: Graph) -> Graph:
        return ca.sum1(costs) - ca.dot(Block(self.multipliers).graph, slacks)


class Lagrangians:
    def __init__(
        self, parts: Parts, variables: Block, aggregates: Block, paired: list[Constraint]
    ) -> None:
        self._variables, self._aggregates = variables, aggregates
        own: list[list[Constraint]] = [[] for _ in range(len(parts.players) + 1)]
        for constraint in paired:
            own[constraint.multiplier.owner].append(constraint)
        shared = own.pop()
        self._shared = _Colour([], _slacks(shared), [c.multiplier for c in shared])
        costs = [cost.node for cost in parts.costs if cost is not None]
        stated = [[cost, *_slacks(rules)] for cost, rules in zip(costs, own, strict=True)]
        rivals, on_aggregates = _survey(parts.players, stated)
        self._colour_of = _coloured(rivals)
        self._colours = [_Colour() for _ in range(max(self._colour_of, default=-1) + 1)]
        for player, roots in enumerate(stated):
            colour = self._colours[self._colour_of[player]]
            copies = nodes.rewritten(on_aggregates[player], partial(colour.copy_for, player))
            colour.costs.append(copies.get(roots[0], roots[0]))
            colour.slacks += [copies.get(slack, slack) for slack in roots[1:]]
            colour.multipliers += [c.multiplier for c in own[player]]
        for symbol in variables.symbols:
            if symbol.owner != NOBODY:
                self._colours[self._colour_of[symbol.owner]].variables.append(symbol)

    def gradients_and(
        self, rest: Node, beliefs: Graph, believed: Aggregates, held: Graph
    ) -> list[Graph]:
        """The players' part of F, and the graph of `rest`, which shares its work.

        `beliefs` and `believed` are the aggregates with the givens held still.
        """
        everyone = [*self._colours, self._shared]
        for k, colour in enumerate(self._colours):
            colour.copies.data = _Copies(ca.MX.sym("copies", colour.copies.size), 1 << k)
        roots = [
            (nodes.joined(part), 1 << k)
            for k, colour in enumerate(everyone)
            for part in (colour.costs, colour.slacks)
        ]
        *parts, rest_graph = vectorized([*roots, (rest, 0)], DEFINED, self._passes_of)
        *own, shared = map(_Colour.lagrangian, everyone, parts[::2], parts[1::2])
        gradient, slopes = self._own_gradients(own)
        if slopes.numel():
            keys = self._copy_keys()
            gradient += through_aggregates(believed, beliefs, self._variables, held, slopes, keys)
        if self._shared.multipliers:
            gradient += self._shared_gradient(shared, beliefs)[: gradient.numel()]
        return self._without_copies([graphs.filled(gradient), rest_graph])

    def _passes_of(self, leaf: Node) -> int:
        symbol, shared = leaf.data, 1 << len(self._colours)
        if isinstance(symbol, _Copies):
            return symbol.passes
        if leaf.op == "variable" and symbol.owner != NOBODY:
            return 1 << self._colour_of[symbol.owner] | shared
        return shared if symbol.kind == "aggregate" else 0

    def _own_gradients(self, lagrangians: list[Graph]) -> tuple[Graph, Graph]:
        """dL_i/dx_i in the order of the variables, and dL_i/da in that of the copies."""
        direct, places, by_copies = [], [], []
        for colour, lagrangian in zip(self._colours, lagrangians, strict=True):
            is_alone = len(colour.variables) == len(self._variables.symbols)
            own = self._variables if is_alone else Block(colour.variables)
            slopes = graphs.filled(
                ca.gradient(lagrangian, stacked([own.graph, colour.copies.data.graph]))
            )
            mine, theirs = ca.vertsplit(slopes, [0, own.size, slopes.numel()])
            direct.append(mine)
            by_copies.append(theirs)
            places += colour.variables
        gradient = graphs.gather(stacked(direct), np.argsort(self._variables.entries(places)))
        return gradient, stacked(by_copies)

    def _copy_keys(self) -> Indices:
        """Entry k of player i's copy has the key i r + k, where r is the aggregates' size."""
        copied = [pair for colour in self._colours for pair in colour.copied]
        players = np.repeat([player for player, _ in copied], [s.size for _, s in copied])
        return players * self._aggregates.size + self._aggregates.entries([s for _, s in copied])

    def _shared_gradient(self, lagrangian: Graph, beliefs: Graph) -> Graph:
        variables, n = self._variables.graph, self._variables.size
        slopes = graphs.filled(
            ca.gradient(lagrangian, stacked([variables, self._aggregates.graph]))
        )
        if not self._aggregates.size:
            return slopes
        return slopes[:n] + ca.jtimes(beliefs, variables, slopes[n:], True)

    def _without_copies(self, blocks: list[Graph]) -> list[Graph]:
        colours, aggregates = [c for c in self._colours if c.copies.size], self._aggregates
        originals = [
            graphs.gather(aggregates.graph, aggregates.entries([s for _, s in colour.copied]))
            for colour in colours
        ]
        return (
            ca.substitute(blocks, [c.copies.data.graph for c in colours], originals)
            if colours
            else blocks
        )


def _slacks(constraints: list[Constraint]) -> list[Node]:
    return [c.relation.slack.node for c in constraints]


def _survey(
    players: list[str], stated: list[list[Node]]
) -> tuple[list[set[int]], list[list[Node]]]:
    """For each player: those whose variables it refers to, and its nodes if it has an aggregate."""
    watch, rivals, on_aggregates = CrowdWatch(players), [], []
    behind: dict[Node, set[int]] = {}  # The owners behind each given.
    for player, roots in enumerate(stated):
        found = nodes.ordered(roots, DEFINED)
        rivals.append(_owners(found))
        defined = [node for node in found if node.op in DEFINED]
        on_aggregates.append(found if any(node.op == "aggregate" for node in defined) else [])
        givens = [node for node in defined if node.op == "given"]
        for given in givens:
            if given not in behind:
                behind[given] = _owners(nodes.ordered(given.operands, DEFINED))
        watch.see(player, rivals[-1].union(*map(behind.__getitem__, givens)))
    return rivals, on_aggregates


def _owners(found: list[Node]) -> set[int]:
    return {node.data.owner for node in found if node.op == "variable"} - {NOBODY}


def _coloured(rivals: list[set[int]]) -> list[int]:
    """Greedily, so that two players differ in colour if either refers to the other."""
    colours: list[int] = []
    barred: list[set[int]] = [set() for _ in rivals]
    for player, others in enumerate(rivals):
        taken = barred[player].union(colours[other] for other in others if other < player)
        colours.append(next(colour for colour in count() if colour not in taken))
        for other in others:
            barred[other].add(colours[-1])
    return colours
