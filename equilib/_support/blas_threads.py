"""Keeping BLAS to one thread, since the solve spreads its work over the cores itself."""

import os
import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

from equilib._support.jit import library, unclocked

_TINY = 100  # Unknowns.


class _OneBlasThread:
    """Holds BLAS to one thread while any thread is inside, since the setting is process-wide."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._before: list[int] = []

    @cached_property
    def _libraries(self) -> list[Any]:
        library("scipy.linalg")  # scipy brings a BLAS of its own.
        ThreadpoolController = library("threadpoolctl").ThreadpoolController
        with unclocked():
            return ThreadpoolController().select(user_api="blas").lib_controllers

    def unless_tiny(self, size: int) -> AbstractContextManager[None]:
        """BLAS never spreads so little work, and holding it would take longer than the work."""
        return nullcontext() if size <= _TINY else self

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._before = [blas.get_num_threads() for blas in self._libraries]
                self._set([1] * len(self._before))
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._set(self._before)

    def _set(self, counts: list[int]) -> None:
        for blas, threads in zip(self._libraries, counts, strict=True):
            blas.set_num_threads(threads)
            # Newer threadpoolctl ignores all other threads until the first one lets go.
            if hasattr(blas, "clear_controlling_thread"):
                blas.clear_controlling_thread()


one_blas_thread = _OneBlasThread()
if hasattr(os, "register_at_fork"):  # Another thread may have held the lock at that moment.
    os.register_at_fork(after_in_child=lambda: setattr(one_blas_thread, "_lock", threading.Lock()))
