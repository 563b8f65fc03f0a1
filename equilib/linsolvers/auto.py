"""The automatic choice of a linear solver, by what each would cost.

Costs are those of one factorisation with its solves, in the nanoseconds of `elimination.costs`.
"""

from functools import cache

import numpy as np

from equilib._support.arrays import Indices
from equilib._support.options import by_default
from equilib.linsolvers.amg_gmres import AmgGmres
from equilib.linsolvers.base import LinearSolver
from equilib.linsolvers.dense_lu import WHOLE_UP_TO, DenseLU
from equilib.linsolvers.elimination.costs import DENSE_PRODUCT
from equilib.linsolvers.elimination.ordering import plan_for
from equilib.linsolvers.ldu import LDU
from equilib.linsolvers.matrix import KKTMatrix
from equilib.linsolvers.sparse_lu import SparseLU

_ANALYSIS = 10.0  # For each entry: ordering it, spread over the factorisations of a solve.
_COARSENING, _GMRES_STEP = 150.0, 8.0  # For each entry.
_DENSE_PASS = 2.0  # For each entry of a dense block that is copied, or multiplied by a vector.
_SOLVES, _STEPS = 4, 10  # For each factorisation; and for each solve, where multigrid works well.
_DISSECTION_GAIN = 4  # Nested dissection rarely beats minimum degree by more than this factor.
# A row's other entries may sum to these multiples of its diagonal. Equilibration disturbs the
# balance of a diffusion row a little, and that of a few rows more.
_DIFFUSION_SUM, _MIXED_SUM, _REGULAR_ROWS = 1.2, 0.9, 0.95
_MIXED = 0.1  # A row is no diffusion if more than this share of its other entries is positive.


def choose(matrix: KKTMatrix, is_linearized: bool = False) -> list[tuple[LinearSolver, str]]:
    """The best solver for `matrix` with the reason, then those to fall back on.

    A matrix that `is_linearized` changes at each step, so the signs of this one tell little.
    """
    n, size, entries = matrix.n, matrix.size, len(matrix.entries.values)
    if size <= WHOLE_UP_TO:
        return [(by_default(DenseLU), "the system is tiny")]
    border, pivoting = size - n, (by_default(SparseLU), "it pivots")
    dense = DENSE_PRODUCT * n * n * (n / 3 + border / 2) + _DENSE_PASS * n * (n + _SOLVES * border)
    filled = (
        by_default(DenseLU),
        f"{entries / (n * (n + 2.0 * border)):.0%} of the entries are filled",
    )
    if dense < _ANALYSIS * entries:  # Even to count the fill would cost more.
        return [filled, pivoting]
    step = _GMRES_STEP * entries + _DENSE_PASS * n * border
    multigrid = (_COARSENING + _GMRES_STEP * border) * entries + _SOLVES * _STEPS * step
    converges = cache(lambda: _multigrid_converges(matrix))
    plan = plan_for(matrix, lambda cost: _DISSECTION_GAIN * multigrid < cost and converges())
    direct, sparse = plan.split.cost, (by_default(LDU), "the system is sparse")
    if multigrid < direct and multigrid <= dense and converges():
        why = f"W suits multigrid, and its factors would have {plan.entries:.1e} entries"
        # Beyond so many steps, factoring is cheaper after all.
        max_steps = int(np.clip(direct / (_SOLVES * step), 2 * _STEPS, 10 * _STEPS))
        return [(AmgGmres(max_steps=max_steps), why), sparse, pivoting]
    if dense < direct:
        return [filled, pivoting]
    if not (matrix.r or is_linearized) and _has_negative(matrix, plan.graph.diagonal):
        return [(by_default(SparseLU), "W has a negative diagonal entry, so pivoting is needed")]
    return [sparse, pivoting]


def _has_negative(matrix: KKTMatrix, places: Indices) -> bool:
    values = matrix.entries.values
    return bool((values[places[places < len(values)]] < 0).any())


def _multigrid_converges(matrix: KKTMatrix) -> bool:
    """Its theory covers a dominant diagonal beside negative entries, as diffusion has. Any other
    entries must be so weak that smoothing alone converges.
    """
    D = matrix.tocsr()[: matrix.n, : matrix.n]
    diagonal = D.diagonal()
    others = abs(D).sum(axis=1) - diagonal
    positive = (D.sum(axis=1) - diagonal + others) / 2
    allowed = np.where(positive > _MIXED * others, _MIXED_SUM, _DIFFUSION_SUM) * diagonal
    return bool((diagonal > 0).all() and np.mean(others + positive / 4 <= allowed) > _REGULAR_ROWS)
