"""Problems as plain arrays, a check that needs no solver, and calls to DAQP and PIQP."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

import equilib


@dataclass
class Arrays:
    """F(x) = (D + U V') x + f, with constraints and player sizes as equilib takes them."""

    D: object
    U: object
    V: object
    f: np.ndarray
    constraints: dict
    sizes: object

    @classmethod
    def of(cls, problem):
        W, none = problem.W, sp.csr_array((problem.n, 0))
        factors = (W.D, W.U, W.V) if isinstance(W, equilib.LowRankUpdate) else (W, none, none)
        constraints = {key: getattr(problem, key) for key in ("A", "b", "G", "h", "lb", "ub")}
        if not len(problem.h):
            del constraints["G"], constraints["h"]
        return cls(*factors, problem.f, constraints, problem.players and problem.players.sizes)

    def multiplied_out(self):
        none = sp.csr_array((len(self.f), 0))
        return replace(self, D=self.D + self.U @ self.V.T, U=none, V=none)

    def problem(self):
        W = equilib.LowRankUpdate(self.D, self.U, self.V) if self.U.shape[1] else self.D
        if self.sizes is None:
            return equilib.AffineVI(W, self.f, **self.constraints)
        return equilib.QuadraticGame.from_pseudogradient(W, self.f, self.sizes, **self.constraints)

    def rows(self):
        """A, b, G, h, lb and ub, with sparse matrices."""
        given = {"G": (0, len(self.f)), "h": np.zeros(0)} | self.constraints
        return tuple(
            sp.csr_array(given[key]) if key in "AG" else given[key]
            for key in ("A", "b", "G", "h", "lb", "ub")
        )


def kkt_error(arrays, solution):
    """The worst relative violation of the optimality conditions, in the problem's own units."""
    A, b, G, h, lb, ub = arrays.rows()
    x, f = solution.x, arrays.f
    Wx = arrays.D @ x + arrays.U @ (arrays.V.T @ x)
    pulls = A.T @ solution.nu, G.T @ solution.lam
    force = 1 + abs(np.r_[Wx, f, *pulls]).max()
    slacks, prices = (
        np.r_[A @ x + b, x - lb, ub - x],
        np.r_[solution.nu, solution.nu_lb, solution.nu_ub],
    )
    present = np.isfinite(slacks)
    sizes = 1 + np.r_[abs(A) @ abs(x) + abs(b), abs(x), abs(x)]
    errors = np.r_[
        abs(Wx + f - sum(pulls) - solution.nu_lb + solution.nu_ub) / force,
        np.where(present, -prices, abs(prices)) / force,
        -slacks[present] / sizes[present],
        abs(G @ x + h) / (1 + abs(G) @ abs(x) + abs(h)),
        abs(prices[present] @ slacks[present]) / (1 + abs(x @ Wx) + abs(f @ x)),
    ]
    return float(errors.max())


def daqp(arrays):
    """A call that returns x. Making the data dense is not part of the call."""
    import daqp as peer

    A, b, G, h, lb, ub = arrays.rows()
    W, rows = sp.csr_array(arrays.multiplied_out().D).toarray(), sp.vstack([A, G]).toarray()
    low, high = np.clip([np.r_[lb, -b, -h], np.r_[ub, np.inf + b, -h]], -1e30, 1e30)
    sense = np.zeros(len(low), np.intc)
    sense[len(lb) + len(b) :] = 5  # DAQP's code for an equality.
    return lambda: peer.solve(W, arrays.f, rows, high, low, sense, is_avi=True, primal_tol=1e-9)[0]


def daqp_loop(arrays):
    """A call from the next f and b to x. DAQP keeps its factors and its active set."""
    import daqp as peer

    A, b, _, _, lb, ub = arrays.rows()
    W, model = sp.csr_array(arrays.multiplied_out().D).toarray(), peer.Model()
    low, high = np.r_[lb, -b], np.r_[ub, np.full(len(b), 1e30)]
    model.setup(W, arrays.f, A.toarray(), high, low, np.zeros(len(low), np.intc), is_avi=True)

    def call(f, b):
        low[len(f) :] = -b
        model.update(f=f, bupper=high, blower=low)
        return model.solve()[0]

    return call


def piqp(arrays):
    """A call that returns x, or None. W must be symmetric: each column of U is a multiple of V's.

    The aggregates become extra variables, so that PIQP gets the same sparsity as equilib.
    """
    import piqp as peer

    A, b, G, h, lb, ub = arrays.rows()
    (n, r), matrix = arrays.U.shape, sp.csc_matrix
    curvatures = (arrays.U * arrays.V).sum(axis=0) / (arrays.V * arrays.V).sum(axis=0)
    equalities = sp.block_array([[G, sp.csr_array((len(h), r))], [arrays.V.T, -sp.eye_array(r)]])
    data = {
        "P": matrix(sp.block_diag([arrays.D, sp.diags_array(curvatures, shape=(r, r))])),
        "c": np.pad(arrays.f, (0, r)),
        "A": matrix(equalities),
        "b": np.pad(-h, (0, r)),
        "G": matrix(sp.hstack([A, sp.csr_array((len(b), r))])),
        "h_l": -b,
        "x_l": np.pad(lb, (0, r), constant_values=-np.inf),
        "x_u": np.pad(ub, (0, r), constant_values=np.inf),
    }

    def call():
        solver = peer.SparseSolver()
        solver.setup(**data)
        return solver.result.x[:n].copy() if solver.solve() == peer.PIQP_SOLVED else None

    return call
