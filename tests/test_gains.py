"""`solved` means that no player was found able to gain, by a small move or by a far one."""

import pickle
import warnings

import numpy as np
import pytest
from scipy.special import expit, lambertw

import equilib
from equilib import Model
from tests.test_model_mistakes import alone


def wells(x):
    """A valley near 1, and a deeper one near -1.02."""
    return (x**2 - 1) ** 2 + 0.2 * x


DEEPER, SHALLOW = np.sort(np.roots([4, 0, -4, 0.2]))[[0, 2]]


@pytest.mark.parametrize(("cost", "quality", "slope"), [(10, 10, 0.5), (200, 14, 0.05), (2, 9, 3)])
def test_a_logit_monopolist_is_never_solved_where_demand_has_faded(cost, quality, slope):
    def F(p):
        share = expit(quality - slope * p)
        return -share * (1 - slope * (p - cost) * (1 - share))

    best = cost + (1 + lambertw(np.exp(quality - slope * cost - 1)).real) / slope
    model = alone(lambda p: (cost - p) / (1 + np.exp(slope * p - quality)), lb=0)
    for found in model.solve(), equilib.solve(equilib.NonlinearVI(F, 1, lb=0)):
        assert not found.solved or found.x == pytest.approx([best])


@pytest.mark.parametrize(
    "cost", [lambda x: np.exp(-x), lambda x: -np.tanh(x), lambda x: 1 / (1 + x)]
)
def test_a_cost_that_only_fades_has_no_minimum(cost):
    assert not alone(cost, lb=0).solve(max_iter=300).solved


@pytest.mark.parametrize(("share", "stocks"), [(0.3, (2, 1)), (0.1, (5, 3))])
def test_a_good_that_is_always_short_has_no_price(share, stocks):
    a, stocks, model = np.array([share, 1 - share]), np.array(stocks), Model()
    p = model.variable("p", 2, lb=[1, 0], ub=[1, np.inf], start=1)
    model.pair(p, stocks - a * (p @ stocks) / (a @ p))
    assert not model.solve().solved


@pytest.mark.filterwarnings("ignore:The problem is so ill-conditioned")
@pytest.mark.parametrize("weight", [1e3, 1e6, 1e10])
@pytest.mark.parametrize("at", [0, 0.5])
def test_a_penalty_hides_no_maximum(weight, at):
    model = alone(
        lambda x: weight * (x[0] - x[1]) ** 2 + np.cos(x[0] - at), 2, lb=-4, ub=4, start=at
    )
    found = model.solve()
    assert not found.solved or found.costs["coal"] < -0.99


@pytest.mark.parametrize("weight", [1e7, 1e10])
def test_nor_in_a_quadratic_cost(weight):
    model = alone(lambda x: weight * (x[0] - x[1]) ** 2 - x[0] ** 2, 2, lb=-4, ub=4)
    for found in model.solve(), equilib.solve(model.problem().replace(f=[0, 0])):
        assert not found.solved or abs(found.x) == pytest.approx([4, 4], abs=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_a_semidefinite_cost_that_passed_through_float32_is_solved(seed):
    B = np.random.default_rng(seed).normal(size=(6, 3))
    W = (B @ B.T).astype(np.float32)
    assert equilib.solve(equilib.QuadraticGame(W, B @ np.ones(3), [6], lb=-2, ub=2)).solved


@pytest.mark.parametrize(("unit", "money"), [(1, 1), (1e-4, 1e6), (1e5, 1e-6)])
@pytest.mark.parametrize("limits", [{}, {"time_limit": 60, "max_iter": 200}])
def test_the_solve_goes_on_to_the_deeper_valley(unit, money, limits):
    found = alone(lambda x: money * wells(x / unit), start=SHALLOW * unit).solve(**limits)
    assert (found.status, found.x[0] / unit) == ("solved", pytest.approx(DEEPER))
    assert any("'coal' can gain" in note for note in found.notes)


def test_a_game_given_by_functions_is_searched_too():
    gradient = [lambda x: 4 * x * (x**2 - 1) + 0.2]
    game = equilib.NonlinearGame(gradient, [1], costs=[wells])
    assert equilib.solve(game, start=[SHALLOW]).x == pytest.approx([DEEPER])
    assert equilib.solve(equilib.NonlinearGame(gradient, [1]), start=[SHALLOW]).x > 0


def test_a_problem_keeps_its_search_when_pickled():
    problem = pickle.loads(pickle.dumps(alone(wells).problem()))
    assert equilib.solve(problem, start=[SHALLOW]).x == pytest.approx([DEEPER])


@pytest.mark.parametrize("rule", [lambda x: x >= -0.5, lambda x: np.exp(x) >= 0.6])
def test_a_valley_beyond_a_constraint_is_no_gain(rule):
    found = alone(wells, rule=rule, start=SHALLOW).solve()
    assert (found.status, found.x[0]) == ("solved", pytest.approx(SHALLOW))


@pytest.mark.parametrize("rule", [lambda x: x.sum() == 1, lambda x: x.sum() <= 1])
def test_far_moves_run_along_a_budget(rule):
    model = alone(lambda x: -(x**3) @ [1, 0.5, 2], 3, rule, lb=0, start=[1, 0, 0])
    found = model.solve()
    assert not found.solved or found.x == pytest.approx([0, 0, 1], abs=1e-6)


@pytest.mark.parametrize("count", [3, 120])
def test_one_player_among_many_is_found(count):
    model = Model()
    players = [model.player(f"p{i}") for i in range(count)]
    xs = [player.variable("x", start=1 if i == 2 else -1) for i, player in enumerate(players)]
    mean = model.aggregate("mean", sum(xs) / count)
    for player, x, left in zip(players, xs, np.roll(np.arange(count), 1), strict=True):
        player.minimize(wells(x) + 0.01 * x * (mean + xs[left]))
    found = model.solve()
    assert found.solved
    assert found.x.max() < 0


def test_a_chase_without_an_equilibrium_names_the_player_and_its_gain():
    model = Model()
    cat, mouse = model.player("cat"), model.player("mouse")
    x, y = cat.variable("x", start=1), mouse.variable("y", start=1)
    cat.minimize((x**2 - 1) ** 2 - 0.1 * x * y)
    mouse.minimize((y**2 - 1) ** 2 + 0.1 * x * y)
    found = model.solve()
    assert found.status == "saddle"
    assert "'mouse' can gain about 0.20" in found.message


@pytest.mark.parametrize("tol", [1e-3, 1e-8])
def test_equally_deep_valleys_are_no_gain(tol):
    found = alone(lambda x: 1e6 + (x**2 - 1) ** 2, start=0.8).solve(tol=tol)
    assert (found.status, found.x[0]) == ("solved", pytest.approx(1, abs=tol))


def rolled_out(growth, steps):
    model, x, cost = Model(), 1.0, 0
    u = (player := model.player("control")).variable("u", steps, lb=-9, ub=9)
    for k in range(steps):
        x = growth * x + u[k]
        cost = cost + x**2 + u[k] ** 2
    player.minimize(cost)
    return model


@pytest.mark.parametrize(
    ("growth", "steps"), [(1.5, 40), (1.5, 32), (2, 40), (1.2, 100), (10, 20), (1.5, 15)]
)
def test_an_unstable_rollout_is_right_or_warned_of(growth, steps):
    with warnings.catch_warnings(record=True, action="always") as said:
        found = rolled_out(growth, steps).solve()
    riccati = 1.0
    for _ in range(steps - 1):
        riccati = 1 + growth**2 * riccati / (1 + riccati)
    if steps == 15:
        assert not said
    if found.solved and not said:
        assert found.x[0] == pytest.approx(-growth * riccati / (1 + riccati), rel=1e-3)
    assert all("states variables" in str(w.message) and w.filename == __file__ for w in said)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(5))
def test_answers_that_are_merely_not_unique_get_no_warning(seed):
    B = np.random.default_rng(seed).normal(size=(30, 8))
    assert equilib.solve(equilib.AffineVI(B @ B.T, B @ np.ones(8), lb=-5), "pd-ipm").solved


@pytest.mark.parametrize("cost", [lambda x: x**2, np.exp])
@pytest.mark.parametrize("rule", [lambda total: total >= 3, lambda total: total == -1])
def test_a_conflict_in_a_row_that_holds_a_rival_is_infeasible(cost, rule):
    model = Model()
    players = [model.player(name) for name in "pq"]
    x, y = (player.variable("x", lb=0, ub=1) for player in players)
    players[0].minimize(cost(x))
    players[1].minimize(y**2)
    players[0].constrain("cover", rule(x + y))
    found = model.solve()
    assert found.status == "infeasible"
    assert "'p.cover'" in found.message


@pytest.mark.parametrize(("growth", "steps", "first"), [(1.5, 50, 20), (3, 80, 1e3)])
def test_overflow_does_not_escape_from_a_solve(growth, steps, first):
    model = Model()
    player = model.player("control")
    u, x = player.variable("u", steps, lb=-1, ub=1), player.variable("x", steps)
    player.constrain("moves", x == growth * np.append(first, x[:-1]) + u)
    player.minimize(x @ x + u @ u)
    found = model.solve()
    assert not found.solved or found.value(u)[:-9] == pytest.approx(-1)


def test_an_error_in_the_users_operator_still_reaches_the_user():
    problem = equilib.NonlinearVI(lambda x: [1 / int(x[0] < 3) * (x[0] - 5)], 1)
    with pytest.raises(ZeroDivisionError):
        equilib.solve(problem)


@pytest.mark.parametrize("seed", range(40))
def test_data_of_any_magnitude_give_a_status(seed):
    rng = np.random.default_rng(seed)
    W, A = rng.normal(size=(2, 3, 3)) * 10 ** rng.uniform(-300, 300, (2, 3, 3))
    problem = equilib.AffineVI(W, W[0], A=A, b=abs(A[0]).clip(max=1e19))
    found = equilib.solve(problem, ["auto", "log-ipm", "lemke", "fbf"][seed % 4], max_iter=40)
    assert found.solved == (found.residuals.worst <= 1e-8 and found.certificate is None)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_entry_from_zero_is_found_in_any_unit(unit):
    found = alone(lambda x: x / unit - 100 / (1 + np.exp(20 - x / unit)), lb=0, start=0).solve()
    assert not found.solved or found.x[0] / unit == pytest.approx(24.58, abs=0.01)


@pytest.mark.parametrize("market", [0, 11, 19])
def test_one_of_many_markets_is_worth_entering(market):
    worth = np.where(np.arange(20) == market, 30, 2)
    found = alone(
        lambda x: (x - worth / (1 + np.exp(12 - 2 * x))).sum(), 20, lb=0, ub=10, start=0
    ).solve()
    assert not found.solved or found.x[market] > 6


@pytest.mark.parametrize(
    ("cost", "rule", "start", "shallow"),
    [
        (lambda x: 0.3 * x[0] - x[0] ** 4 + x[1] ** 2, lambda x: x @ x <= 1, [1, 0], -0.7),
        (
            lambda x: wells(x[0]) + 0.01 * x[1],
            lambda x: x[1] >= x[0] * np.array([1, -1]),
            [1, 1],
            0.2,
        ),
    ],
)
def test_far_moves_leave_an_active_constraint(cost, rule, start, shallow):
    found = alone(cost, 2, rule, start=start).solve()
    assert not found.solved or found.costs["coal"] < shallow - 0.1


def test_a_gain_is_not_overstated():
    problem = alone(lambda x: -(x**3) @ [1, 1, 1], 3, lambda x: x.sum() <= 1, lb=0).problem()
    message = equilib.solve(problem, start=np.zeros(3), max_iter=0).message
    assert 0.1 < float(message.split("about ")[1].split()[0]) <= 1


@pytest.mark.parametrize("origin", [1e6, 1.7e9])
def test_an_offset_hides_no_valley(origin):
    found = alone(lambda x: wells(x - origin), lb=0, start=origin + SHALLOW).solve()
    assert (found.status, found.x[0] - origin) == ("solved", pytest.approx(DEEPER, abs=1e-2))
    assert equilib.check(alone(lambda x: np.cos(x - origin)).problem(), [origin]).worst == 0


def test_a_ripple_on_a_slope_has_no_minimum():
    assert not alone(lambda x: -np.cos(x) - 0.1 * x).solve(max_iter=400).solved


@pytest.mark.parametrize("higher", [(3.2, 1.9), (0.4, 3.4), (2.6, 3.7)])
def test_a_peak_between_the_rays_is_found(higher):
    def cost(x):
        return -np.exp(-((x - 1) ** 2).sum()) - 1.1 * np.exp(-((x - np.array(higher)) ** 2).sum())

    assert alone(cost, 2, lb=0, ub=4, start=1).solve().x == pytest.approx(higher, abs=0.05)
