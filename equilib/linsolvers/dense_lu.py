"""LAPACK's LU, after folding the constraint rows into the primal block."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dgetrf, dgetrs

from equilib._support.arrays import Vector
from equilib._support.jit import kernel
from equilib._support.memory import require_memory
from equilib.linsolvers.base import Factorization, LinearSolver
from equilib.linsolvers.matrix import KKTMatrix, flip

_TOO_STIFF = 3e-11  # Dividing by a row's diagonal below this would drown W in rounding.
_ABSENT = 1e20  # Above this, the row adds nothing.
WHOLE_UP_TO = 48  # Unknowns. Up to here, folding the rows takes longer than it saves.


class DenseLU(LinearSolver):
    """Dense LU with pivoting (LAPACK), for small or dense problems."""

    name: ClassVar[str] = "dense-lu"

    def analyse(self, matrix: KKTMatrix) -> Factorization:
        n = matrix.n
        entries = 4.0 * n * (n + matrix.m + matrix.r)
        require_memory(entries, "dense-lu", "Use linsolver='ldu' or 'auto'.")
        return _Whole() if matrix.size <= WHOLE_UP_TO else _Folded()


class PivotedLU:
    """The LU factors of a C-ordered square array, which is overwritten."""

    def __init__(self, array: Vector) -> None:
        if len(array):
            # LAPACK reads the array as its transpose, which saves a copy.
            self._lu, self._pivots, singular = dgetrf(array.T, True)
            if singular:
                raise np.linalg.LinAlgError("the matrix is singular")

    def solve(self, rhs: Vector, transposed: bool = False) -> Vector:
        return dgetrs(self._lu, self._pivots, rhs, 1 - transposed)[0] if len(rhs) else rhs


class _Whole(Factorization):
    def factor(self, matrix: KKTMatrix, diagonal: Vector) -> None:
        array = matrix.block(range(matrix.size), range(matrix.size))
        array.flat[:: matrix.size + 1] += diagonal
        self._lu = PivotedLU(array)

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        return self._lu.solve(rhs)

    def solve_transposed(self, rhs: Vector, tolerance: float) -> Vector:
        return self._lu.solve(rhs, transposed=True)


class _Folded(Factorization):
    _matrix: KKTMatrix | None = None

    def _load(self, matrix: KKTMatrix) -> None:
        n, m = matrix.n, matrix.m
        variables, aggregates = range(n), range(n + m, matrix.size)
        self._matrix, self._W = matrix, matrix.block(variables, variables)
        self._C = matrix.block(range(n, n + m), variables)
        self._U, self._Vt = (
            matrix.block(variables, aggregates),
            -matrix.block(aggregates, variables),
        )
        self._weighted, self.solves_are_cheap = np.empty_like(self._C), n >= 60
        if matrix.r:
            self._W += self._U @ self._Vt

    def factor(self, matrix: KKTMatrix, diagonal: Vector) -> None:
        if matrix is not self._matrix:
            self._load(matrix)
        n, softness = matrix.n, diagonal[matrix.n : matrix.n + matrix.m]
        self._kept = (softness < _TOO_STIFF).nonzero()[0]
        self._stiffness = 1 / softness
        self._stiffness[self._kept] = 0
        folded = _weigh_rows(self._C, self._stiffness, self._weighted)
        array = np.zeros((n, n))
        if folded:
            dsyrk(1.0, self._weighted[:folded].T, c=array.T, lower=True, overwrite_c=True)
        _mirror_and_add(array, self._W, diagonal)
        if len(self._kept):
            rows = self._C[self._kept]
            require_memory(2.0 * (n + len(rows)) ** 2, "dense-lu", "Use linsolver='ldu'.")
            array = np.block([[array, -rows.T], [rows, np.diag(softness[self._kept])]])
        self._lu = PivotedLU(array)

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        return self._solve(rhs, self._U, self._Vt, self._lu.solve)

    def solve_transposed(self, rhs: Vector, tolerance: float) -> Vector:
        n = len(self._W)

        def solve_folded(reduced: Vector) -> Vector:
            return flip(self._lu.solve(flip(reduced, n), transposed=True), n)

        return flip(self._solve(flip(rhs, n), self._Vt.T, self._U.T, solve_folded), n)

    def _solve(
        self, rhs: Vector, U: Vector, Vt: Vector, solve_folded: Callable[[Vector], Vector]
    ) -> Vector:
        (m, n), kept = self._C.shape, self._kept
        reduced, solution = rhs[:n].copy(), np.empty(len(rhs))
        _fold(self._C, self._stiffness, rhs, reduced)
        if len(Vt):
            reduced -= U @ rhs[n + m :]
        unknowns = solve_folded(np.concatenate([reduced, rhs[n + kept]]) if len(kept) else reduced)
        _unfold(self._C, self._stiffness, rhs, unknowns, solution)
        if len(kept):
            solution[n + kept] = unknowns[n:]
        if len(Vt):
            solution[n + m :] = rhs[n + m :] + Vt @ unknowns[:n]
        return solution


@kernel
def _fold(C: Vector, stiffness: Vector, rhs: Vector, reduced: Vector) -> None:
    for i in range(len(C)):
        row, weight = C[i], stiffness[i] * rhs[len(reduced) + i]
        for j in range(len(row) if weight else 0):
            reduced[j] += weight * row[j]


@kernel
def _unfold(C: Vector, stiffness: Vector, rhs: Vector, x: Vector, solution: Vector) -> None:
    m, n = C.shape
    for j in range(n):
        solution[j] = x[j]
    for i in range(m):
        row, total = C[i], 0.0
        for j in range(n if stiffness[i] > 1 / _ABSENT else 0):
            total += row[j] * x[j]
        solution[n + i] = stiffness[i] * (rhs[n + i] - total)


@kernel
def _weigh_rows(C: Vector, stiffness: Vector, out: Vector) -> int:
    """Pack the rows that matter into `out`, each times the root of its stiffness; count them."""
    count = 0
    for i in range(len(C)):
        if stiffness[i] > 1 / _ABSENT:
            row, target, weight = C[i], out[count], np.sqrt(stiffness[i])
            for j in range(len(row)):
                target[j] = weight * row[j]
            count += 1
    return count


@kernel
def _mirror_and_add(array: Vector, W: Vector, diagonal: Vector) -> None:
    """From an upper triangle S, make S + W + diag(diagonal) in full."""
    for i in range(len(W) - 1, -1, -1):
        for j in range(i):
            array[i, j] = array[j, i] + W[i, j]
        for j in range(i, len(W)):
            array[i, j] += W[i, j]
        array[i, i] += diagonal[i]
