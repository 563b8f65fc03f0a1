"""Checking a gallery function's arguments, and recording them on the problem that it makes."""

import inspect
from collections.abc import Callable
from functools import cache, wraps
from typing import Annotated, Any, ParamSpec, TypeVar

import numpy as np
from pydantic import AfterValidator, Field, TypeAdapter, ValidationError

from equilib.errors import InvalidProblem, suggest
from equilib.problems.vi import VI

P = ParamSpec("P")
Problem = TypeVar("Problem", bound=VI)


def _ascending(ends: tuple[float, float]) -> tuple[float, float]:
    if ends[0] > ends[1]:
        raise ValueError("a range is (low, high)")
    return ends


Real = Annotated[float, Field(allow_inf_nan=False)]
Count = Annotated[int, Field(ge=1, le=10**8)]
Seed = Annotated[int, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Range = Annotated[tuple[Real, Real], AfterValidator(_ascending)]


def gallery_problem(make: Callable[P, Problem]) -> Callable[P, Problem]:
    """Validate arguments by their annotations, and keep them in the problem's `parameters`."""
    name, signature = make.__name__.replace("_", "-"), inspect.signature(make)

    @cache
    def adapter(key: str) -> TypeAdapter[Any]:
        return TypeAdapter(signature.parameters[key].annotation)

    @wraps(make)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> Problem:
        for key in keywords.keys() - signature.parameters.keys():
            hint = suggest(key, signature.parameters)
            raise InvalidProblem(f"{name} has no parameter {key!r}. {hint}")
        bound = signature.bind(*arguments, **keywords)
        for key, value in bound.arguments.items():
            try:
                bound.arguments[key] = adapter(key).validate_python(value)
            except ValidationError as error:
                reason = error.errors()[0]["msg"]
                raise InvalidProblem(f"{name}: {key}={value!r} is not allowed. {reason}.") from None
        bound.apply_defaults()
        problem = make(*bound.args, **bound.kwargs)
        problem.name = name
        problem.parameters = {key: _plain(value) for key, value in bound.arguments.items()}
        return problem

    return checked


def _plain(value: Any) -> Any:
    """As JSON could hold it."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    array = np.asarray(value)
    return array.tolist() if array.dtype.kind in "fiub" else str(value)
