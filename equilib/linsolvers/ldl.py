"""L D L' of the quasi-definite system (qdldl), as a preconditioner when W is not symmetric.

[ (W + W')/2 + diag(h)   C'      ] [ dx]   [r_x]
[ C                     -diag(d) ] [-dy] = [r_y]
"""

from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from equilib._support.arrays import Vector
from equilib._support.jit import library
from equilib._support.memory import require_memory
from equilib.linsolvers.base import Factorization, LinearSolver
from equilib.linsolvers.elimination.ordering import plan_for
from equilib.linsolvers.krylov import fgmres
from equilib.linsolvers.matrix import KKTMatrix, flip
from equilib.linsolvers.multipliers import count_primal
from equilib.problems.operators import symmetric_triangle

# A skew W leaves the symmetric part nearly singular, and rounding would swamp GMRES. So this share
# of each row's skew part is added to its diagonal.
_SKEW_SHIFT = 1e-4
_SYMMETRIC = 1e-14  # Scaling rounds the two triangles differently.


class LDL(LinearSolver):
    """L D L' of the symmetric part (qdldl), with GMRES for the rest: for nearly symmetric W."""

    name: ClassVar[str] = "ldl"
    max_steps: int = Field(300, ge=1, description="the most GMRES steps in one solve")

    def analyse(self, matrix: KKTMatrix) -> Factorization:
        # qdldl orders by minimum degree, whatever else might be better. Each aggregate comes twice.
        entries = plan_for(matrix, dissect=False).entries * (2 if matrix.r else 1)
        floats = 2.5 * entries + 40.0 * matrix.size  # With indices, and qdldl's work vectors.
        require_memory(floats, "ldl", "Try linsolver='amg-gmres', or algorithm='fbf'.")
        return _LDL(self.max_steps)


class _LDL(Factorization):
    """qdldl reads one triangle, so it is only ever given a symmetric matrix.

    That is the symmetric part of the true one. GMRES then accounts for the skew part.
    """

    _matrix: KKTMatrix | None = None

    def __init__(self, max_steps: int) -> None:
        self._max_steps = max_steps

    def _load(self, matrix: KKTMatrix) -> None:
        n, kept, full = count_primal(matrix), matrix.n + matrix.m, matrix.tocsr()
        D, C, U, V = full[:n, :n], full[n:kept, :n], full[:n, kept:], -full[kept:, :n].T
        skew = abs(D - D.T).max(axis=1).toarray().ravel()
        self._exact = not matrix.r and skew.max() <= _SYMMETRIC
        if n < matrix.n:  # A constraint may depend on variables whose owners do not pay its price.
            mismatch = (C + full[:n, n:kept].T) / 2
            C, self._exact = C - mismatch, self._exact and abs(mismatch).max() <= _SYMMETRIC
        self._triangle, self._skew_shift = symmetric_triangle(D, U, V, C), _SKEW_SHIFT * skew
        self._D_diagonal, self._matrix, self._U, self._Vt = D.diagonal(), matrix, U, V.T
        self._solver: Any = None

    def factor(self, matrix: KKTMatrix, diagonal: Vector) -> None:
        qdldl = library("qdldl")
        if matrix is not self._matrix:
            self._load(matrix)
        n, triangle = len(self._D_diagonal), self._triangle
        primal = self._D_diagonal + diagonal[:n] + self._skew_shift
        triangle.data[triangle.indptr[1:] - 1] = np.r_[primal, -diagonal[n:], np.ones(matrix.r)]
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(triangle, upper=True)
            else:
                self._solver.update(triangle, upper=True)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError(str(error)) from None
        self._apply, self._diagonal = matrix.shifted(diagonal), diagonal

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        if self._exact:
            return self._precondition(rhs)
        return fgmres(self._apply, self._precondition, rhs, tolerance, self._max_steps)[0]

    def solve_transposed(self, rhs: Vector, tolerance: float) -> Vector:
        if self._exact:
            return flip(self._precondition(flip(rhs, len(self._D_diagonal))), len(self._D_diagonal))
        assert self._matrix is not None
        n, transposed = len(self._D_diagonal), self._matrix.tocsr(self._diagonal).T

        def precondition(residual: Vector) -> Vector:
            return flip(self._precondition(flip(residual, n), mirrored=True), n)

        return fgmres(transposed.dot, precondition, rhs, tolerance, self._max_steps)[0]

    def _precondition(self, residual: Vector, mirrored: bool = False) -> Vector:
        """Solve with the symmetric part, eliminating and then recovering the aggregates."""
        U, Vt = (self._Vt.T, self._U.T) if mirrored else (self._U, self._Vt)
        n, r = U.shape
        kept = len(residual) - r
        rhs = np.concatenate([residual[:kept], np.zeros(2 * r)])
        if r:
            rhs[:n] -= U @ residual[kept:]
        z = self._solver.solve(rhs)[: len(residual)]
        z[n:] *= -1  # Negated multipliers are what makes the system symmetric.
        if r:
            z[kept:] = residual[kept:] + Vt @ z[:n]
        return z
