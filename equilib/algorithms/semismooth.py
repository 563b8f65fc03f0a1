"""The semismooth Newton method on the Fischer-Burmeister function.

T. De Luca, F. Facchinei and C. Kanzow, A semismooth equation approach to the solution of nonlinear
complementarity problems, 1996. No merit function leads to a solution from everywhere, so the method
starts again with other ones, as that of Munson, Facchinei, Ferris, Fischer and Kanzow (2001) does.
"""

from collections.abc import Generator, Iterator
from itertools import chain, islice
from typing import ClassVar

import numpy as np
from pydantic import Field

from equilib._support.arrays import Vector
from equilib.algorithms.base import Algorithm, Iterate, Need, Task
from equilib.algorithms.nonsmooth.descent import Descent, Style
from equilib.kkt.box_vi import BoxVI
from equilib.status import Status, Stop

_STEPS = 100  # For one descent. One that needs more is crawling, and another start is cheaper.
_BALANCED = 1e-2  # An equation of a benchmark holds this well, relative to its terms.
_STAGES = 40  # Each costs two Newton steps. With more, another plan is cheaper.
_NEAR = 0.5  # In one stage, no variable may move by more than this share of its size.
_GROPES = 60  # Enough to double a variable by ten orders, and then to halve it to a percent.


class Semismooth(Algorithm):
    """Semismooth Newton method on the Fischer-Burmeister function: makes the most of a start."""

    name: ClassVar[str] = "semismooth"
    needs: ClassVar[frozenset[Need]] = frozenset({Need.LINSOLVER})
    default_max_iter: ClassVar[int] = 1000
    patience: ClassVar[int] = 25
    scales_itself: ClassVar[bool] = True

    restarts: bool = Field(True, description="when stuck, start again with another merit function")

    def iterate(self, task: Task) -> Iterator[Iterate]:
        vi = task.vi
        start = vi.project(np.zeros(vi.size)) if task.start is None else task.start
        first, plans = Descent(task, start, Style()), []
        if 2 * np.count_nonzero(first.errors()[: vi.n] > _BALANCED) <= vi.n:
            if (near := (yield from _follow_the_shock(task, first))) is not None:
                plans = [(near, Style())]
            else:  # Next best: an answer that is off the bounds wherever the benchmark is.
                free = (vi.lower < start) & (start < vi.upper)
                plans = [(start, Style(free=free)), (start, Style(free=free, users_units=True))]
        for z, style in islice(chain(plans, _plans(vi, start)), None if self.restarts else 1):
            yield from map(Iterate, islice(Descent(task, z, style), _STEPS))
        raise Stop(Status.NUMERICAL_ERROR, "semismooth is stuck at a minimum of its merit.")

    def finish(self, task: Task, z: Vector, rest: Iterator[Iterate]) -> Iterator[Iterate]:
        yield Iterate(Descent(task, task.vi.project(z), Style(weight=1.0)).refine(), polished=True)


def _plans(vi: BoxVI, start: Vector) -> Iterator[tuple[Vector, Style]]:
    """Where to descend from, and how. The start is left only when nothing has come of it."""
    yield start, Style()
    yield start, Style(users_units=True)
    yield start, Style(keeps_off=0.1)
    yield _grope(vi, start), Style()
    yield vi.project(np.zeros(vi.size)), Style()


def _follow_the_shock(task: Task, descent: Descent) -> Generator[Iterate, None, Vector | None]:
    """From a benchmark, in which most equations hold, bring in the others' errors by stages.

    One leap could land at a distant solution, such as that in which nothing is made or bought.
    """
    z, shock, first = descent.z, descent.imbalance(), descent.lengths
    done, stride = 0.0, 1.0
    for _ in range(_STAGES):
        goal = min(1.0, done + stride)
        stage = Descent(task, z, Style(weight=1.0), relief=(1 - goal) * shock)
        room = _NEAR * np.maximum(first, stage.lengths)
        room[task.vi.n :] = np.inf  # A start need not bring multipliers.
        if (move := stage.full_step(room)) < np.inf and stage.full_step(room) < np.inf:
            yield Iterate(z := stage.z)
            if goal == 1:
                return z
            done, stride = goal, stride * (2 if move < _NEAR / 3 else 1)
        elif (stride := (goal - done) / 3) < 1e-5:
            break
    return None


def _grope(vi: BoxVI, z: Vector) -> Vector:
    """Move each unknown by its equation's sign alone, as in Rprop (Riedmiller and Braun, 1993).

    That finds the right order of magnitude where F is too flat or too steep for a slope to help.
    """
    strides, before = np.where(z != 0, abs(z) / 2, 1.0), np.zeros(vi.size)
    turned, best = np.zeros(vi.size, bool), z
    for _ in range(_GROPES):
        signs = np.sign(vi.operator(z))
        if np.isnan(signs).any():
            z, strides = (z + best) / 2, strides / 2
            continue
        turned |= signs * before < 0
        strides *= np.where(signs * before < 0, 0.5, np.where(turned, 1.2, 2.0))
        best, before, z = z, signs, vi.project(z - signs * strides)
        strides = np.where(z == best, strides / 2, strides)
    return best
