"""Passes over a graph of scalar operations: a `Tape` whose nodes may come in any order.

Node 0 is the constant 0, and node 1 the constant 1. Each pass starts from some roots, and visits
only what they are made of.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Mask
from equilib._support.jit import inner_kernel, kernel
from equilib._support.tape import Op, Tape

_CONST, _ADD, _MUL, _DIV = map(int, (Op.CONST, Op.ADD, Op.MUL, Op.DIV))
ZERO, ONE = 0, 1
# A node's owner is the number of the one root that may move it, or else one of these.
FIXED, INNER, EVERYONE = -1, -2, -3


class Dependents(NamedTuple):
    """For each root in turn, the nodes in it that it can move, with operands first."""

    starts: Indices
    nodes: Indices

    @property
    def roots(self) -> Indices:
        """The number of the root that each of `nodes` is listed for."""
        return np.arange(len(self.starts) - 1).repeat(np.diff(self.starts))


@kernel
def find_dependents(
    graph: Tape, roots: Indices, owners: Indices, marks: Indices, stack: Indices, out: Dependents
) -> int:
    """Return their number, or -1 if `out` is too short. Nodes that nobody moves become FIXED.

    `marks` come as zeros. Root i marks a node with 2 i + 2, and with one more if it moves it.
    """
    count = 0
    for i in range(len(roots)):
        stack[0], depth, seen = roots[i], 1, 2 * i + 2
        while depth:
            k = stack[depth - 1]
            moves = owners[k] == i or owners[k] == EVERYONE
            if owners[k] == INNER:
                a, b = graph.left[k], graph.right[k]
                if marks[a] < seen or marks[b] < seen:
                    stack[depth], depth = a if marks[a] < seen else b, depth + 1
                    continue
                moves = marks[a] > seen or marks[b] > seen
                if owners[a] == FIXED and owners[b] == FIXED:
                    owners[k] = FIXED
            marks[k], depth = seen + moves, depth - 1
            if moves:
                if count == len(out.nodes):
                    return -1
                out.nodes[count], count = k, count + 1
        out.starts[i + 1] = count
    return count


@kernel
def pull_back(
    graph: Tape,
    size: int,
    moved: Dependents,
    is_inner: Mask,
    partials: Indices,
    places: Indices,
    adjoints: Indices,
) -> int:
    """Append each root's adjoint for each of its dependents, and return the graph's new size.

    `partials` has the node of each edge's partial derivative, but for ADD and MUL. `places` is
    scratch, with a -1 for each node.
    """
    for i in range(len(moved.starts) - 1):
        first, last = moved.starts[i], moved.starts[i + 1]
        for at in range(first, last):
            places[moved.nodes[at]], adjoints[at] = at, ONE if at == last - 1 else ZERO
        for at in range(last - 1, first - 1, -1):
            k = moved.nodes[at]
            for side in range(2 if is_inner[at] and adjoints[at] != ZERO else 0):
                place = places[graph.right[k] if side else graph.left[k]]
                if place < first:
                    continue
                term, weight = adjoints[at], 1.0
                if graph.ops[k] == _ADD:
                    weight = graph.numbers[k] if side else 1.0
                else:
                    other = graph.left[k] if side else graph.right[k]
                    factor = other if graph.ops[k] == _MUL else partials[2 * k + side]
                    term, size = size, _write(graph, size, _MUL, term, factor, 0.0)
                if adjoints[place] != ZERO or weight != 1:
                    term, size = size, _write(graph, size, _ADD, adjoints[place], term, weight)
                adjoints[place] = term
    return size


@kernel
def copy_dependents(
    graph: Tape, size: int, moved: Dependents, stand_ins: Indices, places: Indices
) -> None:
    """Write a copy of each dependent from `size` on. One with a stand-in is a copy of that.

    `places` is scratch, with a -1 for each node.
    """
    for i in range(len(moved.starts) - 1):
        for at in range(moved.starts[i], moved.starts[i + 1]):
            k = moved.nodes[at]
            a, b, places[k] = int(graph.left[k]), int(graph.right[k]), at
            a = size + places[a] if places[a] >= moved.starts[i] else a
            b = size + places[b] if places[b] >= moved.starts[i] else b
            if stand_ins[k]:
                _write(graph, size + at, _ADD, stand_ins[k], ZERO, 0.0)
            else:
                _write(graph, size + at, graph.ops[k], a, b, graph.numbers[k])


@kernel
def record(
    graph: Tape, roots: Indices, names: Indices, stack: Indices, out: Tape, size: int
) -> int:
    """Append the roots to `out`, in order and simplified, and return its new size.

    `names` holds 1 + each node's place in `out`, or 0 while it has none. The first `size` places
    are the constant 0 and the inputs.
    """
    inputs = size
    for root in roots:
        stack[0], depth = root, int(names[root] == 0)
        while depth:
            k = stack[depth - 1]
            left, right = graph.left[k], graph.right[k]
            if not (names[left] and names[right]):
                stack[depth], depth = right if names[left] else left, depth + 1
                continue
            op, a, b, number = _simplified(
                out, inputs, graph.ops[k], names[left] - 1, names[right] - 1, graph.numbers[k]
            )
            if op == _CONST and number == 0:
                names[k] = 1
            elif op == _ADD and (b == ZERO or (a == ZERO and number == 1)):
                names[k] = 1 + a + b
            else:
                names[k] = size = _write(out, size, op, a, b, number)
            depth -= 1
    return size


@kernel
def prune(tape: Tape, size: int, names: Indices) -> int:
    """Keep the nodes whose `names` are not 0, and their operands. Give them their new names."""
    ops, left, right, numbers = tape
    for k in range(size - 1, 0, -1):
        if names[k]:
            names[left[k]] = names[right[k]] = 1
    names[0], count = 0, 1
    for k in range(1, size):
        if names[k]:
            names[k] = count
            count = _write(tape, count, ops[k], names[left[k]], names[right[k]], numbers[k])
    return count


@inner_kernel
def _write(tape: Tape, k: int, op: int, a: int, b: int, number: float) -> int:
    tape.ops[k], tape.left[k], tape.right[k], tape.numbers[k] = op, a, b, number
    return k + 1


@inner_kernel
def _simplified(
    tape: Tape, inputs: int, op: int, a: int, b: int, number: float
) -> tuple[int, int, int, float]:
    """The same operation, with no change in its rounding. A term with no weight is absent."""
    ops, left, right, numbers = tape
    a_is_known = a == ZERO or (a >= inputs and ops[a] == _CONST)
    b_is_known = b == ZERO or (b >= inputs and ops[b] == _CONST)
    if op == _DIV and a_is_known and b_is_known:
        return _CONST, ZERO, ZERO, numbers[a] / numbers[b]
    if (op == _DIV and a == ZERO) or (op == _MUL and (a == ZERO or b == ZERO)):
        return _CONST, ZERO, ZERO, 0.0
    if op == _MUL and (a_is_known or b_is_known):
        number, b = (numbers[a], b) if a_is_known else (numbers[b], a)
        op, a, a_is_known, b_is_known = _ADD, ZERO, True, a_is_known and b_is_known
    if op != _ADD:
        return op, a, b, number
    if b == ZERO or number == 0:
        return op, a, ZERO, 0.0
    if a_is_known and b_is_known:
        return _CONST, ZERO, ZERO, numbers[a] + number * numbers[b]
    if a == b and number == -1:
        return _CONST, ZERO, ZERO, 0.0
    if ops[b] == _ADD and left[b] == ZERO and (abs(number) == 1 or abs(numbers[b]) == 1):
        return op, a, int(right[b]), number * numbers[b]
    return op, a, b, number
