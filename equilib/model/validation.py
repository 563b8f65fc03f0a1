"""Mistakes that show only once a model is whole."""

from collections.abc import Iterator

import numpy as np

from equilib._support.terminal import warn_caller
from equilib.errors import InvalidProblem
from equilib.model.algebra import nodes
from equilib.model.algebra.expression import Expression
from equilib.model.algebra.labels import place_name
from equilib.model.parts import NOBODY, Constraint, Parts, Symbol

# Pairs of players. With fewer, as among 45 who all meet, a model takes a fraction of a second.
_MANY_PAIRS = 2000


def statements(parts: Parts, constraints: list[Constraint]) -> Iterator[tuple[str, Expression]]:
    """The objectives, these constraints and the conditions, each with the words that name it."""
    for name, cost in zip(parts.players, parts.costs, strict=True):
        if cost is not None:
            yield f"The objective of player {name!r}, `{cost.text}`,", cost
    for relation, multiplier in constraints:
        yield f"Constraint {multiplier.name!r}, `{relation.text}`,", relation.slack
    for variable, _, condition in parts.pairs:
        yield f"The condition of {variable.name!r}, `{condition.text}`,", condition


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
    stated = [cost.node for cost in parts.costs if cost is not None]
    stated += [c.relation.slack.node for c in parts.constraints]
    stated += [pair.condition.node for pair in parts.pairs]
    used = {node.data for node in nodes.ordered(stated) if node.op in nodes.SYMBOLS}
    for symbol in parts.symbols:
        if symbol.kind == "multiplier" and symbol in used:
            raise InvalidProblem(
                f"The multiplier of {symbol.name!r} is a result, and cannot be used in the model. "
                "For a price that players see, use model.variable and model.pair."
            )
        if symbol.node.op == "variable" and symbol.owner != NOBODY and symbol not in used:
            raise InvalidProblem(
                f"Variable {symbol.name!r} appears in no objective, constraint or condition, so "
                "nothing decides it."
            )
    return used


def _require_one_pair_each(parts: Parts, variables: list[Symbol]) -> None:
    paired = {variable: [np.empty(0, int)] for variable in variables}
    for variable, entries, _ in parts.pairs:
        paired[variable].append(entries)
    for variable, listed in paired.items():
        count = np.bincount(np.concatenate(listed), minlength=variable.size)
        for wrong, fault in (count == 0, "no condition. Call model.pair"), (count > 1, "two pairs"):
            if wrong.any():
                name = entry_name(variable, None if wrong.all() else int(wrong.argmax()))
                raise InvalidProblem(f"Variable {name} belongs to no player, and has {fault}.")


def entry_name(symbol: Symbol, entry: int | None) -> str:
    if entry is None or not symbol.shape:
        return repr(symbol.name)
    return f"{symbol.name!r}[{place_name(symbol.shape, symbol.axes, entry)}]"


class CrowdWatch:
    """Warns, before the time is spent, if many players each refer to most of the others."""

    def __init__(self, players: list[str]) -> None:
        self._players, self._crowded, self._warned = players, 0, False

    def see(self, player: int, owners: set[int]) -> None:
        """`owners` are those of the variables that the player refers to."""
        count = len(self._players)
        self._crowded += 2 * len(owners) > count
        # A few such players, as operators are, cost no more than the others together.
        if not self._warned and self._crowded > 5 and self._crowded * count > _MANY_PAIRS:
            self._warned = True
            warn_caller(
                f"Many of the {count:,} players, such as {self._players[player]!r}, refer to most "
                "of the others, so time and memory grow as players squared. If they meet through "
                "a sum, name it once: total = model.aggregate('total', sum(...)).",
            )
