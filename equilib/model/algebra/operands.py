"""Making expressions: from users' values, and from other expressions."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, as_numbers
from equilib.errors import InvalidProblem
from equilib.model.algebra import nodes
from equilib.model.algebra.dispatch import HANDLERS
from equilib.model.algebra.expression import Expression, Formula, Relation
from equilib.model.algebra.labels import Axes, Axis, axes_of, is_pandas
from equilib.model.algebra.nodes import Node
from equilib.model.algebra.readings import Reading, has_labels

_HALF_TEXT = 36  # Letters kept at each end, so that a message with an expression stays readable.


def as_expression(value: Any) -> Expression:
    """From numbers, or from lists, arrays, dicts and tables of numbers and expressions."""
    if isinstance(value, Expression):
        return value
    if isinstance(value, float) or (type(value) is int and abs(value) < 2**53):
        return _scalar(value)
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return _constant(value)
    if isinstance(value, Relation):
        raise InvalidProblem(f"`{value.text}` is a constraint, and cannot be used as a number.")
    if is_pandas(value) or isinstance(value, Mapping):
        return _labelled(value)
    if isinstance(value, Reading):
        return relabelled(_constant(value), value.axes)
    if holds_expressions(value):
        is_scalar = getattr(value, "ndim", 1) == 0
        return as_expression(value.item()) if is_scalar else HANDLERS[np.stack]([*value])
    if lists_tables(value):
        with suppress(InvalidProblem):  # Tables that share no labels are taken by position.
            return HANDLERS[np.stack](value)
    return _constant(value.toarray() if sp.issparse(value) else value)


def _constant(value: Any) -> Expression:
    array = as_numbers("A constant", value)
    text = constant_text(array.shape) if array.ndim else f"{array.item():g}"
    return Formula(nodes.constant(array, text), array.shape, text)


@lru_cache(maxsize=256)
def constant_text(shape: tuple[int, ...]) -> str:
    return f"array({','.join(map(str, shape))})"


@lru_cache(maxsize=256)
def _scalar(value: float) -> Expression:
    """A loop uses the same few numbers again and again."""
    text = f"{value:g}"
    return Formula(Node("constant", (), 1, 0, np.array([value], float), text), (), text)


def _labelled(table: Any) -> Expression:
    if isinstance(table, Mapping):
        x = as_expression([*table.values()])
        inner = x.axes[1:] or (None,) * (x.ndim - 1)
        return relabelled(x, (Axis(None, tuple(table), is_declared=True), *inner))
    x = as_expression(np.asarray(table))
    if x.shape != table.shape:
        raise InvalidProblem(f"Each entry of a {type(table).__name__} must be a scalar.")
    if x.origin is None and table.ndim == 1 and isinstance(table.name, str):
        x.node.text = shortened(table.name)
        return Formula(x.node, x.shape, x.node.text, None, axes_of(table))
    return relabelled(x, axes_of(table, is_declared=x.origin is not None))


def lists_tables(value: Any) -> bool:
    return isinstance(value, list | tuple) and any(map(has_labels, value))


def holds_expressions(value: Any) -> bool:
    if isinstance(value, Expression):
        return True
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(holds_expressions, value.flat))
    if isinstance(value, list | tuple):
        return any(map(holds_expressions, value))
    if isinstance(value, Mapping):
        return any(map(holds_expressions, value.values()))
    return is_pandas(value) and holds_expressions(np.asarray(value))


def shortened(text: str) -> str:
    if len(text) <= 2 * _HALF_TEXT + 5:
        return text
    return f"{text[:_HALF_TEXT]} ... {text[-_HALF_TEXT:]}"


def bracketed(x: Expression) -> str:
    return f"({x.text})" if " " in x.text and x.node.op not in nodes.SYMBOLS else x.text


def as_factor(x: Expression) -> str:
    return f"({x.text})" if " + " in x.text or " - " in x.text else x.text


def origin_of(operands: Sequence[Expression]) -> Any:
    first = operands[0]
    for operand in operands:
        if first.origin is None:
            first = operand
        elif operand.origin is not None and operand.origin is not first.origin:
            raise InvalidProblem(
                f"`{operand.text}` belongs to another model than `{first.text}` does."
            )
    return first.origin


def made(
    node: Node, shape: tuple[int, ...], text: str, operands: Sequence[Expression], axes: Axes = ()
) -> Expression:
    text = shortened(text)
    if not node.size:
        node = nodes.constant(np.empty(0))
    if not node.text:
        node.text = text
    return Formula(node, shape, text, origin_of(operands), axes)


def relabelled(x: Expression, axes: Axes) -> Expression:
    return Formula(x.node, x.shape, x.text, x.origin, axes)


def taken(x: Expression, places: Indices, text: str, axes: Axes = ()) -> Expression:
    """The entries of x at these places, in their shape."""
    return made(nodes.gathered(x.node, places.ravel()), places.shape, text, [x], axes)


def broadcast(x: Expression, shape: tuple[int, ...]) -> Node:
    if x.shape == shape:
        return x.node
    return nodes.gathered(x.node, np.broadcast_to(x.places, shape).ravel(), x.text)


def every_axis(x: Expression) -> Axes:
    """With None for each that has no labels."""
    return x.axes or (None,) * len(x.shape)
