"""How far each of a model's equations is from holding.

With z = (x, nu, lam), each entry of z is paired with one equation:

    r = (F(x) - A'nu - G'lam, Ax + b, Gx + h)        size_i = |r_i| + sum_j |dr_i/dz_j| |z_j|

and |r_i| / size_i is free of units. A residual that pushes z_i against a bound counts for no more
than the distance to that bound does. At a start that distance is relative to z_i. An iterate is
never quite on its bound, so there it is the largest share that it makes up of any equation.
"""

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, Matrix, Vector
from equilib.model.derivation.kkt_conditions import Derivation
from equilib.problems.vi import VI

NEGLIGIBLE = 1e-8  # Relative, as the default tolerance of a solve is.
# Growth since the start. A variable in large units may grow by the first, so it counts only if its
# own equation drives it on. Beyond the second, the start is lost in rounding when it is squared.
_FAR, _LOST = 1e3, 1e8
_BINDING = 1e-3  # A relative slack that rounding the data to three digits could leave.
_FIT_SECONDS = 10.0  # A diagnosis should not take longer than a solve would.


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
        self.lb: Vector = np.r_[problem.lb, np.zeros(inequalities), -free[:equalities]]
        self.ub: Vector = np.r_[problem.ub, free]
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
            is_start = y is None
            if is_start and self.pulls.nnz:
                z[n:] = self._fitted_multipliers(sizes + abs(r))
                r[:n] += self.pulls @ z[n:]
                sizes[:n] += abs(self.pulls) @ abs(z[n:])
            sizes += abs(r)
            self._shares = np.where(r == 0, 0.0, abs(r) / sizes)
            bound = np.asarray(np.where(r > 0, self.lb, self.ub))
            weights = 1 / np.maximum(abs(z), abs(bound))
            if not is_start:
                felt = _largest_shares(D, U, V, rows, sizes)
                weights = np.where(felt > 0, felt, weights)
            room = np.where(z == bound, 0.0, np.nan_to_num(abs(z - bound) * weights, nan=1.0))
        self.relative = np.where(np.isfinite(r), np.minimum(self._shares, room), np.inf)
        self.relative[self.lb == self.ub] = 0.0

    def _fitted_multipliers(self, sizes: Vector) -> Vector:
        """A start has none. Binding constraints get those with the least sum of relative residuals.

        Unlike least squares, that leaves one wrong equation wrong, and the others right.
        """
        from scipy.optimize import linprog

        n, z, r = self._n, self.z, self.residuals
        is_binding = (self.lb[n:] < 0) | ((r[n:] <= _BINDING * sizes[n:]) & (self.ub[n:] > 0))
        # An equation with no other terms is measured against those of the rest.
        known = np.isfinite(sizes[:n]) & (sizes[:n] > 0)
        units = np.where(known, sizes[:n], np.median(sizes[:n][known]) if known.any() else 1.0)
        matrix = sp.diags_array(np.isfinite(r[:n]) / units) @ self.pulls[:, is_binding]
        used, fitted = np.flatnonzero(abs(matrix).sum(axis=1)), np.zeros(len(is_binding))
        if not len(used):
            return fitted
        lengths = abs(matrix).max(axis=0).toarray().ravel()
        scales, eye = 1 / np.where(lengths > 0, lengths, np.inf), sp.eye_array(len(used))
        lower = np.r_[self.lb[n:][is_binding], np.zeros(2 * len(used))]
        fit = linprog(
            np.r_[np.zeros(len(scales)), (z > self.lb)[used], (z < self.ub)[used]],
            A_eq=sp.hstack([matrix[used] @ sp.diags_array(scales), -eye, eye]),
            b_eq=-(r[:n] / units)[used],
            bounds=np.c_[lower, np.full(len(lower), np.inf)],
            options={"time_limit": _FIT_SECONDS},
        )
        if fit.x is not None:
            fitted[is_binding] = scales * fit.x[: len(scales)]
        return np.maximum(fitted, self.lb[n:])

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


def _largest_shares(D: Matrix, U: Matrix, V: Matrix, rows: Matrix, sizes: Vector) -> Vector:
    """For each entry of z, the most that one unit of it makes up of any equation's size."""
    weights = sp.diags_array(np.where(np.isfinite(sizes) & (sizes > 0), 1 / sizes, 0.0))
    whole = sp.block_array([[D, rows.T, U], [rows, None, None]], format="csr")
    largest = abs(weights @ whole).max(axis=0).toarray().ravel()
    direct, through = largest[: len(sizes)], largest[len(sizes) :]
    direct[: V.shape[0]] += abs(V) @ through
    return direct
