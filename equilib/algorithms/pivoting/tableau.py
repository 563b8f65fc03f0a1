"""Dense factors of one set of matrices, which serve for any vectors.

With the free unknowns F of the reference basis and the others N, the tableau is the principal
pivot transform of the scaled KKT matrix K:

    P = [ K_FF^-1        -K_FF^-1 K_FN             ]
        [ K_NF K_FF^-1   K_NN - K_NF K_FF^-1 K_FN  ].
"""

import numpy as np
from scipy.linalg import lapack

from equilib._support.arrays import Indices, Mask, Vector, contiguous
from equilib._support.jit import kernel, library
from equilib.algorithms.pivoting.basis import FREE, LOWER, Basis, Scratch, Tableau, move_towards
from equilib.algorithms.pivoting.homotopy import WORK_VECTORS, Workspace, solve_rows
from equilib.linsolvers.matrix import KKTMatrix

_FEW_SWAPS = 100  # With up to so many, a pivot takes microseconds.
_LAPACK_BLOCK = 64  # Columns of workspace, with which dgetri works by matrix products.
_NOISE = 1e-9  # Of a ray's largest entry. A tableau's errors come within a hundredth of that.
_REGULAR = 1e-11  # A smaller pivot, in scaled units, would leave the tableau too few digits.


class RevisedLemke:
    """A tableau, and the basis that the next solve starts from.

    Attributes
    ----------
    null_projector : if equality rows are dependent, the map from lam to its part in null(G')
    """

    def __init__(self, tableau: Tableau, n: int, equalities: Vector) -> None:
        self._tableau, size = tableau, len(tableau.scale)
        self._most_swaps = min(size, 2 * n)  # No basis activates or frees more than n.
        self.basis, self._spare = self._new_basis(), self._new_basis()
        self.basis.sides.fill(LOWER)
        self.basis.sides[tableau.was_free] = FREE
        self._memory, self.null_projector = self._new_memory(), None
        if len(equalities) > 1:
            null = library("scipy.linalg").null_space(equalities.T, _REGULAR)
            scale = tableau.scale[-len(equalities) :]
            self.null_projector = (null / scale[:, None]) @ (null.T * scale) if null.size else None

    @staticmethod
    def of(matrix: KKTMatrix, equalities: int, free: Mask | None = None) -> "RevisedLemke | None":
        """None, unless W is strongly monotone, or the equations are regular for those `free`."""
        n, size = matrix.n, matrix.n + matrix.m
        K, scale = matrix.toarray(), np.empty(size)
        _equilibrate(K, n, scale)
        W, rows = K[:n, :n], -K[size - equalities :, :n]
        cholesky, failed = lapack.dpotrf((W + W.T).T, overwrite_a=True, clean=False)
        all_of_x = np.arange(size) < n
        # With all of x free the tableau is best conditioned, but each change from it costs time.
        near = free is None or np.count_nonzero(free != all_of_x) < max(n / 4, _FEW_SWAPS)
        if near and not failed and _least_pivot(cholesky) ** 2 > _REGULAR:
            free, regular = all_of_x, _pivot_transform(K, n, False)
        elif free is None:
            return None
        else:
            free = _without_dependent_rows(K, n, free)
            order = np.argsort(~free, kind="stable")
            regular = _pivot_transform(K := K[np.ix_(order, order)], np.count_nonzero(free), True)
            K = K[np.ix_(*[np.argsort(order)] * 2)]
        tableau = Tableau(K, free, free is all_of_x, scale, matrix.entries)
        return RevisedLemke(tableau, n, rows) if regular else None

    def _new_basis(self) -> Basis:
        size, most = len(self._tableau.scale), self._most_swaps
        return Basis(np.empty(size, np.int8), np.zeros(most + 1, np.int64), np.empty((most, most)))

    def _new_memory(self) -> Vector:
        return np.empty((WORK_VECTORS, self._tableau.entries.width + self._most_swaps))

    def set_active_set(self, sides: Indices) -> None:
        scratch = Scratch(*self._memory[: len(Scratch._fields)])
        for _ in range(2):  # A change may be possible only after another.
            move_towards(self._tableau, self.basis, sides.astype(np.int8), scratch)

    def solve(self, data: Vector, budget: float, alone: bool) -> tuple[Vector, Indices]:
        """For each of `data`, a point and its pivots. Unless `alone`, any thread may ask."""
        points, counts = np.zeros((len(data), data.shape[2])), np.empty(len(data), np.int64)
        basis = self._spare if alone else self._new_basis()
        memory = self._memory if alone else self._new_memory()
        solve_rows(
            self._tableau, self.basis, basis, contiguous(data), budget, memory, points, counts
        )
        if self.null_projector is not None:
            points[:, -len(self.null_projector) :] -= (
                points[:, -len(self.null_projector) :] @ self.null_projector
            )
        return points, counts

    @property
    def scale(self) -> Vector:
        """The problem's z is scale times the tableau's."""
        return self._tableau.scale

    def ray(self) -> Vector:
        """The way that z went, if the last solve `alone` failed on a path without an end."""
        rate = self._memory[Workspace._fields.index("rate"), : len(self.scale)]
        size = abs(rate)
        return rate * self.scale * (size > _NOISE * size.max())

    def keep_basis(self) -> None:
        """Start from the basis that the last solve `alone` ended at."""
        self.basis, self._spare = self._spare, self.basis


def _pivot_transform(K: Vector, n: int | np.integer, has_corner: bool) -> bool:
    """Exchange the roles of the first n unknowns and equations, in place, if they are regular."""
    if not n:
        return True
    factors, order, failed = lapack.dgetrf(K[:n, :n].T)
    if failed or not _least_pivot(factors) > _REGULAR:
        return False
    transposed, _ = lapack.dgetri(factors, order, _LAPACK_BLOCK * n, overwrite_lu=True)
    K[:n, :n] = inverse = transposed.T
    below = -K[n:, :n]
    K[:n, n:] = inverse @ K[:n, n:]
    np.matmul(below, inverse, out=K[n:, :n])
    if has_corner:
        K[n:, n:] += below @ K[:n, n:]
    else:
        np.matmul(below, K[:n, n:], out=K[n:, n:])
    return True


def _least_pivot(factors: Vector) -> float:
    pivots = np.abs(factors.diagonal())
    return pivots.item(pivots.argmin())


def _without_dependent_rows(K: Vector, n: int, free: Mask) -> Mask:
    """Keep a largest independent set of the active rows, by QR with pivoting."""
    free, rows = free.copy(), n + np.flatnonzero(free[n:])
    free[n:], normals = False, K[rows, :n][:, free[:n]]
    if normals.size:
        triangle, order = library("scipy.linalg").qr(normals.T, mode="r", pivoting=True)
        free[rows[order[: np.count_nonzero(abs(triangle.diagonal()) > _REGULAR**0.5)]]] = True
    return free


@kernel
def _equilibrate(K: Vector, n: int, scale: Vector) -> None:
    """To a unit diagonal in W, and unit rows; a variable without slope follows its rows.

    K is also transposed, since the tableau stores its columns as rows.
    """
    for j in range(len(K)):
        scale[j] = 1 / np.sqrt(K[j, j]) if K[j, j] > 0 else 0.0
    for turn in range(3):
        for i in range(len(K)):
            length = 0.0
            for j in range(len(K) if scale[i] == 0 else 0):
                length += (K[i, j] * scale[j]) ** 2
            if scale[i] == 0 and (length > 0 or turn == 2 or (turn and i < n)):
                scale[i] = 1 / np.sqrt(length) if length > 0 else 1.0
    for i in range(n):
        for j in range(i):
            K[i, j], K[j, i] = K[j, i], K[i, j]
    for i in range(len(K)):
        row, own = K[i], scale[i]
        for j in range(n):
            row[j] *= scale[j] * (own if i < n else -own)
        for j in range(n, len(K) if i < n else n):
            row[j] *= -own * scale[j]
