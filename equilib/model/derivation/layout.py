"""Where each of a model's variables and constraints stands in its VI."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from itertools import accumulate

import numpy as np

from equilib._support.arrays import Indices
from equilib.model.algebra.graphs import Graph, stacked
from equilib.model.parts import Symbol
from equilib.model.validation import entry_name


class Block:
    """Symbols, one after another."""

    def __init__(self, symbols: Iterable[Symbol]) -> None:
        self.symbols = list(symbols)
        self.graph: Graph = stacked([symbol.graph for symbol in self.symbols])
        self.starts = [0, *accumulate(symbol.size for symbol in self.symbols)]
        self.size = self.starts[-1]
        self.spans = {
            symbol: slice(start, start + symbol.size)
            for symbol, start in zip(self.symbols, self.starts, strict=False)
        }

    def each(self, values: Sequence[int]) -> Indices:
        """One value for each symbol, repeated for its entries."""
        return np.repeat(np.array(values, int), np.diff(self.starts))

    @property
    def owners(self) -> Indices:
        return self.each([symbol.owner for symbol in self.symbols])


class Labels:
    """The user's names for x, nu and lam. It holds no graph, so that it pickles."""

    def __init__(self, x: Sequence[Symbol], A: Sequence[Symbol], G: Sequence[Symbol]) -> None:
        self._symbols = {
            key: [Symbol(s.kind, s.name, s.shape, None) for s in symbols]
            for key, symbols in {"x": x, "A": A, "G": G}.items()
        }

    def __call__(self, key: str, index: int) -> str:
        """`key` is "x", "lb" or "ub" for a variable, and "A" or "G" for a row."""
        symbols = self._symbols.get(key, self._symbols["x"])
        starts = [0, *accumulate(symbol.size for symbol in symbols)]
        at = bisect_right(starts, index) - 1
        name = entry_name(symbols[at], index - starts[at])
        if key in ("lb", "ub"):
            return f"the {key} of {name}"
        return (
            f"the multiplier of {name}" if key == "x" and symbols[at].kind != "variable" else name
        )
