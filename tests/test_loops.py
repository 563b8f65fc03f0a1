"""Re-solves by pivots, and batches."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import equilib
from benchmarks.models import Platoon
from equilib import AffineVI, Solver, problems, solve
from equilib.testing import monotone_games
from equilib.verdict.batched import BatchJudge, conditions
from equilib.verdict.termination import Judge
from tests.helpers import daqp_answer, full, kkt_error


@pytest.fixture(scope="module")
def steps():
    return [game for _, game in Platoon(3, 10).closed_loop(100)]


def test_a_closed_loop_keeps_its_basis(steps):
    solver = Solver(steps[0])
    solver.solve()
    for game in steps[1:]:
        solver.update(f=game.f, b=game.b)
        found = solver.solve()
        assert (found.algorithm, found.factorizations) == ("lemke", 0)
        np.testing.assert_allclose(found.x, daqp_answer(game), atol=1e-8)
        assert kkt_error(game, found) < 1e-12
    found.x[:] = 0
    assert pickle.loads(pickle.dumps(found)).costs == pytest.approx(solve(game, "pd-ipm").costs)


def test_ten_thousand_resolves_neither_drift_nor_grow(steps):
    solver, held = Solver(steps[0]), []
    cold = [solve(game, "pd-ipm").x for game in steps]
    tracemalloc.start()
    for count, k in enumerate(np.random.default_rng(0).integers(100, size=10_000)):
        solver.update(f=steps[k].f, b=steps[k].b)
        assert abs(solver.solve().x - cold[k]).max() < 1e-9
        if count in (1000, 9999):
            held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] - held[0] < 50_000


def moved(game, rng, size):
    """New vectors, still feasible. Bounds and rows come and go."""
    step = size * rng.normal(size=game.n)
    data = {"f": game.f - game.W @ step + size * rng.normal(size=game.n)}
    data |= {
        "b": game.b - game.A @ step + size * rng.random(len(game.b)),
        "h": game.h - game.G @ step,
    }
    gone = rng.random(game.n) < 0.1
    return data | {"lb": game.lb + step, "ub": np.where(gone, np.inf, game.ub + step)}


@given(monotone_games(), st.sampled_from([1e-4, 0.1, 10]), st.integers(0, 99))
def test_resolves_and_batches_agree_with_cold_solves(planted, size, seed):
    game, rng = planted.problem, np.random.default_rng(seed)
    solver, changes = Solver(game), [moved(game, rng, size) for _ in range(4)]
    batch = solver.solve_batch(**{key: [data[key] for data in changes] for key in changes[0]})
    symmetric = full(game.W) + full(game.W).T
    solver.solve()
    for row, data in enumerate(changes):
        solver.update(**data)
        found, cold = solver.solve(), solve(problem := solver.problem, "pd-ipm")
        if cold.solved:
            assert found.solved
            assert batch.solved[row], batch.message[row]
            assert kkt_error(problem, found) < 1e-6
            assert (
                equilib.check(problem, batch.x[row], nu=batch.nu[row], lam=batch.lam[row]).worst
                <= 1e-8
            )
            for x in found.x, batch.x[row]:
                scale = (abs(symmetric) @ abs(x) + abs(problem.f)).max()
                assert abs(symmetric @ (x - cold.x)).max() <= 1e-4 * scale


@given(monotone_games(), st.sampled_from([0, 1e-15, 1e-11, 1e-8, 1e-3]), st.integers(0, 99))
def test_the_compiled_verdict_is_the_verdict(planted, noise, seed):
    game, found = planted.problem, solve(planted.problem)
    judge, z = Judge(game), np.r_[found.x, found.nu, found.lam]
    z = np.clip(
        z + noise * np.random.default_rng(seed).normal(size=len(z)), judge.lower, judge.upper
    )
    (residuals,), (final,), _ = BatchJudge(judge).examine(conditions(game), z[None])
    assert not final or residuals == pytest.approx(judge.examine(z).residuals, 1e-6, 1e-15)


def test_a_point_that_has_run_away_is_never_the_compiled_verdicts_last_word():
    problem = AffineVI([[1, -1], [-1, 1]], [1, 1])
    found = BatchJudge(Judge(problem)).examine(conditions(problem), np.full((1, 2), 1e20))
    assert not found.is_final[0]


@pytest.mark.parametrize("make", [problems.traffic, lambda: problems.market(5)])
def test_dependent_rows_and_flat_costs_still_pivot(make):
    solver = Solver(game := make())
    first = solver.solve()
    solver.update(f=game.f * np.linspace(0.9, 1.1, game.n))
    found = solver.solve()
    assert (found.algorithm, found.status) == ("lemke", "solved")
    assert kkt_error(solver.problem, found) < 1e-10
    assert ("not unique" in found.notes[-1]) == ("not unique" in first.notes[-1])


def test_pivots_that_fail_show_in_the_notes(monkeypatch):
    solver = Solver(AffineVI(np.eye(2), [1, 1], A=[1, 1], b=0, ub=1))
    assert solver.solve().solved
    monkeypatch.setattr("equilib.driver.pivots.certify", lambda *_, **__: None)
    solver.update(b=-3)
    found = solver.solve()
    assert found.status == "infeasible"
    assert "fell back" in found.notes[0]
    solver.update(b=-1)
    assert solver.solve().x == pytest.approx([0.5, 0.5])


def test_named_methods_are_never_replaced_by_pivots(steps):
    for options in {"algorithm": "pd-ipm"}, {"linsolver": "ldu"}, {"max_iter": 50}:
        solver = Solver(steps[0], **options)
        assert {solver.solve().algorithm, *solver.solve_batch(f=[steps[1].f]).algorithm} == {
            "pd-ipm"
        }


def test_a_large_resolve_on_the_same_active_set_keeps_its_factors():
    solver = Solver(game := problems.ev_charging(100))
    solver.solve()
    solver.update(f=game.f * (1 + 1e-9))
    assert (solver.solve().algorithm, solver.solve().factorizations) == ("pd-ipm", 0)


@pytest.mark.parametrize("make", [lambda: problems.market(4), lambda: problems.ev_charging(100)])
def test_one_failure_in_a_batch_touches_no_other(make):
    game = make()
    f, b = game.f * np.linspace(1, 2, 5)[:, None], np.tile(game.b, (5, 1))
    f[0, 3], b[2, -1] = np.nan, -1e4
    before = f.copy()
    batch, alone = (Solver(game, threads=count).solve_batch(f=f, b=b) for count in (2, 1))
    assert list(batch.status) == ["numerical_error", "solved", "infeasible", "solved", "solved"]
    assert "f[3] is NaN" in batch.message[0]
    np.testing.assert_array_equal(batch.x, alone.x)
    np.testing.assert_array_equal(f, before)
    np.testing.assert_allclose(batch.x[3], solve(game.replace(f=f[3])).x, atol=1e-7)


def test_a_batch_of_nonlinear_problems_and_bad_batches():
    solver = Solver(equilib.mcp(lambda x: x**3 - 8, 0, 9, n=1))
    np.testing.assert_allclose(solver.solve_batch(ub=[[1], [5]]).x, [[1], [2]])
    solver = Solver(AffineVI(sp.eye_array(2), [1, 1], lb=0))
    assert solver.solve_batch(f=np.empty((0, 2))).x.shape == (0, 2)
    for data, words in (
        ({"f": np.ones((3, 3))}, "shape"),
        ({"f": np.ones((3, 2)), "lb": [[0, 0]]}, "rows"),
    ):
        with pytest.raises(equilib.InvalidProblem, match=words):
            solver.solve_batch(**data)


@pytest.mark.parametrize(("n", "algorithm"), [(70, "lemke"), (130, "pd-ipm")])
def test_a_cold_solve_pivots_only_where_that_is_cheaper(n, algorithm):
    problem = problems.dense(n)
    solution = solve(problem)
    assert solution.algorithm == algorithm
    assert kkt_error(problem, solution) <= 1e-8
