"""Flexible GMRES (Saad, 1993).

Arnoldi's process gives A Z = V H, with V orthonormal and Z[k] the preconditioned V[k]. Givens
rotations Q turn H into a triangle R, and x = Z R^-1 g, where g = Q |rhs| e_0.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from equilib._support.arrays import Vector

Map = Callable[[Vector], Vector]


def fgmres(
    apply: Map, precondition: Map, rhs: Vector, tolerance: float, max_steps: int
) -> tuple[Vector, int]:
    """An approximate solution of apply(x) = rhs, and the number of steps taken.

    scipy's gmres is not flexible, and judges the preconditioned residual. pyamg's fgmres can
    report stagnation after converging, and costs too much on small systems.
    """
    norm = float(np.linalg.norm(rhs))
    if not 0 < norm < np.inf:
        return rhs.copy(), 0
    max_steps = min(max_steps, len(rhs))
    V = np.empty((max_steps + 1, len(rhs)))
    Z = np.empty((max_steps, len(rhs)))
    R, g = np.zeros((max_steps, max_steps)), np.zeros(max_steps + 1)
    Q = np.eye(max_steps + 1)  # The product of all rotations so far.
    V[0], g[0], steps = rhs / norm, norm, 0
    for k in range(max_steps):
        Z[k] = precondition(V[k])
        w, known = apply(Z[k]), V[: k + 1]
        column = known @ w
        w -= column @ known
        again = known @ w  # Gram-Schmidt twice keeps V orthogonal.
        w -= again @ known
        length = float(np.linalg.norm(w))
        column = Q[: k + 1, : k + 1] @ (column + again)
        radius = float(np.hypot(column[k], length))
        if not 0 < radius < np.inf:
            break
        givens = np.array([[column[k], length], [-length, column[k]]]) / radius
        Q[k : k + 2, : k + 2] = givens @ Q[k : k + 2, : k + 2]
        g[k : k + 2] = givens @ g[k : k + 2]
        R[:k, k], R[k, k], steps = column[:k], radius, k + 1
        if abs(g[k + 1]) <= tolerance * norm or length == 0:
            break
        V[k + 1] = w / length
    weights = solve_triangular(R[:steps, :steps], g[:steps], check_finite=False)
    return weights @ Z[:steps], steps
