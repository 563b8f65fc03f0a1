"""Finding the multipliers that a problem keeps among its variables.

A model's nonlinear constraints c(x) have theirs at the end of x, so its Jacobian ends in

    [ H  -c' ]
    [ c   0  ].

Taken for a part of W, that is all skew, and lost on a preconditioner that sees only the symmetric
part. Taken for rows, it is solved for exactly.
"""

import numpy as np

from equilib.linsolvers.matrix import KKTMatrix


def count_primal(matrix: KKTMatrix) -> int:
    """How many variables come before such multipliers: all n, if there are none."""
    n, (starts, columns, values, size) = matrix.n, matrix.entries
    rows = np.repeat(np.arange(size), np.diff(starts))
    first = 1 + int(np.minimum(rows, columns)[values != 0].max(initial=0))
    if first >= n:
        return n
    whole = matrix.tocsr()
    below, beside = whole[first:n, :first], whole[:first, first:n].T
    return first if abs(below + beside).sum() < abs(below - beside).sum() else n
