"""Taking entries, by position or by label."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from equilib.errors import InvalidProblem
from equilib.model.algebra import nodes
from equilib.model.algebra.alignment import aligned
from equilib.model.algebra.expression import Expression, Formula
from equilib.model.algebra.labels import Axes, Axis, axes_of, axis_number, is_pandas, spelled, tidy
from equilib.model.algebra.operands import (
    as_expression,
    bracketed,
    every_axis,
    relabelled,
    shortened,
    taken,
)
from equilib.model.algebra.readings import has_labels


class OutOfRange(InvalidProblem, IndexError):
    """As numpy raises it, and as we do."""


def getitem(x: Expression, key: Any) -> Expression:
    parts = key if isinstance(key, tuple) else (key,)
    if (place := _single_place(x.shape, parts)) is not None:
        if (node := x.entries.get(place)) is None:
            named = ",".join(map(_index_text, parts, every_axis(x)))
            text = shortened(f"{bracketed(x)}[{named}]")
            node = x.entries[place] = nodes.entry(x.node, place, text)
        return Formula(node, (), node.text or x.text, x.origin)
    text = f"{bracketed(x)}[{','.join([_index_text(part) for part in parts])}]"
    if any(isinstance(part, str) for part in parts):
        raise OutOfRange(
            f"In `{text}`: brackets take positions. For a label, write .sel(axis_name=label)."
        )
    try:
        if not x.axes:
            return taken(x, np.asarray(x.places[key]), text)
        parts = tuple(_masks_in_order(x, parts, text))
        places = np.asarray(x.places[parts])
    except IndexError as error:
        raise OutOfRange(f"In `{text}`, of shape {x.shape}: {error}") from None
    return taken(x, places, text, _axes_after(x, parts, places.ndim))


def _single_place(shape: tuple[int, ...], parts: tuple[Any, ...]) -> int | None:
    """Of the entry that these indices name, if they are a whole number for each axis."""
    if len(parts) != len(shape):
        return None
    place = 0
    for index, length in zip(parts, shape, strict=True):
        if not (type(index) is int or isinstance(index, np.integer)):
            return None
        if not -length <= (index := int(index)) < length:
            return None
        place = place * length + index % length
    return place


def _index_text(key: Any, axis: Axis | None = None) -> str:
    if isinstance(key, int | np.integer):
        return spelled(axis.labels[key]) if axis and axis.is_declared else str(key)
    if isinstance(key, slice):
        ends = key.start, key.stop, key.step
        return ":".join("" if end is None else str(end) for end in ends[: 2 + bool(key.step)])
    return repr(key) if key is None or isinstance(key, str) else "..."


def _width(part: Any) -> int:
    """How many axes a part of an index uses up."""
    if part is None or part is Ellipsis:
        return 0
    is_mask = not isinstance(part, slice) and np.asarray(part).dtype == bool
    return np.ndim(part) if is_mask else 1


def _spans(x: Expression, parts: tuple[Any, ...]) -> list[Axes]:
    """The axes that each part of an index applies to, and then those that are left."""
    widths, spans, first = [_width(part) for part in parts], [], 0
    for part, width in zip(parts, widths, strict=True):
        last = first + (x.ndim - sum(widths) if part is Ellipsis else width)
        spans.append(x.axes[first:last])
        first = last
    return [*spans, x.axes[first:]]


def _masks_in_order(x: Expression, parts: tuple[Any, ...], text: str) -> Any:
    for part, axes in zip(parts, _spans(x, parts), strict=False):
        if has_labels(part) and np.asarray(part).dtype == bool and len(axes) == part.ndim:
            keys = [range(part.ndim)] * 2
            mask = aligned([relabelled(x, axes), as_expression(part)], keys, text, True)[0][1]
            if mask.node.op == "constant":
                part = mask.node.data.reshape(mask.shape) > 0
            else:  # It is taken by position, and that cannot be undone.
                x.origin.alignment.mismatch = f"Declare them before `{text}` is taken."
        yield np.asarray(part) if has_labels(part) else part


def _axes_after(x: Expression, parts: tuple[Any, ...], ndim: int) -> Axes:
    """numpy puts the axes of array indices where those stand, or first if they stand apart."""
    *spans, rest = _spans(x, parts)
    kept: list[Axis | None] = []
    advanced, arrays, where = [], [], 0
    for number, (part, axes) in enumerate(zip(parts, spans, strict=True)):
        if part is None or part is Ellipsis:
            kept += axes if part is Ellipsis else [None]
        elif isinstance(part, slice):
            kept.append(axes[0] and axes[0].taken(part))
        else:
            advanced.append(number)
            where = len(kept)
            arrays += [(np.asarray(part), axes)] * bool(np.ndim(part))
    added: list[Axis | None] = [None] * (ndim - len(kept) - len(rest))
    if len(arrays) == 1 == arrays[0][0].ndim and (axis := arrays[0][1][0]):
        added = [axis.taken(np.arange(len(axis.labels))[arrays[0][0].tolist()])]
    if advanced and advanced[-1] - advanced[0] >= len(advanced):
        where = 0
    return tidy([*kept[:where], *added, *kept[where:], *rest])


def select(x: Expression, labels: dict[str, Any]) -> Expression:
    """Each axis is taken by itself, so two lists give a block."""
    asked = ", ".join(f"{name}={_label_text(label)}" for name, label in labels.items())
    text, places, axes = f"{bracketed(x)}.sel({asked})", x.places, list(every_axis(x))
    chosen = {axis_number(x.axes, name, x.text): label for name, label in labels.items()}
    for number in sorted(chosen, reverse=True):
        try:
            key, axes[number : number + 1] = _located(axes[number], chosen[number])
        except InvalidProblem as error:
            raise InvalidProblem(f"In `{text}`, {error}") from None
        places = places[(slice(None),) * number + (key,)]
    return taken(x, np.asarray(places), text, tidy(axes))


def _label_text(label: Any) -> str:
    return spelled(label) if isinstance(label, str | int | float | tuple) else "..."


def _located(axis: Any, wanted: Any) -> tuple[Any, list[Axis | None]]:
    """An index for this axis, and the axes that take its place."""
    if isinstance(wanted, slice):
        first = None if wanted.start is None else axis.position(wanted.start)
        last = None if wanted.stop is None else axis.position(wanted.stop) + 1
        if wanted.step is not None and wanted.step < 1:
            raise InvalidProblem("a slice of labels must run forwards.")
        return slice(first, last, wanted.step), [axis.taken(slice(first, last, wanted.step))]
    if isinstance(wanted, tuple | str) or not hasattr(wanted, "__iter__"):
        return axis.position(wanted), []
    is_table = is_pandas(wanted)
    if is_table and (wanted.ndim > 1 or wanted.dtype == bool):
        raise InvalidProblem("a Series must hold labels. A mask goes in brackets.")
    listed = wanted.values() if isinstance(wanted, Mapping) else wanted
    key = np.array([axis.position(label) for label in listed], int)
    if isinstance(wanted, Mapping):
        return key, [Axis(None, tuple(wanted), is_declared=True)]
    return key, [*axes_of(wanted)] if is_table else [axis.taken(key)]
