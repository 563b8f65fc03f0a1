"""Expressions, which behave as numpy arrays do, and the relations between them."""

import sys
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices
from equilib.errors import InvalidProblem
from equilib.model.algebra.dispatch import HANDLERS, call
from equilib.model.algebra.labels import Axes
from equilib.model.algebra.nodes import SYMBOLS, Node, ordered

_SHALLOW = 20  # Nodes of this height pickle well within Python's limit on recursion.


class NotSettable(InvalidProblem, AttributeError):
    """As Python raises it, and as we do."""


class NotAssignable(InvalidProblem, TypeError):
    """Likewise, for entries."""


def _operator(function: Any, reflected: bool = False) -> Callable[..., Any]:
    if reflected:
        return lambda self, other: HANDLERS[function](other, self)
    return lambda *operands: HANDLERS[function](*operands)


def _method(function: Any) -> Callable[..., Any]:
    return lambda *arguments, **options: call(function, arguments, options)


def _setting(name: str, meaning: str) -> property:
    def get(self: "Expression") -> Any:
        return self._variable(name).setting(self, name)

    def assign(self: "Expression", value: Any) -> None:
        self._variable(name).assign(self, name, value)

    return property(get, assign, doc=f"{meaning} of a variable, or of some of its entries.")


class Expression:
    """An array of formulas in a model's variables and parameters."""

    __slots__ = ("__dict__", "__weakref__", "axes", "node", "origin", "shape", "text")
    __pandas_priority__ = 5000  # Makes `series * expression` defer to us.
    node: Node
    shape: tuple[int, ...]
    text: str
    origin: Any  # The parts of its model; None for a constant.
    axes: Axes

    def __init__(
        self, node: Node, shape: tuple[int, ...], text: str, origin: Any = None, axes: Axes = ()
    ) -> None:
        _set_node(self, node)
        _set_shape(self, shape)
        _set_text(self, text)
        _set_origin(self, origin)
        _set_axes(self, axes)

    def __setattr__(self, name: str, value: Any) -> None:
        if getattr(getattr(type(self), name, None), "fset", None) is None:
            raise NotSettable(
                f"The {name!r} of `{self.text}` cannot be set. One can set a variable's lb, ub and "
                "start, and a whole parameter's value."
            )
        object.__setattr__(self, name, value)

    def __getstate__(self) -> tuple[Any, ...]:
        """Operands are listed before their readers, so that a long chain needs no recursion."""
        nodes = ordered([self.node]) if self.node.height > _SHALLOW else []
        return self.origin, nodes, (self.node, self.shape, self.text, self.origin, self.axes)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        Expression.__init__(self, *state[-1])

    def __copy__(self) -> "Expression":
        return self

    def __repr__(self) -> str:
        return f"<{self.text}, of shape {self.shape}>"

    @property
    def size(self) -> int:
        return self.node.size

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def degree(self) -> float:
        """A bound on its degree as a polynomial in the variables."""
        return self.node.degree

    @property
    def has_given(self) -> bool:
        return self.node.has_given

    @cached_property
    def places(self) -> Indices:
        """Where each entry stands in the node."""
        return np.arange(self.size).reshape(self.shape)

    @cached_property
    def entries(self) -> dict[int, Node]:
        """Those that have been taken singly, since a loop asks for each several times."""
        return {}

    @property
    def selection(self) -> tuple[Any, Indices] | None:
        """Where this is just some entries of one symbol: that symbol, and the entries."""
        node = self.node
        if node.op == "gather" and node.operands[0].op in SYMBOLS:
            return node.operands[0].data, np.atleast_1d(node.data)
        return (node.data, self.places.ravel()) if node.op in SYMBOLS else None

    lb, ub = _setting("lb", "The lower bound"), _setting("ub", "The upper bound")
    start = _setting("start", "The start")

    def _variable(self, name: str) -> Any:
        if (selection := self.selection) is None or selection[0].kind != "variable":
            raise NotSettable(f"`{self.text}` is no variable, so it has no {name}.")
        return self.origin

    @property
    def labels(self) -> dict[Any, list[Any]]:
        """Those of each labelled axis, by its name or else its number, as `labels=` takes them."""
        return {axis.name or k: [*axis.labels] for k, axis in enumerate(self.axes) if axis}

    def sel(self, **labels: Any) -> "Expression":
        """Some entries, by their labels, as in `q.sel(plant="north")`.

        Parameters
        ----------
        **labels : for each axis by its name, a label, a list of labels, or a slice from one label
            to another, with both ends. A Series of labels gives the axis the Series's index.
        """
        return HANDLERS["sel"](self, labels)

    def unlabelled(self) -> "Expression":
        """The same entries with no labels, so that they meet others by position."""
        return Formula(self.node, self.shape, self.text, self.origin)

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
        caller = sys._getframe(1)
        module = caller.f_globals.get("__name__", "")
        if self.axes and module.startswith("pandas") and caller.f_code.co_name == "dot":
            HANDLERS["pandas.dot"](self)
        # scipy leaves `matrix @ expression` to us only if it sees a single object.
        array = np.empty(() if module.startswith("scipy.sparse") else self.shape, object)
        if array.ndim and self.axes and self.origin is not None:
            self.origin.alignment.drop_labels(self)
        for place in np.ndindex(array.shape):
            array[place] = self[place] if place else self
        return array

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if "out" in options:
            raise InvalidProblem(
                f"An array of numbers cannot hold `{self.text}`. Write a = a + b, not a += b."
            )
        return call(ufunc if method == "__call__" else getattr(ufunc, method), inputs, options)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        return call(function, arguments, options)

    def __mul__(self, other: Any) -> Any:
        if self.shape and isinstance(other, (np.matrix, sp.spmatrix)):
            self._refuse_star(other)
        return HANDLERS[np.multiply](self, other)

    def __rmul__(self, other: Any) -> Any:
        if self.shape and isinstance(other, sp.spmatrix):
            return HANDLERS[np.matmul](other, self)
        if self.shape and isinstance(other, np.matrix):
            self._refuse_star(other)
        return HANDLERS[np.multiply](other, self)

    def _refuse_star(self, matrix: Any) -> NoReturn:
        raise InvalidProblem(
            f"With a {type(matrix).__name__}, numpy reads `*` as a matrix product. Multiply "
            f"`{self.text}` with `@` for that, or with np.multiply for the product by entry."
        )

    def reshape(self, *shape: Any, **options: Any) -> Any:
        return call(np.reshape, (self, shape[0] if len(shape) == 1 else shape), options)

    def transpose(self, *axes: Any) -> Any:
        return call(np.transpose, (self, axes[0] if len(axes) == 1 else axes or None), {})

    def clip(self, min: Any = None, max: Any = None, **options: Any) -> Any:
        return call(np.clip, (self, min, max), options)

    def __setitem__(self, key: Any, value: Any) -> NoReturn:
        raise NotAssignable(
            f"The entries of `{self.text}` cannot be set. Make a new expression with np.where or "
            "np.stack. To fix a variable's entry, set its lb and ub."
        )

    __hash__ = object.__hash__
    __getitem__, T = _operator("getitem"), property(transpose)
    __add__, __radd__ = _operator(np.add), _operator(np.add, True)
    __sub__, __rsub__ = _operator(np.subtract), _operator(np.subtract, True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, True)
    __pow__, __rpow__ = _operator(np.power), _operator(np.power, True)
    __matmul__, __rmatmul__ = _operator(np.matmul), _operator(np.matmul, True)
    __neg__, __pos__, __abs__ = map(_operator, (np.negative, np.positive, np.absolute))
    __le__, __ge__, __eq__ = map(_operator, (np.less_equal, np.greater_equal, np.equal))
    __lt__, __gt__, __ne__ = map(_operator, (np.less, np.greater, np.not_equal))
    __mod__, __floordiv__ = map(_operator, (np.remainder, np.floor_divide))
    sum, mean, prod, dot = map(_method, (np.sum, np.mean, np.prod, np.dot))
    cumsum, cumprod, max, min = map(_method, (np.cumsum, np.cumprod, np.max, np.min))
    var, std = map(_method, (np.var, np.std))
    ravel, flatten, squeeze, repeat = map(_method, (np.ravel, np.ravel, np.squeeze, np.repeat))
    diagonal, trace, copy, __round__ = map(_method, (np.diagonal, np.trace, np.copy, np.round))
    # numpy calls these on the entries of an array of objects.
    exp, log, sqrt = map(_operator, (np.exp, np.log, np.sqrt))
    sin, cos, tanh = map(_operator, (np.sin, np.cos, np.tanh))


# The slots' own setters, which `__setattr__` does not guard.
_set_node, _set_shape, _set_text, _set_origin, _set_axes = (
    vars(Expression)[name].__set__ for name in ("node", "shape", "text", "origin", "axes")
)


class Formula(Expression):
    """Any expression but a parameter. Python would turn `a == b` round if b were a subclass."""


class Relation:
    """slack >= 0; or slack == 0, where the slack is the limit less the terms."""

    __slots__ = ("is_equality", "slack", "text")

    def __init__(self, slack: Expression, is_equality: bool, text: str) -> None:
        self.slack, self.is_equality, self.text = slack, is_equality, text

    def __bool__(self) -> NoReturn:
        raise InvalidProblem(
            f"`{self.text}` is a constraint, not true or false. A chained comparison such as "
            "a <= x <= b must be written as two constraints, or as bounds. `if`, `and`, `max` and "
            "`min` cannot be used on an expression. To compare a numpy array of expressions, "
            "join them first, as in np.stack(array) <= b."
        )

    def __repr__(self) -> str:
        return f"<{self.text}, of shape {self.slack.shape}>"
