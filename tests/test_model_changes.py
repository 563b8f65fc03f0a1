"""Changing a model after the fact, copying it, and stating it in loops."""

import copy
import pickle

import numpy as np
import pytest

import equilib
from equilib import InvalidProblem
from tests.helpers import full


def wishing(wish):
    model = equilib.Model()
    x = (player := model.player("p")).variable("x", np.shape(wish))
    player.minimize(((x - wish) ** 2).sum())
    return model, player, x


def test_bounds_may_be_set_later():
    model, _, x = wishing([2.0, 2.0, 2.0])
    cap = model.parameter("cap", 0.5)
    x.ub = 1
    x[0].ub = cap
    first = model.solve()
    np.testing.assert_allclose(first.value(x), [0.5, 1, 1])
    x[:2].ub = [1.5, None]
    x[2].lb, x[2].ub = 1, None
    x[2].lb *= 3
    np.testing.assert_allclose((second := model.solve()).value(x), [1.5, 2, 3])
    np.testing.assert_allclose([s.derivative(x[0], cap) for s in (first, second)], [1, 0])
    np.testing.assert_array_equal(x.lb, [-np.inf, -np.inf, 3])


def test_setting_anything_else_is_an_error():
    model, _, x = wishing([1.0, 2.0])
    p = model.parameter("p", [1, 2])
    for target, name in (
        (x, "value"),
        (x, "up"),
        (x, "shape"),
        (2 * x, "ub"),
        (p, "lb"),
        (p[0], "value"),
    ):
        with pytest.raises(InvalidProblem, match=name):
            setattr(target, name, 1)
    with pytest.raises(ValueError, match="read-only"):
        x.ub[0] = 1
    with pytest.raises(InvalidProblem, match="`p`, is no variable"):
        model.solve(start={p: 1})


def test_starts_choose_among_equilibria():
    model = equilib.Model()
    x = model.variable("x", 2, start=2)
    model.pair(x, x**2 - 1)
    np.testing.assert_allclose(model.solve().value(x), [1, 1])
    np.testing.assert_allclose(model.solve(start={x[0]: -2}).value(x), [-1, 1])
    x[1].start = -2
    np.testing.assert_allclose(model.solve().value(x), [1, -1])
    np.testing.assert_allclose(model.solve(start={"x": -3}).value(x), [-1, -1])


@pytest.mark.parametrize(
    "copied",
    [pytest.param(copy.deepcopy, marks=pytest.mark.slow), lambda x: pickle.loads(pickle.dumps(x))],
)
def test_a_copy_solves_as_the_original_does(copied):
    model = equilib.Model()
    wish, player = model.parameter("wish", 3.0), model.player("p")
    x = player.variable("x", 1100, ub=2 * wish)
    total = model.aggregate("total", sum(x))
    player.minimize(sum(np.cosh(entry - wish) for entry in x) + total / 2)
    before = model.solve().value(deep := sum(x))
    deep, twin, its_wish = copied((deep, model, wish))
    assert twin.solve().value(deep) == pytest.approx(before)
    its_wish.value = 4
    assert twin.solve().value(deep) == pytest.approx(1100 * (4 - np.arcsinh(0.5)))
    assert model.solve().value(total) == pytest.approx(before)


def test_constraints_may_be_constant_or_listed():
    model, player, x = wishing([2.0, 2.0, 2.0])
    room = model.parameter("room", 1)
    nothing = player.constrain("a node without arcs", sum([]) <= 3)
    player.constrain("balanced", [sum([]) == 0, x[2] == 0.5])
    player.constrain("listed", [x[i] <= i for i in range(2)])
    model.shared("no one uses it", sum([]) <= room)
    solution = model.solve()
    np.testing.assert_allclose(solution.value([*x, nothing]), [0, 1, 0.5, 0], atol=1e-9)
    room.value = -1
    assert "no one uses it" in model.solve().message
    for wrong, words in (sum([]) >= 3, "is false"), ([x[0] <= 1, x[1] == 1], "mixes"):
        with pytest.raises(InvalidProblem, match=words):
            player.constrain("wrong", wrong)


def test_an_infinite_limit_is_no_limit():
    model, player, x = wishing([2.0, 2.0, 2.0])
    rating = model.parameter("rating", [1, np.inf])
    player.constrain("rating", 2 * (rating - x[:2] ** 2) >= 0)
    player.constrain("none", np.log(x[2] + 1) <= np.inf)
    np.testing.assert_allclose(model.solve().value(x), [1, 2, 2])
    rating.value = [np.inf, 0.25]
    np.testing.assert_allclose(model.solve().value(x), [2, 0.5, 2])


def test_an_aggregate_of_parameters_is_a_bound():
    model, _, x = wishing(5.0)
    x.ub = model.aggregate("total", model.parameter("sizes", [1.0, 2.0]).sum())
    assert model.solve().value(x) == pytest.approx(3)


def ring(players, length, looped):
    """Each player meets its neighbour and the total. Lengths of 512 or less are batched."""
    model, weights = equilib.Model(), np.linspace(1, 2, length)
    everyone = [model.player(f"p{i}") for i in range(players)]
    plans = [player.variable("x", length, start=1) for player in everyone]
    total = model.aggregate("total", sum(plans))
    for i, (player, x) in enumerate(zip(everyone, plans, strict=True)):
        terms = [(x[t], plans[i - 1][t], total[t], weights[t]) for t in range(length * looped)]
        terms = terms or [(x, plans[i - 1], total, weights)]
        player.minimize(np.sum(sum(w * np.exp(a) - a * b + a * s**2 for a, b, s, w in terms)))
    return model, weights


@pytest.mark.parametrize(
    ("players", "length", "looped"), [(7, 5, True), (7, 5, False), (40, 5, False), (2, 600, False)]
)
def test_players_have_their_own_gradients(players, length, looped):
    model, w = ring(players, length, looped)
    x = np.random.default_rng(0).uniform(0, 1, (players, length))
    s = x.sum(0)
    expected = w * np.exp(x) - np.roll(x, 1, 0) + s**2 + 2 * x * s
    np.testing.assert_allclose(model.problem().operator(x.ravel()), expected.ravel())


def test_a_loop_keeps_a_linear_model_linear_and_its_matrix_in_place():
    model = equilib.Model()
    x = (player := model.player("p")).variable("x", 4)
    fee, weight = model.parameter("fee", np.ones(4)), model.parameter("weight", np.ones(4))
    player.minimize(sum(fee[i] * x[i] + (weight[i] * x[i]) * x[i] + x[i] * 2 for i in range(4)))
    before = model.problem()
    fee.value = 3
    assert model.problem().W is before.W
    np.testing.assert_allclose(full(before.W), 2 * np.eye(4))
    np.testing.assert_allclose(model.solve().x, -2.5)


def test_a_term_with_no_weight_is_absent_and_sums_keep_their_order():
    model = equilib.Model()
    x, big = model.variable("x", 3, lb=0), model.parameter("big", 1e30)
    for i, weight in enumerate([0.0, 1.0, 4.0]):
        model.pair(x[i], x[i] + (big - big + 1) - 1 - weight / np.sqrt(x[i]) + (not weight))
    np.testing.assert_allclose(model.solve().value(x), [0, 1, 4 ** (2 / 3)], atol=1e-8)


def test_a_vector_that_cancels_keeps_its_shape():
    model = equilib.Model()
    x, s = model.variable("x", 600), model.variable("s")
    model.pair(s, s - 2)
    model.pair(x, ((x + s) - x) * x - 1)
    np.testing.assert_allclose(model.solve().value((x + s - x)[-1] * x), 1)


def test_a_computed_bound_may_cross_the_other_by_rounding_only():
    model = equilib.Model()
    size = model.parameter("size", 1.0)
    x = (player := model.player("p")).variable("x", lb=0.7, ub=size)
    player.minimize(x**2)
    model.solve()
    size.value = np.nextafter(0.7, 0)
    assert model.solve().value(x) == 0.7
    size.value = 0.7 - 1e-12
    with pytest.raises(equilib.InvalidProblem, match="No value meets"):
        model.solve()
