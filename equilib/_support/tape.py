"""A function as a list of scalar operations, v[k] = op(v[left[k]], v[right[k]]).

Here is all that depends on what the operations are. `tape_gradients` says what a root is.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Mask, Vector
from equilib._support.jit import allocating_kernel, inner_kernel, kernel


class Op(IntEnum):
    """Named as in CasADi. ADD is left + number * right. From LT on there is no slope."""

    CONST, ADD, MUL, DIV = range(4)  # The cached kernels of `tape_passes` hold these four codes.
    IF_ELSE_ZERO, POW, FMIN, FMAX, ATAN2, HYPOT = range(4, 10)
    SQ, INV, SQRT, EXP, EXPM1, LOG, LOG1P, FABS, ERF = range(10, 19)
    SIN, COS, TAN, SINH, COSH, TANH, ASIN, ACOS, ATAN, ASINH, ACOSH, ATANH = range(19, 31)
    LT, LE, EQ, NE, SIGN, FLOOR, CEIL = range(31, 38)


class Tape(NamedTuple):
    """Node 0 is the constant 0, which also stands for any operand that is absent.

    The inputs follow it, marked as constants. Edge 2 k leads from node k to the left, and 2 k + 1
    to the right.
    """

    ops: Indices
    left: Indices
    right: Indices
    numbers: Vector  # A constant's value, or the weight of an ADD.


class Terms(NamedTuple):
    """The edges that carry a derivative, and among them those that end at a root."""

    carries: Mask
    is_root: Mask
    starts: Indices  # Of each node's terms in `edges` and `children`.
    edges: Indices
    children: Indices


@allocating_kernel
def evaluate(tape: Tape, inputs: int, values: Vector) -> None:
    """Fill in the values after the inputs. Nothing is fused, so c x - c x is exactly 0."""
    ops, left, right, numbers = tape
    for k in range(np.uint64(inputs + 1), np.uint64(len(ops))):
        op, a, b = ops[k], values[left[k]], values[right[k]]
        if op == Op.ADD:
            values[k] = a + numbers[k] * b
        elif op == Op.MUL:
            values[k] = a * b
        elif op == Op.CONST:
            values[k] = numbers[k]
        else:
            values[k] = _value(op, a, b)


@allocating_kernel
def evaluate_rows(
    tape: Tape, inputs: int, outputs: Indices, rows: Vector, values: Vector, out: Vector
) -> None:
    """Each row holds the first inputs. `values` come with the others."""
    for row in range(len(rows)):
        for k in range(rows.shape[1]):
            values[1 + k] = rows[row, k]
        evaluate(tape, inputs, values)
        for k in range(len(outputs)):
            out[row, k] = values[outputs[k]]


@kernel
def find_roots(tape: Tape, carries: Mask, is_root: Mask, varies: Mask, root_of: Indices) -> None:
    """`is_root` comes with the unknowns and outputs marked, and `varies` with the unknowns."""
    ops, left, right, _ = tape
    for k in range(len(ops)):
        if Op.CONST < ops[k] < Op.LT:
            carries[2 * k] = ops[k] != Op.IF_ELSE_ZERO and varies[left[k]]
            carries[2 * k + 1] = varies[right[k]]
            varies[k] = carries[2 * k] or carries[2 * k + 1]
    for k in range(len(ops) - 1, 0, -1):
        if is_root[k]:
            root_of[k] = k
        for side in range(2):
            carries[2 * k + side] &= root_of[k] > 0
            if carries[2 * k + side]:
                child = right[k] if side else left[k]
                is_root[child] |= root_of[child] > 0 and root_of[child] != root_of[k]
                root_of[child] = root_of[k]


@kernel
def mark_arguments(tape: Tape, carries: Mask, matters: Mask) -> None:
    """Mark the nodes on which the Jacobian depends, and all that marked nodes are made of."""
    for k in range(len(tape.ops) - 1, 0, -1):
        op, left, right = tape.ops[k], carries[2 * k], carries[2 * k + 1]
        if op == Op.ADD:
            left = right = False
        elif op == Op.MUL or op == Op.IF_ELSE_ZERO:
            left, right = right, left
        else:
            left, right = right or (left and op != Op.DIV), left or right
        matters[tape.left[k]] |= matters[k] or left
        matters[tape.right[k]] |= matters[k] or right


@allocating_kernel
def find_slopes(tape: Tape, terms: Terms, values: Vector, adjoints: Vector, slopes: Vector) -> None:
    """Each root's slope along each edge below it. `adjoints` come as zeros.

    Zero times infinity is zero, so that a branch which is not taken spoils nothing.
    """
    (ops, left, right, numbers), carries = tape, terms.carries
    for k in range(len(ops) - 1, 0, -1):
        if not (carries[2 * k] or carries[2 * k + 1]):
            continue
        op, above = ops[k], 1.0 if terms.is_root[k] else adjoints[k]
        if op == Op.ADD:
            by_left, by_right = 1.0, numbers[k]
        elif op == Op.MUL:
            by_left, by_right = values[right[k]], values[left[k]]
        else:
            a, b = values[left[k]], values[right[k]]
            by_left, by_right = _partials(op, a, b, values[k], carries[2 * k + 1])
        slopes[2 * k] = above * by_left if above != 0 and by_left != 0 else 0.0
        slopes[2 * k + 1] = above * by_right if above != 0 and by_right != 0 else 0.0
        adjoints[left[k]] += slopes[2 * k]
        adjoints[right[k]] += slopes[2 * k + 1]


@inner_kernel
def _value(op: int, a: float, b: float) -> float:
    if op == Op.DIV:
        return a / b
    if op == Op.IF_ELSE_ZERO:
        return b if a != 0 else 0.0
    if op == Op.POW:
        return float(a**b)
    if op == Op.FMIN or op == Op.FMAX:
        return a if b != b or (a < b if op == Op.FMIN else a > b) else b
    if op == Op.ATAN2:
        return math.atan2(a, b)
    if op == Op.HYPOT:
        return math.hypot(a, b)
    if op == Op.SQ:
        return a * a
    if op == Op.INV:
        return 1 / a
    if op == Op.SQRT:
        return math.sqrt(a)
    if op == Op.EXP:
        return math.exp(a)
    if op == Op.EXPM1:
        return math.expm1(a)
    if op == Op.LOG:
        return math.log(a)
    if op == Op.LOG1P:
        return math.log1p(a)
    if op == Op.FABS:
        return abs(a)
    if op == Op.ERF:
        return math.erf(a)
    if op == Op.SIN:
        return math.sin(a)
    if op == Op.COS:
        return math.cos(a)
    if op == Op.TAN:
        return math.tan(a)
    if op == Op.SINH:
        return math.sinh(a)
    if op == Op.COSH:
        return math.cosh(a)
    if op == Op.TANH:
        return math.tanh(a)
    if op == Op.ASIN:
        return math.asin(a)
    if op == Op.ACOS:
        return math.acos(a)
    if op == Op.ATAN:
        return math.atan(a)
    if op == Op.ASINH:
        return math.asinh(a)
    if op == Op.ACOSH:
        return math.acosh(a)
    if op == Op.ATANH:
        return math.atanh(a)
    if op == Op.SIGN:
        return np.sign(a)
    if op == Op.FLOOR:
        return np.floor(a)
    if op == Op.CEIL:
        return np.ceil(a)
    if op == Op.LT or op == Op.LE:
        return 1.0 * (a < b or (a == b and op == Op.LE))
    return 1.0 * ((a == b) == (op == Op.EQ))


@inner_kernel
def _partials(op: int, a: float, b: float, v: float, b_varies: bool) -> tuple[float, float]:
    """Those of v = op(a, b) in a and b."""
    if op == Op.DIV:
        return 1 / b, -v / b
    if op == Op.IF_ELSE_ZERO:
        return 0.0, 1.0 * (a != 0)
    if op == Op.POW:
        by_base = b * (v / a if 0 < abs(v) < np.inf else a ** (b - 1)) if b != 0 else 0.0
        return by_base, v * math.log(a) if b_varies and v != 0 else 0.0
    if op == Op.FMIN or op == Op.FMAX:
        share = 0.5 if a == b else 1.0 * (v == a)
        return share, 1 - share
    if op == Op.ATAN2:
        return b / (a * a + b * b), -a / (a * a + b * b)
    if op == Op.HYPOT:
        return a / v, b / v
    return _slope(op, a, v), 0.0


@inner_kernel
def _slope(op: int, a: float, v: float) -> float:
    if op == Op.SQ:
        return 2 * a
    if op == Op.INV:
        return -v / a
    if op == Op.SQRT:
        return 0.5 / v
    if op == Op.EXP:
        return v
    if op == Op.EXPM1:
        return math.exp(a)
    if op == Op.LOG:
        return 1 / a
    if op == Op.LOG1P:
        return 1 / (1 + a)
    if op == Op.FABS:
        return np.sign(a)
    if op == Op.ERF:
        return 2 / math.sqrt(math.pi) * math.exp(-a * a)
    if op == Op.SIN:
        return math.cos(a)
    if op == Op.COS:
        return -math.sin(a)
    if op == Op.TAN:
        return 1 + v * v
    if op == Op.SINH:
        return math.cosh(a)
    if op == Op.COSH:
        return math.sinh(a)
    if op == Op.TANH:
        return 1 - v * v
    if op == Op.ASIN or op == Op.ACOS:
        return (1 if op == Op.ASIN else -1) / math.sqrt(1 - a * a)
    if op == Op.ATAN:
        return 1 / (1 + a * a)
    if op == Op.ASINH or op == Op.ACOSH:
        return 1 / math.sqrt(a * a + (1 if op == Op.ASINH else -1))
    return 1 / (1 - a * a)
