"""Where each of a model's variables and constraints stands in its VI."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices
from equilib.model.algebra.labels import Axes, place_name
from equilib.model.algebra.nodes import Node
from equilib.model.parts import Symbol
from equilib.model.scalar.graph import runs


class Block:
    """Symbols, one after another."""

    def __init__(self, symbols: Iterable[Symbol]) -> None:
        self.symbols = list(symbols)
        self.starts = [0, *accumulate(symbol.size for symbol in self.symbols)]
        self.size = self.starts[-1]

    @cached_property
    def spans(self) -> dict[Symbol, slice]:
        return dict(zip(self.symbols, map(slice, self.starts, self.starts[1:]), strict=True))

    @property
    def nodes(self) -> list[Node]:
        return [symbol.node for symbol in self.symbols]

    def each(self, values: Iterable[int]) -> Indices:
        """One value for each symbol, repeated for its entries."""
        return np.repeat(np.fromiter(values, int), np.diff(self.starts))

    def entries(self, symbols: Sequence[Symbol]) -> Indices:
        """Where the entries of these symbols stand, in turn."""
        sizes = np.array([symbol.size for symbol in symbols], int)
        firsts = np.array([self.spans[symbol].start for symbol in symbols], int)
        return runs(firsts, sizes)

    @property
    def owners(self) -> Indices:
        return self.each([symbol.owner for symbol in self.symbols])


class _Name(NamedTuple):
    name: str
    shape: tuple[int, ...]
    axes: Axes
    is_variable: bool


class Labels:
    """The user's names for x, nu and lam. It holds no graph, so that a problem pickles alone."""

    def __init__(self, x: Sequence[Symbol], A: Sequence[Symbol], G: Sequence[Symbol]) -> None:
        self._blocks = {
            key: (
                [0, *accumulate(s.size for s in symbols)],
                [(s.name, s.shape, s.axes, s.kind == "variable") for s in symbols],
            )
            for key, symbols in {"x": x, "A": A, "G": G}.items()
        }

    def _find(self, key: str, index: int) -> tuple[_Name, int]:
        starts, names = self._blocks.get(key, self._blocks["x"])
        at = bisect_right(starts, index) - 1
        return _Name(*names[at]), index - starts[at]

    def place(self, key: str, index: int) -> str:
        """Where a row stands in its constraint: by label, or else by its number there."""
        found, entry = self._find(key, index)
        if not found.axes:
            return str(entry)
        place = place_name(found.shape, found.axes, entry)
        return place if len(found.shape) == 1 else f"[{place}]"

    def __call__(self, key: str, index: int) -> str:
        """`key` is "x", "lb" or "ub" for a variable, and "A" or "G" for a row.

        With "constraint", an entry of x that is a multiplier has its constraint's name.
        """
        found, entry = self._find(key, index)
        name = repr(found.name)
        if found.shape:
            name += f"[{place_name(found.shape, found.axes, entry)}]"
        if key in ("lb", "ub"):
            return f"the {key} of {name}"
        return f"the multiplier of {name}" if key == "x" and not found.is_variable else name
