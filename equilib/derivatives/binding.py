"""Which bounds bind at a solution. A row that is slack is a multiplier held at its bound of 0."""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Mask
from equilib.verdict.termination import Finding, Judge

_NOTHING = 1e-10  # Of a relative price or slack. An exact answer has no more rounding than this.
_UNDECIDED = 100.0  # An interior point leaves price and slack alike where both should be zero.


class Binding(NamedTuple):
    """For each entry of z."""

    held: Mask  # It stays on a bound.
    at_upper: Mask  # That is its upper bound.
    kinked: Mask  # Its constraint is active at no price, and counts as slack.


def find_binding(judge: Judge, found: Finding) -> Binding:
    """By the verdict's own sizes, so that units do not matter."""
    terms, low, high = found.terms, judge.lower, judge.upper
    z, value = terms.z[: len(low)], terms.value
    at_upper = np.where(low == high, value < 0, high - z < z - low)
    distance = np.where(at_upper, high - z, z - low)
    reach = np.maximum(terms.z_scale, np.minimum(1 / terms.sensitivity[: len(z)], high - low))
    slack = np.where((distance > 0) & (distance < np.inf), distance / reach, distance)
    pressure = np.where(at_upper, -value, value)
    price = np.where(pressure > 0, pressure / terms.size, 0.0)
    noise = max(_NOTHING, found.residuals.worst)
    held = (low == high) | ((price > slack) & (price > noise))
    larger, smaller = np.maximum(price, slack), np.minimum(price, slack)
    kinked = (low < high) & ((larger <= noise) | (larger < _UNDECIDED * smaller))
    kinked &= larger**2 < _UNDECIDED * noise
    return Binding(np.where(kinked, np.arange(len(z)) >= judge.problem.n, held), at_upper, kinked)
