import gc
import os
import pickle
import signal
import subprocess
import sys
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

import equilib
from equilib import InvalidProblem, Solver, linsolvers, problems
from equilib.algorithms import Algorithm, Iterate, Stop
from tests.helpers import AFFINE, distance, kkt_error


@pytest.mark.parametrize("algorithm", ["auto", *AFFINE])
def test_limits_and_the_callback_return_the_best_point(algorithm):
    game, seen = problems.market(3, regions=5), []
    limited = equilib.solve(game, algorithm, max_iter=3)
    assert (limited.status, limited.iterations) == ("max_iter", 3)
    assert limited.residuals.worst == min(record.residual for record in limited.history)
    assert "max_iter" in limited.message

    def stop_at_two(progress):
        seen.append(progress.iteration)
        progress.x[:] = np.nan
        return progress.iteration == 2

    stopped = equilib.solve(game, algorithm, callback=stop_at_two)
    assert (stopped.status, seen) == ("stopped", [1, 2])
    late = equilib.solve(game, algorithm, time_limit=0)
    assert late.status == "time_limit"
    assert np.isfinite([limited.x, stopped.x, late.x]).all()


def test_verbose_prints_a_row_for_each_iteration(capsys):
    solution = equilib.solve(problems.ev_charging(5), verbose=True)
    lines = capsys.readouterr().out.splitlines()
    assert "stationarity" in lines[1]
    assert sum(line.split()[0].isdigit() for line in lines) == solution.iterations
    assert lines[-1].startswith("solved")


class Idle(Algorithm):
    claim: str | None = None

    def iterate(self, task):
        yield Iterate(np.zeros(task.vi.size), polished=True)
        if self.claim:
            raise Stop(equilib.Status(self.claim), "trust me")


class Careless(Algorithm):
    slip: str

    def iterate(self, task):
        fits, too_long = np.ones(task.vi.size), np.ones(task.vi.size + 99)
        if self.slip != "factored":
            task.newton.factor(too_long if self.slip == "diagonal" else fits)
        task.newton.solve(too_long if self.slip == "right-hand side" else fits)
        yield Iterate(task.vi.operator(too_long))


@pytest.mark.parametrize("slip", ["factored", "diagonal", "right-hand side", "z must"])
def test_an_algorithms_slip_reaches_no_kernel(slip):
    with pytest.raises(equilib.PluginError, match=slip):
        equilib.solve(problems.market(6), Careless(slip=slip))


class Wrapped(equilib.linsolvers.LinearSolver):
    wrap: Callable

    def analyse(self, matrix):
        factors = equilib.linsolvers.SparseLU().analyse(matrix)
        solve = factors.solve
        factors.solve = lambda rhs, tolerance: self.wrap(solve(rhs, tolerance))
        return factors


def test_what_a_linear_solver_returns_is_checked():
    game, read_only = problems.market(6), Wrapped(wrap=lambda x: np.broadcast_to(x, x.shape))
    assert equilib.solve(game, "pd-ipm", read_only).solved
    for wrap in (lambda x: x[:, None]), (lambda x: (x, 0)), (lambda x: None), (lambda x: x[:9]):
        with pytest.raises(equilib.PluginError, match="one array of length"):
            equilib.solve(game, "pd-ipm", Wrapped(wrap=wrap))


def test_no_algorithm_can_claim_a_verdict():
    assert equilib.solve(problems.harker(), Idle()).status == "numerical_error"
    for claim in ("solved", "infeasible"):
        with pytest.raises(equilib.PluginError, match="only the driver"):
            equilib.solve(problems.harker(), Idle(claim=claim))


def test_a_fallback_of_algorithm_shows(monkeypatch):
    monkeypatch.setattr(equilib.algorithms, "Lemke", Idle)
    solution = equilib.solve(equilib.AffineVI([[0, 1], [-1, 0]], [-1, 1], lb=0))
    assert (solution.status, solution.algorithm) == ("solved", "pd-ipm")
    assert any("ended with numerical_error; auto fell back on pd-ipm" in n for n in solution.notes)


@pytest.mark.parametrize("algorithm", AFFINE)
def test_solves_repeat_exactly_and_pickle(algorithm):
    game, state = problems.ev_charging(4), pickle.dumps(np.random.get_state())  # noqa: NPY002
    first = equilib.solve(game, algorithm)
    second = pickle.loads(pickle.dumps(equilib.solve(pickle.loads(pickle.dumps(game)), algorithm)))
    assert first.x.tobytes() == second.x.tobytes()
    assert first.costs == second.costs
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002


def test_eight_threads_at_once():
    from threadpoolctl import threadpool_info

    games = [
        problems.market(40),
        problems.dense(50),
        problems.grid(8),
        problems.ev_charging(150),
    ] * 8
    equilib.solve(games[0])
    before = threadpool_info()
    with ThreadPoolExecutor(8) as pool:
        solutions = list(pool.map(equilib.solve, games))
    assert max(map(kkt_error, games, solutions)) <= 1e-8
    assert threadpool_info() == before


@pytest.mark.slow
def test_ten_thousand_solves_do_not_grow_memory():
    game = problems.harker()

    def memory_after(count):
        for k in range(count):
            equilib.solve(game, "auto" if k % 10 else "pd-ipm", "auto" if k % 10 else "ldu")
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    memory_after(20)
    tracemalloc.start()
    try:
        before = memory_after(100)
        assert memory_after(10_000) - before < 200_000
    finally:
        tracemalloc.stop()


STUCK = """
import ctypes, equilib
from equilib.linsolvers import LinearSolver

class Stuck(LinearSolver):
    def analyse(self, matrix):
        print("inside", flush=True)
        ctypes.CDLL(None).sleep(600)

try:
    print(equilib.solve(equilib.problems.grid(15), linsolver=Stuck(), time_limit=LIMIT).status)
except KeyboardInterrupt:
    print("interrupted", flush=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(("limit", "outcome"), [(None, "interrupted"), (5, "time_limit")])
def test_a_native_call_that_never_returns_can_be_left(limit, outcome):
    equilib.solve(problems.grid(6), "pd-ipm")  # Compiles the kernels.
    command = [sys.executable, "-c", STUCK.replace("LIMIT", repr(limit))]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        try:
            if limit is None:
                assert child.stdout.readline() == "inside\n"
                child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=120)[0].split()[-1] == outcome
        finally:
            child.kill()


def test_compiling_is_announced_once_and_not_counted(tmp_path):
    code = (
        "from equilib._support import jit, csr; import time, numpy, numba\n"
        "wall, ours = time.perf_counter(), jit.clock()\n"
        "csr.Csr.of(numpy.eye(2)).transposed()\n"
        "print(time.perf_counter() - wall - (jit.clock() - ours) > 1e-3)"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    options = {"env": environment, "capture_output": True, "text": True, "check": True}
    first, second = (subprocess.run([sys.executable, "-c", code], **options) for _ in range(2))
    assert (first.stderr.count("compiling"), first.stdout.strip()) == (1, "True")
    assert "compiling" not in second.stderr


def test_importing_loads_no_heavy_library():
    code = (
        "import equilib, sys; print(*{'numba', 'pyamg', 'matplotlib', 'qdldl'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


class Counting(linsolvers.LDU):
    def analyse(self, matrix):
        ANALYSES.append(matrix.size)
        return super().analyse(matrix)


ANALYSES = []


def test_updates_reuse_the_analysis_until_the_pattern_changes():
    game, rng = problems.ev_charging(20), np.random.default_rng(0)
    ANALYSES.clear()
    solver, original = Solver(game, linsolver=Counting()), game.f.copy()
    cold = solver.solve()
    W = game.W
    updates = [
        {"f": game.f * (1 + 0.01 * rng.standard_normal(game.n))},
        {"ub": np.inf},
        {"ub": 1.5, "lb": np.where(rng.random(game.n) < 0.1, -np.inf, 0)},
        {"b": np.r_[game.b[:20], np.full(24, np.inf)]},
        {"b": game.b, "A": 1.01 * game.A},
        {"W": equilib.LowRankUpdate(2 * W.D, W.U, W.V)},
    ]
    for k, update in enumerate(updates):
        solver.update(**update)
        solution = solver.solve()
        assert distance(solution.x, equilib.solve(solver.problem).x) <= 1e-8
        assert k or solution.factorizations <= cold.factorizations / 2
    assert len(ANALYSES) == 1
    solver.update(A=sp.vstack([game.A, game.A[[0]] + game.A[[1]]]), b=np.r_[game.b, -20])
    assert kkt_error(solver.problem, solver.solve()) <= 1e-8
    assert len(ANALYSES) == 2
    assert (game.f == original).all()


def test_an_update_to_other_units_gets_a_fresh_scaling():
    solver = Solver(equilib.AffineVI(np.zeros((2, 2)), [1, 2], G=[1, 1], h=-1, lb=0))
    assert solver.solve().x == pytest.approx([1, 0])
    solver.update(f=[2e-12, 1e-12])
    assert solver.solve().x == pytest.approx([0, 1])


def test_a_bad_update_changes_nothing():
    solver = Solver(problems.harker())
    with pytest.raises(InvalidProblem, match="f has length"):
        solver.update(b=[1], f=[1])
    with pytest.raises(InvalidProblem, match="Did you mean 'A'"):
        solver.update(a=[[1, 1]])
    assert solver.solve().x == pytest.approx([5, 9])


def test_a_solver_recovers_from_an_infeasible_update():
    solver = Solver(problems.ev_charging(5))
    first, b = solver.solve(), solver.problem.b
    solver.update(b=b - 1)
    assert solver.solve().status == "infeasible"
    solver.update(b=b)
    assert solver.solve().x == pytest.approx(first.x)


@pytest.mark.parametrize("algorithm", AFFINE)
def test_starts(algorithm):
    game = problems.market(4)
    cold = equilib.solve(game, algorithm)
    assert equilib.solve(game, algorithm, start=cold).iterations == 0
    assert distance(equilib.solve(game, algorithm, start=cold.x - 50).x, cold.x) < 1e-5
    with pytest.raises(InvalidProblem, match="start has length 2"):
        equilib.solve(game, algorithm, start=[1, 2])
