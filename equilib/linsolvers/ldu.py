"""L D U without pivoting: ordered once, and refactored in place on all cores.

For a monotone problem the Newton matrix has a positive definite symmetric part, so its L D U
factors exist in every symmetric order (Golub and Van Loan, 1979).
"""

from itertools import pairwise
from typing import ClassVar

import numpy as np

from equilib._support.arrays import Vector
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
_QUICK = 1e8  # Nanoseconds. Nobody misses Ctrl-C for a tenth of a second.
_DEAR = 100.0  # Nanoseconds for each entry and unknown: a factorisation then costs some 30 solves.


class LDU(LinearSolver):
    """Compiled sparse L D U, with dense fronts where it fills in: the tuned path."""

    name: ClassVar[str] = "ldu"

    def analyse(self, matrix: KKTMatrix) -> Factorization:
        return _LDU(matrix)


class _LDU(Factorization):
    _matrix: KKTMatrix | None = None

    def __init__(self, matrix: KKTMatrix) -> None:
        plan = plan_for(matrix)
        self.solves_are_cheap = plan.split.cost > _DEAR * (plan.entries / 4 + 4 * matrix.size)
        self.is_quick = plan.split.cost < _QUICK
        self._analysis = analysis = analyse(plan, len(matrix.entries.values))
        jobs = analysis.jobs.tolist()
        self._jobs, self._top = list(pairwise(jobs[:-1])), (int(jobs[-2]), int(jobs[-1]))
        self._x, below, beside = np.zeros((3, len(analysis.diagonal)))
        self._room = below, beside, np.empty(len(below), INDEX), np.empty(analysis.stack)
        self._panels = np.empty((2, analysis.panels))

    def _load(self, matrix: KKTMatrix) -> None:
        analysis, given, first_row = (
            self._analysis,
            matrix.entries.values,
            matrix.entries.starts[matrix.n],
        )
        values = np.concatenate([given[:first_row], -given[first_row:], [0.0]])
        lower, upper = values.take(analysis.sources)
        # A few entries tell most unsymmetric matrices at once.
        both = any(
            (abs(lower[::step] - upper[::step]) > _SYMMETRIC * abs(lower[::step])).any()
            for step in (len(lower) // 50 + 1, 1)
        )
        self._matrix, self._loaded = matrix, Entries(values.take(analysis.diagonal), lower, upper)
        sparse = Entries(
            np.empty(len(self._x)), copy := lower.copy(), upper.copy() if both else copy
        )
        self._factors = Factors(sparse, self._panels[0], self._panels[int(both)], matrix.n, both)

    def factor(self, matrix: KKTMatrix, diagonal: Vector) -> None:
        dgemm.link()
        if matrix is not self._matrix:
            self._load(matrix)
        room = Workspace(*self._room, stop_flag())
        data = (
            self._analysis.fronts,
            self._analysis.layout,
            self._loaded,
            diagonal,
            self._factors,
            room,
        )
        jobs = [(*job, np.empty(6, np.int32)) for job in (*self._jobs, self._top)]
        if not all(all(parallel_map(numeric.factor, now, *data)) for now in (jobs[:-1], jobs[-1:])):
            room.below[:] = room.beside[:] = 0.0
            raise np.linalg.LinAlgError("a pivot is zero or not finite")

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        return self._solve(self._factors, rhs)

    def solve_transposed(self, rhs: Vector, tolerance: float) -> Vector:
        (pivots, lower, upper), lower_panels, upper_panels, n, both = self._factors
        swapped = Factors(Entries(pivots, upper, lower), upper_panels, lower_panels, n, both)
        return flip(self._solve(swapped, flip(rhs, n)), n)

    def _solve(self, factors: Factors, rhs: Vector) -> Vector:
        data = self._analysis.fronts, self._analysis.layout, factors, self._x
        solution, (first, last) = np.empty(len(rhs)), self._top
        parallel_map(solves.forward, self._jobs, *data, rhs)
        solves.forward(first, last, *data, rhs)
        solves.backward(first, last, *data, solution)
        parallel_map(solves.backward, self._jobs, *data, solution)
        return solution
