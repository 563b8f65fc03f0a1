"""Derivatives as further nodes of a graph, by reverse passes.

    adjoint[root] = 1        adjoint[operand] += adjoint[node] * d node / d operand

One call serves many roots, each with unknowns of its own, as the players' Lagrangians have.
"""

from typing import Any, NamedTuple

import numpy as np

from equilib._support import tape_passes as passes
from equilib._support.arrays import Indices
from equilib._support.csr import INDEX
from equilib._support.memory import require_memory
from equilib._support.tape import Op
from equilib._support.tape_passes import EVERYONE, FIXED, INNER, ZERO, Dependents
from equilib.model.scalar.formulas import PARTIALS, Scalars
from equilib.model.scalar.graph import NOTHING, ScalarGraph

_GROWTH = 8  # Of a list that proved too short. The failed passes add little to the last.


class Slopes(NamedTuple):
    """For each root and each unknown in it: the root's number, the unknown, and the derivative."""

    roots: Indices
    unknowns: Indices
    nodes: Indices


def ownership(
    graph: ScalarGraph, unknowns: Indices, owners: Any = EVERYONE, fixed: Indices = NOTHING
) -> Indices:
    """Which root may move each unknown. No pass looks into an unknown or a `fixed` node."""
    roles = np.full(graph.size, INNER, np.int32)
    roles[unknowns], roles[fixed], roles[ZERO] = owners, FIXED, FIXED
    return roles


def dependents(graph: ScalarGraph, roots: Indices, roles: Indices) -> Dependents:
    """For each root, the nodes in it that hold one of its unknowns."""
    found = dependents_within(graph, roots, roles, len(roots) * graph.size)
    assert found is not None
    return found


def dependents_within(
    graph: ScalarGraph, roots: Indices, roles: Indices, limit: int
) -> Dependents | None:
    capacity = min(2 * graph.size, limit)
    while True:
        require_memory(capacity, "The model's derivatives", "Name its sums with model.aggregate.")
        out = Dependents(np.zeros(len(roots) + 1, int), np.empty(capacity, INDEX))
        marks, stack = np.zeros(len(roles), INDEX), np.empty(len(roles), INDEX)
        if (count := passes.find_dependents(graph.nodes, roots, roles, marks, stack, out)) >= 0:
            return Dependents(out.starts, out.nodes[:count])
        if capacity == limit:
            return None
        capacity = min(_GROWTH * capacity, limit)


def slopes(graph: ScalarGraph, moved: Dependents, roles: Indices) -> Slopes:
    is_inner, places = roles.take(moved.nodes) == INNER, np.full(len(roles), -1)
    partials, adjoints = _partials(graph, moved.nodes[is_inner]), np.empty(len(is_inner), int)
    graph.make_room(4 * len(is_inner))  # A product and a sum for each of two operands.
    graph.size = passes.pull_back(
        graph.nodes, graph.size, moved, is_inner, partials, places, adjoints
    )
    leaves = np.flatnonzero(~is_inner)
    roots = moved.starts.searchsorted(leaves, side="right") - 1
    return Slopes(roots, moved.nodes[leaves], adjoints[leaves])


def gradient(
    graph: ScalarGraph, roots: Indices, unknowns: Indices, fixed: Indices = NOTHING
) -> Indices:
    """That of the sum of the roots."""
    total = graph.total(roots)
    roles = ownership(graph, unknowns, EVERYONE, fixed)
    return laid_out(slopes(graph, dependents(graph, total, roles), roles), unknowns)


def tangents(
    graph: ScalarGraph, roots: Indices, unknowns: Indices, rates: Indices, fixed: Indices = NOTHING
) -> Indices:
    """J rates, as the gradient in w of rates' (J' w)."""
    weights = graph.reserve(len(roots))
    pulled = gradient(graph, graph.append(Op.MUL, weights, roots), unknowns, fixed)
    return gradient(graph, graph.append(Op.MUL, rates, pulled), weights)


def laid_out(found: Slopes, unknowns: Indices) -> Indices:
    """The slopes in these unknowns, each of which one root at most has moved."""
    nodes = np.zeros(1 + max(unknowns.max(initial=0), found.unknowns.max(initial=0)), int)
    nodes[found.unknowns] = found.nodes
    return nodes[unknowns]


def _partials(graph: ScalarGraph, nodes: Indices) -> Indices:
    """The node of the partial derivative along each edge from these nodes."""
    partials, ops = np.zeros(2 * graph.size, INDEX), np.zeros(graph.size, np.uint8)
    ops[nodes] = graph.nodes.ops.take(nodes)
    curved = np.flatnonzero(ops > Op.MUL.value)
    ops = ops[curved]
    for op in PARTIALS.keys() & np.flatnonzero(np.bincount(ops)).tolist():
        at = curved[ops == op]
        a, b, v = (Scalars(graph, k) for k in (graph.nodes.left[at], graph.nodes.right[at], at))
        for side, partial in enumerate(PARTIALS[op](a, b, v)):
            partials[2 * at + side] = partial.at
    return partials
