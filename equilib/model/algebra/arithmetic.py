"""The operations on expressions from which all others are made."""

from collections.abc import Callable, Sequence
from math import inf
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, as_matrix, as_numbers
from equilib.errors import InvalidProblem
from equilib.model.algebra import graphs
from equilib.model.algebra.expression import Expression, Formula, Relation
from equilib.model.algebra.graphs import Graph

_SIGNS = {"+": ca.OP_ADD, "-": ca.OP_SUB, "*": ca.OP_MUL, "/": ca.OP_DIV, "**": ca.OP_POW}


def as_expression(value: Any) -> Expression:
    """From numbers, or from nested lists and arrays that hold expressions."""
    if isinstance(value, Expression):
        return value
    if isinstance(value, Relation):
        raise InvalidProblem(f"`{value.text}` is a constraint, and cannot be used as a number.")
    if holds_expressions(value):
        parts = value.item() if getattr(value, "ndim", 1) == 0 else rearranged(np.stack, [*value])
        return as_expression(parts)
    array = value.toarray() if sp.issparse(value) else value
    array = as_numbers("A constant", array)
    text = f"{array.item():g}" if array.ndim == 0 else f"array{array.shape}"
    return Formula(graphs.constant(array), array.shape, text.replace(",)", ")").replace(" ", ""))


def holds_expressions(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(holds_expressions, value.flat))
    if isinstance(value, list | tuple):
        return any(map(holds_expressions, value))
    return isinstance(value, Expression)


def made(
    graph: Graph, shape: tuple[int, ...], text: str, degree: float, *operands: Expression
) -> Expression:
    first, has_given = None, False
    for operand in operands:
        has_given |= operand.has_given
        if first is None or first.origin is None:
            first = operand
        elif operand.origin is not None and operand.origin is not first.origin:
            raise InvalidProblem(
                f"`{operand.text}` belongs to another model than `{first.text}` does."
            )
    origin = None if first is None else first.origin
    return Formula(graph, shape, text, degree=degree, origin=origin, has_given=has_given)


def bracketed(operand: Expression, signs: Sequence[str] = (" ",)) -> str:
    text = operand.text
    return f"({text})" if any(sign in text for sign in signs) else text


def unary(name: str, function: Callable[[Graph], Graph], value: Any) -> Expression:
    x = as_expression(value)
    degree = inf if x.degree else 0
    return made(graphs.filled(function(x.graph)), x.shape, f"{name}({x.text})", degree, x)


def binary(sign: str, left: Any, right: Any, code: int | None = None) -> Expression:
    """Entry by entry, with broadcasting. With one of CasADi's codes, `sign` names the function."""
    a, b = as_expression(left), as_expression(right)
    if code is not None:
        text = f"{sign}({a.text}, {b.text})"
    else:
        weaker = (" ",) if sign == "**" else (" + ", " - ")
        first = a.text if sign in "+-" else bracketed(a, weaker)
        second = b.text if sign == "+" else bracketed(b, (" ",) if sign == "/" else weaker)
        text = f"{first} {sign} {second}"
    shape = _common_shape(a, b, text)
    degree = inf if a.degree or b.degree else 0
    if sign in "+-":
        degree = max(a.degree, b.degree)
    elif sign == "*" or (sign == "/" and not b.degree):
        degree = a.degree + b.degree
    if 0 in shape:
        return made(ca.MX(0, 1), shape, text, 0, a, b)
    columns = (x.graph if x.size == 1 else broadcast(x, shape) for x in (a, b))
    graph = ca.MX.binary(_SIGNS[sign] if code is None else code, *columns)
    return made(graphs.filled(graph), shape, text, degree, a, b)


def _common_shape(a: Expression, b: Expression, text: str) -> tuple[int, ...]:
    if a.shape == b.shape or not b.shape:
        return a.shape
    try:
        return np.broadcast_shapes(a.shape, b.shape)
    except ValueError:
        raise InvalidProblem(
            f"In `{text}`, the shapes {a.shape} and {b.shape} do not fit together."
        ) from None


def broadcast(x: Expression, shape: tuple[int, ...]) -> Graph:
    if x.shape == shape:
        return x.graph
    return graphs.gather(x.graph, np.broadcast_to(x.places, shape).ravel())


def power(base: Any, exponent: Any) -> Expression:
    """A whole exponent keeps a polynomial one, whose slopes are finite at 0."""
    x, result = as_expression(base), binary("**", base, exponent)
    if holds_expressions(exponent) or not x.degree or not result.size:
        return result
    exponents = np.broadcast_to(as_numbers("An exponent", exponent), result.shape).ravel()
    # CasADi's slopes of x**0 and x**1 are NaN at 0, unless it sees the exponent as a scalar.
    kinds = np.where(np.isin(exponents, (0, 1, 2)) | (np.ptp(exponents) == 0), exponents, 0.5)
    column, groups = broadcast(x, result.shape), [np.flatnonzero(kinds == k) for k in {*kinds}]
    parts = []
    for group in groups:
        ours = exponents[group] if np.ptp(exponents[group]) else exponents[group[:1]]
        part = graphs.gather(column, group)
        if len(ours) == 1 and ours[0] in (0, 1):
            parts.append(part if ours[0] else ca.MX.ones(len(group)))
        else:
            parts.append(ca.MX.binary(ca.OP_POW, part, graphs.constant(ours)))
    graph = graphs.gather(graphs.stacked(parts), np.argsort(np.concatenate(groups)))
    whole = (exponents >= 0).all() and (exponents == exponents.round()).all()
    degree = (exponents.max() and x.degree * exponents.max()) if whole else inf
    return made(graph, result.shape, result.text, float(degree), x)


def relation(sign: str, left: Any, right: Any) -> Relation:
    a, b = as_expression(left), as_expression(right)
    text = f"{a.text} {sign} {b.text}"
    _common_shape(a, b, text)
    # Python hands us `5 == x` as `x == 5`. So that a price keeps its sign when a parameter
    # replaces the 5, a side without variables is always the limit.
    terms_first = sign == "<=" or (sign == "==" and (a.degree or not b.degree))
    return Relation(binary("-", *((b, a) if terms_first else (a, b))), sign == "==", text)


def taken(x: Expression, places: Indices, text: str) -> Expression:
    """The entries of x at these places, in their shape."""
    result = made(graphs.gather(x.graph, places.ravel()), places.shape, text, x.degree, x)
    if x.selection is not None:
        result.selection = x.selection[0], x.selection[1][places.ravel()]
    return result


def rearranged(function: Any, value: Any, *arguments: Any, **options: Any) -> Expression:
    """What a numpy function that only moves entries about does to an array, or to a list of them.

    It is given their places, counted from 1, so that a 0 in its result is a zero that it added.
    """
    many = isinstance(value, list)
    operands = [as_expression(item) for item in (value if many else [value])]
    ends = np.cumsum([1] + [x.size for x in operands]).tolist()
    numbered = [x.places + first for x, first in zip(operands, ends, strict=False)]
    text = f"{function.__name__}({', '.join(x.text for x in operands[:4])}"
    text += ", ...)" if len(operands) > 4 else ")"
    try:
        places = np.asarray(function(numbered if many else numbered[0], *arguments, **options)) - 1
    except (ValueError, IndexError) as error:
        shapes = ", ".join(dict.fromkeys(str(x.shape) for x in operands))
        raise InvalidProblem(f"In `{text}`, with shapes {shapes}: {error}") from None
    columns = [x.graph for x in operands]
    if places.size and places.min() < 0:
        columns, places = [*columns, ca.MX(0.0)], places % ends[-1]
    elif not many:
        return taken(operands[0], places, text)
    graph = graphs.gather(graphs.stacked(columns), places.ravel())
    return made(graph, places.shape, text, max(x.degree for x in operands), *operands)


def total(value: Any, axis: Any = None, keepdims: bool = False) -> Expression:
    x = as_expression(value)
    text = f"{bracketed(x)}.sum({'' if axis is None else axis})"
    try:
        kept = np.empty(x.shape, bool).any(axis, keepdims=True).shape
    except ValueError as error:
        raise InvalidProblem(f"In `{text}`, of shape {x.shape}: {error}") from None
    sums = np.arange(np.prod(kept, dtype=int)).reshape(kept)
    if sums.size == 1:
        graph = graphs.filled(ca.sum1(x.graph))
    else:
        graph = graphs.scatter(x.graph, np.broadcast_to(sums, x.shape).ravel(), sums.size)
    return made(graph, kept if keepdims else sums.squeeze(axis).shape, text, x.degree, x)


def matmul(left: Any, right: Any) -> Expression:
    a, b = _Factor(left), _Factor(right)
    text = f"{a.text} @ {b.text}"
    if not (a.shape and b.shape and a.shape[-1] == b.shape[-min(2, len(b.shape))]):
        raise InvalidProblem(
            f"In `{text}`, the shapes {a.shape} and {b.shape} do not fit together."
        )
    if max(len(a.shape), len(b.shape)) > 2:
        x, y = as_expression(left), as_expression(right)
        if y.ndim == 1:
            return total(x * y, -1)
        return total(x[..., None] * (y[..., None, :, :] if x.ndim > 1 else y), -2)
    operands = [x.expression for x in (a, b) if x.expression is not None]
    # CasADi stores by columns and numpy by rows, so its matrices are our transposes.
    graph = ca.mtimes(b.transposed((-1, 1)), a.transposed((1, -1)))
    graph = graphs.filled(graph if graph.size2() == 1 else ca.vec(graph))
    return made(graph, a.shape[:-1] + b.shape[1:], text, sum(x.degree for x in operands), *operands)


class _Factor:
    """One side of a matrix product. A constant stays sparse."""

    def __init__(self, value: Any) -> None:
        self.expression = as_expression(value) if holds_expressions(value) else None
        if self.expression is not None:
            self.shape, self.text = (
                self.expression.shape,
                bracketed(self.expression, (" + ", " - ")),
            )
        else:
            self._numbers = value if sp.issparse(value) else as_numbers("A matrix", value)
            self.shape = self._numbers.shape
            self.text = f"array({','.join(map(str, self.shape))})"

    def transposed(self, if_flat: tuple[int, int]) -> Graph:
        size = self.shape[0]
        flat = tuple(size if length < 0 else length for length in if_flat)
        rows, columns = self.shape if len(self.shape) == 2 else flat
        if self.expression is not None:
            graph = self.expression.graph
            return graph if rows == 1 else ca.reshape(graph, columns, rows)
        matrix = self._numbers.reshape(rows, columns)
        return graphs.transposed(as_matrix("A matrix", matrix) if sp.issparse(matrix) else matrix)
