"""How far each of a model's equations is from holding.

With z = (x, nu, lam), each entry of z is paired with one equation:

    r = (F(x) - A'nu - G'lam, Ax + b, Gx + h)        size_i = |r_i| + sum_j |dr_i/dz_j| |z_j|

and |r_i| / size_i is free of units. A residual that pushes z_i against a bound counts for no more
than the relative distance to that bound.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from equilib._support.arrays import Indices, Vector
from equilib.model.derivation.kkt_conditions import Derivation
from equilib.problems.vi import VI

NEGLIGIBLE = 1e-8  # Relative, as the default tolerance of a solve is.
# Growth since the start. A variable in large units may grow by the first, so it counts only if its
# own equation drives it on. Beyond the second, the start is lost in rounding when it is squared.
_FAR, _LOST = 1e3, 1e8
_FIT_STEPS = 500  # The fit only has to tell a wrong equation from a right one.


class Violations:
    """At x, with the rows' multipliers y. If y is None, all multipliers are fitted.

    Attributes
    ----------
    z, lb, ub, residuals, relative : one entry for each equation
    pulls : the slopes of the variables' equations in all the multipliers
    """

    def __init__(
        self, d: Derivation, problem: VI, parameters: Vector, x: Vector, y: Vector | None = None
    ) -> None:
        n, inequalities, equalities = d.variables.size, len(problem.b), len(problem.h)
        self._n, free = n, np.full(inequalities + equalities, np.inf)
        self.lb = np.r_[problem.lb, np.zeros(inequalities), -free[:equalities]]
        self.ub = np.r_[problem.ub, free]
        self._start = np.r_[problem.initial_point(), np.ones(len(free))]
        self.z = z = np.r_[x, np.zeros(len(free)) if y is None else y]
        rows = sp.vstack([sp.csr_array(problem.A), sp.csr_array(problem.G)], format="csr")
        with np.errstate(all="ignore"):
            D, U, V = d.operator.jacobian(x, parameters)
            self.pulls = sp.hstack([D[:n, n:], -rows.T[:n]], format="csr")
            gradients = problem.operator(x) - rows.T @ z[len(x) :]
            self.residuals = r = np.r_[gradients, rows @ x + np.r_[problem.b, problem.h]]
            no_limit = len(x) + np.flatnonzero(np.isinf(problem.b))
            r[no_limit] = self.ub[no_limit] = 0.0
            sizes = np.r_[abs(D) @ abs(x) + abs(U) @ (abs(V).T @ abs(x)), abs(rows) @ abs(x)]
            sizes[: len(x)] += abs(rows).T @ abs(z[len(x) :])
            if y is None and self.pulls.nnz:
                z[n:] = self._fitted_multipliers(sizes + abs(r))
                r[:n] += self.pulls @ z[n:]
                sizes[:n] += abs(self.pulls) @ abs(z[n:])
            self._shares = np.where(r == 0, 0.0, abs(r) / (sizes + abs(r)))
            room = np.where(r > 0, z - self.lb, self.ub - z)
            room /= np.maximum(np.maximum(abs(z), abs(self._start)), np.finfo(float).tiny)
        self.relative = np.where(np.isfinite(r), np.minimum(self._shares, room), np.inf)
        self.relative[self.lb == self.ub] = 0.0

    def _fitted_multipliers(self, sizes: Vector) -> Vector:
        """A start has none. These fit best, by least squares, and spare a constraint with slack."""
        n, z, r = self._n, self.z, np.nan_to_num(self.residuals, posinf=0.0, neginf=0.0)
        sizes = np.where(sizes > 0, np.nan_to_num(sizes, nan=1.0), 1.0)
        inside = (self.lb < z) & (z < self.ub)
        matrix = sp.diags_array(inside[:n] / sizes[:n]) @ self.pulls
        lengths = np.sqrt(matrix.power(2).sum(axis=0))
        scales = 1 / np.where((lengths > 0) & (self.ub[n:] > 0), lengths, np.inf)
        slack = np.where(self.lb[n:] == 0, r[n:].clip(min=0) / sizes[n:], 0.0)
        whole = sp.vstack([matrix @ sp.diags_array(scales), sp.diags_array(np.sqrt(slack))])
        target = np.r_[-(inside * r / sizes)[:n], np.zeros(len(slack))]
        fit = lsmr(whole, target, atol=1e-14, btol=1e-14, maxiter=_FIT_STEPS)[0]
        return np.maximum(scales * fit, self.lb[n:])

    def worst(self) -> Indices:
        """The equations that do not hold: by relative residual, and then by absolute."""
        found = np.flatnonzero(self.relative > NEGLIGIBLE)
        return found[np.lexsort((-abs(self.residuals[found]), -self.relative[found].round(12)))]

    def unenforced(self, owners: Indices) -> Indices:
        """The conditions of fixed variables of no player that are not 0. A numeraire's must be."""
        n = self._n
        is_off = (self.lb == self.ub)[:n] & (owners < 0) & ~(self._shares[:n] <= _FAR * NEGLIGIBLE)
        found = np.flatnonzero(is_off)
        return found[np.argsort(-self._shares[found], kind="stable")]

    def runaways(self) -> Indices:
        """The entries of z that have grown without a bound to stop them, the largest first."""
        z, growth = self.z, abs(self.z) / np.maximum(abs(self._start), 1.0)
        is_open = np.isinf(np.where(z > 0, self.ub, self.lb))
        is_driven = (np.sign(self.residuals) == -np.sign(z)) & (self.relative > NEGLIGIBLE)
        found = np.flatnonzero(is_open & ~(growth < np.where(is_driven, _FAR, _LOST)))
        return found[np.argsort(-growth[found], kind="stable")]
