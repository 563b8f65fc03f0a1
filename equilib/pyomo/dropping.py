"""Which pairs a fixed variable drops.

As in GAMS, it drops its own condition. But Pyomo does not say whose a pair is: in
`complements(rent >= 0, q <= 3)` it is the rent's, and must outlive a fixed q. So the pairs that may
be another's are dropped only as far as it takes to make the model square.
"""

from collections.abc import Iterator
from enum import IntEnum
from typing import Any

from pyomo.core import expr

from equilib.pyomo.reading import Pair, Reading, Side
from equilib.pyomo.translation import is_variable


class Turn(IntEnum):
    """When a pair is dropped."""

    FIRST = 0  # The fixed variable stands alone, and the pair can be nobody else's.
    CONDITION = 1  # It is beside an equality, or inside an expression.
    MULTIPLIER = 2  # It has dropped nothing yet, and faces a variable that a row could set.
    LAST = 3  # It faces such a variable, and has dropped a pair already.
    NEVER = 4


def surviving_pairs(reading: Reading) -> Iterator[list[Pair]]:
    """Ever fewer of the pairs."""
    turns = _turns(reading)
    for last in sorted({Turn.FIRST, *turns} - {Turn.NEVER}):
        yield [pair for pair, turn in zip(reading.pairs, turns, strict=True) if turn > last]


def _turns(reading: Reading) -> list[Turn]:
    turns, facing = [Turn.NEVER] * len(reading.pairs), []
    claimed: set[int] = set()  # Ids of the variables that have a pair, or have dropped one.
    for k, (_, *sides) in enumerate(reading.pairs):
        held = [_fixed_variables(reading, side) for side in sides]
        if not any(held):
            claimed |= {id(side.body) for side in sides if is_variable(side.body)}
            continue
        fixed = max((0, 1), key=lambda i: (bool(held[i]), is_variable(sides[i].body)))
        side, other, owners = sides[fixed], sides[1 - fixed], held[fixed]
        is_free = is_variable(other.body) and not held[1 - fixed]
        if is_free and not other.is_equality and other.limits >= max(side.limits, 1):
            facing.append((k, side, other.body, owners))
            continue
        is_condition = not is_variable(side.body) or (other.is_equality and not held[1 - fixed])
        turns[k] = Turn.CONDITION if is_condition else Turn.FIRST
        claimed |= set(map(id, owners))
    for k, side, variable, owners in facing:
        if id(variable) in claimed:
            turns[k] = Turn.FIRST if is_variable(side.body) else Turn.CONDITION
            claimed |= set(map(id, owners))
    in_rows = _variables_in_rows(reading) if facing else set()
    for k, _, variable, owners in facing:
        if turns[k] is not Turn.NEVER:
            continue
        if id(variable) in claimed:  # By an earlier pair of this kind.
            turns[k] = Turn.CONDITION
        elif id(variable) in in_rows and len(owners) == 1:
            turns[k] = Turn.LAST if id(owners[0]) in claimed else Turn.MULTIPLIER
            claimed.add(id(owners[0]))
        claimed.add(id(variable))
    return turns


def _variables_in_rows(reading: Reading) -> set[int]:
    """Only these can do without a pair."""
    sides = [row.side for row in reading.rows]
    sides += [side for _, *both in reading.pairs for side in both if side.is_equality]
    return {id(variable) for side in sides for variable in expr.identify_variables(side.body)}


def _fixed_variables(reading: Reading, side: Side) -> list[Any]:
    """The side's variables, if all of them are fixed."""
    if not expr.numvalue.is_potentially_variable(side.body):
        return []
    found = []
    for variable in [side.body] if is_variable(side.body) else expr.identify_variables(side.body):
        if not reading.translator.is_fixed_variable(variable):
            return []
        found.append(variable)
    return found
