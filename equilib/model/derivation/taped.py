"""Sparse Jacobians in one compiled call, from the scalar operations of a CasADi function."""

import casadi as ca
import numpy as np
import scipy.sparse as sp

from equilib._support import tape as kernels
from equilib._support.arrays import Vector
from equilib._support.tape import Gradients, Op, Tape, Terms

_UNKNOWN = 255
_OPS = np.full(256, _UNKNOWN, np.uint8)
_OPS[[getattr(ca, f"OP_{op.name}") for op in Op]] = list(Op)


class TapedJacobian:
    """Has the attributes of `SparseJacobian`. Its arrays pickle, and threads may share them."""

    def __init__(self, tape: Tape, terms: Terms, gradients: Gradients, inputs: int) -> None:
        self._tape, self._terms, self._gradients = tape, terms, gradients
        outputs = np.flatnonzero(tape.ops == Op.OUTPUT)
        outputs = outputs[np.argsort(tape.operands[2 * outputs + 1])]
        lengths = gradients.starts[outputs + 1] - gradients.starts[outputs]
        starts = np.concatenate([[0], np.cumsum(lengths)])
        places = np.arange(starts[-1]) + np.repeat(gradients.starts[outputs] - starts[:-1], lengths)
        arrays = places, gradients.columns[places].astype(np.int32), starts.astype(np.int32)
        self.pattern = sp.csr_array(arrays, shape=(len(outputs), tape.unknowns))
        self.pattern.sort_indices()
        self._places, self.pattern.data = self.pattern.data, np.ones(len(places))
        arguments = np.zeros(inputs, bool)
        kernels.mark_arguments(tape, terms.carries, np.zeros(len(tape.ops), bool), arguments)
        self.is_constant = not arguments[: tape.unknowns].any()
        self.moved_by = arguments[tape.unknowns :]

    @staticmethod
    def of(function: ca.Function, unknowns: int, most_work: float) -> "TapedJacobian | None":
        """For a function of one vector, which begins with the unknowns; None if it is too dear."""
        if (tape := _read(function if function.is_a("SXFunction") else function.expand())) is None:
            return None
        tape = tape._replace(unknowns=unknowns)
        terms = kernels.find_terms(tape)
        gradients = kernels.find_gradients(tape, terms, int(most_work))
        if gradients.work > most_work:
            return None
        return TapedJacobian(tape, terms, gradients, function.nnz_in(0))

    def values(self, inputs: Vector) -> Vector:
        return self._evaluate(inputs)[0]

    def data(self, inputs: Vector) -> Vector:
        _, scratch, partials = self._evaluate(inputs)
        sums, entries = np.zeros(self._tape.unknowns), np.empty(len(self._gradients.columns))
        kernels.differentiate(
            self._tape, self._terms, self._gradients, partials, scratch, sums, entries
        )
        return entries.take(self._places)

    def _evaluate(self, inputs: Vector) -> tuple[Vector, Vector, Vector]:
        nodes = len(self._tape.ops)
        out, values, partials = (
            np.empty(self.pattern.shape[0]),
            np.empty(nodes),
            np.empty(2 * nodes),
        )
        kernels.evaluate(self._tape, inputs, values, partials, out)
        return out, values, partials


def _read(function: ca.Function) -> Tape | None:
    """The instructions of an SX function; None if one is unknown, or they cannot be found.

    Asking CasADi for each in turn takes three times as long as finding them in its serialised form.
    There they stand in one block of letters, two for each byte. That layout is not documented, so
    the block is checked against some instructions that were asked for.
    """
    count, text = function.n_instructions(), function.serialize().encode()
    (_, row), (slot,) = (
        function.instruction_output(count - 1),
        function.instruction_input(count - 1),
    )
    last = np.array([ca.OP_OUTPUT, 0, slot, row], np.int32).view(np.uint8)
    needle = (np.stack([last & 15, last >> 4], axis=1) + ord("a")).tobytes()
    first = text.rfind(needle) - len(needle) * (count - 1)
    if first < 0:
        return None
    halves = np.frombuffer(text, np.uint8, len(needle) * count, first) - ord("a")
    table = (halves[::2] | halves[1::2] << 4).view(np.int32).reshape(count, 4)
    # Each row is an operation, its target, and two operands or a constant.
    samples = range(0, count, count // 16 + 1)
    if any(table[k, 0] != function.instruction_id(k) for k in samples):
        return None
    ops, slots = _OPS.take(table[:, 0], mode="clip"), np.ascontiguousarray(table[:, 1:])
    if (ops == _UNKNOWN).any():
        return None
    operands, writer = np.zeros(2 * count, np.uint32), np.zeros(function.sz_w(), np.uint32)
    kernels.number_nodes(ops, slots, writer, operands)
    ops[(ops == Op.POW) & (ops.take(operands[1::2], mode="clip") == Op.CONST)] = Op.CONSTPOW
    return Tape(ops, operands, np.ascontiguousarray(slots[:, 1:]).view(float).ravel(), 0)
