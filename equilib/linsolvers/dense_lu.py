"""LAPACK's LU of the condensed system, from which the multipliers have been eliminated.

With the diagonal (h, d) and theta = 1 / d,

    (W + diag(h) + C' diag(theta) C) dx = r_x + C' (theta r_y),    dy = theta (r_y - C dx).

A row whose d is too small to divide by stays in the system, as a border.
"""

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

_LEAST_D = 3e-11  # Dividing by less would drown W in rounding.
_NEGLIGIBLE_THETA = 1e-20  # Such a row adds nothing: its multiplier is fixed.
WHOLE_UP_TO = 48  # Unknowns. Up to here, condensing takes longer than it saves.
_CHEAP_SOLVES_FROM = 60  # Variables. A factorisation costs about n / 3 solves.


class DenseLU(LinearSolver):
    """Dense LU with pivoting (LAPACK), for small or dense problems."""

    name: ClassVar[str] = "dense-lu"

    def analyse(self, matrix: KKTMatrix) -> Factorization:
        n = matrix.n
        entries = 4.0 * n * (n + matrix.m + matrix.r)
        require_memory(entries, "dense-lu", "Use linsolver='ldu' or 'auto'.")
        return _Uncondensed() if matrix.size <= WHOLE_UP_TO else _Condensed()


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


class _Uncondensed(Factorization):
    def factor(self, matrix: KKTMatrix, diagonal: Vector) -> None:
        array = matrix.block(range(matrix.size), range(matrix.size))
        array.flat[:: matrix.size + 1] += diagonal
        self._lu = PivotedLU(array)

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        return self._lu.solve(rhs)

    def solve_transposed(self, rhs: Vector, tolerance: float) -> Vector:
        return self._lu.solve(rhs, transposed=True)


class _Condensed(Factorization):
    _matrix: KKTMatrix | None = None

    def _load(self, matrix: KKTMatrix) -> None:
        n, m = matrix.n, matrix.m
        variables, aggregates = range(n), range(n + m, matrix.size)
        self._matrix, self._W = matrix, matrix.block(variables, variables)
        self._C = matrix.block(range(n, n + m), variables)
        self._U = matrix.block(variables, aggregates)
        self._Vt = -matrix.block(aggregates, variables)
        self._weighted, self.solves_are_cheap = np.empty_like(self._C), n >= _CHEAP_SOLVES_FROM
        if matrix.r:
            self._W += self._U @ self._Vt

    def factor(self, matrix: KKTMatrix, diagonal: Vector) -> None:
        if matrix is not self._matrix:
            self._load(matrix)
        n, d = matrix.n, diagonal[matrix.n : matrix.n + matrix.m]
        self._border = (d < _LEAST_D).nonzero()[0]
        self._theta = 1 / d
        self._theta[self._border] = 0
        active = _weigh_rows(self._C, self._theta, self._weighted)
        array = np.zeros((n, n))
        if active:
            dsyrk(1.0, self._weighted[:active].T, c=array.T, lower=True, overwrite_c=True)
        _mirror_and_add(array, self._W, diagonal)
        if len(self._border):
            rows = self._C[self._border]
            require_memory(2.0 * (n + len(rows)) ** 2, "dense-lu", "Use linsolver='ldu'.")
            array = np.block([[array, -rows.T], [rows, np.diag(d[self._border])]])
        self._lu = PivotedLU(array)

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        return self._solve(rhs, self._U, self._Vt, self._lu.solve)

    def solve_transposed(self, rhs: Vector, tolerance: float) -> Vector:
        n = len(self._W)

        def solve_condensed(reduced: Vector) -> Vector:
            return flip(self._lu.solve(flip(reduced, n), transposed=True), n)

        return flip(self._solve(flip(rhs, n), self._Vt.T, self._U.T, solve_condensed), n)

    def _solve(
        self, rhs: Vector, U: Vector, Vt: Vector, solve_condensed: Callable[[Vector], Vector]
    ) -> Vector:
        (m, n), border = self._C.shape, self._border
        reduced, solution = rhs[:n].copy(), np.empty(len(rhs))
        _condense_rhs(self._C, self._theta, rhs, reduced)
        if len(Vt):
            reduced -= U @ rhs[n + m :]
        unknowns = solve_condensed(
            np.concatenate([reduced, rhs[n + border]]) if len(border) else reduced
        )
        _recover_multipliers(self._C, self._theta, rhs, unknowns, solution)
        if len(border):
            solution[n + border] = unknowns[n:]
        if len(Vt):
            solution[n + m :] = rhs[n + m :] + Vt @ unknowns[:n]
        return solution


@kernel
def _condense_rhs(C: Vector, theta: Vector, rhs: Vector, reduced: Vector) -> None:
    for i in range(len(C)):
        row, weight = C[i], theta[i] * rhs[len(reduced) + i]
        for j in range(len(row) if weight else 0):
            reduced[j] += weight * row[j]


@kernel
def _recover_multipliers(
    C: Vector, theta: Vector, rhs: Vector, x: Vector, solution: Vector
) -> None:
    m, n = C.shape
    for j in range(n):
        solution[j] = x[j]
    for i in range(m):
        row, total = C[i], 0.0
        for j in range(n if theta[i] > _NEGLIGIBLE_THETA else 0):
            total += row[j] * x[j]
        solution[n + i] = theta[i] * (rhs[n + i] - total)


@kernel
def _weigh_rows(C: Vector, theta: Vector, out: Vector) -> int:
    """Pack the rows that matter into `out`, each times the root of its theta; count them."""
    count = 0
    for i in range(len(C)):
        if theta[i] > _NEGLIGIBLE_THETA:
            row, target, weight = C[i], out[count], np.sqrt(theta[i])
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
