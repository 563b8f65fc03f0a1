"""Dense factors of one set of matrices, which serve for any vectors."""

import numpy as np
from scipy.linalg import lapack

from equilib._support.arrays import Indices, Mask, Vector
from equilib._support.jit import kernel, library
from equilib.algorithms.pivoting.basis import FREE, LOWER, Basis, Tableau, adopt, solve_rows
from equilib.linsolvers.matrix import KKTMatrix

_FEW = 400  # Variables. Up to a quarter of so many changes, a pivot takes microseconds.
_REGULAR = 1e-11  # A smaller pivot, in scaled units, would leave the tableau too few digits.


class RevisedLemke:
    """A tableau, and the basis that the next solve starts from.

    Attributes
    ----------
    null_projector : if equality rows are dependent, the map from lam to its part in null(G')
    """

    def __init__(self, tableau: Tableau, n: int, equalities: Vector) -> None:
        self._tableau, size = tableau, len(tableau.scale)
        self._most = min(size, 2 * n)  # No basis holds or frees more than n.
        self.basis, self._spare = self.blank(), self.blank()
        self.basis.sides[:] = np.where(tableau.was_free, FREE, LOWER)
        self._room, self.null_projector = self.room(), None
        if len(equalities) > 1:
            idle = library("scipy.linalg").null_space(equalities.T, _REGULAR)
            scale = tableau.scale[-len(equalities) :]
            self.null_projector = (idle / scale[:, None]) @ (idle.T * scale) if idle.size else None

    @staticmethod
    def of(matrix: KKTMatrix, equalities: int, free: Mask | None = None) -> "RevisedLemke | None":
        """None, unless W is strongly monotone, or the equations are regular for those `free`."""
        n, size = matrix.n, matrix.n + matrix.m
        K, scale = matrix.toarray(), np.empty(size)
        _equilibrate(K, n, scale)
        W, rows = K[:n, :n], -K[size - equalities :, :n]
        cholesky, fault = lapack.dpotrf((W + W.T).T, overwrite_a=True, clean=False)
        plain = np.arange(size) < n
        # With all of x free the tableau is best conditioned, but each change from it costs time.
        near = free is None or 4 * np.count_nonzero(free != plain) < max(n, _FEW)
        if near and not fault and cholesky.diagonal().min() ** 2 > _REGULAR:
            free, regular = plain, _transform(K, n, False)
        elif free is None:
            return None
        else:
            free = _without_dependent_rows(K, n, free)
            order = np.argsort(~free, kind="stable")
            regular = _transform(K := K[np.ix_(order, order)], np.count_nonzero(free), True)
            K = K[np.ix_(*[np.argsort(order)] * 2)]
        return (
            RevisedLemke(Tableau(K, free, free is plain, scale, matrix.entries), n, rows)
            if regular
            else None
        )

    def blank(self) -> Basis:
        size, most = len(self._tableau.scale), self._most
        return Basis(np.empty(size, np.int8), np.zeros(most + 1, np.int64), np.empty((most, most)))

    def room(self) -> Vector:
        return np.empty((8, self._tableau.entries.width + self._most))

    def set_active_set(self, sides: Indices) -> None:
        for _ in range(2):  # A change may be possible only after another.
            adopt(self._tableau, self.basis, sides.astype(np.int8), self._room)

    def solve(self, data: Vector, budget: float, alone: bool) -> tuple[Vector, Indices]:
        """For each of `data`, a point and its pivots. Unless `alone`, any thread may ask."""
        points, counts = np.zeros((len(data), data.shape[2])), np.empty(len(data), np.int64)
        basis, room = (self._spare, self._room) if alone else (self.blank(), self.room())
        solve_rows(self._tableau, self.basis, basis, data, budget, room, points, counts)
        if self.null_projector is not None:
            points[:, -len(self.null_projector) :] -= (
                points[:, -len(self.null_projector) :] @ self.null_projector
            )
        return points, counts

    def keep_basis(self) -> None:
        """Start from the basis that the last solve `alone` ended at."""
        self.basis, self._spare = self._spare, self.basis


def _transform(K: Vector, n: int | np.integer, has_corner: bool) -> bool:
    """Exchange the roles of the first n unknowns and equations, in place, if they are regular."""
    if not n:
        return True
    factors, order, fault = lapack.dgetrf(K[:n, :n].T)
    if fault or not abs(factors.diagonal()).min() > _REGULAR:
        return False
    K[:n, :n] = inverse = lapack.dgetri(factors, order, lwork=64 * n, overwrite_lu=True)[0].T
    below = -K[n:, :n]
    K[:n, n:] = inverse @ K[:n, n:]
    np.matmul(below, inverse, out=K[n:, :n])
    if has_corner:
        K[n:, n:] += below @ K[:n, n:]
    else:
        np.matmul(below, K[:n, n:], out=K[n:, n:])
    return True


def _without_dependent_rows(K: Vector, n: int, free: Mask) -> Mask:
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
