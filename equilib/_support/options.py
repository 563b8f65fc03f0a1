"""The base of every set of options."""

from functools import cache
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from equilib.errors import InvalidOption, suggest

Kind = TypeVar("Kind", bound="Options")


class Options(BaseModel):
    """Frozen options that refuse unknown keys and values out of range."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InvalidOption(_explain(type(self), error)) from None


@cache
def by_default(options: type[Kind]) -> Kind:
    """Options are frozen, so one instance with the defaults serves every solve."""
    return options()


def _explain(options: type[Options], error: ValidationError) -> str:
    first = error.errors()[0]
    key = ".".join(map(str, first["loc"]))
    owner = getattr(options, "name", options.__name__)
    if first["type"] == "extra_forbidden":
        return f"{owner} has no option {key!r}. {suggest(key, options.model_fields)}"
    if not key:
        return f"{owner}: {first['msg'].removeprefix('Value error, ')}."
    return f"{owner}: {key}={first['input']!r} is not allowed. {first['msg']}."
