"""The bushes of one scenario, carried over to another with other links, trips or classes."""

from collections import Counter

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib.roads.bushes import Bushes
from equilib.roads.network import Network
from equilib.roads.scenario import Scenario
from equilib.roads.traffic import Traffic


def starting_point(scenario: Scenario, start: Traffic | None) -> tuple[list[Bushes], Vector]:
    """Bushes for each batch, and tolls. What the start lacks is left empty."""
    network, demand, tolls = scenario.network, scenario.demand, np.zeros(len(scenario.network))
    if start is None:
        return [Bushes.empty(len(pairs.origins)) for _, pairs in demand.batches], tolls
    places, known = _same_links(start.network, network), {}
    tolls[places[places >= 0]] = start.tolls[places >= 0]
    for (kind, pairs), old in zip(start._scenario.demand.batches, start._bushes, strict=True):
        is_kept = places[old.links] >= 0
        for s, origin in enumerate(start.network.nodes[pairs.origins]):
            own = old.starts[s] + np.flatnonzero(is_kept[old.starts[s] : old.starts[s + 1]])
            links = places[old.links[own]].astype(np.uint32)
            known[start._scenario.demand.classes[kind], str(origin)] = links, old.flows[own]
    nothing, bushes = Bushes.empty(0)[1:], []
    for kind, pairs in demand.batches:
        keys = [(demand.classes[kind], str(origin)) for origin in network.nodes[pairs.origins]]
        all_links, flows = zip(*(known.pop(key, nothing) for key in keys), strict=True)
        starts = np.cumsum([0, *map(len, flows)])
        bushes.append(Bushes(starts, np.concatenate(all_links), np.concatenate(flows)))
    return bushes, tolls


def _same_links(old: Network, new: Network) -> Indices:
    """Where each old link stands in the new network, or -1. Parallel links pair off in order."""
    places = {key: link for link, key in enumerate(_keys(new))}
    return np.array([places.get(key, -1) for key in _keys(old)])


def _keys(network: Network) -> list[tuple[str, str, int]]:
    keys, counts = [], Counter[tuple[str, str]]()
    for ends in zip(map(str, network.tail.tolist()), map(str, network.head.tolist()), strict=True):
        keys.append((*ends, counts[ends]))
        counts[ends] += 1
    return keys
