"""What reading a parameter's value, a bound or a start gives."""

from typing import Any

import numpy as np

from equilib._support.arrays import Vector
from equilib.errors import InvalidProblem
from equilib.model.algebra.labels import Axes, axes_of, is_pandas


class Reading(np.ndarray[Any, np.dtype[np.float64]]):
    """Read-only numbers that know their labels, so that `p.value += series` means what it says.

    Arithmetic entry by entry keeps the labels. Anything else drops them.
    """

    axes: Axes = ()

    @staticmethod
    def of(numbers: Vector, axes: Axes) -> "Reading":
        reading = numbers.view(Reading)
        reading.axes, reading.flags.writeable = axes, False
        return reading

    @property
    def __pandas_priority__(self) -> int:
        return 4500 if self.axes else -1  # Above a DataFrame's, and below an expression's.

    __array_priority__ = __pandas_priority__

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        out = options.pop("out", ())
        # `a += b` on a read-only array makes a new one, which Python then assigns.
        if out and not (out[0] is inputs[0] is self and not self.flags.writeable):
            options["out"] = tuple(map(_plain, out))
        if not (self.axes and method == "__call__" and ufunc.signature is None):
            return getattr(ufunc, method)(*map(_plain, inputs), **options)
        if any(hasattr(each, "node") for each in inputs):
            return NotImplemented
        # The widest operand gives the result its labels. A table wins a tie, and gets a table.
        lead = max(filter(has_labels, inputs), key=lambda each: (each.ndim, is_pandas(each)))
        axes = labels_of(lead)
        result = ufunc(*(_in_order(each, axes) for each in inputs), **options)
        if not isinstance(result, np.ndarray) or result.shape != lead.shape:
            return result
        if is_pandas(lead):
            return type(lead)(result, *lead.axes)
        reading: Any = result.view(Reading)
        reading.axes = axes
        return reading

    def __setitem__(self, key: Any, value: Any) -> None:
        if not self.flags.writeable:
            raise InvalidProblem(
                "These numbers are read-only. Assign a whole new value to a parameter; or, for "
                "some entries of a variable, write x[0].ub = 1."
            )
        super().__setitem__(key, value)

    def __repr__(self) -> str:
        return repr(_plain(self))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _plain(self).__reduce_ex__(protocol)


def _plain(value: Any) -> Any:
    return value.view(np.ndarray) if isinstance(value, Reading) else value


def _in_order(value: Any, axes: Axes) -> Any:
    if not has_labels(value):
        return _plain(value)
    array = np.asarray(value)
    for k, (ours, theirs) in enumerate(zip(axes[::-1], labels_of(value)[::-1], strict=False)):
        if ours and theirs and not (theirs.is_title and theirs.labels[0] not in ours.positions):
            order = theirs.order_for(ours)
            array = array if order is None else array.take(order, -1 - k)
    return array


def has_labels(value: Any) -> bool:
    """Whether it is numbers with labels: a table of pandas, or a reading."""
    return bool(value.axes) if isinstance(value, Reading) else is_pandas(value)


def labels_of(value: Any) -> Axes:
    return value.axes if isinstance(value, Reading) else axes_of(value)
