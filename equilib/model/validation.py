"""Mistakes that show only once a model is whole."""

import warnings
from collections.abc import Iterator

import numpy as np

from equilib.errors import InvalidProblem
from equilib.model.algebra.graphs import Graph, stacked
from equilib.model.parts import NOBODY, Parts, Symbol

# Pairs of players. With fewer, as among 45 who all meet, a model takes a fraction of a second.
_MANY_PAIRS = 2000


def statements(parts: Parts) -> Iterator[tuple[str, Graph]]:
    """Everything that the user has stated, each with the words that name it."""
    for name, cost in zip(parts.players, parts.costs, strict=True):
        if cost is not None:
            yield f"The objective of player {name!r}, `{cost.text}`,", cost.graph
    for relation, multiplier in parts.constraints:
        yield f"Constraint {multiplier.name!r}, `{relation.text}`,", relation.slack.graph
    for variable, _, condition in parts.pairs:
        yield f"The condition of {variable.name!r}, `{condition.text}`,", condition.graph


def symbols_in_use(parts: Parts) -> set[Symbol]:
    """Those that anything stated refers to. A model that is not whole is refused."""
    variables = parts.of_kind("variable")
    owners = {variable.owner for variable in variables}
    for index, (name, cost) in enumerate(zip(parts.players, parts.costs, strict=True)):
        if cost is None:
            raise InvalidProblem(
                f"Player {name!r} has no objective. Call its minimize or maximize; for a player "
                "that only meets constraints, minimize(0)."
            )
        if index not in owners:
            raise InvalidProblem(f"Player {name!r} has no variable.")
    if not variables:
        raise InvalidProblem("The model has no variable.")
    _require_one_pair_each(parts, [v for v in variables if v.owner == NOBODY])
    used = set(parts.symbols_in(stacked([graph for _, graph in statements(parts)])))
    for symbol in reversed(parts.symbols):  # A definition holds only earlier symbols.
        used.update(symbol.inner if symbol in used else ())
    for symbol in parts.symbols:
        if symbol.kind == "multiplier" and symbol in used:
            raise InvalidProblem(
                f"The multiplier of {symbol.name!r} is a result, and cannot be used in the model. "
                "For a price that players see, use model.variable and model.pair."
            )
        if symbol.kind == "variable" and symbol.owner != NOBODY and symbol not in used:
            raise InvalidProblem(
                f"Variable {symbol.name!r} appears in no objective, constraint or condition, so "
                "nothing decides it."
            )
    return used


def _require_one_pair_each(parts: Parts, variables: list[Symbol]) -> None:
    counts = {variable: np.zeros(variable.size, int) for variable in variables}
    for variable, entries, _ in parts.pairs:
        np.add.at(counts[variable], entries, 1)
    for variable, count in counts.items():
        for wrong, fault in (count == 0, "no condition. Call model.pair"), (count > 1, "two pairs"):
            if wrong.any():
                name = entry_name(variable, None if wrong.all() else int(wrong.argmax()))
                raise InvalidProblem(f"Variable {name} belongs to no player, and has {fault}.")


def entry_name(symbol: Symbol, entry: int | None) -> str:
    if entry is None or not symbol.shape:
        return repr(symbol.name)
    return f"{symbol.name!r}{[int(i) for i in np.unravel_index(entry, symbol.shape)]}"


class CrowdWatch:
    """Warns, before the time is spent, if many players each refer to most of the others."""

    def __init__(self, players: list[str]) -> None:
        self._players, self._crowded, self._warned = players, 0, False

    def see(self, player: int, symbols: list[Symbol]) -> None:
        count = len(self._players)
        seen = [*symbols, *(inner for s in symbols if s.kind == "given" for inner in s.inner)]
        self._crowded += 2 * len({s.owner for s in seen if s.kind == "variable"}) > count
        # A few such players, as operators are, cost no more than the others together.
        if not self._warned and self._crowded > 5 and self._crowded * count > _MANY_PAIRS:
            self._warned = True
            warnings.warn(
                f"Many of the {count:,} players, such as {self._players[player]!r}, refer to most "
                "of the others, so time and memory grow as players squared. If they meet through "
                "a sum, name it once: total = model.aggregate('total', sum(...)).",
                stacklevel=7,
            )
