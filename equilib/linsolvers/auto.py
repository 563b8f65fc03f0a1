"""The automatic choice of a linear solver."""

import numpy as np

from equilib.linsolvers.amg_gmres import AmgGmres
from equilib.linsolvers.base import LinearSolver
from equilib.linsolvers.dense_lu import DenseLU
from equilib.linsolvers.ldu import LDU
from equilib.linsolvers.matrix import KKTMatrix
from equilib.linsolvers.sparse_lu import SparseLU


def choose(matrix: KKTMatrix) -> list[tuple[LinearSolver, str]]:
    """The best solver for `matrix` with the reason, then those to fall back on."""
    n, size, entries = matrix.n, matrix.size, len(matrix.entries.values)
    pivoting = (SparseLU(), "it pivots")
    if size <= 48:
        return [(DenseLU(), f"the system has only {size} unknowns")]
    density = entries / (n * (2.0 * size - n))
    if density >= 0.25 and n <= 4 * size:
        return [(DenseLU(), f"{density:.0%} of the entries are filled"), pivoting]
    sparse = (LDU(), "the system is sparse")
    if n >= 4000 and size - n <= 20 and _is_diagonally_dominant(matrix):
        work = predicted_work(matrix)
        if work > 2e3 * entries:
            why = f"W is diagonally dominant, and factoring would take about {work:.0e} operations"
            return [(AmgGmres(), why), sparse, pivoting]
    return [sparse, pivoting]


def _is_diagonally_dominant(matrix: KKTMatrix) -> bool:
    """Nearly so: equilibration disturbs the balance of a row a little."""
    D = matrix.tocsr()[: matrix.n, : matrix.n]
    own = D.diagonal()
    return bool((own > 0).all() and np.mean(abs(D).sum(axis=1) <= 2.2 * own) > 0.95)


def predicted_work(matrix: KKTMatrix) -> float:
    """The cost of factoring the primal block, from the width of a breadth-first front.

    Such a front separates the graph, and eliminating a separator of s nodes takes s^3 operations.
    An exact count would need the AMD order, which costs a factorisation to get.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    D = abs(matrix.tocsr()[: matrix.n, : matrix.n])
    graph = (D + D.T).tocsr()
    if graph.nnz <= 3 * matrix.n:  # At most a tree, which causes no fill however wide it is.
        return float(graph.nnz)
    position = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    reach = position - np.minimum.reduceat(position[graph.indices], graph.indptr[:-1])
    return float(np.quantile(reach, 0.9)) ** 3
