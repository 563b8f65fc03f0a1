"""Compiling on all cores. numba compiles one kernel at a time, so other processes help.

They leave their work in the cache on disk. A solve compiles each kernel as it comes to it, while
the workers take the largest of those that it is by then sure to need. One worker halves the
wait for a first solve. Nothing depends on a worker but that time: its files are checked like any.
"""

import atexit
import multiprocessing
import os
import subprocess
import sys
import threading
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from equilib._support.catalogue import catalogue, find
from equilib._support.resources import available_cores
from equilib._support.terminal import say

_SECONDS_EACH = 0.5  # Seconds for a typical kernel.
_STARTUP = 3.0  # Seconds until a worker is at work.
_MOST_WORKERS = 7  # Each takes 300 MB, and with more the largest kernels set the pace.
_IDLE_TIMEOUT = 15.0  # Seconds for which a worker waits for more work.

# The package is loaded by its place, since the folder around it may be the current one.
_WORKER = """
import importlib.util, sys
sys.path += sys.argv[2:]
spec = importlib.util.spec_from_file_location("equilib", sys.argv[1])
sys.modules["equilib"] = package = importlib.util.module_from_spec(spec)
spec.loader.exec_module(package)
importlib.import_module("equilib._support.compiling").serve()
"""


class ParallelCompiler:
    """Schedules the kernels of one process."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._waiting: list[str] = []
        self._taken: set[str] = set()
        self._running: set[str] = set()
        self._paths: list[list[str]] = []
        self._workers = 0
        self.is_worker = self.has_announced = False

    def claim(self, name: str) -> None:
        """Call this before a kernel is first loaded. It returns once no worker is at work on it."""
        while True:
            with self._changed:
                self._taken.add(name)
                if name not in self._running:
                    return
                if (other := self._next()) is None:
                    self._changed.wait(1.0)
            if other is not None:
                with suppress(Exception):  # Whoever needs that kernel will meet the error.
                    load(other)

    def missed(self, name: str, can_share: bool) -> None:
        """Call this when a kernel is not in the cache."""
        if self.is_worker:
            return
        paths = [path for path in self._paths if name in path]
        self._paths = paths = paths or [path for path in catalogue().paths.values() if name in path]
        needed = [k for k in paths[0] if all(k in path for path in paths)] if paths else []
        longest = max(map(len, paths), default=1)
        self._schedule(needed, longest, can_share)

    def compile_all(self) -> None:
        names = list(catalogue().signatures)
        self._paths = [names]
        for name in names:
            load(name)

    def _schedule(self, names: list[str], count: int, can_share: bool) -> None:
        workers = _spare_cores() if can_share else 0
        if not self.has_announced:
            self.has_announced = True
            seconds = _STARTUP * (workers > 0) + _SECONDS_EACH * count / (1 + workers)
            about = 5 * (seconds // 5 + 1)
            say(f"compiling kernels, once; this takes up to about {about:.0f} s...")
        with self._changed:
            self._waiting = [name for name in names if name not in self._taken]
            while self._workers < min(workers, len(self._waiting) // 3):
                self._workers += 1
                with suppress(RuntimeError):  # The process may have all the threads it can.
                    threading.Thread(target=self._feed_worker, name="equilib", daemon=True).start()
            self._changed.notify_all()

    def _next(self) -> str | None:
        while self._waiting:
            if (name := self._waiting.pop()) not in self._taken:
                self._taken.add(name)
                return name
        return None

    def _feed_worker(self) -> None:
        """Keep one worker busy. If it fails in any way, the solve compiles for itself."""
        pipe = subprocess.PIPE
        with (
            suppress(OSError),
            subprocess.Popen(
                _worker_command(), stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL
            ) as worker,
        ):
            atexit.register(worker.kill)
            assert worker.stdin is not None
            assert worker.stdout is not None
            ready = worker.stdout.readline()
            while ready:
                with self._changed:
                    self._changed.wait_for(lambda: self._waiting, _IDLE_TIMEOUT)
                    if (name := self._next()) is None:
                        self._workers -= 1
                        return
                    self._running.add(name)
                try:
                    os.write(worker.stdin.fileno(), f"{name}\n".encode())
                    ready = worker.stdout.readline()
                finally:
                    with self._changed:
                        self._running.discard(name)
                        self._changed.notify_all()


def _worker_command() -> list[str]:
    """An isolated Python. After its standard library it has our path, less the current folder."""
    folders = [os.path.realpath(entry) for entry in sys.path if isinstance(entry, str)]
    path = [folder for folder in folders if folder != os.path.realpath(os.curdir)]
    package = str(Path(__file__).parents[1] / "__init__.py")
    flags = "-ISB" if sys.dont_write_bytecode else "-IS"
    return [sys.executable, flags, "-c", _WORKER, package, *path]


def _spare_cores() -> int:
    """None in a pool's worker, whose siblings fill the cores, or where Python cannot be started."""
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if multiprocessing.parent_process() or getattr(sys, "frozen", False) or not is_python:
        return 0
    return min(available_cores() - 1, _MOST_WORKERS)


def load(name: str) -> None:
    """Compile a kernel for all of its listed arguments, or load it from the cache."""
    native = import_module("equilib._support.native")
    native.dgemm.link()
    native.sched_yield.link()
    kernel = find(name)
    for types in catalogue().types(name):
        getattr(kernel, "_compiled", kernel).compile(types)


def serve() -> None:
    """A worker's loop: a name in, a line out."""
    compiler.is_worker = True
    import_module("numba")
    print(flush=True)
    for line in sys.stdin:
        with suppress(Exception):
            load(line.strip())
        print(flush=True)
    os._exit(0)


def compile() -> None:
    """Compile every kernel now, on all cores, and load it, so that no later solve has to wait.

    The kernels are kept on disk, so a container image or an installation needs this only once.
    """
    compiler.compile_all()


compiler = ParallelCompiler()
if hasattr(os, "register_at_fork"):  # A forked child has none of its parent's workers.
    os.register_at_fork(after_in_child=compiler.__init__)  # type: ignore[misc]
