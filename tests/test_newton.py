"""The interior method on games that are not convex, and best responses in nonlinear games."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import brentq

import equilib
from benchmarks.nonlinear.cars import cars
from equilib import Model
from equilib.algorithms import BestResponse
from tests.helpers import LINSOLVERS


def alone(size, cost, *rules, **options):
    model = Model()
    player = model.player("one")
    x = player.variable("x", size, **options)
    player.minimize(cost(x))
    for k, rule in enumerate(rules):
        player.constrain(f"rule {k}", rule(x))
    return model, x


def climate(regions=3, periods=20):
    """Regions invest and abate, and all suffer from the warming (after Nordhaus and Yang, 1996)."""
    rng, model, t = np.random.default_rng(0), Model(), np.arange(periods)
    players = [model.player(f"region {i}") for i in range(regions)]
    outputs, emissions = [], 0
    for region in players:
        capital = region.variable("capital", periods, lb=1)
        invested = region.variable("investment", periods, lb=0)
        abated = region.variable("abatement", periods, lb=0, ub=1)
        before = np.concatenate([[rng.uniform(5, 40)], capital[:-1]])
        region.constrain("growth", capital == 0.59 * before + 5 * invested)
        gross = rng.uniform(2, 9) * 1.08**t * before**0.3
        outputs.append((gross * (1 - 0.07 * abated**2.6), invested))
        emissions = emissions + 0.8 * 0.93**t * (1 - abated) * gross
    warming = 3 * np.log2(1.4 + np.tril(0.97 ** (t[:, None] - t)) @ emissions / 430)
    for region, (net, invested) in zip(players, outputs, strict=True):
        consumed = region.variable("consumption", periods, lb=0.01)
        region.constrain("output", consumed + invested == net / (1 + 0.004 * warming**2))
        region.minimize(0.93**t @ consumed**-0.45)
    return model


def solved(model, *methods, **options):
    solution = model.solve(*methods, **options)
    assert solution.solved, solution.message
    assert not any("went on" in note for note in solution.notes)  # No saddle had to be left.
    return solution


@pytest.mark.parametrize("coupling", [0, 0.1], ids=["potential", "none"])
def test_each_players_curvature_is_corrected(coupling):
    # The gradients vanish at 0 too, which Newton's plain steps would go to. No costs are given.
    gradients = [lambda x: x[0] ** 3 - x[0], lambda x: x[1] ** 3 - x[1] * (1 + coupling * x[0])]
    solution = equilib.solve(equilib.NonlinearGame(gradients, [1, 1]), "newton", start=[0.2, -0.2])
    assert solution.x == pytest.approx([1, -((1 + coupling) ** 0.5)])
    plain = equilib.NonlinearVI(lambda x: np.array([g(x) for g in gradients]), 2)
    assert equilib.solve(plain, "newton", start=[0.2, -0.2]).x == pytest.approx([0, 0], abs=1e-8)


@pytest.mark.parametrize("linsolver", LINSOLVERS)
def test_hock_schittkowski_71(linsolver):
    rules = (lambda x: x.prod() >= 25), (lambda x: x @ x == 40)
    model, x = alone(
        4, lambda x: x[0] * x[3] * x[:3].sum() + x[2], *rules, lb=1, ub=5, start=[1, 5, 5, 1]
    )
    solution = solved(model, "newton", linsolver)
    assert solution.value(x) == pytest.approx([1, 4.7429994, 3.8211503, 1.3794082], abs=1e-6)
    assert solution.iterations <= 20


@pytest.mark.parametrize("unit", [1e-3, 1, 300, 1e4])
@pytest.mark.parametrize("money", [1e-6, 1e6])
def test_a_start_where_demand_has_faded(unit, money):
    model, x = alone((), lambda p: -money * (unit * p - 2) * np.exp(-unit * p), lb=0)
    solution = solved(model, "newton")
    assert unit * solution.value(x) == pytest.approx(3)
    assert solution.iterations <= 30


def test_a_constraint_with_no_slope_at_the_start():
    case = cars(2, 10, guess=False)
    assert case.check(solved(case.model, "newton")) <= 1e-6


def test_restoration_leads_over_a_minimum_of_the_residual():
    problem = equilib.NonlinearVI(lambda x: x**3 - 3 * x + 3, 1)
    solution = equilib.solve(problem, "newton", start=[2.0])
    assert solution.x == pytest.approx([brentq(lambda x: x**3 - 3 * x + 3, -3, -2)])


def test_a_bound_that_holds_at_no_price_takes_few_iterations():
    model, x = alone(3, lambda x: (np.exp(x) - x * [1, 0.5, 2]).sum(), lb=0, start=2)
    solution = solved(model, "newton")
    assert solution.value(x) == pytest.approx([0, 0, np.log(2)], abs=1e-12)
    assert solution.iterations <= 15


def test_a_step_of_a_loop_costs_less_than_a_cold_solve():
    case, work = cars(3, 10, "cross"), []
    for _ in range(8):
        case.advance(solution := solved(case.model))
        work.append(solution.factorizations)
    assert np.mean(work[1:]) <= 0.7 * work[0]


def test_a_new_solve_keeps_the_multipliers_and_so_the_active_set():
    case = cars(3, 10)
    first = solved(case.model)
    case.advance(first)
    warm = solved(case.model)
    without = solved(case.model, start=np.where(np.arange(len(first.x)) < 3 * 60, first.x, 0))
    assert without.x == pytest.approx(warm.x, abs=1e-6)
    assert warm.factorizations <= 3 < without.factorizations


def test_a_distant_origin_costs_no_iterations():
    def iterations(offset):
        model = Model()
        now, car = model.parameter("position", offset), model.player("car")
        x = car.variable("x", 10, start=offset + np.arange(1.0, 11))
        turn = car.variable("turn", 10, lb=-1, ub=1)
        car.constrain("dynamics", x == np.concatenate([[now], x[:-1]]) + np.cos(turn))
        car.minimize(((turn - 0.1) ** 2).sum() + (x[-1] - offset - 9) ** 2)
        return solved(model, "newton").iterations

    assert iterations(1e6) <= iterations(0.0) + 2


def test_states_without_a_guess_first_follow_their_dynamics():
    assert solved(cars(guess=False).model, "newton").iterations <= 20


def test_steps_stay_where_the_linearisation_holds(monkeypatch):
    model = climate()
    solution = solved(model, "newton")
    assert solution.iterations <= 45
    assert solution.verify().max_gain <= 1e-6
    monkeypatch.setattr("equilib.algorithms.nonlinear.trust._MOST_SIGMA", 0.0)
    assert not climate().solve("newton", max_iter=solution.iterations).solved


@pytest.mark.parametrize("origin", [0, 5])
def test_a_start_of_zeros_or_on_bounds_is_no_benchmark(origin, monkeypatch):
    monkeypatch.setattr("equilib.algorithms.nonsmooth.benchmark._homotopy", None)
    wanted = np.r_[2, 3, np.ones(8)]
    problem = equilib.NonlinearVI(lambda x: np.exp(x - origin) - wanted, 10, lb=origin or None)
    solution = equilib.solve(problem, "newton", start=np.full(10, origin))
    assert solution.x == pytest.approx(origin + np.log(wanted))


@pytest.mark.parametrize("form", ["entropy", "shares"])
def test_flows_that_are_tiny_but_not_zero(form):
    model, delays = Model(), np.array([1.0, 2, 60, 200])
    if form == "entropy":
        flow = (drivers := model.player("drivers")).variable("flow", 4, lb=0)
        drivers.minimize(delays @ flow + flow @ flow / 200 + flow @ (np.log(flow) - 1))
        drivers.constrain("demand", flow.sum() == 500)
    else:
        pull = np.exp(-delays - (flow := model.variable("flow", 4, lb=0)) / 100)
        model.pair(flow, flow - 500 * pull / pull.sum())
    solution = solved(model, "newton")
    pull = np.exp(-delays - solution.value(flow) / 100)
    assert solution.value(flow) == pytest.approx(500 * pull / pull.sum(), rel=1e-6, abs=0)
    assert solution.iterations <= 25


def test_a_weak_contestant_spends_next_to_nothing():
    model, prizes = Model(), np.array([90.0, 80, 18])
    players = [model.player(f"player {i}") for i in range(3)]
    efforts = [player.variable("effort", lb=0) for player in players]
    for player, prize, effort in zip(players, prizes, efforts, strict=True):
        player.maximize(prize * effort**0.99 / sum(e**0.99 for e in efforts) - effort)
    x = (solution := solved(model, "newton")).x
    shares = x**0.99 / (x**0.99).sum()
    assert x == pytest.approx(0.99 * prizes * shares * (1 - shares), rel=1e-7, abs=0)
    assert 0 < x[2] < 1e-30
    assert solution.iterations <= 25


@pytest.mark.parametrize("linsolver", ["ldl", "amg-gmres"])
def test_iterative_solvers_take_a_models_multipliers_for_rows(linsolver):
    direct, iterative = (solved(cars(2, 18).model, "newton", name) for name in ("ldu", linsolver))
    assert iterative.x == pytest.approx(direct.x, abs=1e-6)
    assert iterative.iterations <= direct.iterations + 1


def test_best_responses_merge():
    case = cars(3, 10)
    assert case.check(solved(case.model, "best-response")) <= 1e-6


def test_multipliers_that_are_only_residue():
    case = cars(2, 20, "cross")
    for _ in range(4):
        case.advance(solved(case.model, "newton"))


def test_a_start_that_has_decayed_to_nothing():
    model, x = alone(3, lambda x: np.cosh(x - [0, 0, 1]).sum(), lambda x: x[0] == np.sin(x[1]))
    start = [1e-320, 3e-318, 0.5, 1e-319]
    assert solved(model, "newton", start=start).value(x) == pytest.approx([0, 0, 1], abs=1e-9)


def test_an_activity_shuts_down_after_a_shock():
    # Two producers with rising costs, and the price. The benchmark is (1, 1, 2).
    def F(z):
        return np.array([1 + z[0] ** 2 - z[2], 4 + z[1] ** 2 - z[2], z[0] + z[1] - 4 / z[2]])

    solution = equilib.solve(equilib.mcp(F, 0, np.inf, n=3), start=[1, 1, 2])
    made = brentq(lambda q: q * (1 + q * q) - 4, 0, 2)
    assert solution.x == pytest.approx([made, 0, 4 / made])
    assert solution.iterations <= 20


def contest(count, cap=None):
    """Tullock's, with prizes near 1. Also its equilibrium, from the total effort."""
    model, prizes = Model(), np.linspace(1, 1.5, count)
    players = [model.player(f"player {i}") for i in range(count)]
    efforts = [player.variable("effort", lb=0) for player in players]
    total = model.aggregate("total", sum(efforts))
    for player, prize, effort in zip(players, prizes, efforts, strict=True):
        player.maximize(prize * effort / total - effort)

    def shares(total, price):
        return np.maximum(1 - (1 + price) * total / prizes, 0)

    if cap is None:
        whole = brentq(lambda t: shares(t, 0).sum() - 1, 1e-9, 2)
        return model, whole * shares(whole, 0)
    model.shared("cap", sum(efforts) <= cap)
    return model, cap * shares(cap, brentq(lambda p: shares(cap, p).sum() - 1, 0, 100))


@pytest.mark.parametrize(("count", "cap"), [(3, None), (3, 0.5), (60, None), (60, 0.5)])
def test_best_responses_in_a_contest(count, cap):
    model, expected = contest(count, cap)
    assert solved(model, "best-response").x == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("order", ["gauss-seidel", "jacobi"])
def test_a_round_is_one_of_exact_responses(order):
    gradients = [lambda x: np.exp(x[0]) - 2 - x[1], lambda x: x[1] ** 3 - x[0]]
    game, seen = equilib.NonlinearGame(gradients, [1, 1]), []
    method = BestResponse(order=order)
    equilib.solve(game, method, start=[8, 1], max_iter=1, callback=lambda p: seen.append(p.x))
    assert seen[-1] == pytest.approx([np.log(3), 2 if order == "jacobi" else np.cbrt(np.log(3))])


def test_best_responses_with_a_market_and_a_nonlinear_constraint():
    model = Model()
    price, firm = model.variable("price", lb=0, start=1), model.player("firm")
    made, hired = firm.variable("made", lb=0), firm.variable("hired", lb=0)
    firm.maximize(price * made - hired)
    firm.constrain("technology", made <= np.sqrt(hired))
    model.pair(price, made - 8 / price)
    with pytest.raises(equilib.UnsupportedProblem, match="quadratic game"):
        model.solve(BestResponse(shared="constraints"))
    assert solved(model, "best-response").value(price) == pytest.approx(4)


@pytest.mark.slow
def test_auto_falls_back_on_best_responses_in_a_large_game_that_is_not_monotone():
    rng, line = np.random.default_rng(0), sp.diags([1.0, 1.0], [-1, 1], shape=(45, 45))
    S, wish = sp.csr_array(sp.kronsum(line, line)), rng.uniform(0.8, 1.2, 45**2)
    S.data *= 0.6 * rng.uniform(0.8, 1.2, S.nnz)
    W = sp.csr_array(sp.eye(len(wish)) + S)
    game = equilib.QuadraticGame.from_pseudogradient(W, -wish, sizes=[1] * len(wish), lb=0)
    solution = equilib.solve(game)
    assert (solution.status, solution.algorithm) == ("solved", "best-response")
    assert solution.x == pytest.approx(np.maximum(wish - S @ solution.x, 0), abs=1e-6)


@pytest.mark.slow
def test_long_play_is_finished_on_its_active_set():
    game = equilib.problems.power(4, buses=6)
    solution = equilib.solve(game, "best-response")
    assert solution.solved
    assert game.verify(solution.x).max_gain <= 1e-6


@pytest.mark.parametrize("which", range(3))
def test_an_economy_with_players_moves_to_the_equilibrium_near_its_benchmark(which):
    """Two CES consumers have three equilibria, and the middle one is unstable."""
    tastes, elasticity = np.array([[1024.0, 1], [1, 1024]]), 0.2
    before = np.array([[12.0, 1], [1, 12]])
    after = before * [[1.02], [1]]

    def demands(price, endowments):
        prices = np.array([price, 1])
        shares = (tastes / prices) ** elasticity
        return shares * (endowments @ prices / (shares @ prices))[:, None]

    def equilibrium(endowments):
        def excess(price):
            return (demands(price, endowments) - endowments)[:, 0].sum()

        grid = np.geomspace(1e-3, 1e3, 400)
        k = np.flatnonzero(np.diff(np.sign([excess(price) for price in grid])))[which]
        return brentq(excess, grid[k], grid[k + 1])

    model, power, bought = equilib.Model(), 1 - 1 / elasticity, 0
    price = model.variable("price", lb=0, start=(benchmark := equilibrium(before)))
    for i, start in enumerate(demands(benchmark, before)):
        consumer = model.player(f"consumer {i}")
        x = consumer.variable("x", 2, lb=0, start=start)
        consumer.maximize(np.log(tastes[i] @ x**power) / power)
        consumer.constrain("budget", price * (x[0] - after[i, 0]) + x[1] <= after[i, 1])
        bought += x[0]
    model.pair(price, after[:, 0].sum() - bought)
    assert model.solve().value(price) == pytest.approx(equilibrium(after))
