"""L D U without pivoting, ordered once and refactored in place, with a dense trailing block.

For a monotone problem the Newton matrix has a positive definite symmetric part, so its L D U
factors exist in every symmetric order (Golub and Van Loan, 1979).
"""

from typing import ClassVar, NamedTuple

import numpy as np

from equilib._arrays import Indices, Vector
from equilib._csr import INDEX
from equilib._jit import kernel
from equilib.linsolvers.base import Factorization, LinearSolver
from equilib.linsolvers.dense_lu import PivotedLU
from equilib.linsolvers.matrix import KKTMatrix
from equilib.linsolvers.symbolic import Layout, lay_out


class LDU(LinearSolver):
    """Compiled sparse L D U with a dense block for shared rows and aggregates: the tuned path."""

    name: ClassVar[str] = "ldu"

    def analyse(self, matrix: KKTMatrix) -> Factorization:
        return _LDU(matrix)


class _Factors(NamedTuple):
    """Views of one buffer. L has a unit diagonal; U is stored times D, and D as reciprocals."""

    pivots: Vector
    lower: Vector
    upper: Vector
    lower_panel: Vector
    upper_panel: Vector
    tail: Vector


class _LDU(Factorization):
    def __init__(self, matrix: KKTMatrix) -> None:
        self._layout, self._places, height = lay_out(matrix)
        head, sparse = len(self._layout.panel_row), len(self._layout.rows)
        tail = matrix.size - head
        ends = np.cumsum([head, sparse, sparse, height * tail, height * tail, tail * tail])
        self._buffer = np.empty(ends[-1])
        pivots, lower, upper, *panels, square = np.split(self._buffer, ends[:-1])
        lower_panel, upper_panel = (panel.reshape(height, tail) for panel in panels)
        square = square.reshape(tail, tail)
        self._factors = _Factors(pivots, lower, upper, lower_panel, upper_panel, square)
        self._work = np.zeros((2, matrix.size))
        self._ordered = np.empty(matrix.size)

    def factor(self, matrix: KKTMatrix, diagonal: Vector) -> None:
        factors = self._factors
        _scatter(matrix.entries.values, self._places, self._buffer)
        if not _factor_head(self._layout, factors, diagonal, self._work):
            self._work[:] = 0
            raise np.linalg.LinAlgError("a pivot is zero or not finite")
        if len(factors.lower_panel):
            np.subtract(factors.tail, factors.lower_panel.T @ factors.upper_panel, out=factors.tail)
        self._tail = PivotedLU(factors.tail)

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        ordered, head = self._ordered, len(self._factors.pivots)
        _forward(self._layout, self._factors, rhs, ordered)
        ordered[head:] = self._tail.solve(ordered[head:])
        solution = np.empty(len(rhs))
        _backward(self._layout, self._factors, ordered, solution)
        return solution


@kernel
def _scatter(values: Vector, places: Indices, buffer: Vector) -> None:
    for k in range(len(buffer)):
        buffer[k] = 0.0
    for k in range(len(values)):
        buffer[places[k]] = values[k]


@kernel
def _factor_head(layout: Layout, factors: _Factors, diagonal: Vector, work: Vector) -> bool:
    """Left-looking elimination of the head. The panel's update of the tail is left to BLAS."""
    order, starts, rows, update_starts, updates, panel_row = layout
    pivots, lower, upper, lower_panel, upper_panel, tail = factors
    head, width = len(pivots), len(tail)
    below, beside = work[0], work[1]
    cursor = np.empty(head, INDEX)  # Each finished column's entry in the current row.
    for t in range(width):
        tail[t, t] += diagonal[order[head + t]]
    for j in range(head):
        pivot, panel = pivots[j] + diagonal[order[j]], panel_row[j] - 1
        start, end = starts[j], starts[j + 1]
        for update in range(update_starts[j], update_starts[j + 1]):
            k = updates[update]
            l_jk, u_kj = lower[cursor[k]], upper[cursor[k]]
            pivot -= l_jk * u_kj
            cursor[k] += 1
            for entry in range(cursor[k], starts[k + 1]):
                below[rows[entry]] += lower[entry] * u_kj
                beside[rows[entry]] += upper[entry] * l_jk
            if panel_row[k]:
                source = panel_row[k] - 1
                for t in range(width):
                    lower_panel[panel, t] -= lower_panel[source, t] * u_kj
                for t in range(width):
                    upper_panel[panel, t] -= upper_panel[source, t] * l_jk
        if not 0 < abs(pivot) < np.inf:
            return False
        inverse = pivots[j] = 1.0 / pivot
        cursor[j] = start
        if update_starts[j] < update_starts[j + 1]:
            for entry in range(start, end):
                lower[entry] -= below[rows[entry]]
                upper[entry] -= beside[rows[entry]]
                below[rows[entry]] = beside[rows[entry]] = 0.0
        split = np.int64(start)  # Where the column's part in the tail begins.
        for entry in range(start, end):
            lower[entry] *= inverse
            split += rows[entry] < head
        if panel >= 0:
            for t in range(width):
                lower_panel[panel, t] = (lower_panel[panel, t] - below[head + t]) * inverse
                upper_panel[panel, t] -= beside[head + t]
                below[head + t] = beside[head + t] = 0.0
        for entry in range(split, end):
            for other in range(split, end):
                tail[rows[entry] - head, rows[other] - head] -= lower[entry] * upper[other]
    return True


@kernel
def _forward(layout: Layout, factors: _Factors, rhs: Vector, x: Vector) -> None:
    order, starts, rows, panel_row = layout.order, layout.starts, layout.rows, layout.panel_row
    lower, panel, tail = factors.lower, factors.lower_panel, x[len(panel_row) :]
    for k in range(len(x)):
        x[k] = rhs[order[k]]
    for j in range(len(panel_row)):
        value = x[j]
        for entry in range(starts[j], starts[j + 1]):
            x[rows[entry]] -= lower[entry] * value
        if panel_row[j]:
            row = panel[panel_row[j] - 1]
            for t in range(len(tail)):
                tail[t] -= row[t] * value


@kernel
def _backward(layout: Layout, factors: _Factors, x: Vector, solution: Vector) -> None:
    order, starts, rows, panel_row = layout.order, layout.starts, layout.rows, layout.panel_row
    upper, panel, tail = factors.upper, factors.upper_panel, x[len(panel_row) :]
    for j in range(len(panel_row) - 1, -1, -1):
        value = x[j]
        for entry in range(starts[j], starts[j + 1]):
            value -= upper[entry] * x[rows[entry]]
        if panel_row[j]:
            row = panel[panel_row[j] - 1]
            for t in range(len(tail)):
                value -= row[t] * tail[t]
        x[j] = value * factors.pivots[j]
    for k in range(len(x)):
        solution[order[k]] = x[k]
