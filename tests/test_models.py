"""Games written in algebra."""

import pickle
import warnings

import numpy as np
import pytest

import equilib
from benchmarks import models
from equilib import Model, problems
from equilib.problems.gallery.paper import six_towns
from tests.helpers import full


def assert_same_game(model, game):
    ours = model.problem()
    assert isinstance(ours, equilib.QuadraticGame)
    assert isinstance(ours.W, equilib.LowRankUpdate)
    np.testing.assert_allclose(full(ours.W), full(game.W), atol=1e-12)
    for key in ("f", "lb", "ub"):
        np.testing.assert_allclose(getattr(ours, key), getattr(game, key), atol=1e-12)
    found, expected = model.solve(), equilib.solve(game)
    assert found.solved
    assert game.verify(found.x).violation < 1e-7
    np.testing.assert_allclose(game.W @ found.x, game.W @ expected.x, atol=1e-6)
    np.testing.assert_allclose([*found.costs.values()], [*expected.costs.values()], 1e-7, 1e-9)
    return found, expected


def test_ev_charging():
    found, expected = assert_same_game(models.ev_charging(7), problems.ev_charging(7))
    np.testing.assert_allclose(found.prices["cap"], expected.prices["cap"], atol=1e-9)
    np.testing.assert_allclose(found.multipliers["car 2.need"], expected.nu[1])
    np.testing.assert_allclose(found.strategies["car 7"], expected.strategies["car 7"], atol=1e-9)


def test_power_market():
    assert_same_game(models.power(6), problems.power(6))


def test_market():
    rng, model = np.random.default_rng(0), Model()
    q, p, most = (rng.uniform(*ends, (4, 10)) for ends in ((2, 3), (2, 12), (50, 100)))
    demand, capacity = rng.uniform(90, 100, 10), rng.uniform(120, 180, 10)
    firms = [model.player(f"firm {i}") for i in range(4)]
    made = [firm.variable("made", 10, lb=0, ub=most[i]) for i, firm in enumerate(firms)]
    sold = [firm.variable("sold", 10, lb=0) for firm in firms]
    mean = model.aggregate("mean", np.mean(sold, axis=0))
    for i, firm in enumerate(firms):
        price = demand - (1.01 + 0.01 * i) * mean
        firm.maximize(price @ sold[i] - q[i] @ made[i] ** 2 - p[i] @ made[i])
        firm.constrain("stock", sold[i].sum() <= made[i].sum())
    model.shared("demand", sum(made) >= demand)
    model.shared("capacity", sum(made) <= capacity)
    assert_same_game(model, problems.market(4))


def test_traffic():
    roads, model = six_towns(), Model()
    trips = {(1, 5): 20, (1, 6): 30, (2, 5): 25, (2, 6): 15}
    fleets = [model.player(str(trip)) for trip in trips]
    flows = [
        fleet.variable("flow", 14, lb=0, ub=np.where(roads.open_to(origin), np.inf, 0))
        for fleet, (origin, _) in zip(fleets, trips, strict=True)
    ]
    times = roads.free_flow_time * (1 + 4 * model.aggregate("load", sum(flows)) / roads.capacity)
    for i, ((origin, goal), volume) in enumerate(trips.items()):
        fleets[i].minimize((1.1 + 0.1 * i) * times @ flows[i])
        leaving = volume * (1.0 * (roads.nodes == origin) - (roads.nodes == goal))
        fleets[i].constrain("balance", roads.incidence() @ flows[i] == leaving)
    assert_same_game(model, problems.traffic())


def test_a_state_written_in_a_loop_gives_the_open_loop_game():
    model, horizon = Model(), 4
    A, B = np.array([[1, 0.3], [-0.2, 0.9]]), np.array([[0.1, 0.5], [1.0, -0.4]])
    x = x0 = model.parameter("x0", [1.0, -2.0])
    players = [model.player(name) for name in "ab"]
    u, path = np.stack([player.variable("u", horizon) for player in players]), []
    for t in range(horizon):
        path.append(x := A @ x + B @ u[:, t])
    for i, player in enumerate(players):
        player.minimize(sum(state[i] ** 2 for state in path) + u[i] @ u[i])
    powers = [np.linalg.matrix_power(A, t) for t in range(horizon + 1)]
    steps = range(horizon)
    moves = np.array([[(s <= t) * powers[abs(t - s)] @ B for s in steps] for t in steps])
    W = np.block([[moves[..., i, i].T @ moves[..., i, j] for j in (0, 1)] for i in (0, 1)])
    for x0.value in [1, -2], [0.5, 3]:
        free = np.array(powers[1:]) @ x0.value
        f = np.concatenate([moves[..., i, i].T @ free[:, i] for i in (0, 1)])
        np.testing.assert_allclose(model.solve().x, np.linalg.solve(W + np.eye(8), -f), atol=1e-12)


def duopoly(takers=False):
    model = Model("market")
    demand, slope = model.parameter("demand", 100), model.parameter("slope", 1)
    most, firms = model.parameter("most", np.inf), [model.player(name) for name in ("a", "b")]
    outputs = [firm.variable("q", lb=0, ub=most) for firm in firms]
    price = demand - slope * model.aggregate("total", sum(outputs))
    for firm, q in zip(firms, outputs, strict=True):
        firm.maximize((model.given(price) if takers else price) * q - q**2)
    return model, demand, slope, most, outputs, price


@pytest.mark.parametrize("takers", [False, True])
def test_parameters_change_without_a_new_derivation(takers, monkeypatch):
    model, demand, slope, most, outputs, price = duopoly(takers)
    first, kept = model.solve(), model.problem()
    monkeypatch.setattr("equilib.model.scalar.graph.ScalarGraph.function", None)
    for demand.value, slope.value, most.value in (50, 1, 99), (50, 2, 99), (80, 2, 3), (9, 1, 3):
        each = min(demand.value / (2 + (2 if takers else 3) * slope.value), most.value)
        np.testing.assert_allclose(model.solve().value(outputs[0]), each)
    assert model.solve().iterations == 0
    monkeypatch.undo()
    assert first.value(price) == pytest.approx(50 if takers else 60)
    assert first.costs["a"] == pytest.approx(-625 if takers else -800)
    np.testing.assert_allclose(equilib.solve(kept).x, first.x)


def test_a_quadratic_model_is_a_game_like_any_other(tmp_path):
    model, *_, outputs, _ = duopoly()
    model.solve()
    model.shared("cap", sum(outputs) <= 10)
    for algorithm in ("best-response", "fbs", "lemke", "log-ipm"):
        assert model.solve(algorithm).algorithm == algorithm
    equilib.save(model.problem(), tmp_path / "game.json")
    equilib.save(model.solve(), tmp_path / "answer.npz")
    for found in (
        equilib.solve(equilib.load(tmp_path / "game.json")),
        equilib.load(tmp_path / "answer.npz"),
    ):
        assert found.prices["cap"] == pytest.approx([75])
    assert "a.q" in repr(copy := pickle.loads(pickle.dumps(model.solve())))
    assert copy.value("total") == pytest.approx(10)


@pytest.mark.parametrize(
    ("write", "price"),
    [
        (lambda x, p: x <= 1, 4),
        (lambda x, p: x >= 5, 4),
        (lambda x, p: x == 1, 4),
        (lambda x, p: np.float64(5) == x, -4),
        (lambda x, p: p == x, 4),
        (lambda x, p: x**3 <= p, 4 / 3),
        (lambda x, p: np.exp(x - 1) == 1, 4),
    ],
)
def test_prices_have_the_builders_signs(write, price):
    model = Model()
    x = (player := model.player("a")).variable("x", start=2)
    player.minimize((x - 3) ** 2)
    handle = model.shared("limit", write(x, model.parameter("p", 1)))
    solution = model.solve()
    assert solution.prices["limit"] == pytest.approx([price])
    assert solution.value(handle) == pytest.approx(price)


def test_rows_that_hold_rivals():
    """Problem A.3 of Facchinei and Kanzow (2010)."""
    W = """20 5 3 -6 10 11 20  5 5 -5 10 -4 -17 9  3 -5 15 15 8 -22 21  20 1 -3 11 -1 12 1
        10 -4 8 -1 9 16 21  10 -2 22 12 16 48 39  9 19 21 -4 20 39 53"""
    W, f = np.array(W.split(), float).reshape(7, 7), np.array([1, -1, 1, 1, 0, -1, 2])
    model, spans = Model(), [slice(0, 3), slice(3, 5), slice(5, 7)]
    a, b, c = players = [model.player(name) for name in "abc"]
    x = np.concatenate(
        [p.variable("x", n, lb=-10, ub=10, start=0) for p, n in ((a, 3), (b, 2), (c, 2))]
    )
    for player, own in zip(players, spans, strict=True):
        player.minimize(x[own] @ (W[own] @ x - W[own, own] @ x[own] / 2 + f[own]))
    a.constrain("sum", x[:3].sum() <= 20)
    a.constrain("rivals", x[0] + x[1] - x[2] <= x[3] - x[6] + 5)
    b.constrain("rivals", x[3] - x[4] <= x[1] + x[2] - x[5] + 7)
    c.constrain("rivals", x[6] <= x[0] + x[2] - x[3] + 4)
    published = [
        -0.38046563,
        -0.12266997,
        -0.99322817,
        0.39034789,
        1.16385413,
        0.05039533,
        0.0175774,
    ]
    np.testing.assert_allclose(model.solve().value(x), published, atol=1e-4)


def test_a_constraint_binds_only_its_owner():
    model = Model()
    first, player = model.player("a"), model.player("b")
    x, y = first.variable("x"), player.variable("x")
    first.minimize((x - 2) ** 2)
    player.minimize((y - 2) ** 2)
    player.constrain("room", model.aggregate("total", x + y) <= 3)
    solution = model.solve()
    np.testing.assert_allclose(solution.value([x, y]), [2, 1])
    assert (solution.multipliers, solution.prices) == ({"b.room": pytest.approx([2])}, {})


def test_curved_constraints_own_and_shared():
    model = Model()
    players = [model.player(name) for name in "ab"]
    (p, q), z = players[0].variable("power", 2), players[1].variable("z", lb=0)
    players[0].maximize(3 * p + 4 * q)
    players[0].constrain("round", p**2 + q**2 <= model.parameter("s", 5) ** 2)
    players[1].maximize(np.log(z))
    model.shared("ball", model.aggregate("squares", z**2 + 0 * p) <= 4)
    solution = model.solve()
    np.testing.assert_allclose(solution.value([p, q, z]), [3, 4, 2])
    assert solution.multipliers["a.round"] == pytest.approx([0.5])
    assert solution.prices["ball"] == pytest.approx([1 / 8])


def test_an_exchange_economy_clears():
    shares, owned = np.array([[0.3, 0.7], [0.6, 0.4]]), np.array([[1.0, 2.0], [3.0, 1.0]])
    model, bundles = Model(), []
    price = model.variable("price", 2, lb=[1, 0], ub=[1, np.inf], start=1)
    for i in range(2):
        bundles.append(c := (person := model.player(f"p{i}")).variable("c", 2, lb=0, start=1))
        person.maximize(shares[i] @ np.log(c))
        person.constrain("budget", price @ (c - owned[i]) <= 0)
    for good in range(2):
        model.pair(price[good], (owned.sum(0) - sum(bundles))[good])
    second = shares[:, 1] @ owned[:, 0] / (shares[:, 0] @ owned[:, 1])
    np.testing.assert_allclose(model.solve().value(price), [1, second])


def test_a_market_does_not_answer_to_a_shared_price():
    model = Model()
    x, cap = (player := model.player("a")).variable("x"), model.variable("cap")
    player.minimize((x - 5) ** 2)
    model.shared("limit", x <= cap)
    model.pair(cap, cap - 2)
    np.testing.assert_allclose(model.solve().value([x, cap]), 2)


def cournot(count, aggregate):
    model = Model()
    firms = [model.player(f"firm {i}") for i in range(count)]
    outputs = [firm.variable("q", lb=0, start=1) for firm in firms]
    total = model.aggregate("total", sum(outputs)) if aggregate else sum(outputs)
    for firm, q in zip(firms, outputs, strict=True):
        firm.maximize(100 / total * q - q)
    return model


def test_aggregates_stay_unknowns_in_a_nonlinear_model():
    problem = pickle.loads(pickle.dumps(cournot(300, True).problem()))
    jacobian = problem.jacobian(np.ones(300))
    assert (jacobian.D.nnz, jacobian.U.shape) == (300, (300, 1))
    np.testing.assert_allclose(equilib.solve(problem).x, 100 * 299 / 300**2)


def test_players_squared_is_announced():
    with pytest.warns(UserWarning, match="players squared.*model.aggregate") as caught:
        cournot(46, False).problem()
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        assert cournot(44, False).solve().solved


def test_a_long_row_may_cross_a_long_column():
    model = Model()
    x, t = model.variable("x", 3000), model.variable("t")
    model.pair(x, np.exp(x) - t)
    model.pair(t, x.sum() + t - 1)
    assert model.solve().value(t) == pytest.approx(1)


def test_a_conflict_is_named_in_the_users_words():
    model = Model()
    x = (player := model.player("coal")).variable("output", (2, 2), ub=1)
    player.minimize((x**2).sum())
    player.constrain("floor", x.sum(1) >= [0, 3])
    message = model.solve().message
    assert "'coal.floor'[1], the ub of 'coal.output'[1, 0]" in message
