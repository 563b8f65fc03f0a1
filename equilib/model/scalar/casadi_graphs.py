"""Between tapes and CasADi's scalar graphs, which IPOPT needs and Pyomo's models are read into."""

from typing import Any

import casadi as ca
import numpy as np

from equilib._support.arrays import Vector
from equilib._support.tape import Op
from equilib._support.tape_passes import ZERO
from equilib.model.algebra.graphs import Graph
from equilib.model.scalar.graph import ScalarGraph, TapedFunction

_CODES = {op.value: getattr(ca, f"OP_{op.name}") for op in Op}
_OPS = {code: op for op, code in _CODES.items()} | {ca.OP_CONSTPOW: Op.POW, ca.OP_NOT: Op.EQ}
_WEIGHTS = {ca.OP_ADD: 1.0, ca.OP_SUB: -1.0, ca.OP_NEG: -1.0, ca.OP_TWICE: 2.0}
_IS_BINARY = [op < Op.SQ or Op.LT <= op <= Op.NE for op in Op]
_ADD = Op.ADD.value


def to_casadi(function: TapedFunction, unknowns: Graph, parameters: Vector) -> Graph:
    """The outputs, at these graphs for the first inputs and at these numbers for the others."""
    count = unknowns.numel()
    nodes: list[Any] = function.every_value(np.zeros(count), parameters).tolist()
    nodes[1 : 1 + count] = unknowns.elements()
    rest = (field[1 + function.inputs :].tolist() for field in function.tape)
    for k, (op, left, right, number) in enumerate(zip(*rest, strict=True), 1 + function.inputs):
        a, b = nodes[left], nodes[right]
        if type(a) is not float or type(b) is not float:
            nodes[k] = _applied(op, a, b, number)
    return ca.vcat([ca.SX(0, 1), *(nodes[k] for k in function.outputs.tolist())])


def _applied(op: int, a: Any, b: Any, number: float) -> Graph:
    if op == _ADD:
        term = b if abs(number) == 1 else abs(number) * b
        return ca.SX.binary(ca.OP_ADD if number > 0 else ca.OP_SUB, a, term)
    return ca.SX.binary(_CODES[op], a, b) if _IS_BINARY[op] else ca.SX.unary(_CODES[op], a)


def from_casadi(unknowns: Graph, outputs: Graph) -> TapedFunction:
    source, graph = ca.Function("f", [unknowns], [ca.densify(outputs)]), ScalarGraph()
    inputs, results = graph.reserve(unknowns.numel()), np.zeros(outputs.numel(), int)
    slots: dict[int, int] = {}  # The node that each of CasADi's work slots holds just now.
    rows: list[tuple[int, int, int, float]] = []
    for k in range(source.n_instructions()):
        code, target = source.instruction_id(k), source.instruction_output(k)[-1]
        if code == ca.OP_OUTPUT:
            results[target] = slots[source.instruction_input(k)[0]]
        elif code == ca.OP_INPUT:
            slots[target] = inputs[source.instruction_input(k)[1]]
        else:
            if code == ca.OP_CONST:
                rows.append((Op.CONST, ZERO, ZERO, source.instruction_constant(k)))
            else:
                rows.append(_node(code, [slots[slot] for slot in source.instruction_input(k)]))
            slots[target] = graph.size + len(rows) - 1
    if rows:
        graph.append(*map(np.array, zip(*rows, strict=True)))
    return graph.function(results, [inputs])


def _node(code: int, operands: list[int]) -> tuple[int, int, int, float]:
    if code in _WEIGHTS:
        return _ADD, operands[0] if len(operands) == 2 else ZERO, operands[-1], _WEIGHTS[code]
    return _OPS[code], operands[0], operands[1] if len(operands) == 2 else ZERO, 0.0
