"""Solved, infeasible and unsolvable problems, in any units."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import equilib
from equilib import AffineVI, QuadraticGame, problems
from equilib.testing import monotone_games
from tests.helpers import AFFINE, daqp_answer, distance, full

SEEDS = st.integers(0, 10**6)
SECOND_ORDER = ["auto", "pd-ipm", "log-ipm"]


def rescaled(p, rng):
    """The same problem with costs, rows and variables in wild units; and x's unit."""
    u, a, g, (c,) = (10.0 ** rng.choice([-8, 0, 8], k) for k in (p.n, len(p.b), len(p.h), 1))
    rows = {
        "A": a[:, None] * full(p.A) * u,
        "b": a * p.b,
        "G": g[:, None] * full(p.G) * u,
        "h": g * p.h,
    }
    return AffineVI(
        c * np.outer(u, u) * full(p.W), c * u * p.f, lb=p.lb / u, ub=p.ub / u, **rows
    ), u


def made_infeasible(p, rng):
    A = rng.standard_normal((rng.integers(1, 4), p.n))
    b, mix = rng.standard_normal(len(A)), rng.uniform(0.5, 2, len(A))
    margin = 10.0 ** rng.integers(-3, 1)
    return p.replace(A=np.r_[p.A, A, [-mix @ A]], b=np.r_[p.b, b, -mix @ b - margin])


def unsolvable(rng):
    """X is unbounded along d, and F(x)'d = -1 everywhere."""
    n = rng.integers(2, 9)
    d, (B, K, A) = rng.standard_normal(n), rng.standard_normal((3, n, n))
    away = np.eye(n) - np.outer(d, d) / (d @ d)
    W, f = away @ (B @ B.T + K - K.T) @ away, away @ rng.standard_normal(n) - d / (d @ d)
    A, lb = A * np.sign(A @ d)[:, None], np.where(d > 0, -1, -np.inf)
    return QuadraticGame(W, f, [1] * n, A=A, b=rng.random(n), lb=lb)


def check_certificate(p, solution):
    c = solution.certificate
    A, G, W = full(p.A), full(p.G), full(p.W)
    d = np.zeros(p.n) if solution.status == "infeasible" else c.direction
    assert min(np.r_[c.nu, c.nu_lb, c.nu_ub]) >= 0
    size = abs(W.T) @ abs(d) + abs(A.T) @ c.nu + abs(G.T) @ abs(c.lam)
    assert (abs(W.T @ d + A.T @ c.nu + G.T @ c.lam + c.nu_lb - c.nu_ub) <= 1e-8 * size).all()
    low, high = c.nu_lb > 0, c.nu_ub > 0
    value = (
        p.f @ d + p.b @ c.nu + p.h @ c.lam - p.lb[low] @ c.nu_lb[low] + p.ub[high] @ c.nu_ub[high]
    )
    assert value == pytest.approx(-1, abs=1e-5)
    if solution.status == "no_solution":
        assert (A @ d >= -1e-8 * abs(A) @ abs(d)).all()
        assert (d[np.isfinite(p.lb)] >= 0).all()
        assert (A @ c.x + p.b >= -1e-8 * (abs(A) @ abs(c.x) + abs(p.b))).all()
        assert (c.x >= p.lb).all()


@pytest.mark.parametrize("algorithm", SECOND_ORDER)
@given(monotone_games(), SEEDS)
def test_units_change_neither_answer_nor_verdict(algorithm, planted, seed):
    problem, unit = rescaled(planted.problem, np.random.default_rng(seed))
    solution = equilib.solve(problem, algorithm)
    assert solution.solved
    if planted.sigma:
        assert unit * solution.x == pytest.approx(planted.x, abs=1e-4)


@pytest.mark.parametrize("algorithm", ["pd-ipm", "log-ipm", "douglas-rachford", "fbf"])
@pytest.mark.parametrize(
    "game", [problems.ev_charging(8), problems.market(8), problems.traffic()], ids=repr
)
def test_the_papers_games_in_wild_units(algorithm, game):
    problem, unit = rescaled(game, np.random.default_rng(0))
    solution = equilib.solve(problem, algorithm)
    assert solution.solved
    assert distance(unit * solution.x, equilib.solve(game).x) <= 1e-5


@pytest.mark.parametrize("algorithm", SECOND_ORDER)
@given(monotone_games(sigmas=(1.0,)), st.integers(6, 19))
def test_far_bounds_do_no_harm(algorithm, planted, power):
    game, far = planted.problem, 10.0**power
    boxed = game.replace(lb=np.maximum(game.lb, -far), ub=np.minimum(game.ub, far))
    solution = equilib.solve(boxed, algorithm)
    assert solution.solved
    assert solution.x == pytest.approx(planted.x, abs=1e-4)


@pytest.mark.parametrize("algorithm", SECOND_ORDER)
@pytest.mark.parametrize("curvature", [1e-9, 1e-12, 1e-16, 1e-24])
@pytest.mark.parametrize("kind", ["packing", "covering", "boxed"])
def test_a_faint_regulariser_does_not_set_the_units(algorithm, curvature, kind):
    rng = np.random.default_rng(0)
    sign, ub = (1 if kind == "covering" else -1), (0.1 if kind == "boxed" else None)
    A, b, f = sign * rng.random((15, 30)), -sign * (1 + rng.random(15)), sign * rng.random(30)
    solution = equilib.solve(AffineVI(curvature * np.eye(30), f, A=A, b=b, lb=0, ub=ub), algorithm)
    assert solution.solved
    assert solution.x == pytest.approx(linprog(f, -A, b, bounds=(0, ub)).x, abs=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_an_answer_far_from_the_origin_keeps_its_digits(seed):
    near, shift = problems.dense(40, seed=seed, sigma=0.1), np.full(40, 1e5)
    moved = {"f": near.f - near.W @ shift, "b": near.b - near.A @ shift}
    far = near.replace(lb=near.lb + shift, ub=None, **moved)
    expected = daqp_answer(near.replace(ub=None))
    assert equilib.solve(far, "pd-ipm").x - shift == pytest.approx(expected, abs=1e-3)


def test_a_large_infeasible_game():
    game = problems.ev_charging(1000, cap=0.2)
    solution = equilib.solve(game)
    c = solution.certificate
    assert solution.status == "infeasible"
    assert abs(game.A.T @ c.nu + c.nu_lb - c.nu_ub).max() <= 1e-9 * c.nu.max()
    assert game.b @ c.nu + game.ub @ c.nu_ub == pytest.approx(-1)


def test_rounding_residue_in_the_data_is_no_conflict():
    problem = AffineVI(
        np.eye(3), [-1, -1, -5], G=[[1, 1, 0], [0, 0, 0]], h=[1e-16, 1e-16], lb=0, ub=9
    )
    solution = equilib.solve(problem, "pd-ipm")
    assert solution.solved
    assert solution.x == pytest.approx([0, 0, 5], abs=1e-8)


@pytest.mark.parametrize("algorithm", SECOND_ORDER)
@given(monotone_games(), SEEDS, st.booleans())
def test_infeasible_problems(algorithm, planted, seed, wild):
    rng = np.random.default_rng(seed)
    problem = made_infeasible(planted.problem, rng)
    problem = rescaled(problem, rng)[0] if wild else problem
    solution = equilib.solve(problem, algorithm)
    assert solution.status == "infeasible"
    check_certificate(problem, solution)


@pytest.mark.parametrize("algorithm", SECOND_ORDER)
@given(SEEDS, st.booleans())
def test_unsolvable_problems(algorithm, seed, wild):
    rng = np.random.default_rng(seed)
    problem = rescaled(unsolvable(rng), rng)[0] if wild else unsolvable(rng)
    solution = equilib.solve(problem, algorithm)
    assert solution.status == "no_solution"
    check_certificate(problem, solution)


@pytest.mark.parametrize("algorithm", AFFINE)
@settings(max_examples=4)
@given(SEEDS)
def test_every_algorithm_reaches_both_verdicts(algorithm, seed):
    rng = np.random.default_rng(seed)
    cases = {"infeasible": made_infeasible(problems.random_game(3, size=2, seed=seed), rng)}
    for status, problem in (cases | {"no_solution": unsolvable(rng)}).items():
        solution = equilib.solve(problem, algorithm)
        assert solution.status == status
        check_certificate(problem, solution)


def test_a_direction_that_needs_multipliers():
    # W d is not zero here, but the bound on x2 keeps F1 = -x2 - 1 negative.
    problem = AffineVI([[0, -1], [1, 0]], [-1, 0], lb=0)
    solution = equilib.solve(problem)
    assert solution.status == "no_solution"
    check_certificate(problem, solution)


def test_the_message_names_the_conflict():
    message = equilib.solve(problems.ev_charging(4, cap=0.1)).message
    assert "'cap'" in message
    assert "of 'car " in message
    rows = {"A": [[1, 0, 0], [1, 1, 0], [0, 0, 1]], "b": [9, -3, 9]}
    message = equilib.solve(AffineVI(np.eye(3), np.zeros(3), ub=1, **rows)).message
    assert "A[1], ub[0], ub[1]." in message


def test_a_slow_run_is_not_called_infeasible():
    assert equilib.solve(problems.dense(30), "fbs", max_iter=50).status == "max_iter"


@pytest.mark.parametrize("seed", range(8))
def test_rounding_far_out_does_not_hide_a_small_conflict(seed):
    rng = np.random.default_rng(seed)
    v = rng.normal(size=3)
    problem = equilib.AffineVI(np.outer(v, v), v + 1e-4 * rng.normal(size=3))
    assert equilib.solve(problem, "pd-ipm").status == "no_solution"
