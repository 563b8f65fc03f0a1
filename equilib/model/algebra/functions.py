"""numpy's and scipy's functions, for expressions. Importing this file registers them."""

from collections.abc import Callable
from functools import partial, wraps
from math import inf
from typing import Any, NoReturn

import numpy as np
from scipy import special

from equilib.errors import InvalidProblem
from equilib.model.algebra import composites, indexing, overrides, products, reductions, shapes
from equilib.model.algebra.arithmetic import (
    binary,
    logaddexp,
    negative,
    polyval,
    power,
    relation,
    unary,
)
from equilib.model.algebra.dispatch import HANDLERS
from equilib.model.algebra.expression import Expression, Relation
from equilib.model.algebra.operands import as_expression, holds_expressions
from equilib.model.scalar.formulas import SMOOTH

_ABOVE = "Add a variable t with the constraints t >= a and t >= b, and use t for max(a, b)."
_BELOW = "Add a variable t with the constraints t <= a and t <= b, and use t for min(a, b)."
_EITHER_SIGN = "Add a variable t with the constraints t >= a and t >= -a, and use t for abs(a)."
_JUMPS = "Use a smooth step such as np.tanh, or state the cases with model.pair."
# scipy.stats begins by comparing its argument with infinite limits.
_DISTRIBUTIONS = (
    " Nor can scipy.stats take an expression. The normal distribution's cdf is "
    "(1 + scipy.special.erf(z / np.sqrt(2))) / 2."
)
_NORMS = {
    1: "Add a vector t with the constraints t >= a and t >= -a, and use t.sum() for the norm.",
    inf: "Add a scalar t with the constraints t >= a and t >= -a, and use t for the norm.",
}
_CONE = (
    "For norm(a) <= r, write (a**2).sum() <= r**2. If r holds variables, that is a cone: write "
    "np.sqrt((a**2).sum() + e**2) <= r, where e is a small length that rounds off its tip. The "
    "same root serves in an objective."
)


def _not_smooth(name: str, remedy: str, *arguments: Any, **_: Any) -> NoReturn:
    listed = ", ".join(getattr(x, "text", None) or f"{x!r:.20}" for x in arguments)
    raise InvalidProblem(f"`{name}({listed})` is not smooth. {remedy}")


def _varies(x: Any) -> bool:
    x = as_expression(x)
    return bool(x.degree or (x.origin is not None and x.origin.varies(x)))


def _kinked(name: str, function: Callable[..., Any], remedy: str) -> Callable[..., Any]:
    """It is fine on parameters. On variables, there is a way to restate it."""

    @wraps(function)
    def handler(*arguments: Any, **options: Any) -> Any:
        given = [*arguments, *options.values()]
        if any(holds_expressions(x) and _varies(x) for x in given):
            _not_smooth(name, remedy, *arguments)
        return function(*arguments, **options)

    return handler


def _needs_numbers(text: str) -> NoReturn:
    raise InvalidProblem(
        f"`{text}` must be known as the model is written, and parameters may change. Use their "
        "present `.value`, as in np.where(p.value > 0, a, b)."
    )


def _stepped(name: str, x: Any, *others: Any, **_: Any) -> NoReturn:
    if any(as_expression(each).degree for each in (x, *others)):
        _not_smooth(name, _JUMPS, x, *others)
    _needs_numbers(f"{name}({as_expression(x).text})")


def _strict(sign: str, left: Any, right: Any) -> NoReturn:
    a, b = as_expression(left), as_expression(right)
    text = f"{a.text} {sign} {b.text}"
    if not (a.degree or b.degree):
        _needs_numbers(text)
    raise InvalidProblem(
        f"`{text}` cannot be stated: a constraint uses <=, >= or ==. Nor can `if`, `max`, `min` or "
        f"np.where choose by an expression, since that is not smooth. {_ABOVE}"
        + _DISTRIBUTIONS
        * ("inf" in (a.text.lstrip("-"), b.text.lstrip("-")))
    )


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Expression:
    if _varies(x):
        _not_smooth("norm", _NORMS.get(ord, _CONE), x)
    return reductions.norm(x, ord, axis, keepdims)


def _clip(x: Any, a_min: Any = None, a_max: Any = None, min: Any = None, max: Any = None) -> Any:
    for op, limit in ("maximum", a_min), ("maximum", min), ("minimum", a_max), ("minimum", max):
        x = x if limit is None else binary(op, x, limit)
    return x


def _where(condition: Any, *choices: Any) -> Expression:
    if isinstance(condition, Relation) or holds_expressions(condition):
        test = condition.slack if isinstance(condition, Relation) else as_expression(condition)
        if not test.degree:
            _needs_numbers(getattr(condition, "text", test.text))
        _not_smooth("where", _JUMPS, condition, *choices)
    return shapes.where(condition, *choices)


def _trace(x: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Expression:
    diagonal = shapes.rearranged(np.diagonal, x, offset=offset, axis1=axis1, axis2=axis2)
    return reductions.total(diagonal, -1)


def _filled(number: float, x: Expression, shape: Any = None) -> Any:
    return np.full(x.shape if shape is None else shape, number)


_add, _multiply = partial(binary, "+"), partial(binary, "*")
_KINKED: dict[tuple[Any, ...], tuple[Callable[..., Any], str]] = {
    (np.absolute, np.fabs): (partial(unary, "abs"), _EITHER_SIGN),
    (np.maximum, np.fmax): (partial(binary, "maximum"), _ABOVE),
    (np.minimum, np.fmin): (partial(binary, "minimum"), _BELOW),
    (np.max, np.amax): (reductions.largest, _ABOVE),
    (np.min, np.amin): (reductions.smallest, _BELOW),
    (np.clip,): (_clip, "Add a variable with those bounds."),
    (np.sign,): (partial(unary, "sign"), _JUMPS),
    (np.floor,): (partial(unary, "floor"), _JUMPS),
    (np.ceil,): (partial(unary, "ceil"), _JUMPS),
    (np.floor_divide,): (lambda a, b: np.floor(a / b), _JUMPS),
    (np.remainder,): (lambda a, b: a - b * np.floor(a / b), _JUMPS),
}
for _functions, (_handler, _remedy) in _KINKED.items():
    _name = _functions[0].__name__.replace("absolute", "abs")
    HANDLERS.update(dict.fromkeys(_functions, _kinked(_name, _handler, _remedy)))
for _function in np.round, np.rint, np.heaviside, np.sort:
    HANDLERS[_function] = partial(_stepped, _function.__name__)
for _name in SMOOTH:
    for _library in np, np.emath, special:
        if hasattr(_library, _name):
            HANDLERS[getattr(_library, _name)] = partial(unary, _name)
HANDLERS.update({function: partial(shapes.rearranged, function) for function in shapes.AXES_AFTER})
HANDLERS.update(
    {
        "expression": as_expression,
        "getitem": indexing.getitem,
        "sel": indexing.select,
        "pandas.dot": overrides.refuse_unaligned_dot,
        np.add: _add,
        np.subtract: partial(binary, "-"),
        np.multiply: _multiply,
        np.divide: partial(binary, "/"),
        np.arctan2: partial(binary, "arctan2"),
        np.hypot: partial(binary, "hypot"),
        special.xlogy: partial(binary, "xlogy"),
        np.less_equal: partial(relation, "<="),
        np.greater_equal: partial(relation, ">="),
        np.equal: partial(relation, "=="),
        np.less: partial(_strict, "<"),
        np.greater: partial(_strict, ">"),
        np.not_equal: partial(_strict, "!="),
        **dict.fromkeys((np.power, np.float_power, np.emath.power), power),
        np.square: lambda x: power(x, 2),
        np.negative: negative,
        np.positive: lambda x: x,
        np.logaddexp: logaddexp,
        np.polyval: polyval,
        np.atleast_1d: partial(shapes.at_least, np.atleast_1d),
        np.atleast_2d: partial(shapes.at_least, np.atleast_2d),
        np.stack: shapes.stack,
        np.concatenate: shapes.concatenate,
        np.hstack: shapes.hstack,
        np.vstack: shapes.vstack,
        np.column_stack: shapes.column_stack,
        np.append: lambda x, more, axis=None: shapes.concatenate([x, more], axis),
        np.where: _where,
        np.sum: reductions.total,
        np.mean: reductions.mean,
        np.average: reductions.average,
        np.prod: partial(reductions.folded, "prod", _multiply),
        np.cumsum: partial(reductions.running, "cumsum", _add),
        np.cumprod: partial(reductions.running, "cumprod", _multiply),
        np.diff: reductions.diff,
        np.trace: _trace,
        np.linalg.trace: lambda x, offset=0: _trace(x, offset, -2, -1),
        np.linalg.diagonal: lambda x, offset=0: np.diagonal(x, offset, -2, -1),
        np.linalg.norm: _norm,
        special.logsumexp: reductions.logsumexp,
        special.log_softmax: reductions.log_softmax,
        special.softmax: reductions.softmax,
        **dict.fromkeys((np.matmul, np.linalg.matmul), products.matmul),
        **dict.fromkeys((np.tensordot, np.linalg.tensordot), products.tensordot),
        **dict.fromkeys((np.outer, np.linalg.outer), products.outer),
        np.dot: products.dot,
        np.inner: products.inner,
        np.vdot: products.vdot,
        np.kron: products.kron,
        np.einsum: products.einsum,
        np.shape: lambda x: x.shape,
        np.ndim: lambda x: x.ndim,
        np.size: lambda x, axis=None: np.size(x.places, axis),
        np.zeros_like: partial(_filled, 0.0),
        np.ones_like: partial(_filled, 1.0),
    }
)
HANDLERS.update(composites.HANDLED)
for _function in special.logsumexp, special.softmax, special.log_softmax:
    overrides.extend_function(_function)
