from functools import cache

import numpy as np
import pytest

import equilib
from equilib import InvalidOption, UnsupportedProblem, algorithms, problems
from equilib.algorithms import BestResponse, DouglasRachford, ForwardBackward, LogDomainIPM
from tests.helpers import (
    AFFINE,
    LINSOLVERS,
    daqp_answer,
    distance,
    full,
    kkt_error,
    matrix_game,
    regret,
)

GAMES = {
    "ev": lambda: problems.ev_charging(10),
    "market": lambda: problems.market(10),
    "traffic": problems.traffic,
    "away": lambda: problems.ev_charging(10, away=0.2),
    "dense": lambda: problems.dense(60),
}
PAPER = ["ev", "market", "traffic"]


@cache
def game_and_answer(name):
    game = GAMES[name]()
    return game, daqp_answer(game)


@pytest.mark.parametrize("name", GAMES)
@pytest.mark.parametrize("algorithm", ["pd-ipm", "log-ipm", LogDomainIPM(steps="paper"), "lemke"])
def test_second_order_methods_match_daqp(name, algorithm):
    game, answer = game_and_answer(name)
    solution = equilib.solve(game, algorithm)
    assert solution.solved
    assert kkt_error(game, solution) <= 1e-9
    assert distance(solution.x, answer) <= 1e-6


VARIANTS = [
    ForwardBackward(inertia=0.25),
    BestResponse(order="jacobi"),
    DouglasRachford(memory=0, adaptive=False, relaxation=1),
    algorithms.ForwardBackwardForward(restarts=False),
    algorithms.PrimalDualIPM(polish=False, correctors=0),
]


@pytest.mark.parametrize("name", PAPER)
@pytest.mark.parametrize(
    ("algorithm", "linsolver"),
    [(algorithm, "auto") for algorithm in AFFINE + VARIANTS]
    + [(a, s) for a in ("log-ipm", "pd-ipm", "douglas-rachford") for s in LINSOLVERS],
)
def test_every_method_solves_the_papers_games(name, algorithm, linsolver):
    game, answer = game_and_answer(name)
    solution = equilib.solve(game, algorithm, linsolver, tol=1e-7)
    assert solution.solved
    assert kkt_error(game, solution) <= 1e-6
    assert distance(solution.x, answer) <= 1e-4
    assert solution.algorithm == getattr(algorithm, "name", algorithm)
    assert linsolver in ("auto", solution.linsolver)


@pytest.mark.parametrize(
    ("game", "most"),
    [(problems.ev_charging(50), 30), (problems.market(50), 30), (problems.ev_charging(1000), 50)],
)
def test_log_ipm_needs_few_factorizations(game, most):
    solution = equilib.solve(game, "log-ipm")
    assert solution.solved
    assert solution.factorizations <= most


def test_paper_steps_follow_a_transcription_of_algorithm_1():
    game = problems.random_game(3, size=2, shared=3)
    eye, scale = np.eye(game.n), 1 + abs(game.f).max()
    A, b = np.r_[game.A, eye, -eye], np.r_[game.b, -game.lb, game.ub]
    W, f, A, b = full(game.W) / scale, game.f / scale, A / (1 + abs(b))[:, None], b / (1 + abs(b))

    def direction(mu, v):
        Q, r = np.exp(2 * v), np.sqrt(mu)
        x = np.linalg.solve(W + A.T @ (Q[:, None] * A), A.T @ (2 * r * np.exp(v) - Q * b) - f)
        return x, 1 - np.exp(v) * (A @ x + b) / r

    mu, v, expected = 1.0, np.ones(len(b)), []
    while len(expected) < 10:
        d1 = direction(0.25, v)[1] - direction(1, v)[1]
        d0 = direction(1, v)[1] - d1
        low, high = np.sort([(-0.99 - d0) / d1, (0.99 - d0) / d1], axis=0)
        if high.min() >= max(low.max(), 0):
            mu = min(mu, high.min() ** -2)
        for _ in range(2):
            x, dv = direction(mu, v)
            v = v + dv / max(1, abs(dv).max() ** 2 / 1.4)
            expected.append((mu, np.clip(x, game.lb, game.ub)))
    seen = []
    equilib.solve(game, LogDomainIPM(steps="paper", eta_1=2, tau=0), callback=seen.append)
    assert expected[-1][0] < 0.1
    for (mu, x), progress in zip(expected, seen[:10], strict=True):
        assert progress.mu == pytest.approx(mu, rel=1e-5)
        assert progress.x == pytest.approx(x, abs=1e-5)


def test_the_papers_own_stop_is_not_taken_for_solved():
    method = LogDomainIPM(steps="paper", epsilon=1e-4, polish=False)
    solution = equilib.solve(problems.market(5), method)
    assert not solution.solved
    assert solution.history[-1].mu <= 1e-4


@pytest.mark.parametrize("algorithm", ["fbf", "douglas-rachford", "lemke", "pd-ipm", "log-ipm"])
@pytest.mark.parametrize("seed", [0, 1])
def test_zero_sum_games(algorithm, seed):
    costs = np.random.default_rng(seed).standard_normal((20, 20))
    solution = equilib.solve(matrix_game(costs, -costs), algorithm, tol=1e-7)
    assert solution.solved
    assert regret(costs, -costs, solution) <= 1e-5


def test_methods_that_cannot_play_zero_sum_games_say_so():
    costs = np.random.default_rng(0).standard_normal((5, 5))
    game = matrix_game(costs, -costs)
    solution = equilib.solve(game, "fbs")
    assert solution.status == "diverged"
    assert "'fbf'" in solution.message
    solution = equilib.solve(game, BestResponse(damping=0))
    assert solution.status == "diverged"
    assert "cycles" in solution.message


@pytest.mark.parametrize("algorithm", ["lemke", "auto"])
@pytest.mark.parametrize("seed", range(20))
def test_bimatrix_games_even_degenerate_ones(algorithm, seed):
    rng = np.random.default_rng(seed)
    costs = rng.integers(-2, 3, (2, 6, 5)) * 1.0 if seed % 2 else rng.standard_normal((2, 6, 5))
    solution = equilib.solve(matrix_game(*costs), algorithm)
    assert solution.solved
    assert regret(*costs, solution) <= 1e-7


@pytest.mark.parametrize("seed", range(10))
def test_lemke_solves_bimatrix_games_written_as_lcps(seed):
    A, B = np.random.default_rng(seed).uniform(1, 30, (2, 4, 4))
    M = np.block([[0 * A, A], [B, 0 * A]])
    x = equilib.solve(equilib.lcp(M, -np.ones(8)), "lemke").x
    assert np.minimum(x, M @ x - 1) == pytest.approx(0, abs=1e-9)


def test_textbook_best_response_may_stop_at_another_gne():
    game, textbook = problems.harker(), BestResponse(shared="constraints")
    solution = equilib.solve(game, textbook, start=[10, 5])
    assert solution.status == "non_variational"
    assert solution.x == pytest.approx([10, 5])
    assert equilib.solve(game, textbook, start=[4, 8]).x == pytest.approx([5, 9], abs=1e-5)
    assert equilib.solve(game, "best-response", start=[10, 5]).x == pytest.approx([5, 9], abs=1e-5)
    charging = problems.ev_charging(5)
    solution = equilib.solve(charging, textbook)
    check = charging.verify(solution.x)
    assert solution.status == "non_variational"
    assert max(check.max_gain, check.violation) < 1e-7


def test_douglas_rachford_factors_once_unless_it_adapts():
    assert equilib.solve(problems.market(20), DouglasRachford(adaptive=False)).factorizations == 1


def test_mismatches_are_refused_with_what_would_fit():
    with pytest.raises(UnsupportedProblem, match=r"players.*pd-ipm"):
        equilib.solve(problems.braess(), "best-response")
    with pytest.raises(UnsupportedProblem, match=r"affine.*fbs, fbf, newton"):
        equilib.solve(problems.cournot(), "pd-ipm")
    with pytest.raises(UnsupportedProblem, match="cannot use ldu"):
        equilib.solve(problems.harker(), "fbs", "ldu")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: LogDomainIPM(step="paper"), "no option 'step'. Did you mean 'steps'"),
        (lambda: DouglasRachford(relaxation=2), "relaxation=2"),
        (lambda: equilib.solve(problems.harker(), "logipm"), "Did you mean 'log-ipm'"),
        (
            lambda: equilib.solve(problems.harker(), linsolver="amg_gmres"),
            "Did you mean 'amg-gmres'",
        ),
        (lambda: equilib.solve(problems.harker(), 3), "must be a name"),
        (lambda: equilib.solve(problems.harker(), tol=0), "tol=0"),
        (lambda: equilib.solve(problems.harker(), max_iter=-1), "max_iter=-1"),
        (lambda: equilib.solve(problems.harker(), time_limit=float("nan")), "time_limit=nan"),
    ],
)
def test_bad_options(make, message):
    with pytest.raises(InvalidOption, match=message):
        make()


def test_options_are_frozen():
    with pytest.raises(ValueError, match="frozen"):
        LogDomainIPM().steps = "paper"
