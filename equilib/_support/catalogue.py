"""The kernels that each kind of solve needs, with their arguments' types.

A process can compile a kernel from this alone, without running the solve up to it. `make kernels`
writes the list. If it is out of date, kernels are only compiled later, when they are called.
"""

import json
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

PATH = Path(__file__).with_name("kernels.json")


class Catalogue(NamedTuple):
    """A kernel's name is "module:function". Named tuples are spelt out once, in `tuples`."""

    paths: dict[str, list[str]]
    signatures: dict[str, list[list[Any]]]
    tuples: dict[str, list[Any]]

    def types(self, name: str) -> list[tuple[Any, ...]]:
        return [tuple(map(self._read, signature)) for signature in self.signatures[name]]

    def _read(self, word: Any) -> Any:
        from numba import types

        if isinstance(word, list):
            return types.BaseTuple.from_types([self._read(part) for part in word])
        if word in self.tuples:
            fields = [self._read(part) for part in self.tuples[word]]
            return types.BaseTuple.from_types(fields, find(word.rstrip("'")))
        kind, *array = word.split()
        if not array:
            return getattr(types, kind)
        return types.Array(getattr(types, kind), int(array[0]), array[1], readonly=len(array) > 2)

    def spell(self, kind: Any) -> Any:
        """One of numba's types, as the list has it."""
        if hasattr(kind, "layout"):
            return f"{self.spell(kind.dtype)} {kind.ndim} {kind.layout}" + " fixed" * (
                not kind.mutable
            )
        if not hasattr(kind, "types"):
            return str(kind).replace("bool", "boolean")
        fields = [self.spell(part) for part in kind.types]
        if not hasattr(kind, "instance_class"):
            return fields
        word = name_of(kind.instance_class)
        while self.tuples.setdefault(word, fields) != fields:
            word += "'"
        return word


@cache
def catalogue() -> Catalogue:
    return Catalogue(**json.loads(PATH.read_text("utf-8")))


def name_of(item: Any) -> str:
    return f"{item.__module__.removeprefix('equilib.')}:{item.__name__}"


def find(name: str) -> Any:
    module, _, attribute = name.partition(":")
    return getattr(import_module(f"equilib.{module}"), attribute)
