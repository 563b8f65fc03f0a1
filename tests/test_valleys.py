"""A cost that falls for ever along a steep-sided valley has no minimum, but a level one has."""

import numpy as np
import pytest

from equilib import Model
from equilib.optimality.gains import find_gains

FLOORS = {
    "root": lambda s: -np.sqrt(s),
    "log": lambda s: -np.log(s),
    "reciprocal": lambda s: 1 / s,
    "steady": lambda s: -s - np.sqrt(s),
}


def valley(kind, floor):
    model = Model()
    player = model.player("walker")
    x, y = player.variable("x", lb=0), player.variable("y", lb=0)
    if kind == "straight":
        player.minimize((x - y - 1) ** 2 + floor(x + y))
    elif kind == "aggregate":
        player.minimize(model.aggregate("gap", x - y - 1) ** 2 + floor(x + y))
    elif kind == "constrained":
        w = player.variable("w", lb=0)
        player.constrain("tie", w == 2 * y)
        player.minimize((x - y - 1) ** 2 + floor(w))
    elif kind == "rival":
        z = (rival := model.player("rival")).variable("z")
        rival.minimize((z - 1) ** 2)
        player.minimize((x - y - z) ** 2 + z * floor(x + y))
    else:
        player.minimize((y - x**2) ** 2 + floor(x))
    return model


def gains_at(problem, x):
    y = np.zeros(len(problem.b) + len(problem.h))
    with np.errstate(all="ignore"):
        return find_gains(problem, np.array(x, float), y, 1e-12)


@pytest.mark.parametrize("floor", FLOORS)
@pytest.mark.parametrize(
    ("kind", "point"),
    [
        ("straight", [1e6 + 1, 1e6]),
        ("aggregate", [1e6 + 1, 1e6]),
        ("constrained", [1e6 + 1, 1e6, 2e6]),
        ("rival", [1e6 + 1, 1e6, 1]),
        ("curved", [1e3, 1e6]),
    ],
)
def test_a_point_far_down_a_valley_is_no_equilibrium(kind, point, floor, monkeypatch):
    monkeypatch.setattr("equilib.model.derivation.kkt_conditions._FEW_VARIABLES", 0)
    (gain,) = gains_at(valley(kind, FLOORS[floor]).problem(), point)
    assert gain.name == "walker"
    assert gain.amount > 0


@pytest.mark.parametrize("floor", ["root", "log", "reciprocal"])
def test_a_solve_that_runs_down_a_valley_is_not_solved(floor):
    solution = valley("straight", FLOORS[floor]).solve(max_iter=200)
    assert not solution.solved
    assert solution.status.value != "saddle" or "keeps falling" in solution.message


@pytest.mark.parametrize("least", [3, 1e3, 1e5])
def test_a_valley_with_a_lowest_point_is_solved(least):
    solution = valley("straight", lambda s: s / least - np.log(s)).solve()
    assert solution.solved
    assert solution.x.sum() == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("error", [0, 1e-15, 1e-12, 1e-9, -1e-12, -1e-9])
@pytest.mark.parametrize("is_given", [False, True])
def test_constant_returns_at_a_rounded_price_are_no_gain(error, is_given):
    model = Model()
    price = model.variable("price")
    model.pair(price, price - 2 * (1 + error))
    inputs = (firm := model.player("firm")).variable("inputs", 2, lb=0)
    paid = model.given(price) if is_given else price
    firm.maximize(paid * np.sqrt(inputs[0] * inputs[1]) - inputs.sum())
    for size in 0.3, 1, 7e5:
        assert not gains_at(model.problem(), [size, size, 2 * (1 + error)])
