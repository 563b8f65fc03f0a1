"""A primal-dual interior method with a line search, for nonlinear games and operators.

It follows A. Waechter and L. Biegler, On the implementation of an interior-point filter line-search
algorithm for large-scale nonlinear programming, 2006, with many players in place of one. Its parts
are in `nonlinear`. The iterates stay strictly within the bounds.
"""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from pydantic import Field

from equilib._support.arrays import Vector
from equilib.algorithms.base import Algorithm, Deferred, Iterate, Need, Task
from equilib.algorithms.interior.polish import FINAL_STEPS, polish
from equilib.algorithms.nonlinear.interior import InteriorMethod
from equilib.algorithms.nonlinear.roles import Roles
from equilib.algorithms.nonlinear.start import out_of_the_flat
from equilib.algorithms.nonsmooth.benchmark import follow_benchmark
from equilib.algorithms.nonsmooth.descent import Descent, Options
from equilib.status import Status, Stop
from equilib.verdict.residuals import EXACT

_NEAR = 0.05  # From a start with a smaller error, active-set steps are tried first.
_CLOSE = 1e-7  # At a smaller error, the active set is worth a guess.
# A verdict costs half an iteration. It is due once the error is within this factor of the tolerance
# or has fallen by it, and otherwise now and then, so that the driver sees a stall.
_GAIN, _MOST_UNJUDGED = 100.0, 4
_CONVERGED = 1e-12  # A point with a smaller error can fail only by its residue.
_BETWEEN_GUESSES = 1e-4  # The error must fall by this factor.


class Newton(Algorithm):
    """Interior-point Newton method that corrects negative curvature: for nonlinear problems."""

    name: ClassVar[str] = "newton"
    needs: ClassVar[frozenset[Need]] = frozenset({Need.LINSOLVER})
    default_max_iter: ClassVar[int] = 500
    patience: ClassVar[int] = 25
    scales_itself: ClassVar[bool] = True

    polish: bool = Field(True, description="finish on a guessed active set")

    def iterate(self, task: Task) -> Iterator[Iterate]:
        vi = task.vi
        z = vi.project(np.zeros(vi.size)) if task.start is None else task.start
        z = out_of_the_flat(vi, roles := Roles.of(vi), z)
        if roles.has_markets:
            z = yield from follow_benchmark(task, z)
        if self.polish and abs(z - vi.project(z - vi.operator(z))).max() < _NEAR:
            yield from polish(task, z, 4)
        method, guess_below = InteriorMethod(task, z), _CLOSE * self.polish
        judged, unjudged = method.error, 0
        while not method.restoration.has_failed:
            method.step()
            unjudged, steps = unjudged + 1, 1
            if method.error < _CONVERGED:
                yield Iterate(method.rounded(), polished=True)
                steps = 0
            is_due = unjudged > _MOST_UNJUDGED or method.error < max(
                judged / _GAIN, _GAIN * task.tol
            )
            if is_due:
                judged, unjudged = method.error, 0
            deferred = Deferred(method.error, is_due, lambda: None)
            yield Iterate(
                method.point.z, method.mean_product * vi.cost_unit, steps, False, deferred
            )
            if method.error < guess_below:
                guess_below = _BETWEEN_GUESSES * method.error
                yield from polish(task, method.point.z, 3)
            if method.is_at_rest:
                return
        raise Stop(Status.NUMERICAL_ERROR, "newton is stuck, and cannot restore progress.")

    def finish(self, task: Task, z: Vector, rest: Iterator[Iterate]) -> Iterator[Iterate]:
        if not self.polish:
            return
        for iterate in polish(task, z, FINAL_STEPS):
            yield iterate
            if iterate.polished:
                return
            z = iterate.z
        descent = Descent(task, task.vi.project(z), Options(weight=1.0))
        if descent.errors().max() > EXACT:
            yield Iterate(descent.refine(), polished=True)
