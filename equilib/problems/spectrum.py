"""Symmetry and definiteness of a matrix, from products alone when it is large."""

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from equilib._arrays import Matrix, Vector, dense
from equilib.operators import factors

_DENSE_UP_TO = 1500
_RESTARTS = 100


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
    transposed, start = W.T, np.random.default_rng(0).standard_normal(n)

    def symmetric(x: Vector) -> Vector:
        return (W @ x + transposed @ x) / 2

    # ARPACK's tolerance is relative to the eigenvalue, which may be zero: shift it away.
    shift = 2 * float(np.linalg.norm(symmetric(start)) / np.linalg.norm(start))
    if shift == 0:
        return 0.0
    shifted = LinearOperator((n, n), matvec=lambda x: symmetric(x) - shift * x, dtype=float)

    def estimate(tolerance: float, restarts: int | None) -> float:
        found = eigsh(shifted, 1, which="SA", v0=start, ncv=40, tol=tolerance, maxiter=restarts)
        return float(found[0][0]) + shift

    try:
        return estimate(1e-8, _RESTARTS)
    except ArpackNoConvergence:  # In a tight cluster the value converges long before the vector.
        return estimate(1e-5, None)
