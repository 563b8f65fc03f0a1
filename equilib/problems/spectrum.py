"""Symmetry and definiteness of a matrix, without going dense when it is large."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from equilib._support.arrays import Matrix, Vector, dense
from equilib.problems.operators import factors, symmetric_triangle

_DENSE_UP_TO = 1500
_RESTARTS = 60


def is_symmetric(W: Matrix, tolerance: float = 1e-10) -> bool:
    """Whether W equals W', judged row by row on random probes."""
    D, U, V = (abs(factor) for factor in factors(W))
    probes = np.random.default_rng(0).uniform(-1, 1, (W.shape[0], 3))
    size = abs(probes)
    magnitude = D @ size + D.T @ size + U @ (V.T @ size) + V @ (U.T @ size)
    return bool((abs(W @ probes - W.T @ probes) <= tolerance * magnitude).all())


def least_symmetric_eigenvalue(W: Matrix) -> float:
    """The least eigenvalue of (W + W')/2."""
    n = W.shape[0]
    if n <= _DENSE_UP_TO or isinstance(W, np.ndarray):
        full = dense(W)
        return float(scipy.linalg.eigvalsh((full + full.T) / 2, subset_by_index=(0, 0))[0])
    D, U, V = map(sp.csr_array, factors(W))
    # Lanczos is slow on the clustered spectra of nearly diagonal matrices, which factor quickly.
    found = _by_lanczos(W) if D.nnz > 3 * n else None
    return _by_bisection((D + D.T) / 2, U, V) if found is None else found


def _by_lanczos(W: Matrix) -> float | None:
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    transposed, start = W.T, np.random.default_rng(0).standard_normal(W.shape[0])

    def symmetric(x: Vector) -> Vector:
        return (W @ x + transposed @ x) / 2

    # ARPACK's tolerance is relative to the eigenvalue, which may be zero: shift it away.
    shift = 2 * float(np.linalg.norm(symmetric(start)) / np.linalg.norm(start))
    if shift == 0:
        return 0.0
    shifted = LinearOperator(W.shape, matvec=lambda x: symmetric(x) - shift * x, dtype=float)
    try:
        found = eigsh(shifted, 1, which="SA", v0=start, ncv=40, tol=1e-8, maxiter=_RESTARTS)
    except ArpackError:
        return None
    return float(found[0][0]) + shift


def _by_bisection(D: Matrix, U: Matrix, V: Matrix) -> float:
    """The largest shift that leaves the matrix definite, read from the signs of L D L' pivots.

    The borders that stand for U V' add r pivots of each sign.
    """
    import qdldl

    (n, r), lengths = U.shape, [np.sqrt((M**2).sum(axis=0)) + 1e-300 for M in (U, V)]
    balance = np.sqrt(lengths[1]) / np.sqrt(lengths[0])
    triangle = symmetric_triangle(D, U * balance, V * (1 / balance))
    scale = float(abs(D).sum(axis=1).max() + lengths[0] @ lengths[1])
    low, high, solver = -1.01 * scale, scale, None
    while high - low > 1e-13 * scale > 0:
        shift = low if solver is None else low + 0.49 * (high - low)  # Off round eigenvalues.
        triangle.data[triangle.indptr[1:] - 1] = np.r_[D.diagonal() - shift, np.repeat([-1, 1], r)]
        if solver is None:
            solver = qdldl.Solver(triangle, upper=True)
            continue
        solver.update(triangle, upper=True)
        definite = np.count_nonzero(solver.factors()[1] > 0) == n + r
        low, high = (shift, high) if definite else (low, shift)
    return (low + high) / 2
