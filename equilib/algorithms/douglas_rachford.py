"""Douglas-Rachford splitting between the affine operator and the box.

P.-L. Lions and B. Mercier, Splitting algorithms for the sum of two nonlinear operators, 1979.
With a weight rho = 1 / step for each unknown, as in OSQP,

    z solves T(z) + rho (z - w) = 0,    w <- w + relaxation (project(2 z - w) - z).
"""

from collections.abc import Iterator
from itertools import count
from typing import ClassVar

import numpy as np
from pydantic import Field

from equilib._support.arrays import Vector
from equilib.algorithms.base import Algorithm, Iterate, Need, Task
from equilib.algorithms.splitting.anderson import Anderson

_FREE_RHO = 1e-4  # An unbounded unknown needs no splitting, so its weight is nearly nil.
_FIRST_REVIEW = 25  # Iterations. A new step size costs a factorisation, so it needs evidence.
_WORTH_REFACTORING = 5.0  # The factor by which rho must be off. It is OSQP's.
_MOST_OFF = 1e2  # No more than this is believed at one review.
_RHO_RANGE = 1e-4, 1e4  # In natural units.
_ACCURACY = 1e-6  # Each solve is for an increment, so its errors do not add up.


class DouglasRachford(Algorithm):
    """Douglas-Rachford splitting, accelerated: one factorisation, then many cheap steps."""

    name: ClassVar[str] = "douglas-rachford"
    needs: ClassVar[frozenset[Need]] = frozenset({Need.AFFINE, Need.LINSOLVER, Need.MONOTONE})
    default_max_iter: ClassVar[int] = 50_000
    check_every: ClassVar[int] = 5
    patience: ClassVar[int] = 500

    step: float = Field(1.0, gt=0, description="the first step size, on the scaled problem")
    adaptive: bool = Field(True, description="review the step after 25, 50, 100, ... iterations")
    relaxation: float = Field(
        1.5, gt=0, lt=2, description="1 is the plain method; more goes further"
    )
    memory: int = Field(
        10, ge=0, le=100, description="past steps that Anderson acceleration uses; 0 for none"
    )

    def iterate(self, task: Task) -> Iterator[Iterate]:
        vi = task.vi
        bounded = np.isfinite(vi.lower) | np.isfinite(vi.upper)
        live = bounded & (vi.lower < vi.upper)
        is_x = np.arange(vi.size) < vi.n
        rho = np.where(bounded, 1 / self.step, _FREE_RHO)
        z = vi.project(np.zeros(vi.size)) if task.start is None else task.start.copy()
        value = vi.operator(z)
        w = z.copy() if task.start is None else z + live * value / rho
        task.newton.factor(rho)
        anderson, root_rho = Anderson(vi.size, self.memory), np.sqrt(rho)
        review, before = _FIRST_REVIEW, (z, value)
        for iteration in count(1):
            z = z + task.newton.solve(rho * (w - z) - value, _ACCURACY)
            value = vi.operator(z)
            projected = vi.project(2 * z - w)
            yield Iterate(projected)
            residual = np.where(live, self.relaxation, 1.0) * (projected - z)
            w = anderson.next(root_rho * w, root_rho * residual) / root_rho
            if self.adaptive and iteration == review:
                old = rho.copy()
                for block in (live & is_x, live & ~is_x):
                    moved, changed = (z - before[0])[block], (value - before[1])[block]
                    rho[block] = _adapted(rho[block], moved, changed)
                review, before = 2 * review, (z, value)
                if (rho != old).any():
                    w = z + live * value / rho
                    task.newton.factor(rho)
                    anderson, root_rho = Anderson(vi.size, self.memory), np.sqrt(rho)


def _adapted(rho: Vector, moved: Vector, changed: Vector) -> Vector:
    """Move rho towards the operator's recent slope if that is far off."""
    distance, variation = np.linalg.norm(moved), np.linalg.norm(changed)
    if not (distance > 0 and variation > 0):
        return rho
    ratio = np.clip(variation / distance / rho[0], 1 / _MOST_OFF, _MOST_OFF)
    if 1 / _WORTH_REFACTORING < ratio < _WORTH_REFACTORING:
        return rho
    return np.clip(rho * np.sqrt(ratio), *_RHO_RANGE)
