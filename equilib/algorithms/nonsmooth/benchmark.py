"""From a benchmark, a start in which most equations hold, to the equilibrium that it turns into.

The shock is what is left of T there. A homotopy solves T(z) = (1 - t) shock, as t goes from 0 to 1.
One leap could land at a distant solution, such as that in which nothing is made or bought.
"""

from collections.abc import Generator
from itertools import islice

import numpy as np

from equilib._support.arrays import Vector
from equilib.algorithms.base import Iterate, Task
from equilib.algorithms.nonsmooth.descent import Descent, Options

_BALANCED = 1e-2  # An equation of a benchmark holds this well, relative to its terms.
_SHUT = 0.1  # Of its distance from its bound: a variable with less left is on its way there.
_STAGES = 40  # Each costs two Newton steps. With more, a solve from afar is cheaper.
_NEAR = 0.5  # In one stage, no variable may move by more than this share of its size.


def follow_benchmark(task: Task, start: Vector) -> Generator[Iterate, None, Vector]:
    """Return a point near the equilibrium; or the start, if it is no benchmark or none is found."""
    vi, descent = task.vi, Descent(task, start, Options())
    fails = descent.errors()[: vi.n] > _BALANCED
    # Among zeros, and on the bounds, many equations hold without any calibration.
    is_calibrated = ~fails & ((start != 0) & (vi.lower < start) & (start < vi.upper))[: vi.n]
    if not is_calibrated.any() or np.count_nonzero(fails) > np.count_nonzero(is_calibrated):
        return start
    z, has_arrived = yield from _homotopy(task, descent)
    inside = [np.minimum(point - vi.lower, vi.upper - point) for point in (start, z)]
    # Stages cannot pass the kink at which an activity shuts down. The caller's own steps can.
    if has_arrived or (inside[1] < _SHUT * inside[0]).any():
        return z
    # Next best: an answer that is off the bounds wherever the benchmark is.
    free = inside[0] > 0
    for users_units in False, True:
        descent = Descent(task, start, Options(free=free, users_units=users_units))
        yield from map(Iterate, islice(descent, _STAGES))
    return start


def _homotopy(task: Task, descent: Descent) -> Generator[Iterate, None, tuple[Vector, bool]]:
    """Return the last point, and whether the whole shock is in."""
    n = task.vi.n
    z, shock, first = descent.z, descent.imbalance(), descent.lengths
    done, stride = 0.0, 1.0
    for _ in range(_STAGES):
        goal = min(1.0, done + stride)
        stage = Descent(task, z, Options(weight=1.0), relief=(1 - goal) * shock)
        room = _NEAR * np.maximum(first, stage.lengths)
        room[n - task.vi.problem._multipliers :] = np.inf  # A start need not bring multipliers.
        if (move := stage.full_step(room)) < np.inf and stage.full_step(room) < np.inf:
            yield Iterate(z := stage.z)
            if goal == 1:
                return z, True
            done, stride = goal, stride * (2 if move < _NEAR / 3 else 1)
        elif (stride := (goal - done) / 3) < 1e-5:
            break
    return z, False
