"""Keeping Newton's step within the region where T is nearly linear.

A step dz of length alpha leaves the second-order remainder

    r = T(z + alpha dz) - T(z) - alpha M dz,

so the whole step would have left about r / alpha^2. If that far exceeds the error, the step was
short because the linearisation is poor, and not merely because a bound was in the way. Then
sigma * error * D is added to the players' diagonal, as in the method of Levenberg and Marquardt.
It fades with the error, so the last steps keep Newton's rate. Where there are markets it is not
used: damping the players leaves the prices to overshoot, and damping those slows a linear market.
"""

_SHORT, _LONG = 0.2, 0.5  # Step lengths.
_POOR = 1.5  # The whole step's remainder, in errors.
_FIRST_SIGMA, _LEAST_SIGMA, _MOST_SIGMA = 0.03, 1e-3, 1.0  # At 1 a step is about one length long.
_FACTOR = 4.0


class TrustRegion:
    """Watches the steps, and sets sigma."""

    def __init__(self) -> None:
        self._sigma = 0.0

    def weight(self, error: float) -> float:
        """The multiple of D."""
        return self._sigma * min(1.0, error)

    def record(self, length: float, remainder: float, error: float) -> None:
        """Take in a step of this length, from a point with this error."""
        is_poor = not remainder < _POOR * error * length**2
        if is_poor and length < _SHORT:
            self._sigma = min(max(_FACTOR * self._sigma, _FIRST_SIGMA), _MOST_SIGMA)
        elif length > _LONG or not is_poor:
            self._sigma = self._sigma / _FACTOR if self._sigma > _LEAST_SIGMA else 0.0
