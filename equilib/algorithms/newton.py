"""An interior-point Newton method with a line search, for nonlinear operators.

The iterates stay strictly within the bounds. Where F is not monotone the search can stall away
from any solution; the method then solves proximal subproblems, which are, until it is clear again
(S. Billups and M. Ferris, QPCOMP, 1997).
"""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from pydantic import Field

from equilib._support.arrays import Vector
from equilib.algorithms.base import Algorithm, Iterate, Need, Task
from equilib.algorithms.interior.barrier import Barrier
from equilib.algorithms.interior.polish import final_polish, polish
from equilib.algorithms.nonsmooth.descent import Descent, Style
from equilib.status import Status, Stop
from equilib.verdict.residuals import EXACT

_SHORT = 0.05  # Steps this short, several times running, are a stall.
_MOST_STALLS = 12  # The damping doubles at each, so it ends thousands of times the slope.
_CLOSE = 1e-4  # A stall at a smaller merit is worth a guess at the active set before a fresh start.


class Newton(Algorithm):
    """Interior-point Newton method with a line search: second order, for nonlinear operators."""

    name: ClassVar[str] = "newton"
    needs: ClassVar[frozenset[Need]] = frozenset({Need.LINSOLVER})
    default_max_iter: ClassVar[int] = 500
    patience: ClassVar[int] = 25

    polish: bool = Field(True, description="finish on a guessed active set")

    def iterate(self, task: Task) -> Iterator[Iterate]:
        vi = task.vi
        z = vi.project(np.zeros(vi.size)) if task.start is None else task.start
        if self.polish and abs(z - vi.project(z - vi.operator(z))).max() < 0.05:
            yield from polish(task, z, 4)
        search = _Search(task, z)
        lengths: list[float] = []
        for stalls in range(_MOST_STALLS):
            while len(lengths) < 3 or max(lengths[-3:]) > _SHORT:
                lengths.append(search.step())
                yield Iterate(search.point.z, search.point.mu * vi.cost_unit)
                if search.merit() < 1e-13:
                    return
                search.relax()
            if search.merit() < 1e-10:  # Rounding, not the operator, is what stops the search.
                return
            if self.polish and search.merit() < _CLOSE:
                yield from polish(task, search.point.z, 4)
            search.perturb(2.0**stalls)
            lengths.clear()
        raise Stop(Status.NUMERICAL_ERROR, "The line search of newton keeps stalling.")

    def finish(self, task: Task, z: Vector, rest: Iterator[Iterate]) -> Iterator[Iterate]:
        if not self.polish:
            return
        for iterate in final_polish(task, z, rest):
            yield iterate
            if iterate.polished:
                return
            z = iterate.z
        descent = Descent(task, task.vi.project(z), Style(weight=1.0))
        if descent.errors().max() > EXACT:
            yield Iterate(descent.refine(), polished=True)


class _Search:
    """Newton steps on T(z) + damping (z - anchor), judged by the residual plus mu."""

    def __init__(self, task: Task, z: Vector) -> None:
        self._task, self._vi = task, task.vi
        self._damping, self._anchor = 0.0, z
        self._on_x = 1.0 * (np.arange(task.vi.size) < task.vi.n)
        self._restart(z)

    def _restart(self, z: Vector) -> None:
        vi = self._vi
        # Deep inside the box F may be undefined, or vastly larger than here.
        allowed = 100 * (1 + np.nan_to_num(abs(vi.operator(z)).max(), nan=np.inf, posinf=np.inf))
        for depth in 0.3 * 0.1 ** np.arange(12):
            margin = np.minimum(depth, depth * (vi.upper - vi.lower))
            inside = np.minimum(np.maximum(z, vi.lower + margin), vi.upper - margin)
            self._value = vi.operator(inside)
            if abs(self._value).max() < allowed:
                self.point = Barrier.interior_start(self._task, inside, self._value)
                return
        raise Stop(Status.NUMERICAL_ERROR, "F is not finite, or jumps, just inside the bounds.")

    def _perturbed(self, z: Vector, value: Vector) -> Vector:
        return value + self._damping * self._on_x * (z - self._anchor) if self._damping else value

    def merit(self) -> float:
        return self.point.merit(self._perturbed(self.point.z, self._value), 0.0)

    def step(self) -> float:
        """Take one step, and return its length."""
        point, vi = self.point, self._vi
        value, merit = self._perturbed(point.z, self._value), self.merit()
        vi.linearize(point.z)
        point.factor(self._damping * self._on_x)
        dz, longest = point.predictor_corrector(value)
        length, new_value = self._backtrack(dz, longest, merit)
        if length < 0.1:  # Only the uncorrected direction is sure to descend.
            point.set_target(0.5 * point.mu, 0.0)
            dz, longest = point.direction(value, 1e-8)
            length, new_value = self._backtrack(dz, longest, merit)
        point.take_step(dz, length)
        self._value = new_value
        return length

    def _backtrack(self, dz: Vector, longest: float, merit: float) -> tuple[float, Vector]:
        length = min(1.0, 0.99 * longest)
        while length > 1e-10:
            trial = self.point.z + length * dz
            value = self._vi.operator(trial)
            if (
                self.point.merit(self._perturbed(trial, value), length)
                <= (1 - 1e-2 * length) * merit
            ):
                return length, value
            length /= 2
        return 0.0, self._value

    def perturb(self, boldness: float) -> None:
        """Start a proximal subproblem here, with a weight that outweighs the local slope."""
        vi, z = self._vi, self.point.z
        probe = self._on_x * np.random.default_rng(0).choice([-1.0, 1.0], vi.size)
        slope = float(np.linalg.norm(self._on_x * vi.matrix.times(probe)) / np.sqrt(vi.n))
        self._damping, self._anchor = boldness * max(slope, 1e-6), z.copy()
        self._first_damping, self._at_anchor = self._damping, self._value
        self._restart(z)
        self._goal = 0.1 * self.merit()

    def relax(self) -> None:
        """Once a subproblem is roughly solved, move its anchor there and weaken it."""
        if self._damping and self.merit() <= self._goal:
            moved = self._on_x * (self.point.z - self._anchor)
            slope = moved @ (self._value - self._at_anchor) / (moved @ moved or 1.0)
            self._damping = max(self._damping / 2, -2 * float(slope))  # It must stay monotone.
            self._anchor, self._at_anchor = self.point.z.copy(), self._value
            if self._damping < 1e-3 * self._first_damping:
                self._damping = 0.0
            self.point.raise_multipliers(self._value)
            self._goal = 0.1 * self.merit()
