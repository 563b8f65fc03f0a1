"""The Newton system: regularisation, refinement and recovery, above any linear solver.

    (M + diag(diagonal) + rho I) dz = rhs

Residuals are measured in the 1-norm, with the weights 1 / (1 + diagonal), since an error in an
equation with a large diagonal hardly moves z. rho adapts from one factorisation to the next: it
rises when the factors fail or need refining, and falls when rho dz is felt beside rhs.
"""

from math import inf

import numpy as np

from equilib._support.arrays import Vector, require_length
from equilib._support.jit import kernel
from equilib._support.thread_pool import parallel_for
from equilib.errors import PluginError
from equilib.kkt import scaling
from equilib.kkt.backend import Backend
from equilib.kkt.box_vi import BoxVI
from equilib.linsolvers.base import LinearSolver
from equilib.linsolvers.krylov import fgmres
from equilib.status import Status, Stop

FIXED = 1e30  # A diagonal entry that fixes its unknown at zero without changing the pattern.
_LEAST_RHO, _MILD_RHO = 1e-12, 1e-8  # The usual range: from just above rounding to its root.
_FIRST_RHO = 1e-10  # Seldom felt, and it spares refinement and the drift of dependent rows.
_RHO_STEP = 100  # The factor by which it changes, as in PIQP.
_RETRIES = 8  # The last has a rho far above the entries.
_GIVE_UP_RHO = 1e-7  # A linear solver that fails even with this is replaced, under `auto`.
_MOST_KEPT_RHO = 1e-6  # A larger one would slow down all later steps.
_REFINEMENTS = 8  # Each must halve the error, and most gain several digits.
_FLAWLESS = 1e-12  # A relative residual that is only rounding.
_POOR = 1e-4  # A relative residual above this, after refinement, means that the factors are bad.
_RHO_BIAS_HIGH = 1e-5  # rho dz is felt once it is this large, relative to the right-hand side.
_NEARLY_FELT, _RHO_BIAS_LOW = 0.1, 1e-3  # Shares of that. They lie one _RHO_STEP apart.
_RHO_SHARE, _GMRES_STEPS = 1e-6, 20  # For solving with less rho than was factored.
_UNREFINED = 1e-8  # The tolerance for an iterative solver whose answer is not refined.
_ROUNDING = 1e-16  # Of one entry, in natural units.
_DRIFT = 30.0  # Scales may move this far unheeded: rho then stays below 1e-9 of the entries.


class NewtonSystem:
    """Solves (M + diag(diagonal) + rho I) dz = rhs, where M is the VI's matrix.

    Steps are increments, found from residuals, so rho acts as a proximal term: it needs no rank
    assumption and leaves no bias. Fixed unknowns get dz = 0.
    """

    def __init__(self, linsolver: LinearSolver | None) -> None:
        self._backend = Backend(linsolver)
        self._diagonal = self._weights = self._padded = np.empty(0)

    def begin(self, vi: BoxVI, deadline: float = inf) -> None:
        """Start a solve. The analysis is kept for as long as the pattern stays the same."""
        self._backend.begin(deadline, not vi.is_affine)
        self.notes = self._backend.notes  # What `auto` chose in this solve and why, and fallbacks.
        self.switch_to(vi)

    def switch_to(self, vi: BoxVI) -> None:
        """Go on with the same solve in other units."""
        self._vi, self._flawless, self._safe_rho = vi, False, _LEAST_RHO
        self._least_rho = _FIRST_RHO if vi.is_affine else _LEAST_RHO
        self.rho_is_felt = False  # Whether even the least rho held back the last step.
        self._matrix, self.is_factored = vi.matrix, False
        self._rescaling: Vector | None = None

    def factor(self, diagonal: Vector | float, regularization: float = 0.0) -> None:
        """Factor with this nonnegative diagonal. An entry of FIXED fixes its unknown.

        Without a `regularization`, rho is kept as small as stability allows.
        """
        size = self._vi.size
        self._requested = diagonal if isinstance(diagonal, np.ndarray) else np.full(size, diagonal)
        require_length("The diagonal", self._requested, size)
        if not self._vi.is_affine:
            self._rescale()
        self._regularization = regularization
        self._rho = max(regularization, self._least_rho)
        self._refactor()
        # Accuracy fades gradually, so factors that follow flawless ones go unchecked.
        self._trusted, self._flawless = self._flawless and not regularization, False

    def solve(self, rhs: Vector, tolerance: float = 1e-10) -> Vector:
        """dz, refined towards a residual of `tolerance` relative to rhs."""
        rhs, rescaling = self._rescaled_rhs(rhs), self._rescaling
        for _ in range(_RETRIES):
            step, error = self._backend.watched(self._solve, rhs, tolerance)
            if error <= max(_POOR, 10 * tolerance):
                return step if rescaling is None else step * rescaling
            self._recover(f"a relative residual of {error:.0e} remained")
            self._refactor()
        raise Stop(Status.NUMERICAL_ERROR, "The Newton system cannot be solved accurately.")

    def solve_unrefined(self, rhs: Vector) -> Vector:
        """dz straight from the factors, for a caller that measures its own errors."""
        rhs, rescaling = self._rescaled_rhs(rhs), self._rescaling
        parallel_for(_copy_free, len(rhs), rhs, self._weights, self._padded)
        step = self._backend.watched(self._apply_factors, self._padded, _UNREFINED)[0]
        return step if rescaling is None else step * rescaling

    def _rescaled_rhs(self, rhs: Vector) -> Vector:
        if not self.is_factored:
            raise PluginError("The Newton system must be factored before it is solved.")
        require_length("The right-hand side", rhs, self._vi.size)
        return rhs if self._rescaling is None else rhs * self._rescaling

    def _rescale(self) -> None:
        """A Jacobian may grow or fade by many orders in one solve, and rho must keep pace."""
        local = self._vi.local_scale
        self._rescaling = local / local.clip(1 / _DRIFT, _DRIFT)
        self._matrix, self._flawless = scaling.scaled(self._vi.matrix, self._rescaling), False
        requested = self._requested
        self._requested = np.where(requested != FIXED, requested * self._rescaling**2, FIXED)

    def _refactor(self) -> None:
        vi, self._trusted, self.is_factored = self._vi, False, False
        if len(self._diagonal) != self._matrix.size or len(self._weights) != vi.size:
            self._diagonal, self._weights = np.ones(self._matrix.size), np.empty(vi.size)
            self._padded = np.zeros(self._matrix.size)
        for _ in range(_RETRIES):
            data = self._requested, self._rho, vi.lower, vi.upper, self._diagonal, self._weights
            parallel_for(_regularize, vi.size, *data)
            try:
                # A re-solve often begins on the very active set that the last solve ended on.
                self._backend.factor(self._matrix, self._diagonal, self._regularization > 0)
                self.is_factored = True
                return
            except np.linalg.LinAlgError as error:
                failure = str(error)
                self._recover(failure)
        raise Stop(Status.NUMERICAL_ERROR, f"The Newton system cannot be factored: {failure}.")

    @property
    def linsolver(self) -> LinearSolver | None:
        """The one in use, once there has been a factorisation."""
        return self._backend.linsolver

    @property
    def factorizations(self) -> int:
        """How many there have been in this solve."""
        return self._backend.factorizations

    @property
    def diagonal(self) -> Vector:
        """What was last factored beside M: the diagonal asked for, with rho."""
        diagonal = self._diagonal[: self._vi.size]
        return diagonal if self._rescaling is None else diagonal / self._rescaling**2

    @property
    def solves_are_cheap(self) -> bool:
        """Whether a solve costs little beside a factorisation."""
        return self._backend.factors is not None and self._backend.factors.solves_are_cheap

    def planned_linsolver(self) -> LinearSolver:
        """The linear solver that the next factorisation would use."""
        return self._backend.plan(self._matrix)

    def _solve(self, rhs: Vector, tolerance: float) -> tuple[Vector, float]:
        """The step and its relative residual."""
        norm = sum(parallel_for(_copy_free, len(rhs), rhs, self._weights, self._padded))
        if not 0 < norm < inf:
            return np.zeros(len(rhs)), 0.0 if norm == 0 else inf
        step, length = self._apply_factors(self._padded, tolerance)
        error, refinements = 0.0, 0
        if not self._trusted:
            step, error, refinements = self._refine(rhs, norm, step, tolerance)
        if self._regularization or not error < _POOR:
            return step, error
        felt = self._rho * length / (_RHO_BIAS_HIGH * norm + _ROUNDING * len(rhs))
        self.rho_is_felt = felt > 1 and self._rho == _LEAST_RHO
        if felt > _NEARLY_FELT:
            self._least_rho = max(self._least_rho / _RHO_STEP, self._safe_rho)
        elif refinements and felt < _RHO_BIAS_LOW and self._rho < _MILD_RHO:
            # Tiny pivots cost a refinement in every solve, and a larger rho would not be felt.
            self._least_rho = min(_RHO_STEP * self._rho, _MILD_RHO)
        return self._less_regularized(rhs, tolerance) if felt > 1 else step, error

    def _refine(
        self, rhs: Vector, norm: float, step: Vector, tolerance: float
    ) -> tuple[Vector, float, int]:
        """Iterative refinement. Returns the best step, its error, and the number of corrections."""
        best, error, residual = step, inf, self._padded
        for count in range(_REFINEMENTS):
            data = rhs, self._matrix.times(step), self._diagonal, self._weights, step, residual
            new_error = sum(parallel_for(_residual, len(rhs), *data)) / norm
            slowing = not new_error < error / 2
            if new_error < error:
                best, error = step, new_error
            if error <= tolerance or slowing:
                # Factors that were accurate at once need no check on later right-hand sides.
                self._trusted = count == 0 and error <= tolerance
                self._flawless = self._trusted and error <= _FLAWLESS < _POOR * tolerance
                return best, error, count
            step = step + self._apply_factors(residual, tolerance / error)[0]
        return best, error, _REFINEMENTS

    def _apply_factors(self, padded: Vector, tolerance: float) -> tuple[Vector, float]:
        """The step and its weighted norm."""
        step = self._backend.solve(padded, tolerance, self._vi.size)
        return step, sum(parallel_for(_copy_free, len(step), step, self._weights, step))

    def _less_regularized(self, rhs: Vector, tolerance: float) -> Vector:
        """When rho holds the step back, solve for a far smaller rho than could be factored.

        Only the few eigenvalues below rho differ, so GMRES needs few steps.
        """
        matrix, weights = self._matrix, self._weights
        diagonal = np.where(weights > 0, self._requested + _RHO_SHARE * self._rho, 0.0)
        inverse_weights, padded = np.where(weights > 0, 1 / weights, 0.0), self._padded

        def apply(z: Vector) -> Vector:
            return weights * (matrix.times(z) + diagonal * z)

        def precondition(residual: Vector) -> Vector:
            padded[: len(rhs)] = inverse_weights * residual
            return self._apply_factors(padded, tolerance)[0]

        return fgmres(apply, precondition, weights * rhs, _RHO_BIAS_HIGH / 10, _GMRES_STEPS)[0]

    def _recover(self, failure: str) -> None:
        """Regularise more. Under `auto`, move to the next solver once that has not been enough."""
        # No rho would speed up an iterative solver.
        hopeless = self._backend.is_iterative or self._rho >= _GIVE_UP_RHO
        if hopeless and self._backend.fall_back(failure):
            self._rho = self._regularization or _LEAST_RHO
        else:
            self._rho *= _RHO_STEP
        if not self._regularization:  # The next matrix will be much like this one.
            self._least_rho = self._safe_rho = min(self._rho, _MOST_KEPT_RHO)


@kernel
def _regularize(
    first: int,
    last: int,
    requested: Vector,
    rho: float,
    lower: Vector,
    upper: Vector,
    diagonal: Vector,
    weights: Vector,
) -> None:
    """Also weigh each equation, a fixed unknown's by zero."""
    for i in range(np.uint64(first), np.uint64(last)):
        fixed = (lower[i] == upper[i]) | (requested[i] >= FIXED)
        diagonal[i] = FIXED if fixed else requested[i] + rho
        weights[i] = 0.0 if fixed else 1.0 / (1.0 + requested[i])


@kernel
def _copy_free(first: int, last: int, values: Vector, weights: Vector, out: Vector) -> float:
    """Copy the entries that are not fixed, zero the rest, and return the weighted 1-norm."""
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
