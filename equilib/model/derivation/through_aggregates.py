"""What each player does to its own cost by moving the aggregates s(x).

For a variable x_j of player i, that is the sum over k of dL_i/ds_k times ds_k/dx_j.
"""

import casadi as ca
import numpy as np

from equilib._support.arrays import Indices
from equilib.model.algebra.graphs import Graph, filled, gather, scatter, stacked
from equilib.model.derivation.layout import Block
from equilib.model.derivation.operators import Aggregates
from equilib.model.derivation.sweeps import count_sweeps


def through_aggregates(
    aggregates: Aggregates,
    definitions: Graph,
    variables: Block,
    parameters: Graph,
    slopes: Graph,
    key: Indices,
) -> Graph:
    """For all players' variables. `slopes` holds dL_i/ds_k where `key` is i r + k.

    The graph of s is passed over once for each player or once for each sweep, whichever are fewer.
    """
    derivative, owners, r = aggregates.derivative, variables.owners, aggregates.size
    players, n = int(owners.max()) + 1, int(np.count_nonzero(owners >= 0))
    is_numeric = derivative.is_constant and not derivative.moved_by.any()
    if not is_numeric and players <= count_sweeps(derivative.pattern):
        parts = []
        for player in range(players):
            own = stacked([symbol.graph for symbol in variables.symbols if symbol.owner == player])
            ours = np.flatnonzero(key // r == player)
            seed = scatter(gather(slopes, ours), key[ours] % r, r) if len(ours) else ca.MX(r, 1)
            parts.append(filled(ca.jtimes(definitions, own, seed, True)))
        return stacked(parts)
    aggregate, variable = derivative.pattern.tocoo().coords
    wanted, order = owners[variable] * r + aggregate, np.argsort(key)
    found = order[np.searchsorted(key, wanted, sorter=order).clip(max=len(key) - 1)]
    ours = np.flatnonzero((key[found] == wanted) & (wanted >= 0))
    moves = gather(derivative.entries(variables.graph, parameters), ours)
    return scatter(moves * gather(slopes, found[ours]), variable[ours], n)
