"""The kernels of Algorithm B. A stream's bush is a set of links with its flow and no cycle."""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Mask, Vector
from equilib._support.jit import inner_kernel, kernel
from equilib.problems.roads.network import LEAST_LOAD, Star
from equilib.verdict.sizes import CANCELLED

_CRUMB = 1e-13  # Of the flow into a node, or of a shift: what rounding leaves behind.
_ROUNDING = 2.0**-51  # Of a route's cost.


class Links(NamedTuple):
    """A driver pays its value of time times `time`, plus `price`. Limits are held by penalties."""

    tail: Indices
    head: Indices
    leaving: Star
    base: Vector  # time = base + rise * (total * per_capacity) ** power.
    rise: Vector
    per_capacity: Vector
    power: Vector
    fixed: Vector
    limit: Vector
    toll: Vector
    penalty: Vector
    total: Vector
    time: Vector
    slope: Vector
    price: Vector


class Bushes(NamedTuple):
    """One row or entry for each stream."""

    origin: Indices
    worth: Vector
    usable: Mask
    demand: Vector
    flow: Vector
    links: Indices  # Those of the bush, such that all links into a node come before any out of it.
    core: Indices  # Those of them that lead to a node where routes meet.
    counts: Indices  # Of both.
    excess: Vector  # How much dearer than need be a route was, relatively, when last looked at.


class Labels(NamedTuple):
    """Room for one stream at a time."""

    least: Vector
    most: Vector
    through: Vector
    cheapest: Indices  # The last link of the route whose cost is `least`.
    dearest: Indices
    rank: Indices
    queue: Indices
    member: Mask
    keys: Vector


@inner_kernel
def _load(roads: Links, a: int, total: float) -> None:
    roads.total[a], power = total, roads.power[a]
    load = max(total * roads.per_capacity[a], 0.0)
    steep = load * load * load if power == 4 else max(load, LEAST_LOAD) ** (power - 1)
    grown = steep * load if power == 4 or load >= LEAST_LOAD else load**power
    roads.time[a] = roads.base[a] + roads.rise[a] * grown
    roads.slope[a] = roads.rise[a] * power * steep * roads.per_capacity[a]
    if roads.penalty[a]:
        pressure = roads.toll[a] + roads.penalty[a] * (total - roads.limit[a])
        roads.price[a] = roads.fixed[a] + max(pressure, 0.0)


@kernel
def load_all(roads: Links) -> None:
    for a in range(len(roads.total)):
        _load(roads, a, roads.total[a])


@inner_kernel
def _shortest(roads: Links, bushes: Bushes, s: int, labels: Labels) -> None:
    """Dijkstra's method, with a binary heap in which a node may stand several times."""
    least, nodes, keys, worth = labels.least, labels.queue, labels.keys, bushes.worth[s]
    for node in range(len(least)):
        least[node], labels.cheapest[node] = np.inf, -1
    nodes[0], keys[0], least[bushes.origin[s]], size = bushes.origin[s], 0.0, 0.0, 1
    while size:
        node, cost, at, size = nodes[0], keys[0], 0, size - 1
        while 2 * at + 1 < size:
            child = 2 * at + 1 + (2 * at + 2 < size and keys[2 * at + 2] < keys[2 * at + 1])
            if keys[child] >= keys[size]:
                break
            nodes[at], keys[at], at = nodes[child], keys[child], child
        nodes[at], keys[at] = nodes[size], keys[size]
        if cost > least[node]:
            continue
        for a in roads.leaving.links[roads.leaving.starts[node] : roads.leaving.starts[node + 1]]:
            head, reach = roads.head[a], cost + (worth * roads.time[a] + roads.price[a])
            if bushes.usable[s, a] and reach < least[head]:
                least[head], labels.cheapest[head], at, size = reach, a, size, size + 1
                while at and keys[(at - 1) // 2] > reach:
                    nodes[at], keys[at], at = (
                        nodes[(at - 1) // 2],
                        keys[(at - 1) // 2],
                        (at - 1) // 2,
                    )
                nodes[at], keys[at] = head, reach


@kernel
def find_distances(
    first: int, last: int, labels: Labels, roads: Links, bushes: Bushes, out: Vector
) -> None:
    for s in range(first, last):
        _shortest(roads, bushes, s, labels)
        for node in range(len(labels.least)):
            out[s, node] = labels.least[node]


@inner_kernel
def _sort(roads: Links, bushes: Bushes, s: int, labels: Labels) -> bool:
    """Make the `member` links the bush, unless they hold a cycle."""
    member, waiting, queue, links = labels.member, labels.rank, labels.queue, bushes.links[s]
    leads_to_meeting, wanted = labels.dearest, 0
    for node in range(len(waiting)):
        waiting[node] = 0
    for a in range(len(member)):
        waiting[roads.head[a]] += member[a]
        wanted += member[a]
    for node in range(len(waiting)):
        leads_to_meeting[node] = waiting[node] > 1
    queue[0], done, size, count = bushes.origin[s], 0, 1, 0
    while done < size:
        node, done = queue[done], done + 1
        for a in roads.leaving.links[roads.leaving.starts[node] : roads.leaving.starts[node + 1]]:
            if member[a]:
                links[count], count, head = a, count + 1, roads.head[a]
                waiting[head] -= 1
                queue[size], size = head, size + (waiting[head] == 0)
    for at in range(count - 1, -1, -1):
        leads_to_meeting[roads.tail[links[at]]] |= leads_to_meeting[roads.head[links[at]]]
    core = 0
    for a in links[:count]:
        bushes.core[s, core], core = a, core + leads_to_meeting[roads.head[a]]
    bushes.counts[s, 0], bushes.counts[s, 1] = count, core
    return count == wanted


@inner_kernel
def _label(roads: Links, bushes: Bushes, s: int, labels: Labels, links: Indices) -> None:
    """The cheapest route to each node, and the dearest that has flow."""
    least, most, flow, worth = labels.least, labels.most, bushes.flow[s], bushes.worth[s]
    for a in links:
        least[roads.head[a]], most[roads.head[a]] = np.inf, -np.inf
    least[bushes.origin[s]] = most[bushes.origin[s]] = labels.rank[bushes.origin[s]] = 0
    for at in range(len(links)):
        a = links[at]
        tail, head, cost = roads.tail[a], roads.head[a], worth * roads.time[a] + roads.price[a]
        labels.rank[head] = at + 1
        if not least[tail] + cost >= least[head]:
            least[head], labels.cheapest[head] = least[tail] + cost, a
        if flow[a] > 0 and most[tail] + cost > most[head]:
            most[head], labels.dearest[head] = most[tail] + cost, a


@inner_kernel
def _balance(roads: Links, bushes: Bushes, s: int, labels: Labels) -> None:
    """Send the trips back from their ends, in the present shares, so that every node balances."""
    flow, links = bushes.flow[s], bushes.links[s, : bushes.counts[s, 0]]
    entering, through = labels.keys, labels.through
    for node in range(len(through)):
        entering[node], through[node] = 0.0, bushes.demand[s, node]
    for a in links:
        entering[roads.head[a]] += flow[a] if labels.most[roads.tail[a]] > -np.inf else 0.0
    for at in range(len(links) - 1, -1, -1):
        a = links[at]
        tail, head = roads.tail[a], roads.head[a]
        share = 1.0 * (a == labels.cheapest[head])
        if entering[head] > 0:
            share = flow[a] / entering[head] if labels.most[tail] > -np.inf else 0.0
        change = share * through[head] - flow[a]
        flow[a] = share * through[head]
        through[tail] += flow[a]
        if abs(change) > _CRUMB * roads.total[a]:
            _load(roads, a, roads.total[a] + change)


@kernel
def plant(first: int, last: int, labels: Labels, roads: Links, bushes: Bushes) -> None:
    """Make each bush from the stream's present flow, or from shortest routes if that circles."""
    for s in range(first, last):
        flow, member = bushes.flow[s], labels.member
        _shortest(roads, bushes, s, labels)
        for afresh in range(2):
            for node in range(len(labels.through)):
                labels.through[node] = 0.0
            for a in range(len(member)):
                if afresh and flow[a]:
                    _load(roads, a, roads.total[a] - flow[a])
                    flow[a] = 0.0
                labels.through[roads.head[a]] += flow[a]
            for a in range(len(member)):
                head = roads.head[a]
                member[a] = flow[a] > 0 or (
                    labels.cheapest[head] == a and labels.through[head] == 0
                )
            if _sort(roads, bushes, s, labels):
                break
        _label(roads, bushes, s, labels, bushes.links[s, : bushes.counts[s, 0]])
        _balance(roads, bushes, s, labels)


@kernel
def grow(first: int, last: int, labels: Labels, roads: Links, bushes: Bushes) -> float:
    """Drop idle links, add shortcuts, and shift flow. Return the largest relative saving seen."""
    least, longest, member, worst = labels.least, labels.through, labels.member, 0.0
    for s in range(first, last):
        flow, worth, links = bushes.flow[s], bushes.worth[s], bushes.links[s, : bushes.counts[s, 0]]
        _label(roads, bushes, s, labels, links)
        _balance(roads, bushes, s, labels)
        for a in range(len(member)):
            member[a] = False
        for node in range(len(longest)):
            longest[node] = 0.0
        for a in links:
            tail, head = roads.tail[a], roads.head[a]
            if flow[a] > 0 or labels.cheapest[head] == a:
                member[a], cost = True, worth * roads.time[a] + roads.price[a]
                longest[head] = max(longest[head], longest[tail] + cost)
        for a in range(len(member)):
            if bushes.usable[s, a]:
                tail, head = roads.tail[a], roads.head[a]
                cost = worth * roads.time[a] + roads.price[a]
                saving = least[head] - (least[tail] + cost)
                # Every link leads to a node with a longer longest route, so no cycle can form.
                if saving > _ROUNDING * least[head] and longest[tail] < longest[head]:
                    member[a] = True
                error = abs(saving) if flow[a] > 0 else saving
                if error > worst * (cost + CANCELLED * least[head]):
                    worst = error / (cost + CANCELLED * least[head])
        _sort(roads, bushes, s, labels)
        _equalize(roads, bushes, s, labels)
    return worst


@kernel
def equalize(
    first: int, last: int, labels: Labels, roads: Links, bushes: Bushes, above: float
) -> None:
    """Shift flow within each bush whose excess is `above` this."""
    for s in range(first, last):
        if bushes.excess[s] > above:
            _equalize(roads, bushes, s, labels)


@inner_kernel
def _equalize(roads: Links, bushes: Bushes, s: int, labels: Labels) -> None:
    """Wherever two routes meet, move flow from the dearest to the cheapest by a Newton step."""
    flow, worth, links = bushes.flow[s], bushes.worth[s], bushes.core[s, : bushes.counts[s, 1]]
    _label(roads, bushes, s, labels, links)
    rank, path, excess = labels.rank, labels.queue, 0.0
    for at in range(len(links) - 1, -1, -1):
        node = roads.head[links[at]]
        gain = labels.most[node] - labels.least[node]
        if rank[node] != at + 1 or not gain > _ROUNDING * labels.least[node]:
            continue
        if labels.cheapest[node] == labels.dearest[node]:
            continue
        # Walk both routes back to where they part. The cheap one's links are stored inverted.
        cheap, dear, count, room, stiffness, gain = node, node, 0, np.inf, 0.0, 0.0
        while cheap != dear or not count:
            if rank[dear] >= rank[cheap]:
                a = path[count] = labels.dearest[dear]
                dear, room, sign = roads.tail[a], min(room, flow[a]), 1.0
            else:
                a = labels.cheapest[cheap]
                cheap, path[count], sign = roads.tail[a], ~a, -1.0
            gain += sign * (worth * roads.time[a] + roads.price[a])
            stiffness += worth * roads.slope[a] + roads.penalty[a] * (
                roads.price[a] > roads.fixed[a]
            )
            count += 1
        if gain > 0 and room > 0:
            excess = max(excess, gain / labels.most[node])
            _shift(roads, flow, worth, path[:count], min(room, gain / stiffness), gain)
    bushes.excess[s] = excess


@inner_kernel
def _shift(
    roads: Links, flow: Vector, worth: float, path: Indices, step: float, gain: float
) -> None:
    """Where times are steep, Newton's step may go much too far. It is then halved."""
    change = step
    for _ in range(60):
        left = whole = 0.0
        for entry in path:
            a, sign = (entry, 1.0) if entry >= 0 else (~entry, -1.0)
            flow[a] -= sign * change
            flow[a] *= flow[a] > _CRUMB * step
            _load(roads, a, roads.total[a] - sign * change)
            cost = worth * roads.time[a] + roads.price[a]
            left, whole = left + sign * cost, whole + cost
        if left >= -gain / 2 - 4 * _ROUNDING * whole:
            return
        step /= 2
        change = -step
