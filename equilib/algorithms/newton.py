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
from equilib.algorithms.nonlinear.active_set import ActiveSetMethod
from equilib.algorithms.nonlinear.interior import InteriorMethod
from equilib.algorithms.nonlinear.roles import Roles
from equilib.algorithms.nonlinear.start import out_of_the_flat
from equilib.algorithms.nonlinear.tiny import with_tiny_values
from equilib.algorithms.nonsmooth.benchmark import follow_benchmark
from equilib.algorithms.nonsmooth.descent import Descent, Options
from equilib.status import Status, Stop
from equilib.verdict.residuals import EXACT

_NEAR = 0.05  # A start with a smaller error may have the right active set.
_CLOSE, _LONG = 1e-3, 0.9  # After so long a step to such an error, the active set is worth a guess.
_BETWEEN_GUESSES = 1e-2  # The error must fall by this factor.
# A verdict costs about an iteration. It is due once the error is within this factor of the
# tolerance, and otherwise now and then, so that the driver sees a stall.
_NEARLY, _MOST_UNJUDGED = 100.0, 8
_CONVERGED = 1e-12  # A point with a smaller error can fail only by its residue.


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
        # Players minimise, which keeps them from a distant solution in which nothing is traded.
        if roles.has_markets and not roles.is_chosen.any():
            z = yield from follow_benchmark(task, z)
        # Where the multipliers are missing, so is the active set.
        if self.polish and (z[roles.is_multiplier].any() or not roles.is_multiplier.any()):
            warm = ActiveSetMethod.from_start(task, z)
            if warm.best.error < _NEAR:
                yield from warm.steps(setbacks=0)
                z = warm.best.z
        yield from self._interior_steps(task, z)

    def _interior_steps(self, task: Task, start: Vector) -> Iterator[Iterate]:
        method, guess_below, unjudged = InteriorMethod(task, start), _CLOSE * self.polish, 0
        while not method.restoration.has_failed:
            method.step()
            z, error, steps = method.point.z, method.error, 1
            if error < _CONVERGED:
                yield Iterate(method.rounded(), polished=True)
                yield from with_tiny_values(task.vi, z, method.scales.size)
                steps = 0
            is_due = unjudged >= _MOST_UNJUDGED or error < _NEARLY * task.tol
            unjudged = 0 if is_due else unjudged + 1
            mu = method.mean_product * task.vi.cost_unit
            yield Iterate(z, mu, steps, deferred=Deferred(error, is_due, lambda: None))
            if error < guess_below and method.step_length > _LONG:
                guess_below = _BETWEEN_GUESSES * error
                yield from ActiveSetMethod(task, z, method.scales).steps(setbacks=1)
            if method.is_at_rest:
                return
        raise Stop(Status.NUMERICAL_ERROR, "newton is stuck, and cannot restore progress.")

    def finish(self, task: Task, z: Vector, rest: Iterator[Iterate]) -> Iterator[Iterate]:
        if not self.polish:
            return
        last = Iterate(task.vi.project(z))
        steps = ActiveSetMethod.from_start(task, last.z).steps(setbacks=0)
        for last in steps:
            yield last
        if last.polished:
            return
        descent = Descent(task, last.z, Options(weight=1.0))
        if descent.errors().max() > EXACT:
            yield Iterate(descent.refine(), polished=True)
