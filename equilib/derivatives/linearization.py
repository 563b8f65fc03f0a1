"""The optimality conditions near a solution z, and where they fail to define a derivative.

Each entry of z is either free, and its equation T_k(z) = 0 holds, or fixed on a bound. With M the
Jacobian of T, a change c of the equations and a move u of the bounds give the tangent t by

    (M t + c)_free = 0,    t_fixed = u_fixed.

The adjoint solves the same with M' for M, the weights for c, and u = 0. A result is the true
derivative if these equations have a solution, and if that leaves each weakly active constraint as
it is: both t_k = u_k and (M t + c)_k = 0 there. Otherwise it comes with a `Fault`.
"""

from contextlib import suppress
from copy import copy
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Mask, Vector
from equilib.derivatives.active_set import find_active_set
from equilib.derivatives.products import product
from equilib.derivatives.pseudoinverse import probe
from equilib.derivatives.system import System
from equilib.errors import NotSolved, UnsupportedProblem
from equilib.linsolvers import LinearSolver
from equilib.problems.vi import VI, AffineVI, has_jacobian
from equilib.verdict.termination import Judge

_ROUNDING = 1e-12  # Of an equation's terms: some thousand roundings, so that luck hides none.
_DIFFERENCES = 1e-7  # The relative error of a Jacobian from finite differences.
_SAFETY = 10.0  # A quantity within so many times its estimated error may be zero.


class Reason(Enum):
    """Why a result is no true derivative."""

    KINK = "A constraint, {}, is active at no price, so there are only one-sided derivatives."
    TIE = (
        "The constraints that bind at {} depend on each other, or the answer is not unique. This "
        "change upsets that, so the derivative is at best one-sided."
    )
    INFEASIBLE = (
        "The equalities at {} depend on each other, and this change makes them inconsistent. That "
        "part of it is ignored."
    )
    NOT_UNIQUE = "What is differentiated depends on {}, which is not unique."


class Fault(NamedTuple):
    """A reason, and the user's name for a place where it holds."""

    reason: Reason
    place: str

    def __str__(self) -> str:
        return self.reason.value.format(self.place)


class Linearization:
    """Factored once, and solved forwards and backwards. z must have about this `residual`."""

    def __init__(
        self, problem: VI, z: Vector, residual: float, linsolver: LinearSolver | None
    ) -> None:
        self._problem, judge = problem, Judge(problem)
        z = np.clip(z, judge.lower, judge.upper)
        found = judge.examine(z)
        # The same test gave that residual, though perhaps with its sums in another order.
        if not found.residuals.worst <= 2 * residual + 1e-10:
            raise NotSolved("This solution does not solve this problem. Was it updated since?")
        self.fixed, self.at_upper, weak = find_active_set(judge, found)
        bound = np.where(self.at_upper, judge.upper, judge.lower)
        value, terms = found.terms.value, found.terms.abs_sum + abs(found.terms.constant)
        # A multiplier of 1e-13 for 0 would lend its constraint's curvature to an idle variable.
        self._matrix = judge.equations(np.where(self.fixed, bound, z)[: problem.n]).matrix
        self._signs = np.copysign(1.0, irregular := probe(len(z))) + irregular
        self._noise = _jacobian_error(problem, found.residuals.worst)
        self._linsolver = linsolver
        self.system = System(self._matrix, ~self.fixed, linsolver, self._noise)
        vanishing = self._vanishing(np.where(self.fixed, value, z - bound), value, terms)
        self._pinned = judge.lower == judge.upper
        self.weak = (weak | vanishing) & ~self._pinned
        self._pinned_at_no_price = vanishing & self._pinned

    def _vanishing(self, margin: Vector, value: Vector, terms: Vector) -> Mask:
        """Which prices and slacks are within their own error of zero.

        This needs no sizes, and so also sees a constraint whose terms are all rounding residue.
        """
        error = self._perturbation(value, terms, _ROUNDING)
        vanishing = abs(margin) <= self._effect(error, self.system.estimate(error), False)
        if vanishing.any():  # A rough solve overstates small errors that stand beside large ones.
            vanishing = abs(margin) <= self._effect(error, self.system.solve(error)[0], False)
        return vanishing

    def _perturbation(self, value: Vector, terms: Vector, noise: float) -> Vector:
        """A generous sample of the equations' errors: their residuals, and rounding."""
        return _SAFETY * value * ~self.fixed + noise * terms * self._signs

    def _effect(self, error: Vector, step: Vector, transposed: bool) -> Vector:
        """What `error` does to the equation of a fixed unknown, and to a free unknown itself."""
        image = product(self._matrix, step, True)[0] if transposed else self._matrix.times(step)
        return np.where(self.fixed, abs(error) + abs(image), abs(step))

    def tangent(self, change: Vector, lb: Vector, ub: Vector) -> tuple[Vector, Fault | None]:
        """t, from c and from the rates of the bounds on x."""
        n, move = len(lb), np.zeros(len(change))
        move[:n] = np.where(self.at_upper[:n], ub, lb)
        t, _, proof, kinks = self._checked(change, move, False)
        kinks[:n] |= self._pinned_at_no_price[:n] & (lb != ub)
        if kinks.any():
            return t, Fault(Reason.KINK, self.name(kinks, bound=True))
        if proof is None:
            return t, None
        reason = Reason.INFEASIBLE if self._joins_only_equalities(proof) else Reason.TIE
        return t, Fault(reason, self.name(proof != 0))

    def adjoint(self, weights: Vector) -> tuple[Vector, Vector, Fault | None]:
        """The gradient of weights't in c, and that in u."""
        adjoint, value, proof, kinks = self._checked(weights, np.zeros(len(weights)), True)
        fault = None
        if proof is not None:
            fault = Fault(Reason.NOT_UNIQUE, self.name(proof != 0))
        elif kinks.any():
            fault = Fault(Reason.KINK, self.name(kinks, bound=True))
        return adjoint, value * self.fixed, fault

    def _checked(
        self, change: Vector, move: Vector, transposed: bool
    ) -> tuple[Vector, Vector, Vector | None, Mask]:
        """As `_solve`. Where t is not unique, another t may leave the weak constraints alone."""
        t, value, proof, kinks = self._solve(change, move, transposed)
        if kinks.any() and proof is None and self.system.null_support(transposed).any():
            with suppress(UnsupportedProblem):
                _, _, conflict, others = self._opposite._solve(change, move, transposed)
                kinks &= conflict is not None or others.any()
        return t, value, proof, kinks

    @cached_property
    def _opposite(self) -> "Linearization":
        """With the weak constraints active, not slack."""
        twin = copy(self)
        twin.fixed = self.fixed ^ self.weak
        twin.system = System(self._matrix, ~twin.fixed, self._linsolver, self._noise)
        return twin

    def _solve(
        self, change: Vector, move: Vector, transposed: bool
    ) -> tuple[Vector, Vector, Vector | None, Mask]:
        """t, M t + c, the proof if there is no solution, and the weak constraints that it moves."""
        t, rhs = move * self.fixed, change
        if t.any():
            rhs, terms = self._equations(t, change, transposed)
            rhs[abs(rhs) <= _ROUNDING * terms] = 0.0
        step, proof = self.system.solve(rhs, transposed)
        t -= step
        value, terms = self._equations(t, change, transposed)
        if not (np.isfinite(t).all() and np.isfinite(value).all()):
            raise UnsupportedProblem("The derivative is too large for floating point.")
        kinks = self.weak.copy()
        if kinks.any():
            error = self._perturbation(value, terms, 100 * self._noise)
            if self.system.null_support(transposed).any():  # Its projections mix all entries.
                error += self.system.rounding(terms) * self._signs
            allowed = self._effect(error, self.system.solve(error, transposed)[0], transposed)
            kinks &= abs(np.where(self.fixed, value, t - move)) > allowed
        return t, value, proof, kinks

    def _equations(self, t: Vector, change: Vector, transposed: bool) -> tuple[Vector, Vector]:
        image, terms = product(self._matrix, t, transposed)
        return image + change, terms + abs(change)

    def _joins_only_equalities(self, proof: Vector) -> bool:
        """Whether this vanishing sum of equations takes in no inequality and no bound."""
        problem = self._problem
        image, terms = product(self._matrix, proof, True)
        on_bounds = (abs(image) > 1e-6 * terms) & self.fixed & ~self._pinned
        return not (proof[: problem.n + len(problem.b)].any() or on_bounds[: problem.n].any())

    def name(self, among: Mask, bound: bool = False) -> str:
        """The user's name for the first of these unknowns or rows; or for the unknown's bound."""
        problem, k = self._problem, int(among.argmax())
        key = ("ub" if self.at_upper[k] else "lb") if bound else "x"
        if k >= problem.n + len(problem.b):
            key, k = "G", k - problem.n - len(problem.b)
        elif k >= problem.n:
            key, k = "A", k - problem.n
        return problem._labels(key, k) if problem._labels else f"{key}[{k}]"


def _jacobian_error(problem: VI, residual: float) -> float:
    """Relative. A nonlinear F's Jacobian is no more exact than the point that it is taken at."""
    if isinstance(problem, AffineVI):
        return _ROUNDING
    if not has_jacobian(problem):
        return _DIFFERENCES
    return min(max(_ROUNDING, _SAFETY * residual), _DIFFERENCES)
