"""The feasible set of a VI."""

from typing import Any

import numpy as np

from equilib._support.arrays import Matrix, Vector, as_limits, as_matrix, as_vector
from equilib.errors import InvalidProblem


def checked_rows(names: tuple[str, str], matrix: Any, offset: Any, n: int) -> tuple[Matrix, Vector]:
    """The inequalities ("A", "b") or the equalities ("G", "h") of a polyhedron in n variables."""
    matrix_name, offset_name = names
    if matrix is None and offset is None:
        return np.empty((0, n)), np.empty(0)
    if matrix is None:
        raise InvalidProblem(f"{offset_name} is given without {matrix_name}.")
    matrix = as_matrix(matrix_name, matrix, n)
    return matrix, checked_offset(names, offset, matrix.shape[0])


def checked_offset(names: tuple[str, str], offset: Any, rows: int) -> Vector:
    """b or h, for so many rows."""
    if offset is None:
        if rows:
            raise InvalidProblem(f"{names[0]} is given without {names[1]}.")
        return np.empty(0)
    if names[1] == "b":
        return as_limits("b", offset, rows, np.inf, broadcast=False)
    return as_vector(names[1], offset, rows)


def checked_bounds(lb: Any, ub: Any, n: int) -> tuple[Vector, Vector]:
    """Bounds of length n, infinite where absent."""
    lower, upper = as_limits("lb", lb, n, -np.inf), as_limits("ub", ub, n, np.inf)
    crossed = lower > upper
    if np.count_nonzero(crossed):
        at = int(crossed.argmax())
        raise InvalidProblem(f"lb[{at}] = {lower[at]} is above ub[{at}] = {upper[at]}.")
    return lower, upper
