"""Linear programs with complementarity constraints, by branching on the pairs. No big-M is used."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from equilib._support.arrays import Mask, Matrix, Vector
from equilib.model.mpcc.program import Box, Pairs

_ZERO = 1e-7  # HiGHS's own tolerance.
_INFEASIBLE = 2  # linprog's status.


class LinearProgram(NamedTuple):
    """Minimise cost' d, subject to rows d = limits, the box, and the pairs."""

    cost: Vector
    rows: Matrix
    limits: Vector
    box: Box
    pairs: Pairs


class Found(NamedTuple):
    """A point with the sides that are zero there. If there is none, whether that is proved."""

    d: Vector | None
    is_zero: Mask
    is_proved: bool


def point_below(lp: LinearProgram, cutoff: float, most: int, poll: Callable[[], None]) -> Found:
    """Any point that costs less than `cutoff`, from a depth-first search of `most` nodes."""
    stack, is_proved = [np.zeros(lp.pairs.unknown.shape, bool)], True
    for node in range(most):
        if not stack:
            break
        poll()
        box = lp.pairs.branch(lp.box, is_zero := stack.pop())
        if (box.lb > box.ub).any():
            continue
        result = linprog(lp.cost, A_eq=lp.rows, b_eq=lp.limits, bounds=np.c_[box.lb, box.ub])
        is_proved &= result.status in (0, _INFEASIBLE)
        if result.status or result.fun >= cutoff:
            continue
        gaps, nearest = (
            lp.pairs.sides(lp.box, result.x).min(axis=1),
            lp.pairs.smaller(lp.box, result.x),
        )
        nearest = np.where(is_zero.any(axis=1, keepdims=True), is_zero, nearest)
        if gaps.max(initial=0) <= _ZERO:
            return Found(result.x, nearest, True)
        worst = gaps.argmax()
        for side in ~nearest[worst], nearest[worst]:
            stack.append(is_zero.copy())
            stack[-1][worst] = side
        if not node and np.count_nonzero(gaps > _ZERO) > 1:  # Rounding often saves the descent.
            stack.append(nearest)
    return Found(None, np.zeros(lp.pairs.unknown.shape, bool), is_proved and not stack)
