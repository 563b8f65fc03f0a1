"""A model in brief, in a number of lines that does not grow with its size."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from equilib.model.algebra.operands import shortened
from equilib.model.parts import NOBODY, Constraint, Parts, Symbol

_PLAYERS, _OWN, _OTHERS = 3, 4, 8  # How many are shown: players, parts of each, and other parts.


def listing(parts: Parts) -> str:
    variables, constraints = parts.of_kind("variable"), parts.constraints
    counts = (
        "a leader, " * bool(parts.leader) + _counted(len(parts.players), "player"),
        _counted(sum(symbol.size for symbol in variables + parts.choices()), "variable"),
        _counted(sum(c.multiplier.size for c in constraints), "constraint"),
    )
    lines = [f"Model{f' {parts.name!r}' * bool(parts.name)}: {', '.join(counts)}"]
    if leader := parts.leader:
        verb = "maximize" if leader.is_payoff else "minimize"
        own = [f"{verb} {leader.cost.text}" if leader.cost is not None else "no objective yet"]
        own += _some(parts.choices(), _variable, _OWN)
        own += _some([*leader.constraints.items()], lambda c: f"{c[0]}: {c[1].text}", _OWN)
        lines += _section(f"leader {leader.name!r}", own)
    for player, name in enumerate(parts.players[:_PLAYERS]):
        cost, verb = parts.costs[player], "maximize" if player in parts.payoffs else "minimize"
        own = [f"{verb} {cost.text}" if cost is not None else "no objective yet"]
        own += _some([s for s in variables if s.owner == player], _variable, _OWN)
        own += _some([c for c in constraints if c.multiplier.owner == player], _constraint, _OWN)
        lines += _section(f"player {name!r}", own)
    if len(parts.players) > _PLAYERS:
        lines.append(f"  ... and {_counted(len(parts.players) - _PLAYERS, 'more player')}")
    others: dict[str, tuple[Sequence[Any], Callable[[Any], str]]] = {
        "variables of no player": ([s for s in variables if s.owner == NOBODY], _variable),
        "conditions": (parts.pairs, lambda pair: f"{pair.variable.name}: {pair.condition.text}"),
        "shared": ([c for c in constraints if c.multiplier.owner == NOBODY], _constraint),
        "aggregates": (
            parts.of_kind("aggregate"),
            lambda s: f"{_head(s)} = {s.node.operands[0].text}",
        ),
        "parameters": (
            [s for s in parts.of_kind("parameter") if s.owner == NOBODY],
            lambda s: f"{_head(s)} = {_span(s.value)}",
        ),
    }
    for title, (items, written) in others.items():
        lines += _section(title, _some(items, written, _OTHERS))
    return "\n".join(line if line.isprintable() else repr(line)[1:-1] for line in lines)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _section(title: str, rows: list[str]) -> list[str]:
    return [f"  {title}", *(f"    {row}" for row in rows)] if rows else []


def _some(items: Sequence[Any], written: Callable[[Any], str], most: int) -> list[str]:
    return [*map(written, items[:most])] + [f"... and {len(items) - most:,} more"] * (
        len(items) > most
    )


def _head(symbol: Symbol) -> str:
    axes = zip(symbol.shape, symbol.axes or [None] * len(symbol.shape), strict=True)
    lengths = [f"{axis.name}: {n}" if axis and axis.name else str(n) for n, axis in axes]
    return shortened(symbol.name) + f"[{', '.join(lengths)}]" * bool(lengths)


def _span(values: Any) -> str:
    if not values.size:
        return "nothing"
    least, most = values.min(), values.max()
    return f"{least:g}" if least == most else f"{least:g} to {most:g}"


def _variable(symbol: Symbol) -> str:
    words = [_head(symbol)]
    for side in "lb", "ub":
        bound = getattr(symbol, side).node()
        if bound.op != "constant":
            words.append(f"{side} {bound.text or 'in parameters'}")
        elif np.isfinite(bound.data).any():
            words.append(f"{side} {_span(bound.data)}")
    return ", ".join(words)


def _constraint(constraint: Constraint) -> str:
    return f"{_head(constraint.multiplier)}: {constraint.relation.text}"
