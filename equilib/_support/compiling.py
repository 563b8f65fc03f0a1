"""Compiling on all cores. numba compiles one kernel at a time, so other processes help.

They leave their work in the cache on disk. A solve compiles each kernel as it comes to it, while
the helpers take the largest of those that it is by then sure to need.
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
from equilib._support.terminal import say

_EACH = 0.5  # Seconds for a typical kernel.
_START = 3.0  # Seconds until a helper is at work.
_MOST_HELPERS = 7  # Each takes 300 MB, and with more the largest kernels set the pace.
_LINGER = 15.0  # Seconds for which a helper waits for more work.


class ParallelCompiler:
    """Hands out the kernels of one process."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._waiting: list[str] = []
        self._taken: set[str] = set()
        self._in_hand: set[str] = set()
        self._paths: list[list[str]] = []
        self._helpers = 0
        self.is_helper = self.has_spoken = False

    def claim(self, name: str) -> None:
        """Call this before a kernel is first loaded. It returns once no helper is at work on it."""
        while True:
            with self._changed:
                self._taken.add(name)
                if name not in self._in_hand:
                    return
                if (other := self._next()) is None:
                    self._changed.wait(1.0)
            if other is not None:
                with suppress(Exception):  # Whoever needs that kernel will meet the error.
                    load(other)

    def missed(self, name: str, can_share: bool) -> None:
        """Call this when a kernel is not in the cache."""
        if self.is_helper:
            return
        paths = [path for path in self._paths if name in path]
        self._paths = paths = paths or [path for path in catalogue().paths.values() if name in path]
        needed = [k for k in paths[0] if all(k in path for path in paths)] if paths else []
        longest = max(map(len, paths), default=1)
        self._hand_out(needed, longest, can_share)

    def compile_all(self) -> None:
        names = list(catalogue().signatures)
        self._paths = [names]
        for name in names:
            load(name)

    def _hand_out(self, names: list[str], count: int, can_share: bool) -> None:
        helpers = _spare_cores() if can_share else 0
        if not self.has_spoken:
            self.has_spoken, seconds = True, _START * (helpers > 0) + _EACH * count / (1 + helpers)
            say(
                f"compiling kernels, once; this takes up to about {5 * (seconds // 5 + 1):.0f} s..."
            )
        with self._changed:
            self._waiting = [name for name in names if name not in self._taken]
            while self._helpers < min(helpers, len(self._waiting) // 3):
                self._helpers += 1
                threading.Thread(target=self._employ, name="equilib-compiler", daemon=True).start()
            self._changed.notify_all()

    def _next(self) -> str | None:
        while self._waiting:
            if (name := self._waiting.pop()) not in self._taken:
                self._taken.add(name)
                return name
        return None

    def _employ(self) -> None:
        """Keep one helper busy. If it fails in any way, the solve compiles for itself."""
        command = [sys.executable, "-c", f"from {__name__} import serve; serve()"]
        settings = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        pipe = subprocess.PIPE
        with (
            suppress(OSError),
            subprocess.Popen(
                command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=settings
            ) as helper,
        ):
            atexit.register(helper.kill)
            assert helper.stdin is not None
            assert helper.stdout is not None
            ready = helper.stdout.readline()
            while ready:
                with self._changed:
                    self._changed.wait_for(lambda: self._waiting, _LINGER)
                    if (name := self._next()) is None:
                        self._helpers -= 1
                        return
                    self._in_hand.add(name)
                try:
                    os.write(helper.stdin.fileno(), f"{name}\n".encode())
                    ready = helper.stdout.readline()
                finally:
                    with self._changed:
                        self._in_hand.discard(name)
                        self._changed.notify_all()


def _spare_cores() -> int:
    """None in a pool's worker, whose siblings fill the cores, or where Python cannot be started."""
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if multiprocessing.parent_process() or getattr(sys, "frozen", False) or not is_python:
        return 0
    return min(import_module("equilib._support.thread_pool").available_cores() - 1, _MOST_HELPERS)


def load(name: str) -> None:
    """Compile a kernel for all of its listed arguments, or load it from the cache."""
    native = import_module("equilib._support.native")
    native.dgemm.link()
    native.give_way.link()
    kernel = find(name)
    for types in catalogue().types(name):
        getattr(kernel, "_compiled", kernel).compile(types)


def serve() -> None:
    """A helper's whole life: a name in, a line out."""
    compiler.is_helper = True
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
if hasattr(os, "register_at_fork"):  # A forked child has none of its parent's helpers.
    os.register_at_fork(after_in_child=compiler.__init__)  # type: ignore[misc]
