"""`solution.verify()`: each player's real best response."""

import numpy as np
import pytest

from equilib import InvalidProblem, Model
from tests.test_gains import DEEPER, SHALLOW, wells
from tests.test_model_mistakes import alone


def contest(unit=1.0, money=1.0):
    """Against a rival's effort r, the best is sqrt(4 r) - r, which earns (2 - sqrt(r))^2."""
    model = Model()
    players = [model.player(name) for name in "ab"]
    efforts = [unit * player.variable("effort", lb=0, start=0.25 / unit) for player in players]
    total = model.aggregate("total", sum(efforts))
    for player, effort in zip(players, efforts, strict=True):
        player.maximize(money * (4 * effort / total - effort))
    return model


@pytest.mark.parametrize(("unit", "money"), [(1, 1), (1e-6, 1e9), (1e6, 1e-9)])
def test_gains_agree_with_the_closed_form(unit, money):
    early = contest(unit, money).solve(max_iter=0).verify()
    assert early.gains == pytest.approx(dict.fromkeys("ab", money * (2.25 - 1.75)), rel=1e-7)
    assert contest(unit, money).solve().verify().max_gain <= 1e-10 * money


@pytest.mark.parametrize("cost", [lambda x: -np.sqrt(x), lambda x: x**1.5 - 2 * x])
def test_a_fixed_entry_may_have_an_infinite_slope(cost):
    model = Model()
    most = model.parameter("most", [1.0, 1.0])
    x = (player := model.player("p")).variable("x", 2, lb=0, ub=most)
    player.minimize(cost(x).sum())
    model.solve()
    most.value = [0, 1]
    solution = model.solve()
    np.testing.assert_allclose(solution.value(x), [0, 1])
    assert solution.verify().max_gain < 1e-8


def test_a_player_keeps_to_own_and_shared_constraints():
    model = Model()
    a, b = model.player("a"), model.player("b")
    x, y = a.variable("x", 2, start=0), b.variable("y", start=0)
    a.maximize(x.sum())
    a.constrain("disc", x @ x <= 2)
    b.maximize(np.log(1 + y))
    model.shared("cap", np.exp(y) + x[0] <= 4)
    early = model.solve(max_iter=0).verify()
    assert early.gains == pytest.approx({"a": 2, "b": np.log(1 + np.log(4))})
    assert early.violation == 0
    assert model.solve().verify().max_gain < 1e-7


def test_a_price_taker_does_not_see_its_market_power():
    model = Model()
    q = (firm := model.player("a")).variable("q", lb=0)
    firm.maximize(model.given(8 / (1 + q) ** 2) * q - q**2)
    assert model.solve().verify().max_gain < 1e-9


def test_a_deeper_valley_is_found():
    found = alone(wells, start=SHALLOW).solve(max_iter=0)
    assert found.verify().max_gain == pytest.approx(wells(SHALLOW) - wells(DEEPER))


def test_a_gain_without_end_is_infinite():
    assert alone(lambda x: (x - 1) ** 3, start=1).solve().verify().max_gain == np.inf


def test_a_quadratic_game():
    model = alone(lambda x: (x - 3) ** 2, ub=2, start=0)
    assert model.solve(max_iter=0).verify().gains == pytest.approx({"coal": 8})
    assert model.solve().verify().max_gain < 1e-12


def test_a_violation_is_reported():
    found = alone(np.exp, rule=lambda x: x**3 >= 8, start=1).solve(max_iter=0)
    assert found.verify().violation == pytest.approx(7)


def test_a_market_without_players_is_refused():
    model = Model()
    model.pair(price := model.variable("price"), price**3 - 8)
    with pytest.raises(InvalidProblem, match="no players"):
        model.solve().verify()


@pytest.mark.parametrize("share", [0.2, 0.3, 0.5, 0.7])
@pytest.mark.parametrize("paired", [True, False])
def test_constant_returns_at_zero_profit_are_no_gain(share, paired):
    model = Model()
    inputs = (firm := model.player("a")).variable("inputs", 2, lb=1e-6, start=1)
    made = inputs[0] ** share * inputs[1] ** (1 - share)
    if paired:
        model.pair(price := model.variable("price", lb=0, start=2), made - 10 / price)
    else:
        price = model.given(10 / made)
    firm.maximize(price * made - inputs @ [1, 2])
    found = model.solve()
    assert found.solved
    assert found.verify().max_gain < 1e-7


def test_a_start_at_which_the_cost_is_undefined_is_no_gain():
    found = alone(lambda x: 40 - np.log(x) - np.log(0.1 - x), start=0.02).solve()
    assert found.solved
    assert found.verify().max_gain < 1e-9
