"""Looking for a proof that a problem has no solution, by linear programming.

A monotone affine VI has a solution exactly when its optimality conditions without complementarity
are feasible, so for such a problem one of the two proofs exists whenever there is no solution.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Mask, Matrix, Vector
from equilib._support.interruptible import interruptibly
from equilib._support.jit import clock, library
from equilib.kkt.box_vi import BoxVI
from equilib.kkt.rescaling import recentred
from equilib.verdict.certificates import Certificate, certify

_MOST_SECONDS = 120.0  # For one linear program.
_LARGE = 5000  # Below this, the full search is quick, and names the fewest constraints.
_FEASIBLE = 1e-9  # Ten times what the linear programs are solved to.
_EXTENT = 1e4  # In scaled units: how far out rounding in a proof must leave it intact.


def find_certificate(vi: BoxVI, runaway: Vector | None, deadline: float) -> Certificate | None:
    """A checked proof of infeasibility or of unsolvability, if one can be found.

    `runaway` is a method's last point. Where rows conflict, their multipliers have run away, which
    on a large problem saves most of the search.
    """
    search = _Search(vi, deadline)
    if runaway is not None and vi.size > _LARGE and (found := search.follow(runaway)):
        return found
    feasible = search.feasible_point()
    if feasible is None and (found := search.proof(None)):
        return found
    # Beside a large offset, a conflict can be too small for the linear programs. So look closer.
    centre = runaway if feasible is None else feasible
    if centre is not None and np.isfinite(centre).all():
        closer = recentred(vi, vi.to_user(centre[: vi.n]), rows_only=True)
        if closer is not None and (found := _Search(closer, deadline).proof(None)):
            return found if _rests_on_data(vi, found) else None
    if feasible is None:
        return None
    if vi.is_affine and not (np.isfinite(search.lb) & np.isfinite(search.ub)).all():
        return search.proof(feasible)
    return None


def _rests_on_data(vi: BoxVI, proof: Certificate) -> bool:
    """A conflict between constants that are mere rounding residue is no news to the user."""
    judge, n, y = vi.judge, vi.n, abs(np.r_[proof.nu, proof.lam])
    low, high = proof.nu_lb > 0, proof.nu_ub > 0
    bounds = (
        abs(judge.lower[:n][low]) @ proof.nu_lb[low]
        + abs(judge.upper[:n][high]) @ proof.nu_ub[high]
    )
    return bool(y @ abs(judge.constant[n:]) + bounds > _FEASIBLE * y @ vi.value_unit[n:])


class _Search:
    """The user's data in scaled units, without presolve, so that proofs speak of their rows."""

    def __init__(self, vi: BoxVI, deadline: float) -> None:
        self.vi, self.deadline = vi, deadline
        problem, n = vi.problem, vi.n
        self.C = vi.rows
        self.present = vi.judge.upper[n:] > 0
        self.equality = np.arange(vi.size - n) >= len(problem.b)
        self.c = vi.offset[n:]
        self.lb, self.ub = problem.lb / vi.unit[:n], problem.ub / vi.unit[:n]

    def follow(self, runaway: Vector) -> Certificate | None:
        y = self.vi.project(runaway)[self.vi.n :]
        y = np.where(self.equality, y, np.maximum(y, 0))
        suspects = abs(y) > 1e-4 * abs(y).max(initial=0)
        found = self._checked(y * suspects, None, None) if suspects.any() else None
        if found is None and 0 < suspects.sum() <= len(y) / 2:
            return self.proof(None, suspects)
        return found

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
        size = abs(self.C) @ abs(x) + abs(self.c)
        return x if self._rows_hold(self.C @ x + self.c, _FEASIBLE * (size + 1e-3)) else None

    def _rows_hold(self, values: Vector, allowed: Vector) -> bool:
        violation = np.where(self.equality, abs(values), -values)
        return bool((violation <= allowed)[self.present].all())

    def proof(self, feasible: Vector | None, allowed: Mask | bool = True) -> Certificate | None:
        """Minimise f'd + v subject to W'd + g = 0. Without a feasible point, d is held at 0."""
        vi, n, m = self.vi, self.vi.n, len(self.c)
        ray = feasible is not None
        has_lb, has_ub = np.isfinite(self.lb), np.isfinite(self.ub)
        # The unknowns: y in two signed parts, nu_lb, nu_ub, then d and U'd.
        identity = sp.eye_array(n)
        balance = sp.hstack([self.C.T, -self.C.T, identity, -identity])
        cost = np.r_[self.c, -self.c, np.where(has_lb, -self.lb, 0), np.where(has_ub, self.ub, 0)]
        high = np.where(
            np.r_[self.present & allowed, self.equality & allowed, has_lb, has_ub], np.inf, 0
        )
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
        return self._checked(found[:m] - found[m : 2 * m], d, feasible)

    def _factors(self) -> tuple[Matrix, Matrix, Matrix]:
        n, kept, full = self.vi.n, self.vi.size, self.vi.matrix.tocsr()
        return full[:n, :n], full[:n, kept:], -full[kept:, :n].T

    def _checked(self, y: Vector, d: Vector | None, x: Vector | None) -> Certificate | None:
        """Linear programs can err, so the verdict has the last word, in the user's units."""
        vi, n = self.vi, self.vi.n
        unit, origin, problem = vi.unit[:n], vi.origin, vi.judge.problem
        extent = _EXTENT * unit + (0.0 if origin is None else abs(origin))
        if d is None or x is None:
            return certify(vi.judge, y * vi.unit[n:], extent)
        x = np.clip(x * unit + (0.0 if origin is None else origin), problem.lb, problem.ub)
        return certify(vi.judge, y * vi.unit[n:], extent, d * unit, x)

    def _linprog(self, cost: Vector, **program: Any) -> Vector | None:
        data = cost, *(value for key, value in program.items() if key != "bounds")
        if not all(np.isfinite(part.data if sp.issparse(part) else part).all() for part in data):
            return None  # Scaling has overflowed.
        linprog = library("scipy.optimize").linprog
        options = {
            "time_limit": min(max(self.deadline - clock(), 0.01), _MOST_SECONDS),
            "primal_feasibility_tolerance": 1e-10,
            "dual_feasibility_tolerance": 1e-10,
        }
        result = interruptibly(lambda: linprog(cost, options=options, **program))
        return result.x if result.status == 0 else None
