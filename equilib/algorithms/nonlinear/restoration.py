"""Getting unstuck.

When the steps stay short, or the error stops falling, the method is stuck. It then restores
progress with proximal steps: gamma D is added to the Newton matrix, for the multipliers too. That
relaxes each constraint as a penalty would, so the linearised ones can always be met. gamma is kept
large enough for the operator to be monotone along the step, which leads over a local minimum of the
error (as in S. Billups and M. Ferris, QPCOMP, 1997), and fades once the error has fallen.
"""

from math import inf

_SHORT, _SHORT_STEPS = 0.05, 3  # So many steps of this length, in a row, are a jam.
_PROGRESS, _PATIENCE = 0.8, 15  # The error must fall by this factor within so many steps.
_RESTORED = 0.3  # Of the error at which the method got stuck.
_FIRST_GAMMA, _LEAST_GAMMA = 1e-2, 1e-4
_MOST_GAMMA = 1e6  # At 1 the Newton matrix is diagonally dominant already.
_MONOTONE = 0.3  # The share of gamma that the operator's own curvature must leave.


class Restoration:
    """Watches the steps, and sets gamma.

    Attributes
    ----------
    gamma : the proximal weight
    fruitless : the steps since the error last fell
    """

    def __init__(self) -> None:
        self.gamma, self._idle, self.fruitless = 0.0, 0, 0
        self._short_steps, self._least_error, self._stuck_at = 0, inf, inf

    @property
    def is_on(self) -> bool:
        return self._stuck_at < inf

    @property
    def has_failed(self) -> bool:
        return self.gamma > _MOST_GAMMA

    def begins(self, error: float) -> bool:
        """Whether the method has just got stuck, at this error; or stuck again."""
        if self._short_steps < _SHORT_STEPS and (self.is_on or self._idle <= _PATIENCE):
            return False
        self.gamma, self._stuck_at = max(10 * self.gamma, _FIRST_GAMMA), min(error, self._stuck_at)
        self._short_steps = self._idle = 0
        return True

    def passes(self, curvature: float) -> bool:
        """Test the Newton matrix's Rayleigh quotient along the step. If it fails, raise gamma."""
        if not curvature < _MONOTONE * self.gamma:
            return True
        self.gamma = max(3 * self.gamma, _LEAST_GAMMA**2)
        return False

    def record(self, length: float, error: float) -> None:
        """Take in a step of this length, which is 0 if none was found, and the error after it."""
        self._idle, self.fruitless = self._idle + 1, self.fruitless + 1
        if error < _PROGRESS * self._least_error:
            self._least_error, self._idle, self.fruitless = error, 0, 0
        if error < _RESTORED * self._stuck_at:
            self._stuck_at = inf
        if length > _SHORT:
            self._short_steps = 0
            self.gamma = self.gamma / 3 if self.is_on or self.gamma > _LEAST_GAMMA else 0.0
        else:
            self._short_steps += 1 if length else _SHORT_STEPS
            self.gamma *= 2 if self.is_on else 1
