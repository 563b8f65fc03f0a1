"""Sums, products and differences along axes."""

from collections.abc import Callable
from functools import partial
from math import inf, prod
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from equilib.errors import InvalidProblem
from equilib.model.algebra import nodes
from equilib.model.algebra.alignment import aligned, broadcast_together
from equilib.model.algebra.arithmetic import binary, unary
from equilib.model.algebra.expression import Expression
from equilib.model.algebra.fusion import linear_map, path_to_large_product
from equilib.model.algebra.labels import Axes, in_sequence, tidy
from equilib.model.algebra.nodes import Node
from equilib.model.algebra.operands import (
    as_expression,
    bracketed,
    every_axis,
    made,
    taken,
)
from equilib.model.algebra.shapes import concatenate, where

Pairwise = Callable[[Any, Any], Expression]


def _axes(x: Expression, axis: Any, text: str) -> tuple[int, ...]:
    try:
        return tuple(range(x.ndim)) if axis is None else normalize_axis_tuple(axis, x.ndim)
    except (ValueError, TypeError) as error:
        raise InvalidProblem(f"In `{text}`, of shape {x.shape}: {error}") from None


def _left(x: Expression, gone: tuple[int, ...], keepdims: bool) -> tuple[tuple[int, ...], Axes]:
    """The shape and the axes after a reduction."""
    kept = [k for k in range(x.ndim) if keepdims or k not in gone]
    shape = tuple(1 if k in gone else x.shape[k] for k in kept)
    return shape, tidy(None if k in gone else x.axes[k] for k in kept) if x.axes else ()


def _written(x: Expression, name: str, axis: Any) -> str:
    named = x.axes[axis] if x.axes and isinstance(axis, int) and abs(axis) < x.ndim else None
    along = repr(named.name) if named and named.is_declared and named.name else axis
    return f"{bracketed(x)}.{name}({'' if axis is None else along})"


def total(value: Any, axis: Any = None, keepdims: bool = False) -> Expression:
    x = as_expression(value)
    text = _written(x, "sum", axis)
    gone = _axes(x, axis, text)
    shape, axes = _left(x, gone, keepdims) if keepdims or axis is not None else ((), ())
    size = prod(shape)
    if not x.size:
        node = nodes.constant(np.zeros(size))
    elif size == x.size:
        node = x.node
    elif size == 1 and not path_to_large_product(x.node):
        node = Node("total", (x.node,), 1, x.degree)
    else:
        rows = np.broadcast_to(np.arange(size).reshape(_left(x, gone, True)[0]), x.shape).ravel()
        node = linear_map(x.node, size, (rows, x.places.ravel(), np.ones(x.size)))
    return made(node, shape, text, [x], axes)


def mean(x: Expression, axis: Any = None, keepdims: bool = False) -> Expression:
    sums = total(x, axis, keepdims)
    return binary("/", sums, x.size // max(sums.size, 1), _written(x, "mean", axis))


def average(
    value: Any,
    axis: Any = None,
    weights: Any = None,
    returned: bool = False,
    keepdims: bool = False,
) -> Any:
    x = as_expression(value)
    w = as_expression(np.ones(x.shape) if weights is None else weights)
    text = f"average({x.text})"
    gone = _axes(x, axis, text)
    keys = tuple(range(x.ndim)) if w.ndim == x.ndim != len(gone) or w.shape == x.shape else gone
    if w.ndim == len(keys):
        x, w = aligned([x, w], [range(x.ndim), keys], text)[0]
    if w.shape != tuple(x.shape[k] for k in keys):
        raise InvalidProblem(f"In `{text}`, weights of shape {w.shape} do not fit {x.shape}.")
    lengths = [length if k in keys else 1 for k, length in enumerate(x.shape)]
    places = np.broadcast_to(w.places.transpose(np.argsort(keys)).reshape(lengths), x.shape)
    w = taken(w, places, w.text, tidy(_leading(x, w, keys)))
    if w.node.op == "constant" and not w.node.data.reshape(x.shape).sum(gone).all():
        raise InvalidProblem(f"In `{text}`, the weights sum to zero.")
    scale = total(w, axis, keepdims)
    result = binary("/", total(x * w, axis, keepdims), scale, text)
    return (result, scale) if returned else result


def _leading(x: Expression, w: Expression, keys: tuple[int, ...]) -> Any:
    theirs = dict(zip(keys, w.axes, strict=False))
    return (axis or theirs.get(k) for k, axis in enumerate(every_axis(x)))


def _rows(x: Expression, gone: tuple[int, ...]) -> Expression:
    """With those axes joined into the first."""
    places = np.moveaxis(x.places, gone, range(len(gone)))
    length = prod(places.shape[: len(gone)])
    return taken(x, places.reshape(length, *places.shape[len(gone) :]), x.text)


def folded(
    name: str, function: Pairwise, value: Any, axis: Any = None, keepdims: bool = False
) -> Expression:
    """By halving, so that the graph has few nodes."""
    x = as_expression(value)
    text = _written(x, name, axis)
    gone = _axes(x, axis, text)
    rows, (shape, axes) = _rows(x, gone), _left(x, gone, keepdims)
    if not len(rows):
        if name != "prod":
            raise InvalidProblem(f"`{text}` has no entries to choose from.")
        return made(nodes.constant(np.ones(shape)), shape, text, [x], axes)
    while half := len(rows) // 2:
        rows = concatenate([function(rows[:half], rows[half : 2 * half]), rows[2 * half :]])
    return _renamed(rows, shape, text, axes)


def _renamed(x: Expression, shape: tuple[int, ...], text: str, axes: Axes) -> Expression:
    """A result of several steps, whose inner steps a diagnosis should not show."""
    result = made(x.node, shape, text, [x], axes)
    if x.node.op not in nodes.SYMBOLS:
        x.node.text = result.text
    return result


largest = partial(folded, "max", partial(binary, "maximum"))
smallest = partial(folded, "min", partial(binary, "minimum"))


def running(name: str, function: Pairwise, value: Any, axis: int | None = None) -> Expression:
    """By doubling (Hillis and Steele, 1986), so that the graph has few nodes."""
    x = as_expression(value)
    text, shift = f"{name}({x.text})", 1
    rows = _rows(x, _axes(x, axis, text))
    while shift < len(rows):
        rows, shift = concatenate([rows[:shift], function(rows[shift:], rows[:-shift])]), 2 * shift
    axes = x.axes if axis is not None or x.ndim == 1 else ()
    return taken(rows, np.moveaxis(rows.places, 0, axis or 0), text, in_sequence(axes, [axis or 0]))


def diff(value: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    """Each difference has the label of its later entry."""
    x = as_expression(value)
    text = f"diff({x.text})"
    if not x.ndim or n < 0:
        raise InvalidProblem(f"`{text}` needs at least one axis, and an order of 0 or more.")
    if not n:
        return x
    (axis,) = _axes(x, axis, text)
    edge = (*x.shape[:axis], 1, *x.shape[axis + 1 :])
    parts = [as_expression(part) for part in (prepend, x, append) if part is not None]
    whole = concatenate([p if p.ndim else np.broadcast_to(p, edge) for p in parts], axis)
    later, earlier = ((slice(None),) * axis + (cut,) for cut in (slice(1, None), slice(-1)))
    for _ in range(n):
        whole = whole[later] - whole[earlier].unlabelled()
    axes = x.axes if whole.shape == x.shape and x.axes else whole.axes
    return made(whole.node, whole.shape, text, [whole], in_sequence(axes, [axis]))


def logsumexp(value: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Expression:
    """Shifted by the largest entry, which cancels in the derivatives, so nothing overflows."""
    x, weights = as_expression(value), as_expression(1.0 if b is None else b)
    text = f"logsumexp({x.text})"
    (x, weights), shape, axes = broadcast_together([x, weights], text)
    x = taken(x, np.broadcast_to(x.places, shape or (1,)), x.text, axes)
    if b is not None and weights.node.op == "constant":
        x = where(weights.node.data.reshape(weights.shape), x, -inf)
    shift = largest(x, axis, keepdims=True)
    sums = total(unary("exp", x - shift) * weights.unlabelled(), axis, keepdims)
    result = unary("log", sums) + shift.unlabelled().reshape(sums.shape)
    return _renamed(result, result.shape, text, result.axes)


def softmax(value: Any, axis: Any = None) -> Expression:
    x = as_expression(value)
    shifted = unary("exp", x - largest(x, axis, keepdims=True))
    return binary("/", shifted, total(shifted, axis, keepdims=True), f"softmax({x.text})")


def log_softmax(value: Any, axis: Any = None) -> Expression:
    x = as_expression(value)
    shift = logsumexp(x, axis, keepdims=bool(x.ndim))
    return binary("-", x, shift, f"log_softmax({x.text})")


def norm(value: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Expression:
    """Of parameters."""
    x = as_expression(value)
    text = f"norm({x.text})"
    gone, size = _axes(x, axis, text), unary("abs", x)
    is_euclidean = (ord, len(gone)) in ((2, 1), ("fro", 2), ("f", 2))
    if is_euclidean or (ord is None and (axis is None or len(gone) <= 2)):
        result = unary("sqrt", total(x * x, gone, True))
    elif len(gone) == 1 and ord in (inf, -inf):
        result = (largest if ord > 0 else smallest)(size, gone, True)
    elif len(gone) == 1 and not isinstance(ord, str):
        result = (
            total(size**ord, gone, True) ** (1 / ord) if ord else total(np.sign(size), gone, True)
        )
    elif len(gone) == 2 and ord in (1, -1, inf, -inf):
        summed, compared = gone if abs(ord) == 1 else gone[::-1]
        result = (largest if ord > 0 else smallest)(total(size, summed, True), compared, True)
    else:
        raise InvalidProblem(f"`{text}` cannot have the order {ord!r} over {len(gone)} axes.")
    shape, axes = _left(x, gone, keepdims)
    return _renamed(result, shape, text, axes)
