"""Between tapes and CasADi's scalar graphs, which IPOPT needs and Pyomo's models are read into."""

import casadi as ca
import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib._support.tape import Op, Tape
from equilib._support.tape_passes import ZERO
from equilib.model.algebra.graphs import Graph
from equilib.model.scalar.graph import ScalarGraph, TapedFunction

_CODES = {op.value: getattr(ca, f"OP_{op.name}") for op in Op}
_OPS = {code: op for op, code in _CODES.items()} | {ca.OP_CONSTPOW: Op.POW, ca.OP_NOT: Op.EQ}
_WEIGHTS = {ca.OP_ADD: 1.0, ca.OP_SUB: -1.0, ca.OP_NEG: -1.0, ca.OP_TWICE: 2.0}
_IS_BINARY = [op < Op.SQ or Op.LT <= op <= Op.NE for op in Op]


def to_casadi(function: TapedFunction, unknowns: Graph, parameters: Vector) -> Graph:
    """The outputs, at these graphs for the first inputs and at these numbers for the others.

    Each call to CasADi is slow, so the nodes of one depth and one operation are made together. A
    chain of additions counts as one node.
    """
    (ops, left, right, _), count = function.tape, unknowns.numel()
    nodes = ca.SX(ca.DM(function.every_value(np.zeros(count), parameters)))
    nodes.nz[1 : 1 + count] = unknowns
    depths, ends = _depths_and_ends(function, count)
    made = np.flatnonzero(depths > 1)
    made = made[np.lexsort((ends[made], ops[made], depths[ends[made]]))]
    cuts = np.flatnonzero(np.diff(depths[ends[made]]) | np.diff(ops[made])) + 1
    for group in np.split(made, cuts) if len(made) else ():
        if (op := int(ops[group[0]])) == Op.ADD:
            result = _sums(function.tape, nodes, group, ends[group])
        elif _IS_BINARY[op]:
            result = ca.SX.binary(
                _CODES[op], _taken(nodes, left[group]), _taken(nodes, right[group])
            )
        else:
            result = ca.SX.unary(_CODES[op], _taken(nodes, left[group]))
        nodes.set_nz(result, False, group[ends[group] == group].tolist())
    return _taken(nodes, function.outputs) if function.size else ca.SX(0, 1)


def _depths_and_ends(function: TapedFunction, unknowns: int) -> tuple[Indices, Indices]:
    """A number has depth 0, and an unknown 1. A node's end is the last addition of its chain."""
    ops, left, right, _ = function.tape
    readers = np.bincount(np.concatenate([left, right, function.outputs]), minlength=len(ops))
    continues = ((ops == Op.ADD) & (ops[left] == Op.ADD) & (readers[left] == 1)).tolist()
    depths, lefts = [0, *[1] * unknowns, *[0] * (function.inputs - unknowns)], left.tolist()
    for k, b in enumerate(right[len(depths) :].tolist(), len(depths)):
        depth = max(depths[lefts[k]] - continues[k], depths[b])
        depths.append(depth and depth + 1)
    ends = list(range(len(ops)))
    for k in np.flatnonzero(continues)[::-1].tolist():
        ends[lefts[k]] = ends[k]
    return np.array(depths), np.array(ends)


def _sums(tape: Tape, nodes: Graph, links: Indices, ends: Indices) -> Graph:
    """`links` are the additions of some chains, each chain in order."""
    firsts = np.flatnonzero(np.diff(ends, prepend=-1))
    terms = np.insert(tape.right[links], firsts, tape.left[links[firsts]])
    weights = np.insert(tape.numbers[links], firsts, 1.0)
    starts = [*(firsts + np.arange(len(firsts))).tolist(), len(terms)]
    pattern = ca.Sparsity(len(terms), len(firsts), starts, list(range(len(terms))))
    return ca.mtimes(_taken(nodes, terms).T, ca.SX(ca.DM(pattern, weights.tolist()))).T


def _taken(nodes: Graph, places: Indices) -> Graph:
    return nodes.get_nz(False, places.tolist())


def from_casadi(unknowns: Graph, outputs: Graph) -> TapedFunction:
    source, graph = ca.Function("f", [unknowns], [ca.densify(outputs)]), ScalarGraph()
    table = _serialised(source)
    codes, targets, first, second = (_asked_for(source) if table is None else table).T
    inputs, nodes = graph.reserve(unknowns.numel()), graph.reserve(len(codes))
    is_input, is_output = codes == ca.OP_INPUT, codes == ca.OP_OUTPUT
    # CasADi reuses its slots, so an operand is the last node that was written to its slot.
    writes = np.sort((targets.astype(int) << 32 | nodes)[~is_output])
    a, b = (
        writes[writes.searchsorted(slots.astype(int) << 32 | nodes) - 1] & 0xFFFFFFFF
        for slots in (first, second)
    )
    numbers = np.stack([first, second], axis=1).view(float).ravel()
    for code in np.unique(codes[~is_input & ~is_output]).tolist():
        at = codes == code
        if code == ca.OP_CONST:
            graph.define(nodes[at], Op.CONST, ZERO, ZERO, numbers[at])
        elif code in _WEIGHTS:
            left, right = (a[at], b[at]) if code in (ca.OP_ADD, ca.OP_SUB) else (ZERO, a[at])
            graph.define(nodes[at], Op.ADD, left, right, _WEIGHTS[code])
        else:
            is_binary = code != ca.OP_NOT and _IS_BINARY[_OPS[code]]
            graph.define(nodes[at], _OPS[code], a[at], b[at] if is_binary else ZERO)
    graph.define(nodes[is_input], Op.ADD, inputs[second[is_input]])
    return graph.function(a[is_output][second[is_output].argsort()], [inputs])


def _asked_for(source: ca.Function) -> Indices:
    return np.array([_instruction(source, k) for k in range(source.n_instructions())], np.int32)


def _instruction(source: ca.Function, k: int) -> list[int]:
    """Its operation, its target, and then two operands or the two halves of a constant."""
    code, written = source.instruction_id(k), source.instruction_output(k)
    if code == ca.OP_CONST:
        return [code, *written, *np.array([source.instruction_constant(k)]).view(np.int32)]
    read = source.instruction_input(k)
    return [code, written[0], read[0], written[1] if code == ca.OP_OUTPUT else read[-1]]


def _serialised(source: ca.Function) -> Indices | None:
    """The same table as by asking, ten times as fast; or None if it is not found.

    In the serialised function it is one block of letters, two for each byte. That layout is not
    documented, so the block is checked against some instructions that are asked for.
    """
    count, text = source.n_instructions(), source.serialize().encode()
    last = np.array(_instruction(source, count - 1), np.int32).view(np.uint8)
    needle = (np.stack([last & 15, last >> 4], axis=1) + ord("a")).tobytes()
    if (start := text.rfind(needle) - len(needle) * (count - 1)) < 0:
        return None
    halves = np.frombuffer(text, np.uint8, len(needle) * count, start) - ord("a")
    table: Indices = (halves[::2] | halves[1::2] << 4).view(np.int32).reshape(count, 4)
    samples = range(0, count, count // 16 + 1)
    return table if all(table[k].tolist() == _instruction(source, k) for k in samples) else None
