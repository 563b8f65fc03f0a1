"""Named axes with labels, and the order that makes two of them agree. This needs no pandas."""

import sys
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np

from equilib._support.arrays import Indices
from equilib.errors import InvalidProblem, suggest

_SHOWN = 4  # Labels, in a message.


@dataclass(frozen=True, eq=False)
class Axis:
    """The labels along one axis.

    Attributes
    ----------
    name : a string; the names of a MultiIndex's levels; or None
    is_declared : whether it is aligned even in a model that has no `labels=`
    is_title : whether it is the one column of a DataFrame, whose label may be a mere title
    is_sequence : whether the values depend on the order that a table happened to have
    """

    name: Any
    labels: tuple[Hashable, ...]
    is_declared: bool = False
    is_title: bool = False
    is_sequence: bool = False

    @cached_property
    def positions(self) -> dict[Hashable, int]:
        return {label: k for k, label in enumerate(self.labels)}

    def __str__(self) -> str:
        listed = ", ".join(map(spelled, self.labels[:_SHOWN]))
        listed += ", ..." * (len(self.labels) > _SHOWN)
        return f"{'the axis' if self.name is None else f'axis {self.name!r}'} ({listed})"

    def taken(self, key: slice | Indices) -> "Axis":
        if isinstance(key, slice):
            return self if key == slice(None) else replace(self, labels=self.labels[key])
        return replace(self, labels=tuple([self.labels[k] for k in key.tolist()]))

    def position(self, label: Any) -> int:
        self.require_unique()
        if isinstance(label, str) and self.labels and isinstance(self.labels[0], datetime):
            with suppress(ValueError):
                label = datetime.fromisoformat(label)
        if label not in self.positions:
            words = [known for known in self.labels if isinstance(known, str)]
            hint = f" {suggest(label, words)}" if isinstance(label, str) and words else ""
            raise InvalidProblem(f"{self} has no label {spelled(label)}.{hint}")
        return self.positions[label]

    def require_unique(self) -> None:
        if len(self.positions) < len(self.labels):
            twice = Counter(self.labels).most_common(1)[0][0]
            raise InvalidProblem(f"{self} has the label {spelled(twice)} more than once.")

    def order_for(self, other: "Axis") -> Indices | None:
        """Where this axis has each of the other's labels; None if they agree as they are."""
        if self.labels is other.labels or self.labels == other.labels:
            return None
        for has, lacks in (other, self), (self, other):
            for label in has.labels:
                if label not in lacks.positions:
                    raise InvalidProblem(
                        f"{has} has the label {spelled(label)}, which {lacks} lacks."
                    )
        self.require_unique()
        other.require_unique()
        if self.is_sequence:
            raise InvalidProblem(
                f"a lag or a running total was taken along {self} in a table's order, which is not "
                f"that of {other}. Give the parameter `labels=`."
            )
        return np.array([self.positions[label] for label in other.labels])


Axes = tuple[Axis | None, ...]  # Empty if no axis has labels.


def tidy(axes: Iterable[Axis | None]) -> Axes:
    axes = tuple(axes)
    return axes if any(axes) else ()


def in_sequence(axes: Axes, numbers: Iterable[int]) -> Axes:
    """After an operation that depends on the order along these axes."""
    marked = {number % len(axes) for number in numbers} if axes else set()
    return tuple(
        replace(axis, is_sequence=True) if axis and k in marked and not axis.is_declared else axis
        for k, axis in enumerate(axes)
    )


def spelled(label: Any) -> str:
    return repr(label) if isinstance(label, str) else str(label)


def place_name(shape: Sequence[int], axes: Axes, entry: int) -> str:
    """The labels of an entry, or its positions where there are none."""
    place = [int(k) for k in np.unravel_index(entry, shape)]
    pairs = zip(place, axes or [None] * len(shape), strict=True)
    return ", ".join(spelled(axis.labels[k] if axis else k) for k, axis in pairs)


def is_pandas(value: Any) -> bool:
    """Whether it is a Series or a DataFrame. If so, pandas has been imported."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, (pandas.Series, pandas.DataFrame))


def axes_of(table: Any, is_declared: bool = False) -> Axes:
    """Those of a Series or a DataFrame."""
    return tuple(
        Axis(
            tuple(index.names) if index.nlevels > 1 else index.name,
            tuple(index.tolist()),
            is_declared,
            is_title=k == 1 == len(index),
        )
        for k, index in enumerate(table.axes)
    )


def declared(labels: Any, where: str) -> Axes:
    """The axes that `labels=` gives."""
    if not isinstance(labels, Mapping) or not all(isinstance(name, str) for name in labels):
        raise InvalidProblem(
            f"The labels of {where} must map each axis's name to its labels, as "
            f"{{'plant': ['north', 'south']}} does, but are {labels!r:.40}."
        )
    try:
        return tuple(_declared(name, given) for name, given in labels.items())
    except InvalidProblem as error:
        raise InvalidProblem(f"In {where}, {error}") from None


def _declared(name: str, given: Any) -> Axis:
    if isinstance(given, np.ndarray) and given.dtype.kind == "M":
        given = given.astype("datetime64[us]")  # Nanoseconds would be listed as integers.
    has_no_order = isinstance(given, str | set | frozenset) or getattr(given, "ndim", 1) != 1
    if has_no_order or not isinstance(given, Iterable):
        raise InvalidProblem(f"axis {name!r} needs a list of labels, not {given!r:.40}.")
    labels = tuple(label.item() if isinstance(label, np.generic) else label for label in given)
    if not labels:
        raise InvalidProblem(f"axis {name!r} has no labels.")
    axis = Axis(name, labels, is_declared=True)
    try:
        axis.require_unique()
    except TypeError:
        raise InvalidProblem(f"{axis} needs labels such as strings, numbers or tuples.") from None
    if any(label != label for label in labels if isinstance(label, float)):
        raise InvalidProblem(f"{axis} has a NaN among its labels.")
    return axis


def axis_number(axes: Axes, name: str, text: str) -> int:
    names = [axis and axis.name for axis in axes]
    if names.count(name) == 1:
        return names.index(name)
    if name in names:
        raise InvalidProblem(f"`{text}` has several axes named {name!r}. Give the axis by number.")
    words = [known for known in names if isinstance(known, str)]
    hint = (
        suggest(name, words) if words else "Name its axes with `labels=`, or pandas's rename_axis."
    )
    raise InvalidProblem(f"`{text}` has no axis named {name!r}. {hint}")
