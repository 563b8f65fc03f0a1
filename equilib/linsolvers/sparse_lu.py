"""SuperLU, with threshold pivoting."""

from typing import ClassVar

import numpy as np
from pydantic import Field

from equilib._support.arrays import Vector
from equilib._support.interruptible import Tied
from equilib._support.jit import library
from equilib._support.memory import require_indices, require_memory
from equilib.linsolvers.base import Factorization, LinearSolver
from equilib.linsolvers.elimination.ordering import plan_for
from equilib.linsolvers.matrix import KKTMatrix


class SparseLU(LinearSolver):
    """Sparse LU with pivoting (SuperLU): the safe choice for non-monotone or very skew data."""

    name: ClassVar[str] = "sparse-lu"
    pivot_threshold: float = Field(
        1e-6, ge=0, le=1, description="keep a diagonal pivot this large, relative to its column"
    )

    def analyse(self, matrix: KKTMatrix) -> Factorization:
        return _SuperLU(matrix, self.pivot_threshold)


class _SuperLU(Factorization):
    def __init__(self, matrix: KKTMatrix, threshold: float) -> None:
        # SuperLU's own orderings are slow on shared rows, and would be redone at every step.
        plan, remedy = plan_for(matrix), "Try linsolver='amg-gmres', or algorithm='fbf'."
        # L and U with their indices, in arrays that grow by half at a time. Pivoting can add more.
        require_memory(6 * plan.entries + 40.0 * matrix.size, "sparse-lu", remedy)
        require_indices(2 * plan.entries, "sparse-lu", remedy)
        self._order, self._threshold = plan.tree.order, threshold

    def factor(self, matrix: KKTMatrix, diagonal: Vector) -> None:
        splu = library("scipy.sparse.linalg").splu
        ordered = matrix.tocsr(diagonal)[self._order].tocsc()[:, self._order]
        try:
            vars(self).pop("_lu", None)  # Or two sets of factors would be held at once.
            options = {"SymmetricMode": True}
            self._lu = Tied(lambda: splu(ordered, "NATURAL", self._threshold, options=options))
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        return self._solve(rhs, "N")

    def solve_transposed(self, rhs: Vector, tolerance: float) -> Vector:
        return self._solve(rhs, "T")

    def _solve(self, rhs: Vector, how: str) -> Vector:
        solution = np.empty(len(rhs))
        solution[self._order] = self._lu.value.solve(rhs[self._order], how)
        return solution
