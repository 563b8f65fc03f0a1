"""numba's side of a kernel: its dispatcher, and what happens while it loads or compiles."""

import gc
import threading
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

from equilib._support.catalogue import name_of
from equilib._support.compiling import compiler
from equilib._support.jit import Pause
from equilib._support.kernel_cache import KernelCache


def dispatcher_for(function: Callable[..., Any], cached: bool, settings: dict[str, Any]) -> Any:
    compiler.claim(name_of(function))
    dispatcher = numba.njit(function, **settings)
    if cached:
        dispatcher._cache = KernelCache(function, settings)
    return dispatcher


class _PauseWhileLoading(event.Listener, threading.local):  # type: ignore[misc]
    """numba holds one lock while it reads its cache, and while it compiles."""

    depth = 0  # Of this thread, which may have taken the lock before anyone listened.

    def on_start(self, _: Any) -> None:
        self.depth += 1
        Pause.change(+1)

    def on_end(self, _: Any) -> None:
        if self.depth:
            self.depth -= 1
            Pause.change(-1)


class _ReportMisses(event.Listener):  # type: ignore[misc]
    """numba compiles only what its cache lacks, and on one thread at a time."""

    outermost: Any = None
    collecting = False

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        ours = (dispatcher.py_func.__module__ or "").startswith("equilib.")
        if ours and self.outermost is None:
            compiler.missed(name_of(dispatcher.py_func), bool(dispatcher.stats.cache_path))
            self.outermost, self.collecting = dispatcher, gc.isenabled()
            gc.disable()  # Collecting garbage would take a tenth of the time.

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] is self.outermost:
            self.outermost = None
            if self.collecting:
                gc.enable()


event.register("numba:compiler_lock", _PauseWhileLoading())
event.register("numba:compile", _ReportMisses())
