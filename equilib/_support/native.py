"""Routines of other libraries that kernels can call."""

import ctypes
import sys
from collections.abc import Callable
from typing import Any

from equilib._support.jit import library, unclocked


class _Routine:
    """Linked by name, since a kernel that held the routine's address could not be cached."""

    def __init__(self, name: str, find: Callable[[str], int], pointers: int) -> None:
        self._name, self._find, self._pointers = name, find, pointers
        self._type: Any = None

    @property
    def _numba_type_(self) -> Any:
        """numba asks for this while it holds its own lock, so no other lock may guard it."""
        if self._type is None:
            symbol, types = f"equilib_{self._name}", library("numba").types
            with unclocked():
                library("llvmlite.binding").add_symbol(symbol, self._find(self._name))
            self._type = types.ExternalFunction(
                symbol, types.void(*[types.voidptr] * self._pointers)
            )
        return self._type

    def link(self) -> None:
        """Call this before a kernel that uses the routine is loaded from the cache."""
        self._numba_type_  # noqa: B018

    def __call__(self, *pointers: Any) -> None:
        raise TypeError(f"Only a kernel can call {self._name}.")


def _in_blas(name: str) -> int:
    from numba.extending import get_cython_function_address

    return get_cython_function_address("scipy.linalg.cython_blas", name)


def _yielding(name: str) -> int:
    if sys.platform == "win32":
        routine = ctypes.windll.kernel32.SwitchToThread
    else:
        routine = ctypes.CDLL(None).sched_yield
    return ctypes.cast(routine, ctypes.c_void_p).value or 0


dgemm = _Routine("dgemm", _in_blas, 13)
sched_yield = _Routine("sched_yield", _yielding, 0)  # Lets any other thread have this core.
