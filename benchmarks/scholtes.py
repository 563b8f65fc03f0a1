"""A leader's problem, derived without equilib and solved by IPOPT alone."""

import operator
from typing import NamedTuple

import casadi as ca
import numpy as np

ARITHMETIC = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
}
ARITHMETIC |= {
    "power": operator.pow,
    "negative": operator.neg,
    "exp": ca.exp,
    "log": ca.log,
    "sqrt": ca.sqrt,
}
IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "max_iter": 1000,
    "bound_relax_factor": 0,
    "mu_strategy": "adaptive",
}


class Relation(NamedTuple):
    excess: "Array"  # At most zero, or zero.
    equality: bool


class Array(np.lib.mixins.NDArrayOperatorsMixin):
    """A column of CasADi formulas that indexes and broadcasts as a numpy array does."""

    def __init__(self, column, shape):
        self.column, self.shape, self.places = (
            column,
            shape,
            np.arange(column.numel()).reshape(shape),
        )

    def take(self, places):
        return Array(self.column[np.ravel(places).tolist(), 0], np.shape(places))

    def __getitem__(self, key):
        return self.take(self.places[key])

    def sum(self):
        return Array(ca.sum1(self.column), ())

    def __array_ufunc__(self, ufunc, method, *inputs):
        name = ufunc.__name__
        if name == "matmul":
            left, right = inputs
            if isinstance(left, np.ndarray) and left.ndim == 2:
                return Array(
                    ca.densify(ca.mtimes(ca.sparsify(ca.DM(left.astype(float))), right.column)),
                    (len(left),),
                )
            return (left * right).sum()
        arrays = [
            a if isinstance(a, Array) else Array(ca.SX(np.ravel(a).astype(float)), np.shape(a))
            for a in inputs
        ]
        if name in ("less_equal", "greater_equal", "equal"):
            left, right = arrays
            swap = name == "greater_equal" or (name == "equal" and left.column.is_constant())
            return Relation(right - left if swap else left - right, name == "equal")
        shape = np.broadcast_shapes(*(a.shape for a in arrays))
        return Array(
            ARITHMETIC[name](*(a.take(np.broadcast_to(a.places, shape)).column for a in arrays)),
            shape,
        )


class Player:
    def __init__(self, model, leads=False):
        self.model, self.leads, self.variables, self.terms, self.cost = model, leads, [], 0, None

    def variable(self, name, shape=(), *, lb=-np.inf, ub=np.inf):
        x = self.model.unknown(shape, lb, ub)
        self.variables.append(x.column)
        for bound, sign in ((lb, -1), (ub, 1)):
            if not self.leads and np.isfinite(bound).all():
                self.terms += self.model.price(sign * (x - bound) <= 0, is_bound=True)[1]
        return x

    def minimize(self, cost):
        self.cost = cost.column

    def maximize(self, payoff):
        self.cost = -payoff.column

    def constrain(self, name, relation):
        if self.leads:
            return self.model.require(relation.excess.column, relation.equality)
        multiplier, term = self.model.price(relation)
        self.terms += term
        return multiplier


class Model:
    def __init__(self):
        self.followers, self.terms = [], 0
        self.unknowns, self.lb, self.ub, self.rows, self.floors, self.multipliers, self.slacks = (
            [] for _ in range(7)
        )

    def player(self, name):
        self.followers.append(Player(self))
        return self.followers[-1]

    def aggregate(self, name, expression):
        return expression

    def shared(self, name, relation):
        multiplier, term = self.price(relation)
        self.terms += term
        return multiplier

    def unknown(self, shape, lb, ub):
        lb, ub = np.broadcast_to(lb, shape), np.broadcast_to(ub, shape)
        self.unknowns.append(ca.SX.sym("z", lb.size))
        self.lb += lb.ravel().tolist()
        self.ub += ub.ravel().tolist()
        return Array(self.unknowns[-1], lb.shape)

    def require(self, excess, equality):
        self.rows.append(excess)
        self.floors += [0 if equality else -np.inf] * excess.numel()

    def price(self, relation, is_bound=False):
        """Give a follower's constraint a multiplier. Return it, and its Lagrangian term."""
        excess, equality = relation
        multiplier = self.unknown(excess.shape, -np.inf if equality else 0, np.inf)
        if not is_bound:
            self.require(excess.column, equality)
        if not equality:
            self.multipliers.append(multiplier.column)
            self.slacks.append(-excess.column)
        return multiplier, ca.dot(multiplier.column, excess.column)


class Answer(NamedTuple):
    cost: float  # Infinite if the run failed.
    z: np.ndarray


class Program:
    """The leader's problem, with the followers replaced by their first-order conditions."""

    def __init__(self, build, *sizes):
        model = Model()
        leader = Player(model, leads=True)
        build(model, leader, *sizes)
        for follower in model.followers:
            lagrangian = follower.cost + follower.terms + model.terms
            model.require(ca.gradient(lagrangian, ca.vertcat(*follower.variables)), True)
        z, rows, multipliers, slacks = (
            ca.vertcat(*parts)
            for parts in (model.unknowns, model.rows, model.multipliers, model.slacks)
        )
        self.lb, self.ub, self.floors = (
            np.array(v, float) for v in (model.lb, model.ub, model.floors)
        )
        self.m = slacks.numel()
        self.pairs = ca.Function("pairs", [z], [ca.horzcat(multipliers, slacks)])
        self.relaxed = self._solver(z, leader.cost, ca.vertcat(rows, multipliers * slacks), IPOPT)
        loose = IPOPT | {"bound_relax_factor": 1e-10, "max_iter": 300}
        self.piece = self._solver(z, leader.cost, ca.vertcat(rows, multipliers, slacks), loose)

    @staticmethod
    def _solver(z, cost, rows, options):
        quiet = {"print_time": False, "show_eval_warnings": False, "ipopt": options}
        return ca.nlpsol("leader", "ipopt", {"x": z, "f": cost, "g": rows}, quiet)

    def _run(self, solver, z, ceilings):
        lbg, ubg = (
            np.r_[self.floors, np.full(len(ceilings), -np.inf)],
            np.r_[np.zeros(len(self.floors)), ceilings],
        )
        if solver is self.piece:
            lbg[len(self.floors) :][ceilings == 0] = 0
        result = solver(x0=z, lbx=self.lb, ubx=self.ub, lbg=lbg, ubg=ubg)
        return Answer(
            float(result["f"]) if solver.stats()["success"] else np.inf, result["x"].full().ravel()
        )

    def default_start(self):
        """The point nearest 0 that lies 1 inside the bounds, or midway between close ones."""
        margin = np.minimum(1, (self.ub - self.lb) / 2)
        return np.clip(0, self.lb + margin, self.ub - margin)

    def scholtes(self):
        """Bound each product of multiplier and slack by 1, then by 0.1, and so on to 1e-8."""
        z = self.default_start()
        for k in range(9):
            cost, z = self._run(self.relaxed, z, np.full(self.m, 10.0**-k))
        return Answer(cost, z)

    def branch_and_bound(self):
        """Branch on the pairs. The answer is global if the problem without them is convex."""
        best, stack = Answer(np.inf, None), [np.full(2 * self.m, np.inf)]
        while stack:
            ceilings = stack.pop()
            answer = self._run(self.piece, self.default_start(), ceilings)
            if answer.cost >= best.cost - 1e-7:
                continue
            gaps = self.pairs(answer.z).full().min(axis=1)
            if gaps.max() < 1e-7:
                best = answer
                continue
            for side in (0, self.m):
                stack.append(np.where(np.arange(2 * self.m) == side + gaps.argmax(), 0, ceilings))
        return best
