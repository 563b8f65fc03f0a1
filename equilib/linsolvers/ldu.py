"""L D U without pivoting: ordered once, and refactored in place on all cores.

For a monotone problem the Newton matrix has a positive definite symmetric part, so its L D U
factors exist in every symmetric order (Golub and Van Loan, 1979).
"""

from itertools import pairwise
from typing import ClassVar

import numpy as np

from equilib._support.arrays import Vector, contiguous
from equilib._support.csr import INDEX
from equilib._support.interruptible import stop_flag
from equilib._support.native import dgemm
from equilib._support.thread_pool import parallel_map
from equilib.linsolvers.base import Factorization, LinearSolver
from equilib.linsolvers.elimination import numeric, solves
from equilib.linsolvers.elimination.numeric import Entries, Factors, Workspace
from equilib.linsolvers.elimination.ordering import plan_for
from equilib.linsolvers.elimination.symbolic import analyse
from equilib.linsolvers.matrix import KKTMatrix, flip

_SYMMETRIC = 1e-14  # Scaling rounds the two triangles differently.
_SAMPLE = 50  # So many entries tell most unsymmetric matrices at once.
_QUICK = 1e8  # Nanoseconds. Nobody misses Ctrl-C for a tenth of a second.
_MANY_SOLVES = 30  # From this ratio of costs, it pays to spend solves to save a factorisation.
_SOLVE_ENTRY, _SOLVE_UNKNOWN = 0.83, 13.3  # A solve's nanoseconds, with its vector passes.


class LDU(LinearSolver):
    """Compiled sparse L D U, with dense fronts where it fills in: the tuned path."""

    name: ClassVar[str] = "ldu"

    def analyse(self, matrix: KKTMatrix) -> Factorization:
        return _LDU(matrix)


class _LDU(Factorization):
    _matrix: KKTMatrix | None = None

    def __init__(self, matrix: KKTMatrix) -> None:
        plan, self._n = plan_for(matrix), matrix.n
        solve_cost = _SOLVE_ENTRY * plan.entries + _SOLVE_UNKNOWN * matrix.size
        self.solves_are_cheap = plan.split.cost > _MANY_SOLVES * solve_cost
        self.is_quick = plan.split.cost < _QUICK
        self._analysis = analysis = analyse(plan, len(matrix.entries.values))
        *self._subtrees, self._top = jobs = list(pairwise(analysis.job_starts.tolist()))
        self._factor_jobs = [(*job, np.empty(4, np.int32)) for job in jobs]
        slots = len(analysis.diagonal_sources)
        self._x, column_sum, row_sum = np.zeros((3, slots))
        self._scratch = column_sum, row_sum, np.empty(slots, INDEX), np.empty(analysis.stack_size)
        self._lower_panels, self._upper_panels = np.empty((2, analysis.panel_size))

    def _load(self, matrix: KKTMatrix) -> None:
        given, first_row = matrix.entries.values, matrix.entries.starts[matrix.n]
        values = np.concatenate([given[:first_row], -given[first_row:], [0.0]])
        lower, upper = values.take(self._analysis.sources)
        self._matrix = matrix
        self._entries = values.take(self._analysis.diagonal_sources), lower, upper
        unsymmetric = any(
            (abs(lower[::step] - upper[::step]) > _SYMMETRIC * abs(lower[::step])).any()
            for step in (len(lower) // _SAMPLE + 1, 1)
        )
        # A column that no other updates keeps these first values in every factorisation.
        L, L_panels = lower.copy(), self._lower_panels
        U, U_panels = (upper.copy(), self._upper_panels) if unsymmetric else (L, L_panels)
        self._factors = Factors(np.empty(len(self._x)), L, U, L_panels, U_panels, unsymmetric)

    def factor(self, matrix: KKTMatrix, diagonal: Vector) -> None:
        dgemm.link()
        if matrix is not self._matrix:
            self._load(matrix)
        entries = Entries(*self._entries, contiguous(diagonal), self._n)
        space = Workspace(*self._scratch, stop_flag())
        data = self._analysis.fronts, self._analysis.layout, entries, self._factors, space
        *subtrees, (begin, end, dimensions) = self._factor_jobs
        is_regular = all(parallel_map(numeric.factor, subtrees, *data))
        if not (is_regular and numeric.factor(begin, end, dimensions, *data)):
            space.column_sum[:] = space.row_sum[:] = 0.0
            raise np.linalg.LinAlgError("a pivot is zero or not finite")

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        return self._solve(self._factors, rhs)

    def solve_transposed(self, rhs: Vector, tolerance: float) -> Vector:
        return flip(self._solve(self._factors.transposed(), flip(rhs, self._n)), self._n)

    def _solve(self, factors: Factors, rhs: Vector) -> Vector:
        data = self._analysis.fronts, self._analysis.layout, factors, self._x
        rhs, solution, (begin, end) = contiguous(rhs), np.empty(len(rhs)), self._top
        if self._subtrees:
            parallel_map(solves.forward, self._subtrees, *data, rhs, self._n)
        solves.forward(begin, end, *data, rhs, self._n)
        solves.backward(begin, end, *data, solution)
        if self._subtrees:
            parallel_map(solves.backward, self._subtrees, *data, solution)
        return solution
