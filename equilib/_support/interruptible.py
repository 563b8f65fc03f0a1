"""Staying responsive during long native calls, and leaving them without harm.

Such a call runs on another thread while the caller waits for it, for Ctrl-C or for the deadline.
Our own kernels then stop at a flag. A foreign call cannot be stopped: it runs on to its end, and
its memory is then freed. These threads are kept, since some libraries tie memory to the thread.
"""

import atexit
import contextvars
import ctypes
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from math import inf
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

import numpy as np

from equilib._support.arrays import Indices
from equilib._support.jit import clock

T = TypeVar("T")

_POLL = 0.05  # Seconds. It is also how long a stopped kernel gets before its caller moves on.
_GRACE = 2.0  # Seconds that an exit waits for abandoned calls before it goes around them.


class OutOfTime(Exception):
    """The deadline passed during a native call."""


class _CallThread(threading.Thread):
    def __init__(self) -> None:
        super().__init__(name="equilib", daemon=True)
        self.jobs: SimpleQueue[Callable[[], Any]] = SimpleQueue()
        self.stop = np.zeros(1, np.int32)
        self.start()

    def run(self) -> None:
        # Clearing this thread's state at exit would trip over SuperLU's part of it, and change the
        # exit code. So the state is given a reference that is never dropped.
        state = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThreadState_GetDict", ctypes.pythonapi))()
        ctypes.pythonapi.Py_IncRef(ctypes.c_void_p(state))
        while True:
            self.jobs.get()()


_idle: list[_CallThread] = []
_abandoned: set[threading.Event] = set()
_NEVER = np.zeros(1, np.int32)


def stop_flag() -> Indices:
    """An array whose one entry turns nonzero when the work in hand is no longer wanted."""
    thread = threading.current_thread()
    return thread.stop if isinstance(thread, _CallThread) else _NEVER


def interruptibly(call: Callable[[], T], deadline: float = inf) -> T:
    """Run `call`, but feel Ctrl-C and the deadline. After those, its workspace is spoilt."""
    if isinstance(threading.current_thread(), _CallThread):
        return call()
    try:
        thread = _idle.pop()
    except IndexError:
        thread = _CallThread()
    context, stop, done = contextvars.copy_context(), np.zeros(1, np.int32), threading.Event()
    results: list[T] = []
    failures: list[BaseException] = []

    def work() -> None:
        thread.stop = stop
        try:
            results.append(context.run(call))  # The context carries numpy's error state.
        except BaseException as error:
            if not stop[0]:
                failures.append(error)
        _idle.append(thread)
        done.set()
        _abandoned.discard(done)

    try:
        thread.jobs.put(work)
        while not done.wait(min(_POLL, max(deadline - clock(), 0.0))):
            if clock() > deadline:
                raise OutOfTime
    except BaseException:
        stop[0] = 1
        _abandoned.add(done)
        if done.wait(_POLL):
            _abandoned.discard(done)
        raise
    if failures:
        raise failures.pop()
    return results.pop()


class Tied(Generic[T]):
    """Holds what `make` returns, and frees it on the thread that made it.

    scipy frees SuperLU's memory nowhere else.
    """

    def __init__(self, make: Callable[[], T]) -> None:
        self._held: list[T] = []
        self._maker = interruptibly(lambda: self._make(make))

    def _make(self, make: Callable[[], T]) -> Any:
        self._held.append(make())
        return threading.current_thread()

    @property
    def value(self) -> T:
        return self._held[0]

    def __del__(self) -> None:
        maker = vars(self).get("_maker")
        if maker is not None and maker is not threading.current_thread():
            maker.jobs.put(self._held.clear)


@atexit.register
def _leave_safely() -> None:
    """A thread that is still computing crashes the process once its library is torn down."""
    end = clock() + _GRACE
    running = [done for done in list(_abandoned) if not done.wait(max(end - clock(), 0.0))]
    if running and not _skip_teardown():
        for done in running:
            done.wait()


def _skip_teardown() -> bool:
    """Have the process end, with its proper code, as soon as Python has shut down."""
    if os.name == "nt":  # Windows ends all other threads before any library is torn down.
        return True
    try:
        libc = ctypes.CDLL(None)
        libc.on_exit(libc._exit, None)
    except AttributeError:  # Only glibc tells an exit handler the code.
        return False
    # Python ends a thread that returns during shutdown, and C++ would abort at that. Let it sleep.
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libstdc++.so.6")._ZSt13set_terminatePFvvE(libc.pause)
    return True


def _forget_threads() -> None:
    _idle.clear()
    _abandoned.clear()


if hasattr(os, "register_at_fork"):  # A forked child has none of its parent's threads.
    os.register_at_fork(after_in_child=_forget_threads)
