"""The process survives time limits, keeps no memory, and refuses what cannot fit."""

import pickle
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import equilib
from equilib._support import interruptible, memory

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")

IMPORTS = "import sys, numpy as np, scipy.sparse as sp, equilib\n"
TANGLE = """
def tangle(n):
    rng = np.random.default_rng(0)
    S = sp.coo_array((rng.normal(size=4 * n), rng.integers(n, size=(2, 4 * n))), shape=(n, n))
    return equilib.AffineVI(S + S.T + 12 * sp.eye_array(n), rng.normal(size=n), lb=0)
"""


def child(code):
    command = [sys.executable, "-c", IMPORTS + TANGLE + code]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def mesh(side):
    line = sp.diags_array([-1, 2.1, -1], offsets=[-1, 0, 1], shape=(side, side))
    return equilib.AffineVI(sp.kronsum(line, line), np.sin(np.arange(side**2)), lb=0)


@pytest.mark.parametrize("linsolver", ["ldu", "sparse-lu", "ldl", "dense-lu"])
def test_the_exit_code_survives_an_abandoned_factorisation(linsolver):
    run = child(f"""
solution = equilib.solve(tangle(5000), "pd-ipm", "{linsolver}", time_limit=0.1)
sys.exit(7 if solution.status == "time_limit" else 1)""")
    assert run.returncode == 7, run.stderr


@on_linux
@pytest.mark.parametrize("linsolver", ["ldu", "sparse-lu", "ldl", "dense-lu"])
def test_factors_that_cannot_fit_are_refused(linsolver):
    run = child(f"""
import resource
equilib.solve(tangle(200), "pd-ipm", "{linsolver}")
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + (400 << 20),) * 2)
try:
    equilib.solve(tangle(25_000), "pd-ipm", "{linsolver}")
except equilib.UnsupportedProblem as error:
    print(error)""")
    assert "GB of memory, and the limit here is" in run.stdout, run.stderr


def test_indices_are_guarded_at_32_bits():
    memory.require_indices(2**31 - 1, "It", "")
    with pytest.raises(equilib.UnsupportedProblem, match="32-bit"):
        memory.require_indices(2**31, "It", "")


@on_linux
@pytest.mark.parametrize("linsolver", ["ldu", "sparse-lu", "ldl", "amg-gmres"])
def test_solves_in_a_row_keep_no_memory(linsolver):
    problem, megabytes = mesh(90), []
    for _ in range(9):
        assert equilib.solve(problem, "pd-ipm", linsolver).solved
        megabytes.append(int(Path("/proc/self/statm").read_text().split()[1]) / 256)
    assert megabytes[-1] - megabytes[3] < 20


def test_our_own_kernels_are_told_to_stop():
    def spin():
        flags.append(interruptible.stop_flag())
        while not flags[0][0]:
            time.sleep(0.001)

    flags = []
    with pytest.raises(interruptible.OutOfTime):
        interruptible.interruptibly(spin, interruptible.clock() + 0.2)
    assert flags[0][0]
    assert not interruptible.interruptibly(interruptible.stop_flag)[0]


def test_loading_kernels_does_not_count_against_the_limit():
    run = child("print(equilib.solve(equilib.problems.market(), time_limit=0.25).status)")
    assert run.stdout == "solved\n", run.stderr


def test_nothing_needs_standard_error():
    run = child("sys.stderr = None; print(equilib.solve_many([equilib.AffineVI(1, 1)])[0].x)")
    assert run.stdout == "[-1.]\n"


@pytest.mark.parametrize("linsolver", equilib.linsolvers.available())
def test_a_used_solver_pickles(linsolver):
    problem = equilib.AffineVI([[2, 1], [-1, 2]], [-4, -3], lb=0)
    solver = equilib.Solver(problem, "pd-ipm", linsolver)
    solver.solve()
    copy = pickle.loads(pickle.dumps(solver))
    assert copy.solve().x == pytest.approx([1, 2])
    copy.update(f=[-8, -6])
    assert copy.solve().x == pytest.approx([2, 4])


def test_an_entry_point_may_have_spaces_and_extras(tmp_path):
    (info := tmp_path / "demo-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: demo\nVersion: 1\n")
    entry = "mine = equilib.problems : harker [plot]"
    (info / "entry_points.txt").write_text(f"[equilib.problems]\n{entry}\n")
    run = child(f"sys.path.append({str(tmp_path)!r}); print(equilib.problems.get('mine')().n)")
    assert run.stdout == "2\n", run.stderr
