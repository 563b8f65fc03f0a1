"""A model's costs as its players see them, with givens held. It is compiled, so it pickles."""

import casadi as ca
import numpy as np

from equilib._support.arrays import Mask, Matrix, Vector
from equilib.model.algebra.graphs import Compiled, Graph, stacked, substituted
from equilib.model.derivation.kkt_conditions import Derivation
from equilib.model.derivation.operators import joined
from equilib.model.parts import NOBODY, Symbol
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
        costs = through_aggregates(d, stacked([cost.graph for cost in d.costs]))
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


def through_aggregates(d: Derivation, graph: Graph) -> Graph:
    aggregates = d.aggregates.symbols
    return substituted(graph, [s.graph for s in aggregates], [s.belief for s in aggregates])


def _lone_costs(d: Derivation, held: Graph, wanted: Mask) -> Compiled:
    """Each cost at the player's own variables, and at a second copy of everyone else's."""
    others = ca.MX.sym("others", d.variables.size)
    copies = dict(zip(d.variables.symbols, ca.vertsplit(others, d.variables.starts), strict=True))
    costs = [ca.MX(0.0)] * len(wanted)
    for player in np.flatnonzero(wanted).tolist():
        cost = d.costs[player].graph
        cost = through_aggregates(d, cost) if len(wanted) <= _FEW else cost
        rivals: list[Symbol] = [
            s for s in d.parts.symbols_in(cost) if s.kind == "variable" and s.owner != player
        ]
        costs[player] = substituted(cost, [s.graph for s in rivals], [copies[s] for s in rivals])
    return Compiled([d.variables.graph, others, d.aggregates.graph, held], stacked(costs))
