"""Flexible GMRES (Saad, 1993)."""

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
    basis = np.empty((max_steps + 1, len(rhs)))
    directions = np.empty((max_steps, len(rhs)))
    triangle, target = np.zeros((max_steps, max_steps)), np.zeros(max_steps + 1)
    rotations = np.eye(max_steps + 1)  # The product of all Givens rotations so far.
    basis[0], target[0], steps = rhs / norm, norm, 0
    for k in range(max_steps):
        directions[k] = precondition(basis[k])
        image, known = apply(directions[k]), basis[: k + 1]
        column = known @ image
        image -= column @ known
        again = known @ image  # Gram-Schmidt twice keeps the basis orthogonal.
        image -= again @ known
        length = float(np.linalg.norm(image))
        column = rotations[: k + 1, : k + 1] @ (column + again)
        radius = float(np.hypot(column[k], length))
        if not 0 < radius < np.inf:
            break
        turn = np.array([[column[k], length], [-length, column[k]]]) / radius
        rotations[k : k + 2, : k + 2] = turn @ rotations[k : k + 2, : k + 2]
        target[k : k + 2] = turn @ target[k : k + 2]
        triangle[:k, k], triangle[k, k], steps = column[:k], radius, k + 1
        if abs(target[k + 1]) <= tolerance * norm or length == 0:
            break
        basis[k + 1] = image / length
    weights = solve_triangular(triangle[:steps, :steps], target[:steps], check_finite=False)
    return weights @ directions[:steps], steps
