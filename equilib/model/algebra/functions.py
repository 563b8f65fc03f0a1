"""numpy's functions, for expressions. Importing this file teaches them to `Expression`."""

from collections.abc import Callable
from functools import partial, reduce
from math import inf, log, prod
from operator import mul
from typing import Any, NoReturn

import casadi as ca
import numpy as np

from equilib.errors import InvalidProblem
from equilib.model.algebra.arithmetic import (
    as_expression,
    binary,
    bracketed,
    made,
    matmul,
    power,
    rearranged,
    relation,
    taken,
    total,
    unary,
)
from equilib.model.algebra.expression import HANDLERS, Expression

_SMOOTH = {
    **{
        name: getattr(ca, name) for name in ("exp", "expm1", "log", "log1p", "log10", "sqrt", "erf")
    },
    **{name: getattr(ca, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"arc{f}": getattr(ca, f"a{f}") for f in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "log2": lambda x: ca.log(x) / log(2),
    "exp2": lambda x: ca.exp(x * log(2)),
    "cbrt": lambda x: ca.sign(x) * ca.fabs(x) ** (1 / 3),
    "reciprocal": lambda x: 1 / x,
    "expit": lambda x: (1 + ca.tanh(x / 2)) / 2,
}
_MOVING = (
    *("reshape", "ravel", "transpose", "squeeze", "expand_dims", "swapaxes", "moveaxis", "flip"),
    *("broadcast_to", "tile", "repeat", "roll", "take", "delete", "diag", "diagonal", "triu"),
    *("tril", "atleast_1d", "atleast_2d", "copy"),
)
_JOINING = ("concatenate", "stack", "hstack", "vstack", "column_stack")

_ABOVE = "Add a variable t with the constraints t >= a and t >= b, and use t for max(a, b)."
_BELOW = "Add a variable t with the constraints t <= a and t <= b, and use t for min(a, b)."
_EITHER_SIGN = "Add a variable t with the constraints t >= a and t >= -a, and use t for abs(a)."
_JUMPS = "Use a smooth step such as np.tanh, or state the cases with model.pair."
# These are fine on parameters. On variables, each has a way to restate it.
_KINKED: dict[str, tuple[Callable[..., Any], str]] = {
    "absolute": (partial(unary, "abs", ca.fabs), _EITHER_SIGN),
    "maximum": (partial(binary, "maximum", code=ca.OP_FMAX), _ABOVE),
    "minimum": (partial(binary, "minimum", code=ca.OP_FMIN), _BELOW),
    "max": (lambda x, axis=None: _folded(np.maximum, x, axis), _ABOVE),
    "min": (lambda x, axis=None: _folded(np.minimum, x, axis), _BELOW),
    "clip": (lambda x, low, high: _clip(x, low, high), "Add a variable with those bounds."),
    "sign": (partial(unary, "sign", ca.sign), _JUMPS),
    "floor": (partial(unary, "floor", ca.floor), _JUMPS),
    "ceil": (partial(unary, "ceil", ca.ceil), _JUMPS),
    "floor_divide": (lambda a, b: np.floor(a / b), _JUMPS),
    "remainder": (lambda a, b: a - b * np.floor(a / b), _JUMPS),
    "norm": (
        lambda x, axis=None: np.sqrt(total(x**2, axis)),
        "Write (a**2).sum() for its square, as in the constraint (a**2).sum() <= r**2.",
    ),
}


def _kinked(name: str, *arguments: Any, **options: Any) -> Expression:
    function, remedy = _KINKED[name]
    if any(x is not None and as_expression(x).degree for x in arguments):
        _not_smooth(name, remedy, *arguments)
    return function(*arguments, **options)


def _not_smooth(name: str, remedy: str, *arguments: Any, **_: Any) -> NoReturn:
    listed = ", ".join(getattr(x, "text", None) or f"{x!r:.20}" for x in arguments)
    raise InvalidProblem(f"`{name.replace('absolute', 'abs')}({listed})` is not smooth. {remedy}")


def _strict(sign: str, left: Any, right: Any) -> NoReturn:
    text = f"{as_expression(left).text} {sign} {as_expression(right).text}"
    raise InvalidProblem(
        f"`{text}` cannot be stated: a constraint uses <=, >= or ==. Nor can `if`, `max`, `min` or "
        f"np.where choose by an expression, since that is not smooth. {_ABOVE}"
    )


def _getitem(x: Expression, key: Any) -> Expression:
    parts = key if isinstance(key, tuple) else (key,)
    text = f"{bracketed(x)}[{','.join(map(_index_text, parts))}]"
    try:
        return taken(x, np.asarray(x.places[key]), text)
    except IndexError as error:
        raise OutOfRange(f"In `{text}`, of shape {x.shape}: {error}") from None


class OutOfRange(InvalidProblem, IndexError):
    """As numpy raises it, and as we do."""


def _index_text(key: Any) -> str:
    if isinstance(key, slice):
        ends = key.start, key.stop, key.step
        return ":".join("" if end is None else str(end) for end in ends[: 2 + bool(key.step)])
    return str(key) if key is None or isinstance(key, int | np.integer) else "..."


def _negative(x: Expression) -> Expression:
    return made(-x.graph, x.shape, f"-{bracketed(x, (' + ', ' - '))}", x.degree, x)


def _along(value: Any, axis: int | None) -> Any:
    """With that axis first."""
    x = as_expression(value)
    return x.ravel() if axis is None else rearranged(np.moveaxis, x, axis, 0)


def _folded(function: Any, value: Any, axis: int | None = None) -> Expression:
    return reduce(function, _along(value, axis))


def _running(function: Any, value: Any, axis: int | None = None) -> Expression:
    """By doubling (Hillis and Steele, 1986), so that the graph has few nodes."""
    x, shift = _along(value, axis), 1
    text = f"cum{'sum' if function is np.add else 'prod'}({as_expression(value).text})"
    while shift < len(x):
        x, shift = np.concatenate([x[:shift], function(x[shift:], x[:-shift])]), 2 * shift
    return taken(x, np.moveaxis(x.places, 0, axis or 0), text)


def _mean(x: Expression, axis: Any = None, keepdims: bool = False) -> Expression:
    sums = total(x, axis, keepdims)
    return sums / (x.size // max(sums.size, 1))


def _diff(x: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    x = as_expression(x)
    text, edge = f"diff({x.text})", list(x.shape)
    if not edge:
        raise InvalidProblem(f"`{text}` needs at least one axis.")
    edge[axis] = 1
    parts = [as_expression(part) for part in (prepend, x, append) if part is not None]
    parts = [part if part.ndim else rearranged(np.broadcast_to, part, edge) for part in parts]
    x = _along(rearranged(np.concatenate, parts, axis), axis)
    for _ in range(n):
        x = x[1:] - x[:-1]
    return taken(x, np.moveaxis(x.places, 0, axis), text)


def _clip(x: Any, low: Any, high: Any) -> Any:
    return np.minimum(np.maximum(x, -inf if low is None else low), inf if high is None else high)


def _where(condition: Any, a: Any, b: Any) -> Expression:
    if not isinstance(condition, np.ndarray | np.bool_ | list | tuple | bool):
        _not_smooth("where", _JUMPS, condition, a, b)

    def where(both: list[Any]) -> Any:
        return np.where(condition, *both)

    return rearranged(where, [a, b])


def _dot(left: Any, right: Any) -> Expression:
    dimensions = np.ndim(left), np.ndim(right)
    if dimensions[1] > 2 and dimensions[0] > 1:
        return _tensordot(left, right, ([-1], [-2]))
    return matmul(left, right) if min(dimensions) else binary("*", left, right)


def _tensordot(left: Any, right: Any, axes: Any = 2) -> Expression:
    ours, theirs = (range(-axes, 0), range(axes)) if isinstance(axes, int) else axes
    count = np.size(ours)
    a = np.moveaxis(left, ours, range(-count, 0))
    b = np.moveaxis(right, theirs, range(count))
    inner = prod(b.shape[:count])
    product = matmul(a.reshape(-1, inner), b.reshape(inner, -1))
    return product.reshape(a.shape[: a.ndim - count] + b.shape[count:])


def _kron(left: Any, right: Any) -> Expression:
    a, b = as_expression(left), as_expression(right)
    ours, theirs = np.kron(a.places, b.places * 0 + 1), np.kron(a.places * 0 + 1, b.places)
    return binary("*", taken(a, ours, a.text), taken(b, theirs, b.text))


def _logaddexp(a: Any, b: Any) -> Any:
    """Shifted by the larger one, which cancels in the derivatives, so that nothing overflows."""
    larger = binary("maximum", a, b, ca.OP_FMAX)
    return larger + np.log(np.exp(a - larger) + np.exp(b - larger))


def _joined(function: Any, parts: Any, *arguments: Any, **options: Any) -> Expression:
    return rearranged(function, [*parts], *arguments, **options)


def _append(x: Any, more: Any, axis: int | None = None) -> Expression:
    return rearranged(np.concatenate, [x, more], axis)


HANDLERS.update(
    {name: partial(unary, name, function) for name, function in _SMOOTH.items()},
    **{name: partial(rearranged, getattr(np, name)) for name in _MOVING},
    **{name: partial(_joined, getattr(np, name)) for name in _JOINING},
    **{name: partial(_kinked, name) for name in _KINKED},
    **{name: partial(_not_smooth, name, _JUMPS) for name in ("round", "rint", "heaviside", "sort")},
    add=partial(binary, "+"),
    subtract=partial(binary, "-"),
    multiply=partial(binary, "*"),
    divide=partial(binary, "/"),
    arctan2=partial(binary, "arctan2", code=ca.OP_ATAN2),
    hypot=partial(binary, "hypot", code=ca.OP_HYPOT),
    less_equal=partial(relation, "<="),
    greater_equal=partial(relation, ">="),
    equal=partial(relation, "=="),
    less=partial(_strict, "<"),
    greater=partial(_strict, ">"),
    not_equal=partial(_strict, "!="),
    power=power,
    square=lambda x: power(x, 2),
    negative=_negative,
    positive=lambda x: x,
    logaddexp=_logaddexp,
    getitem=_getitem,
    append=_append,
    where=_where,
    diff=_diff,
    sum=total,
    mean=_mean,
    prod=partial(_folded, mul),
    cumsum=partial(_running, np.add),
    cumprod=partial(_running, np.multiply),
    trace=lambda x, *arguments: total(x.diagonal(*arguments), -1),
    matmul=matmul,
    dot=_dot,
    tensordot=_tensordot,
    inner=lambda a, b: _tensordot(a, b, ([-1], [-1])),
    vdot=lambda a, b: matmul(np.ravel(a), np.ravel(b)),
    outer=lambda a, b: binary("*", np.ravel(a)[:, None], np.ravel(b)),
    kron=_kron,
    shape=lambda x: x.shape,
    ndim=lambda x: x.ndim,
    size=lambda x, axis=None: np.size(x.places, axis),
    zeros_like=lambda x: np.zeros(x.shape),
    ones_like=lambda x: np.ones(x.shape),
)
for _alias, _name in {
    "fabs": "absolute",
    "fmax": "maximum",
    "fmin": "minimum",
    "amax": "max",
    "amin": "min",
    "float_power": "power",
    "concat": "concatenate",
}.items():
    HANDLERS[_alias] = HANDLERS[_name]
