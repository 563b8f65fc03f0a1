"""A model's costs as its players see them, with givens held. It is compiled, so it pickles."""

from functools import partial
from types import SimpleNamespace

import casadi as ca
import numpy as np

from equilib._support.arrays import Mask, Matrix, Vector
from equilib.model.algebra import nodes
from equilib.model.algebra.graphs import Compiled, Graph, stacked
from equilib.model.algebra.nodes import Node
from equilib.model.algebra.vectorize import graph_of
from equilib.model.derivation.kkt_conditions import Derivation
from equilib.model.derivation.operators import joined
from equilib.model.parts import NOBODY
from equilib.problems.local_game import LocalGame
from equilib.problems.players import Players

# With more players, each one's own effect on the aggregates is left out of `lone_costs`. The work
# would grow as their number squared, and a gain is confirmed exactly in any case.
_FEW = 32


class Beliefs:
    """`quadratic` marks the players whose costs are."""

    def __init__(self, d: Derivation, players: Players, quadratic: Mask) -> None:
        self._players, self._operator, self._givens = players, d.believed, d.givens_at
        self._n, self._owners = d.variables.size, d.multipliers.owners
        self._suspects, self._confined = ~quadratic, np.zeros(len(players), bool)
        for relation, multiplier in d.paired:
            if relation.slack.degree > 1:
                whom = slice(None) if multiplier.owner == NOBODY else multiplier.owner
                self._suspects[whom] = True
                self._confined[whom] |= relation.is_equality
        held = stacked([d.parameters.graph, d.givens.graph])
        costs = d.graph_of(d.costs, keep=("given",))
        self._costs = Compiled([d.variables.graph, held], costs)
        self._lone_costs = _lone_costs(d, held, self._suspects & ~self._confined)

    def around(self, x: Vector, parameters: Vector, suspects: Mask | bool = False) -> LocalGame:
        operator, n = self._operator, self._n
        held = np.concatenate([parameters, self._givens(x[:n], parameters)])
        aggregates = operator.extended(x, held)[len(x) :]
        return LocalGame(
            self._players,
            self._suspects | suspects,
            lambda point: operator(point, held),
            lambda point: joined(*operator.jacobian(point, held)),
            lambda player, point: float(self._costs(point[:n], held)[player]),
            lambda point: self._lone_costs(point[:n], x[:n], aggregates, held),
            self._owners,
            self._confined,
        )


def believed_jacobian(d: Derivation, x: Vector, parameters: Vector) -> Matrix:
    """Its diagonal blocks are the players' Hessians."""
    held = np.concatenate([parameters, d.givens_at(x[: d.variables.size], parameters)])
    return joined(*d.believed.jacobian(x, held))


def _lone_costs(d: Derivation, held: Graph, wanted: Mask) -> Compiled:
    """Each cost at the player's own variables, and at a second copy of everyone else's."""
    others = SimpleNamespace(graph=ca.MX.sym("others", d.variables.size))
    copies = Node("variable", (), d.variables.size, 1, others)
    keep = ("given",) if len(wanted) <= _FEW else nodes.DEFINED

    def copy_of_rival(player: int, node: Node) -> Node | None:
        if node.op != "variable" or node.data.owner == player:
            return None
        span = d.variables.spans[node.data]
        return nodes.gathered(copies, np.arange(span.start, span.stop))

    costs = [nodes.constant(np.zeros(1))] * len(wanted)
    for player in np.flatnonzero(wanted).tolist():
        cost = d.costs[player].node
        changed = nodes.rewritten(nodes.ordered([cost], keep), partial(copy_of_rival, player))
        costs[player] = changed.get(cost, cost)
    inputs = [d.variables.graph, others.graph, d.aggregates.graph, held]
    return Compiled(inputs, graph_of(costs, keep))
