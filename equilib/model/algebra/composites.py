"""Those of numpy's and scipy's functions that are short formulas in the others."""

from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index
from scipy import special

from equilib.errors import InvalidProblem
from equilib.model.algebra import products, reductions, shapes
from equilib.model.algebra.arithmetic import binary, logaddexp, unary
from equilib.model.algebra.expression import Expression
from equilib.model.algebra.operands import as_expression, holds_expressions, taken

_COPYING_MODES = ("constant", "edge", "wrap", "reflect", "symmetric")


def variance(value: Any, axis: Any = None, ddof: float = 0, keepdims: bool = False) -> Expression:
    x = as_expression(value)
    deviations = x - reductions.mean(x, axis, keepdims=True).unlabelled()
    squares = reductions.total(deviations**2, axis, keepdims)
    return binary("/", squares, max(x.size // max(squares.size, 1) - ddof, 0), f"var({x.text})")


def deviation(value: Any, axis: Any = None, ddof: float = 0, keepdims: bool = False) -> Expression:
    return unary("sqrt", variance(value, axis, ddof, keepdims))


def outer(op: str, left: Any, right: Any) -> Expression:
    """As `np.add.outer` and its like. The result has no labels."""
    a, b = as_expression(left).unlabelled(), as_expression(right).unlabelled()
    return binary(op, a.reshape(a.shape + (1,) * b.ndim), b)


def pad(value: Any, pad_width: Any, mode: Any = "constant") -> Expression:
    x = as_expression(value).unlabelled()
    if mode not in _COPYING_MODES:
        raise InvalidProblem(f"`pad({x.text})` needs a mode among {', '.join(_COPYING_MODES)}.")
    return shapes.rearranged(np.pad, x, pad_width, mode)


def split(function: Any, value: Any, sections: Any, axis: int = 0) -> list[Expression]:
    x = as_expression(value)
    try:
        axis = normalize_axis_index(axis, x.ndim)
        parts = function(np.arange(x.shape[axis]), sections)
    except (ValueError, TypeError) as error:
        raise InvalidProblem(f"In `split({x.text})`, of shape {x.shape}: {error}") from None
    return [x[(slice(None),) * axis + (part,)] for part in parts]


def convolve(left: Any, right: Any, mode: str = "full") -> Expression:
    a, b = (as_expression(x).unlabelled() for x in (left, right))
    text = f"convolve({a.text}, {b.text})"
    if max(a.ndim, b.ndim) > 1 or not a.size * b.size or mode not in ("full", "same", "valid"):
        raise InvalidProblem(f"`{text}` needs two vectors, and the mode full, same or valid.")
    short, long = sorted((a.ravel(), b.ravel()), key=len)
    m, n = len(short), len(long)
    first, count = {"full": (0, n + m - 1), "same": ((m - 1) // 2, n), "valid": (m - 1, n - m + 1)}[
        mode
    ]
    places = (first + m - 1 + np.arange(count))[:, None] - np.arange(m)
    return products.matmul(taken(pad(long, m - 1), places, text), short)


def solve(matrix: Any, value: Any) -> Expression:
    x = as_expression(value)
    if holds_expressions(matrix):
        raise InvalidProblem(
            f"`solve(..., {x.text})` needs a matrix of numbers. Otherwise add a variable y with "
            "the constraint A @ y == b."
        )
    try:
        return products.matmul(np.linalg.inv(matrix), x)
    except np.linalg.LinAlgError as error:
        raise InvalidProblem(f"In `solve(..., {x.text})`: {error}") from None


def logit(value: Any) -> Expression:
    return unary("log", value) - unary("log1p", -as_expression(value))


HANDLED: dict[Any, Any] = {
    np.var: variance,
    np.std: deviation,
    np.add.outer: lambda a, b: outer("+", a, b),
    np.subtract.outer: lambda a, b: outer("-", a, b),
    np.multiply.outer: lambda a, b: outer("*", a, b),
    np.pad: pad,
    np.split: lambda x, sections, axis=0: split(np.split, x, sections, axis),
    np.array_split: lambda x, sections, axis=0: split(np.array_split, x, sections, axis),
    np.convolve: convolve,
    np.linalg.solve: solve,
    **dict.fromkeys((np.deg2rad, np.radians), lambda x: x * (np.pi / 180)),
    **dict.fromkeys((np.rad2deg, np.degrees), lambda x: x * (180 / np.pi)),
    special.logit: logit,
    special.log_expit: lambda x: -logaddexp(0, -x),
}
