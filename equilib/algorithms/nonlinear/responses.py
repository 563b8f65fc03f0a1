"""A round of best responses in a nonlinear game, each found by the interior method.

Players who do not affect each other respond in one solve, with everyone else held fixed. So a round
takes as many solves as the graph of who affects whom has colours.
"""

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Mask, Matrix, Vector
from equilib.algorithms.base import Task
from equilib.algorithms.nonlinear.interior import InteriorMethod
from equilib.linsolvers.matrix import KKTMatrix
from equilib.status import Stop

_MOST_STEPS = 60  # A response that needs more is cut short, and goes on in the next round.
_SOLVED = 1e-14


class NonlinearResponses:
    def __init__(self, task: Task, groups: list[Mask], at_once: bool) -> None:
        self._task, self._groups, self._at_once = task, groups, at_once

    def play(self, z: Vector, damping: Vector) -> Vector | None:
        """z after one round; or None if a player has no best response."""
        after = z.copy()
        for group in self._groups:
            try:
                method = InteriorMethod(self._task, z if self._at_once else after, group, damping)
                for _ in range(_MOST_STEPS):
                    method.step()
                    if method.error < _SOLVED or method.is_at_rest:
                        break
            except Stop:
                return None
            if method.restoration.has_failed:
                return None
            after = np.where(group, method.point.z, after)
        return self._task.vi.project(after)


def independent_groups(matrix: KKTMatrix, unknowns: Matrix, most: int) -> list[Mask] | None:
    """The unknowns of each colour, by greedy colouring; or None if there are more than `most`.

    `unknowns` has a row for each player. All players are taken to meet in an aggregate.
    """
    players = unknowns.shape[0]
    colours = np.arange(players)
    if not matrix.r:
        entries = matrix.tocsr()
        pattern = sp.csr_array(
            (np.ones(entries.nnz), entries.indices, entries.indptr), entries.shape
        )
        meets = unknowns @ pattern @ unknowns.T
        meets, colours = sp.csr_array(meets + meets.T), np.full(players, most)
        for player in range(players):
            rivals = meets.indices[meets.indptr[player] : meets.indptr[player + 1]]
            unused = np.bincount(colours[rivals], minlength=most)[:most] == 0
            if not unused.any():
                return None
            colours[player] = unused.argmax()
    if colours.max() >= most:
        return None
    return [(colours == colour) @ unknowns > 0 for colour in range(colours.max() + 1)]
