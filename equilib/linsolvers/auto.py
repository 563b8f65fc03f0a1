"""The automatic choice of a linear solver."""

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Matrix
from equilib.linsolvers.amg_gmres import AmgGmres
from equilib.linsolvers.base import LinearSolver
from equilib.linsolvers.dense_lu import DenseLU
from equilib.linsolvers.ldl import LDL
from equilib.linsolvers.ldu import LDU
from equilib.linsolvers.matrix import KKTMatrix
from equilib.linsolvers.sparse_lu import SparseLU
from equilib.problems.spectrum import is_symmetric


def choose(matrix: KKTMatrix) -> list[tuple[LinearSolver, str]]:
    """The best solver for `matrix` with the reason, then those to fall back on."""
    n, size, entries = matrix.n, matrix.size, len(matrix.entries.values)
    if size <= 48:
        return [(DenseLU(), f"the system has only {size} unknowns")]
    density, pivoting = entries / (n * (2.0 * size - n)), (SparseLU(), "it pivots")
    if density >= 0.25:
        return [(DenseLU(), f"{density:.0%} of the entries are filled"), pivoting]
    sparse = (LDU(), "the system is sparse")
    if n < 4000:  # Looking closer would cost more than it could save.
        return [sparse, pivoting]
    if not matrix.r and matrix.tocsr().diagonal().min() < 0:
        return [(SparseLU(), "W has a negative diagonal entry, so pivoting is needed")]
    if size - n <= 20:
        D = matrix.tocsr()[:n, :n]
        work = _predicted_work(D)
        if work > max(2e7, 50 * entries) and _is_diagonally_dominant(D):
            why = f"W is diagonally dominant, and factoring would take some {work:.0e} operations"
            return [(AmgGmres(), why), sparse, pivoting]
        if 10 * entries < work < 100 * entries and not matrix.r and is_symmetric(D, 1e-15):
            why = "W is symmetric with moderate fill, where it is as quick as ldu in less memory"
            return [(LDL(), why), sparse, pivoting]
    return [sparse, pivoting]


def _is_diagonally_dominant(D: Matrix) -> bool:
    """Nearly so: equilibration disturbs the balance of a row a little."""
    own = D.diagonal()
    return bool((own > 0).all() and np.mean(abs(D).sum(axis=1) <= 2.2 * own) > 0.95)


def _predicted_work(D: Matrix) -> float:
    """The cost of factoring the primal block, from the width of a breadth-first front.

    Such a front separates the graph, and eliminating a separator of s nodes takes s^3 operations.
    An exact count would need the AMD order, which costs a factorisation to get.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    graph = (abs(D) + abs(D.T) + sp.eye_array(D.shape[0])).tocsr()
    if graph.nnz <= 3 * D.shape[0]:  # At most a tree, which causes no fill however wide it is.
        return float(graph.nnz)
    position = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    reach = position - np.minimum.reduceat(position[graph.indices], graph.indptr[:-1])
    return float(np.quantile(reach, 0.9)) ** 3
