"""Trips laid on a network: which node each zone is, and which pairs no route joins."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Mask
from equilib._support.thread_pool import parallel_map
from equilib.errors import InvalidProblem, suggest
from equilib.roads.names import Name, Names, as_names, find, joined
from equilib.roads.network import Network
from equilib.roads.shortest_paths import Pairs, batched, route_totals
from equilib.roads.trip_table import TripTable
from equilib.roads.trips import by_class

_MOST_LISTED = 10


class Batch(NamedTuple):
    """Some origins of one class."""

    kind: int
    pairs: Pairs


class Zones(NamedTuple):
    names: Names
    nodes: Indices  # Places in the network's nodes; -1 for a zone that no link touches.


@dataclass(frozen=True, eq=False)
class Demand:
    """The batches are in the order of class, and then of origin."""

    classes: tuple[Any, ...]
    batches: list[Batch]
    zones: Zones
    unreachable: dict[tuple[Name, Name], float]  # The trips that were dropped, of all classes.

    def kind(self, name: Any, argument: str) -> int:
        """The class of that name. Its number may come as text, as JSON's keys do."""
        for names, key in (self.classes, name), ([*map(str, self.classes)], str(name)):
            if key in names:
                return names.index(key)
        hint = suggest(str(name), map(str, self.classes))
        raise InvalidProblem(f"{argument} names {name!r}, which is no class. {hint}")


def place_trips(network: Network, trips: Any, drop_unreachable: bool) -> Demand:
    """Trips within a zone use no link, and are left out."""
    tables = by_class(trips, network)
    by_nodes = [table.by_nodes for table in tables.values()]
    if isinstance(network.zones, Mapping) and network.zones and any(by_nodes):
        if not all(by_nodes):
            raise InvalidProblem("The trips of some classes go by nodes, and others by zones.")
        network = network.replace(zones=())
    zones, batches = _zones(network, list(tables.values())), list[Batch]()
    unreachable: dict[tuple[Name, Name], float] = {}
    for kind, table in enumerate(tables.values()):
        origins, destinations = (
            find(zones.names, at) for at in (table.origins, table.destinations)
        )
        tails, heads = zones.nodes[origins], zones.nodes[destinations]
        is_lost = (table.volumes > 0) & (origins != destinations) & (np.minimum(tails, heads) < 0)
        rows = np.flatnonzero((table.volumes > 0) & (tails != heads) & ~is_lost)
        rows = rows[np.lexsort((heads[rows], tails[rows]))]
        for k in rows[1:][(np.diff(tails[rows]) == 0) & (np.diff(heads[rows]) == 0)][:1]:
            ends = f"from {table.origins[k]} to {table.destinations[k]}"
            raise table.fault(k, f"The trips {ends} were given already, in another letter case.")
        own = _batches(network, tails[rows], heads[rows], table.volumes[rows])
        if not (has_route := _have_routes(network, own)).all():
            is_lost[rows[~has_route]], rows = True, rows[has_route]
            own = _batches(network, tails[rows], heads[rows], table.volumes[rows])
        if is_lost.any() and not drop_unreachable:
            raise _no_route(network, table, np.flatnonzero(is_lost), tails, heads)
        for k in np.flatnonzero(is_lost):
            pair = zones.names[origins[k]].item(), zones.names[destinations[k]].item()
            unreachable[pair] = unreachable.get(pair, 0.0) + float(table.volumes[k])
        batches += [Batch(kind, pairs) for pairs in own]
    if not batches:
        that = " that a route joins" if unreachable else ""
        raise InvalidProblem(f"There are no trips between different zones{that}.")
    return Demand(tuple(tables), batches, zones, unreachable)


def _zones(network: Network, tables: list[TripTable]) -> Zones:
    """Those of the network and of the trips: in a matrix's order if one has them all, or sorted."""
    declared = network.zone_names()
    known = network.nodes
    nodes: Indices = np.arange(len(known))
    if isinstance(network.zones, Mapping) and network.zones:
        known, nodes = declared, find(network.nodes, as_names("zones", [*network.zones.values()]))

    def spelt_as_known(names: Names) -> list[Name]:
        places = find(known, names)
        return np.where(places < 0, names.astype(object), known.astype(object)[places]).tolist()

    ordered = [[*dict.fromkeys(spelt_as_known(t.zones))] for t in tables]
    ordered.append(spelt_as_known(declared))
    named = {name for names in ordered for name in names}
    for table in tables:
        named.update(spelt_as_known(np.unique(joined(table.origins, table.destinations))))
    whole = next((names for names in ordered if len(names) == len(named)), None)
    names = np.unique(as_names("zones", [*named])) if whole is None else as_names("zones", whole)
    places = find(known, names)
    return Zones(names, np.where(places < 0, -1, nodes[places]))


def _batches(network: Network, tails: Indices, heads: Indices, volumes: Any) -> list[Pairs]:
    origins, rows = np.unique(tails, return_inverse=True)
    return batched(origins, rows, heads, volumes, len(network))


def _have_routes(network: Network, batches: list[Pairs]) -> Mask:
    costs = np.where(network.is_open, 0.0, np.inf)  # With equal keys, the heap has nothing to sort.
    totals = parallel_map(route_totals, [(network.graph, pairs, costs) for pairs in batches])
    return np.concatenate([np.empty(0), *totals]) < np.inf


def _no_route(
    network: Network, table: TripTable, rows: Indices, tails: Indices, heads: Indices
) -> InvalidProblem:
    origin, destination = table.origins[rows[0]], table.destinations[rows[0]]
    message = f"destination {destination} is unreachable from origin {origin}."
    message = message if table.lines is not None else f"D{message[1:]}"
    if min(tails[rows[0]], heads[rows[0]]) < 0:
        message += " " + _missing(network, origin if tails[rows[0]] < 0 else destination)
    listed = [
        f"from node {table.origins[k]} to node {table.destinations[k]}" for k in rows[:_MOST_LISTED]
    ]
    more = f", or for {len(rows) - len(listed):,} more pairs" * (len(rows) > len(listed))
    return table.fault(
        rows[0],
        f"{message} No route leads {', '.join(listed)}{more}. To leave out these "
        f"{table.volumes[rows].sum():g} trips, set drop_unreachable.",
    )


def _missing(network: Network, zone: Any) -> str:
    if isinstance(network.zones, Mapping) and network.zones:
        return f"Zone {zone} has trips, but no node on any link belongs to it."
    hint = suggest(str(zone), network.nodes.tolist()) if network.nodes.dtype.kind == "U" else ""
    return f"Node {zone} has trips, but no link touches it. {hint}".rstrip()
