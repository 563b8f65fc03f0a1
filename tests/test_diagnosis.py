"""A diagnosis names the equations that are wrong, and only those."""

import numpy as np
import pytest

import equilib

TOWNS = {"town": ["Ayr", "Ely", "Rye"]}


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_slip_is_found_in_any_units(unit):
    model = equilib.Model()
    price = model.variable("price", labels=TOWNS, lb=0, start=1)
    money = model.variable("money", start=1e12 * (1 + 1e-6))
    idle = model.variable("idle", lb=0, start=0)
    scale = model.parameter("scale", unit)
    model.pair(price, scale * (np.array([3, 4, 5]) * price - [3, 4.4, 5] / price**2))
    model.pair(money, money - 1e12 + np.log(price[0]))
    model.pair(idle, price.sum() + idle)
    first, second = model.diagnose()
    assert (first.name, second.name) == (
        "the condition of 'price'['Ely']",
        "the condition of 'money'",
    )
    assert [value / unit for _, value in first.terms] == pytest.approx([4, -4.4])
    assert first.terms[0][0] == "+ scale * array(3) * price"
    assert first.residual == pytest.approx(-0.4 * unit)
    assert "'Ayr'" in model.diagnose({price[0]: 9})[0].name


def test_multipliers_are_fitted_at_the_start():
    model = equilib.Model()
    x = (home := model.player("home")).variable("x", 2, lb=0, start=[3, 7])
    home.maximize(0.3 * np.log(x[0]) + 0.7 * np.log(x[1]))
    home.constrain("budget", x.sum() <= 10)
    home.constrain("far off", x @ x <= 1000)
    home.constrain("none", x[0] <= np.inf)
    assert not model.diagnose()
    wrong = model.diagnose({x: [3, 9]})
    assert {e.name: e.residual for e in wrong}["the slack of 'home.budget'"] == -2
    for equation in wrong:
        assert sum(value for _, value in equation.terms) == pytest.approx(equation.residual)
    assert "0.1  + slope of 0.3 * log(home.x[0])" in str(wrong)
    assert str(model.solve().diagnose()) == "All equations hold (5)."


@pytest.mark.parametrize(("size", "money"), [(1, 1), (1e-10, 1), (1e9, 1e9), (1, 1e-9)])
def test_only_the_wrong_cost_is_listed(size, money):
    """Coal is at its limit and gas sets the price. The cap is far off."""
    model = equilib.Model()
    cost = model.parameter("cost", money * np.array([35, 50, 80]))
    planner = model.player("planner")
    q = planner.variable("q", 3, lb=0, start=size * np.array([30, 20, 0]))
    price = model.variable("price", start=50 * money)
    planner.minimize((cost - price) @ q)
    planner.constrain("limit", q <= size * np.array([30, 100, 100]))
    model.shared("cap", q.sum() <= 500 * size)
    model.pair(price, q.sum() - 50 * size)
    assert not model.diagnose()
    for gas in 40, 60:
        cost.value = money * np.array([35, gas, 80])
        (wrong,) = model.diagnose()
        assert wrong.name == "the marginal cost of 'planner.q'[1]"
        assert wrong.relative == pytest.approx(10 / 60)


@pytest.mark.parametrize(("budget", "first"), [(10.01, "slack"), (10.1, "marginal")])
def test_a_constraint_binds_if_it_does_to_three_digits(budget, first):
    x = (home := (model := equilib.Model()).player("home")).variable("x", start=10)
    home.maximize(np.log(x))
    home.constrain("budget", x <= budget)
    assert [first in equation.name for equation in model.diagnose()] == [True]


def test_a_market_that_cannot_clear_and_a_gap_in_the_data_are_named():
    model = equilib.Model()
    price = model.variable("price", labels=TOWNS, lb=0)
    q = (firm := model.player("firm")).variable("q", labels=TOWNS, lb=0, ub=5)
    firm.maximize((price - q) @ q)
    model.pair(price, q - [1, 7, 1])
    assert "the condition of 'price'['Ely']" in model.solve().message
    model.pair(y := model.variable("y", labels=TOWNS), np.exp(y) - [1, np.nan, 1])
    with pytest.raises(equilib.InvalidProblem, match=r"\['Ely'\].*hold a NaN"):
        model.solve()


def test_the_slopes_see_aggregates_and_hold_givens():
    model = equilib.Model()
    firms = [model.player(name) for name in "ab"]
    a, b = (firm.variable("q", start=start) for firm, start in zip(firms, (1, 2), strict=True))
    total = model.aggregate("total", a + b)
    firms[0].minimize(a * total - 9 * a)
    firms[1].maximize(b * model.given(9 - total) - b**2)
    terms = {e.name: [value for _, value in e.terms] for e in model.diagnose()}
    assert terms == {"the marginal cost of 'a.q'": [4, -9], "the marginal payoff of 'b.q'": [6, -4]}


def test_an_undefined_equation_comes_first_and_a_numeraire_is_shown():
    model = equilib.Model()
    p = model.variable("p", labels=TOWNS, lb=[1, 0, 0], ub=[1, 9, 9], start=1)
    model.pair(p, np.sqrt(p - [0, 0, 2]) - 50)
    assert [e.name[-6:-1] for e in model.diagnose()] == ["'Rye'", "'Ely'"]
    assert "fixed:\n  the condition of 'p'['Ayr'] is -49" in str(model.diagnose())
    with pytest.raises(equilib.InvalidProblem, match=r"at \['Rye'\], is NaN at the start"):
        model.solve()


def test_a_failure_names_its_worst_equation_and_what_ran_away():
    model = equilib.Model()
    price, firm = model.variable("price", 3, lb=0), model.player("firm")
    q = firm.variable("q", 3, lb=0, ub=5)
    firm.maximize((price - 2) @ q - (q**1.5).sum())
    model.pair(price, q - [3, 7, 4])
    assert "'price'[1]" in model.solve().message
    for guess, is_far in (100, False), (1e4, True):
        stopped = model.solve(start={price[1]: guess, q: 4.99}, max_iter=0)
        assert "the condition of 'price'[1] is -2" in stopped.message
        assert ("Ran away: 'price'[1]" in stopped.message) == is_far
    for guess, is_far in (1e7, False), (1e9, True):
        stopped = model.solve(start={price[0]: guess, q: 4.99}, max_iter=0)
        assert ("Ran away: 'price'[0]" in stopped.message) == is_far


def test_a_listing_is_brief_whatever_the_size():
    model = equilib.Model("crowd")
    for i in range(200):
        x = (player := model.player(f"p{i}")).variable("x", labels=TOWNS, lb=0)
        player.maximize(x.sum() - x @ x)
        player.constrain("cap", x <= model.parameter(f"cap {i}", i))
    lines = str(model).splitlines()
    assert lines[:5] == [
        "Model 'crowd': 200 players, 600 variables, 600 constraints",
        "  player 'p0'",
        "    maximize p0.x.sum() - p0.x @ p0.x",
        "    p0.x[town: 3], lb 0",
        "    p0.cap[town: 3]: p0.x <= cap 0",
    ]
    assert len(lines) < 30
