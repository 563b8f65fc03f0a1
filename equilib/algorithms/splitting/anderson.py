"""Safeguarded Anderson acceleration of a fixed-point iteration (Walker and Ni, 2011)."""

import numpy as np

from equilib._support.arrays import Vector


class Anderson:
    """Proposes the next point of w <- w + g(w) from the last few.

    A proposal whose |g| turns out larger than before is dropped for the plain step, so the
    iteration is never much slower than without acceleration.
    """

    def __init__(self, size: int, memory: int) -> None:
        self._image_changes, self._g_changes = np.zeros((2, memory, size))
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
        self._image_changes[slot], self._g_changes[slot] = image - last[0], g - last[1]
        self._count += 1
        used = min(self._count, memory)
        changes = self._g_changes[:used]
        self._gram[slot, :used] = self._gram[:used, slot] = changes @ changes[slot]
        gram = self._gram[:used, :used]
        # The second term keeps the weights small when g barely changes, as in a steady drift.
        ridge = 1e-10 * gram.trace() + 1e-12 * norm
        self._proposed = 0 < ridge < np.inf
        if not self._proposed:
            return image
        weights = np.linalg.solve(gram + ridge * np.eye(used), changes @ g)
        return image - weights @ self._image_changes[:used]
