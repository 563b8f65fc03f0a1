"""The sparse factorisation on many shapes, its threads, and the choices that rest on its counts."""

import multiprocessing
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import equilib
from equilib import problems
from equilib.linsolvers.elimination.ordering import plan_for
from equilib.linsolvers.ldu import LDU
from tests.helpers import full, kkt_error


def pattern(shape, n, rng):
    rows = rng.integers(n, size=3 * n)
    columns = {
        "tangle": rng.integers(n, size=3 * n),
        "band": np.minimum(rows + rng.integers(1, 30, 3 * n), n - 1),
        "hubs": (n * rng.random(3 * n) ** 6).astype(int),
        "blocks": np.minimum(rows // 40 * 40 + rng.integers(40, size=3 * n), n - 1),
    }[shape]
    return sp.csr_array((rng.normal(size=3 * n), (rows, columns)), shape=(n, n))


@given(
    st.sampled_from(["tangle", "band", "hubs", "blocks"]),
    st.integers(2, 700),
    st.booleans(),
    st.integers(0, 6),
    st.integers(0, 2**16),
)
def test_ldu_agrees_with_a_dense_solve(shape, n, symmetric, rows, seed):
    rng = np.random.default_rng(seed)
    S = pattern(shape, n, rng)
    S = S + S.T if symmetric else S
    W = S + sp.diags_array(1 + abs(S).sum(axis=0) + abs(S).sum(axis=1))
    G, f = rng.normal(size=(min(rows, n // 2), n)), rng.normal(size=n)
    h = rng.normal(size=len(G))
    whole = np.block([[W.toarray(), -G.T], [G, np.zeros((len(G),) * 2)]])
    solution = equilib.solve(equilib.AffineVI(W, f, G=G, h=h), "pd-ipm", "ldu")
    assert solution.x == pytest.approx(np.linalg.solve(whole, -np.r_[f, h])[:n], abs=1e-7)
    assert solution.factorizations <= 3  # Refinement must not be hiding wrong factors.


LARGE = {
    "players": lambda: problems.ev_charging(3000),
    "periods": lambda: problems.power(100),
    "scenarios": lambda: problems.scenarios(2000),
    "mesh": lambda: problems.grid(16),
}


@pytest.mark.parametrize("shape", LARGE)
def test_the_answer_does_not_depend_on_the_threads(shape):
    problem = LARGE[shape]()
    alone, *others = (equilib.solve(problem, linsolver="ldu", threads=k) for k in (1, 2, 5))
    assert kkt_error(problem, alone) < 1e-7
    assert all(np.array_equal(alone.x, other.x) for other in others)


def answer(cars):
    return equilib.solve(problems.ev_charging(cars), threads=2).x


def test_concurrent_solves_do_not_mix():
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(answer, (3000, 3001, 3000)))
    assert np.array_equal(together[0], together[2])
    assert np.array_equal(together[1], answer(3001))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_worker_can_use_threads():
    before = answer(3000)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert np.array_equal(pool.apply_async(answer, (3000,)).get(120), before)


@pytest.mark.parametrize("threads", [0, -1, 1.5, "all"])
def test_threads_must_be_a_count(threads):
    with pytest.raises(equilib.InvalidOption, match="threads"):
        equilib.solve(problems.harker(), threads=threads)


def test_multigrid_is_chosen_for_diffusion_and_not_for_a_tangle():
    assert equilib.solve(problems.grid(28)).linsolver == "amg-gmres"
    S = pattern("tangle", 2500, np.random.default_rng(0))
    tangle = equilib.AffineVI(S - S.T + 0.1 * sp.eye_array(2500), np.ones(2500), lb=0)
    solution = equilib.solve(tangle)
    assert solution.solved
    assert solution.linsolver != "amg-gmres"


@pytest.mark.parametrize("game", [problems.power(6), problems.scenarios(40)], ids=lambda g: g.name)
def test_verify_finds_the_gain_of_a_player_who_is_off(game):
    solution = equilib.solve(game)
    assert game.verify(solution.x).max_gain < 1e-5
    other = equilib.solve(game.replace(f=game.f * 0.5))
    assert game.verify(other.x).max_gain > 1e-2


@pytest.mark.parametrize("game", [problems.power(8), problems.market(120), problems.scenarios(60)])
def test_monotonicity_is_the_least_eigenvalue(game):
    W = full(game.W)
    least = np.linalg.eigvalsh(W + W.T)[0] / 2
    assert game.monotonicity == pytest.approx(least, rel=1e-4, abs=1e-8)


@pytest.mark.parametrize(
    ("slopes", "fault"), [([2, 2], None), ([-2, -2], "not convex"), ([1, 2], "not symmetric")]
)
def test_own_costs_in_low_rank_form(slopes, fault):
    V = np.array([[1.0], [3.0]])
    W = equilib.LowRankUpdate(sp.eye_array(2), np.c_[slopes] * V, V)
    with pytest.raises(equilib.InvalidProblem, match=fault) if fault else nullcontext():
        assert equilib.QuadraticGame.from_pseudogradient(W, [1, 1], [2]).n == 2


@pytest.mark.parametrize("firms", [20, 50, 80])
def test_short_rows_do_not_merge_the_cliques_that_they_cross(firms):
    class Counting(LDU):
        def analyse(self, matrix):
            entries.append(plan_for(matrix).entries)
            return super().analyse(matrix)

    game, entries = problems.market(firms), []
    equilib.solve(game.replace(W=sp.csr_array(full(game.W))), "pd-ipm", Counting())
    # Ten markets merged into one block would have 50 entries for each pair of firms.
    assert entries[0] < 25 * firms**2
