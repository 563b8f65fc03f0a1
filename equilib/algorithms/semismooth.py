"""The semismooth Newton method on the Fischer-Burmeister function.

T. De Luca, F. Facchinei and C. Kanzow, A semismooth equation approach to the solution of nonlinear
complementarity problems, 1996. No merit function leads to a solution from everywhere, so the method
starts again with other ones, as that of Munson, Facchinei, Ferris, Fischer and Kanzow (2001) does.
"""

from collections.abc import Iterator
from itertools import islice
from typing import ClassVar

import numpy as np
from pydantic import Field

from equilib._support.arrays import Vector
from equilib.algorithms.base import Algorithm, Iterate, Need, Task
from equilib.algorithms.nonsmooth.benchmark import follow_benchmark
from equilib.algorithms.nonsmooth.descent import Descent, Options
from equilib.kkt.box_vi import BoxVI
from equilib.status import Status, Stop

_STEPS = 100  # For one descent. One that needs more is crawling, and another start is cheaper.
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
        near = yield from follow_benchmark(task, start)
        for z, options in islice(_plans(vi, near), None if self.restarts else 1):
            yield from map(Iterate, islice(Descent(task, z, options), _STEPS))
        raise Stop(Status.NUMERICAL_ERROR, "semismooth is stuck at a minimum of its merit.")

    def finish(self, task: Task, z: Vector, rest: Iterator[Iterate]) -> Iterator[Iterate]:
        yield Iterate(
            Descent(task, task.vi.project(z), Options(weight=1.0)).refine(), polished=True
        )


def _plans(vi: BoxVI, start: Vector) -> Iterator[tuple[Vector, Options]]:
    """Where to descend from, and how. The start is left only when nothing has come of it."""
    yield start, Options()
    yield start, Options(users_units=True)
    yield _grope(vi, start), Options()
    yield vi.project(np.zeros(vi.size)), Options()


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
