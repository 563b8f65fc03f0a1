"""Flexible GMRES, preconditioned by algebraic multigrid and a Schur complement.

Multigrid is no preconditioner for a whole saddle-point matrix, so it acts on the primal block H
alone. Rows and aggregates form a border, whose Schur complement S is small and dense:

    [ H  B ] [x]   [r]      S = E - C H^-1 B,
    [ C  E ] [y] = [s],     y = S^-1 (s - C H^-1 r),    x = H^-1 r - H^-1 B y.

The preconditioner is this formula with one V-cycle in place of H^-1.
"""

from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
from pydantic import Field

from equilib._support.arrays import Matrix, Vector
from equilib._support.interruptible import Tied
from equilib._support.jit import library
from equilib._support.memory import require_indices, require_memory
from equilib.linsolvers.base import Factorization, LinearSolver
from equilib.linsolvers.dense_lu import PivotedLU
from equilib.linsolvers.krylov import fgmres
from equilib.linsolvers.matrix import KKTMatrix
from equilib.linsolvers.multipliers import count_primal

_COARSEST = 300  # Unknowns. Factoring so few is quicker than another level.
_MOST_FACTORED = 3000  # Even a dense level of this size is factored within a second or two.
_LEAST_GAIN = 0.95  # A level that keeps more of its unknowns than this is not worth its cost.
_STRONG = 0.25  # Ruge and Stuben's threshold for a strong connection.
_MOST_DRIFT = 30.0  # Once a diagonal entry has moved by this factor, the interpolation is stale.
_SMALL_PRODUCT = 1e7  # Entries. So few fit on any machine.
_REMEDY = "It suits meshes; try algorithm='fbf'."


class AmgGmres(LinearSolver):
    """GMRES with algebraic multigrid (pyamg): for large grids and networks with few shared rows."""

    name: ClassVar[str] = "amg-gmres"
    max_steps: int = Field(100, ge=1, description="the most GMRES steps in one solve")
    rebuild_after: int = Field(
        12, ge=0, description="coarsen anew once a solve takes more steps than this"
    )

    def analyse(self, matrix: KKTMatrix) -> Factorization:
        border = matrix.m + matrix.r
        entries = 3.0 * border * matrix.size + 2.0 * self.max_steps * matrix.size
        require_memory(entries, "amg-gmres", "It suits few rows; use linsolver='ldu'.")
        return _AmgGmres(self)


def _transfers(H: Matrix) -> tuple[Matrix, Matrix] | None:
    """Restriction and prolongation, or None if H cannot be coarsened. Nothing is random."""
    classical = library("pyamg.classical")
    H = sp.csr_array(H, copy=True)  # pyamg writes to its matrix.
    strong = library("pyamg.strength").classical_strength_of_connection(
        H, theta=_STRONG, norm="min"
    )
    coarse = classical.split.RS(strong, second_pass=False)
    if not 0 < coarse.sum() < _LEAST_GAIN * len(coarse):
        return None
    prolong = sp.csr_array(classical.interpolate.direct_interpolation(H, strong, coarse))
    return prolong.T.tocsr(), prolong


def _coarser(H: Matrix, restrict: Matrix, prolong: Matrix) -> Matrix:
    """On a graph unlike a mesh this product fills in, so its size is bounded first."""
    terms = np.diff(prolong.indptr).astype(float)
    if terms.max() ** 2 * H.nnz > _SMALL_PRODUCT:
        reach = sp.csr_array((terms[H.indices], H.indices, H.indptr), H.shape).sum(axis=1)
        entries = min(float(terms @ reach), float(prolong.shape[1]) ** 2)
        require_memory(3 * entries, "amg-gmres", _REMEDY)
        require_indices(entries, "amg-gmres", _REMEDY)
    return sp.csr_array(restrict @ (H @ prolong))


class _Multigrid:
    """A Ruge-Stuben hierarchy whose coarsening can outlive the matrix that it was made for."""

    def __init__(self, H: Matrix, coarsest: int) -> None:
        self._transfers: list[tuple[Matrix, Matrix]] = []
        levels = [H]
        while levels[-1].shape[0] > coarsest and (pair := _transfers(levels[-1])):
            self._transfers.append(pair)
            levels.append(_coarser(levels[-1], *pair))
        self._prepare(levels)

    def refresh(self, H: Matrix) -> None:
        levels = [H]
        for restrict, prolong in self._transfers:
            levels.append(_coarser(levels[-1], restrict, prolong))
        self._prepare(levels)

    def _prepare(self, levels: list[Matrix]) -> None:
        splu = library("scipy.sparse.linalg").splu

        self._levels, self._coarsest = levels, None
        if levels[-1].shape[0] > _MOST_FACTORED:  # Coarsening has stalled: smoothing must do.
            return
        try:
            self._coarsest = Tied(lambda: splu(levels[-1].tocsc()))
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None

    def cycle(self, rhs: Vector, depth: int = 0) -> Vector:
        gauss_seidel = library("pyamg.relaxation.relaxation").gauss_seidel

        if depth == len(self._transfers) and self._coarsest is not None:
            return self._coarsest.value.solve(rhs)
        H, x = self._levels[depth], np.zeros(len(rhs))
        gauss_seidel(H, x, rhs, sweep="forward")
        if depth < len(self._transfers):
            restrict, prolong = self._transfers[depth]
            x += prolong @ self.cycle(restrict @ (rhs - H @ x), depth + 1)
        gauss_seidel(H, x, rhs, sweep="backward")
        return x


class _AmgGmres(Factorization):
    _matrix: KKTMatrix | None = None

    def __init__(self, options: AmgGmres) -> None:
        self._options = options
        self._multigrid: Any = None
        self._most_steps, self._coarsened_diagonal = 0, np.empty(0)

    def _load(self, matrix: KKTMatrix) -> None:
        n, full = count_primal(matrix), matrix.tocsr()
        if (matrix.size - n) * matrix.size > _SMALL_PRODUCT:  # The border is dense.
            n = matrix.n
        # A Lagrangian's Hessian may be singular or indefinite, and then smoothing diverges.
        self._coarsest = _MOST_FACTORED if n < matrix.n else _COARSEST
        self._matrix, self._D, self._C = matrix, full[:n, :n], full[n:, :n]
        self._Bt = full[:n, n:].T.toarray()
        # Gauss-Seidel diverges on a weak diagonal, so the preconditioner's is made strong enough.
        skew = abs(self._D - self._D.T).sum(axis=1) / 2
        self._floor = np.maximum(skew - self._D.diagonal(), 0)

    def factor(self, matrix: KKTMatrix, diagonal: Vector) -> None:
        if matrix is not self._matrix:
            self._load(matrix)
        n = self._D.shape[0]
        self._apply = matrix.shifted(diagonal)
        added = diagonal[:n] if n <= self._coarsest else np.maximum(diagonal[:n], self._floor)
        H = self._D + sp.diags_array(added)
        H.indices, H.indptr = H.indices.astype(np.int32), H.indptr.astype(np.int32)
        # The old interpolation knows nothing of unknowns that have since been fixed at a bound.
        new, old = H.diagonal(), self._coarsened_diagonal
        if (
            len(new) != len(old)
            or self._most_steps > self._options.rebuild_after
            or ((new > _MOST_DRIFT * old) | (_MOST_DRIFT * new < old)).any()
        ):
            self._multigrid, self._coarsened_diagonal = _Multigrid(H, self._coarsest), new
        else:
            self._multigrid.refresh(H)
        self._most_steps = 0
        cycled = [self._multigrid.cycle(column) for column in self._Bt]
        self._solved_Bt = np.array(cycled).reshape(self._Bt.shape)  # The transpose of H^-1 B.
        self._schur = PivotedLU(np.diag(diagonal[n:]) - self._C @ self._solved_Bt.T)

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        n = self._D.shape[0]

        def precondition(residual: Vector) -> Vector:
            x = self._multigrid.cycle(residual[:n])
            y = self._schur.solve(residual[n:] - self._C @ x)
            return np.concatenate([x - y @ self._solved_Bt, y])

        max_steps = self._options.max_steps
        solution, steps = fgmres(self._apply, precondition, rhs, tolerance, max_steps)
        self._most_steps = max(self._most_steps, steps)
        return solution
