"""Flexible GMRES, preconditioned by algebraic multigrid and a Schur complement.

Multigrid is no preconditioner for a whole saddle-point matrix, so it acts on the primal block H
alone. Rows and aggregates form a border, whose Schur complement is small and dense.
"""

from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
from pydantic import Field

from equilib._support.arrays import Matrix, Vector, require_memory
from equilib._support.errands import Tied
from equilib.linsolvers.base import Factorization, LinearSolver
from equilib.linsolvers.dense_lu import PivotedLU
from equilib.linsolvers.krylov import fgmres
from equilib.linsolvers.matrix import KKTMatrix

_COARSEST = 300


class AmgGmres(LinearSolver):
    """GMRES with algebraic multigrid (pyamg): for large grids and networks with few shared rows."""

    name: ClassVar[str] = "amg-gmres"
    max_steps: int = Field(100, ge=1, description="GMRES steps for one solve")
    rebuild_after: int = Field(
        12, ge=0, description="coarsen anew once a solve takes more steps than this"
    )

    def analyse(self, matrix: KKTMatrix) -> Factorization:
        border = matrix.m + matrix.r
        entries = 3.0 * border * matrix.size + 2.0 * self.max_steps * matrix.size
        require_memory(entries, "amg-gmres", "It suits few rows; use linsolver='ldu'.")
        return _AmgGmres(self)


class _Multigrid:
    """A Ruge-Stuben hierarchy whose coarsening can outlive the matrix that it was made for."""

    def __init__(self, H: Matrix) -> None:
        import pyamg

        # A copy, since pyamg writes to its matrix. This splitting draws no random numbers.
        hierarchy = pyamg.ruge_stuben_solver(
            sp.csr_array(H, copy=True),
            strength=("classical", {"theta": 0.25, "norm": "min"}),
            interpolation="direct",
            max_coarse=_COARSEST,
        )
        self._transfers = [(level.R, level.P) for level in hierarchy.levels[:-1]]
        self._prepare([level.A for level in hierarchy.levels])

    def refresh(self, H: Matrix) -> None:
        levels = [H]
        for restrict, prolong in self._transfers:
            levels.append(sp.csr_array(restrict @ (levels[-1] @ prolong)))
        self._prepare(levels)

    def _prepare(self, levels: list[Matrix]) -> None:
        from scipy.sparse.linalg import splu

        self._levels = levels
        try:
            self._coarsest = Tied(lambda: splu(levels[-1].tocsc()))
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None

    def cycle(self, rhs: Vector, depth: int = 0) -> Vector:
        from pyamg.relaxation.relaxation import gauss_seidel

        if depth == len(self._transfers):
            return self._coarsest.value.solve(rhs)
        H, (restrict, prolong) = self._levels[depth], self._transfers[depth]
        x = np.zeros(len(rhs))
        gauss_seidel(H, x, rhs, sweep="forward")
        x += prolong @ self.cycle(restrict @ (rhs - H @ x), depth + 1)
        gauss_seidel(H, x, rhs, sweep="backward")
        return x


class _AmgGmres(Factorization):
    _matrix: KKTMatrix | None = None

    def __init__(self, options: AmgGmres) -> None:
        self._options = options
        self._multigrid: Any = None
        self._most_steps, self._pivots = 0, np.empty(0)

    def _load(self, matrix: KKTMatrix) -> None:
        n, full = matrix.n, matrix.tocsr()
        self._matrix, self._D, self._bottom = matrix, full[:n, :n], full[n:, :n]
        self._right = full[:n, n:].T.toarray()
        # Gauss-Seidel diverges on a weak diagonal, so the preconditioner's is made strong enough.
        skew = abs(self._D - self._D.T).sum(axis=1) / 2
        self._floor = np.maximum(skew - self._D.diagonal(), 0)

    def factor(self, matrix: KKTMatrix, diagonal: Vector) -> None:
        if matrix is not self._matrix:
            self._load(matrix)
        n = matrix.n
        self._apply = matrix.shifted(diagonal)
        own = diagonal[:n] if n <= _COARSEST else np.maximum(diagonal[:n], self._floor)
        H = self._D + sp.diags_array(own)
        H.indices, H.indptr = H.indices.astype(np.int32), H.indptr.astype(np.int32)
        # The old interpolation knows nothing of unknowns that have since been held at a bound.
        pivots = H.diagonal()
        if (
            self._multigrid is None
            or self._most_steps > self._options.rebuild_after
            or ((pivots > 30 * self._pivots).any() or (30 * pivots < self._pivots).any())
        ):
            self._multigrid, self._pivots = _Multigrid(H), pivots
        else:
            self._multigrid.refresh(H)
        self._most_steps = 0
        self._responses = np.array([self._multigrid.cycle(column) for column in self._right])
        self._responses = self._responses.reshape(self._right.shape)
        self._schur = PivotedLU(np.diag(diagonal[n:]) - self._bottom @ self._responses.T)

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        n = self._D.shape[0]

        def precondition(residual: Vector) -> Vector:
            x = self._multigrid.cycle(residual[:n])
            y = self._schur.solve(residual[n:] - self._bottom @ x)
            return np.concatenate([x - y @ self._responses, y])

        max_steps = self._options.max_steps
        solution, steps = fgmres(self._apply, precondition, rhs, tolerance, max_steps)
        self._most_steps = max(self._most_steps, steps)
        return solution
