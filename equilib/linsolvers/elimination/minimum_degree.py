"""Approximate minimum degree (Amestoy, Davis and Duff, 1996).

An eliminated node p becomes an element: the clique L_p of the variables that it touched. A variable
i lists its elements E_i, and the variables A_i that no element joins it to. After each pivot, the
degree of each i in L_p is bounded by

    |A_i| + |L_p \\ i| + sum over the other e in E_i of |L_e \\ L_p|.

Variables with equal lists merge into one supervariable. All sizes count the merged variables.
"""

from typing import Any, NamedTuple

import numpy as np

from equilib._support.arrays import Indices
from equilib._support.csr import INDEX
from equilib._support.jit import inlined_kernel, monomorphic_kernel

_NONE = INDEX(2**32 - 1)
_ZERO: Any = np.uint64(0)  # Unsigned indices spare numba its test for negative ones.
_ONE: Any = np.uint64(1)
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
    size, starts = len(starts) - 1, starts.view(INDEX)
    # The quotient graph never outgrows the first one. More space saves compacting it.
    cliques = np.empty(len(neighbours) + 2 * size, INDEX)
    start, length = starts[:-1].copy(), starts[1:] - starts[:-1]
    elements, weight, degree = np.zeros(size, INDEX), np.ones(size, np.int32), length.copy()
    by_node = start, length, elements, weight, degree, np.arange(size, dtype=INDEX)
    graph = _Graph(neighbours.view(INDEX), cliques, np.ones(size, np.int64), *by_node)
    pivots, order = np.empty((2, size), INDEX)
    _eliminate(graph, _Buckets(*np.full((4, size), _NONE, INDEX)), pivots, order)
    return order


@monomorphic_kernel
def _eliminate(graph: _Graph, buckets: _Buckets, pivots: Indices, order: Indices) -> None:
    size, weight, degree = len(order), graph.weight, graph.degree
    for node in range(size):
        _insert(buckets, INDEX(node), degree[node])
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
        weight[p], total, length = 0, 0, 0
        for i in clique:
            if weight[i]:
                weight[i], clique[length], length = -weight[i], i, length + 1
                total += weight[i]
        for i in clique[:length]:
            degree[i] = min(degree[i] + total, size - done) - weight[i]
            _insert(buckets, i, degree[i])
            least = min(least, degree[i])
        graph.start[p], graph.length[p], degree[p] = used, length, total
        used, count = used + length, count + 1


@inlined_kernel
def _form_element(graph: _Graph, buckets: _Buckets, p: int, out: Indices) -> int:
    """L_p is the union of A_p and p's elements, which it absorbs. Return its length."""
    weight, start, length, count = graph.weight, graph.start, graph.length, 0
    _remove(buckets, p, graph.degree[p])
    weight[p], first_variable = -weight[p], start[p] + graph.elements[p]
    for place in range(np.uint64(start[p]), first_variable + _ONE):
        variables, at, end = graph.lists, _ZERO + place, start[p] + length[p]
        if place < first_variable:
            e = graph.lists[place]
            variables, at, end = graph.cliques, _ZERO + start[e], start[e] + length[e]
            graph.mark[e] = _ABSORBED
        while at < end:
            i, at = variables[at], at + _ONE
            if weight[i] > 0:
                weight[i], out[count], count = -weight[i], i, count + 1
                _remove(buckets, i, graph.degree[i])
    return count


@inlined_kernel
def _measure_elements(graph: _Graph, clique: Indices, stamp: int) -> None:
    mark = graph.mark
    for i in clique:
        at, weight = np.uint64(graph.start[i]), graph.weight[i]
        end = at + graph.elements[i]
        while at < end:
            e, at = graph.lists[at], at + _ONE
            outside = mark[e] if mark[e] >= stamp else stamp + graph.degree[e]
            mark[e] = outside + weight if mark[e] != _ABSORBED else _ABSORBED


@inlined_kernel
def _update_lists(graph: _Graph, buckets: _Buckets, p: int, clique: Indices, stamp: int) -> None:
    """Replace all that L_p covers by p, and leave in `degree` what lies outside L_p.

    What a list keeps cannot be predicted, so its loops have no branches.
    """
    lists, mark, weight = graph.lists, graph.mark, graph.weight
    for i in clique:
        at = kept = start = np.uint64(graph.start[i])
        outside, total, end = 0, _ZERO, start + graph.elements[i]
        while at < end:
            e = lists[kept] = lists[at]
            stays = mark[e] > stamp
            outside, total = outside + stays * (mark[e] - stamp), total + e * np.uint64(stays)
            mark[e], kept, at = stays * mark[e], kept + np.uint64(stays), at + _ONE
        first_variable, end = kept, start + graph.length[i]
        while at < end:
            j = lists[kept] = lists[at]
            stays = weight[j] > 0
            outside, total = outside + stays * weight[j], total + j * np.uint64(stays)
            kept, at = kept + np.uint64(stays), at + _ONE
        if outside == 0:  # To eliminate it along with p causes no fill.
            _merge(graph, p, i)
            continue
        # There is space for p, since the list has lost p itself or an element of p's.
        lists[kept] = lists[first_variable]
        lists[first_variable] = p
        graph.elements[i], graph.length[i] = first_variable + _ONE - start, kept + _ONE - start
        graph.degree[i], key = min(graph.degree[i], outside), INDEX(total) % INDEX(len(weight))
        buckets.following[i], buckets.previous[i] = buckets.by_hash[key], key
        buckets.by_hash[key] = i


@inlined_kernel
def _merge_equals(graph: _Graph, buckets: _Buckets, clique: Indices, stamp: int) -> int:
    """Return a stamp above every mark."""
    lists, start, length, following = graph.lists, graph.start, graph.length, buckets.following
    for first in clique:
        if graph.weight[first] == 0:
            continue
        key = buckets.previous[first]
        i, buckets.by_hash[key] = buckets.by_hash[key], _NONE
        while i != _NONE and following[i] != _NONE:
            for node in lists[start[i] : start[i] + length[i]]:
                graph.mark[node] = stamp
            before, j = i, following[i]
            while j != _NONE:
                same = length[j] == length[i]
                for node in lists[start[j] : start[j] + (length[j] if same else INDEX(0))]:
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
def _insert(buckets: _Buckets, i: int | INDEX, degree: int) -> None:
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
