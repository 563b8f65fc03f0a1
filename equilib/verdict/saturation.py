"""Telling a true zero of F from one that underflow or saturation has made.

A smooth F leaves a true zero continuously. But where exp(-x) or 1 - tanh(x) has been rounded to 0,
the computed F leaves 0 by a jump, and then stays level for a while. So we walk along a ray to the
edge of the zeros, and see whether F grows just beyond it. That needs only values of F.
"""

from collections.abc import Callable

import numpy as np

from equilib._support.arrays import Mask, Vector

Ray = Callable[[float], Vector]  # F after a step of this length in log x.

# Beyond the edge. The first step is still well above rounding, and the second is too short for an
# exponential to grow much, even in Unix time. Between them, a square root grows by over _GROWTH.
_NEAR, _FAR, _GROWTH = 2.0**-40, 2.0**-31, 16.0
_WIDE = 2.0**-4  # F's own rounding hides no root over so long a step.
_STEPS = (_NEAR, _WIDE, *range(1, 48), 64, 128, 256)
_MAX_EDGES = 8  # Each costs some 40 calls of F.


def hidden_values(ray: Ray, zero: Mask) -> Vector:
    """For the equations that are exactly `zero`: the last value that F showed, if it then faded."""
    jumps, unsettled = np.zeros(len(zero)), zero.copy()
    _find_jumps(lambda t: ray(-t), unsettled, jumps)
    _find_jumps(ray, unsettled, jumps)
    if jumps.any():  # A root amid large constants has jumps too, but F grows on both sides of it.
        jumps[np.minimum(abs(ray(_WIDE)), abs(ray(-_WIDE))) > _GROWTH * abs(jumps)] = 0.0
    return jumps


def _find_jumps(ray: Ray, unsettled: Mask, jumps: Vector) -> None:
    """Settle the equations that leave zero along the ray, nearest first."""
    inside = 0.0
    for _ in range(_MAX_EDGES):
        if not unsettled.any():
            return
        for outside in (step for step in _STEPS if step > inside):
            if (value := ray(outside))[unsettled].any():
                break
            inside = outside
        else:
            return
        while outside - inside > _NEAR:
            if (trial := ray(middle := (inside + outside) / 2))[unsettled].any():
                outside, value = middle, trial
            else:
                inside = middle
        leaving, further = unsettled & (value != 0), ray(outside + _FAR)
        np.copyto(jumps, value, where=leaving & (abs(further) < _GROWTH * abs(value)))
        unsettled &= ~leaving
        inside = outside
