"""A linear solver in the fewest lines: QR of the whole Newton matrix."""

from typing import ClassVar

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from equilib import UnsupportedProblem
from equilib.linsolvers import Factorization, KKTMatrix, LinearSolver


class DenseQR(LinearSolver):
    """Householder QR of the dense Newton matrix."""

    name: ClassVar[str] = "dense-qr"

    def analyse(self, matrix: KKTMatrix) -> Factorization:
        if matrix.size > 5000:
            raise UnsupportedProblem("dense-qr takes at most 5,000 unknowns.")
        return _QR()


class _QR(Factorization):
    def factor(self, matrix: KKTMatrix, diagonal: NDArray[np.float64]) -> None:
        # The diagonal spans many orders of magnitude, and QR needs rows of like size.
        self._scale = 1 / (1 + diagonal)
        self._q, self._r = np.linalg.qr(self._scale[:, None] * matrix.tocsr(diagonal).toarray())

    def solve(self, rhs: NDArray[np.float64], tolerance: float) -> NDArray[np.float64]:
        return scipy.linalg.solve_triangular(self._r, self._q.T @ (self._scale * rhs))
