"""Pyomo models with an objective."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.mpec import Complementarity, complements
from scipy.optimize import linprog

import equilib
import equilib.pyomo
from tests.leader_classics import CLASSICS
from tests.pyomo_classics import Sheet, written

QUICK = ("bard_1984", "outrata", "shimizu_aiyoshi_first")
EACH = [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CLASSICS]


def solve(m, **options):
    return pyo.SolverFactory("equilib").solve(m, **options).solver


@pytest.mark.parametrize("name", EACH)
def test_classics_reach_their_published_optima(name):
    m = written(name)
    assert solve(m).termination_condition == "optimal"
    assert pyo.value(m.cost) == pytest.approx(CLASSICS[name].cost, rel=1e-5, abs=1e-7)


def clipped(pair, sense=pyo.minimize):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-5, 5)), pyo.Var()
    m.pair = Complementarity(expr=pair(m.x, m.y))
    m.cost = pyo.Objective(expr=int(sense) * ((m.x - 4) ** 2 + (m.y - 3) ** 2), sense=sense)
    return m


@pytest.mark.parametrize(
    ("pair", "answer"),
    [
        (lambda x, y: complements(pyo.inequality(0, y, 1), y - x), (4, 1)),
        (lambda x, y: complements(y - x, pyo.inequality(0, 2 * y, 2)), (4, 1)),
        (lambda x, y: complements(y <= 1, y <= x), (4, 1)),
        (lambda x, y: complements(x - y >= 0, 1 - y >= 0), (4, 1)),
        (lambda x, y: complements(y >= 0, y >= x), (3.5, 3.5)),
        (lambda x, y: complements(-2 * y <= 0, x - y <= 0), (3.5, 3.5)),
        (lambda x, y: complements(y >= 0, y >= 0), (4, 0)),
        (lambda x, y: complements(y <= 1, y - x), (4, 1)),
        (lambda x, y: complements(y == x, y), (3.5, 3.5)),
        (lambda x, y: complements(pyo.inequality(0, y, x / 2), y - 9), (4.4, 2.2)),
    ],
)
def test_each_form_of_pair(pair, answer):
    m = clipped(pair, pyo.maximize)
    assert solve(m, restarts=2).termination_condition == "optimal"
    assert (m.x.value, m.y.value) == pytest.approx(answer)


@pytest.mark.parametrize("hold", [lambda y: y.fix(4.5), lambda y: y.setlb(4.5)])
def test_a_fixed_or_bounded_variable_keeps_its_pair(hold):
    m = clipped(lambda x, y: complements(y >= 0, y >= x))
    hold(m.y)
    solve(m, restarts=0)
    assert (m.x.value, m.y.value) == pytest.approx((4.5, 4.5))


def test_a_flat_corner_is_left_and_a_zero_weight_keeps_the_objective(capfd):
    m = pyo.ConcreteModel()
    m.q, m.t, m.w = (
        pyo.Var(initialize=0),
        pyo.Var(initialize=0),
        pyo.Param(initialize=1, mutable=True),
    )
    m.pair = Complementarity(expr=complements(m.t >= 0, m.q >= 0))
    m.cost = pyo.Objective(expr=m.w * (m.t**4 - m.t**2 + m.q))
    solve(m, restarts=0)
    assert m.t.value == pytest.approx(0.5**0.5)
    m.w = 0
    m.again = pyo.Constraint([1, 2, 3, 4], rule=lambda m, k: k * (m.t + m.q) == k)
    assert solve(m, restarts=1).termination_condition == "optimal"
    assert "CasADi" not in capfd.readouterr().err


@pytest.mark.parametrize("domain", [pyo.Binary, pyo.Boolean, pyo.NonNegativeIntegers])
def test_integer_variables_match_an_enumeration(domain):
    rng, m = np.random.default_rng(1), pyo.ConcreteModel()
    most = 5 if domain is pyo.NonNegativeIntegers else 1
    A, b = rng.normal(size=(4, 3)), rng.normal(size=4)
    b += A @ rng.uniform(0, most, 3)
    m.n, m.y = pyo.Var(range(3), within=domain), pyo.Var()
    m.most = pyo.Constraint(range(3), rule=lambda m, k: 2 * m.n[k] <= 2 * most + 1)
    m.excess = Complementarity(expr=complements(m.y >= 0, m.y >= m.n[0] + m.n[1] - most))
    m.cost = pyo.Objective(expr=sum((A @ list(m.n.values()) - b) ** 2) + m.y)
    best = min(
        product(range(most + 1), repeat=3),
        key=lambda n: sum((A @ n - b) ** 2) + max(0, n[0] + n[1] - most),
    )
    assert "no other branch has a better" in solve(m).message
    assert tuple(m.n.extract_values().values()) == best


def test_an_integer_needs_bounds_and_may_leave_no_point():
    m = clipped(lambda x, y: complements(y >= 0, y >= x))
    m.y.domain = pyo.Integers
    with pytest.raises(equilib.UnsupportedProblem, match="apart: 'y'"):
        solve(m)
    m.y.ub = 10**6 + 1
    with pytest.raises(equilib.UnsupportedProblem, match="apart: 'y'"):
        solve(m)
    m.y.ub = 10**6
    assert solve(m, restarts=0).termination_condition == "feasible"
    m.y.ub, m.x.bounds = 9, (1.2, 1.8)
    assert solve(m, restarts=0).termination_condition == "infeasible"


def test_a_fit_of_least_deviations_matches_a_linear_program():
    rng, sheet = np.random.default_rng(0), Sheet()
    A, b, m = rng.normal(size=(12, 3)), rng.normal(size=12), sheet.model
    m.cost = pyo.Objective(expr=sum(map(abs, A @ sheet.variables(3) - b)))
    assert solve(m).termination_condition == "optimal"
    dual = linprog(b, A_eq=A.T, b_eq=np.zeros(3), bounds=(-1, 1))
    assert pyo.value(m.cost) == pytest.approx(-dual.fun)


@pytest.mark.parametrize(
    ("cost", "best"),
    [
        (lambda x, y: -abs(x - 1) + y, -6),
        (lambda x, y: abs(abs(x + 1) - 3) + pyo.sqrt(abs(y - 2) + 1), 1),
        (lambda x, y: MaxExpression((x**2, 6 - y, -1e9)), 4),
        (lambda x, y: -MinExpression((y, 7 - x)), -3.5),
    ],
)
def test_kinks_are_solved_exactly(cost, best):
    m = clipped(lambda x, y: complements(y >= 0, y >= x))
    m.cost.expr = cost(m.x, m.y)
    assert solve(m, restarts=2).termination_condition == "optimal"
    assert pyo.value(m.cost) == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("start", [None, 0])
def test_a_named_total_and_bounds_that_are_rows_keep_functions_defined(start):
    """The rival's reply to x is sqrt(16 x) - x, so the leader earns sqrt(16 x) - x at best."""
    m = pyo.ConcreteModel()
    m.market = pyo.Block()
    m.x, m.y, m.market.total = pyo.Var(initialize=-9), pyo.Var(), pyo.Var(initialize=start)
    m.least, m.idle = pyo.Constraint(expr=2 * m.x >= 1), pyo.Var(initialize=7)
    m.market.sum = pyo.Constraint(expr=m.market.total - m.x - m.y == 0)
    m.market.price = pyo.Expression(expr=16 / m.market.total)
    m.reply = Complementarity(
        expr=complements(m.y >= 0, m.market.price * m.x / m.market.total <= 1)
    )
    m.profit = pyo.Objective(expr=(m.market.price - 1) * m.x, sense=pyo.maximize)
    solve(m, max_iter=0)
    assert (m.x.value, m.market.total.value) == pytest.approx((0.5, 0.5 + m.y.value))
    assert solve(m, restarts=0).termination_condition == "optimal"
    assert (m.x.value, m.y.value, m.idle.value) == pytest.approx((4, 4, 7))


@pytest.mark.parametrize(("size", "bound"), [(1e-9, None), (1, 1e9)])
def test_the_cost_alone_may_tell_the_units(size, bound):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, bound)), pyo.Var(bounds=(0, bound))
    m.pair = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    m.cost = pyo.Objective(expr=2 * (m.x / size - 1) ** 2 + (m.y - 1) ** 2)
    assert solve(m).termination_condition == "optimal"
    assert (m.x.value / size, m.y.value) == pytest.approx((1, 0))


@pytest.mark.parametrize("cost", [lambda x: (x - 1) ** 4, lambda x: pyo.exp(x) - np.e * x])
def test_a_bound_that_stands_for_none_loosens_no_tolerance(cost):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1e9))
    m.cost = pyo.Objective(expr=cost(m.x))
    assert solve(m, restarts=0).termination_condition == "optimal"
    assert pyo.value(m.cost) == pytest.approx(0, abs=1e-8)


def test_a_step_is_not_taken_for_a_line():
    m = clipped(lambda x, y: complements(y >= 0, y >= x))
    m.step = pyo.Constraint(expr=pyo.floor(m.x) >= 4)
    m.cost.expr = m.x
    assert "not proved" in solve(m, restarts=0).message


@pytest.mark.parametrize(("total", "ending"), [(0.3, "optimal"), (0.3001, "infeasible")])
def test_a_row_of_fixed_values_need_only_hold_to_rounding(total, ending):
    m = clipped(lambda x, y: complements(y >= 0, y >= x))
    m.share = pyo.Var([0, 1], initialize={0: 0.1, 1: 0.2})
    m.share.fix()
    m.shares = pyo.Constraint(expr=m.share[0] + m.share[1] == total)
    assert solve(m, restarts=0).termination_condition == ending


def test_a_point_beside_a_pole_is_not_optimal():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10), initialize=3)
    m.cost = pyo.Objective(expr=-1 / (10 - m.x))
    assert "pole" in solve(m, restarts=0).message
    m.x.ub = 10 - 1e-6
    assert solve(m, restarts=0).termination_condition == "optimal"
    assert m.x.value == m.x.ub


@pytest.mark.slow
def test_an_integer_with_a_wide_range_is_rounded():
    m = clipped(lambda x, y: complements(y >= 0, y >= x))
    m.x.domain, m.x.bounds, m.cost.expr = pyo.Integers, (0, 10**6), (m.y - 12345.6) ** 2
    solve(m, restarts=0)
    assert m.x.value == 12346
    m.half = pyo.Constraint(expr=2 * m.x == 7)
    m.x.ub = 5
    assert solve(m, restarts=0).termination_condition == "infeasible"


def test_a_model_stays_solvable_as_its_variables_are_fixed():
    m = clipped(lambda x, y: complements(y >= 0, y >= x))
    m.cost.expr, m.most = m.x, pyo.Constraint(expr=m.y <= 4)
    m.x.fix(2)
    assert (solve(m).termination_condition, m.y.value) == ("optimal", pytest.approx(2))
    m.y.fix(2)
    assert solve(m).termination_condition == "optimal"
    m.y.fix(3)
    assert solve(m).termination_condition == "infeasible"


def test_a_transformed_model_is_refused():
    m = clipped(lambda x, y: complements(y >= 0, y >= x))
    pyo.TransformationFactory("mpec.nl").apply_to(m)
    with pytest.raises(equilib.UnsupportedProblem, match="mpec transformations"):
        solve(m)


def test_rows_that_contradict_a_bound_are_infeasible():
    m = clipped(lambda x, y: complements(y >= 0, y >= x))
    m.beyond = pyo.Constraint(expr=m.x >= 6)
    assert solve(m, restarts=0).termination_condition == "infeasible"


def test_endings_and_refusals():
    m = clipped(lambda x, y: complements(y >= 0, y >= x))
    m.far = pyo.Constraint(expr=m.y >= 6)
    assert solve(m, restarts=0).termination_condition == "infeasible"
    assert m.y.value is None
    m.x.setub(np.inf)
    m.cost.expr = -m.y
    assert solve(m, restarts=0).termination_condition == "unbounded"
    assert solve(m, max_iter=0).termination_condition == "maxIterations"
    with pytest.raises(equilib.InvalidOption, match="lemke"):
        solve(m, algorithm="lemke")
    m.other = pyo.Objective(expr=m.x)
    with pytest.raises(equilib.UnsupportedProblem, match="other"):
        solve(m)
