"""Preconditioned forward-backward splitting.

G. Belgioioso and S. Grammatico, Semi-decentralized generalized Nash equilibrium seeking in monotone
aggregative games, 2023.

    new_x = project(x - step (F(x) - C'y)),
    new_y = max(y - (weights / step) (C (2 new_x - x) + offsets), least).

It needs a cocoercive F: (F(x) - F(u))'(x - u) >= c |F(x) - F(u)|^2. The step is an estimate of c,
and is cut back whenever two iterates contradict it.
"""

from collections.abc import Callable, Iterator
from typing import ClassVar

import numpy as np
from pydantic import Field

from equilib._support.arrays import Vector
from equilib._support.csr import Csr
from equilib._support.jit import allocating_kernel, kernel
from equilib.algorithms.base import Algorithm, Iterate, Need, Task
from equilib.algorithms.splitting.local_sets import LocalSets
from equilib.status import Status, Stop

_LONGEST = 10.0  # The step for an F that hardly varies, in natural units.
_DUAL_SHARE = 0.48  # Convergence needs |C|^2 weights < 1 - step / (2 c), which is about a half.
_LEEWAY = 0.9  # The step may exceed the observed c a little, since anything below 2 c converges.
_SHRINK, _GROW = 0.7, 1.05  # Growing slowly keeps rejected steps rare.
_LONGEST_GROWN = 1e6  # An F that is flat far out must not throw x to infinity.
# Shares of the first step at which to give up. Only a nonlinear F can have a c that is so local.
_SHORTEST, _SHORTEST_NONLINEAR = 1e-5, 1e-15
_ROUNDING = 1e-12  # A smaller relative change in F says nothing about c.
_POWER_STEPS, _POWER_TOLERANCE = (6, 30), 1e-3  # The least and the most. The step adapts anyway.
_NOT_COCOERCIVE = (
    "fbs needs a cocoercive operator, and this one is not. "
    "Use 'fbf', which needs only monotonicity."
)


class ForwardBackward(Algorithm):
    """Preconditioned forward-backward splitting: cheap steps, for strongly monotone games."""

    name: ClassVar[str] = "fbs"
    needs: ClassVar[frozenset[Need]] = frozenset({Need.MONOTONE})
    default_max_iter: ClassVar[int] = 200_000
    check_every: ClassVar[int] = 10

    inertia: float = Field(0.0, ge=0, lt=1 / 3, description="the share of the last step to repeat")

    def iterate(self, task: Task) -> Iterator[Iterate]:
        vi, n, sets = task.vi, task.vi.n, LocalSets(task.vi)
        z = vi.project(np.zeros(vi.size)) if task.start is None else task.start
        x, y = base_x, base_y = z[:n], sets.without_multipliers(z[n:])
        F, zeros = vi.gradient(x), np.zeros(vi.size - n)
        lipschitz = _norm(lambda v: vi.matrix.times(np.concatenate([v, zeros]))[:n], n)
        step = first_step = 1 / max(lipschitz, 1 / _LONGEST)
        columns = sets.rows.transposed()
        coupling = _norm(lambda v: columns.times(sets.weights * sets.rows.times(v)), n)
        dual_weights = sets.weights * (_DUAL_SHARE / (coupling or 1.0))
        offsets, least = vi.offset[n:], vi.lower[n:]
        while True:
            new_x = sets.project(_forward(sets.rows, base_x, F, base_y, step))
            new_y = _dual_step(sets.rows, offsets, least, dual_weights, step, base_x, new_x, base_y)
            next_x, next_y = new_x, new_y
            if self.inertia:
                next_x = new_x + self.inertia * (new_x - x)
                next_y = new_y + self.inertia * (new_y - y)
                next_x = next_x if vi.is_affine else np.clip(next_x, vi.lower[:n], vi.upper[:n])
            next_F = vi.gradient(next_x)
            observed = _cocoercivity(base_x, next_x, F, next_F)
            if not observed >= _LEEWAY * step:
                step *= _SHRINK
                shortest = _SHORTEST if vi.is_affine or observed <= 0 else _SHORTEST_NONLINEAR
                if step < shortest * first_step:
                    raise Stop(Status.DIVERGED, _NOT_COCOERCIVE)
                continue
            x, y, base_x, base_y, F = new_x, new_y, next_x, next_y, next_F
            yield Iterate(sets.point(x, y, step))
            if not vi.is_affine and observed > 2 * step:  # F may flatten towards the solution.
                step = min(_GROW * step, _LONGEST_GROWN)


def _norm(apply: Callable[[Vector], Vector], n: int) -> float:
    """The spectral radius of a linear map, by power iteration."""
    v, norm = np.random.default_rng(0).standard_normal(n), 1.0
    least, most = _POWER_STEPS
    for count in range(most):
        v, before = apply(v / np.sqrt(v @ v)), norm
        norm = float(np.sqrt(v @ v))
        if norm == 0 or (count >= least and abs(norm - before) <= _POWER_TOLERANCE * norm):
            break
    return norm


@allocating_kernel
def _forward(rows: Csr, x: Vector, F: Vector, y: Vector, step: float) -> Vector:
    trial = np.empty(len(x))
    for j in range(len(x)):
        trial[j] = x[j] - step * F[j]
    for row in range(len(y)):
        if y[row] != 0:
            for entry in range(rows.starts[row], rows.starts[row + 1]):
                trial[rows.columns[entry]] += step * y[row] * rows.values[entry]
    return trial


@allocating_kernel
def _dual_step(
    rows: Csr,
    offsets: Vector,
    least: Vector,
    weights: Vector,
    step: float,
    old_x: Vector,
    x: Vector,
    y: Vector,
) -> Vector:
    new_y = np.zeros(len(y))
    for row in range(len(y)):
        if weights[row] > 0:
            slack = offsets[row]
            for entry in range(rows.starts[row], rows.starts[row + 1]):
                j = rows.columns[entry]
                slack += rows.values[entry] * (2 * x[j] - old_x[j])
            new_y[row] = max(y[row] - weights[row] / step * slack, least[row])
    return new_y


@kernel
def _cocoercivity(old_x: Vector, x: Vector, old_F: Vector, F: Vector) -> float:
    """The constant that two points show; infinite if they differ by rounding alone."""
    inner = change = size = 0.0
    for j in range(len(x)):
        inner += (F[j] - old_F[j]) * (x[j] - old_x[j])
        change += (F[j] - old_F[j]) ** 2
        size += F[j] ** 2 + x[j] ** 2
    return np.inf if change <= _ROUNDING**2 * size and size < np.inf else inner / change
