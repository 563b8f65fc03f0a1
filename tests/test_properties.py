"""What must hold on any monotone game."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import equilib
from equilib import testing
from equilib.testing import monotone_games
from tests.helpers import AFFINE, LINSOLVERS, full, kkt_error

SEEDS = st.integers(0, 1000)


@pytest.mark.parametrize("linsolver", LINSOLVERS)
@pytest.mark.parametrize(
    "algorithm", ["pd-ipm", "log-ipm", "douglas-rachford", "lemke", "newton", "semismooth"]
)
@given(monotone_games())
def test_algorithms_by_linear_solvers(algorithm, linsolver, planted):
    game, x, sigma = planted
    solution = equilib.solve(game, algorithm, linsolver)
    assert solution.solved
    assert kkt_error(game, solution) <= 1e-7
    if sigma:
        assert solution.x == pytest.approx(x, abs=1e-3 if sigma < 1 else 2e-4)


@pytest.mark.parametrize("algorithm", ["fbs", "fbf", "best-response"])
@settings(max_examples=20)
@given(monotone_games())
def test_first_order_methods_never_claim_a_wrong_point(algorithm, planted):
    solution = equilib.solve(planted.problem, algorithm, max_iter=1000)
    assert solution.status not in ("infeasible", "no_solution")
    assert not solution.solved or kkt_error(planted.problem, solution) <= 1e-7


@pytest.mark.parametrize("algorithm", [*AFFINE, "bush"])
def test_built_in_algorithms_conform(algorithm):
    testing.check_algorithm(algorithm)


@pytest.mark.parametrize("linsolver", LINSOLVERS)
def test_built_in_linear_solvers_conform(linsolver):
    testing.check_linsolver(linsolver)


@given(monotone_games(), SEEDS)
def test_the_monotonicity_constant_bounds_every_pair(planted, seed):
    game = planted.problem
    x, y = np.random.default_rng(seed).standard_normal((2, game.n))
    assert game.monotonicity >= planted.sigma - 1e-9
    growth = (game.operator(x) - game.operator(y)) @ (x - y)
    assert growth >= game.monotonicity * (x - y) @ (x - y) - 1e-9


@given(monotone_games(), SEEDS)
def test_the_inequality_holds_at_feasible_points(planted, seed):
    from scipy.optimize import linprog

    game, rng = planted.problem, np.random.default_rng(seed)
    x = equilib.solve(game).x
    value, box = (
        game.operator(x),
        np.c_[np.maximum(game.lb, planted.x - 5), np.minimum(game.ub, planted.x + 5)],
    )
    for cost in (value, *rng.standard_normal((3, game.n))):
        vertex = linprog(cost, -game.A, game.b, game.G, -game.h, bounds=box).x
        assert value @ (vertex - x) >= -1e-5


@given(monotone_games())
def test_no_player_gains_by_deviating(planted):
    check = planted.problem.verify(equilib.solve(planted.problem).x)
    assert max(check.max_gain, check.violation) <= 1e-6


@given(monotone_games(sigmas=(0.01, 1.0)), SEEDS)
def test_reordering_the_players_changes_nothing(planted, seed):
    game = planted.problem
    players = np.random.default_rng(seed).permutation(len(game.players))
    order = np.concatenate([np.arange(game.n)[game.players.spans()[i]] for i in players])
    shuffled = equilib.QuadraticGame(
        full(game.W)[np.ix_(order, order)],
        game.f[order],
        game.players.sizes[players],
        names=[game.players.names[i] for i in players],
        A=game.A[:, order],
        b=game.b,
        G=game.G[:, order],
        h=game.h,
        lb=game.lb[order],
        ub=game.ub[order],
    )
    first, second = equilib.solve(game, "pd-ipm"), equilib.solve(shuffled, "pd-ipm")
    assert second.x == pytest.approx(first.x[order], abs=1e-5)
    assert second.costs == pytest.approx(first.costs, abs=1e-3)
