"""The matrices that a VI's operator can have: dense, sparse, or sparse plus low rank."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import (
    Indices,
    Matrix,
    Vector,
    as_matrix,
    dense,
    require_finite,
)
from equilib._support.memory import require_memory
from equilib.errors import InvalidProblem

__all__ = ["LowRankUpdate"]


class LowRankUpdate:
    """The matrix D + U V', kept in factors and never multiplied out.

    Parameters
    ----------
    D : (n, n) matrix, dense or sparse
    U, V : (n, r) matrices, dense or sparse; a flat array is one column.
        In an aggregative game V'x holds the r aggregates, and U says how they move each gradient.
    """

    __array_ufunc__ = None  # Makes `array @ self` defer to __rmatmul__.

    def __init__(self, D: Any, U: Any, V: Any) -> None:
        self.D = _as_square("D", D, finite=False)
        n = self.D.shape[0]
        self.U, self.V = _as_factor("U", U, n), _as_factor("V", V, n)
        if self.U.shape != self.V.shape:
            raise InvalidProblem(f"U has shape {self.U.shape}, but V has shape {self.V.shape}.")
        for name in "DUV":
            require_finite(name, getattr(self, name))

    @property
    def shape(self) -> tuple[int, int]:
        return self.D.shape

    @property
    def T(self) -> "LowRankUpdate":
        return LowRankUpdate(self.D.T, self.V, self.U)

    def __matmul__(self, x: Any) -> Vector:
        return self.D @ x + self.U @ (self.V.T @ x)

    def __rmatmul__(self, x: Any) -> Vector:
        return x @ self.D + (x @ self.U) @ self.V.T

    def toarray(self) -> Vector:
        """The matrix multiplied out, as a dense array."""
        require_memory(2.0 * self.shape[0] ** 2, "The dense matrix", "Keep it in factors.")
        return dense(self.D) + dense(self.U @ self.V.T)

    def __repr__(self) -> str:
        return f"LowRankUpdate(n={self.shape[0]}, rank={self.U.shape[1]})"


def _as_square(name: str, value: Any, finite: bool) -> Matrix:
    matrix = as_matrix(name, value, finite=finite)
    if matrix.shape[0] != matrix.shape[1]:
        raise InvalidProblem(f"{name} must be a square matrix, but has shape {matrix.shape}.")
    return matrix


def _as_factor(name: str, value: Any, n: int) -> Matrix:
    matrix = as_matrix(name, value, finite=False)
    if matrix.shape == (1, n) and np.ndim(value) == 1:
        matrix = as_matrix(name, matrix.T, finite=False)
    if matrix.shape[0] != n:
        raise InvalidProblem(f"{name} has shape {matrix.shape}, but must have {n} rows, as D has.")
    return matrix


def as_operator(name: str, value: Any, finite: bool = True) -> Matrix:
    """A checked square matrix of any of the three kinds."""
    return value if isinstance(value, LowRankUpdate) else _as_square(name, value, finite)


def factors(W: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """D, U and V of any of the three kinds: a plain matrix has rank-0 factors."""
    if isinstance(W, LowRankUpdate):
        return W.D, W.U, W.V
    none = np.empty((W.shape[0], 0))
    return W, none, none


def scale_rows(W: Matrix, scale: Vector) -> Matrix:
    """diag(scale) W, of the same kind as W."""
    if isinstance(W, LowRankUpdate):
        return LowRankUpdate(scale_rows(W.D, scale), scale_rows(W.U, scale), W.V)
    return scale[:, None] * W if isinstance(W, np.ndarray) else sp.diags_array(scale) @ W


def diagonal_block(W: Matrix, span: slice) -> Matrix:
    """W[span, span], of the same kind as W."""
    if isinstance(W, LowRankUpdate):
        return LowRankUpdate(W.D[span, span], W.U[span], W.V[span])
    return W[span, span]


def split_by_owner(rows: Matrix, owners: Indices) -> tuple[Matrix, Indices]:
    """Sparse rows, cut into one for each owner of their columns; and where each came from."""
    source = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    starts = np.flatnonzero(np.diff(source * (owners[-1] + 1) + owners[rows.indices], prepend=-1))
    arrays = rows.data, rows.indices, np.r_[starts, rows.nnz].astype(rows.indices.dtype)
    return sp.csr_array(arrays, shape=(len(starts), rows.shape[1])), source[starts]


def own_blocks(W: Matrix, owners: Indices) -> Matrix:
    """W without the entries that join different owners: sparse, or sparse plus low rank."""
    D, U, V = map(sp.coo_array, factors(W))
    same = owners[D.row] == owners[D.col]
    D = sp.csr_array((D.data[same], (D.row[same], D.col[same])), shape=D.shape)
    # Each owner gets aggregates of its own.
    keys = np.concatenate([owners[M.row] * np.int64(M.shape[1]) + M.col for M in (U, V)])
    found, columns = np.unique(keys, return_inverse=True)
    parts = np.split(columns, [U.nnz])
    shape, counts = (len(owners), len(found)), [np.bincount(c, minlength=len(found)) for c in parts]
    U, V = (sp.csr_array((M.data, (M.row, c)), shape) for M, c in zip((U, V), parts, strict=True))
    return D + U @ V.T if counts[0] @ counts[1] <= 2 * len(keys) else LowRankUpdate(D, U, V)


def symmetric_triangle(D: Matrix, U: Matrix, V: Matrix, rows: Matrix | None = None) -> Matrix:
    """For qdldl, the upper triangle of the symmetric part of D, bordered by rows', P and Q.

    With P, Q = (U + V)/2, (U - V)/2, the symmetric part of U V' is P P' - Q Q'. All arguments are
    sparse. The diagonal, which is the last entry of each column, is the caller's to fill.
    """
    border = [] if rows is None else [rows.T]
    top = sp.hstack([sp.triu((D + D.T) / 2, 1), *border, (U + V) / 2, (U - V) / 2], format="csr")
    size = top.shape[1]
    top.resize((size, size))
    triangle = sp.csc_matrix(top + sp.eye_array(size))
    triangle.sort_indices()
    return triangle
