"""Calls of numpy's functions on expressions. Each has numpy's meaning, or is refused.

Arguments are matched to the function's own signature. A handler gets the required ones by position
and the others by numpy's names. An argument that it does not name must be left at its default.
"""

from collections.abc import Callable, Sequence
from functools import cache
from inspect import Parameter, Signature, signature
from typing import Any, NoReturn

import numpy as np

from equilib.errors import InvalidProblem
from equilib.model.algebra.labels import axis_number

# By the function itself, since np.trace and np.linalg.trace differ. `functions` fills this in.
HANDLERS: dict[Any, Callable[..., Any]] = {}
_ABOUT_STORAGE = frozenset({"casting", "copy", "optimize", "subok"})  # These change no value.
_NEVER = frozenset({"out", "dtype"})
_AXES = frozenset({"axis", "axes", "axis1", "axis2", "source"})


def call(function: Any, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
    handler = HANDLERS.get(function)
    if handler is None:
        _refuse(function, arguments, "Write it with arithmetic, indexing, sums and `@`.")
    if not options and (len(arguments) == 1 or isinstance(function, np.ufunc)):
        return handler(*arguments)
    required, named = _bound(function, arguments, options)
    taken, kept = _signature(handler).parameters, {}
    takes_any = any(p.kind is p.VAR_KEYWORD for p in taken.values())
    for name, value in named.items():
        if name in _ABOUT_STORAGE or _changes_nothing(name, value):
            continue
        if name in _NEVER or not (takes_any or name in taken):
            _refuse(function, arguments, "Leave that argument out.", f" with `{name}`")
        kept[name] = _numbered(value, required[0]) if name in _AXES else value
    return handler(*required, **kept)


@cache
def _signature(function: Any) -> Signature:
    try:
        return signature(function)
    except ValueError:  # Older versions of numpy give none for a compiled function.
        return signature(HANDLERS[function])


def _bound(
    function: Any, arguments: Sequence[Any], options: dict[str, Any]
) -> tuple[list[Any], dict[str, Any]]:
    """The required arguments, and those others that differ from their defaults."""
    if isinstance(function, np.ufunc):
        return list(arguments), options
    try:
        given = _signature(function).bind(*arguments, **options).arguments
    except TypeError as error:
        _refuse(function, arguments, f"{str(error).capitalize()}.", " with these arguments")
    required: list[Any] = []
    named: dict[str, Any] = {}
    for name, value in given.items():
        parameter = _signature(function).parameters[name]
        if parameter.kind is Parameter.VAR_POSITIONAL:
            required += value
        elif parameter.kind is Parameter.VAR_KEYWORD:
            named |= value
        elif parameter.default is Parameter.empty or parameter.kind is Parameter.POSITIONAL_ONLY:
            required.append(_numbered(value, required[0]) if name in _AXES else value)
        elif value is not parameter.default:
            named[name] = value
    return required, named


def _changes_nothing(name: str, value: Any) -> bool:
    if name == "dtype":
        return value is None or np.dtype(value) in (np.float64, object)
    return (name == "out" and value is None) or (name == "where" and value is True)


def _numbered(axis: Any, operand: Any) -> Any:
    """With any names of axes turned into their numbers."""
    if isinstance(axis, tuple | list) and any(isinstance(each, str) for each in axis):
        return tuple(_numbered(each, operand) for each in axis)
    if not isinstance(axis, str):
        return axis
    first = HANDLERS["expression"](operand[0] if isinstance(operand, list | tuple) else operand)
    return axis_number(first.axes, axis, first.text)


def _refuse(function: Any, arguments: Sequence[Any], remedy: str, how: str = "") -> NoReturn:
    name = function.__name__
    if isinstance(ufunc := getattr(function, "__self__", None), np.ufunc):
        name = f"{ufunc.__name__}.{name}"
    items = [x for given in arguments for x in (given if type(given) in (list, tuple) else [given])]
    example = next((f" such as `{x.text}`" for x in items if hasattr(x, "node")), "")
    module = str(getattr(function, "__module__", ""))
    prefix = "np.linalg." if "linalg" in module else "np." * module.startswith("numpy")
    raise InvalidProblem(f"{prefix}{name}{how} cannot take an expression{example}. {remedy}")
