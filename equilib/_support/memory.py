"""Refusing what cannot fit, before it is allocated."""

import ctypes
import os
import sys
from contextlib import suppress
from functools import cache
from math import inf
from pathlib import Path

from equilib._support.resources import cgroup_memory
from equilib.errors import UnsupportedProblem

_TRIFLE = 2**24  # Bytes. Asking how much is left would take longer than filling so many.
_MOST_INDEXED = 2**31 - 1  # Sparse indices have 32 bits, here and in SuperLU and pyamg.


def fits(entries: float) -> bool:
    """Whether so many floats leave half of the memory free, and keep to the process's limit."""
    return 8 * entries <= _TRIFLE or 8 * entries <= _allowed()


def require_memory(entries: float, purpose: str, remedy: str) -> None:
    """Refuse so many floats unless they fit."""
    if not fits(entries):
        raise UnsupportedProblem(
            f"{purpose} would need {8 * entries / 1e9:,.1f} GB of memory, and the limit here is "
            f"{_allowed() / 1e9:,.1f} GB. {remedy}"
        )


def require_indices(entries: float, purpose: str, remedy: str) -> None:
    """Refuse more sparse entries than an index can count."""
    if entries > _MOST_INDEXED:
        raise UnsupportedProblem(
            f"{purpose} would need {entries:,.0f} sparse entries, and the limit of its 32-bit "
            f"indices is {_MOST_INDEXED:,}. {remedy}"
        )


def _allowed() -> float:
    return min(_machine_memory() / 2, _address_space())


@cache
def _machine_memory() -> float:
    """In a container, its share."""
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # A MEMORYSTATUSEX, which begins with its own length.
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return float(status[1])
    return min(float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")), cgroup_memory())


def _address_space() -> float:
    """What `ulimit -v` and `ulimit -d` leave, less a quarter for everything else."""
    if sys.platform == "win32":
        return inf
    import resource

    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    if all(limit == resource.RLIM_INFINITY for limit in limits):
        return inf
    used = [0] * 6
    with suppress(OSError):
        used = [
            int(pages) * resource.getpagesize()
            for pages in Path("/proc/self/statm").read_text().split()
        ]
    left = (
        limit - taken
        for limit, taken in zip(limits, (used[0], used[5]), strict=True)
        if limit != resource.RLIM_INFINITY
    )
    return 0.75 * max(min(left), 0)
