"""Compiled kernels: numba is imported, and each kernel compiled or loaded, on first use."""

import gc
import sys
from collections.abc import Callable
from functools import cache, cached_property, update_wrapper
from math import inf
from time import perf_counter
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

_SETTINGS = {
    "cache": True,
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz"},
}


class _Kernel:
    def __init__(self, function: Callable[..., Any], **settings: bool) -> None:
        self._function, self._settings = function, _SETTINGS | settings
        update_wrapper(self, function)

    @cached_property
    def _compiled(self) -> Any:
        import numba

        _watch_compilation()
        try:
            compiled = numba.njit(self._function, **self._settings)
        except RuntimeError:  # Neither the package nor the user's cache folder is writable.
            compiled = numba.njit(self._function, **self._settings | {"cache": False})
        # Later calls go straight to the compiled function.
        self._function.__globals__[self._function.__name__] = compiled
        return compiled

    @property
    def _numba_type_(self) -> Any:
        """numba asks for this when one kernel calls another."""
        return self._compiled._numba_type_

    def __call__(self, *arguments: Any) -> Any:
        return self._compiled(*arguments)


def kernel(function: Function) -> Function:
    """Compile `function` on its first call, and cache it on disk.

    It cannot create arrays. In return, slices need no reference counts, which makes loops over
    them, the call itself and compiling all much quicker. A kernel calls only kernels of its own
    file, since the cache does not notice edits to other files.
    """
    return cast(Function, _Kernel(function, _nrt=False))


def inner_kernel(function: Function) -> Function:
    """A kernel that only other kernels call, so it needs no way in from Python and no cache."""
    return cast(Function, _Kernel(function, _nrt=False, no_cpython_wrapper=True, cache=False))


def allocating_kernel(function: Function) -> Function:
    """A kernel that may create and return arrays. Its sums keep their order."""
    return cast(Function, _Kernel(function, fastmath=False))


class _Compiling:
    """What has been compiled so far. numba compiles under one lock, so events never overlap."""

    outermost: Any = None
    collecting = False
    # The seconds spent so far, and when the present spell began. One tuple, for other threads.
    spent = (0.0, inf)


def clock() -> float:
    """Seconds, not counting those spent compiling, which say nothing about a solve."""
    seconds, since = _Compiling.spent
    return min(perf_counter(), since) - seconds


@cache
def _watch_compilation() -> None:
    from numba.core import event

    class Watcher(event.Listener):  # type: ignore[misc]
        def on_start(self, started: Any) -> None:
            dispatcher, seconds = started.data["dispatcher"], _Compiling.spent[0]
            ours = (dispatcher.py_func.__module__ or "").startswith("equilib.")
            if ours and _Compiling.outermost is None:
                if not seconds:
                    print(
                        "equilib: compiling kernels for first use...", file=sys.stderr, flush=True
                    )
                _Compiling.outermost, _Compiling.spent = dispatcher, (seconds, perf_counter())
                _Compiling.collecting = gc.isenabled()
                gc.disable()  # Collecting garbage would take a tenth of the time.

        def on_end(self, ended: Any) -> None:
            if ended.data["dispatcher"] is _Compiling.outermost:
                seconds, since = _Compiling.spent
                _Compiling.outermost = None
                _Compiling.spent = seconds + perf_counter() - since, inf
                if _Compiling.collecting:
                    gc.enable()

    event.register("numba:compile", Watcher())
