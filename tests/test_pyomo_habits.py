"""Pyomo models as their users write them: any way round, with idle bounds, and as GAMS does."""

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements

import equilib.pyomo
from equilib.pyomo.matching import square_matching
from equilib.pyomo.reading import Reading
from equilib.pyomo.square import SquareProblem
from tests.pyomo_markets import FORMS, Economy, Market
from tests.test_pyomo import josephy, levels, ncp, solve

seeds = st.integers(0, 2**32)


@settings(max_examples=settings().max_examples // 2)
@given(seeds, st.sampled_from([0, 1, 1.5, 2]), st.sampled_from(FORMS))
def test_a_market_has_the_same_prices_however_it_is_written(seed, power, form):
    market = Market(seed, power, hours=2)
    for rng in None, np.random.default_rng(seed):
        m, prices = market.model(form, rng)
        assert pyo.check_optimal_termination(solve(m))
        assert [price.value for price in prices] == pytest.approx(market.prices(), rel=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_kkt_system_is_arranged_to_be_monotone(sign):
    m, plants = pyo.ConcreteModel(), range(3)
    m.q, m.lo, m.up = (pyo.Var(plants, within=pyo.NonNegativeReals) for _ in range(3))
    m.p = pyo.Var()
    m.margin = pyo.Constraint(plants, rule=lambda m, g: g + m.up[g] == m.lo[g] + m.p)
    m.balance = pyo.Constraint(expr=sign * (sum(m.q.values()) - 7) == 0)
    m.full = Complementarity(plants, rule=lambda m, g: complements(m.q[g] <= 3, m.up[g] >= 0))
    m.idle = Complementarity(plants, rule=lambda m, g: complements(m.q[g] >= 0, m.lo[g] >= 0))
    W = SquareProblem(square_matching(m, Reading(m))[1]).vi.W
    assert abs(W + W.T).max() == 0
    solve(m)
    assert [m.p.value, *m.q.extract_values().values()] == pytest.approx([2, 3, 3, 1])


def test_an_economy_as_gams_exports_it():
    m, x = (economy := Economy(sectors=50)).exported()
    assert len(x) == 304
    assert pyo.check_optimal_termination(solve(m))
    assert [variable.value for variable in x] == pytest.approx(economy.answer(), rel=1e-6)


def exchange():
    """Two goods, whose prices stand as 1 to 14/3."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize=1)
    income = 2 * m.x[0] + m.x[1]
    return m, [2 - 0.3 * income / m.x[0], 1 - 0.7 * income / m.x[1]]


@pytest.mark.parametrize("fix", [lambda x: x.fix(3), lambda x: setattr(x, "bounds", (3, 3))])
@pytest.mark.parametrize(
    "form",
    [
        lambda x, F: (F == 0, x),
        lambda x, F: (x >= 0, F == 0),
        lambda x, F: (F, x == 3),
        lambda x, F: (F >= 0, 2 * x >= 1),
        lambda x, F: (F, pyo.inequality(0, x, 9)),
    ],
)
def test_a_fixed_variable_drops_its_condition_in_every_form(fix, form):
    m, excess = exchange()
    fix(m.x[0])
    m.first = Complementarity(expr=form(m.x[0], excess[0] + 5))
    m.second = Complementarity(expr=(excess[1] >= 0, m.x[1] >= 0))
    assert levels(m) == pytest.approx([3, 14])


@pytest.mark.parametrize("within", [lambda q: q <= 3, lambda q: 3 - q >= 0])
@pytest.mark.parametrize("level", [2, 4])
def test_a_fixed_variable_leaves_the_pair_of_its_multiplier(within, level):
    m = pyo.ConcreteModel()
    m.x, m.q = pyo.Var([0, 1], initialize=10), pyo.Var()
    m.output = Complementarity(expr=(m.q >= 0, m.q + m.x[0] - 9 >= 0))
    m.capacity = Complementarity(expr=(m.x[0] >= 0, within(m.q)))
    m.revenue = pyo.Constraint(expr=m.x[1] == 3 * m.x[0] + 1)
    assert levels(m) == pytest.approx([6, 19])
    m.q.fix(level)
    if level < 3:
        assert levels(m) == pytest.approx([0, 1])
    else:
        assert "together: 'capacity'" in solve(m).solver.message


@pytest.mark.parametrize("within", [lambda q: q <= 3, lambda q: 3 - q >= 0])
def test_a_fixed_variable_frees_one_multiplier_to_meet_its_row(within):
    m = pyo.ConcreteModel()
    m.x, m.q = pyo.Var([0, 1], initialize=10), pyo.Var()
    m.margin = pyo.Constraint(expr=m.q + 5 == m.x[0] - m.x[1])
    m.empty = Complementarity(expr=(m.x[0] >= 0, m.q >= 0))
    m.full = Complementarity(expr=(m.x[1] >= 0, within(m.q)))
    m.q.fix(2)
    assert levels(m) == pytest.approx([7, 0])


def test_a_fixed_price_leaves_the_pairs_of_its_suppliers():
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var([0, 1], initialize=1), pyo.Var(bounds=(4, 4))
    m.market = Complementarity(expr=(m.x[0] + m.x[1] == 10 - m.p, m.p))
    m.dear = Complementarity(expr=(m.x[0] >= 0, m.p <= 5))
    m.cheap = Complementarity(expr=(3 - m.p, pyo.inequality(0, m.x[1], 2)))
    assert levels(m) == pytest.approx([0, 2])


@pytest.mark.parametrize("name", ["mpec.nl", "mpec.standard_form"])
def test_a_transformed_model_is_told_so(name):
    pyo.TransformationFactory(name).apply_to(m := ncp(lambda a: (a - 2,), [0]))
    with pytest.raises(equilib.UnsupportedProblem, match="mpec transformations"):
        solve(m)


def test_an_equation_stays_where_the_model_is_square_with_it():
    m, excess = exchange()
    m.x[0].bounds = 3, 3
    m.markets = pyo.Constraint([0, 1], rule=lambda m, k: excess[k] == 0)
    assert levels(m) == pytest.approx([3, 14])
    m.markets.deactivate()
    m.swapped = Complementarity(expr=(excess[0] == 0, m.x[0]))
    m.x[1].value = 1
    assert levels(m) == pytest.approx([3, 14])


@pytest.mark.parametrize(("wish", "expected"), [(-5, 1), (2, 2), (10, 3)])
@pytest.mark.parametrize("moving", ["low", "high", "low high"])
def test_a_limit_may_hold_a_variable(wish, expected, moving):
    m = pyo.ConcreteModel()
    m.x, m.size = pyo.Var([0]), pyo.Var(initialize=7)
    m.built = pyo.Constraint(expr=m.size == 1)
    low, high = m.size if "low" in moving else 1, 3 * m.size if "high" in moving else 3
    m.run = Complementarity(expr=(m.x[0] - wish, pyo.inequality(low, m.x[0], high)))
    assert levels(m) == pytest.approx([expected])


def test_a_domain_picks_the_root_and_keeps_functions_defined():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], within=pyo.NonNegativeReals, initialize={0: 0.1, 1: 0})
    m.roots = pyo.Constraint(expr=(m.x[0] + 0.5) * (m.x[0] - 0.6) * (m.x[0] + 3) == 0)
    m.logarithm = pyo.Constraint(expr=pyo.log(m.x[1]) == -3)
    assert levels(m) == pytest.approx([0.6, np.exp(-3)])


@pytest.mark.parametrize(
    "extra",
    [
        lambda m: Disjunction(expr=[[m.x[0] >= 5], [m.x[1] >= 5]]),
        lambda m: pyo.SOSConstraint(var=m.x, sos=1),
        lambda m: pyo.LogicalConstraint(expr=m.on),
        lambda m: pyo.Constraint(expr=pyo.inequality(0, m.x[0], m.x[1])),
        lambda m: pyo.Constraint(expr=m.count == m.x[0]),
        lambda m: pyo.Constraint(expr=m.unset * m.y == 1),
        lambda m: pyo.Constraint(expr=pyo.log(-1 - m.y**2) == 1),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(extra):
    m = ncp(lambda a, b: (a - 1, b - 1), [0, 0])
    m.on, m.count, m.y = pyo.BooleanVar(), pyo.Var(within=pyo.Integers), pyo.Var()
    m.unset, m.inner = pyo.Param(mutable=True), pyo.Block()
    m.inner.stray = extra(m)
    with pytest.raises(equilib.EquilibError, match=r"'inner\.stray'"):
        solve(m)
    m.inner.deactivate()
    assert levels(m) == pytest.approx([1, 1])


def test_the_advice_on_a_bound_that_binds_works():
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var([0, 1], bounds=(0, 10)), pyo.Var(within=pyo.NonNegativeReals)
    m.run = Complementarity([0, 1], rule=lambda m, g: (m.x[g] >= 0, 5 + g - m.p >= 0))
    m.balance = pyo.Constraint(expr=m.x[0] + m.x[1] == 15)
    message = solve(m).solver.message
    assert "bounds of 'x[0]'," in message
    assert "inequality(low, x, high)" in message
    m.run.deactivate()
    m.new = Complementarity([0, 1], rule=lambda m, g: (pyo.inequality(0, m.x[g], 10), 5 + g - m.p))
    assert levels(m) == pytest.approx([10, 5])


def test_failures_name_the_conditions_at_fault():
    conflict = ncp(lambda a, b, c: (a - 1, b - c - 1, c - b - 1), [0, 0, 0])
    message = solve(conflict).solver.message
    assert ["c[0]" in message, "c[1]" in message, "c[2]" in message] == [False, True, True]
    rootless = ncp(lambda a, b: (a - 1, -1 - (b - 1) ** 2), [1, 1])
    assert "met: 'c[1]'" in solve(rootless, max_iter=20).solver.message


def test_the_conventions_of_a_solver(tmp_path):
    m, solver = ncp(josephy, [9, 9, 9, 9]), pyo.SolverFactory("equilib")
    m.dual, solver.options["crash_method"] = pyo.Suffix(direction=pyo.Suffix.IMPORT), "none"
    results = solver.solve(m, options_string="major_iteration_limit=1", suffixes=["rc"])
    assert results.solver.termination_condition == pyo.TerminationCondition.maxIterations
    log = tmp_path / "solve.log"
    results = solver.solve(m, options={"convergence_tolerance": "1e-6"}, logfile=str(log))
    assert "stationarity" in log.read_text()
    assert log.read_text().endswith("optimal: The residuals are within the tolerance of 1e-06.\n")
    m.solutions.store_to(results)
    assert results.solution(0).variable["x[3]"]["Value"] == pytest.approx(0.5, abs=1e-5)
    assert not m.x[0].stale
    assert dict(solver.options) == {"crash_method": "none"}


def test_a_block_a_clone_and_a_kernel_model():
    outer = pyo.ConcreteModel()
    outer.part = ncp(lambda a: (a - 2,), [0])
    results = solve(twin := outer.clone(), load_solutions=False)
    (third := twin.clone()).solutions.load_from(results)
    assert (twin.part.x[0].value, third.part.x[0].value) == pytest.approx((0, 2))
    assert levels(outer.part) == pytest.approx([2])
    block = pmo.block()
    block.x = pmo.variable(value=1)
    block.c = pmo.constraint(body=block.x**3, rhs=8)
    assert pyo.check_optimal_termination(solve(block))
    assert block.x.value == pytest.approx(2)
