"""L D U without pivoting, ordered once and refactored in place, with a dense trailing block.

For a monotone problem the Newton matrix has a positive definite symmetric part, so its L D U
factors exist in every symmetric order (Golub and Van Loan, 1979).
"""

from itertools import accumulate
from math import prod
from typing import ClassVar

import numpy as np

from equilib._support.arrays import Vector
from equilib._support.csr import INDEX
from equilib.linsolvers.base import Factorization, LinearSolver
from equilib.linsolvers.dense_lu import PivotedLU
from equilib.linsolvers.elimination.numeric import Entries, backward, factor_head, forward
from equilib.linsolvers.elimination.symbolic import lay_out
from equilib.linsolvers.matrix import KKTMatrix


class LDU(LinearSolver):
    """Compiled sparse L D U with a dense block for shared rows and aggregates: the tuned path."""

    name: ClassVar[str] = "ldu"

    def analyse(self, matrix: KKTMatrix) -> Factorization:
        return _LDU(matrix)


class _LDU(Factorization):
    _matrix: KKTMatrix | None = None

    def __init__(self, matrix: KKTMatrix) -> None:
        self._layout, self._places, height = lay_out(matrix)
        head, sparse = len(self._layout.panel_row), len(self._layout.rows)
        tail = matrix.size - head
        shapes = [(head,), (sparse,), (sparse,), (height, tail), (height, tail), (tail, tail)]
        ends = list(accumulate(map(prod, shapes), initial=0))
        self._buffers = np.empty((2, ends[-1]))
        self._loaded, self._factors = (
            Entries(*(buffer[ends[k] : ends[k + 1]].reshape(shapes[k]) for k in range(6)))
            for buffer in self._buffers
        )
        self._work, self._cursor = np.zeros((2, matrix.size)), np.empty(head, INDEX)
        self._ordered = np.empty(matrix.size)
        self.solves_are_cheap = (tail + 3 * height) * tail**2 > 300 * ends[-1]

    def factor(self, matrix: KKTMatrix, diagonal: Vector) -> None:
        factors = self._factors
        if matrix is not self._matrix:
            # A column that no other updates stays as it is loaded, through every factorisation.
            self._matrix, self._buffers[0] = matrix, 0.0
            self._buffers[0][self._places] = matrix.entries.values
            factors.lower[:], factors.upper[:] = self._loaded.lower, self._loaded.upper
        factors.tail[:] = self._loaded.tail
        if not factor_head(self._layout, self._loaded, factors, diagonal, self._work, self._cursor):
            self._work[:] = 0
            raise np.linalg.LinAlgError("a pivot is zero or not finite")
        if len(factors.lower_panel):
            np.subtract(factors.tail, factors.lower_panel.T @ factors.upper_panel, out=factors.tail)
        self._tail = PivotedLU(factors.tail)

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        ordered, head = self._ordered, len(self._cursor)
        forward(self._layout, self._factors, rhs, ordered)
        ordered[head:] = self._tail.solve(ordered[head:])
        solution = np.empty(len(rhs))
        backward(self._layout, self._factors, ordered, solution)
        return solution
