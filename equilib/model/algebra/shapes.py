"""numpy's functions that only move entries about. Each is run on the entries' places."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from equilib._support.arrays import Indices
from equilib.errors import InvalidProblem
from equilib.model.algebra import nodes
from equilib.model.algebra.alignment import aligned, axes_for, broadcast_together
from equilib.model.algebra.expression import Expression
from equilib.model.algebra.labels import Axis, in_sequence, tidy
from equilib.model.algebra.operands import as_expression, every_axis, made, relabelled
from equilib.model.algebra.readings import has_labels


def _moved(
    name: str, operands: Sequence[Expression], move: Callable[[list[Indices]], Any], rest: str = ""
) -> Expression:
    """Places are counted from 1, so that a 0 in the result is a zero that `move` added."""
    ends = np.cumsum([1] + [x.size for x in operands]).tolist()
    text = f"{_written(name, operands)[:-1]}{rest})"
    try:
        numbered = [x.places + first for x, first in zip(operands, ends, strict=False)]
        places = np.asarray(move(numbered)) - 1
    except (ValueError, IndexError, TypeError) as error:
        shapes = ", ".join(dict.fromkeys(str(x.shape) for x in operands))
        raise InvalidProblem(f"In `{text}`, with shapes {shapes}: {error}") from None
    columns = [x.node for x in operands]
    if places.size and places.min() < 0:
        columns, places = [*columns, nodes.constant(np.zeros(1), "0")], places % ends[-1]
    return made(nodes.gathered(nodes.joined(columns), places.ravel()), places.shape, text, operands)


def _written(name: str, operands: Sequence[Expression]) -> str:
    return f"{name}({', '.join(x.text for x in operands[:4])}{', ...' * (len(operands) > 4)})"


def rearranged(function: Any, value: Any, *arguments: Any, **options: Any) -> Expression:
    """Any of the functions in AXES_AFTER."""
    x, name = as_expression(value), function.__name__
    if str(options.get("order") or "C").upper() in "AK" and function is not np.copy:
        raise InvalidProblem(f"`{x.text}` has no layout in memory, so {name} needs order C or F.")
    if x.axes and x.ndim > 1 and function in (np.diag, np.diagonal):
        x = _square_in_order(x, options.get("axis1", 0), options.get("axis2", 1))

    def move(array: Any) -> Any:
        return function(array, *arguments, **options)

    numbers = "".join(f", {given}" for given in arguments if isinstance(given, int | tuple))
    result = _moved(name, [x], lambda places: move(places[0]), numbers)
    if not x.axes or not result.size:
        return result
    return relabelled(result, tidy(AXES_AFTER[function](x, move, options)))


def _square_in_order(x: Expression, first: int, second: int) -> Expression:
    """Where rows and columns have the same labels, a diagonal pairs like with like."""
    first, second = (normalize_axis_index(k, x.ndim) for k in (first, second))
    rows, columns = x.axes[first], x.axes[second]
    if not (rows and columns and rows.positions.keys() == columns.positions.keys()):
        return x
    return aligned([x], [[first if k == second else k for k in range(x.ndim)]], x.text)[0][0]


def _same(x: Expression, move: Any, options: Any) -> Any:
    places = move(x.places)
    if places.shape != x.shape:
        return ()
    pairs = zip(*(np.unravel_index(p, x.shape) for p in (places, x.places)), strict=True)
    return in_sequence(x.axes, [k for k, (new, old) in enumerate(pairs) if (new != old).any()])


def _permuted(x: Expression, move: Any, options: Any) -> Any:
    """Each axis is known by its length, in an array that has a different one for each."""
    lengths = move(np.broadcast_to(False, range(2, 2 + x.ndim))).shape
    return [x.axes[length - 2] if length > 1 else None for length in lengths]


def _squeezed(x: Expression, move: Any, options: Any) -> Any:
    ones = [k for k, length in enumerate(x.shape) if length == 1]
    axis = options.get("axis")
    dropped = ones if axis is None else normalize_axis_tuple(axis, x.ndim)
    return [kept for k, kept in enumerate(x.axes) if k not in dropped]


def _followed(x: Expression, move: Any, options: Any) -> Any:
    """An axis of the result has the labels of the one axis of x that it alone runs along."""
    places = np.asarray(move(x.places))
    if x.ndim > 1 and places.shape == (x.size,) and (places == x.places.ravel()).all():
        long = [axis for axis, length in zip(x.axes, x.shape, strict=True) if length > 1]
        if len(long) != 1 and all(x.axes):
            return [_flattened(x.axes)]
    coordinates = np.unravel_index(places, x.shape)
    runs = np.array([[np.ptp(c, axis=k).any() for c in coordinates] for k in range(places.ndim)])
    found: list[Axis | None] = []
    for k, along in enumerate(runs):
        j = int(along.argmax())
        is_alone = along.sum() == 1 == runs[:, j].sum()
        if not along.any() and places.ndim == x.ndim and not runs[:, k].any():
            j, is_alone = k, places.shape[k] == 1
        line = np.moveaxis(coordinates[j], k, -1)[(0,) * (places.ndim - 1)]
        found.append(axis.taken(line) if is_alone and (axis := x.axes[j]) else None)
    return found


def _flattened(axes: Any) -> Axis:
    labels = tuple(product(*(axis.labels for axis in axes)))
    return Axis(tuple(axis.name for axis in axes), labels, any(a.is_declared for a in axes))


def _diagonal(x: Expression, move: Any, options: Any) -> Any:
    if x.ndim == 1:
        return () if options.get("k") else x.axes * 2
    ends = [options.get(key, k) % x.ndim for k, key in enumerate(("axis1", "axis2"))]
    rows = np.unravel_index(move(x.places), x.shape)[ends[0]][(0,) * (x.ndim - 2)]
    axis = x.axes[ends[0]]
    return [*(kept for k, kept in enumerate(x.axes) if k not in ends), axis and axis.taken(rows)]


# The labels that each function's result has. np.roll moves the entries past labels that stay.
AXES_AFTER: dict[Any, Callable[..., Any]] = {
    **dict.fromkeys((np.roll, np.triu, np.tril, np.copy), _same),
    **dict.fromkeys((np.transpose, np.swapaxes, np.moveaxis, np.expand_dims), _permuted),
    **dict.fromkeys((np.atleast_1d, np.atleast_2d), _permuted),
    **dict.fromkeys((np.reshape, np.ravel, np.flip, np.broadcast_to, np.tile), _followed),
    **dict.fromkeys((np.repeat, np.take, np.delete, np.rot90), _followed),
    **dict.fromkeys((np.diag, np.diagonal), _diagonal),
    np.squeeze: _squeezed,
}


def at_least(function: Any, *values: Any) -> Any:
    results = tuple(rearranged(function, value) for value in values)
    return results if len(results) > 1 else results[0]


def _listed(parts: Any) -> list[Expression]:
    operands = [as_expression(part) for part in parts]
    if not operands:
        raise InvalidProblem("There is nothing to join.")
    return operands


def stack(parts: Any, axis: int = 0) -> Expression:
    operands = _listed(parts)
    common: dict[Any, Axis] = {}
    if any(x.axes for x in operands):
        keys = [range(x.ndim) for x in operands]
        operands, common = aligned(operands, keys, _written("stack", operands))
    shape = operands[0].shape
    if axis == 0 and all(x.shape == shape for x in operands):
        node = nodes.joined([x.node for x in operands])
        result = made(node, (len(operands), *shape), _written("stack", operands), operands)
    else:
        result = _moved("stack", operands, lambda places: np.stack(places, axis))
    axes = [common.get(k) for k in range(len(shape))]
    axes.insert(axis % result.ndim, None)
    return relabelled(result, tidy(axes))


def concatenate(parts: Any, axis: int | None = 0) -> Expression:
    operands = _listed(parts)
    ndim = operands[0].ndim
    if axis is None or not any(x.axes for x in operands) or not -ndim <= axis < ndim:
        return _moved("concatenate", operands, lambda places: np.concatenate(places, axis))
    axis %= ndim
    keys = [[(i, k) if k == axis else k for k in range(x.ndim)] for i, x in enumerate(operands)]
    operands, common = aligned(operands, keys, _written("concatenate", operands))
    result = _moved("concatenate", operands, lambda places: np.concatenate(places, axis))
    along: Any = [every_axis(x)[axis] for x in operands]
    if all(along):
        labels = tuple(label for each in along for label in each.labels)
        common[axis] = Axis(along[0].name, labels, any(each.is_declared for each in along))
    return relabelled(result, axes_for(common, range(ndim), result.shape))


def hstack(parts: Any) -> Expression:
    operands = [x if x.ndim else x[None] for x in _listed(parts)]
    return concatenate(operands, 0 if operands[0].ndim == 1 else 1)


def vstack(parts: Any) -> Expression:
    return concatenate([rearranged(np.atleast_2d, x) for x in _listed(parts)])


def column_stack(parts: Any) -> Expression:
    columns = [x if x.ndim > 1 else rearranged(np.atleast_2d, x).T for x in _listed(parts)]
    return concatenate(columns, 1)


def where(condition: Any, left: Any, right: Any) -> Expression:
    """The condition is numbers."""
    text = _written("where", operands := [as_expression(left), as_expression(right)])
    test = as_expression(condition if has_labels(condition) else np.asarray(condition, bool))
    (test, *operands), _, axes = broadcast_together([test, *operands], text)
    if test.node.op == "constant":
        chosen = test.node.data.reshape(test.shape) != 0
        return relabelled(_moved("where", operands, lambda both: np.where(chosen, *both)), axes)
    raise InvalidProblem(
        f"In `{text}`, the condition's labels are in another order than the operands'. Declare the "
        "model's `labels=` first, or pass condition.to_numpy() to match by position."
    )
