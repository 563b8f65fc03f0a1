"""Worker threads for the kernels, which release the GIL.

Work is cut into pieces by its size alone, and results are combined in the pieces' order. So the
answer does not depend on how many threads there are.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from itertools import pairwise
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np

from equilib._support.arrays import Indices
from equilib._support.jit import kernel
from equilib._support.native import give_way

T = TypeVar("T")

_GRAIN = 32_768  # Entries of a vector. Handing over less takes longer than doing it.
MAX_CHUNKS = 16  # Memory is saturated before this many threads are.

_WATCH, _COURTESY = 50_000, 20  # In turns of about half a microsecond.
_SET = np.ones(1, np.int32)


def available_cores() -> int:
    """Those that this process may run on, within any container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min(cores or 1, _quota()))


@lru_cache(maxsize=1)
def _quota() -> int:
    try:
        with open("/sys/fs/cgroup/cpu.max") as file:
            quota, period = file.read().split()
        return -(-int(quota) // int(period))
    except (OSError, ValueError):
        return MAX_CHUNKS


class _Helper(threading.Thread):
    """Takes on one job at a time.

    Waking a thread can take longer than a piece of work does. So between jobs it keeps watch for a
    while, giving way to any other thread, and only then sleeps.
    """

    def __init__(self) -> None:
        super().__init__(name="equilib", daemon=True)
        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._called = np.zeros(1, np.int32)
        self.start()

    def run(self) -> None:
        while True:
            job, self._called[0] = self._jobs.get(), 0
            if job is None:
                continue
            job()
            del job
            if self._jobs.empty():
                _watch(self._called, _WATCH)

    def give(self, job: Callable[[], None] | None) -> None:
        """None sends it to sleep."""
        self._jobs.put(job)
        self._called[0] = 1


_free: list[_Helper] = []
if hasattr(os, "register_at_fork"):  # A forked child has none of its parent's threads.
    os.register_at_fork(after_in_child=_free.clear)


class _Crew:
    """The helpers of one solve, hired when they are first needed."""

    def __init__(self, threads: int | None) -> None:
        self.threads, self._hired, self._dismissed = threads, list[_Helper](), False

    def hire(self, most: int) -> list[_Helper]:
        self.threads = self.threads or available_cores()
        while len(self._hired) < min(most, self.threads - 1) and not self._dismissed:
            give_way.link()
            try:
                self._hired.append(_free.pop())
            except IndexError:
                _watch(_SET, 0)  # Compiled here, where the solve's clock allows for it.
                self._hired.append(_Helper())
        return self._hired[:most]

    def dismiss(self) -> None:
        self._dismissed, hired, self._hired = True, self._hired, []
        for helper in hired:
            helper.give(None)
        _free.extend(hired)


_crew: ContextVar[_Crew | None] = ContextVar("crew", default=None)


@contextmanager
def using(threads: int | None) -> Iterator[None]:
    """Within this, work is spread over so many threads. None means as before, or else all cores."""
    outer = _crew.get()
    token = _crew.set(crew := _Crew(threads or (outer.threads if outer else None)))
    try:
        yield
    finally:
        _crew.reset(token)
        crew.dismiss()


def parallel_map(work: Callable[..., T], pieces: Sequence[tuple[Any, ...]], *rest: Any) -> list[T]:
    """work(*piece, *rest) for each piece, on this thread and on its helpers."""
    if (
        len(pieces) < 2
        or (crew := _crew.get()) is None
        or not (helpers := crew.hire(len(pieces) - 1))
    ):
        return [work(*piece, *rest) for piece in pieces]
    waiting = deque(enumerate(pieces))
    results: list[Any] = [None] * len(pieces)
    failures: list[BaseException] = []
    at_work: list[Indices] = []

    def take_pieces(take: Callable[[], tuple[int, tuple[Any, ...]]]) -> None:
        while True:
            try:
                index, piece = take()
            except IndexError:
                return
            results[index] = work(*piece, *rest)

    def help_out() -> None:
        at_work.append(done := np.zeros(1, np.int32))
        try:
            take_pieces(waiting.pop)  # From the far end, so that data stay in one core's cache.
        except BaseException as error:
            failures.append(error)
        done[0] = 1

    for helper in helpers:
        helper.give(help_out)
    try:
        take_pieces(waiting.popleft)
    finally:  # No helper may go on writing after an interruption. A late one finds nothing.
        waiting.clear()
        for done in at_work:
            while not done[0]:
                _watch(done, _WATCH)
    if failures:
        raise failures[0]
    return results


@kernel
def _watch(flag: Indices, turns: int) -> None:
    """Wait for the flag, for at most so many turns; then let its setter release the GIL."""
    for _ in range(turns):
        if flag[0]:
            break
        give_way()
    for _ in range(_COURTESY if turns else 0):
        give_way()


@lru_cache(maxsize=64)
def spans(size: int) -> tuple[tuple[int, int], ...]:
    """range(size) in equal pieces, a power of two of them."""
    count = min(MAX_CHUNKS, 1 << max(0, (size // _GRAIN).bit_length() - 1))
    return tuple(pairwise(size * k // count for k in range(count + 1)))


def parallel_for(work: Callable[..., T], size: int, *rest: Any) -> list[T]:
    """work(first, last, *rest) for the pieces of range(size)."""
    if size < 2 * _GRAIN:
        return [work(0, size, *rest)]
    return parallel_map(work, spans(size), *rest)
