"""LAPACK's LU, after folding the constraint rows into the primal block."""

from typing import ClassVar

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from equilib._arrays import Vector, require_memory
from equilib.linsolvers.base import Factorization, LinearSolver
from equilib.linsolvers.matrix import KKTMatrix

# Dividing by a row's diagonal below this would drown W in rounding; above the next, it adds nothing.
_TOO_STIFF, _ABSENT = 3e-11, 1e20
_WHOLE_UP_TO = 48


class DenseLU(LinearSolver):
    """Dense LU with pivoting (LAPACK), for small or dense problems."""

    name: ClassVar[str] = "dense-lu"

    def analyse(self, matrix: KKTMatrix) -> Factorization:
        n = matrix.n
        entries = 4.0 * n * (n + matrix.m + matrix.r)
        require_memory(entries, "dense-lu", "Use linsolver='ldu' or 'auto'.")
        return _Whole() if matrix.size <= _WHOLE_UP_TO else _Folded()


class PivotedLU:
    """The LU factors of a C-ordered square array, which is overwritten."""

    def __init__(self, array: Vector) -> None:
        if len(array):
            # LAPACK reads the array as its transpose, which saves a copy.
            self._lu, self._pivots, singular = dgetrf(array.T, overwrite_a=True)
            if singular:
                raise np.linalg.LinAlgError("the matrix is singular")

    def solve(self, rhs: Vector) -> Vector:
        return dgetrs(self._lu, self._pivots, rhs, trans=1)[0] if len(rhs) else rhs


class _Whole(Factorization):
    def factor(self, matrix: KKTMatrix, diagonal: Vector) -> None:
        array = matrix.block(range(matrix.size), range(matrix.size))
        array.flat[:: matrix.size + 1] += diagonal
        self._lu = PivotedLU(array)

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        return self._lu.solve(rhs)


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
        if matrix.r:
            self._W += self._U @ self._Vt

    def factor(self, matrix: KKTMatrix, diagonal: Vector) -> None:
        if matrix is not self._matrix:
            self._load(matrix)
        n, softness = matrix.n, diagonal[matrix.n : matrix.n + matrix.m]
        self._kept = np.flatnonzero(softness < _TOO_STIFF)
        self._stiffness = 1 / softness
        self._stiffness[self._kept] = 0
        folded = np.flatnonzero(self._stiffness > 1 / _ABSENT)
        weighted = self._C[folded]
        weighted *= np.sqrt(self._stiffness[folded])[:, None]
        array = weighted.T @ weighted
        array += self._W
        array.flat[:: n + 1] += diagonal[:n]
        if len(self._kept):
            rows = self._C[self._kept]
            require_memory(2.0 * (n + len(rows)) ** 2, "dense-lu", "Use linsolver='ldu'.")
            array = np.block([[array, -rows.T], [rows, np.diag(softness[self._kept])]])
        self._lu = PivotedLU(array)

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        m, n = self._C.shape
        of_rows, of_aggregates = rhs[n : n + m], rhs[n + m :]
        reduced = rhs[:n] + (self._stiffness * of_rows) @ self._C
        if len(of_aggregates):
            reduced -= self._U @ of_aggregates
        unknowns = self._lu.solve(np.concatenate([reduced, of_rows[self._kept]]))
        x = unknowns[:n]
        y = self._stiffness * (of_rows - self._C @ x)
        y[self._kept] = unknowns[n:]
        return np.concatenate([x, y, of_aggregates + self._Vt @ x])
