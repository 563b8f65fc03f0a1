"""The pairs of alternative segments in each bush, between which flow can shift.

The fullest link into each node makes a tree. Each other link of the bush ends one segment, and the
tree's route to the same node is the other, back to where they part. Every change of the origin's
flows is a sum of shifts between these, and the tree's links are the least likely to run dry.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib._support.jit import kernel
from equilib.roads.bushes import Bushes
from equilib.roads.network import Graph


class Segments(NamedTuple):
    """Pair p has two segments: slots[cuts[2 p]:cuts[2 p + 1]], and from there to cuts[2 p + 2].

    A slot is one origin's use of one link. Costs are in time, and flows in car equivalents.
    """

    cuts: Indices
    slots: Indices
    surcharge: Vector  # For each pair, the first segment's charges less the second's.
    toll_weight: Vector  # For each pair, the time that its drivers would give for a unit of toll.
    link: Indices  # For each slot.
    flow: Vector  # For each slot.


class _Workspace(NamedTuple):
    parent: Indices  # For each node, the entry of its link in the tree; -1 for the origin.
    second: Indices  # The entries of the second segment, while the first is being written.
    slot: Indices  # For each entry of the bushes, or -1.
    entry: Indices  # For each slot.


def find_segments(
    graph: Graph, origins: Indices, bushes: Bushes, charges: Vector, toll_weight: float, cars: float
) -> tuple[Segments, Indices]:
    """The pairs of a batch whose vehicles count as so many cars; and each slot's entry in it."""
    size, nodes = len(bushes.links), len(graph.is_thru)
    cuts, surcharge, room = np.zeros(2 * size + 1, np.int64), np.empty(size), 4 * size
    while True:
        slots, (parent, second) = np.empty(room, np.uint32), np.empty((2, nodes), np.int64)
        work = _Workspace(parent, second, np.full(size, -1), np.empty(size, np.int64))
        pairs, used = _trace(graph, origins, bushes, charges, work, cuts, slots, surcharge)
        if (needed := cuts[2 * pairs]) <= room:
            break
        room = needed
    entries = work.entry[:used].astype(np.uint32)
    own = cuts[: 2 * pairs + 1].copy(), slots[:needed].copy(), surcharge[:pairs].copy()
    weights = np.full(pairs, toll_weight)
    return Segments(*own, weights, bushes.links[entries], cars * bushes.flows[entries]), entries


def joined(parts: Sequence[Segments]) -> Segments:
    """The pairs of all batches, with their slots in the same order."""
    if len(parts) == 1:
        return parts[0]
    cuts, slots, length, used = list[Indices]([np.zeros(1, np.int64)]), [], 0, 0
    for part in parts:
        cuts.append(part.cuts[1:] + length)
        slots.append(part.slots + np.uint32(used))
        length, used = length + len(part.slots), used + len(part.link)
    rest = list(zip(*parts, strict=True))[2:]
    return Segments(np.concatenate(cuts), np.concatenate(slots), *map(np.concatenate, rest))


@kernel
def _trace(
    graph: Graph,
    origins: Indices,
    bushes: Bushes,
    charges: Vector,
    work: _Workspace,
    cuts: Indices,
    slots: Indices,
    surcharge: Vector,
) -> tuple[int, int]:
    """Return the counts of pairs and of slots. If `slots` is too short, `cuts` says by how much."""
    links, parent, pairs, length, used = bushes.links, work.parent, 0, 0, 0
    for s in range(len(origins)):
        first, last = bushes.starts[s], bushes.starts[s + 1]
        parent[origins[s]] = -1
        for k in range(first, last):
            head = graph.head[links[k]]
            is_first = k == first or head != graph.head[links[k - 1]]
            if is_first or bushes.flows[k] > bushes.flows[parent[head]]:
                parent[head] = k
        for k in range(last - 1, first - 1, -1):
            ours, theirs, count, difference = k, parent[graph.head[links[k]]], 0, 0.0
            if ours == theirs:
                continue
            while ours != theirs:  # The bush is sorted, so the later entry is not yet shared.
                entry = max(ours, theirs)
                if work.slot[entry] < 0:
                    work.slot[entry], work.entry[used], used = used, entry, used + 1
                if entry == ours:
                    slots[min(length, len(slots) - 1)], length = work.slot[entry], length + 1
                    ours = parent[graph.tail[links[entry]]]
                    difference += charges[links[entry]]
                else:
                    work.second[count], count = work.slot[entry], count + 1
                    theirs = parent[graph.tail[links[entry]]]
                    difference -= charges[links[entry]]
            cuts[2 * pairs + 1] = length
            for slot in work.second[:count]:
                slots[min(length, len(slots) - 1)], length = slot, length + 1
            cuts[2 * pairs + 2], surcharge[pairs], pairs = length, difference, pairs + 1
    return pairs, used
