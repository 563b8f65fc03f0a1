"""Units u of the unknowns and r of the rows, in which a program's numbers are near 1.

They are the fit of Curtis and Reid (1972): with c(w) = J w + q near a point, the least squares of

    log |J_ij| + log u_j - log r_i,    log |q_i| - log r_i,    log |size_j| - log u_j,

where a size is a bound or a known value. The cost's slope in an unknown that it is quadratic in
counts among the rows, since it alone may tell that unknown's size. So the fit follows any change of
the user's units. An outlier, such as a bound of 1e9, loses weight in each round.
"""

from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp

from equilib._support.arrays import Matrix, Vector
from equilib.model.mpcc.program import Box

_ROUNDS = 5
_SCATTER = 3.0  # In natural logarithms. Ordinary data lie this far from their fit.
_BOUND_WEIGHT, _DEFAULT_WEIGHT = 0.1, 1e-6  # Of a bound; and of 1, where nothing else gives a size.
_CANCELLED = 1e-9  # A constant that is less of its row's terms is rounding.


class Units(NamedTuple):
    unknowns: Vector
    rows: Vector
    cost: float


def bound_sizes(box: Box) -> Vector:
    """The larger of two finite bounds, or the only one."""
    return np.where(np.isfinite(box), np.abs(box), 0.0).max(axis=0)


def fit(J: Matrix, c: Vector, w: Vector, bounds: Vector, known: Vector) -> tuple[Vector, Vector]:
    """u and r. `bounds` and `known` have sizes of the unknowns, and 0 where there is none."""
    (m, n), entries = J.shape, J.tocoo()
    q = c - J @ w
    q[abs(q) <= _CANCELLED * (abs(J) @ abs(w))] = 0.0
    each = sp.eye_array(n + m, format="csr")
    evidence = [
        (each[n + entries.row] - each[entries.col], entries.data, 1.0),
        (each[n:], q, 1.0),
        (each[:n], known, 1.0),
        (each[:n], bounds, _BOUND_WEIGHT),
    ]
    sizes = abs(np.concatenate([numbers for _, numbers, _ in evidence]))
    weights = np.concatenate([np.full(len(numbers), weight) for _, numbers, weight in evidence])
    usable = np.flatnonzero(np.isfinite(sizes) & (sizes > 0))
    A = sp.vstack([rows for rows, _, _ in evidence], format="csr")[usable]
    logs, misfit = np.log(sizes[usable]), np.zeros(len(usable))
    for _ in range(_ROUNDS):
        weighted = A.T @ sp.diags_array(weights[usable] / (1 + (misfit / _SCATTER) ** 4))
        normal = sp.csc_array(weighted @ A + _DEFAULT_WEIGHT * each)
        fitted = qdldl.Solver(normal).solve(weighted @ logs)
        misfit = A @ fitted - logs
        if abs(misfit).max(initial=0) < 2 * _SCATTER:
            break
    powers = np.exp2(np.round(fitted / np.log(2)))  # So that scaling rounds nothing.
    return powers[:n], powers[n:]
