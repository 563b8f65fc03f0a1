"""Fields of a dataclass that cost something to compute, and that most callers never read."""

from dataclasses import MISSING
from typing import Any, Generic, TypeVar, cast

T = TypeVar("T")


class LazyField(Generic[T]):
    """A field that may be given as a function, which is called when the field is first read."""

    def __init__(self, default: Any = MISSING) -> None:
        self._default = default

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __get__(self, owner: Any, _: Any = None) -> T:
        value = self._default if owner is None else vars(owner).get(self._name, self._default)
        if callable(value):
            value = vars(owner)[self._name] = value()
        return cast(T, value)

    def __set__(self, owner: Any, value: Any) -> None:
        vars(owner)[self._name] = value
