"""Small and dense affine problems, by pivots and the verdict alone: no presolve, and no loop."""

from functools import partial
from typing import Any

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib._support.blas_threads import one_blas_thread
from equilib._support.jit import clock
from equilib.algorithms.pivoting.basis import FAILED, FREE, LOWER, UPPER
from equilib.algorithms.pivoting.tableau import RevisedLemke
from equilib.driver import messages
from equilib.driver.solution import Record, Solution, assembled
from equilib.problems.vi import VI, AffineVI
from equilib.status import Status
from equilib.verdict.batched import BatchJudge, Verdicts, conditions
from equilib.verdict.certificates import EXTENT, Certificate, certify, rests_on_data
from equilib.verdict.residuals import Residuals
from equilib.verdict.termination import Finding, Judge

# Rough nanoseconds. The general path has a fixed cost, and one for each entry of its matrix; these
# are its least, so pivots are used only where they are sure to win.
_COLD, _COLD_ENTRY, _WARM, _WARM_ENTRY = 1.5e6, 50.0, 5e5, 25.0
_PRODUCT, _SWEEP = 0.05, 0.25  # For one operation in a matrix product, and in a pass over a row.
_TYPICAL_PASSES = 4  # Over the tableau's n columns, in a re-solve.
_PAYBACK = 30  # Re-solves, within which a tableau must have paid for itself.
_CLEAR = 10.0  # Tolerances. A fainter conflict may leave a point that counts as solved.
_FRESH = "auto chose lemke: the problem is strongly monotone, and small enough to pivot."
_KEPT = "auto chose lemke: only vectors have changed, so it goes on from its last basis."
GAVE_UP = "lemke's pivots did not reach an answer quickly; auto fell back on its other methods."


class PivotSolver:
    """Solves problems that share one set of matrices.

    Attributes
    ----------
    judge : of the first problem that had them
    lemke : the tableau, once there is one
    suits_cold, suits_warm : whether pivots would beat the general path from cold, and in re-solves
    """

    def __init__(self, judge: Judge) -> None:
        problem = judge.problem
        assert isinstance(problem, AffineVI)
        self.judge, self._matrices = judge, (problem.W, problem.A, problem.G)
        self.lemke: RevisedLemke | None = None
        self._matrix = matrix = judge.equations(None).matrix
        n, size, entries = matrix.n, matrix.n + matrix.m, len(matrix.entries.values)
        tableau = 2 * _PRODUCT * n * size * size + 20 * _SWEEP * size * size
        pivot, cold = _SWEEP * n * size, _COLD + _COLD_ENTRY * entries
        saved = _WARM + _WARM_ENTRY * entries - _SWEEP * n * size * _TYPICAL_PASSES
        self.suits_cold = tableau + size * pivot < cold  # About one pivot for each unknown.
        self.suits_warm = self.suits_cold or tableau < _PAYBACK * saved
        self._budget, self._is_fresh = 2 * cold / _SWEEP, True

    def fits(self, problem: Any) -> bool:
        W, A, G = self._matrices
        return problem.W is W and problem.A is A and problem.G is G

    def prepare(self, answer: Solution | None = None) -> bool:
        """Make the tableau if need be, and go to the basis of `answer`. False if there is none."""
        sides = None if answer is None else _sides(answer)
        if self.lemke is None:
            equalities, free = len(self.judge.problem.h), None if sides is None else sides == FREE
            size = self._matrix.size
            with one_blas_thread.unless_tiny(size), np.errstate(all="ignore"):
                self.lemke = RevisedLemke.of(self._matrix, equalities, free)
            if self.lemke is None:
                self.suits_cold, self.suits_warm = False, self.suits_warm and answer is None
                return False
            self._judges = BatchJudge(self.judge)
        if sides is not None:
            self.lemke.set_active_set(sides)
            self._is_fresh = False
        return True

    def solve_rows(self, data: Vector) -> tuple[Vector, Indices, Verdicts]:
        """Points, their counts of pivots, and the verdicts on them. Any thread may ask."""
        assert self.lemke is not None
        points, counts = self.lemke.solve(data, self._budget, False)
        return points, counts, BatchJudge(self.judge).examine(data, points)

    def examine(self, problem: VI, z: Vector, tol: float) -> Finding:
        with np.errstate(all="ignore"):
            return Judge(problem, self.judge).examine(z, tol)

    def solve(self, problem: Any, tol: float, began: float) -> Solution | None:
        """None, unless it is solved, or proved infeasible."""
        assert self.lemke is not None
        data = conditions(problem)
        points, counts = self.lemke.solve(data, self._budget, True)
        if counts.item() == FAILED:
            return self._infeasible(problem, data, tol, began)
        found = self._judges.examine(data, points)
        z, on_bounds = points[0], found.bound_multipliers[0]
        residuals = Residuals(*found.residuals[0].tolist())
        if not found.is_final[0]:
            residuals, on_bounds, *_ = self.examine(problem, z, tol)
        if not max(residuals) <= tol:
            return None
        self.lemke.keep_basis()
        return self._solution(problem, z, on_bounds, residuals, counts.item(), began, tol)

    def refute(self, problem: Any, tol: float) -> Solution | None:
        """None, unless it is proved infeasible. The next solve starts as it would have."""
        assert self.lemke is not None
        data = conditions(problem)
        if self.lemke.solve(data, self._budget, True)[1].item() != FAILED:
            return None
        return self._infeasible(problem, data, tol, clock())

    def _infeasible(self, problem: Any, data: Vector, tol: float, began: float) -> Solution | None:
        """Where rows conflict, the pivots end on a ray of their multipliers."""
        assert self.lemke is not None
        n, scale, judge = problem.n, self.lemke.scale, Judge(problem, self.judge)
        with np.errstate(all="ignore"):
            size = abs(judge.constant * scale).max()
            extent, margin = EXTENT * size * scale[:n], _CLEAR * tol
            proof = certify(judge, self.lemke.ray()[n:], extent, margin=margin)
            # If every constant is faint, only the general path can tell data from residue.
            if proof is None or not rests_on_data(proof, judge, np.maximum(size / scale[n:], 1.0)):
                return None
        points = np.minimum(np.maximum(judge.lower, 0.0), judge.upper)[None]
        found = self._judges.examine(data, points)
        residuals = Residuals(*found.residuals[0].tolist())
        on_bounds = found.bound_multipliers[0]
        return self._solution(problem, points[0], on_bounds, residuals, 0, began, tol, proof)

    def _solution(
        self,
        problem: Any,
        z: Vector,
        on_bounds: Vector,
        residuals: Residuals,
        pivots: int,
        began: float,
        tol: float,
        proof: Certificate | None = None,
    ) -> Solution:
        assert self.lemke is not None
        n, kept, seconds = problem.n, problem.n + len(problem.b), clock() - began
        notes: tuple[str, ...] = (_FRESH if self._is_fresh else _KEPT,)
        if self.lemke.null_projector is not None and proof is None:
            notes += (messages.PRICES_NOT_UNIQUE,)
        solution = assembled(
            status=Status.SOLVED if proof is None else Status.INFEASIBLE,
            message=partial(messages.explain, proof, problem) if proof else messages.solved(tol),
            x=z[:n],
            nu=z[n:kept],
            lam=z[kept:],
            nu_lb=(on_lower := np.maximum(on_bounds, 0.0)),
            nu_ub=on_lower - on_bounds,
            residuals=residuals,
            algorithm="lemke",
            linsolver="dense-lu",
            notes=notes,
            iterations=pivots,
            factorizations=int(self._is_fresh),
            evaluations=2,
            seconds=seconds,
            history=(Record(pivots, *residuals, np.nan, seconds),),
            certificate=proof,
            players=problem.players,
            player_costs=partial(problem.costs, z[:n].copy()),
        )
        self._is_fresh = False
        return solution


def _sides(answer: Solution) -> Indices:
    of_x = np.where(answer.nu_lb > 0, LOWER, np.where(answer.nu_ub > 0, UPPER, FREE))
    return np.r_[of_x, np.where(answer.nu > 0, FREE, LOWER), np.full(len(answer.lam), FREE)]
