"""A solve's history. An iterate that was sure to fail gets its verdict only if that is read."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Vector
from equilib.driver.solution import Record
from equilib.kkt.box_vi import BoxVI
from equilib.kkt.points import Point, assess
from equilib.problems.vi import VI


class Unjudged(NamedTuple):
    """An iterate of an affine problem, with z in the user's units."""

    iteration: int
    z: Vector
    mu: float
    seconds: float


Entry = Record | Unjudged


def judged(
    history: Sequence[Entry], problem: VI, tol: float
) -> Iterator[tuple[int, Record, Point]]:
    """The place, the record and the point of each unjudged entry."""
    vi = None  # Made anew, so that a Solution need not keep a solve's matrices.
    for place, entry in enumerate(history):
        if isinstance(entry, Unjudged):
            with np.errstate(all="ignore"):
                vi = vi or BoxVI(problem, None)
                point = assess(vi, entry.z / vi.unit, tol, floored=False)
            yield place, Record(entry.iteration, *point.residuals, entry.mu, entry.seconds), point


def records(history: Sequence[Entry], problem: VI, tol: float) -> tuple[Record, ...]:
    late = {place: record for place, record, _ in judged(history, problem, tol)}
    return tuple(e if isinstance(e, Record) else late[place] for place, e in enumerate(history))


def deferred(
    history: Sequence[Entry], problem: VI, tol: float
) -> tuple[Record, ...] | Callable[[], tuple[Record, ...]]:
    """The records; or, if some verdicts are missing, the call that gives them."""
    call = partial(records, tuple(history), problem, tol)
    return call if any(isinstance(entry, Unjudged) for entry in history) else call()
