"""The Newton system: regularisation, refinement and recovery, above any linear solver."""

from collections.abc import Callable
from math import inf
from typing import Any, TypeVar

import numpy as np

from equilib._support.arrays import Vector
from equilib._support.interruptible import interruptibly
from equilib._support.jit import clock, kernel
from equilib._support.thread_pool import parallel_for
from equilib.kkt import scaling
from equilib.kkt.box_vi import BoxVI
from equilib.linsolvers.amg_gmres import AmgGmres
from equilib.linsolvers.auto import choose
from equilib.linsolvers.base import Factorization, LinearSolver
from equilib.linsolvers.krylov import fgmres
from equilib.linsolvers.matrix import KKTMatrix
from equilib.status import Status, Stop

T = TypeVar("T")

FIXED = 1e30  # A diagonal entry that holds its unknown at zero without changing the pattern.
_LEAST_SHIFT, _MILD_SHIFT = 1e-12, 1e-8  # The range of rho: from just above rounding to its root.
_REFINEMENTS = 8  # Each must halve the error, and most gain several digits.
_FLAWLESS = 1e-12  # A relative residual that is only rounding.
_POOR = 1e-4  # A relative residual above this, after refinement, means that the factors are bad.
_RETRIES = 8  # Each raises rho a hundredfold, so the last is far above the entries.
_HOLDS_BACK = 1e-5  # rho dz is noticeable once it is this large, relative to the right-hand side.
_ROUNDING = 1e-16  # Of one entry, in natural units.
_QUICK_SIZE = 2500  # Even a dense system of this size is factored within a second.
_DRIFT = 30.0  # Scales may move this far unheeded: rho then stays below 1e-9 of the entries.
_QUICK_ENTRIES = 300_000  # And a pattern with so many entries is ordered within one.
_SLOW = 0.25  # Seconds.


class NewtonSystem:
    """Solves (M + diag(diagonal) + rho I) dz = rhs, where M is the VI's matrix.

    Steps are increments, found from residuals, so rho acts as a proximal term: it needs no rank
    assumption and leaves no bias. Fixed unknowns get dz = 0.

    Attributes
    ----------
    linsolver : the linear solver in use, once there has been a factorisation
    factorizations : how many there have been in this solve
    notes : what `auto` chose in this solve and why, and any fallback
    """

    def __init__(self, linsolver: LinearSolver | None) -> None:
        self._named = linsolver
        self._analysed: KKTMatrix | None = None
        self._choices: list[tuple[LinearSolver, str]] = []
        self._workspace: Factorization | None = None
        self._kept: tuple[Factorization, KKTMatrix, Vector] | None = None
        self._slowest = 0.0
        self._diagonal = self._weights = self._padded = np.empty(0)

    def begin(self, vi: BoxVI, deadline: float = inf) -> None:
        """Start a solve. The analysis is kept for as long as the pattern stays the same."""
        self._deadline = deadline
        self.linsolver: LinearSolver | None = None
        self.factorizations = 0
        self.notes: list[str] = []
        self.switch_to(vi)

    def switch_to(self, vi: BoxVI) -> None:
        """Go on with the same solve in other units."""
        self._vi, self._least_shift, self._flawless = vi, _LEAST_SHIFT, False
        self._safe_shift = _LEAST_SHIFT
        self._matrix, self.is_factored = vi.matrix, False
        self._balance: Vector | None = None

    def factor(self, diagonal: Vector | float, regularization: float = 0.0) -> None:
        """Factor with this nonnegative diagonal. An entry of FIXED fixes its unknown.

        Without a `regularization`, rho is kept as small as stability allows.
        """
        size = self._vi.size
        self._wanted = diagonal if isinstance(diagonal, np.ndarray) else np.full(size, diagonal)
        if not self._vi.is_affine:
            self._rebalance()
        self._regularization = regularization
        self._shift = max(regularization, self._least_shift)
        self._refactor()
        # Accuracy fades gradually, so factors that follow flawless ones go unchecked.
        self._trusted, self._flawless = self._flawless and not regularization, False

    def solve(self, rhs: Vector, tolerance: float = 1e-10) -> Vector:
        """dz, refined towards a residual of `tolerance` relative to rhs."""
        balance = self._balance
        rhs = rhs if balance is None else rhs * balance
        for _ in range(_RETRIES):
            step, error = self._native(self._refined, rhs, tolerance)
            if error <= max(_POOR, 10 * tolerance):
                return step if balance is None else step * balance
            self._recover(f"a relative residual of {error:.0e} remained")
            self._refactor()
        raise Stop(Status.NUMERICAL_ERROR, "The Newton system cannot be solved accurately.")

    def solve_unrefined(self, rhs: Vector) -> Vector:
        """dz straight from the factors, for a caller that measures its own errors."""
        balance = 1.0 if self._balance is None else self._balance
        parallel_for(
            _copy_free,
            len(rhs),
            rhs if self._balance is None else rhs * balance,
            self._weights,
            self._padded,
        )
        step = self._native(self._apply_factors, self._padded, 1e-8)[0]
        return step if self._balance is None else step * balance

    def _rebalance(self) -> None:
        """A Jacobian may grow or fade by many orders in one solve, and rho must keep pace."""
        local = self._vi.local_scale
        self._balance = local / local.clip(1 / _DRIFT, _DRIFT)
        self._matrix, self._flawless = scaling.scaled(self._vi.matrix, self._balance), False
        self._wanted = np.where(self._wanted != FIXED, self._wanted * self._balance**2, FIXED)

    def _refactor(self) -> None:
        vi, self._trusted, self.is_factored = self._vi, False, False
        if len(self._diagonal) != self._matrix.size or len(self._weights) != vi.size:
            self._diagonal, self._weights = np.ones(self._matrix.size), np.empty(vi.size)
            self._padded = np.zeros(self._matrix.size)
        for _ in range(_RETRIES):
            data = self._wanted, self._shift, vi.lower, vi.upper, self._diagonal, self._weights
            parallel_for(_regularize, vi.size, *data)
            try:
                self._analyse()
                assert self._workspace is not None
                if not self._has_these_factors():
                    self.factorizations, self._kept = self.factorizations + 1, None
                    self._native(self._workspace.factor, self._matrix, self._diagonal)
                    if self._regularization:
                        self._kept = self._workspace, self._matrix, self._diagonal.copy()
                self.is_factored = True
                return
            except np.linalg.LinAlgError as error:
                failure = str(error)
                self._recover(failure)
        raise Stop(Status.NUMERICAL_ERROR, f"The Newton system cannot be factored: {failure}.")

    def _has_these_factors(self) -> bool:
        """A re-solve often begins on the very active set that the last solve ended on."""
        workspace, matrix, diagonal = self._kept or (None, None, np.empty(0))
        same = workspace is self._workspace and matrix is self._matrix
        return same and np.array_equal(diagonal, self._diagonal)

    @property
    def diagonal(self) -> Vector:
        """What was last factored beside M: the diagonal asked for, with rho."""
        diagonal = self._diagonal[: self._vi.size]
        return diagonal if self._balance is None else diagonal / self._balance**2

    @property
    def solves_are_cheap(self) -> bool:
        """Whether a solve costs little beside a factorisation."""
        return self._workspace is not None and self._workspace.solves_are_cheap

    def planned_linsolver(self) -> LinearSolver:
        """The linear solver that the next factorisation would use."""
        matrix, analysed = self._matrix, self._analysed
        if matrix is not analysed and not (
            analysed and matrix.entries.same_pattern(analysed.entries)
        ):
            self._choices = [(self._named, "")] if self._named else choose(matrix)
            self._workspace = None
        self._analysed = matrix
        return self._choices[0][0]

    def _analyse(self) -> None:
        """Choose, and do what depends on the pattern alone, unless that is done."""
        if self._workspace is None or self._matrix is not self._analysed:
            ours = self._named is None and len(self._matrix.entries.values) < _QUICK_ENTRIES
            if ours or self._vi.size < _QUICK_SIZE:
                self._make_workspace()
            else:
                interruptibly(self._make_workspace, self._deadline)
        linsolver, why = self._choices[0]
        if self.linsolver is None and why:
            self.notes.append(f"auto chose {linsolver.name}: {why}.")
        self.linsolver = linsolver

    def _make_workspace(self) -> None:
        linsolver = self.planned_linsolver()
        if self._workspace is None:
            self._workspace, self._slowest = linsolver.analyse(self._matrix), 0.0

    def _refined(self, rhs: Vector, tolerance: float) -> tuple[Vector, float]:
        matrix, weights, residual = self._matrix, self._weights, self._padded
        norm = sum(parallel_for(_copy_free, len(rhs), rhs, weights, residual))
        if not 0 < norm < inf:
            return np.zeros(len(rhs)), 0.0 if norm == 0 else inf
        step, length = self._apply_factors(residual, tolerance)
        best, error, refined = step, 0.0 if self._trusted else inf, False
        for attempt in range(0 if self._trusted else _REFINEMENTS):
            product = matrix.times(step)
            data = rhs, product, self._diagonal, weights, step, residual
            new_error = sum(parallel_for(_residual, len(rhs), *data)) / norm
            slowing = not new_error < error / 2
            if new_error < error:
                best, error = step, new_error
            if error <= tolerance or slowing:
                # Factors that were this accurate at once need no check on later right-hand sides.
                self._trusted = attempt == 0 and error <= tolerance / 100
                self._flawless = self._trusted and error <= _FLAWLESS < tolerance / 1e4
                break
            step, refined = step + self._apply_factors(residual, tolerance / error)[0], True
        if self._regularization or not error < _POOR:
            return best, error
        pull = self._shift * length / (_HOLDS_BACK * norm + _ROUNDING * len(rhs))
        if pull > 1:
            best = self._less_regularized(rhs, tolerance)
        if pull > 0.1:
            self._least_shift = max(self._least_shift / 100, self._safe_shift)
        elif refined and pull < 1e-3 and self._shift < _MILD_SHIFT:
            # Tiny pivots cost a refinement in every solve, and a larger rho would not be felt.
            self._least_shift = min(100 * self._shift, _MILD_SHIFT)
        return best, error

    def _apply_factors(self, padded: Vector, tolerance: float) -> tuple[Vector, float]:
        assert self._workspace is not None
        step = self._workspace.solve(padded, tolerance)[: self._vi.size]
        return step, sum(parallel_for(_copy_free, len(step), step, self._weights, step))

    def _less_regularized(self, rhs: Vector, tolerance: float) -> Vector:
        """When rho holds the step back, solve for a far smaller rho than could be factored.

        Only the few eigenvalues below rho differ, so GMRES needs few steps.
        """
        matrix, weights = self._matrix, self._weights
        diagonal = np.where(weights > 0, self._wanted + 1e-6 * self._shift, 0.0)
        stiffness, padded = np.where(weights > 0, 1 / weights, 0.0), self._padded

        def apply(z: Vector) -> Vector:
            return weights * (matrix.times(z) + diagonal * z)

        def precondition(residual: Vector) -> Vector:
            padded[: len(rhs)] = stiffness * residual
            return self._apply_factors(padded, tolerance)[0]

        return fgmres(apply, precondition, weights * rhs, _HOLDS_BACK / 10, 20)[0]

    def _recover(self, failure: str) -> None:
        """Regularise more. Under `auto`, move to the next solver once that has not been enough."""
        iterative = isinstance(self._choices[0][0], AmgGmres)  # A shift would not speed it up.
        if (iterative or self._shift >= 1e-7) and len(self._choices) > 1:
            failed, following = self._choices.pop(0)[0].name, self._choices[0][0].name
            self.notes.append(f"{failed} failed ({failure}); auto fell back on {following}.")
            self._workspace, self._shift = None, self._regularization or _LEAST_SHIFT
        else:
            self._shift *= 100
        if not self._regularization:  # The next matrix will be much like this one.
            self._least_shift = self._safe_shift = min(self._shift, 1e-6)

    def _native(self, call: Callable[..., T], *arguments: Any) -> T:
        """Slow calls are watched over, so that Ctrl-C and the time limit are felt."""
        workspace = self._workspace
        if self._vi.size < _QUICK_SIZE or (workspace and workspace.is_quick):
            return call(*arguments)
        began = clock()
        if workspace and 0 < self._slowest < _SLOW:
            result = call(*arguments)
        else:
            result = interruptibly(lambda: call(*arguments), self._deadline)
        self._slowest = max(self._slowest, clock() - began)
        return result


@kernel
def _regularize(
    first: int,
    last: int,
    wanted: Vector,
    shift: float,
    lower: Vector,
    upper: Vector,
    diagonal: Vector,
    weights: Vector,
) -> None:
    """Also weigh each equation: an error in a stiff one hardly moves z, and in a held one never."""
    for i in range(np.uint64(first), np.uint64(last)):
        held = (lower[i] == upper[i]) | (wanted[i] >= FIXED)
        diagonal[i] = FIXED if held else wanted[i] + shift
        weights[i] = 0.0 if held else 1.0 / (1.0 + wanted[i])


@kernel
def _copy_free(first: int, last: int, values: Vector, weights: Vector, out: Vector) -> float:
    """Copy the entries that are not held, zero the rest, and return the weighted 1-norm."""
    total = 0.0
    for i in range(np.uint64(first), np.uint64(last)):
        value = values[i] if weights[i] != 0 else 0.0
        out[i] = value
        total += abs(value) * weights[i]
    return total


@kernel
def _residual(
    first: int,
    last: int,
    rhs: Vector,
    product: Vector,
    diagonal: Vector,
    weights: Vector,
    step: Vector,
    out: Vector,
) -> float:
    total = 0.0
    for i in range(np.uint64(first), np.uint64(last)):
        value = rhs[i] - product[i] - diagonal[i] * step[i] if weights[i] != 0 else 0.0
        out[i] = value
        total += abs(value) * weights[i]
    return total
