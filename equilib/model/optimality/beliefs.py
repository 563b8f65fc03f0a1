"""A model's costs as its players see them, with givens held. It pickles."""

import numpy as np

from equilib._support import tape_passes
from equilib._support.arrays import Indices, Mask, Matrix, Vector
from equilib.model.derivation.kkt_conditions import Derivation
from equilib.model.derivation.operators import joined
from equilib.model.parts import NOBODY
from equilib.model.scalar import adjoints
from equilib.model.scalar.graph import TapedFunction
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
        self._costs, held = d.costs_at, [d.at.parameters, d.at.givens]
        if d.givens.size:
            self._costs = d.graph.function(d.at.costs, [d.at.variables, *held])
        self._lone_costs = _lone_costs(d, held, self._suspects & ~self._confined)

    def around(self, x: Vector, parameters: Vector, suspects: Mask | bool = False) -> LocalGame:
        operator, n = self._operator, self._n
        held = np.concatenate([parameters, self._givens(x[:n], parameters)])
        aggregates = operator.aggregates_at(x, held) if len(self._players) > _FEW else x[:0]
        return LocalGame(
            self._players,
            self._suspects | suspects,
            lambda point: operator(point, held),
            lambda point: joined(*operator.jacobian(point, held)),
            lambda player, point: float(self._costs(point[:n], held)[player]),
            lambda points: self._lone_costs.at_rows(points[:, :n], x[:n], aggregates, held),
            self._owners,
            self._confined,
        )


def believed_jacobian(d: Derivation, x: Vector, parameters: Vector) -> Matrix:
    """Its diagonal blocks are the players' Hessians."""
    held = np.concatenate([parameters, d.givens_at(x[: d.variables.size], parameters)])
    return joined(*d.believed.jacobian(x, held))


def _lone_costs(d: Derivation, held: list[Indices], wanted: Mask) -> TapedFunction:
    """Each cost at a second copy of the player's own variables, and at everyone else's as they are.

    What a player can move in its cost is copied for that player.
    """
    graph, at = d.graph.copy(), d.at
    aggregates = at.aggregates if len(wanted) > _FEW else at.aggregates[:0]
    fixed, moves = np.concatenate([aggregates, at.givens]), graph.reserve(d.variables.size)
    roles, costs = adjoints.ownership(graph, at.variables, d.owners, fixed), at.costs * wanted
    moved = adjoints.dependents(graph, costs, roles)
    stand_ins, first = np.zeros(len(roles), int), graph.size
    stand_ins[at.variables] = moves
    graph.reserve(len(moved.nodes))
    tape_passes.copy_dependents(graph.nodes, first, moved, stand_ins, np.full(len(roles), -1))
    copies = np.where(np.diff(moved.starts) > 0, first + moved.starts[1:] - 1, costs)
    return graph.function(copies, [moves, at.variables, aggregates, *held])
