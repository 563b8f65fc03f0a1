"""Models that are not whole, and points that are no equilibria."""

import numpy as np
import pytest

import equilib
from equilib import InvalidProblem, Model


def alone(cost, shape=(), rule=None, **variable):
    model = Model()
    x = (player := model.player("coal")).variable("output", shape, **variable)
    player.minimize(cost(x))
    if rule:
        player.constrain("rule", rule(x))
    return model


@pytest.mark.parametrize(
    ("cost", "options"),
    [
        (np.cos, {}),
        (np.cos, {"lb": 0}),
        (lambda x: (x**2 - 1e-12) ** 2, {}),
        (lambda x: x**3, {"lb": -1}),
        (lambda x: 100 - x**4, {"lb": 0, "ub": 1}),
        (lambda x: x[0] ** 4 - x[1] ** 4, {"shape": 2, "lb": -1, "ub": 1}),
        (lambda x: np.sin(x[0] * x[1]), {"shape": 2, "lb": [0, -1], "ub": [1, 0]}),
        (lambda x: np.exp(x[0] * x[1]), {"shape": 2, "rule": lambda x: x @ x <= 1}),
    ],
)
def test_a_maximum_or_a_saddle_is_never_solved(cost, options):
    model = alone(cost, start=0, **options)
    problem = model.problem()
    stuck = equilib.solve(problem, start=np.zeros(problem.n), max_iter=0)
    assert stuck.status == "saddle" or stuck.x.any()
    assert "'coal' can gain" in f"{stuck.message} {stuck.notes}"
    escaped = model.solve(time_limit=60)
    assert escaped.solved
    assert escaped.costs["coal"] < cost(np.zeros(options.get("shape", ())))


def test_the_far_side_of_a_circle_is_no_minimum():
    problem = alone(lambda x: x[0], 2, lambda x: x @ x == 1).problem()
    assert equilib.solve(problem, start=[1, 0, -0.5], max_iter=0).status == "saddle"
    assert equilib.solve(problem, start=[1, 0, -0.5]).x == pytest.approx([-1, 0, 0.5], abs=1e-6)
    assert equilib.solve(problem, start=[-1, 0, 0.5]).solved


def test_a_cost_without_a_minimum_stays_a_saddle():
    assert alone(lambda x: (x - 1) ** 3, start=1).solve().status == "saddle"


@pytest.mark.parametrize(
    ("cost", "options"),
    [
        (lambda x: x**4, {"start": 0}),
        (lambda x: x**3, {"start": 0, "lb": 0}),
        (lambda x: np.sqrt(x), {"start": 1, "lb": 1}),
        (lambda x: np.sin(x[0] * x[1]), {"start": 0, "shape": 2, "lb": 0, "ub": 1}),
        (lambda x: -x.prod(), {"start": 1, "shape": 3, "lb": 0, "rule": lambda x: x.sum() <= 3}),
        (lambda x: x.sum() - 2 * np.sqrt(x.prod()), {"start": 3, "shape": 2, "lb": 0}),
    ],
)
def test_a_minimum_is_solved_though_the_cost_is_not_convex_or_is_flat(cost, options):
    solution = alone(cost, **options).solve()
    assert solution.solved
    np.testing.assert_allclose(solution.value("coal.output"), options["start"])


def test_a_price_taker_is_judged_with_the_price_held():
    model = Model()
    q = (firm := model.player("a")).variable("q", start=1.2)
    firm.maximize(model.given(q**3) * q - q**2 / 2)
    solution = model.solve()
    assert (solution.status, solution.value(q)) == ("solved", pytest.approx(1))


def test_a_point_where_the_cost_is_undefined_is_not_solved():
    solution = alone(lambda x: x**2 - np.log(x), start=0.01).solve()
    assert solution.x == pytest.approx([0.5**0.5])
    assert equilib.check(alone(lambda x: x**2 - np.log(x)).problem(), [-(0.5**0.5)]).worst > 1


def test_a_parameter_cannot_make_a_quadratic_cost_concave():
    model = Model()
    curvature, player = model.parameter("curvature", 1), model.player("coal")
    player.minimize(curvature * player.variable("x", lb=-1, ub=1) ** 2)
    assert model.solve().solved
    curvature.value = -1
    with pytest.raises(InvalidProblem, match=r"'coal'.*not convex"):
        model.solve()
    curvature.value = 2
    assert model.solve().solved


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda: alone(lambda x: -(x**2)), r"'coal', `-coal.output \*\* 2`, is not convex"),
        (lambda: alone(lambda x: x[0] * x[1], 2, lambda x: x @ x <= 1), "'coal'.*not convex"),
        (lambda: alone(lambda x: x**2, 2), r"'coal', `coal.output \*\* 2`, has shape \(2,\)"),
        (lambda: alone(lambda x: x <= 1), "'coal'.*is a constraint"),
        (lambda: alone(lambda x: 0), "'coal.output' appears in no"),
        (lambda: alone(lambda x: Model().variable("y")), "'coal'.*`y` belongs to another model"),
        (lambda: alone(np.square, rule=lambda x: x), "'rule' of player 'coal' must compare"),
        (lambda: alone(np.sum, 2, lb=[1, 2, 3]), r"lb of variable 'output' of player 'coal'"),
        (lambda: alone(np.sum, 2, lb=[1, 2], ub=1), r"the lb of 'coal.output'\[1\] and its ub"),
        (lambda: alone(np.sum, 2.5), "shape of variable 'output'"),
        (lambda: alone(np.square, start=np.nan), "start of variable 'output'.*NaN"),
        (lambda: alone(lambda x: x - np.log(x), start=-1), r"'coal'.*log.*NaN at the start"),
        (lambda: alone(lambda x: x - np.sqrt(x)), "'coal'.*no finite slope at the start"),
        (lambda: alone(np.square, rule=lambda x: np.log(x - 2) >= 0), "'coal.rule'.*NaN at the"),
        (lambda: alone(np.square, rule=lambda x: x >= np.nan), "'coal.rule'.*NaN"),
        (lambda: alone(lambda x: np.nan * x**2), "'coal.output'.*not finite"),
        (lambda: alone(lambda x: x @ np.diag([1, np.nan]) @ x, 2), "'coal.output'.*not finite"),
        (Model, "no variable"),
    ],
)
def test_mistakes_are_named(write, words):
    with pytest.raises(InvalidProblem, match=words):
        write().solve()


def test_mistakes_in_the_structure():
    model = alone(np.square)
    gas, price = model.player("gas"), model.variable("price", 2)
    x = gas.variable("x")
    with pytest.raises(InvalidProblem, match="'gas' has no objective"):
        model.solve()
    gas.minimize(x**2 + price.sum() * x)
    model.pair(price[0], price[0] - 1)
    for write, words in (
        (model.solve, r"'price'\[1\] belongs to no player, and has no condition"),
        (lambda: gas.maximize(x), "'gas' has an objective already"),
        (lambda: model.pair(x, x), "`gas.x` is not one"),
        (lambda: model.pair(price, np.ones(3) * x), r"`price`.*must fit \(2,\)"),
        (lambda: gas.variable("y", ub=x), "holds variables"),
        (lambda: gas.variable("x"), "already.*'gas.x'"),
        (lambda: setattr(model.parameter("p", [1, 2]), "value", [1, 2, 3]), r"'p' has shape"),
    ):
        with pytest.raises(InvalidProblem, match=words):
            write()
    model.pair(price[1], price[1] - 1)
    assert model.solve().value(x) == pytest.approx(-1)
    with pytest.raises(InvalidProblem, match=r"model\.problem"):
        equilib.solve(model)
    gas.constrain("wish", price <= 0)
    with pytest.raises(InvalidProblem, match=r"'gas\.wish'.*nothing that its own player chooses"):
        model.solve()


@pytest.mark.parametrize("start", [0.01, 0.1, 1])
def test_players_at_their_worst_are_led_off_it(start):
    """Problem A.2 of Facchinei and Kanzow (2010). A full network is a maximum for four users."""
    model, lb, ub = Model(), [0.3] + [0.01] * 9, [0.5] + [np.inf] * 7 + [0.06, 0.05]
    users = [model.player(f"user {i}") for i in range(10)]
    x = [user.variable("x", lb=lb[i], ub=ub[i], start=start) for i, user in enumerate(users)]
    total = model.aggregate("total", sum(x))
    for i, user in enumerate(users):
        user.maximize(x[i] / total * (1 - total) ** (1 + (0 < i < 5)))
        if i:
            user.constrain("room", total <= 1)
        if i in (4, 5):
            user.constrain("floor", total >= 0.99)
    solution = model.solve()
    assert solution.solved
    assert solution.value([total, *x[:4]]) == pytest.approx([0.99, 0.3, 0.01, 0.01, 0.01])
