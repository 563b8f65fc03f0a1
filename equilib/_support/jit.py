"""Compiled kernels: numba is imported, and each kernel compiled or loaded, on first use."""

import gc
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property, update_wrapper
from importlib import import_module
from math import inf
from pathlib import Path
from time import perf_counter
from types import ModuleType
from typing import Any, TypeVar, cast
from zlib import crc32

from equilib._support.catalogue import name_of

Function = TypeVar("Function", bound=Callable[..., Any])

_SETTINGS = {
    "cache": True,
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz"},
}


in_use: dict[str, Any] = {}  # The kernels that have been called or loaded, by name.


class _Kernel:
    def __init__(self, function: Callable[..., Any], **settings: bool) -> None:
        self._function, self._settings = function, _SETTINGS | settings
        update_wrapper(self, function)

    @cached_property
    def _compiled(self) -> Any:
        with unclocked():
            numba = library("numba")
            _watch_numba()
            library("equilib._support.compiling").compiler.claim(name_of(self._function))
            try:
                compiled = numba.njit(self._function, **self._settings)
            except RuntimeError:  # Neither the package nor the user's cache folder is writable.
                compiled = numba.njit(self._function, **self._settings | {"cache": False})
        # Later calls go straight to the compiled function.
        self._function.__globals__[self._function.__name__] = compiled
        in_use[name_of(self._function)] = compiled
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


def source_stamp(*modules: ModuleType) -> int:
    """A number that changes when any of these files is edited."""
    paths = [Path(module.__file__ or "") for module in modules]
    return crc32(b"".join(path.read_bytes() for path in paths if path.is_file()))


class _Pause:
    """The clock stands still while any thread loads or compiles something."""

    lock = threading.Lock()
    depth = 0
    # The seconds spent so far, and when the present spell began. One tuple, for other threads.
    spent = (0.0, inf)

    @classmethod
    def change(cls, step: int) -> None:
        with cls.lock:
            (seconds, since), now = cls.spent, perf_counter()
            cls.depth += step
            cls.spent = (seconds, min(since, now)) if cls.depth else (seconds + now - since, inf)


def clock() -> float:
    """Seconds, without those spent loading and compiling, which say nothing about a solve."""
    seconds, since = _Pause.spent
    return min(perf_counter(), since) - seconds


@contextmanager
def unclocked() -> Iterator[None]:
    _Pause.change(+1)
    try:
        yield
    finally:
        _Pause.change(-1)


@cache
def library(name: str) -> Any:
    """A module that is imported only once it is needed, and off the clock."""
    with unclocked():
        return import_module(name)


@cache
def _watch_numba() -> None:
    from numba.core import event

    class Loading(event.Listener):  # type: ignore[misc]
        """numba holds one lock while it reads its cache, and while it compiles."""

        def on_start(self, _: Any) -> None:
            _Pause.change(+1)

        def on_end(self, _: Any) -> None:
            _Pause.change(-1)

    class Compiling(event.Listener):  # type: ignore[misc]
        outermost: Any = None
        collecting = False

        def on_start(self, started: Any) -> None:
            dispatcher = started.data["dispatcher"]
            ours = (dispatcher.py_func.__module__ or "").startswith("equilib.")
            if ours and self.outermost is None:
                compiler = library("equilib._support.compiling").compiler
                compiler.missed(name_of(dispatcher.py_func), bool(dispatcher.stats.cache_path))
                self.outermost, self.collecting = dispatcher, gc.isenabled()
                gc.disable()  # Collecting garbage would take a tenth of the time.

        def on_end(self, ended: Any) -> None:
            if ended.data["dispatcher"] is self.outermost:
                self.outermost = None
                if self.collecting:
                    gc.enable()

    event.register("numba:compiler_lock", Loading())
    event.register("numba:compile", Compiling())
