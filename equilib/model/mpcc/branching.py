"""Branch and bound on the pairs, and its use for linear programs. No big-M is needed.

A node holds some sides at zero and ignores the other pairs, so no child of it costs less.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from equilib._support.arrays import Mask, Matrix, Vector
from equilib.model.mpcc.program import Box, Pairs

_ZERO = 1e-7  # HiGHS's own tolerance.
_INFEASIBLE = 2  # linprog's status.


class Tree:
    """A depth-first search. Its user minimises in each box, and drops the node or splits it."""

    def __init__(self, box: Box, pairs: Pairs) -> None:
        self._box, self._pairs = box, pairs
        self._is_zero = np.zeros(pairs.unknown.shape, bool)
        self._open = [self._is_zero]

    @property
    def is_exhausted(self) -> bool:
        return not self._open

    def boxes(self) -> Iterator[Box]:
        while self._open:
            self._is_zero = self._open.pop()
            if not (box := self._pairs.branch(self._box, self._is_zero)).is_empty:
                yield box

    def split(self, v: Vector) -> Mask | None:
        """Branch on the pair that v misses most. If it meets them all, return its branch."""
        pairs, held = self._pairs, self._is_zero
        gaps = pairs.gaps(self._box, v)
        nearest = np.where(held.any(axis=1, keepdims=True), held, pairs.smaller(self._box, v))
        if gaps.max(initial=0) <= _ZERO:
            return nearest
        worst = gaps.argmax()
        for side in ~nearest[worst], nearest[worst]:
            self._open.append(held.copy())
            self._open[-1][worst] = side
        if (
            not held.any() and np.count_nonzero(gaps > _ZERO) > 1
        ):  # Rounding often saves the search.
            self._open.append(nearest)
        return None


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
    tree, is_proved = Tree(lp.box, lp.pairs), True
    for box in islice(tree.boxes(), most):
        poll()
        result = linprog(lp.cost, A_eq=lp.rows, b_eq=lp.limits, bounds=np.c_[box.lb, box.ub])
        is_proved &= result.status in (0, _INFEASIBLE)
        if result.success and result.fun < cutoff and (is_zero := tree.split(result.x)) is not None:
            return Found(result.x, is_zero, True)
    return Found(None, np.zeros(lp.pairs.unknown.shape, bool), is_proved and tree.is_exhausted)
