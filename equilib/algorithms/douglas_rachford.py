"""Douglas-Rachford splitting between the affine operator and the box.

P.-L. Lions and B. Mercier, Splitting algorithms for the sum of two nonlinear operators, 1979.
"""

from collections.abc import Iterator
from itertools import count
from typing import ClassVar

import numpy as np
from pydantic import Field

from equilib._support.arrays import Vector
from equilib.algorithms.base import Algorithm, Iterate, Need, Task
from equilib.algorithms.splitting.anderson import Anderson

_FREE = 1e-4  # An unbounded unknown needs no splitting, so its weight is nearly nil.
_FIRST_REVIEW = 25  # Iterations. A new step size costs a factorisation, so it needs evidence.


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
        weights = np.where(bounded, 1 / self.step, _FREE)
        z = vi.project(np.zeros(vi.size)) if task.start is None else task.start.copy()
        value = vi.operator(z)
        w = z.copy() if task.start is None else z + live * value / weights
        task.newton.factor(weights)
        anderson, root = Anderson(vi.size, self.memory), np.sqrt(weights)
        review, before = _FIRST_REVIEW, (z, value)
        for iteration in count(1):
            z = z + task.newton.solve(weights * (w - z) - value, 1e-6)
            value = vi.operator(z)
            inside = vi.project(2 * z - w)
            yield Iterate(inside)
            residual = np.where(live, self.relaxation, 1.0) * (inside - z)
            w = anderson.next(root * w, root * residual) / root
            if self.adaptive and iteration == review:
                old = weights.copy()
                for block in (live & is_x, live & ~is_x):
                    moved, changed = (z - before[0])[block], (value - before[1])[block]
                    weights[block] = _reviewed(weights[block], moved, changed)
                review, before = 2 * review, (z, value)
                if (weights != old).any():
                    w = z + live * value / weights
                    task.newton.factor(weights)
                    anderson, root = Anderson(vi.size, self.memory), np.sqrt(weights)


def _reviewed(weights: Vector, moved: Vector, changed: Vector) -> Vector:
    """Move the weight, 1 / step, towards the operator's recent slope if that is far off."""
    distance, variation = np.linalg.norm(moved), np.linalg.norm(changed)
    if not (distance > 0 and variation > 0):
        return weights
    ratio = np.clip(variation / distance / weights[0], 1e-2, 1e2)
    return weights if 1 / 5 < ratio < 5 else np.clip(weights * np.sqrt(ratio), 1e-4, 1e4)
