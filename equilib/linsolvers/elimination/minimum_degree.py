"""Approximate minimum degree (Amestoy, Davis and Duff, 1996).

An eliminated node p becomes an element: the clique L_p of the variables that it touched. A variable
i lists its elements E_i, and the variables A_i that no element joins it to. After each pivot, the
degree of each i in L_p is bounded by

    |A_i| + |L_p \\ i| + sum over the other e in E_i of |L_e \\ L_p|.

Variables with equal lists merge into one supervariable. All sizes count the merged variables.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices
from equilib._support.jit import inlined_kernel, monomorphic_kernel

_NONE = -1
_ABSORBED = 0  # The mark of an element that lies within a later one.


class _Graph(NamedTuple):
    """The quotient graph. A variable's list is in `lists`, and an element's in `cliques`."""

    lists: Indices  # E_i, and then A_i.
    cliques: Indices
    mark: Indices  # Of an element: stamp + |L_e \ L_p|, if it meets L_p.
    start: Indices  # This and the rest are by node, as `mark` is.
    length: Indices
    elements: Indices  # The length of E_i.
    weight: Indices  # The variables that it stands for; negated in L_p, and 0 once it is gone.
    degree: Indices  # For an element, |L_e|.
    next_merged: Indices  # Those variables, as a ring.


class _Buckets(NamedTuple):
    """Doubly linked lists of the variables of each degree. L_p's are by the hash of their lists."""

    by_degree: Indices
    by_hash: Indices
    following: Indices
    previous: Indices  # In L_p, the hash.


def minimum_degree(starts: Indices, neighbours: Indices) -> Indices:
    """An order for a symmetric graph without loops. `neighbours` is overwritten."""
    size = len(starts) - 1
    # The quotient graph never outgrows the first one. More space saves compacting it.
    cliques = np.empty(len(neighbours) + 2 * size, np.int32)
    start, length = starts[:-1].astype(np.int64), np.diff(starts)
    elements, weight, degree = np.zeros(size, np.int32), np.ones(size, np.int32), length.copy()
    by_node = start, length, elements, weight, degree, np.arange(size, dtype=np.int32)
    graph = _Graph(neighbours, cliques, np.ones(size, np.int64), *by_node)
    pivots, order = np.empty((2, size), np.int32)
    _eliminate(graph, _Buckets(*np.full((4, size), _NONE, np.int32)), pivots, order)
    return order


@monomorphic_kernel
def _eliminate(graph: _Graph, buckets: _Buckets, pivots: Indices, order: Indices) -> None:
    size, weight, degree = len(order), graph.weight, graph.degree
    for i in range(size):
        _insert(buckets, i, degree[i])
    done, count, least, used, stamp = 0, 0, 0, 0, 2
    while done < size:
        while buckets.by_degree[least] == _NONE:
            least += 1
        p = pivots[count] = buckets.by_degree[least]
        if used + size > len(graph.cliques):
            used = _compact(graph, pivots[:count])
        clique = graph.cliques[used:]
        clique = clique[: _form_element(graph, buckets, p, clique)]
        _measure_elements(graph, clique, stamp)
        _update_lists(graph, buckets, p, clique, stamp)
        stamp = _merge_equals(graph, buckets, clique, stamp + size + 1)
        member = p
        for _ in range(-weight[p]):
            order[done], member, done = member, graph.next_merged[member], done + 1
        weight[p], degree[p], length = 0, 0, 0
        for i in clique:
            if weight[i]:
                weight[i], clique[length], length = -weight[i], i, length + 1
                degree[p] += weight[i]
        for i in clique[:length]:
            degree[i] = min(degree[i] + degree[p], size - done) - weight[i]
            _insert(buckets, np.int64(i), degree[i])
            least = min(least, degree[i])
        graph.start[p], graph.length[p], used, count = used, length, used + length, count + 1


@inlined_kernel
def _form_element(graph: _Graph, buckets: _Buckets, p: int, out: Indices) -> int:
    """L_p is the union of A_p and p's elements, which it absorbs. Return its length."""
    weight, own, count = graph.weight, graph.lists[graph.start[p] :], 0
    _remove(buckets, p, graph.degree[p])
    weight[p] = -weight[p]
    for k in range(graph.elements[p] + 1):
        if k < graph.elements[p]:
            e = own[k]
            variables = graph.cliques[graph.start[e] : graph.start[e] + graph.length[e]]
            graph.mark[e] = _ABSORBED
        else:
            variables = own[k : graph.length[p]]
        for i in variables:
            if weight[i] > 0:
                weight[i], out[count], count = -weight[i], i, count + 1
                _remove(buckets, i, graph.degree[i])
    return count


@inlined_kernel
def _measure_elements(graph: _Graph, clique: Indices, stamp: int) -> None:
    mark = graph.mark
    for i in clique:
        for e in graph.lists[graph.start[i] : graph.start[i] + graph.elements[i]]:
            if mark[e] != _ABSORBED:
                mark[e] = (mark[e] if mark[e] >= stamp else stamp + graph.degree[e]) + graph.weight[
                    i
                ]


@inlined_kernel
def _update_lists(graph: _Graph, buckets: _Buckets, p: int, clique: Indices, stamp: int) -> None:
    """Replace all that L_p covers by p, and leave in `degree` what lies outside L_p."""
    mark, weight = graph.mark, graph.weight
    for i in clique:
        own, outside, total, kept = graph.lists[graph.start[i] :], 0, 0, 0
        for e in own[: graph.elements[i]]:
            if mark[e] > stamp:
                own[kept], kept, outside, total = e, kept + 1, outside + mark[e] - stamp, total + e
            else:
                mark[e] = _ABSORBED
        elements = kept
        for j in own[graph.elements[i] : graph.length[i]]:
            if weight[j] > 0:
                own[kept], kept, outside, total = j, kept + 1, outside + weight[j], total + j
        if outside == 0:  # To eliminate it along with p causes no fill.
            _merge(graph, p, i)
            continue
        # There is space for p, since the list has lost p itself or an element of p's.
        own[kept] = own[elements]
        own[elements] = p
        graph.elements[i], graph.length[i] = elements + 1, kept + 1
        graph.degree[i], key = min(graph.degree[i], outside), total % len(weight)
        buckets.following[i], buckets.previous[i], buckets.by_hash[key] = (
            buckets.by_hash[key],
            key,
            i,
        )


@inlined_kernel
def _merge_equals(graph: _Graph, buckets: _Buckets, clique: Indices, stamp: int) -> int:
    """Return a stamp above every mark."""
    lists, start, length, following = graph.lists, graph.start, graph.length, buckets.following
    for first in clique:
        if graph.weight[first] == 0:
            continue
        i, buckets.by_hash[buckets.previous[first]] = (
            buckets.by_hash[buckets.previous[first]],
            _NONE,
        )
        while i != _NONE and following[i] != _NONE:
            for node in lists[start[i] : start[i] + length[i]]:
                graph.mark[node] = stamp
            before, j = i, following[i]
            while j != _NONE:
                same = length[j] == length[i]
                for node in lists[start[j] : start[j] + length[j] * same]:
                    same &= graph.mark[node] == stamp
                if same:
                    _merge(graph, i, j)
                    following[before] = following[j]
                else:
                    before = j
                j = following[j]
            i, stamp = following[i], stamp + 1
    return stamp


@inlined_kernel
def _merge(graph: _Graph, i: int, j: int) -> None:
    ring = graph.next_merged
    graph.weight[i], graph.weight[j] = graph.weight[i] + graph.weight[j], 0
    ring[i], ring[j] = ring[j], ring[i]


@inlined_kernel
def _compact(graph: _Graph, elements: Indices) -> int:
    """Close the gaps that absorbed elements have left. Return the space in use."""
    used = 0
    for e in elements:
        if graph.mark[e] != _ABSORBED:
            for k in range(graph.length[e]):
                graph.cliques[used + k] = graph.cliques[graph.start[e] + k]
            graph.start[e], used = used, used + graph.length[e]
    return used


@inlined_kernel
def _insert(buckets: _Buckets, i: int | np.int64, degree: int) -> None:
    first = buckets.by_degree[degree]
    buckets.following[i], buckets.previous[i], buckets.by_degree[degree] = first, _NONE, i
    if first != _NONE:
        buckets.previous[first] = i


@inlined_kernel
def _remove(buckets: _Buckets, i: int, degree: int) -> None:
    before, after = buckets.previous[i], buckets.following[i]
    if after != _NONE:
        buckets.previous[after] = before
    if before != _NONE:
        buckets.following[before] = after
    else:
        buckets.by_degree[degree] = after
