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
from equilib._support.native import sched_yield
from equilib._support.resources import available_cores as available_cores

T = TypeVar("T")

_GRAIN = 32_768  # Entries of a vector. Handing over less takes longer than doing it.
MAX_CHUNKS = 16  # Memory is saturated before this many threads are.

# In turns of about half a microsecond: before a worker sleeps, and after it has seen its flag.
_SPINS, _SPINS_FOR_GIL = 50_000, 20
_SET = np.ones(1, np.int32)


class _Worker(threading.Thread):
    """Takes on one job at a time.

    Waking a thread can take longer than a piece of work does. So between jobs it spins for a
    while, yielding to any other thread, and only then sleeps.
    """

    def __init__(self) -> None:
        super().__init__(name="equilib", daemon=True)
        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._has_job = np.zeros(1, np.int32)
        self.start()

    def run(self) -> None:
        while True:
            job, self._has_job[0] = self._jobs.get(), 0
            if job is None:
                continue
            job()
            del job
            if self._jobs.empty():
                _spin_wait(self._has_job, _SPINS)

    def submit(self, job: Callable[[], None] | None) -> None:
        """None sends it to sleep."""
        self._jobs.put(job)
        self._has_job[0] = 1


_idle: list[_Worker] = []
if hasattr(os, "register_at_fork"):  # A forked child has none of its parent's threads.
    os.register_at_fork(after_in_child=_idle.clear)


class _Team:
    """The workers of one solve, taken from the pool when they are first needed."""

    def __init__(self, threads: int | None) -> None:
        self.threads, self._workers, self._released = threads, list[_Worker](), False

    def acquire(self, most: int) -> list[_Worker]:
        self.threads = self.threads or available_cores()
        while len(self._workers) < min(most, self.threads - 1) and not self._released:
            sched_yield.link()
            try:
                self._workers.append(_idle.pop())
            except IndexError:
                _spin_wait(_SET, 0)  # Compiled here, where the solve's clock allows for it.
                self._workers.append(_Worker())
        return self._workers[:most]

    def release(self) -> None:
        self._released, workers, self._workers = True, self._workers, []
        for worker in workers:
            worker.submit(None)
        _idle.extend(workers)


_team: ContextVar[_Team | None] = ContextVar("team", default=None)


@contextmanager
def using(threads: int | None) -> Iterator[None]:
    """Within this, work is spread over so many threads. None means as before, or all available."""
    outer = _team.get()
    token = _team.set(team := _Team(threads or (outer.threads if outer else None)))
    try:
        yield
    finally:
        _team.reset(token)
        team.release()


def parallel_map(work: Callable[..., T], pieces: Sequence[tuple[Any, ...]], *rest: Any) -> list[T]:
    """work(*piece, *rest) for each piece, on this thread and on its workers."""
    if (
        len(pieces) < 2
        or (team := _team.get()) is None
        or not (workers := team.acquire(len(pieces) - 1))
    ):
        return [work(*piece, *rest) for piece in pieces]
    waiting = deque(enumerate(pieces))
    results: list[Any] = [None] * len(pieces)
    failures: list[BaseException] = []
    started: list[Indices] = []

    def take_pieces(take: Callable[[], tuple[int, tuple[Any, ...]]]) -> None:
        while True:
            try:
                index, piece = take()
            except IndexError:
                return
            results[index] = work(*piece, *rest)

    def run_on_worker() -> None:
        started.append(done := np.zeros(1, np.int32))
        try:
            take_pieces(waiting.pop)  # From the far end, so that data stay in one core's cache.
        except BaseException as error:
            failures.append(error)
        done[0] = 1

    for worker in workers:
        worker.submit(run_on_worker)
    try:
        take_pieces(waiting.popleft)
    finally:  # No worker may go on writing after an interruption. A late one finds nothing.
        waiting.clear()
        for done in started:
            while not done[0]:
                _spin_wait(done, _SPINS)
    if failures:
        raise failures[0]
    return results


@kernel
def _spin_wait(flag: Indices, turns: int) -> None:
    """Wait for the flag, for at most so many turns; then let its setter release the GIL."""
    for _ in range(turns):
        if flag[0]:
            break
        sched_yield()
    for _ in range(_SPINS_FOR_GIL if turns else 0):
        sched_yield()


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
