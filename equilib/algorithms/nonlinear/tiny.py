"""Answers that are positive, but many orders below anything that Newton's steps resolve.

An entropy, or a logit share, leaves flows such as 1e-80 on the routes that nobody takes. Such an
unknown affects no other equation, so each is found from its own, by bisection on its logarithm.
"""

from collections.abc import Iterator

import numpy as np

from equilib._support.arrays import Vector
from equilib.algorithms.base import Iterate
from equilib.kkt.box_vi import BoxVI

_TINY = 1e-9  # In sizes. A move so small leaves the other equations within the usual tolerance.
_LEAST = 1e-280  # Room is left for any change of units.
_HALVINGS = 60  # So many take the whole range of logarithms down to rounding.


def with_tiny_values(vi: BoxVI, z: Vector, size: Vector) -> Iterator[Iterate]:
    """z with its own root for each unknown that is nearly at a bound of 0, if any has one."""
    is_tiny = (vi.lower == 0) & (z < _TINY * size)
    if not is_tiny.any():
        return
    has_root = is_tiny & (vi.operator(np.where(is_tiny, _LEAST, z)) < 0)
    if not has_root.any():
        return
    z = np.where(is_tiny, 0.0, z)
    low, high = np.full(np.count_nonzero(has_root), _LEAST), _TINY * size[has_root]
    for _ in range(_HALVINGS):
        z[has_root] = middle = np.sqrt(low) * np.sqrt(high)
        is_below = vi.operator(z)[has_root] < 0
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    z[has_root] = low  # There T is not exactly 0, which the verdict could take for saturation.
    yield Iterate(z, polished=True)
