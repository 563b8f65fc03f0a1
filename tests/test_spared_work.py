"""Work that a cold affine solve leaves out, since it could change nothing."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import equilib
from equilib import AffineVI, linsolvers, problems
from equilib.kkt.box_vi import BoxVI
from equilib.verdict import runaway
from equilib.verdict.termination import Judge


def spy(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given) or original(*given))
    return calls


def test_a_polished_answer_is_judged_once(monkeypatch):
    verdicts = spy(monkeypatch, Judge, "examine")
    solution = equilib.solve(problems.market(50))
    assert solution.solved
    assert len(verdicts) == 1


@pytest.mark.parametrize("algorithm", ["pd-ipm", "log-ipm"])
def test_a_history_read_later_is_the_one_that_a_callback_sees(algorithm):
    solver, seen = equilib.Solver(game := problems.power(4), algorithm), []
    solution = solver.solve()
    solver.update(f=2 * game.f)
    solver.solve()
    equilib.solve(game, algorithm, callback=seen.append)
    for history in solution.history, pickle.loads(pickle.dumps(solution)).history:
        assert [r.iteration for r in history] == [p.iteration for p in seen]
        assert [r.residual for r in history] == pytest.approx([p.residuals.worst for p in seen])


def test_a_large_problem_keeps_every_fourth_point():
    history = equilib.solve(problems.power(24)).history
    assert [record.iteration for record in history][:3] == [1, 5, 9]


def test_equations_without_bounds_take_one_factorisation():
    W = sp.diags_array([-1.0, 3.0, -0.5], offsets=[-1, 0, 1], shape=(2000, 2000))
    solution = equilib.solve(AffineVI(W, np.ones(2000), G=np.ones(2000), h=-1))
    assert (solution.solved, solution.factorizations) == (True, 1)


@pytest.mark.parametrize(("ub", "is_grouped"), [(10.0, False), (1e9, True), (np.inf, True)])
def test_a_near_bound_spares_the_search_for_a_runaway(monkeypatch, ub, is_grouped):
    groupings = spy(monkeypatch, runaway, "find_groups")
    problem = AffineVI(np.eye(2), [-1, -1], G=[1, -1], h=-2e-8, ub=ub)
    assert Judge(problem).examine(np.array([1 + 1e-8, 1 - 1e-8, 1e-8])).residuals.worst < 1e-12
    assert bool(groupings) == is_grouped


def test_arrays_of_any_layout_reach_the_kernels_that_trust_their_types():
    matrix = BoxVI(problems.market(20), None).matrix
    factors, dense = linsolvers.LDU().analyse(matrix), matrix.tocsr(np.ones(matrix.size)).toarray()
    for kind in np.float64, np.float32, np.int64:
        ones, rhs = (np.repeat(v, 2).astype(kind)[::2] for v in np.ogrid[1:2, : matrix.size])
        factors.factor(matrix, np.broadcast_to(ones, matrix.size))
        assert dense @ factors.solve(rhs, 0.0) == pytest.approx(rhs, abs=1e-8)
        z = rhs[: matrix.n + matrix.m]
        assert matrix.times(z) == pytest.approx(matrix.toarray() @ z)


def test_pivots_prove_a_batchs_infeasible_rows():
    solver = equilib.Solver(AffineVI([[2, 1], [-1, 2]], [-4, -3], A=[[-1, -1]], b=[1], lb=0))
    batch = solver.solve_batch(b=[[1], [-1], [np.nan], [2], [-3]])
    assert list(batch.status) == ["solved", "infeasible", "numerical_error", "solved", "infeasible"]
    assert set(batch.algorithm[[0, 1, 3, 4]]) == {"lemke"}
    assert solver.solve().x == pytest.approx(batch.x[0])
