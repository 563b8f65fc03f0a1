"""Telling when a run looks as if there were no solution, so that a proof is worth looking for."""

from math import inf, nan

from equilib.verdict.residuals import Residuals

_FAR_OFF = 1e-4  # A run that has got below this is hard, not hopeless.
_RUNAWAY = 1e9  # In natural units, where a solution is near 1.
_ROUNDING = 1e-14  # Below this, a new record is luck.


class StallWatch:
    """Without a solution to approach, residuals level off while the iterates run away."""

    def __init__(self, patience: int, iteration: int) -> None:
        self._patience, self._since = patience, iteration
        self._records, self._size = [inf] * 3, nan
        self._has_stalled = False

    def is_stalled(self, iteration: int) -> bool:
        return iteration - self._since >= self._patience

    def has_just_stalled(self, iteration: int) -> bool:
        """True once, at the first stall."""
        first = not self._has_stalled and self.is_stalled(iteration)
        self._has_stalled |= first
        return first

    def is_suspicious(self, residuals: Residuals, size: float, iteration: int) -> bool:
        """Take in one iterate, whose largest entry is `size` in natural units."""
        for k, residual in enumerate(residuals):
            if self._records[k] > _ROUNDING and residual < 0.8 * self._records[k]:
                self._records[k], self._since, self._size = residual, iteration, nan
        waited = (iteration - self._since) / self._patience
        if waited >= 0.5 and not self._size >= 0:
            self._size = size
        drifting = size > _RUNAWAY or (waited >= 1 and size > 1.2 * self._size)
        # A hard problem can also level off for a while, but then it is nearly solved already.
        least = max(self._records[:2])
        return (waited >= 4 and least > _FAR_OFF**2) or (drifting and least > _FAR_OFF)
