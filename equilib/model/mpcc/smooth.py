"""A program's smooth subproblems, in the scaled unknowns v = w / u. IPOPT solves them.

The relaxation of Scholtes (2001) asks only for a_k b_k <= t. A branch asks for nothing but its box.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_bipartite_matching

from equilib._support.arrays import Matrix, Vector
from equilib._support.interruptible import interruptibly, stop_flag
from equilib.model.algebra.graphs import Compiled, Graph
from equilib.model.mpcc import units
from equilib.model.mpcc.program import Box, Program, entries
from equilib.model.mpcc.structure import affine_slopes
from equilib.model.mpcc.units import Units

FAR = 1e9  # In units. A feasible point that descends so far shows that the cost is unbounded.
_ON_BOUND = 1e-8  # IPOPT leaves an unknown this near to a bound that bears a force.
_ROUNDING, _PLAY = 1e-14, 1e-11
_LEAST_TERMS = 1e-4  # In units. A row whose terms have vanished is measured against this.
_NEWTON_STEPS, _DAMPING = 12, 1e-11
_QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
_IPOPT = {"print_level": 0, "sb": "yes", "diverging_iterates_tol": 10 * FAR, "max_iter": 300}
_RELAXED = _IPOPT | {"tol": 1e-5, "bound_relax_factor": 0.0, "mu_strategy": "adaptive"}
# A branch seldom has an interior, so its bounds must give a little.
_BRANCH = _IPOPT | {"tol": 1e-11, "bound_relax_factor": 1e-11, "mu_strategy": "adaptive"}
_BRANCH |= {"acceptable_tol": 1e-8, "acceptable_iter": 5, "bound_push": 1e-3, "bound_frac": 1e-3}
_BRANCH |= {"perturb_always_cd": "yes"}  # Its rows are often dependent.
_BRANCH |= {"expect_infeasible_problem": "yes"}  # Many branches are empty.


class Point(NamedTuple):
    """A point, with the scaled program's values and slopes there."""

    v: Vector
    cost: float
    gradient: Vector
    rows: Vector
    jacobian: Matrix

    @property
    def errors(self) -> Vector:
        """Each row's, beside its terms. Terms beyond a unit excuse only their own rounding."""
        with np.errstate(all="ignore"):
            terms = abs(self.jacobian) @ abs(self.v)
            errors = (abs(self.rows) - _ROUNDING * terms) / np.clip(terms, _LEAST_TERMS, 1.0)
        return np.where(np.isnan(errors), np.inf, np.maximum(errors, 0.0))

    @property
    def error(self) -> float:
        return float(self.errors.max(initial=0)) if np.isfinite(self.cost) else np.inf


class Result(NamedTuple):
    v: Vector
    converged: bool
    is_infeasible: bool  # IPOPT came to rest at a point that is not feasible.
    multipliers: Vector
    iterations: int


class SmoothProblems:
    """`must_stop` is asked at each of IPOPT's iterations."""

    def __init__(self, program: Program, must_stop: Callable[[], bool]) -> None:
        self.program, self.pairs, self._must_stop = program, program.pairs, must_stop
        self.n, self.m = program.w.numel(), program.rows.numel()
        self._v, u, r = (ca.SX.sym("v", size) for size in (self.n, self.n, self.m + 1))
        values = ca.substitute(ca.vertcat(program.rows, program.cost), program.w, u * self._v) / r
        self._rows, self._cost = values[: self.m, 0], values[self.m]
        self._u, self._scales = u, ca.vertcat(u, r)
        self._watches: list[_Watch] = []  # CasADi does not keep them alive.
        self._on_branch = self._ipopt(self._rows, _BRANCH)
        inputs = [ca.MX.sym("v", self.n), ca.MX.sym("scales", self._scales.numel())]
        cost, gradient = self._on_branch.get_function("nlp_grad_f")(*inputs)
        rows, J = self._on_branch.get_function("nlp_jac_g")(*inputs)
        self._pattern = [np.array(each, np.int32) for each in J.sparsity().get_ccs()[::-1]]
        everything = ca.vertcat(cost, gradient, rows, ca.vec(J.nz[:]) if J.nnz() else ca.MX(0, 1))
        self._evaluate = Compiled(inputs, everything)
        self._cost_terms = affine_slopes(program)
        self._use(Units(np.ones(self.n), np.ones(self.m), 1.0))

    def _use(self, new: Units) -> None:
        self.units, self._scale_values = new, np.r_[new.unknowns, new.rows, new.cost]
        self.box = Box(*(bound / new.unknowns for bound in self.program.box))

    def rescale(self, w: Vector, known: Vector, is_answer: bool = False) -> None:
        """Fit the units to the program near w, and to the `known` values.

        An answer's tolerances must not be loose. So there the cost's linear part has a say, lest a
        steep penalty hide the rest; and a large bound, which may only stand for none, does not.
        """
        scale, rng = self.units.unknowns, np.random.default_rng(0)
        largest = abs(known).max() or np.inf
        scale = np.minimum(scale, np.where(known != 0, abs(known), largest))
        # Slopes that vanish just at w, as the cost's does at its least, say nothing of units.
        lb, ub = self.program.box
        step = rng.uniform(0.05, 0.1, self.n) * np.minimum(scale, ub - lb)
        near = np.where(w + step <= ub, w + step, w - step)
        self._use(Units(np.ones(self.n), np.ones(self.m), 1.0))
        at = self.at(near)
        (H, q), bounds = self._cost_terms, units.bound_sizes(self.program.box)
        curved = np.flatnonzero(H.diagonal())
        J, c = [at.jacobian, H[curved]], [at.rows, (H @ near + q)[curved]]
        if is_answer:
            J, c = [*J, sp.csr_array(q[None])], [*c, [q @ near]]
            bounds[bounds > 1] = 0.0
        u, r = units.fit(sp.vstack(J), np.concatenate(c), near, bounds, known)
        slopes = abs(at.gradient) * u
        slopes = slopes[np.isfinite(slopes) & (slopes > 0)]
        self._use(Units(u, r[: self.m], float(slopes.mean()) if len(slopes) else 1.0))

    def enlarge(self, w: Vector) -> None:
        """Take as units the sizes of a far point's entries, and of the terms there."""
        old = self.units
        at = self.at(w / old.unknowns)
        size = np.where(at.v == 0, 1.0, abs(at.v))
        terms = size, abs(at.jacobian) @ size, abs(at.gradient) @ abs(at.v)
        u, r, cost = (np.exp2(np.round(np.log2(np.where(each > 0, each, 1.0)))) for each in terms)
        self._use(Units(old.unknowns * u, old.rows * r, old.cost * float(cost)))

    def at(self, v: Vector) -> Point:
        values = self._evaluate(v, self._scale_values)
        cost, gradient, rows, slopes = np.split(values, np.cumsum([1, self.n, self.m]))
        J = sp.csc_array((slopes, *self._pattern), shape=(self.m, self.n))
        return Point(v, float(cost[0]), gradient, rows, J)

    def scaled(self, w: Vector) -> Vector:
        return w / self.units.unknowns

    def stated(self, v: Vector) -> Vector:
        """The stated unknowns, in the user's units."""
        return (v * self.units.unknowns)[: self.program.stated]

    def gap(self, v: Vector) -> float:
        """That of the pair which is furthest from being met."""
        return float(self.pairs.gaps(self.box, v).max(initial=0))

    def face(self, v: Vector) -> bytes:
        """A key for the sides that are zero."""
        return np.packbits(self.pairs.sides(self.box, v) <= _ON_BOUND).tobytes()

    def relaxed(self, v: Vector, t: float) -> Result:
        pairs, play = np.ones(len(self.pairs.unknown)), self._play(self.box)
        lower, upper = np.r_[-play, -np.inf * pairs], np.r_[play, t * pairs]
        return self._run(self._relaxation, v, self.box, lbg=lower, ubg=upper)

    def on_branch(self, v: Vector, branch: Box) -> Result:
        play = self._play(branch)
        return self._run(self._on_branch, v, branch, lbg=-play, ubg=play)

    def _play(self, box: Box) -> Vector:
        """IPOPT gives up on equations that outnumber their free unknowns, so those get a range."""
        pattern = sp.csc_array((np.ones(len(self._pattern[0])), *self._pattern), (self.m, self.n))
        free = sp.csr_array(pattern[:, np.flatnonzero(box.lb < box.ub)])
        return _PLAY * (maximum_bipartite_matching(free, "column") < 0)

    def projected(self, v: Vector, branch: Box) -> Point:
        """A point nearby that meets the rows to rounding, if least-norm Newton steps find one.

        Unknowns that are nearly on a bound go onto it, since the verdict needs exact zeros.
        """
        point = self._newton(v, branch, _ON_BOUND)
        if point.error <= 100 * _ROUNDING:
            return point
        return min(point, self._newton(v, branch, 0.0), key=lambda each: each.error)

    def _newton(self, v: Vector, branch: Box, near: float) -> Point:
        best, before = None, np.inf
        for _ in range(_NEWTON_STEPS):
            v = np.where(v - branch.lb <= near, branch.lb, v)
            v = np.where(branch.ub - v <= near, branch.ub, v)
            point = self.at(v := branch.clip(np.where(abs(v) < 10 * _ROUNDING, 0.0, v)))
            if best is None or point.error <= best.error:
                best = point
            free = np.flatnonzero((branch.lb < v) & (v < branch.ub))
            J, size = point.jacobian[:, free], abs(point.rows).max(initial=0)
            if not (point.error > 0 and size < before and np.isfinite(J.data).all()):
                break
            blocks = [[sp.eye_array(len(free)), J.T], [J, -_DAMPING * sp.eye_array(self.m)]]
            try:
                factors = qdldl.Solver(sp.block_array(blocks, format="csc"))
            except RuntimeError:
                break
            v, before = v.copy(), size
            v[free] -= factors.solve(np.r_[np.zeros(len(free)), point.rows])[: len(free)]
        assert best is not None
        return best

    @cached_property
    def _relaxation(self) -> Any:
        (lb, ub), products = self.program.box, 1.0
        for unknown, is_upper in zip(self.pairs.unknown.T, self.pairs.is_upper.T, strict=True):
            bound = ca.DM(np.where(is_upper, ub[unknown], lb[unknown]))
            distance = entries(self._v, unknown) - bound / entries(self._u, unknown)
            products = products * ca.DM(np.where(is_upper, -1.0, 1.0)) * distance
        return self._ipopt(ca.vertcat(self._rows, products), _RELAXED)

    def _ipopt(self, rows: Graph, options: dict[str, Any]) -> Any:
        self._watches.append(watch := _Watch(self._must_stop))
        stated = {"x": self._v, "p": self._scales, "f": self._cost, "g": rows}
        ours = {"ipopt": options, "iteration_callback": watch, "no_nlp_grad": True}
        return ca.nlpsol("leader", "ipopt", stated, _QUIET | ours)

    def _run(self, solver: Any, v: Vector, box: Box, **limits: Any) -> Result:
        if (box.lb == box.ub).all():
            return Result(box.lb, True, False, np.zeros(self.m), 0)
        limits |= {"x0": box.clip(v), "p": self._scale_values, "lbx": box.lb, "ubx": box.ub}
        found, stats = interruptibly(partial(solver, **limits)), solver.stats()
        is_infeasible = stats["return_status"] == "Infeasible_Problem_Detected"
        v, multipliers = (np.array(found[key]).ravel() for key in ("x", "lam_g"))
        return Result(
            box.clip(v), stats["success"], is_infeasible, multipliers[: self.m], stats["iter_count"]
        )


class _Watch(ca.Callback):  # type: ignore[misc]
    """Ends IPOPT's run at a limit or at Ctrl-C. It takes none of the iterate."""

    def __init__(self, must_stop: Callable[[], bool]) -> None:
        super().__init__()
        self._must_stop = must_stop
        self.construct("watch", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, _: int) -> Any:
        return ca.Sparsity(0, 0)

    def eval(self, _: Any) -> list[int]:
        return [int(self._must_stop() or stop_flag()[0])]
