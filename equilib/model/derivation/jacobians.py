"""A graph's values and sparse Jacobian, in whichever of two forms has the least computed cost.

A tape of scalar operations takes time to record, and then gives the whole Jacobian in one compiled
call. Sweeps work on the graph's own array operations, but there is one for each colour of the
pattern. So sweeps suit a few large operations with a thin Jacobian, above all a constant one.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Matrix, Vector
from equilib.model.algebra.graphs import Graph, constant, depends, filled, stacked
from equilib.model.derivation.sweeps import SweptJacobian, count_sweeps, find_pattern
from equilib.model.derivation.taped import TapedJacobian

# Costs in microseconds, as measured on one machine. Only their ratios matter.
_RECORD, _PLAY = 1.8, 0.012  # A tape, for each scalar operation.
_MULTIPLY = 0.002  # A tape, for each product in its forward pass.
_PLAN, _PLAN_NODE = 1500.0, 10.0  # Setting up sweeps: in all, and for each array operation.
_SWEEP, _SWEEP_NODE, _SWEEP_SCALAR = 20.0, 0.15, 0.004  # One sweep, likewise.
_CALLS = 100  # Of a Jacobian that is not constant: a cold solve, its checks, and a few warm ones.
_USUAL_SWEEPS = 8  # What is assumed until the pattern is known.
_LONGEST_TAPE = 5e6  # Recording takes some 300 bytes for each operation.
_MOST_WORK = 1e8  # Products in a tape's forward pass. Each may need 12 bytes.
_SAMPLES = 64  # Array operations that are looked at, to estimate the number of scalar ones.
# Array operations that only move entries about, or that have no single result.
_MOVES = {ca.OP_OUTPUT, ca.OP_CALL, ca.OP_VERTSPLIT, ca.OP_HORZSPLIT, ca.OP_DIAGSPLIT}
_MOVES |= {ca.OP_VERTCAT, ca.OP_HORZCAT, ca.OP_RESHAPE, ca.OP_TRANSPOSE, ca.OP_PROJECT}
_MOVES |= {ca.OP_GETNONZEROS, ca.OP_SETNONZEROS, ca.OP_ADDNONZEROS}


class _Size(NamedTuple):
    """A graph's array operations, and roughly how many scalar ones they stand for."""

    nodes: int
    scalars: float

    @staticmethod
    def of(function: ca.Function) -> "_Size":
        nodes = function.n_instructions()
        if function.is_a("SXFunction"):
            return _Size(nodes, nodes)
        picked = np.random.default_rng(0).permutation(nodes)[:_SAMPLES].tolist()
        working = (k for k in picked if function.instruction_id(k) not in _MOVES)
        mean = sum(function.instruction_MX(k).nnz() for k in working) / len(picked)
        # The workspace holds the largest array, which the samples may have missed.
        return _Size(nodes, max(nodes * mean, function.sz_w()))

    def tape_cost(self, calls: int) -> float:
        return self.scalars * (_RECORD + calls * _PLAY) if self.scalars < _LONGEST_TAPE else np.inf

    def sweeps_cost(self, calls: int, sweeps: float) -> float:
        each = _SWEEP + _SWEEP_NODE * self.nodes + _SWEEP_SCALAR * self.scalars
        return _PLAN + _PLAN_NODE * self.nodes + calls * sweeps * each


class SparseJacobian:
    """The Jacobian of `outputs` in `unknowns`, as a function of the unknowns and the parameters.

    Both are lists of blocks.

    Attributes
    ----------
    pattern : a csr_array that is nonzero wherever the Jacobian may be
    is_constant : whether the Jacobian is the same at all values of the unknowns
    moved_by : which parameters it depends on
    """

    def __init__(
        self, outputs: Sequence[Graph], unknowns: Sequence[Graph], parameters: Graph
    ) -> None:
        inputs, output = stacked([*unknowns, parameters]), filled(stacked(outputs))
        self._function = ca.Function("f", [inputs], [output])
        self._form = form = _cheapest_form(self._function, outputs, unknowns, parameters)
        self.pattern, self.moved_by = form.pattern, form.moved_by
        self.is_constant = form.is_constant

    def values(self, unknowns: Vector, parameters: Vector) -> Vector:
        """The outputs themselves."""
        return self._form.values(np.concatenate([unknowns, parameters], dtype=float))

    def data(self, unknowns: Vector, parameters: Vector) -> Vector:
        """Row by row. A slope that is infinite just here, as of a root at 0, is taken as none."""
        data = self._form.data(inputs := np.concatenate([unknowns, parameters], dtype=float))
        if self.is_constant or np.isfinite(data).all():
            return data
        # In a sweep, zero times infinity spoils a whole sum. On a tape it does not.
        if isinstance(self._form, SweptJacobian) and (taped := self._spare_tape):
            rows, columns = (index[~np.isfinite(data)] for index in self.pattern.tocoo().coords)
            data[~np.isfinite(data)] = with_data(taped.pattern, taped.data(inputs))[rows, columns]
        return np.where(np.isfinite(data), data, 0.0)

    def __call__(self, unknowns: Vector, parameters: Vector) -> Matrix:
        return with_data(self.pattern, self.data(unknowns, parameters))

    def entries(self, unknowns: Graph, parameters: Graph) -> Graph:
        """The `data` as a graph, which can be differentiated again."""
        if not self.pattern.nnz or (self.is_constant and not self.moved_by.any()):
            return constant(self.data(np.zeros(unknowns.numel()), np.ones(parameters.numel())))
        form, inputs = self._form, stacked([unknowns, parameters])
        if not isinstance(form, SweptJacobian):
            output = self._function.call([inputs], True)[0]
            form = SweptJacobian(output, unknowns, parameters, self.pattern)
        return form.graph(inputs)

    @cached_property
    def _spare_tape(self) -> TapedJacobian | None:
        if _Size.of(self._function).tape_cost(1) == np.inf:
            return None
        return TapedJacobian.of(self._function, self.pattern.shape[1], _MOST_WORK)


def with_data(pattern: Matrix, data: Vector) -> Matrix:
    """A new csr_array with this pattern. scipy's constructor would check the pattern again."""
    matrix = sp.csr_array.__new__(sp.csr_array)
    vars(matrix).update(vars(pattern))
    matrix.data, matrix.indices, matrix.indptr = data, pattern.indices.copy(), pattern.indptr.copy()
    return matrix


def _cheapest_form(
    function: ca.Function, outputs: Sequence[Graph], unknowns: Sequence[Graph], parameters: Graph
) -> TapedJacobian | SweptJacobian:
    """Each step finds out more about the sweeps' cost, until the tape is seen to be cheaper."""
    output, unknown = filled(stacked(outputs)), stacked(unknowns)
    if not (output.numel() and unknown.numel()):
        empty = sp.csr_array((output.numel(), unknown.numel()))
        return SweptJacobian(output, unknown, parameters, empty)
    size, calls, pattern = _Size.of(function), 1, None
    if size.sweeps_cost(calls, _USUAL_SWEEPS) < size.tape_cost(calls):
        seed = type(output).sym("seed", unknown.numel())
        calls = _CALLS if depends(ca.jtimes(output, unknown, seed), unknown) else 1
    if size.sweeps_cost(calls, _USUAL_SWEEPS) < size.tape_cost(calls):
        pattern = find_pattern(outputs, unknowns, parameters)
    # A tape with dense inner gradients is given up once it does more work than sweeps could.
    sweeps = min(output.numel(), unknown.numel()) if pattern is None else count_sweeps(pattern)
    if pattern is None or size.tape_cost(calls) < size.sweeps_cost(calls, sweeps):
        most_work = min(size.sweeps_cost(1, sweeps) / _MULTIPLY, _MOST_WORK)
        if taped := TapedJacobian.of(function, unknown.numel(), most_work):
            return taped
    if pattern is None:
        pattern = find_pattern(outputs, unknowns, parameters)
    return SweptJacobian(output, unknown, parameters, pattern)
