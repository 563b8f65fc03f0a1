"""The gradient of each player's Lagrangian in its own variables.

    L_i = cost_i - multipliers_i' slacks_i        F_i = dL_i/dx_i + (da/dx_i)' dL_i/da

where a are the aggregates, which dL_i/dx_i holds still. The shared constraints have a Lagrangian of
their own, whose gradient every player adds. Givens are held still throughout.

Each of a few players has one reverse pass, which goes on through the aggregates. For many players
that would cost their number squared, so da/dx is found once, by a pass for each aggregate.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices
from equilib._support.tape import Op
from equilib._support.tape_passes import EVERYONE
from equilib.model.scalar import adjoints
from equilib.model.scalar.adjoints import Slopes
from equilib.model.scalar.graph import ScalarGraph

_FEW = 16  # About so many visits to a node cost as much as making a node and using it.


class Choices(NamedTuple):
    """The players' variables in a graph, whose they are, and what else a Lagrangian may hold."""

    variables: Indices
    owners: Indices
    aggregates: Indices
    givens: Indices


def own_gradients(graph: ScalarGraph, lagrangians: Indices, choices: Choices) -> Indices:
    variables, owners, aggregates, givens = choices
    is_crowd = len(lagrangians) > _FEW and len(aggregates)
    if is_crowd and (moves := _slopes_of_aggregates(graph, choices, len(lagrangians))):
        return _by_chain_rule(graph, lagrangians, choices, moves)
    roles = adjoints.ownership(graph, variables, owners, givens)
    moved = adjoints.dependents(graph, lagrangians, roles)
    return adjoints.laid_out(adjoints.slopes(graph, moved, roles), variables)


def _slopes_of_aggregates(graph: ScalarGraph, choices: Choices, players: int) -> Slopes | None:
    """da/dx; or None if the aggregates share so much that a pass for each player is cheaper."""
    total = graph.total(choices.aggregates)
    roles = adjoints.ownership(graph, choices.variables, EVERYONE, choices.givens)
    size = len(adjoints.dependents(graph, total, roles).nodes)
    moved = adjoints.dependents_within(graph, choices.aggregates, roles, players * size // _FEW)
    return moved and adjoints.slopes(graph, moved, roles)


def _by_chain_rule(
    graph: ScalarGraph, lagrangians: Indices, choices: Choices, moves: Slopes
) -> Indices:
    variables, owners, aggregates, givens = choices
    roles = adjoints.ownership(graph, variables, owners, givens)
    roles[aggregates] = EVERYONE
    direct = adjoints.slopes(graph, adjoints.dependents(graph, lagrangians, roles), roles)
    movers = roles[moves.unknowns].astype(int)
    found = _positions(direct, movers, aggregates[moves.roots])
    felt, places = found >= 0, np.zeros(len(roles), int)
    places[variables] = np.arange(len(variables))
    products = graph.append(Op.MUL, direct.nodes[found[felt]], moves.nodes[felt])
    through = graph.sums(places[moves.unknowns[felt]], products, len(variables))
    return graph.append(Op.ADD, adjoints.laid_out(direct, variables), through, 1.0)


def _positions(slopes: Slopes, roots: Indices, unknowns: Indices) -> Indices:
    """Where the slope of each of these roots in its unknown stands; or -1."""
    keys, sought = slopes.roots << 32 | slopes.unknowns, roots << 32 | unknowns
    order = np.append(keys.argsort(), -1)
    found = order[keys.searchsorted(sought, sorter=order[:-1])]
    return np.where(np.append(keys, -1)[found] == sought, found, -1)
