"""Telling when a run has stalled, and when it looks as if there were no solution."""

from math import inf, nan

from equilib.kkt.points import Point

_PROGRESS = 0.8  # An error must fall to this share of its least so far.
_GROWTH = 1.2  # Iterates that grow by this factor in half the patience are drifting away.
_FAR_OFF = 1e-4  # A run that has got below this is hard, not hopeless.
_RUNAWAY = 1e9  # In scaled units, where a solution is near 1. So far out, growth may have ended.
_LONG_STALL = 4  # Patiences. Slow steps can drift away without ever growing by _GROWTH.
_ROUNDING = 1e-14  # Below this, a new least error is luck.


class StallDetector:
    """Without a solution to approach, errors level off while the iterates run away.

    Attributes
    ----------
    is_stalled : whether `patience` iterations have brought no progress
    has_just_stalled : whether that is so for the first time
    suggests_no_solution : whether a search for a certificate is worth its cost
    """

    def __init__(self, patience: int, iteration: int) -> None:
        self._patience, self._last_progress = patience, iteration
        self._least_errors, self._earlier_norm, self._has_stalled = [inf] * 3, nan, False
        self.is_stalled = self.has_just_stalled = self.suggests_no_solution = False

    def observe(self, point: Point, iteration: int) -> None:
        for k, error in enumerate(point.errors):
            if self._least_errors[k] > _ROUNDING and error < _PROGRESS * self._least_errors[k]:
                self._least_errors[k], self._last_progress = error, iteration
                self._earlier_norm = nan
        waited = (iteration - self._last_progress) / self._patience
        if waited >= 0.5 and not self._earlier_norm >= 0:
            self._earlier_norm = point.norm
        self.is_stalled = waited >= 1
        self.has_just_stalled = self.is_stalled and not self._has_stalled
        self._has_stalled |= self.is_stalled
        growing = self.is_stalled and point.norm > _GROWTH * self._earlier_norm
        # A hard problem can also level off for a while, but then it is nearly solved already.
        least = max(self._least_errors[:2])
        self.suggests_no_solution = (waited >= _LONG_STALL and least > _FAR_OFF**2) or (
            (growing or point.norm > _RUNAWAY) and least > _FAR_OFF
        )
