"""Threads: keeping BLAS to one, and staying responsive during long native calls."""

import contextvars
import threading
from collections.abc import Callable
from functools import cached_property
from math import inf
from typing import Any, TypeVar

from equilib._support.jit import clock

T = TypeVar("T")


class _OneBlasThread:
    """Holds BLAS to one thread while any thread is inside, since the setting is process-wide."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._before: list[int] = []

    @cached_property
    def _libraries(self) -> list[Any]:
        import scipy.linalg  # noqa: F401  (scipy brings a BLAS of its own)
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController().select(user_api="blas").lib_controllers

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._before = [library.get_num_threads() for library in self._libraries]
                for library in self._libraries:
                    library.set_num_threads(1)
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                for library, threads in zip(self._libraries, self._before, strict=True):
                    library.set_num_threads(threads)


one_blas_thread = _OneBlasThread()


class OutOfTime(Exception):
    """The deadline passed during a native call."""


def interruptibly(call: Callable[[], T], deadline: float = inf) -> T:
    """Run `call` on a helper thread, so that Ctrl-C and the deadline are felt while it works.

    An abandoned call runs on to its end, so its workspace must not be used again.
    """
    results: list[T] = []
    failures: list[BaseException] = []

    def work() -> None:
        try:
            results.append(call())
        except BaseException as error:
            failures.append(error)

    # The context carries numpy's error state.
    helper = threading.Thread(target=contextvars.copy_context().run, args=(work,), daemon=True)
    helper.start()
    while helper.is_alive():
        if clock() > deadline:
            raise OutOfTime
        helper.join(0.05)
    if failures:
        raise failures.pop()
    return results[0]
