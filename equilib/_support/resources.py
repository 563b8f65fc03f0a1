"""The share of the machine that this process has been given."""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from math import ceil, inf
from pathlib import Path

# BLAS's own variables are not here: people set those to leave the cores to threads such as ours.
THREAD_LIMITS = (
    "OMP_NUM_THREADS",  # joblib, Dask, Ray, torchrun, HTCondor and PBS set this one.
    "OMP_THREAD_LIMIT",
    "NUMBA_NUM_THREADS",
    "PYTHON_CPU_COUNT",
    "LOKY_MAX_CPU_COUNT",
    "SLURM_CPUS_PER_TASK",
    "NSLOTS",  # Grid Engine.
    "NCPUS",  # PBS.
    "PBS_NUM_PPN",  # Torque.
    "LSB_DJOB_NUMPROC",  # LSF.
)
_MEMBERSHIP, _ROOT = "/proc/self/cgroup", "/sys/fs/cgroup"


def available_cores() -> int:
    """Those that this process may run on, within the limits of its cgroups and its environment."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1, cgroup_cores()]
    for name in THREAD_LIMITS:
        outermost = os.environ.get(name, "").partition(",")[0].strip()  # OpenMP allows a list.
        if outermost.isdecimal() and int(outermost) > 0:
            limits.append(int(outermost))
    return ceil(min(limits))


@cache
def cgroup_cores(membership: str = _MEMBERSHIP, root: str = _ROOT) -> float:
    """The least CPU quota of this process's control groups and their ancestors."""
    limit = inf
    for folder in _cgroup_folders("cpu", membership, root):
        for files in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:
            with suppress(OSError, ValueError):  # No limit reads "max" in version 2, and -1 in 1.
                words = " ".join((folder / file).read_text() for file in files).split()
                quota, period = map(float, words)
                limit = min(limit, quota / period if min(quota, period) > 0 else inf)
    return limit


def cgroup_memory(membership: str = _MEMBERSHIP, root: str = _ROOT) -> float:
    """The least memory limit of this process's control groups and their ancestors."""
    limit = inf
    for folder in _cgroup_folders("memory", membership, root):
        for file in "memory.max", "memory.limit_in_bytes":
            with suppress(OSError, ValueError):  # It says "max" for no limit.
                limit = min(limit, float((folder / file).read_text()))
    return limit


def _cgroup_folders(controller: str, membership: str, root: str) -> Iterator[Path]:
    """Version 2 has one tree of groups, and version 1 has a tree for each controller."""
    groups = {Path("/")}
    with suppress(OSError, ValueError):
        for line in Path(membership).read_text().splitlines():
            _, controllers, own = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                groups |= {Path(own), *Path(own).parents}
    for group in groups:
        yield from (Path(f"{root}{group}"), Path(f"{root}/{controller}{group}"))
