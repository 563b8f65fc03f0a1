"""Mistakes that show only once a model is whole."""

from collections.abc import Callable, Iterator

import numpy as np

from equilib._support.arrays import Indices
from equilib._support.terminal import warn_caller
from equilib.errors import InvalidProblem
from equilib.model.algebra.expression import Expression
from equilib.model.algebra.labels import place_name
from equilib.model.derivation.layout import Block
from equilib.model.parts import NOBODY, Constraint, Parts, Symbol

# Pairs of players. With fewer, as among 45 who all meet, a model takes a fraction of a second.
_MANY_PAIRS = 2000
_FIRST = 64  # Players. If all are crowded, counting the rivals of so many is enough, and is quick.


def statements(parts: Parts, constraints: list[Constraint]) -> Iterator[tuple[str, Expression]]:
    """The objectives, these constraints and the conditions, each with the words that name it."""
    for name, cost in zip(parts.players, parts.costs, strict=True):
        if cost is not None:
            yield f"The objective of player {name!r}, `{cost.text}`,", cost
    for relation, multiplier in constraints:
        yield f"Constraint {multiplier.name!r}, `{relation.text}`,", relation.slack
    for variable, _, condition in parts.pairs:
        yield f"The condition of {variable.name!r}, `{condition.text}`,", condition


def require_whole(parts: Parts) -> None:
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


def require_proper_use(parts: Parts, used: set[Symbol]) -> None:
    """`used` are the symbols that anything stated refers to."""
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


def _require_one_pair_each(parts: Parts, variables: list[Symbol]) -> None:
    block = Block(variables)
    paired = [block.spans[variable].start + entries for variable, entries, _ in parts.pairs]
    counts = np.bincount(np.concatenate([np.empty(0, int), *paired]), minlength=block.size)
    for variable, span in block.spans.items() if (counts != 1).any() else ():
        count = counts[span]
        for wrong, fault in (count == 0, "no condition. Call model.pair"), (count > 1, "two pairs"):
            if wrong.any():
                name = entry_name(variable, None if wrong.all() else int(wrong.argmax()))
                raise InvalidProblem(f"Variable {name} belongs to no player, and has {fault}.")


def entry_name(symbol: Symbol, entry: int | None) -> str:
    if entry is None or not symbol.shape:
        return repr(symbol.name)
    return f"{symbol.name!r}[{place_name(symbol.shape, symbol.axes, entry)}]"


def warn_of_a_crowd(players: list[str], rivals: Callable[[slice], Indices]) -> None:
    """Warn, before the time is spent, if many players each refer to most of the others.

    `rivals` counts, for each of some players, the owners of the variables that it refers to.
    """
    count, crowded = len(players), list[int]()
    for some in (slice(0, _FIRST), slice(_FIRST, count)) if count**2 > _MANY_PAIRS else ():
        crowded += (some.start + np.flatnonzero(2 * rivals(some) > count)).tolist()
        # A few such players, as operators are, cost no more than the others together.
        if len(crowded) > 5 and len(crowded) * count > _MANY_PAIRS:
            return warn_caller(
                f"Many of the {count:,} players, such as {players[crowded[0]]!r}, refer to most "
                "of the others, so time and memory grow as players squared. If they meet through "
                "a sum, name it once: total = model.aggregate('total', sum(...)).",
            )
    return None
