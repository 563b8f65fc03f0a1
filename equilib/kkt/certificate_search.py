"""The last resort for a proof that a problem has no solution: linear programming.

A monotone affine VI has a solution exactly when its optimality conditions without complementarity
are feasible, so for such a problem one of the two proofs exists whenever there is no solution.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, Matrix, Vector
from equilib._support.interruptible import interruptibly
from equilib._support.jit import clock, library
from equilib.kkt.box_vi import BoxVI
from equilib.kkt.rescaling import recentred
from equilib.verdict.certificates import (
    EXTENT,
    Certificate,
    certify,
    product_and_size,
    rests_on_data,
    rows_hold,
)

_MOST_SECONDS = 120.0  # For one linear program.
_FEW_PIVOTS = 500  # A conflict that takes more to find is too large to be read anyway.
_FEASIBLE = 1e-9  # Ten times what the linear programs are solved to.


def find_certificate(
    vi: BoxVI, last: Vector | None, feasible: Vector | None, deadline: float
) -> Certificate | None:
    """A checked proof of infeasibility or of unsolvability, if one can be found.

    `last` is a method's last point, and `feasible` an x that is known to meet the constraints.
    """
    search = _Programs(vi, deadline)
    feasible = search.feasible_point() if feasible is None else feasible
    if feasible is None and (found := search.proof(None)):
        return found
    # Beside a large offset, a conflict can be too small for the linear programs. So look closer.
    centre = last if feasible is None else feasible
    if centre is not None and np.isfinite(centre).all():
        closer = recentred(vi, vi.to_user(centre[: vi.n]), rows_only=True)
        if closer is not None and (found := _Programs(closer, deadline).proof(None)):
            return found if rests_on_data(found, vi.judge, vi.value_unit[vi.n :]) else None
    if feasible is None:
        return None
    if vi.is_affine and not (np.isfinite(search.lb) & np.isfinite(search.ub)).all():
        return search.proof(feasible)
    return None


def smaller_conflict(vi: BoxVI, y: Vector, deadline: float) -> Certificate | None:
    """Of the rows that y adds up to a conflict, a set that has nothing to spare, if it is cheap."""
    return _Programs(vi, deadline, np.flatnonzero(y)).proof(None)


def checked(
    vi: BoxVI, y: Vector, d: Vector | None = None, x: Vector | None = None
) -> Certificate | None:
    """The verdict has the last word on a proof in scaled units, and gives it in the user's."""
    n, unit, origin, problem = vi.n, vi.unit[: vi.n], vi.origin, vi.judge.problem
    extent = EXTENT * unit + (0.0 if origin is None else abs(origin))
    if x is not None:
        x = np.clip(x * unit + (0.0 if origin is None else origin), problem.lb, problem.ub)
    return certify(vi.judge, y * vi.unit[n:], extent, None if d is None else d * unit, x)


def is_feasible(vi: BoxVI, x: Vector) -> bool:
    """Whether an x within its bounds meets all of the user's rows."""
    (value, size), c = product_and_size(vi.bare_rows, x), vi.offset[vi.n :]
    return rows_hold(vi.judge, value + c, _FEASIBLE * (size + abs(c) + 1e-3))


class _Programs:
    """The user's data in scaled units, without presolve, so that proofs speak of their rows.

    A search for a conflict may be kept to some `rows`, and then gives up after a few pivots.
    """

    def __init__(self, vi: BoxVI, deadline: float, rows: Indices | None = None) -> None:
        self.vi, self.deadline = vi, deadline
        self._options = {} if rows is None else {"maxiter": _FEW_PIVOTS, "presolve": False}
        problem, n = vi.problem, vi.n
        self.rows = np.arange(vi.size - n) if rows is None else rows
        columns = np.arange(n) if rows is None else np.unique(vi.rows[rows].indices)
        self.C = vi.rows if rows is None else vi.rows[rows][:, columns]
        self.present = vi.judge.upper[n + self.rows] > 0
        self.equality = self.rows >= len(problem.b)
        self.c = vi.offset[n + self.rows]
        self.lb, self.ub = (bound[columns] / vi.unit[columns] for bound in (problem.lb, problem.ub))

    def feasible_point(self) -> Vector | None:
        inequality = self.present & ~self.equality
        x = self._linprog(
            np.zeros(self.vi.n),
            A_ub=-self.C[inequality],
            b_ub=self.c[inequality],
            A_eq=self.C[self.equality],
            b_eq=-self.c[self.equality],
            bounds=np.c_[self.lb, self.ub],
        )
        if x is None:
            return None
        x = np.clip(x, self.lb, self.ub)
        return x if is_feasible(self.vi, x) else None

    def proof(self, feasible: Vector | None) -> Certificate | None:
        """Minimise f'd + v subject to W'd + g = 0. Without a feasible point, d is held at 0."""
        vi, (m, n) = self.vi, self.C.shape
        ray = feasible is not None
        has_lb, has_ub = np.isfinite(self.lb), np.isfinite(self.ub)
        # The unknowns: y in two signed parts, nu_lb, nu_ub, then d and U'd.
        identity = sp.eye_array(n)
        balance = sp.hstack([self.C.T, -self.C.T, identity, -identity])
        cost = np.r_[self.c, -self.c, np.where(has_lb, -self.lb, 0), np.where(has_ub, self.ub, 0)]
        high = np.where(np.r_[self.present, self.equality, has_lb, has_ub], np.inf, 0)
        low = np.zeros(len(high))
        if not ray:
            # With this one normalising row, a vertex is a conflict that has nothing to spare.
            total = sp.csr_array(np.r_[np.ones(2 * m), np.zeros(2 * n)][None])
            rows = {"A_ub": total, "b_ub": [m], "A_eq": balance}
        else:
            D, U, V = self._factors()
            r, C = U.shape[1], self.C
            blocks = [
                [balance, D.T, V],
                [None, U.T, -sp.eye_array(r)],
                [None, C[self.equality], None],
                [None, -C[self.present & ~self.equality], None],
            ]
            stacked, split = sp.block_array(blocks, format="csr"), n + r + int(self.equality.sum())
            rows = {"A_eq": stacked[:split], "A_ub": stacked[split:]}
            rows["b_ub"] = np.zeros(stacked.shape[0] - split)
            cost = np.r_[cost, vi.offset[:n], np.zeros(r)]
            low = np.r_[low, np.where(has_lb, 0, -1), np.full(r, -np.inf)]
            high = np.r_[high, np.where(has_ub, 0, 1), np.full(r, np.inf)]
        b_eq = np.zeros(rows["A_eq"].shape[0])
        found = self._linprog(cost, b_eq=b_eq, bounds=np.c_[low, high], **rows)
        if found is None:
            return None
        found = np.clip(found, low, high)
        found[abs(found) < 1e-13 * abs(found).max()] = 0.0
        d = found[2 * (m + n) :][:n] if ray else None
        y = np.zeros(vi.size - vi.n)
        y[self.rows] = found[:m] - found[m : 2 * m]
        return checked(vi, y, d, feasible)

    def _factors(self) -> tuple[Matrix, Matrix, Matrix]:
        n, kept, full = self.vi.n, self.vi.size, self.vi.matrix.tocsr()
        return full[:n, :n], full[:n, kept:], -full[kept:, :n].T

    def _linprog(self, cost: Vector, **program: Any) -> Vector | None:
        data = cost, *(value for key, value in program.items() if key != "bounds")
        if not all(np.isfinite(part.data if sp.issparse(part) else part).all() for part in data):
            return None  # Scaling has overflowed.
        linprog = library("scipy.optimize").linprog
        options = {
            "time_limit": min(max(self.deadline - clock(), 0.01), _MOST_SECONDS),
            "primal_feasibility_tolerance": 1e-10,
            "dual_feasibility_tolerance": 1e-10,
            **self._options,
        }
        result = interruptibly(lambda: linprog(cost, options=options, **program))
        return result.x if result.status == 0 else None
