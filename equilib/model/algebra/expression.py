"""Expressions, which behave as numpy arrays do, and the relations between them."""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices
from equilib.errors import InvalidProblem
from equilib.model.algebra.graphs import Graph

Handler = Callable[..., Any]
# What each of numpy's functions does to expressions, by its name. `functions` fills this in.
HANDLERS: dict[str, Handler] = {}
_LONGEST_TEXT = 72  # Letters, so that a message with an expression in it stays readable.


def _operator(name: str, reflected: bool = False) -> Handler:
    if reflected:
        return lambda self, other: HANDLERS[name](other, self)
    return lambda self, *arguments, **options: HANDLERS[name](self, *arguments, **options)


class Expression:
    """An array of formulas in a model's variables and parameters."""

    __pandas_priority__ = 5000  # Makes `series * expression` defer to us.
    # Where this is just some entries of one symbol: that symbol, and the entries.
    selection: tuple[Any, Indices] | None = None
    evaluator: Any = None  # Kept once a solution has been asked for its value.

    def __init__(
        self,
        graph: Graph,
        shape: tuple[int, ...],
        text: str,
        *,
        degree: float = 0,
        origin: Any = None,
        has_given: bool = False,
    ) -> None:
        """`degree` bounds that of a polynomial in the variables. `origin` is their model's."""
        half = _LONGEST_TEXT // 2
        self.text = text if len(text) <= _LONGEST_TEXT + 5 else f"{text[:half]} ... {text[-half:]}"
        self.graph, self.shape, self.size, self.ndim = graph, shape, prod(shape), len(shape)
        self.degree, self.origin, self.has_given = degree, origin, has_given

    def __repr__(self) -> str:
        return f"<{self.text}, of shape {self.shape}>"

    @cached_property
    def places(self) -> Indices:
        """Where each entry stands in the graph."""
        return np.arange(self.size).reshape(self.shape)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError(f"`{self.text}` is a scalar, so it has no length.")
        return self.shape[0]

    def __iter__(self) -> Iterator["Expression"]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> NoReturn:
        raise InvalidProblem(
            f"`{self.text}` has no value before the model is solved, so `if`, `and` and `or` "
            "cannot use it. State each case as a constraint."
        )

    def __float__(self) -> NoReturn:
        raise InvalidProblem(
            f"`{self.text}` is no number yet. Use numpy's functions, as in np.log, not those of "
            "`math`; join expressions with np.stack; and read answers with solution.value."
        )

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        if dtype is not None and np.dtype(dtype) != object:
            float(self)
        # scipy leaves `matrix @ expression` to us only if it sees a single object.
        whole = sys._getframe(1).f_globals.get("__name__", "").startswith("scipy.sparse")
        array = np.empty(() if whole else self.shape, object)
        for place in np.ndindex(array.shape):
            array[place] = self[place] if place else self
        return array

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if "out" in options:
            raise InvalidProblem(
                f"An array of numbers cannot hold `{self.text}`. Write a = a + b, not a += b."
            )
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        return self._handler(name)(*inputs, **options)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        return self._handler(function.__name__)(*arguments, **options)

    def _handler(self, name: str) -> Handler:
        if name not in HANDLERS:
            raise InvalidProblem(
                f"np.{name} cannot take an expression such as `{self.text}`. Write it with "
                "arithmetic, indexing, sums and `@`."
            )
        return HANDLERS[name]

    def __rmul__(self, other: Any) -> Any:
        return HANDLERS["matmul" if isinstance(other, sp.spmatrix) else "multiply"](other, self)

    def reshape(self, *shape: Any, **options: Any) -> Any:
        return HANDLERS["reshape"](self, shape[0] if len(shape) == 1 else shape, **options)

    def transpose(self, *axes: Any) -> Any:
        return HANDLERS["transpose"](self, axes[0] if len(axes) == 1 else axes or None)

    __hash__ = object.__hash__
    __getitem__, T = _operator("getitem"), property(transpose)
    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __pow__, __rpow__ = _operator("power"), _operator("power", True)
    __matmul__, __rmatmul__ = _operator("matmul"), _operator("matmul", True)
    __mul__, __neg__, __pos__ = map(_operator, ("multiply", "negative", "positive"))
    __le__, __ge__, __eq__ = map(_operator, ("less_equal", "greater_equal", "equal"))
    __lt__, __gt__, __ne__ = map(_operator, ("less", "greater", "not_equal"))
    __abs__, __mod__, __floordiv__ = map(_operator, ("absolute", "remainder", "floor_divide"))
    sum, mean, prod, cumsum, dot = map(_operator, ("sum", "mean", "prod", "cumsum", "dot"))
    ravel, flatten, squeeze, repeat = map(_operator, ("ravel", "ravel", "squeeze", "repeat"))
    diagonal, trace, copy = map(_operator, ("diagonal", "trace", "positive"))
    max, min, clip, __round__ = map(_operator, ("max", "min", "clip", "round"))
    # numpy calls these on the entries of an array of objects.
    exp, log, sqrt, sin, cos, tanh = map(_operator, ("exp", "log", "sqrt", "sin", "cos", "tanh"))


class Formula(Expression):
    """Any expression but a parameter. Python would turn `a == b` round if b were a subclass."""


@dataclass(frozen=True, eq=False)
class Relation:
    """slack >= 0; or slack == 0, where the slack is the limit less the terms."""

    slack: Expression
    is_equality: bool
    text: str

    def __bool__(self) -> NoReturn:
        raise InvalidProblem(
            f"`{self.text}` is a constraint, not true or false. A chained comparison such as "
            "a <= x <= b must be written as two constraints, or as bounds. `if`, `and`, `max` and "
            "`min` cannot be used on an expression."
        )

    def __repr__(self) -> str:
        return f"<{self.text}, of shape {self.slack.shape}>"
