"""Safeguarded Anderson acceleration of the iteration w <- w + g(w) (Walker and Ni, 2011).

The rows of dG and dF are the last few changes in g and in the image w + g. The next point is

    w + g - gamma dF,    where gamma minimises |g - gamma dG|^2 + ridge |gamma|^2.
"""

import numpy as np

from equilib._support.arrays import Vector

_RIDGE = 1e-10  # Of the trace of dG dG', whose rows soon become dependent.
_DRIFT_RIDGE = 1e-12  # Of |g|^2. It keeps gamma small when g barely changes, as in a steady drift.


class Anderson:
    """Proposes the next point from the last few.

    A proposal whose |g| turns out larger than before is dropped for the plain step, so the
    iteration is never much slower than without acceleration.
    """

    def __init__(self, size: int, memory: int) -> None:
        self._dF, self._dG = np.zeros((2, memory, size))
        self._gram = np.zeros((memory, memory))
        self._count, self._norm, self._proposed = 0, np.inf, False
        self._last: tuple[Vector, Vector] | None = None

    def next(self, w: Vector, g: Vector) -> Vector:
        image, norm, memory = w + g, float(g @ g), len(self._gram)
        last, self._last = self._last, (image, g)
        if last is None or memory == 0:
            self._norm = norm
            return image
        if self._proposed and not norm <= self._norm:
            self._count, self._proposed, self._last = 0, False, last
            return last[0]
        slot, self._norm = self._count % memory, norm
        self._dF[slot], self._dG[slot] = image - last[0], g - last[1]
        self._count += 1
        used = min(self._count, memory)
        dG = self._dG[:used]
        self._gram[slot, :used] = self._gram[:used, slot] = dG @ dG[slot]
        gram = self._gram[:used, :used]
        ridge = _RIDGE * gram.trace() + _DRIFT_RIDGE * norm
        self._proposed = 0 < ridge < np.inf
        if not self._proposed:
            return image
        gamma = np.linalg.solve(gram + ridge * np.eye(used), dG @ g)
        return image - gamma @ self._dF[:used]
