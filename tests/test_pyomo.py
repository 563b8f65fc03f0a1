"""`pyomo.mpec` models, solved as they are."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, ComplementarityList, complements

import equilib.pyomo


def solve(model, **options):
    return pyo.SolverFactory("equilib").solve(model, **options)


def levels(model, **options):
    assert pyo.check_optimal_termination(solve(model, **options))
    return [pyo.value(v) for v in model.x.values()]


def ncp(F, start):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(start)), initialize=dict(enumerate(start)))
    values = F(*m.x.values())
    m.c = Complementarity(
        range(len(start)), rule=lambda m, i: complements(m.x[i] >= 0, values[i] >= 0)
    )
    return m


def josephy(a, b, c, d):
    return (
        3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
        2 * a**2 + a + b**2 + 3 * c + 2 * d - 2,
        3 * a**2 + a * b + 2 * b**2 + 2 * c + 3 * d - 1,
        a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
    )


def test_josephy_from_its_start(capsys):
    assert levels(ncp(josephy, [1, 1, 1, 1]), tee=True) == pytest.approx([6**0.5 / 2, 0, 0, 0.5])
    assert "stationarity" in capsys.readouterr().out


def test_named_expressions_and_mutable_parameters():
    """The oligopoly of Murphy, Sherali and Soyster (1982)."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), within=pyo.NonNegativeReals, initialize=10)
    m.size = pyo.Param(initialize=1000, mutable=True)
    m.total = pyo.Expression(expr=sum(m.x.values()))
    m.price = pyo.Expression(expr=(m.size / m.total) ** (1 / 1.1))
    m.c = ComplementarityList()
    for i, q in m.x.items():
        cost = 10 - 2 * i + (q / 5) ** (1 / (1.2 - 0.1 * i))
        m.c.add(complements(cost >= m.price * (1 - q / (1.1 * m.total)), 0 <= q))  # noqa: SIM300
    assert sum(levels(m)) < 100
    m.size = 5000
    assert levels(m) == pytest.approx([36.933, 41.818, 43.707, 42.659, 39.179], abs=1e-3)


@pytest.mark.parametrize(
    ("form", "expected"),
    [
        (lambda x, y: complements(x >= 1, x - 3 >= 0), 3),
        (lambda x, y: complements(x >= 4, 3 - x <= 0), 4),
        (lambda x, y: complements(x <= 2, x <= 3), 2),
        (lambda x, y: complements(5 - x >= 0, x <= 7), 5),
        (lambda x, y: complements(pyo.inequality(0, x, 2), x - 3), 2),
        (lambda x, y: complements(x + 3, pyo.inequality(0, x, 2)), 0),
        (lambda x, y: complements((0, 2 * x + 1, 3), x - 3), 1),
        (lambda x, y: complements(pyo.exp(x) - 1 >= 0, x + y >= 0), 0),
        (lambda x, y: complements(x**3 == 8, x >= 100), 2),
        (lambda x, y: complements(x, x == y), 2),
        (lambda x, y: complements(x >= 0, abs(x + 1) - pyo.Expr_if(y >= 1, 4, 9) >= 0), 3),
    ],
)
def test_each_form(form, expected):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var([0], initialize=1), pyo.Var()
    m.inner = pyo.Block()
    m.inner.c, m.square = Complementarity(expr=form(m.x[0], m.y)), pyo.Constraint(expr=2 * m.y == 4)
    before = [c.name for c in m.component_objects()]
    assert levels(m) == pytest.approx([expected])
    assert [c.name for c in m.component_objects()] == before
    assert m.x[0].bounds == (None, None)


def test_a_fixed_variable_drops_its_condition():
    m = ncp(lambda a, b: (a + b + 1, b - a), [0, 0])
    m.x[0].fix(3)
    assert levels(m) == pytest.approx([3, 3])
    m.x[0].unfix()
    assert levels(m) == pytest.approx([0, 0])


def test_a_bound_is_no_excuse_for_an_equation():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0], bounds=(0, 5), initialize=0)
    m.target = pyo.Param(initialize=-2, mutable=True)
    m.c = pyo.Constraint(expr=m.target - m.x[0] == 0)
    results = solve(m)
    assert not pyo.check_optimal_termination(results)
    assert "x[0]" in results.solver.message
    m.target = 2
    assert levels(m) == pytest.approx([2])


def test_statuses_and_options():
    ending = pyo.TerminationCondition
    for m, options, expected in (
        (ncp(josephy, [9, 9, 9, 9]), {"timelimit": 0}, ending.maxTimeLimit),
        (ncp(josephy, [9, 9, 9, 9]), {"options": {"max_iter": 1}}, ending.maxIterations),
        (ncp(lambda a: (-a - 1,), [0]), {}, ending.infeasible),
    ):
        assert solve(m, **options).solver.termination_condition == expected
    results = solve(m := ncp(lambda a: (a - 2,), [0]), load_solutions=False)
    assert m.x[0].value == 0
    m.solutions.load_from(results)
    assert m.x[0].value == pytest.approx(2)
    with pytest.raises(equilib.InvalidOption, match="'tol'"):
        solve(m, options={"toll": 1})


@pytest.mark.parametrize(
    "extra",
    [
        lambda m: pyo.Constraint(expr=m.x[0] <= 5),
        lambda m: pyo.Constraint(expr=m.x[0] == 5),
    ],
)
def test_unmatched_rows_are_refused_by_name(extra):
    m = ncp(josephy, np.ones(4))
    m.stray = extra(m)
    with pytest.raises(equilib.UnsupportedProblem, match="stray"):
        solve(m)
    m.stray.deactivate()
    assert levels(m)[3] == pytest.approx(0.5)
