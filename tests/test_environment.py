"""The process heeds the limits that it is given, and runs nothing from the current folder."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest

from equilib._support import compiling, resources, thread_pool
from tests.helpers import ROOT


@pytest.fixture
def eight_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(resources, "cgroup_cores", lambda: 7.5)
    for name in resources.THREAD_LIMITS:
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize(
    ("settings", "cores"),
    [
        ({"OPENBLAS_NUM_THREADS": "1"}, 8),
        ({"OMP_NUM_THREADS": "3,1"}, 3),
        ({"NUMBA_NUM_THREADS": "2", "SLURM_CPUS_PER_TASK": "4"}, 2),
        ({"NSLOTS": "64"}, 8),
        ({"OMP_NUM_THREADS": "0", "NCPUS": "", "PYTHON_CPU_COUNT": "default"}, 8),
    ],
)
def test_the_least_limit_in_the_environment_holds(eight_cores, monkeypatch, settings, cores):
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    assert resources.available_cores() == cores


def test_a_limit_holds_the_pool_unless_threads_are_given(eight_cores, monkeypatch):
    def meet():
        both.wait(20)
        return threading.get_ident()

    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert compiling._spare_cores() == 0
    with thread_pool.using(None):
        assert not thread_pool._team.get().acquire(4)
    both = threading.Barrier(2)
    with thread_pool.using(2):
        assert len(set(thread_pool.parallel_map(meet, [(), ()]))) == 2


@pytest.mark.parametrize(
    ("membership", "files", "cores", "memory"),
    [
        (
            "0::/job/step",
            {"job/step/cpu.max": "max 100000", "job/memory.max": "max"},
            np.inf,
            np.inf,
        ),
        ("0::/job/step", {"job/cpu.max": "150000 100000", "job/memory.max": "5000"}, 1.5, 5000),
        (
            "4:cpu,cpuacct:/job\n3:memory:/other",
            {
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
                "cpu/job/cpu.cfs_quota_us": "300000",
                "cpu/job/cpu.cfs_period_us": "100000",
                "memory/job/memory.limit_in_bytes": "1",
                "memory/other/memory.limit_in_bytes": "7000",
            },
            3,
            7000,
        ),
    ],
)
def test_the_tightest_cgroup_holds(tmp_path, membership, files, cores, memory):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    arguments = str(tmp_path / "membership"), str(tmp_path)
    assert resources.cgroup_cores(*arguments) == cores
    assert resources.cgroup_memory(*arguments) == memory


@pytest.fixture
def folder_of_scripts(tmp_path, monkeypatch):
    for name in "random", "numba", "numpy", "typing", "sitecustomize":
        (tmp_path / f"{name}.py").write_text("open('it_ran', 'w').close()\n")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_module_as_a_command_ignores_the_current_folder(folder_of_scripts):
    settings = os.environ | {"PYTHONPATH": str(ROOT)}
    subprocess.run([sys.executable, "-m", "equilib", "--version"], env=settings, check=True)
    assert not (folder_of_scripts / "it_ran").exists()


def test_a_compiling_worker_ignores_the_current_folder(folder_of_scripts, monkeypatch):
    monkeypatch.setattr(sys, "path", ["", str(folder_of_scripts), *sys.path])
    settings = os.environ | {"PYTHONPATH": ".", "NUMBA_CACHE_DIR": "cache"}
    kernel = b"_support.csr:multiply_through\n"
    subprocess.run(compiling._worker_command(), input=kernel, env=settings, check=True)
    assert list(folder_of_scripts.rglob("csr.multiply_through-*.nbc"))
    assert not (folder_of_scripts / "it_ran").exists()
