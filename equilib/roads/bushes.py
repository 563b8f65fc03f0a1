"""An origin's bush: the links that carry its flow, and some shortcuts. It has no cycle.

R. B. Dial, A path-based user-equilibrium traffic assignment algorithm that obviates path storage
and enumeration, 2006. Dial's bushes span the network. These reach only the origin's destinations,
and grow by whole shortest routes.

With U(i) the cost of the dearest used route to node i, a detour from i to j joins only if
U(i) < U(j). No link of the bush lowers U, so no cycle can form. Once the bush is at equilibrium,
every detour that saves anything passes this test.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Mask, Vector
from equilib._support.jit import inner_kernel, kernel
from equilib.roads.network import Graph
from equilib.roads.shortest_paths import Pairs, Trees

_UNSEEN, _SEEN, _REACHED = 0, 1, 2


class Bushes(NamedTuple):
    """Those of a batch of origins. Origin s has the entries from starts[s] up to starts[s + 1].

    In a sorted bush, the links into a node stand together, and before all links out of it.
    """

    starts: Indices
    links: Indices
    flows: Vector

    @staticmethod
    def empty(origins: int) -> "Bushes":
        return Bushes(np.zeros(origins + 1, np.int64), np.empty(0, np.uint32), np.empty(0))

    def rows(self) -> Indices:
        """The s of each entry."""
        return np.arange(len(self.starts) - 1).repeat(np.diff(self.starts))


class _Workspace(NamedTuple):
    """For one origin at a time. The first two are indexed by link, and the rest by node."""

    is_member: Mask
    flow: Vector
    longest: Vector  # U, or -1 outside the bush.
    through: Vector
    state: Indices
    stack: Indices
    cursor: Indices  # The next of the node's entering links to look at.


def grown(
    graph: Graph, pairs: Pairs, costs: Vector, trees: Trees, old: Bushes, is_sorted: bool
) -> Bushes:
    """New sorted bushes, without idle links and with the shortest routes, that carry these trips.

    The old flows give only the shares in which traffic enters each node. So they may be missing,
    or be those of other trips or other links.
    """
    nodes, links = len(graph.is_thru), len(costs)
    room = len(old.links) + len(pairs.origins) * nodes
    new = Bushes(np.zeros_like(old.starts), np.empty(room, np.uint32), np.empty(room))
    longest, through = np.empty((2, nodes))
    state, stack, cursor = np.empty((3, nodes), np.uint32)
    work = _Workspace(
        np.empty(links, bool), np.empty(links), longest, through, state, stack, cursor
    )
    _grow(graph, pairs, costs, trees.last_link, old, is_sorted, work, new)
    return Bushes(
        new.starts, new.links[: new.starts[-1]].copy(), new.flows[: new.starts[-1]].copy()
    )


def imbalance(graph: Graph, pairs: Pairs, bushes: Bushes) -> float:
    """The most flow that appears or vanishes at any node, as a share of its origin's trips."""
    count, nodes, rows = len(pairs.origins), len(graph.is_thru), bushes.rows()
    entering, leaving = (
        np.bincount(rows * nodes + ends[bushes.links], bushes.flows, count * nodes)
        for ends in (graph.head, graph.tail)
    )
    surplus = np.subtract(entering, leaving, dtype=float).reshape(count, nodes)
    sent = np.bincount(pairs.rows(), pairs.volumes, count)
    surplus[pairs.rows(), pairs.destinations] -= pairs.volumes
    surplus[np.arange(count), pairs.origins] += sent
    return float((abs(surplus).max(axis=1) / np.where(sent > 0, sent, 1)).max())


@kernel
def _grow(
    graph: Graph,
    pairs: Pairs,
    costs: Vector,
    last_links: Indices,
    old: Bushes,
    is_sorted: bool,
    work: _Workspace,
    new: Bushes,
) -> None:
    for s in range(len(pairs.origins)):
        origin, first, last = pairs.origins[s], pairs.starts[s], pairs.starts[s + 1]
        destinations, volumes = pairs.destinations[first:last], pairs.volumes[first:last]
        links, room = old.links[old.starts[s] : old.starts[s + 1]], new.links[new.starts[s] :]
        for a in range(len(costs)):
            work.is_member[a] = False
        for k in range(old.starts[s], old.starts[s + 1]):
            a, tail = old.links[k], graph.tail[old.links[k]]
            is_allowed = costs[a] < np.inf and (graph.is_thru[tail] or tail == origin)
            work.flow[a], work.is_member[a] = old.flows[k], old.flows[k] > 0 and is_allowed
        if not is_sorted:
            links = room[: _sort(graph, origin, destinations, work, room)]
            for a in range(len(costs)):
                work.is_member[a] = False
            for a in links:
                work.is_member[a] = True
        _find_longest(graph, origin, links, costs, work)
        _add_routes(graph, origin, destinations, last_links[s], work)
        links = room[: _sort(graph, origin, destinations, work, room)]
        _load(graph, destinations, volumes, links, work, new.flows[new.starts[s] :])
        new.starts[s + 1] = new.starts[s] + len(links)


@inner_kernel
def _find_longest(
    graph: Graph, origin: int, links: Indices, costs: Vector, work: _Workspace
) -> None:
    """Find U, and drop the links that no flow leads to."""
    longest = work.longest
    for node in range(len(longest)):
        longest[node] = -1.0
    longest[origin] = 0.0
    for a in links:
        tail, head = graph.tail[a], graph.head[a]
        work.is_member[a] &= longest[tail] >= 0
        if work.is_member[a]:
            longest[head] = max(longest[head], longest[tail] + costs[a])


@inner_kernel
def _add_routes(
    graph: Graph, origin: int, destinations: Indices, last_link: Indices, work: _Workspace
) -> None:
    """A node that is new to the bush takes the U of the node at which its detour began."""
    longest, state = work.longest, work.state
    for node in range(len(state)):
        state[node] = _UNSEEN
    state[origin] = _SEEN
    for node in destinations:
        depth = 0
        while state[node] == _UNSEEN:
            state[node], work.stack[depth], depth = _SEEN, last_link[node], depth + 1
            node = graph.tail[last_link[node]]
        for k in range(depth - 1, -1, -1):
            a = work.stack[k]
            tail, head = graph.tail[a], graph.head[a]
            if not work.is_member[a] and (longest[head] < 0 or longest[tail] < longest[head]):
                work.is_member[a], work.flow[a] = True, 0.0
                longest[head] = max(longest[head], longest[tail])


@inner_kernel
def _sort(graph: Graph, origin: int, destinations: Indices, work: _Workspace, out: Indices) -> int:
    """List the members on routes to the destinations, by a search backwards. Cycles are cut."""
    state, stack, cursor, entering, count = work.state, work.stack, work.cursor, graph.entering, 0
    for node in range(len(state)):
        state[node], cursor[node] = _UNSEEN, entering.starts[node]
    state[origin] = _REACHED
    for destination in destinations:
        stack[0], depth = destination, 1 if state[destination] == _UNSEEN else 0
        while depth:
            node = stack[depth - 1]
            state[node], end = _SEEN, entering.starts[node + 1]
            for k in range(cursor[node], end):
                a = entering.links[k]
                if work.is_member[a] and state[graph.tail[a]] == _UNSEEN:
                    cursor[node], stack[depth], depth = k + 1, graph.tail[a], depth + 1
                    break
            else:
                before, depth = count, depth - 1
                for a in entering.links[entering.starts[node] : end]:
                    if work.is_member[a] and state[graph.tail[a]] == _REACHED:
                        out[count], count = a, count + 1
                state[node] = _REACHED if count > before else _SEEN
    return count


@inner_kernel
def _load(
    graph: Graph,
    destinations: Indices,
    volumes: Vector,
    links: Indices,
    work: _Workspace,
    out: Vector,
) -> None:
    """Send the trips back from their ends, in the present shares, so that every node balances."""
    through, last = work.through, len(links)
    for node in range(len(through)):
        through[node] = 0.0
    for k in range(len(destinations)):
        through[destinations[k]] = volumes[k]
    while last:
        head, first, entering = graph.head[links[last - 1]], last, 0.0
        while first and graph.head[links[first - 1]] == head:
            first, entering = first - 1, entering + work.flow[links[first - 1]]
        for k in range(first, last):
            share = work.flow[links[k]] / entering if entering else 1.0  # A new node has one link.
            out[k] = share * through[head]
            through[graph.tail[links[k]]] += out[k]
        last = first
