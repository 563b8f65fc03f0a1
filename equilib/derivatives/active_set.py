"""Which bounds are active at a solution. A slack row is a multiplier fixed at its bound of 0."""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Mask
from equilib.verdict.termination import Finding, Judge

_ROUNDING = 1e-10  # Of a relative price or slack. An exact answer has no more rounding than this.
_ALIKE = 100.0  # An interior point leaves price and slack alike where both should be zero.


class ActiveSet(NamedTuple):
    """For each entry of z."""

    fixed: Mask  # It stays on a bound.
    at_upper: Mask  # Its nearer bound is the upper one.
    weak: Mask  # Its constraint is active at no price: strict complementarity fails.


def find_active_set(judge: Judge, found: Finding) -> ActiveSet:
    """By the verdict's own sizes, so that units do not matter. Weak constraints count as slack."""
    terms, low, high = found.terms, judge.lower, judge.upper
    z, value = terms.z[: len(low)], terms.value
    at_upper = np.where(low == high, value < 0, high - z < z - low)
    distance = np.where(at_upper, high - z, z - low)
    scale = np.maximum(terms.z_scale, np.minimum(1 / terms.sensitivity[: len(z)], high - low))
    slack = np.where((distance > 0) & (distance < np.inf), distance / scale, distance)
    multiplier = np.where(at_upper, -value, value)
    price = np.where(multiplier > 0, multiplier / terms.size, 0.0)
    noise = max(_ROUNDING, found.residuals.worst)
    fixed = (low == high) | ((price > slack) & (price > noise))
    larger, smaller = np.maximum(price, slack), np.minimum(price, slack)
    weak = (low < high) & ((larger <= noise) | (larger < _ALIKE * smaller))
    weak &= larger**2 < _ALIKE * noise
    fixed[weak] = np.flatnonzero(weak) >= judge.problem.n
    return ActiveSet(fixed, at_upper, weak)
