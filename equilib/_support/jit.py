"""Compiled kernels: numba is imported, and each kernel compiled or loaded, on first use."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, update_wrapper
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
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz"},
}


in_use: dict[str, Any] = {}  # The kernels that have been called or loaded, by name.


class _Kernel:
    def __init__(self, function: Callable[..., Any], cached: bool = True, **settings: bool) -> None:
        self._function, self._cached, self._settings = function, cached, _SETTINGS | settings
        update_wrapper(self, function)

    @property
    def _compiled(self) -> Any:
        """numba asks for this while it holds its own lock, so no other lock may guard it."""
        if "_dispatcher" not in vars(self):
            library("numba")  # Threads that enter numba by different modules see it half imported.
            with unclocked():
                make = library("equilib._support.dispatchers").dispatcher_for
                made = make(self._function, self._cached, self._settings)
            first = vars(self).setdefault("_dispatcher", made)  # Threads may race to here.
            if type(self) is _Kernel:  # Later calls go straight to the compiled function.
                self._function.__globals__[self._function.__name__] = first
            in_use[name_of(self._function)] = first
        return vars(self)["_dispatcher"]

    @property
    def _numba_type_(self) -> Any:
        """numba asks for this when one kernel calls another."""
        return self._compiled._numba_type_

    def __call__(self, *arguments: Any) -> Any:
        return self._compiled(*arguments)


class _MonomorphicKernel(_Kernel):
    is_checked = False  # The tests set this, and so hold every call to the first one's types.
    _entry: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self._entry is not None:
            return self._entry(*arguments)
        result = self._compiled(*arguments)
        only, *others = self._compiled.overloads.values()
        if self.is_checked:
            assert not others, f"{self._function.__name__} has had arguments of two types."
        elif not others:
            self._entry = only.entry_point
        return result


def kernel(function: Function) -> Function:
    """Compile `function` on its first call, and cache it on disk.

    It cannot create arrays. In return, slices need no reference counts, which makes loops over
    them, the call itself and compiling all much quicker. A kernel calls only kernels of its own
    file, since the cache does not notice edits to other files.
    """
    return cast(Function, _Kernel(function, _nrt=False))


def monomorphic_kernel(function: Function) -> Function:
    """A kernel whose arguments have the same types at every call, down to their arrays' layout.

    numba then looks at them only once. For named tuples that takes longer than the work on a
    thousand unknowns. So an array from outside must first pass `arrays.contiguous`.
    """
    return cast(Function, _MonomorphicKernel(function, _nrt=False))


def inner_kernel(function: Function) -> Function:
    """A kernel that only other kernels call, so it needs no way in from Python and no cache."""
    return cast(Function, _Kernel(function, cached=False, _nrt=False, no_cpython_wrapper=True))


def inlined_kernel(function: Function) -> Function:
    """An inner kernel for a hot loop. A real call would copy every array of its tuples."""
    settings = {"_nrt": False, "no_cpython_wrapper": True, "forceinline": True}
    return cast(Function, _Kernel(function, cached=False, **settings))


def allocating_kernel(function: Function) -> Function:
    """A kernel that may create and return arrays. Its sums keep their order."""
    return cast(Function, _Kernel(function, fastmath=False))


def source_stamp(*modules: ModuleType) -> int:
    """A number that changes when any of these files is edited."""
    paths = [Path(module.__file__ or "") for module in modules]
    return crc32(b"".join(path.read_bytes() for path in paths if path.is_file()))


class Pause:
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
    seconds, since = Pause.spent
    return min(perf_counter(), since) - seconds


@contextmanager
def unclocked() -> Iterator[None]:
    Pause.change(+1)
    try:
        yield
    finally:
        Pause.change(-1)


@cache
def library(name: str) -> Any:
    """A module that is imported only once it is needed, and off the clock."""
    with unclocked():
        return import_module(name)
