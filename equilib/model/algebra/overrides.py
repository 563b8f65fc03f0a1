"""The few functions of scipy and pandas that offer another type no way to take over.

numpy asks an expression what to do, and pandas does so for arithmetic. But scipy's logsumexp and
its relatives, pandas's `@`, and its comparisons of objects, make plain arrays first. So these are
wrapped. A call that holds no expression goes to the original, unchanged.
"""

import sys
from collections.abc import Callable
from functools import partial, wraps
from inspect import signature, unwrap
from types import FunctionType
from typing import Any

from equilib.errors import InvalidProblem
from equilib.model.algebra.arithmetic import relation
from equilib.model.algebra.dispatch import call
from equilib.model.algebra.expression import Expression
from equilib.model.algebra.labels import axes_of, is_pandas
from equilib.model.algebra.operands import as_expression, holds_expressions, relabelled
from equilib.model.algebra.products import matmul


def _forward(*arguments: Any, _to: Callable[..., Any], **options: Any) -> Any:
    return _to(*arguments, **options)


def extend_function(public: Any) -> None:
    """In place, since the user's program may have imported the function by name already."""
    function = unwrap(public)
    if not isinstance(function, FunctionType) or function.__closure__:
        return
    original = FunctionType(function.__code__, function.__globals__, None, function.__defaults__)
    original.__kwdefaults__ = function.__kwdefaults__

    def choose(*arguments: Any, **options: Any) -> Any:
        if holds_expressions((arguments, options)):
            return call(public, arguments, options)
        return original(*arguments, **options)

    vars(function)["__signature__"] = signature(function)
    function.__code__, function.__defaults__ = _forward.__code__, None
    function.__kwdefaults__ = {"_to": choose}


def extend_pandas() -> None:
    """If the user's program has imported it."""
    pandas = sys.modules.get("pandas")
    if pandas is None or hasattr(pandas.Series.dot, "takes_expressions"):
        return
    for table in pandas.Series, pandas.DataFrame:
        _wrap(table, "dot", _is_labelled_product, matmul)
        for name, sign in ("__le__", "<="), ("__ge__", ">="), ("__eq__", "=="):
            _wrap(table, name, _is_comparison, partial(_compared, sign))


def _wrap(table: type, name: str, applies: Callable[..., bool], ours: Callable[..., Any]) -> None:
    original = getattr(table, name)

    @wraps(original)
    def method(self: Any, other: Any) -> Any:
        return (ours if applies(self, other) else original)(self, other)

    vars(method)["takes_expressions"] = True
    setattr(table, name, method)


def _is_labelled_product(_: Any, other: Any) -> bool:
    """Otherwise pandas's own product serves, which is a table of expressions."""
    if not isinstance(other, Expression) or other.origin is None:
        return False
    return other.origin.alignment.is_on or any(axis and axis.is_declared for axis in other.axes)


def _is_comparison(table: Any, other: Any) -> bool:
    return any(is_pandas(side) and _begins_with_expressions(side) for side in (table, other))


def _begins_with_expressions(table: Any) -> bool:
    """Stops at the first entry that is no number, so a column of text costs nothing."""
    if all(dtype.name != "object" for dtype in (table.dtypes if table.ndim > 1 else [table.dtype])):
        return False
    others = (x for x in table.to_numpy().flat if not isinstance(x, int | float))
    return isinstance(next(others, None), Expression)


def _compared(sign: str, *sides: Any) -> Any:
    tables = (relabelled(as_expression(x), axes_of(x, True)) if is_pandas(x) else x for x in sides)
    return relation(sign, *tables)


def refuse_unaligned_dot(x: Expression) -> None:
    """pandas has come to multiply by position, as it does before `extend_pandas` has seen it."""
    if _is_labelled_product(None, x):
        raise InvalidProblem(
            f"pandas was imported after `{x.text}` was made, and would ignore its labels. Import "
            "pandas first, or write np.dot(table, expression)."
        )
