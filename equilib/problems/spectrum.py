"""Symmetry and definiteness of a matrix, without going dense when it is large."""

import warnings
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from equilib._support.arrays import Matrix, Vector, dense
from equilib.problems.operators import factors, symmetric_triangle

_DENSE_UP_TO = 300  # Here LAPACK takes a few milliseconds, as setting up a sparse method does.
_ACCURACY, _RELATIVE_ACCURACY = 1e-13, 1e-9  # The first is relative to the matrix.
_INVERSE_STEPS = 3  # Solves are cheap beside the factorisation that they share.
_UNEVEN = 30.0  # Lanczos takes the root of this many times as long, for the same gap.
_RESTARTS = 60  # Beyond this, the spectrum is clustered, and factoring is quicker.
_NEARLY_DIAGONAL = 3  # Entries in a row. Such spectra cluster, and such matrices factor quickly.
_LOBPCG_TOLERANCE, _LOBPCG_STEPS = 1e-6, 400  # The eigenvalue's error is about its square.
_LANCZOS_TOLERANCE, _LANCZOS_VECTORS = 1e-8, 40  # More than the default, for close eigenvalues.


def is_symmetric(W: Matrix, tolerance: float = 1e-10) -> bool:
    """Whether W equals W', judged row by row on random probes."""
    D, U, V = (abs(factor) for factor in factors(W))
    probes = np.random.default_rng(0).uniform(-1, 1, (W.shape[0], 3))
    size = abs(probes)
    magnitude = D @ size + D.T @ size + U @ (V.T @ size) + V @ (U.T @ size)
    return bool((abs(W @ probes - W.T @ probes) <= tolerance * magnitude).all())


def exceeds(W: Matrix, bound: float) -> bool:
    """Whether every eigenvalue of (W + W')/2 is above `bound`, by at most one factorisation."""
    if isinstance(factors(W)[0], np.ndarray):
        full = dense(W)
        return not scipy.linalg.lapack.dpotrf((full + full.T) / 2 - bound * np.eye(len(full)))[1]
    shifted = _Shifted(W)
    return shifted.gershgorin_bound > bound or shifted.is_definite(bound)


def least_symmetric_eigenvalue(W: Matrix) -> float:
    """The least eigenvalue of (W + W')/2."""
    n = W.shape[0]
    if n <= _DENSE_UP_TO or isinstance(factors(W)[0], np.ndarray):
        full = dense(W)
        return float(scipy.linalg.eigvalsh((full + full.T) / 2, subset_by_index=(0, 0))[0])
    found, D = None, factors(W)[0]
    if D.nnz > _NEARLY_DIAGONAL * n:
        diagonal = D.diagonal()
        found = (_by_lobpcg if 0 < _UNEVEN * diagonal.min() < diagonal.max() else _by_lanczos)(W)
    return _by_bisection(W) if found is None else found


def _by_lobpcg(W: Matrix) -> float | None:
    """LOBPCG (Knyazev, 2001), which an uneven diagonal does not slow down."""
    from scipy.sparse.linalg import lobpcg

    transposed, diagonal = W.T, factors(W)[0].diagonal()[:, None]
    start, accuracy = (
        np.random.default_rng(0).standard_normal(diagonal.shape) / diagonal,
        _LOBPCG_TOLERANCE * diagonal.min(),
    )

    def symmetric(x: Vector) -> Vector:
        return (W @ x + transposed @ x) / 2

    with warnings.catch_warnings(action="ignore"):  # Convergence is checked below.
        (value,), x = lobpcg(
            symmetric,
            start,
            M=lambda r: r / diagonal,
            tol=accuracy / 2,
            maxiter=_LOBPCG_STEPS,
            largest=False,
        )
    return float(value) if np.linalg.norm(symmetric(x) - value * x) <= accuracy else None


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
        limits = {"ncv": _LANCZOS_VECTORS, "tol": _LANCZOS_TOLERANCE, "maxiter": _RESTARTS}
        found = eigsh(shifted, 1, which="SA", v0=start, **limits)
    except ArpackError:
        return None
    return float(found[0][0]) + shift


def _by_bisection(W: Matrix) -> float:
    """Close in from both sides: a shift that leaves the matrix definite lies below the eigenvalue,
    and inverse iteration with its factors gives a bound above.
    """
    shifted = _Shifted(W)
    low, high, accuracy = (
        shifted.gershgorin_bound,
        shifted.least_diagonal,
        _ACCURACY * shifted.scale,
    )
    # Often a variable has no slope at all, or the least one is the answer.
    if high - low <= accuracy or shifted.is_definite(high - accuracy):
        return high
    x = np.random.default_rng(0).standard_normal(W.shape[0])
    shift, backoff = max(low, min(shifted.D.diagonal().min(), high)) - accuracy, 0.5
    while high - low > 2 * accuracy + _RELATIVE_ACCURACY * abs(high):
        if shifted.is_definite(shift):
            low, (estimate, x), backoff = shift, shifted.least_ritz_pair(x), backoff / 10
            high = min(high, shift + estimate)
        else:
            # Not a half, to keep off round eigenvalues.
            high, backoff = shift, min(0.51, 10 * backoff)
        shift = high - max(backoff * (high - low), accuracy)
    return high


class _Shifted:
    """The symmetric part of a sparse W, less a shift, with borders that stand for U V'."""

    def __init__(self, W: Matrix) -> None:
        D, U, V = map(sp.csr_array, factors(W))
        lengths = [np.sqrt((M**2).sum(axis=0)) + 1e-300 for M in (U, V)]
        balance = np.sqrt(lengths[1]) / np.sqrt(lengths[0])
        self.D, self._U, self._V = (D + D.T) / 2, U * balance, V * (1 / balance)
        diagonal, rows = self.D.diagonal(), abs(self.D).sum(axis=1)
        # U V' falls short of semidefinite by at most Q Q', with Q = (U - V)/2.
        Q, P = abs(self._U - self._V) / 2, abs(self._U + self._V) / 2
        self.gershgorin_bound = float((diagonal + abs(diagonal) - rows - Q @ Q.sum(axis=0)).min())
        self.least_diagonal = float((diagonal + U.multiply(V).sum(axis=1)).min())
        self.scale = float((rows + Q @ Q.sum(axis=0) + P @ P.sum(axis=0)).max())
        self._solver: Any = None

    def is_definite(self, shift: float) -> bool:
        """By the signs of L D L' pivots. The borders add r of each sign."""
        import qdldl

        n, r = self._U.shape
        if self._solver is None:
            self._triangle = symmetric_triangle(self.D, self._U, self._V)
        triangle = self._triangle
        triangle.data[triangle.indptr[1:] - 1] = np.r_[
            self.D.diagonal() - shift, np.repeat([-1, 1], r)
        ]
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(triangle, upper=True)
            else:
                self._solver.update(triangle, upper=True)
        except RuntimeError:  # A pivot is exactly zero.
            return False
        return bool(np.count_nonzero(self._solver.factors()[1] > 0) == n + r)

    def least_ritz_pair(self, x: Vector) -> tuple[float, Vector]:
        """From a few solves with the last factors: a bound above the least eigenvalue."""
        n, padded = len(x), np.zeros(self._triangle.shape[0])
        for _ in range(_INVERSE_STEPS):
            padded[:n] = x / np.linalg.norm(x)
            x = self._solver.solve(padded)[:n]
        return float(padded[:n] @ x / (x @ x)), x
