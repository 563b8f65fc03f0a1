"""The automatic choice of a linear solver, by what each would cost."""

from math import inf

import numpy as np

from equilib.linsolvers.amg_gmres import AmgGmres
from equilib.linsolvers.base import LinearSolver
from equilib.linsolvers.dense_lu import WHOLE_UP_TO, DenseLU
from equilib.linsolvers.elimination.costs import DENSE_PRODUCT
from equilib.linsolvers.elimination.ordering import plan_for
from equilib.linsolvers.ldu import LDU
from equilib.linsolvers.matrix import KKTMatrix
from equilib.linsolvers.sparse_lu import SparseLU

# In the nanoseconds of the elimination's costs.
_ANALYSIS = 10.0  # For each entry: ordering it, spread over the factorisations of a solve.
_COARSENING, _GMRES_STEP = 150.0, 8.0  # For each entry.
_SOLVES, _STEPS = 4, 10  # For each factorisation; and for each solve, where multigrid works well.


def choose(matrix: KKTMatrix) -> list[tuple[LinearSolver, str]]:
    """The best solver for `matrix` with the reason, then those to fall back on."""
    n, size, entries = matrix.n, matrix.size, len(matrix.entries.values)
    if size <= WHOLE_UP_TO:
        return [(DenseLU(), "the system is tiny")]
    border, pivoting = size - n, (SparseLU(), "it pivots")
    dense = DENSE_PRODUCT * n * n * (n / 3 + border / 2) + 2.0 * n * (n + _SOLVES * border)
    filled = (DenseLU(), f"{entries / (n * (n + 2.0 * border)):.0%} of the entries are filled")
    if dense < _ANALYSIS * entries:  # Even to count the fill would cost more.
        return [filled, pivoting]
    multigrid, step = inf, _GMRES_STEP * entries + 2.0 * n * border

    def suits_multigrid(cost: float) -> bool:
        nonlocal multigrid
        estimate = (_COARSENING + _GMRES_STEP * border) * entries + _SOLVES * _STEPS * step
        if cost > estimate and multigrid == inf and _multigrid_converges(matrix):
            multigrid = estimate
        return 4 * multigrid < cost  # Nested dissection rarely saves more than this factor.

    plan = plan_for(matrix, suits_multigrid)
    cost = plan.split.cost
    sparse = (LDU(), "the system is sparse")
    suits_multigrid(cost)
    if dense < min(cost, multigrid):
        return [filled, pivoting]
    if multigrid < cost:
        why = f"W suits multigrid, and its factors would have {plan.entries:.1e} entries"
        # Beyond so many steps, factoring is cheaper after all.
        patience = int(np.clip(cost / (_SOLVES * step), 2 * _STEPS, 10 * _STEPS))
        return [(AmgGmres(max_steps=patience), why), sparse, pivoting]
    if not matrix.r and np.append(matrix.entries.values, 0)[plan.graph.diagonal].min() < 0:
        return [(SparseLU(), "W has a negative diagonal entry, so pivoting is needed")]
    return [sparse, pivoting]


def _multigrid_converges(matrix: KKTMatrix) -> bool:
    """Its theory covers a dominant diagonal beside negative entries, as diffusion has. Any other
    entries must be so weak that smoothing alone converges.
    """
    D = matrix.tocsr()[: matrix.n, : matrix.n]
    own = D.diagonal()
    others = abs(D).sum(axis=1) - own
    positive = (D.sum(axis=1) - own + others) / 2
    # Equilibration disturbs the balance of a row a little, and that of a few rows more.
    allowed = np.where(positive > 0.1 * others, 0.9, 1.2) * own
    return bool((own > 0).all() and np.mean(others + positive / 4 <= allowed) > 0.95)
