"""A leader's optima, against published values, closed forms and an exhaustive search."""

import pickle

import numpy as np
import pytest

import equilib
from benchmarks import leaders
from benchmarks.scholtes import Program
from equilib.model.leader import followers
from equilib.model.mpcc import starts
from tests.leader_classics import CLASSICS

QUICK = ("anandalingam_white", "bard_1991", "savard", "yezza", "bard_1988_first")
QUICK += ("clark_westerberg_1990", "outrata_multipliers", "aiyoshi_shimizu_divisions")
EACH = [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CLASSICS]


def taxed(money=1.0, goods=1.0, ub=10.0):
    """Two Cournot firms sell 2 (12 - tax) / 3, so the best tax is half the intercept."""
    model = equilib.Model()
    state, top = model.leader("state"), model.parameter("top", 12.0 * money / goods)
    tax = state.variable("tax", lb=0, ub=ub * money / goods)
    firms = [model.player(name) for name in "ab"]
    sales = [firm.variable("sales", lb=0) for firm in firms]
    total = model.aggregate("total", sum(sales))
    for firm, q in zip(firms, sales, strict=True):
        firm.maximize((top - money / goods**2 * total - tax) * q)
    return model, state, tax, total, top


def revenue(**units):
    model, state, tax, total, top = taxed(**units)
    state.maximize(tax * total)
    return model, tax, top


@pytest.mark.parametrize("name", EACH)
def test_classics_reach_their_published_optima(name):
    solution = leaders.modelled(CLASSICS[name].build).solve()
    assert solution.solved
    assert solution.costs["leader"] == pytest.approx(CLASSICS[name].cost, rel=1e-5, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("build", "sizes", "best"), leaders.SMALL + leaders.LARGE)
def test_families_come_near_their_best_known_values(build, sizes, best):
    solution = leaders.modelled(build, *sizes).solve()
    assert solution.solved
    assert solution.costs["leader"] == pytest.approx(best, rel=1e-3)


def random_bilevel(model, leader, seed, money=1.0, goods=1.0):
    rng, follower = np.random.default_rng(seed), model.player("follower")
    x = leader.variable("x", 2, lb=0, ub=5 * goods) / goods
    y = follower.variable("y", 2, lb=0, ub=5 * goods) / goods
    A, B, c = rng.normal(size=(2, 2)), rng.normal(size=(2, 2)), rng.normal(size=(3, 2))
    follower.minimize(money * (c[0] @ y + seed % 2 * ((y - x) ** 2).sum()))
    follower.constrain("rows", A @ x + B @ y <= 1 + rng.random(2))
    leader.minimize(c[1] @ x + 3 * c[2] @ y)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_random_problems_in_any_units_match_an_exhaustive_search(seed):
    best = Program(random_bilevel, seed).branch_and_bound().cost
    solution = leaders.modelled(
        random_bilevel, seed, 10.0 ** (2 * seed - 5), 10.0 ** (3 - seed)
    ).solve()
    assert solution.solved
    assert solution.costs["leader"] == pytest.approx(best, abs=1e-5)


def test_branch_and_bound_vouches_only_for_a_convex_program():
    convex = leaders.modelled(CLASSICS["clark_westerberg_1990"].build).solve()
    assert "no other branch has a better" in convex.notes[0]
    assert "restarts= tries more" in revenue()[0].solve(restarts=1).notes[0]


def test_each_hour_is_taken_from_the_start_that_is_best_in_it(monkeypatch):
    """Every hour has a worse optimum near 1, where half of all starts end."""
    monkeypatch.setattr(starts.Starts, "probes", lambda *_: [])
    model = equilib.Model()
    leader, follower = model.leader("leader"), model.player("follower")
    x, y = leader.variable("x", 16, lb=-1.5, ub=1.5, start=1), follower.variable("y", 16, lb=-2)
    follower.minimize(((y - x) ** 2).sum())
    leader.constrain("ramps", x[1:] - x[:-1] <= 4)
    leader.minimize(((y**2 - 1) ** 2 + 0.1 * y).sum())
    assert (model.solve().value(x) < 0).all()


@pytest.mark.parametrize(("money", "goods", "ub"), [(1e9, 1e-3, 10), (1e-6, 1e4, 10), (1, 1, 1e9)])
def test_units_and_far_bounds_do_not_matter(money, goods, ub):
    model, tax, _ = revenue(money=money, goods=goods, ub=ub)
    solution = model.solve(restarts=1)
    assert solution.solved
    assert solution.value(tax) == pytest.approx(6 * money / goods, rel=1e-7)


def test_results_by_name_survive_changes_and_copies():
    model, tax, top = revenue()
    first = model.solve(restarts=0)
    top.value = 16
    assert model.solve(restarts=0).value(tax) == pytest.approx(8)
    tax.ub = 3
    assert pickle.loads(pickle.dumps(model)).solve(restarts=0).values["state.tax"] == pytest.approx(
        3
    )
    assert first.verify().max_gain < 1e-8
    copy = pickle.loads(pickle.dumps(first))
    assert copy.costs == pytest.approx({"state": -24, "a": -4, "b": -4})
    assert copy.strategies["state"] == pytest.approx([6])
    assert "local" in first.notes[0]
    assert "leader 'state'" in str(model)
    assert "a.sales" in str(model.diagnose())


def test_gradient_steps_serve_many_followers_and_only_those(monkeypatch):
    few = revenue()[0].solve(restarts=0)
    monkeypatch.setattr(followers, "_MANY", 1)
    monkeypatch.setattr(followers, "_MANY_FOR_EACH", 1)
    model, state, tax, total, _ = taxed()
    state.maximize(tax * total)
    state.constrain("supply", total >= 5)
    many = model.solve(restarts=0)
    assert ("SLSQP" in few.notes[-1], "SLSQP" in many.notes[-1]) == (False, True)
    assert many.value(tax) == pytest.approx(4.5)


def test_a_leader_may_set_a_bound_and_weigh_a_market_price():
    model = equilib.Model()
    owner, firm = model.leader("owner"), model.player("firm")
    capacity, price = owner.variable("capacity", lb=0), model.variable("price", lb=0)
    q = firm.variable("q", lb=0, ub=capacity)
    firm.maximize((price - 2) * q)
    model.pair(price, q - (10 - price))
    owner.maximize((price - 2) * q - capacity)
    assert model.solve(restarts=0).value(capacity) == pytest.approx(3.5)


@pytest.mark.parametrize(("least", "share"), [(7, 1), (0.1, 1 / 3), (0.7, 1 / 7)])
def test_a_followers_bounds_may_cross_at_other_choices(least, share):
    model = equilib.Model()
    owner, firm = model.leader("owner"), model.player("firm")
    size = owner.variable("size", lb=0, ub=10)
    firm.minimize(firm.variable("q", lb=least, ub=share * size))
    owner.minimize(size)
    solution = model.solve(restarts=0)
    assert solution.solved
    assert solution.value(size) == pytest.approx(least / share)


def test_potentials_that_nothing_decides_are_no_sign_of_an_unbounded_payoff():
    """The tolled road of length 1 + 1 is used until it costs the 9 of the direct one."""
    model = equilib.Model()
    owner, fleet = model.leader("owner"), model.player("fleet")
    toll, flow = owner.variable("toll", lb=0, ub=30), fleet.variable("flow", 3, lb=0)
    fleet.minimize(flow @ [1, 1, 9] + toll * flow[0])
    fleet.constrain("nodes", np.array([[1, 0, 1], [-1, 1, 0], [0, -1, -1]]) @ flow == [10, 0, -10])
    owner.maximize(toll * flow[0])
    solution = model.solve(restarts=2)
    assert solution.solved
    assert solution.costs["owner"] == pytest.approx(-70)


def test_a_leader_without_variables_picks_its_favourite_equilibrium():
    model = equilib.Model()
    player = model.player("indifferent")
    y = player.variable("y", 2, lb=0)
    player.maximize(y.sum())
    player.constrain("budget", y.sum() <= 1)
    model.leader("picker").minimize((y[0] - 0.9) ** 2)
    assert model.solve(restarts=1).value(y) == pytest.approx([0.9, 0.1])


def test_a_start_without_restarts_gives_the_optimum_near_it():
    model = leaders.modelled(CLASSICS["clark_westerberg_1990"].build)
    assert model.solve(start={"leader.x": 3.1}, restarts=0).costs["leader"] == pytest.approx(9)


@pytest.mark.parametrize(("curved", "proved"), [(False, True), (True, False)])
def test_no_feasible_choice(curved, proved):
    model, state, tax, total, _ = taxed()
    state.minimize(tax)
    state.constrain("too much", total**2 >= 81 if curved else total >= 9)
    solution = model.solve(restarts=1)
    assert solution.status == "infeasible"
    assert "no feasible choice" in solution.message
    assert ("not proved" not in solution.message) == proved


@pytest.mark.parametrize(
    "payoff", [lambda t: t, lambda t: t**2, np.log1p, lambda t: np.sqrt(1 + t)]
)
def test_an_unbounded_payoff(payoff):
    model, state, tax, total, _ = taxed(ub=np.inf)
    state.maximize(payoff(tax) - total)
    solution = model.solve(restarts=1)
    assert solution.status == "no_solution"
    assert "unbounded" in solution.message


@pytest.mark.slow
def test_an_inelastic_demand_has_no_best_price():
    model = equilib.Model()
    seller, buyer = model.leader("seller"), model.player("buyer")
    price, q = seller.variable("price", lb=1), buyer.variable("q", lb=0)
    buyer.maximize(-100 / q - price * q)
    seller.maximize((price - 2) * q)
    assert model.solve(restarts=0).status in ("no_solution", "inaccurate")


def test_units_come_from_an_equilibrium_and_not_from_a_flat_start():
    model = equilib.Model()
    seller, buyer = model.leader("seller"), model.player("buyer")
    price, x = seller.variable("price", lb=0), buyer.variable("x", lb=0)
    buyer.maximize((10 - price) * x - 1000 * (x / 5000) ** 5)
    seller.maximize(price * x)
    assert model.solve(restarts=1).value(price) == pytest.approx(8)


def test_a_far_optimum_is_not_unbounded():
    model, state, tax, _, _ = taxed(ub=np.inf)
    state.maximize(tax - tax**2 / 2e11)
    solution = model.solve(restarts=1)
    assert solution.solved
    assert solution.value(tax) == pytest.approx(1e11)


def test_a_budget_is_met_on_the_good_side_of_the_laffer_curve():
    model, state, tax, total, _ = taxed(ub=np.inf)
    state.maximize(total)
    state.constrain("budget", tax * total == 18)
    assert model.solve().value(tax) == pytest.approx(3)


def test_followers_that_are_not_convex():
    def model_with(cost):
        model = equilib.Model()
        leader, follower = model.leader("leader"), model.player("follower")
        x, y = leader.variable("x", lb=-0.1, ub=0.1), follower.variable("y", lb=-2, ub=2)
        follower.minimize(cost(y) + x * y)
        leader.minimize(x**2 + y**2)
        return model

    with pytest.raises(equilib.InvalidProblem, match="not convex"):
        model_with(lambda y: -(y**2)).solve(restarts=0)
    solution = model_with(lambda y: (y**2 - 1) ** 2).solve(restarts=2)  # The hilltop is tempting.
    assert solution.status == "saddle" or (solution.solved and solution.verify().max_gain < 1e-6)


def test_limits_and_callbacks():
    seen = []
    assert revenue()[0].solve(time_limit=0).status == "time_limit"
    limited = revenue()[0].solve(max_iter=1)
    assert (limited.status, limited.iterations) == ("max_iter", 1)
    stopped = revenue()[0].solve(callback=lambda progress: seen.append(progress.x) or True)
    assert (stopped.status, len(seen), seen[0].shape) == ("stopped", 1, stopped.x.shape)


def test_what_cannot_work_is_refused():
    model, state, tax, total, top = taxed()
    for call, words in [
        (model.solve, "no objective"),
        (lambda: model.leader("rival"), "only one"),
        (lambda: model.player("state"), "already"),
        (lambda: abs(tax - top), "not smooth"),
    ]:
        with pytest.raises(equilib.InvalidProblem, match=words):
            call()
    state.maximize(tax * total)
    for call in (
        model.problem,
        model.solve_all,
        lambda: model.solve(restarts=0).derivative(tax, top),
    ):
        with pytest.raises(equilib.UnsupportedProblem, match="leader"):
            call()
    with pytest.raises(equilib.InvalidOption, match="restarts"):
        model.solve(restart=3)
    state.variable("idle")
    with pytest.raises(equilib.InvalidProblem, match="idle"):
        model.solve()
