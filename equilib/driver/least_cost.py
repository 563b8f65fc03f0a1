"""A convex QP solved for its cost alone, which is all that `verify` asks of a best response."""

from itertools import islice

import numpy as np

from equilib._support import thread_pool
from equilib._support.arrays import Vector
from equilib._support.blas_threads import one_blas_thread
from equilib.algorithms import PrimalDualIPM, Task
from equilib.kkt.box_vi import BoxVI
from equilib.kkt.newton_system import NewtonSystem
from equilib.kkt.points import assess
from equilib.problems.vi import AffineVI
from equilib.status import Stop

_GAP = 1e-10  # Relative to the costs.
_ERROR = 1e-7  # In the equations; weighted by multipliers, it is part of the gap too.


def least_cost_point(problem: AffineVI) -> Vector | None:
    """A point whose cost is the least to within a small duality gap; or None.

    Best responses at an equilibrium are very degenerate, so x itself would take much longer.
    """
    with one_blas_thread, thread_pool.using(None), np.errstate(all="ignore"):
        vi, method = BoxVI(problem, None), PrimalDualIPM()
        task, due = Task(vi, None, NewtonSystem(None), _ERROR), np.inf
        task.newton.begin(vi)
        try:
            for iterate in islice(method.iterate(task), method.default_max_iter):
                if iterate.mu > due and not iterate.polished:
                    continue
                point = assess(vi, iterate.z, 0.0, floored=False)
                _, violation, gap = point.errors
                if gap <= _GAP and violation <= _ERROR and point.mean_error <= _GAP:
                    return point.x
                due = iterate.mu * max(10 * _GAP / gap, 1e-4) if gap > _GAP else np.inf
        except Stop:
            pass
    return None
