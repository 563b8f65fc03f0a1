"""Putting operands in one order along the axes on which they meet.

Axes meet by position, as in numpy. Labels that came from pandas alone are aligned only in a model
that uses `labels=`, since other programs rely on their order. A model may come to use `labels=`
after such operands have met, so until then the order that would align them is kept in reserve.
"""

from collections.abc import Hashable, Sequence
from itertools import product
from typing import Any

import numpy as np

from equilib._support.arrays import Indices
from equilib._support.terminal import warn_caller
from equilib.errors import InvalidProblem
from equilib.model.algebra.expression import Expression, Formula
from equilib.model.algebra.labels import Axes, Axis, tidy
from equilib.model.algebra.nodes import Node
from equilib.model.algebra.operands import origin_of, relabelled, taken

_REMEDY = (
    "Axes meet from the last one, as in numpy; `a[:, None]` or `series.to_frame()` adds one. "
    "To match entries by position, use `a.unlabelled()` or `series.to_numpy()`."
)
_DROPPED = (
    "A plain array of {} loses its labels, and the model has those of {} in several orders. "
    "Write sum([a, b]) or np.stack([a, b]), which keep labels, not np.sum([a, b]) or np.array."
)


class Alignment:
    """Whether a model aligns all labels, and what will change if it begins to."""

    def __init__(self) -> None:
        self.is_on = False
        self.orders: list[tuple[Node, Indices]] = []
        self.mismatch: str | None = None
        # For each set of labels, the orders that it is declared in, and that it was dropped in.
        self._declared: dict[frozenset[Hashable], set[tuple[Hashable, ...]]] = {}
        self._dropped: dict[frozenset[Hashable], tuple[Hashable, ...]] = {}

    def declare(self, axes: Axes) -> None:
        for axis in filter(None, axes):
            key = frozenset(axis.labels)
            if self._dropped.get(key, axis.labels) != axis.labels:
                raise InvalidProblem(_DROPPED.format("an earlier expression", axis))
            self._declared.setdefault(key, set()).add(axis.labels)

    def drop_labels(self, x: Expression) -> None:
        """numpy is making a plain array of x, which is safe if its labels have only one order."""
        for axis in filter(None, x.axes):
            key = frozenset(axis.labels)
            orders = {self._dropped.get(key, axis.labels), *self._declared.get(key, ())}
            if orders == {axis.labels}:
                self._dropped[key] = axis.labels
            elif self.is_on:
                raise InvalidProblem(_DROPPED.format(f"`{x.text}`", axis))
            else:
                self.mismatch = self.mismatch or _DROPPED.format(f"`{x.text}`", axis)

    def switch_on(self) -> None:
        if self.mismatch is not None:
            raise InvalidProblem(f"With `labels=`, a model aligns all its labels. {self.mismatch}")
        for node, places in self.orders:
            node.data = places
        self.is_on, self.orders = True, []


def aligned(
    operands: Sequence[Expression],
    keys: Sequence[Sequence[Hashable]],
    text: str,
    first_leads: bool = False,
) -> tuple[list[Expression], dict[Hashable, Axis]]:
    """`keys` has one for each axis of each operand, and axes with the same key meet.

    Returns the operands in a common order, and the labels for each key that has any.
    """
    meeting: dict[Hashable, list[Axis]] = {}
    for x, its_keys in zip(operands, keys, strict=True):
        for key, axis in zip(its_keys, x.axes, strict=False):
            if axis is not None:
                meeting.setdefault(key, []).append(axis)
    common = {key: axes[0] if first_leads else _leader(axes) for key, axes in meeting.items()}
    origin, results = origin_of(operands), []
    for x, its_keys in zip(operands, keys, strict=True):
        for number, (key, axis) in enumerate(zip(its_keys, x.axes, strict=False)):
            if axis is not None and axis is not common[key]:
                x = _reordered(x, number, common[key], origin and origin.alignment, text)
        results.append(x)
    return results, common


def _leader(axes: list[Axis]) -> Axis:
    """A declared order, so that the result does not depend on that of a table's rows."""
    return max(
        axes, key=lambda a: (a.is_declared, a.is_sequence, not a.is_title, a.name is not None)
    )


def _reordered(
    x: Expression, number: int, leader: Axis, model: Alignment | None, text: str
) -> Expression:
    axis = x.axes[number]
    assert axis is not None
    if axis.is_title and axis.labels[0] not in leader.positions:
        return x
    later = (
        None if model is None or model.is_on or axis.is_declared or leader.is_declared else model
    )
    try:
        order = axis.order_for(leader)
    except InvalidProblem as error:
        message = f"In `{text}`, {error} {_REMEDY}"
        if later is None:
            raise InvalidProblem(message) from None
        later.mismatch = later.mismatch or message
        return x
    if order is None:
        return x
    places, axes = x.places.take(order, number), (*x.axes[:number], leader, *x.axes[number + 1 :])
    if later is None:
        return taken(x, places, x.text, axes)
    node = Node("reorder", (x.node,), x.size, x.degree, x.places.ravel(), x.text)
    later.orders.append((node, places.ravel()))
    return Formula(node, x.shape, x.text, x.origin, axes)


def axes_for(common: dict[Hashable, Axis], keys: Sequence[Hashable], shape: Sequence[int]) -> Axes:
    """An axis of length 1 that has been broadcast has lost its label."""
    found = zip(map(common.get, keys), shape, strict=True)
    return tidy(axis if axis and len(axis.labels) == length else None for axis, length in found)


def from_the_end(ndim: int) -> range:
    """The keys by which axes meet in broadcasting."""
    return range(-ndim, 0)


def broadcast_together(
    operands: Sequence[Expression], text: str, first_leads: bool = False
) -> tuple[list[Expression], tuple[int, ...], Axes]:
    """The operands in a common order, and the shape and the axes of their result."""
    common: dict[Hashable, Axis] = {}
    if any(x.axes for x in operands):
        widest = max(operands, key=lambda x: len(x.axes))
        operands = [_unstacked(x, widest, text) for x in operands]
        keys = [from_the_end(x.ndim) for x in operands]
        given, (operands, common) = operands, aligned(operands, keys, text, first_leads)
        _warn_of_crossed_names(given, common, text)
    try:
        shape = np.broadcast_shapes(*(x.shape for x in operands))
    except ValueError:
        shapes = " and ".join(str(x.shape) for x in operands)
        raise InvalidProblem(f"In `{text}`, the shapes {shapes} do not fit together.") from None
    return list(operands), shape, axes_for(common, from_the_end(len(shape)), shape)


def _warn_of_crossed_names(
    operands: Sequence[Expression], common: dict[Hashable, Axis], text: str
) -> None:
    """A table of origins by destinations has the same labels either way round."""
    names = {axis.name for axis in common.values() if axis.is_declared} - {None}
    for x in operands:
        for key, axis in zip(from_the_end(x.ndim), x.axes, strict=False):
            if axis and not axis.is_declared and axis.name in names - {common[key].name}:
                if common[key].is_declared:
                    warn_caller(
                        f"In `{text}`, a table's axis {axis.name!r} meets the axis "
                        f"{common[key].name!r}, since axes meet by position. Transpose the table, "
                        "or rename its axes if that is meant.",
                    )
                return


def _unstacked(x: Expression, other: Expression, text: str) -> Expression:
    """A Series with several levels gets an axis for each, if it meets as many declared axes."""
    long = x.axes[0] if len(x.axes) == 1 else None
    if long is None or long.is_declared or not isinstance(long.name, tuple):
        return x
    axes: Any = other.axes[-len(long.name) :]
    if len(axes) < len(long.name) or not all(axis and axis.is_declared for axis in axes):
        return x
    if long.labels[0] in axes[-1].positions:
        return x
    names = [axis.name for axis in axes]
    levels = [long.name.index(name) for name in names] if {*names} == {*long.name} else None
    rows: Any = long.labels
    if levels is not None:
        long = Axis(tuple(names), tuple(tuple(row[k] for k in levels) for row in rows))
    full = Axis(tuple(names), tuple(product(*(axis.labels for axis in axes))), is_declared=True)
    x = _reordered(relabelled(x, (long,)), 0, full, None, text)
    return Formula(x.node, tuple(len(axis.labels) for axis in axes), x.text, x.origin, axes)


def fitted_to(target: Expression, x: Expression, where: str) -> Expression:
    """x in the order and the shape of the target, which is a variable or a parameter."""
    if target.axes and x.axes:
        keys = from_the_end(target.ndim), from_the_end((x := _unstacked(x, target, x.text)).ndim)
        try:
            (_, ordered), common = aligned([target, x], keys, x.text, first_leads=True)
        except InvalidProblem as error:
            raise InvalidProblem(f"{where}: {error} To set some entries, use .sel.") from None
        _warn_of_crossed_names([x], common, x.text)
        x = ordered
    if x.shape == target.shape or x.size == 1 == target.size:
        return Formula(x.node, target.shape, x.text, x.origin, target.axes)
    try:
        return taken(x, np.broadcast_to(x.places, target.shape), x.text, target.axes)
    except ValueError:
        raise InvalidProblem(
            f"{where}{f', `{x.text}`,' * (x.origin is not None)} has shape {x.shape}, but must "
            f"fit {target.shape}."
        ) from None
