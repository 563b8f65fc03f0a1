"""The stopping test: the verdict on a point. docs/statuses.md says in words what it measures."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Vector, contiguous
from equilib._support.csr import Csr
from equilib.problems.vi import VI, AffineVI, has_jacobian, share
from equilib.verdict import floors, runaway, sizes
from equilib.verdict.equations import Equations, Structure, Terms
from equilib.verdict.floors import ROUGH, ROUNDOFF
from equilib.verdict.residuals import EXACT, NEGLIGIBLE, UNDEFINED, Residuals, measure
from equilib.verdict.sampling import CachedOperator
from equilib.verdict.sizes import CANCELLED, COMPARABLE

ZERO_TOL = 1e-14  # A row that no point can meet has no terms to measure by: this much is zero.
NEAR = 1e-7  # Only a point that is this good as a whole has floors put under its equations.
_NEAR_ZERO = 1e-3  # Further out, x's own terms cover the rounding of constants near 1.
_RESOLVED = 1e9  # Terms this many times F's real variation excuse a millionth of it as rounding.
# Of an equation's largest term. What seems to hold a group loosely may be running away with it.
_DOMINANT = 1e-4, 1e-10
_SHRINK = 2.0**-300  # Brings any lost constant back into view, and rounds nothing.
_MOST_DIFFERENCES = 200  # Calls of F that a check may spend on a Jacobian's pattern.


class Finding(NamedTuple):
    """The verdict on a point, with what was found on the way."""

    residuals: Residuals
    bound_multipliers: Vector  # nu_lb - nu_ub.
    terms: Terms
    gap: float  # The sum of slack times multiplier, relative to the costs.
    mean_error: float  # The sum of each error times its unknown, relative to all terms likewise.
    may_be_too_far: bool  # F may have saturated, or an equation's terms may dwarf its constant.


class Judge:
    """Judges points z = (x, y) of one problem. `earlier` lends what an update has left unchanged.

    Attributes
    ----------
    rows : C, the rows of A above those of G
    constant : f, b and h; with zeros for a nonlinear F and for absent rows
    lower, upper : the bounds on x, and those that the multipliers' signs amount to
    """

    def __init__(self, problem: VI, earlier: "Judge | None" = None) -> None:
        self.problem, self.sampler = problem, CachedOperator(problem)
        if earlier and not share(problem, earlier.problem, "A", "G"):
            earlier = None
        self.rows: Csr = earlier.rows if earlier else Csr.of(problem.A).above(Csr.of(problem.G))
        n, f = problem.n, np.zeros(problem.n)
        self._linear: Equations | None = None
        self._linearized: tuple[Any, Equations] | None = None
        if isinstance(problem, AffineVI):
            same, f = earlier and share(problem, earlier.problem, "W"), problem.f
            self._linear = earlier._linear if earlier and same else Equations(problem.W, self.rows)
        self.constant = np.concatenate([f, problem.b, problem.h])
        self.lower, self.upper = np.zeros(len(self.constant)), np.empty(len(self.constant))
        self.lower[:n], self.upper[:n], self.upper[n:] = problem.lb, problem.ub, np.inf
        self.lower[n + len(problem.b) :] = -np.inf
        self._spare_terms: Terms | None = None
        magnitudes = np.abs(self.constant[n:])
        if len(magnitudes) and magnitudes[magnitudes.argmax()] == np.inf:
            absent = self.constant == np.inf
            self.constant[absent] = self.upper[absent] = 0.0
        if len(magnitudes) and magnitudes[magnitudes.argmin()] < ZERO_TOL:
            self._drop_residue()

    def _drop_residue(self) -> None:
        """Read 0 >= 1e-16 as 0 >= 0; likewise if the bounds keep a row's terms from exceeding 0."""
        problem, c = self.problem, self.constant[self.problem.n :]
        faint = ((abs(c) < ZERO_TOL) & (c != 0)).nonzero()[0]
        if len(faint):
            helpful = sp.diags_array(-np.sign(c[faint])) @ self.rows.to_scipy()[faint]
            met = (helpful > 0) @ (problem.ub > 0) | (helpful < 0) @ (problem.lb < 0)
            needed = (c[faint] < 0) | (faint >= len(problem.b))
            c[faint[needed & ~met]] = 0.0

    def equations(self, x: Vector | None) -> Equations:
        """The equations, linearised at x unless they are linear."""
        if self._linear is not None:
            return self._linear
        assert x is not None
        jacobian = self.sampler.jacobian(x)
        if self._linearized is None or self._linearized[0] is not jacobian:
            # A Jacobian's zeros come and go, and keeping them keeps the pattern.
            self._linearized = jacobian, Equations(jacobian, self.rows, keep_zeros=True)
        return self._linearized[1]

    @cached_property
    def rows_alone(self) -> Equations:
        """The equations without F."""
        return Equations(sp.csr_array((self.problem.n,) * 2), self.rows)

    def terms(
        self, z: Vector, rows_only: bool = False, fresh: bool = True
    ) -> tuple[Structure, Terms]:
        """T's terms at z, with F(x) and C x + c as the values.

        Unless `fresh`, they last only until the next examination.
        """
        n, sloped = self.problem.n, has_jacobian(self.problem) and not rows_only
        equations = self.equations(z[:n]) if sloped else self.rows_alone
        terms = self._spare_terms if self._spare_terms and not fresh else equations.blank_terms()
        if len(terms.z) != equations.matrix.size:
            terms = equations.blank_terms()
        if not fresh:
            self._spare_terms = terms
        terms = terms._replace(constant=self.constant if self._linear else self.constant.copy())
        sizes.sum_terms(equations.structure, terms, contiguous(z))
        if not (self._linear or rows_only):
            F, along, abs_sum = self.sampler.operator(z[:n]), terms.value[:n], terms.abs_sum[:n]
            if not sloped:
                along, spread = self.sampler.terms(z[:n])
                abs_sum += spread
            rest = np.clip(F - along, -abs(F) - abs_sum, abs(F) + abs_sum)
            terms.constant[:n] = np.where(abs(rest) > ROUNDOFF * abs_sum, rest, 0.0)
            # F's own rounding is unknown, so its terms count in full unless they cancel in J x.
            boxed = np.fmin(1.0, (self.upper - self.lower)[:n] / terms.magnitude[:n])
            terms.size[:n], terms.value[:n] = boxed * np.minimum(abs(along), abs_sum), F
        return equations.structure, terms

    def examine(self, z: Vector, matters_below: float = ROUGH, floored: bool = True) -> Finding:
        """The verdict on z, which must lie within `lower` and `upper`.

        A point that is already worse than `matters_below` is not examined for being too far out.
        Unless `floored`, vanished equations get no floor, which is quicker and only stricter.
        """
        structure, found, costs = self._examine_equations(z, floored)
        if found.residuals.worst > matters_below or not found.may_be_too_far:
            return found
        if not self._linear:
            if self._has_saturated(found.terms):
                return found._replace(residuals=UNDEFINED)
            if has_jacobian(self.problem) and self._cap_by_variation(found.terms):
                found = self._measure(structure, found.terms, costs)
        return self._examine_runaway(structure, found, costs, floored)

    def _examine_equations(
        self, z: Vector, floored: bool, fresh: bool = False
    ) -> tuple[Structure, Finding, Vector]:
        """With the cost of each component."""
        structure, terms = self.terms(z, fresh=fresh)
        max_force, costs = np.zeros((2, structure.components))
        box = self.lower, self.upper
        sizes.find_sizes(structure, terms, *box, bool(self._linear), max_force, costs)
        found = self._measure(structure, terms, costs)
        if found.residuals.stationarity > EXACT and self._forgive_hidden_rounding(terms):
            found = self._measure(structure, terms, costs)
        if floored and found.residuals.worst > EXACT:
            if floors.forgive_residue(
                structure, terms, *box, bool(self._linear), costs, np.empty(len(z))
            ):
                found = self._measure(structure, terms, costs)
            worst = found.residuals.worst
            if worst > EXACT and found.mean_error < min(NEAR, CANCELLED * worst):
                floors.raise_sizes(structure, terms, self.upper - self.lower)
                found = self._measure(structure, terms, costs)
        return structure, found, costs

    def _examine_runaway(
        self,
        structure: Structure,
        found: Finding,
        costs: Vector,
        floored: bool,
        may_shrink: bool = True,
    ) -> Finding:
        terms, z = found.terms, found.terms.z[: len(self.lower)]
        if not (found.may_be_too_far and (groups := self._runaway_groups(terms))):
            return found
        lost = groups.weight < ROUNDOFF
        if (loose := ~lost & (groups.weight < NEGLIGIBLE)).any():
            most = CANCELLED / NEGLIGIBLE * groups.weight * terms.abs_sum
            np.minimum(terms.size, most, out=terms.size, where=loose)
            # Being so far out is the point's own doing, so the rounding there is no excuse.
            strict = structure._replace(rounding=np.where(loose, 0.0, structure.rounding))
            found = self._measure(strict, terms, costs)
        if not (lost.any() and may_shrink):
            return found
        # If there is no constant to lose, as when only relative prices matter, any multiple of the
        # point is as good.
        nearer = np.where(np.isin(groups.of_unknowns, groups.of_equations[lost]), _SHRINK * z, z)
        there = self._examine_equations(
            np.clip(nearer, self.lower, self.upper), floored, fresh=True
        )
        theirs = self._examine_runaway(*there, floored, may_shrink=False).residuals
        return found._replace(residuals=Residuals(*np.clip(theirs, found.residuals, 1).tolist()))

    def _measure(self, structure: Structure, terms: Terms, costs: Vector) -> Finding:
        multipliers = np.empty(self.problem.n)
        sizes.find_sensitivity(structure, terms, costs)
        if not has_jacobian(self.problem):
            self.sampler.add_sensitivity(terms)
        *residuals, gap, mean_error, dwarfed = measure(
            terms, structure.rounding, self.lower, self.upper, multipliers
        )
        if not mean_error < np.inf:
            return Finding(UNDEFINED, multipliers, terms, np.inf, np.inf, False)
        too_far = dwarfed > 0 or not self._linear
        return Finding(Residuals(*residuals), multipliers, terms, gap, mean_error, too_far)

    def _forgive_hidden_rounding(self, terms: Terms) -> bool:
        """Constants that cancel inside a nonlinear F leave rounding that its terms do not show."""
        if self._linear or not self._has_matrix:
            return False
        n = self.problem.n
        x, value = terms.z[:n], terms.value[:n]
        near_zero = (abs(x) < _NEAR_ZERO) & (abs(value) > EXACT * terms.size[:n])
        near_zero &= (self.lower[:n] < x) & (x < self.upper[:n])
        if not near_zero.any():
            return False
        value[unresolved := self.sampler.unresolved(x, np.where(near_zero, value, 0.0))] = 0.0
        return bool(unresolved.any())

    def _cap_by_variation(self, terms: Terms) -> bool:
        """J x counts as terms only as far as F really varies, unlike sin(x) at a large x."""
        n = self.problem.n
        x, abs_sum, constant = terms.z[:n], terms.abs_sum[:n], terms.constant[:n]
        if np.isinf(variation := self.sampler.variation(x, abs_sum)).all():
            return False
        forces = abs(terms.value[:n]) + abs(terms.row_force)
        np.minimum(terms.size[:n], forces + COMPARABLE * variation, out=terms.size[:n])
        most = forces + _RESOLVED * variation
        abs_sum[:], constant[:] = np.minimum(abs_sum, most), np.clip(constant, -most, most)
        return True

    def _has_saturated(self, terms: Terms) -> bool:
        if not self.problem._may_saturate:
            return False
        x, n = terms.z[: self.problem.n], self.problem.n
        zero = (self.sampler.operator(x) == 0) & (terms.row_force == 0)
        zero &= self.lower[:n] < self.upper[:n]
        return bool(zero.any() and self.sampler.saturated(x, zero).any())

    @property
    def _has_matrix(self) -> bool:
        return has_jacobian(self.problem) or self.problem.n <= _MOST_DIFFERENCES

    def _runaway_groups(self, terms: Terms) -> runaway.Groups | None:
        """The groups, if any equation that holds has a constant that its terms dwarf."""
        n = self.problem.n
        tying = abs(terms.constant) < NEGLIGIBLE * terms.abs_sum
        tying &= abs(terms.value) < ROUGH * terms.abs_sum
        # A zero in the data is no loss, nor is residue. A zero among terms of F may be one.
        faint = tying & (terms.constant != 0)
        faint[n:] &= abs(terms.constant[n:]) > 100 * ZERO_TOL
        # F itself is lost in the same way beside prices that cancel.
        F, own = terms.value[:n] + terms.row_force, terms.abs_sum[:n] - terms.row_sum
        faint[:n] |= tying[:n] & (abs(F) > 100 * ZERO_TOL) & (abs(F) < NEGLIGIBLE * terms.row_sum)
        if not self._linear:
            faint[:n] |= tying[:n] & (own > ROUNDOFF * terms.row_sum)
        if not faint.any():
            return None
        matrix = self.equations(terms.z[:n]).matrix if self._has_matrix else None
        if matrix and runaway.held_by_bounds(matrix, terms, faint, self.lower, self.upper):
            return None
        found = []
        for dominant in _DOMINANT:
            groups = runaway.find_groups(matrix, terms, tying, self.lower, self.upper, dominant)
            found.append(groups._replace(weight=np.where(faint, groups.weight, 1.0)))
            if not ROUNDOFF <= found[-1].weight.min() < 100 * dominant:
                break
        return min(found, key=lambda groups: groups.weight.min())
