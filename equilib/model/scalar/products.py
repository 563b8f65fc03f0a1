"""Large matrix products in which nothing is differentiated. numpy computes them, beside the tape.

On the tape, each of their multiplications would be a node. Their results are further inputs of it.
"""

from typing import Any, NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Mask, Vector


class Product:
    """From its factors' entries, end to end. It remembers the last, as parameters seldom move."""

    def __init__(self, data: Any) -> None:
        (self._rows, self._inner, self._columns), self._left, self._right = data
        self._last: tuple[Vector, Vector] | None = None

    def __call__(self, factors: Vector) -> Vector:
        last, a, b = self._last, self._left, self._right
        if last is None or not np.array_equal(last[0], factors):
            if a is None:
                a = factors[: self._rows * self._inner].reshape(self._rows, -1)
            if b is None:
                b = factors[-self._inner * self._columns :].reshape(-1, self._columns)
            with np.errstate(all="ignore"):
                self._last = last = factors, (a @ b).ravel()
        return last[1]


class Stage(NamedTuple):
    """A product, its factors as a function of all inputs, and its results' places among those."""

    product: Product
    factors: Any  # A TapedFunction.
    reads: Mask
    places: Indices
