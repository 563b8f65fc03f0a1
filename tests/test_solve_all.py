"""Several equilibria, against brute force and closed forms."""

import json
import pickle
import sys
from itertools import combinations, product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq, linprog

import equilib
from equilib import AffineVI, lcp, mcp, solve_all
from equilib.cli import main
from equilib.enumeration import search

THREE = lcp([[1, 2], [2, 1]], [-3, -3])


def subsets(n):
    return [list(chosen) for size in range(n + 1) for chosen in combinations(range(n), size)]


def lcp_solutions(M, q):
    found = []
    for support in subsets(len(q)):
        x = np.zeros(len(q))
        x[support] = np.linalg.solve(M[np.ix_(support, support)], -q[support])
        if min(x.min(), (M @ x + q).min()) > -1e-10:
            found.append(x)
    return found


def bimatrix(A, B):
    m, n = np.shape(A)
    W = -np.block([[np.zeros((m, m)), np.array(A)], [np.transpose(B), np.zeros((n, n))]])
    G = np.repeat(np.eye(2), [m, n], axis=1)
    return equilib.QuadraticGame(W, np.zeros(m + n), [m, n], G=G, h=-np.ones(2), lb=0)


def mixture(payoffs, rows, columns):
    """The one mixture of these columns to which all these rows are best replies, or None."""
    k, mix = len(rows), np.zeros(payoffs.shape[1])
    system = np.block([[payoffs[np.ix_(rows, columns)], -np.ones((k, 1))], [np.ones(k), 0]])
    *mix[columns], value = np.linalg.solve(system, np.eye(k + 1)[k])
    return mix if mix.min() >= 0 and (payoffs @ mix).max() < value + 1e-10 else None


def assert_lists(found, expected, units=1.0):
    assert len(found) == len(expected)
    assert all(solution.solved for solution in found)
    for x in expected:
        assert any(np.allclose(units * solution.x, x, 1e-6, 1e-6) for solution in found)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(1, 12), st.booleans(), st.sampled_from([0, 6]))
def test_complementarity_problems_against_brute_force(seed, n, positive, decades):
    rng = np.random.default_rng(seed)
    M, q = rng.normal(size=(n, n)), rng.normal(size=n)
    M, q = (abs(M), -1 - abs(q) / 4) if positive else (M, q)
    rows, units = 10 ** rng.uniform(-decades, decades, (2, n))
    found = solve_all(lcp(rows[:, None] * M * units, rows * q))
    assert found.complete
    assert_lists(found, lcp_solutions(M, q), units)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 6), st.sampled_from([1e-9, 1, 1e9]))
def test_bimatrix_games_against_brute_force(seed, m, n, money):
    A, B = np.random.default_rng(seed).normal(size=(2, m, n))
    expected = []
    for rows, columns in product(subsets(m), subsets(n)):
        if len(rows) == len(columns) > 0 and (y := mixture(A, rows, columns)) is not None:
            expected += [np.r_[x, y] for x in [mixture(B.T, columns, rows)] if x is not None]
    found = solve_all(bimatrix(money * A, B))
    assert found.complete
    assert_lists(found, expected)


def extremes(payoffs, rows, columns):
    """Two ends of the mixtures of these columns to which these rows are best replies."""
    m, n = payoffs.shape
    gains = np.c_[payoffs, -np.ones(m)]
    equal = np.vstack([gains[rows], np.r_[np.ones(n), 0]]), np.eye(len(rows) + 1)[-1]
    bounds = [(0, 1 * (j in columns)) for j in range(n)] + [(None, None)]
    slope = np.r_[np.sqrt(np.arange(2, n + 2)), 0]
    ends = [linprog(side * slope, gains, np.zeros(m), *equal, bounds).x for side in (1, -1)]
    return [] if ends[0] is None else [end[:n] for end in ends]


@pytest.mark.slow
@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_a_degenerate_game_is_complete_only_if_it_has_no_continuum(seed):
    A, B = np.random.default_rng(seed).integers(0, 4, (2, 3, 2)).astype(float)
    points, continuum = set(), False
    for rows, columns in product(subsets(3)[1:], subsets(2)[1:]):
        if (ys := extremes(A, rows, columns)) and (xs := extremes(B.T, columns, rows)):
            ends = {tuple(np.r_[x, y].round(8) + 0.0) for x, y in zip(xs, ys, strict=True)}
            points, continuum = points | ends, continuum or len(ends) > 1
    found = solve_all(bimatrix(A, B))
    assert (found.complete, bool(found.notes)) == (not continuum, continuum)
    if found.complete:
        assert_lists(found, points)


@pytest.mark.parametrize(
    ("problem", "count", "continua"),
    [
        (bimatrix(np.zeros((6, 6)), np.zeros((6, 6))), 1, 1),
        (bimatrix([[1, 0], [0, 0]], [[1, 0], [0, 0]]), 2, 0),
        (bimatrix([[1, 1], [0, 2]], [[1, 1], [0, 2]]), 2, 1),
        (lcp(np.ones((12, 12)), -np.ones(12)), 1, 1),
        (lcp(np.ones((200, 200)), -np.ones(200)), 1, 1),
        (lcp([[0, -1], [0, -1]], [1, 1]), 2, 1),
        (AffineVI([[0, 0], [0, -1]], [0, 0], lb=[-np.inf, -1], ub=[np.inf, 1]), 3, 3),
        (AffineVI([[1, 2], [2, 1]], [-3, -3], lb=0, A=-np.ones((3, 2)), b=[3, 3, 3]), 3, 0),
        (AffineVI([[1, 2], [2, 1]], [-3, -3], lb=0, ub=1e12), 3, 0),
        (mcp(lambda x: np.full(2, x.sum() ** 2 - 1), 0, 5, n=2), 1, 1),
        pytest.param(mcp(lambda x: (x @ x - 1) * x, -3, 3, n=2), 2, 1, marks=pytest.mark.slow),
    ],
)
def test_a_continuum_is_one_member(problem, count, continua):
    found = solve_all(problem)
    assert (len(found), len(found.notes), found.complete) == (count, continua, not continua)
    assert sum("continuum" in " ".join(solution.notes) for solution in found) == continua


@pytest.mark.slow
def test_price_rays_stay_apart_although_they_near_each_other():
    """Only the relative price matters, and three of those clear the market."""

    def excess(p):
        return (
            np.array([p[1], -p[0]]) / p.sum() * np.prod(p[0] / p.sum() - np.array([0.2, 0.5, 0.7]))
        )

    found = solve_all(mcp(excess, 1e-6, np.inf, n=2))
    shares = {round(solution.x[0] / solution.x.sum(), 4) for solution in found}
    assert shares >= {0.2, 0.5, 0.7}


def test_one_solve_settles_a_monotone_problem(monkeypatch):
    monkeypatch.setattr(search, "ActiveSetTree", None)
    units = 10.0 ** np.arange(-6, 7, 6)
    for problem, why in (
        (equilib.problems.ev_charging(30), "strongly monotone"),
        (lcp(np.outer(units, units) * (np.eye(3) + 1), -units), "strongly monotone"),
        (bimatrix([[1, -1], [-1, 1]], [[-1, 1], [1, -1]]), "isolated"),
    ):
        found = solve_all(problem, most=1)
        assert (len(found), found.complete) == (1, True)
        assert why in found.message


@pytest.mark.parametrize("units", [[1e12, 1e12], [1e18, 1e18], [1e15, 1], [1e-15, 1e15]])
def test_a_matrix_that_is_small_only_by_its_units(units):
    found = solve_all(lcp(np.array([[1, -2], [-2, 1]]) / units, [1, 1]))
    assert found.complete
    assert_lists(found, [[0, 0], [1, 1]], 1 / np.array(units))


def test_no_equilibrium():
    for problem in lcp([[-1]], [-1]), AffineVI([[1]], [0], ub=0, A=[[1]], b=[-1]):
        found = solve_all(problem)
        assert (len(found), found.complete) == (0, True)
    found = solve_all(mcp(lambda x: x**2 + 1, -np.inf, np.inf, n=1), time_limit=0.1)
    assert (len(found), found.complete) == (0, False)
    assert repr(found).startswith("0 equilibria. There may be more")


@pytest.mark.parametrize(("allowance", "value"), [("_LEAST_NODES", 1e12), ("_TREE_WORK", 1e5)])
def test_a_tree_that_is_too_large_gives_way_to_deflation(monkeypatch, allowance, value):
    monkeypatch.setattr(search, allowance, value)
    found = solve_all(THREE)
    assert not found.complete
    assert "too many active sets" in found.message
    assert_lists(found, [[0, 3], [1, 1], [3, 0]])


@pytest.mark.slow
@pytest.mark.parametrize("units", [np.ones(4), np.array([1e-6, 1e3, 1e6, 1])])
def test_kojima_and_shindo(units):
    """Their problem of 1986. The second solution is degenerate."""
    rows = [[3, 2, 2, 0, 1, 3, -6], [2, 0, 1, 1, 10, 2, -2], [3, 1, 2, 0, 2, 9, -9]]
    rows = np.array([*rows, [1, 0, 3, 0, 2, 3, -3]])

    def F(x):
        a, b, c, d = units * x
        return rows @ [a * a, a * b, b * b, a, c, d, 1]

    found = solve_all(mcp(F, 0, np.inf, n=4))
    assert_lists(found, [[1, 0, 3, 0], [1.5**0.5, 0, 0, 0.5]], units)
    assert (found.complete, found.notes) == (False, ())


@pytest.mark.parametrize("unit", [1e-9, pytest.param(1e9, marks=pytest.mark.slow)])
def test_roots_that_are_near_each_other_or_far_apart(unit):
    roots = np.array([1, 1.001, 40])
    found = solve_all(mcp(lambda x: np.prod(x / unit - roots, keepdims=True), 0, 100 * unit, n=1))
    assert [solution.x[0] / unit for solution in found] == pytest.approx(roots, 1e-5)


def test_limits_keep_what_was_found():
    game = bimatrix(np.eye(12), np.eye(12))  # It has 4,095.
    found = solve_all(game, most=5)
    assert (len(found), found.complete) == (5, False)
    assert [s.x.tolist() for s in found] == [s.x.tolist() for s in solve_all(game, most=5)]
    found = solve_all(game, time_limit=0.2)
    assert 0 < len(found) < 4095
    assert "time limit" in found.message
    assert len(solve_all(mcp(np.sin, -np.inf, np.inf, n=1), most=7)) == 7
    assert "callback" in solve_all(THREE, callback=lambda _: True).message


@pytest.mark.parametrize(
    "options", [{"most": 0}, {"most": 1.5}, {"time_limit": -1}, {"seed": -1}, {"limit": 3}]
)
def test_bad_limits(options):
    with pytest.raises(equilib.InvalidOption, match=next(iter(options))):
        solve_all(THREE, **options)


def test_progress_shows_on_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr(search, "_QUIET", 0.0)
    solve_all(THREE)
    assert not capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    solve_all(THREE)
    assert "solve_all: 2 found" in capsys.readouterr().err


def test_the_command(tmp_path, capsys):
    equilib.save(bimatrix([[3, 0], [0, 2]], [[2, 0], [0, 3]]), path := str(tmp_path / "game.json"))
    assert main(["solve", path, "--all"]) == 0
    assert "3 equilibria. The list is complete" in (printed := capsys.readouterr().out)
    assert "cost of player 2" in printed
    assert main(["solve", path, "--all", "--most", "2", "--json"]) == 0
    tree = json.loads(capsys.readouterr().out)
    assert (len(tree["equilibria"]), tree["complete"], tree["version"]) == (2, False, 1)
    assert main(["solve", path, "--most", "2"]) == 2
    assert main(["solve", path, "--all", "--output", str(tmp_path / "all.json")]) == 2
    equilib.save(lcp([[-1]], [-1]), path)
    assert main(["solve", path, "--all"]) == 1


def test_a_model_with_network_effects():
    """Each region's use is an S-shaped function of the other's: low, tipping and high."""

    def worth(other):
        return 0.05 + 3 * other**2 / (1 + other**2)

    model = equilib.Model()
    regions = [model.player(name) for name in ("north", "south")]
    uses = [region.variable("use", lb=0) for region in regions]
    for region, own, other in zip(regions, uses, uses[::-1], strict=True):
        region.maximize(worth(other) * own - own**2 / 2)
    before, found = model.solve().x, model.solve_all()
    roots = [brentq(lambda x: worth(x) - x, *ends) for ends in ((0, 0.2), (0.2, 1), (1, 4))]
    assert [solution.value(uses[1]) for solution in found] == pytest.approx(roots)
    assert "There may be more" in repr(found)
    assert model.solve().x == pytest.approx(before)
    assert pickle.loads(pickle.dumps(found))[2].costs == found[2].costs


@pytest.mark.slow
def test_the_generalized_equilibria_on_an_arc_are_one_member():
    model = equilib.Model()
    players = [model.player(name) for name in "ab"]
    x = [player.variable("x", lb=0.1) for player in players]
    for player, own in zip(players, x, strict=True):
        player.minimize((own - 2) ** 2)
        player.constrain("disc", x[0] ** 2 + x[1] ** 2 <= 1)
    found = model.solve_all()
    assert (len(found), len(found.notes)) == (1, 1)


@pytest.mark.slow
def test_a_model_leaves_out_saddles_and_ignores_multipliers():
    model = equilib.Model()
    player = model.player("p")
    x = player.variable("x")
    player.minimize(-(x**4))
    player.constrain("twice", np.stack([x**2, 2 * x**2]) <= [1, 2])
    found = model.solve_all()
    assert [solution.value(x) for solution in found] == pytest.approx([-1, 1])
    assert not found.notes
