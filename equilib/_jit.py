"""Compiled kernels: numba is imported, and each kernel compiled or loaded, on first use."""

import sys
from collections.abc import Callable
from functools import cache, cached_property, update_wrapper
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_SETTINGS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}


class _Kernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        update_wrapper(self, function)

    @cached_property
    def _compiled(self) -> Any:
        import numba

        _announce_compilation()
        try:
            return numba.njit(self._function, cache=True, **_SETTINGS)
        except RuntimeError:  # Neither the package nor the user's cache folder is writable.
            return numba.njit(self._function, **_SETTINGS)

    @property
    def _numba_type_(self) -> Any:
        """numba asks for this when one kernel calls another."""
        return self._compiled._numba_type_

    def __call__(self, *arguments: Any) -> Any:
        return self._compiled(*arguments)


def kernel(function: Function) -> Function:
    """Compile `function` on its first call, and cache it on disk.

    A kernel calls only kernels of its own file: the cache does not notice edits to other files.
    """
    return cast(Function, _Kernel(function))


@cache
def _announce_compilation() -> None:
    from numba.core import event

    class Announcer(event.Listener):  # type: ignore[misc]
        announced = False

        def on_start(self, started: Any) -> None:
            module = started.data["dispatcher"].py_func.__module__ or ""
            if module.startswith("equilib.") and not self.announced:
                self.announced = True
                print("equilib: compiling kernels for first use...", file=sys.stderr, flush=True)

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", Announcer())
