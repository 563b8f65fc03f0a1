"""On links that cost nothing, an equilibrium may hold flow that only goes round and round."""

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Mask, Matrix, Vector
from equilib._support.jit import library


def without_circling(x: Vector, free: Mask, balances: Matrix) -> Vector:
    """Take that flow out of x, which is overwritten. `balances` has a row for each node."""
    if not len(suspects := np.flatnonzero(free & (x > 0))):
        return x
    ends = balances[:, suspects]
    graph = sp.csr_array((ends > 0) @ (ends < 0).T)
    part = library("scipy.sparse.csgraph").connected_components(graph, connection="strong")[1]
    inside = ((part + 1.0) @ ends) == 0  # Both of its ends are on one cycle.
    if inside.any():
        ends, most = ends[:, inside], x[suspects[inside]]
        ends, bounds = ends[np.diff(ends.indptr) > 0], np.c_[np.zeros(len(most)), most]
        circling = library("scipy.optimize").linprog(
            -np.ones(len(most)), A_eq=ends, b_eq=np.zeros(ends.shape[0]), bounds=bounds
        )
        x[suspects[inside]] -= circling.x if circling.status == 0 else 0.0
    return x
