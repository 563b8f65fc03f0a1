"""Each player's best response to the others, by the IPOPT that comes with CasADi."""

import warnings
from collections.abc import Iterator

import casadi as ca
import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib.errors import InvalidProblem
from equilib.model.algebra.expression import Relation
from equilib.model.algebra.graphs import Graph
from equilib.model.derivation.kkt_conditions import Derivation
from equilib.model.parts import NOBODY
from equilib.model.scalar.casadi_graphs import to_casadi
from equilib.optimality.gains import find_gains
from equilib.problems.deviation import Verification
from equilib.problems.game import QuadraticGame
from equilib.problems.operators import factors
from equilib.problems.vi import VI

# In units in which the variables, the cost and each constraint are near 1.
_FEASIBLE, _RESIDUE = 1e-9, 1e-12
_SCATTERED = 4  # Each costs a solve for every player.
_FAR = 1e3  # Times a variable's size. A longer move can turn rounding in F into a gain.
_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-10,
    "constr_viol_tol": _FEASIBLE / 10,
    "bound_relax_factor": 0.0,  # Its default would buy a gain by leaving the bounds.
    "max_iter": 500,
}
_ANSWERED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small")


def verify(d: Derivation, problem: VI, x: Vector, y: Vector, parameters: Vector) -> Verification:
    if not d.parts.players:
        raise InvalidProblem("This model has no players, so there is no best response to find.")
    if not np.isfinite(x).all():
        raise InvalidProblem("This solution has no point to verify.")
    if isinstance(problem, QuadraticGame) and not (d.givens.size or problem._nearly_convex):
        return problem.verify(x)
    n = d.variables.size
    with np.errstate(all="ignore"):
        leads = {
            gain.player: [gain.x[:n]] for gain in find_gains(problem, x, y, 0.0, thorough=True)
        }
        point = _Point(d, problem, x, parameters)
        starts = [x[:n], problem.initial_point()[:n], *_scattered(point)]
        gains = {
            name: _OwnProblem(d, point, player).gain(starts + leads.get(player, []))
            for player, name in enumerate(d.parts.players[: len(d.costs)])
        }
    if unknown := [name for name, gain in gains.items() if np.isnan(gain)]:
        warnings.warn(f"IPOPT found no best response for player {unknown[0]!r}.", stacklevel=3)
    return Verification(gains, point.violation)


def _scattered(point: "_Point") -> Vector:
    """Random starts within the bounds, and within a few times x's own size."""
    reach = 4 * np.maximum(abs(point.x), 1.0)
    low, high = np.maximum(point.lb, point.x - reach), np.minimum(point.ub, point.x + reach)
    return low + (high - low) * np.random.default_rng(0).random((_SCATTERED, len(low)))


class _Point:
    """The model's constraints, and the point that players respond to.

    Attributes
    ----------
    common : the aggregates and the slacks of the shared constraints, as a CasADi function of x
    """

    def __init__(self, d: Derivation, problem: VI, x: Vector, parameters: Vector) -> None:
        known = {symbol for block in (*d.prices, d.multipliers) for symbol in block.symbols}
        constraints = [c for c in d.parts.constraints if c.multiplier in known]
        sizes = [c.multiplier.size for c in constraints]
        D, U, V = map(abs, factors(problem.jacobian(x)))
        self.terms, x = D @ abs(x) + U @ (abs(x) @ V), x[: d.variables.size]  # Those of F.
        self.x, self.lb, self.ub = x, problem.lb[: len(x)], problem.ub[: len(x)]
        self.graph, self.held_at = d.graph.copy(), np.r_[d.at.parameters, d.at.givens]
        self.held = np.r_[parameters, d.givens_at(x, parameters)]
        self.rules: dict[int, list[Relation]] = {}
        for c in constraints:
            self.rules.setdefault(c.multiplier.owner, []).append(c.relation)
        inputs, symbols = [d.at.variables, self.held_at], ca.SX.sym("x", len(x))
        everything = self.slacks([c.relation for c in constraints])
        slacks = self.graph.function(everything, inputs)(x, self.held)
        common = np.r_[d.at.aggregates, self.slacks(self.rules.get(NOBODY, []))]
        graph = to_casadi(self.graph.function(common, inputs), symbols, self.held)
        self.common = ca.Function("common", [symbols], [graph])
        equal = np.repeat([c.relation.is_equality for c in constraints], sizes)
        shortfalls = np.r_[np.where(equal, abs(slacks), -slacks), self.lb - x, x - self.ub]
        self.violation = float(shortfalls.max(initial=0))

    def slacks(self, rules: list[Relation]) -> Indices:
        return self.graph.add(rule.slack.node for rule in rules)


class _OwnProblem:
    """One player's program, scaled. It may keep a violation that the point already has."""

    def __init__(self, d: Derivation, point: _Point, player: int) -> None:
        entries = np.flatnonzero(d.owners == player)
        self._span = span = slice(int(entries[0]), int(entries[-1]) + 1)
        x, lb, ub = point.x[span], point.lb[span], point.ub[span]
        self._unit = unit = _units(x, ub - lb)
        self._here, self._terms = x / unit, point.terms[span] * unit
        self._lb, self._ub = np.minimum(lb, x) / unit, np.maximum(ub, x) / unit
        rules = [*point.rules.get(player, []), *point.rules.get(NOBODY, [])]
        v = ca.SX.sym("v", len(x))
        is_fixed = (lb == ub) & (x == lb)  # As a number, it has no slope that could be infinite.
        own = (unit * ~is_fixed) * v + x * is_fixed
        values = _cost_and_slacks(d, point, player, span, own)
        slopes = ca.Function("f", [v], [values, ca.sum2(ca.fabs(ca.jacobian(values, v)))])
        now, terms = (np.array(array).ravel() for array in slopes(x / unit))
        self._scale = scale = np.where(np.isfinite(terms) & (terms > 0), terms, 1.0)
        scale[0] = max(np.nan_to_num(terms[0], posinf=0.0), abs(now[0])) or 1.0
        self._cost = now[0] / scale[0]
        equal = np.repeat(
            [False, *(r.is_equality for r in rules)], [1, *(r.slack.size for r in rules)]
        )
        felt = np.array(ca.which_depends(values, v, 1, True)) & np.isfinite(now)
        rows = 1 + np.flatnonzero(felt[1:])
        slacks, equal = (now / scale)[rows], equal[rows]
        # IPOPT refuses more equalities than variables, however dependent they are.
        play = _FEASIBLE / 10 * (np.count_nonzero(equal) > len(x))
        self._lower = np.where(equal, slacks - play, np.minimum(slacks, 0.0))
        self._upper = np.where(equal, slacks + play, np.inf)
        scaled = values / scale
        program = {"x": v, "f": scaled[0], "g": scaled[rows.tolist(), 0]}
        self._values = ca.Function("values", [v], [program["f"], program["g"]])
        options = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        self._solver = ca.nlpsol("response", "ipopt", program, options | {"ipopt": _IPOPT})

    def gain(self, starts: list[Vector]) -> float:
        """NaN if no start leads to an answer."""
        return max(self._gains(starts), default=np.nan)

    def _gains(self, starts: list[Vector]) -> Iterator[float]:
        limits = {"lbx": self._lb, "ubx": self._ub, "lbg": self._lower, "ubg": self._upper}
        for start in starts:
            found = self._solver(x0=start[self._span] / self._unit, **limits)
            status = self._solver.stats()["return_status"]
            # After a failure IPOPT reports a cost and slacks of 0, so both are evaluated afresh.
            (cost,), slacks = (np.array(value).ravel() for value in self._values(found["x"]))
            allowed = _FEASIBLE * max(1.0, float(ca.norm_inf(found["x"])))
            if not (abs(slacks - np.clip(slacks, self._lower, self._upper)) <= allowed).all():
                continue
            gain = (self._cost - cost) * self._scale[0]
            move = abs(np.array(found["x"]).ravel() - self._here)
            if move.max() > _FAR and gain <= _FEASIBLE * self._terms @ move:
                yield max(gain, 0.0) / move.max()  # A price's last digits, along a flat ray.
                continue
            if status == "Diverging_Iterates" and gain > self._scale[0] / _FEASIBLE:
                yield np.inf
            elif gain > 0 or (status in _ANSWERED and gain <= 0):
                yield max(gain, 0.0)


def _cost_and_slacks(d: Derivation, point: _Point, player: int, span: slice, own: Graph) -> Graph:
    """Those of the player's own constraints, and then of the shared ones."""
    common = point.common(ca.vertcat(point.x[: span.start], own, point.x[span.stop :]))
    aggregates, shared = ca.vertsplit(common, [0, len(d.at.aggregates), common.numel()])
    outputs = np.r_[d.at.costs[player], point.slacks(point.rules.get(player, []))]
    inputs = [d.at.variables[span], d.at.aggregates, d.at.variables, point.held_at]
    function, numbers = point.graph.function(outputs, inputs), np.r_[point.x, point.held]
    return ca.densify(ca.vertcat(to_casadi(function, ca.vertcat(own, aggregates), numbers), shared))


def _units(x: Vector, widths: Vector) -> Vector:
    """Each variable's own size, or that of a typical one if its bounds leave room for that."""
    typical = np.median(abs(x)[abs(x) > _RESIDUE]) if (abs(x) > _RESIDUE).any() else 1.0
    return np.maximum(abs(x), np.where(widths > 0, np.minimum(widths, typical), typical))
