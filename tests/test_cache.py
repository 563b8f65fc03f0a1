"""Kernels on disk, and threads that compile at once. Small kernels stand in for the real ones."""

import os
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import numba
import pytest

from equilib._support import kernel_cache

SOURCE = """
from equilib._support.jit import kernel

@kernel
def double(x):
    return 2 * x

@kernel
def quadruple(x):
    return double(double(x))
"""


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "small_kernels.py").write_text(SOURCE)
    yield tmp_path / "small_kernels.py"
    sys.modules.pop("small_kernels", None)


def afresh():
    """The kernels, as a new process would find them."""
    sys.modules.pop("small_kernels", None)
    kernel_cache._is_writable.cache_clear()
    kernel_cache._source_digest.cache_clear()
    return __import__("small_kernels")


def was_compiled(expected=6):
    module = afresh()
    assert module.double(3) == expected
    return bool(module.double.stats.cache_misses)


def test_a_damaged_file_is_compiled_again_and_replaced(source):
    assert was_compiled()
    (file,) = source.parent.rglob("*.nbc")
    whole = file.read_bytes()
    code = len(whole) // 4
    for damaged in b"", whole[:-9], whole[:code] + bytes(512) + whole[code + 512 :]:
        file.write_bytes(damaged)
        assert was_compiled()
        assert not was_compiled()


def test_an_edit_is_noticed_and_leaves_no_stale_file(source):
    assert was_compiled()
    source.write_text(SOURCE.replace("2 * x", "5 * x"))
    assert was_compiled(15)
    assert len(list(source.parent.rglob("*.nbc"))) == 1


def test_a_read_only_folder_is_read_and_the_next_is_written(source, monkeypatch):
    def refuse(*, dir, real=tempfile.TemporaryFile):  # Permissions would not stop root.
        if "cache" in Path(dir).relative_to(source.parent).parts:
            raise PermissionError(dir)
        return real(dir=dir)

    assert was_compiled()
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    assert not was_compiled()
    assert afresh().double(1.5) == 3
    assert len(list((source.parent / "__pycache__").glob("*.nbc"))) == 1


def test_a_full_folder_costs_only_time(source):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1024, before[1]))
    try:
        compiled = was_compiled(), was_compiled()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert compiled == (True, True)
    assert not [path for path in (source.parent / "cache").rglob("*") if path.is_file()]


def test_a_thread_that_waits_for_numba_does_not_block_the_one_that_has_it(source, monkeypatch):
    """One thread prepares a kernel and needs numba's lock. Its holder needs another kernel."""
    from numba.core.compiler_lock import global_compiler_lock

    from equilib._support.compiling import compiler

    def claim(name):
        if threading.current_thread() is other:
            waiting.set()
            if global_compiler_lock._lock.acquire(timeout=20):
                global_compiler_lock._lock.release()
                got_the_lock.append(True)

    module, waiting, got_the_lock = afresh(), threading.Event(), []
    monkeypatch.setattr(compiler, "claim", claim)
    other = threading.Thread(target=module.double, args=(1,))
    with global_compiler_lock:
        other.start()
        assert waiting.wait(20)
        assert module.quadruple(1) == 4
    other.join()
    assert got_the_lock


COLD_START = """
import equilib
from concurrent.futures import ThreadPoolExecutor
from equilib.problems import Network, Wardrop, harker, market

roads = Wardrop(Network([1, 1], [2, 2], 1, [1, 2]), {(1, 2): 7})
solutions = equilib.solve_many([harker(), roads, market(20)], ThreadPoolExecutor(3))
assert all(solution.solved for solution in solutions)
"""


@pytest.mark.slow
@pytest.mark.parametrize("start", range(int(os.environ.get("EQUILIB_COLD_STARTS", "1"))))
def test_threads_finish_on_a_cold_cache(tmp_path, start):
    """Unoptimised code compiles sooner, and takes the same locks."""
    settings = {"NUMBA_OPT": "0", **os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", COLD_START], env=settings, timeout=900, check=True)
