"""Which free variable gets which equality row, and with which sign.

Neither changes the solutions. But the methods work best on a monotone problem, and a KKT system
is monotone in just one arrangement: with J the Jacobian, row i holds unknown j where row j holds
unknown i; J_ii >= 0; and J_ij = -J_ji wherever J_ii = 0. So a row goes to the variable whose column
mirrors it, and the rest are matched for a large diagonal. The signs then follow from J, so that it
does not matter which way round an equation was written.
"""

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, Matrix, Vector
from equilib._support.jit import library

_ROUNDS = 20  # Each costs a pass over J, and reaches the rows one step further from the pairs.


def assign(jacobian: Matrix, paired: int) -> tuple[Indices, Vector]:
    """The row for each unknown, and each row's sign. The first `paired` are in place already."""
    size = jacobian.shape[0]
    rows, signs = np.full(size, -1), np.zeros(size)
    rows[:paired], signs[:paired] = np.arange(paired), 1.0
    for _ in range(_ROUNDS):
        new_rows, columns = _mirrored(jacobian, rows)
        if not len(columns):
            break
        signs[new_rows] = _signs(jacobian, rows, signs, new_rows, columns)
        rows[columns] = new_rows
    left, free = np.flatnonzero(signs == 0), np.flatnonzero(rows < 0)
    if len(left):
        columns = free[_largest_diagonal(jacobian[left][:, free])]
        signs[left] = _signs(jacobian, rows, signs, left, columns)
        rows[columns] = left
    return rows, signs


def _mirrored(jacobian: Matrix, rows: Indices) -> tuple[Indices, Indices]:
    """The rows and columns that meet just the same assigned unknowns, as no other does.

    A set of unknowns is known by the sum of their random tags.
    """
    size, known = len(rows), np.flatnonzero(rows >= 0)
    pattern = sp.csr_array(jacobian != 0, dtype=np.uint64)
    of_columns, of_rows = np.zeros((2, size), np.uint64)
    tags = np.random.default_rng(0).integers(1, 2**63, len(known), np.uint64)
    of_columns[known], of_rows[rows[known]] = tags, tags
    across = _alone(np.where(of_rows == 0, pattern @ of_columns, 0))
    down = _alone(np.where(of_columns == 0, pattern.T @ of_rows, 0))
    sums, new_rows, columns = np.intersect1d(across, down, return_indices=True)
    return new_rows[sums != 0], columns[sums != 0]


def _alone(sums: Indices) -> Indices:
    """Zero in place of any that occurs twice."""
    _, which, counts = np.unique(sums, return_inverse=True, return_counts=True)
    return np.where(counts[which] == 1, sums, 0)


def _largest_diagonal(block: Matrix) -> Indices:
    """A column for each row, with as many nonzeros as there can be, and the largest product."""
    graphs, block = library("scipy.sparse.csgraph"), sp.csr_array(abs(block))
    block.eliminate_zeros()
    columns = graphs.maximum_bipartite_matching(block, "column")
    bare = np.flatnonzero(columns < 0)
    columns[bare] = np.setdiff1d(np.arange(len(columns)), columns)
    # Positive whole numbers: scipy reads 0 as no edge, and rounding can make its search cycle.
    exponents = np.frexp(block.data)[1]
    block.data = 1.0 + exponents.max(initial=0) - exponents
    places = bare.astype(np.int32), columns[bare].astype(np.int32)
    costs = block + sp.csr_array((np.ones(len(bare)), places), block.shape)
    return graphs.min_weight_full_bipartite_matching(costs)[1]


def _signs(
    jacobian: Matrix, rows: Indices, signs: Vector, new_rows: Indices, columns: Indices
) -> Vector:
    """For a positive diagonal; or else against the mirrored entries; or else a positive first."""
    known = np.flatnonzero(rows >= 0)
    own = sp.csr_array(jacobian[new_rows].sign())
    own.eliminate_zeros()
    own.sort_indices()
    mirror = jacobian[rows[known]][:, columns].sign().T
    votes = own[:, known].multiply(mirror) @ signs[rows[known]]
    first = np.where(np.diff(own.indptr) > 0, np.append(own.data, 1.0)[own.indptr[:-1]], 1.0)
    diagonal = own[np.arange(len(columns)), columns]
    return np.where(diagonal != 0, diagonal, np.where(votes != 0, -np.sign(votes), first))
