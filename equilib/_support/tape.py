"""A function as a list of scalar operations, v[k] = op(v[left[k]], v[right[k]]), and its Jacobian.

A node is a *root* if it is an unknown or an output, or is used more than once. The other nodes form
trees under the roots. One reverse pass gives each root's partial derivatives in the roots below it,
and one forward pass then adds up sparse gradients:

    gradient[root] = sum over its terms of weight[term] * gradient[child[term]].

So a long sum costs its length, and a long row may cross a long column (as in the statement-level
reverse mode of ADIFOR; Bischof, Carle, Corliss, Griewank and Hovland, 1992).
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Mask, Vector
from equilib._support.jit import allocating_kernel, inner_kernel, kernel


class Op(IntEnum):
    """Named as in CasADi. Up to INPUT there are no operands, and from LT on there is no slope."""

    CONST, INPUT = range(2)
    OUTPUT, ADD, SUB, NEG, TWICE = range(2, 7)
    MUL, DIV, IF_ELSE_ZERO, POW, FMIN, FMAX = range(7, 13)
    CONSTPOW, SQ, INV, SQRT, EXP, EXPM1, LOG, LOG1P, FABS, ERF = range(13, 23)
    SIN, COS, TAN, SINH, COSH, TANH, ASIN, ACOS, ATAN, ASINH, ACOSH, ATANH = range(23, 35)
    LT, LE, EQ, NE, NOT, SIGN, FLOOR, CEIL = range(35, 43)


class Tape(NamedTuple):
    """An INPUT's left operand is its place among the inputs. An OUTPUT's right one is its row."""

    ops: Indices
    operands: Indices  # Left and right, for each node. Edge 2 k + side leads from node k to one.
    constants: Vector
    unknowns: int  # The first inputs. The others are parameters.


class Terms(NamedTuple):
    """The edges that carry a derivative, and among them those that end at a root."""

    carries: Mask
    is_root: Mask
    starts: Indices  # Of each node's terms in `edges`.
    edges: Indices


class Gradients(NamedTuple):
    """The columns of each root's gradient, in no order."""

    starts: Indices
    columns: Indices
    work: int  # The multiplications in one forward pass.


@allocating_kernel
def find_terms(tape: Tape) -> Terms:
    ops, operands, size = tape.ops, tape.operands, len(tape.ops)
    carries, has_slope = np.zeros(2 * size, np.bool_), np.zeros(size, np.bool_)
    for k in range(size):
        if ops[k] == Op.INPUT:
            has_slope[k] = operands[2 * k] < tape.unknowns
        elif Op.INPUT < ops[k] < Op.LT:
            is_binary = Op.ADD <= ops[k] <= Op.SUB or Op.MUL <= ops[k] <= Op.FMAX
            carries[2 * k] = ops[k] != Op.IF_ELSE_ZERO and has_slope[operands[2 * k]]
            carries[2 * k + 1] = is_binary and has_slope[operands[2 * k + 1]]
            has_slope[k] = carries[2 * k] or carries[2 * k + 1]
    uses, root_of = np.zeros(size, np.int32), np.zeros(size, np.int32)
    is_root = np.zeros(size, np.bool_)
    for k in range(size - 1, -1, -1):
        is_root[k] = uses[k] > 1 or ops[k] == Op.OUTPUT or (ops[k] == Op.INPUT and uses[k] > 0)
        root_of[k] = k if is_root[k] else root_of[k]
        for edge in range(2 * k, 2 * k + 2):
            carries[edge] &= is_root[k] or uses[k] > 0
            if carries[edge]:
                uses[operands[edge]] += 1
                root_of[operands[edge]] = root_of[k]
    starts = np.zeros(size + 2, np.int64)
    for edge in range(2 * size):
        starts[root_of[edge // 2] + 2] += carries[edge] and is_root[operands[edge]]
    for k in range(size):
        starts[k + 2] += starts[k + 1]
    edges = np.empty(starts[-1], np.int64)
    for edge in range(2 * size):
        if carries[edge] and is_root[operands[edge]]:
            edges[starts[root_of[edge // 2] + 1]] = edge
            starts[root_of[edge // 2] + 1] += 1
    return Terms(carries, is_root, starts[:-1], edges)


@allocating_kernel
def find_gradients(tape: Tape, terms: Terms, most_work: int) -> Gradients:
    """Stops early once the work is beyond `most_work`."""
    size, count, work = len(tape.ops), 0, 0
    starts, columns = np.zeros(size + 1, np.int64), np.empty(size + tape.unknowns, np.uint32)
    last_seen = np.zeros(tape.unknowns, np.int64)
    for k in range(size):
        if count + tape.unknowns > len(columns):
            larger = np.empty(2 * len(columns), np.uint32)
            for at in range(count):
                larger[at] = columns[at]
            columns = larger
        if tape.ops[k] == Op.INPUT and terms.is_root[k]:
            columns[count], count = tape.operands[2 * k], count + 1
        for term in range(terms.starts[k], terms.starts[k + 1]):
            child = tape.operands[terms.edges[term]]
            work += starts[child + 1] - starts[child]
            for at in range(starts[child], starts[child + 1]):
                if last_seen[columns[at]] <= k:
                    last_seen[columns[at]] = k + 1
                    columns[count], count = columns[at], count + 1
        starts[k + 1] = count
        if work > most_work:
            break
    return Gradients(starts, columns[:count], work)


@kernel
def mark_arguments(tape: Tape, carries: Mask, matters: Mask, inputs: Mask) -> None:
    """Mark the inputs on which the Jacobian depends. `matters` is scratch, one for each node."""
    ops, operands = tape.ops, tape.operands
    for k in range(len(ops) - 1, -1, -1):
        op, left, right = ops[k], carries[2 * k], carries[2 * k + 1]
        if op == Op.INPUT:
            inputs[operands[2 * k]] |= matters[k]
        elif op > Op.OUTPUT:
            if op <= Op.TWICE:
                left = right = False
            elif op == Op.MUL or op == Op.IF_ELSE_ZERO:
                left, right = right, left
            else:
                left, right = right or (left and op != Op.DIV), left or right
            matters[operands[2 * k]] |= matters[k] or left
            matters[operands[2 * k + 1]] |= matters[k] or right


@kernel
def evaluate(tape: Tape, inputs: Vector, values: Vector, partials: Vector, out: Vector) -> None:
    """Fill in each node's value, each edge's partial derivative, and the outputs."""
    ops, operands = tape.ops, tape.operands
    for k in range(len(ops)):
        op, left, right = ops[k], operands[2 * k], operands[2 * k + 1]
        if op == Op.CONST:
            values[k] = tape.constants[k]
        elif op == Op.INPUT:
            values[k] = inputs[left]
        elif op == Op.OUTPUT:
            out[right], partials[2 * k] = values[left], 1.0
        else:
            values[k], partials[2 * k], partials[2 * k + 1] = _apply(
                op, values[left], values[right]
            )


@kernel
def differentiate(
    tape: Tape,
    terms: Terms,
    gradients: Gradients,
    weights: Vector,
    adjoints: Vector,
    sums: Vector,
    entries: Vector,
) -> None:
    """Fill in the gradients' entries. `weights` come as the partials, and `sums` as zeros.

    Zero times infinity is zero, so that a branch which is not taken spoils nothing.
    """
    operands, starts, columns = tape.operands, gradients.starts, gradients.columns
    for edge in range(len(operands) - 1, -1, -1):
        if terms.carries[edge]:
            above = 1.0 if terms.is_root[edge >> 1] else adjoints[edge >> 1]
            weight = above * weights[edge] if above != 0 and weights[edge] != 0 else 0.0
            weights[edge] = adjoints[operands[edge]] = weight
    for k in range(len(tape.ops)):
        for term in range(terms.starts[k], terms.starts[k + 1]):
            weight, child = weights[terms.edges[term]], operands[terms.edges[term]]
            for at in range(np.uint64(starts[child]), np.uint64(starts[child + 1])):
                if weight != 0 and entries[at] != 0:
                    sums[columns[at]] += weight * entries[at]
        for at in range(np.uint64(starts[k]), np.uint64(starts[k + 1])):
            entries[at] = 1.0 if tape.ops[k] == Op.INPUT else sums[columns[at]]
            sums[columns[at]] = 0.0


@inner_kernel
def _apply(op: int, a: float, b: float) -> tuple[float, float, float]:
    """The value, and its partial derivatives in a and b."""
    if op == Op.ADD:
        return a + b, 1.0, 1.0
    if op == Op.MUL:
        return a * b, b, a
    if op == Op.SUB:
        return a - b, 1.0, -1.0
    if op == Op.NEG:
        return -a, -1.0, 0.0
    if op == Op.TWICE:
        return 2 * a, 2.0, 0.0
    if op == Op.SQ:
        return a * a, 2 * a, 0.0
    if op == Op.DIV:
        return a / b, 1 / b, -(a / b) / b
    if op == Op.INV:
        return 1 / a, -(1 / a) / a, 0.0
    if op == Op.POW or op == Op.CONSTPOW:
        power = a**b
        by_base = b * (power / a if 0 < abs(power) < np.inf else a ** (b - 1))
        return power, by_base, power * np.log(a) if op == Op.POW and power != 0 else 0.0
    if op == Op.IF_ELSE_ZERO:
        return (b, 0.0, 1.0) if a != 0 else (0.0, 0.0, 0.0)
    if op == Op.FMIN or op == Op.FMAX:
        takes_a = b != b or (a < b if op == Op.FMIN else a > b)
        share = 0.5 if a == b else 1.0 * takes_a
        return a if takes_a else b, share, 1 - share
    if op >= Op.LT:
        return _step(op, a, b), 0.0, 0.0
    value, slope = _elementary(op, a)
    return value, slope, 0.0


@inner_kernel
def _elementary(op: int, a: float) -> tuple[float, float]:
    if op == Op.SQRT:
        return np.sqrt(a), 0.5 / np.sqrt(a)
    if op == Op.EXP:
        return np.exp(a), np.exp(a)
    if op == Op.EXPM1:
        return np.expm1(a), np.exp(a)
    if op == Op.LOG:
        return np.log(a), 1 / a
    if op == Op.LOG1P:
        return np.log1p(a), 1 / (1 + a)
    if op == Op.FABS:
        return abs(a), np.sign(a)
    if op == Op.ERF:
        return math.erf(a), 2 / np.sqrt(np.pi) * np.exp(-a * a)
    if op == Op.SIN:
        return np.sin(a), np.cos(a)
    if op == Op.COS:
        return np.cos(a), -np.sin(a)
    if op == Op.TAN:
        return np.tan(a), 1 / np.cos(a) ** 2
    if op == Op.SINH:
        return np.sinh(a), np.cosh(a)
    if op == Op.COSH:
        return np.cosh(a), np.sinh(a)
    if op == Op.TANH:
        return np.tanh(a), 1 - np.tanh(a) ** 2
    if op == Op.ASIN:
        return np.arcsin(a), 1 / np.sqrt(1 - a * a)
    if op == Op.ACOS:
        return np.arccos(a), -1 / np.sqrt(1 - a * a)
    if op == Op.ATAN:
        return np.arctan(a), 1 / (1 + a * a)
    if op == Op.ASINH:
        return np.arcsinh(a), 1 / np.sqrt(1 + a * a)
    if op == Op.ACOSH:
        return np.arccosh(a), 1 / np.sqrt(a * a - 1)
    return np.arctanh(a), 1 / (1 - a * a)


@inner_kernel
def _step(op: int, a: float, b: float) -> float:
    if op == Op.SIGN:
        return np.sign(a)
    if op == Op.FLOOR:
        return np.floor(a)
    if op == Op.CEIL:
        return np.ceil(a)
    if op == Op.NOT:
        return 1.0 * (a == 0)
    if op == Op.LT or op == Op.LE:
        return 1.0 * (a < b or (a == b and op == Op.LE))
    return 1.0 * ((a == b) == (op == Op.EQ))


@kernel
def number_nodes(ops: Indices, slots: Indices, writer: Indices, operands: Indices) -> None:
    """From instructions (target, left, right) on reused slots, to operands that name nodes."""
    for k in range(len(ops)):
        target, left, right = slots[k, 0], slots[k, 1], slots[k, 2]
        if ops[k] == Op.OUTPUT:
            operands[2 * k], operands[2 * k + 1] = writer[left], right
            continue
        if ops[k] == Op.INPUT:
            operands[2 * k] = right
        elif ops[k] != Op.CONST:
            operands[2 * k], operands[2 * k + 1] = writer[left], writer[right]
        writer[target] = k
