"""Checking each statement of a model, and adding it to the model's parts."""

from numbers import Integral
from typing import Any

import numpy as np

from equilib._support.arrays import as_numbers
from equilib.errors import InvalidProblem
from equilib.model.algebra.alignment import fitted_to
from equilib.model.algebra.arithmetic import negative
from equilib.model.algebra.expression import Expression, Formula, Relation
from equilib.model.algebra.labels import declared, is_pandas
from equilib.model.algebra.operands import as_expression, shortened
from equilib.model.algebra.readings import has_labels, labels_of
from equilib.model.parts import LEADER, NOBODY, Constraint, Pair, Parameter, Parts
from equilib.model.values import Bound, numbers_for, starts_for


def _whose(parts: Parts, owner: int, what: str, name: Any) -> str:
    return f"{what} {name!r}" + ("" if owner == NOBODY else f" of {_who(parts, owner)}")


def _who(parts: Parts, owner: int) -> str:
    return f"{'leader' if owner == LEADER else 'player'} {parts.owner_name(owner)!r}"


def _labelled_blank(parts: Parts, name: str, labels: Any, where: str) -> Expression:
    axes = declared(labels, where)
    parts.align_labels()
    parts.alignment.declare(axes)
    return parts.blank(str(name), tuple(len(axis.labels) for axis in axes if axis), axes)


def parameter(parts: Parts, name: str, value: Any, labels: Any) -> Parameter:
    where = f"The value of {name!r}"
    if labels is not None:
        blank = _labelled_blank(parts, name, labels, f"parameter {name!r}")
    else:
        axes = labels_of(value) if has_labels(value) else ()
        value = as_numbers(where, value)
        blank = parts.blank(name, value.shape, axes)
    numbers = numbers_for(blank, value, where)
    symbol = parts.add("parameter", parts.claim("quantity", name), blank)
    symbol.value = numbers
    parts.revision += 1
    return Parameter(parts, symbol)


def variable(
    parts: Parts, owner: int, name: str, shape: Any, labels: Any, lb: Any, ub: Any, start: Any
) -> Expression:
    where = _whose(parts, owner, "variable", name)
    lengths = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    if not all(isinstance(length, Integral) and int(length) >= 1 for length in lengths):
        raise InvalidProblem(
            f"The shape of {where} must be whole numbers >= 1, not {shape!r:.60}. "
            "Labels go in labels={'axis name': [...]}."
        )
    blank = parts.blank(name, tuple(map(int, lengths)), ())
    if labels is not None:
        blank = _labelled_blank(parts, name, labels, where)
        if lengths not in ((), blank.shape):
            raise InvalidProblem(f"The labels of {where} give it shape {blank.shape}, not {shape}.")
    lb = parts.bound_for(blank, "lb", lb, f"The lb of {where}")
    ub = parts.bound_for(blank, "ub", ub, f"The ub of {where}")
    start = None if start is None else starts_for(blank, start, f"The start of {where}")
    symbol = parts.add("variable", parts.claim("quantity", name, owner), blank, owner)
    symbol.lb, symbol.ub, symbol.value = Bound(lb), Bound(ub), start
    parts.revision += 1
    return parts.refer_to(symbol)


def cost_of(parts: Parts, owner: int, value: Any, is_payoff: bool) -> Expression:
    where = f"The objective of {_who(parts, owner)}"
    stated = parts.ours(value, where)
    if stated.size != 1:
        raise InvalidProblem(
            f"{where}, `{stated.text}`, has shape {stated.shape}, but must be a scalar. "
            "Add it up with .sum() or `@`."
        )
    cost = negative(stated) if is_payoff else stated
    return Formula(cost.node, (), stated.text, stated.origin)


def objective(parts: Parts, player: int, value: Any, is_payoff: bool) -> None:
    cost = cost_of(parts, player, value, is_payoff)
    if parts.costs[player] is not None:
        raise InvalidProblem(f"Player {parts.players[player]!r} has an objective already.")
    parts.costs[player] = cost
    if is_payoff:
        parts.payoffs.add(player)
    parts.revision += 1


def pair(parts: Parts, variable: Any, condition: Any) -> None:
    variable = parts.ours(variable, "pair")
    symbol, entries = variable.selection or (None, np.empty(0, int))
    if symbol is None or symbol.kind != "variable" or symbol.owner != NOBODY:
        raise InvalidProblem(
            f"pair needs a variable of no player, made by model.variable; `{variable.text}` is "
            "not one."
        )
    where = f"The condition of `{variable.text}`"
    if isinstance(condition, Relation):
        raise InvalidProblem(
            f"{where} must be an expression, such as supply - use, not the constraint "
            f"`{condition.text}`."
        )
    parts.pairs.append(
        Pair(symbol, entries, fitted_to(variable, parts.ours(condition, where), where))
    )
    parts.revision += 1


def relation_of(parts: Parts, owner: int, name: str, stated: Any) -> Relation:
    where = _whose(parts, owner, "Constraint", name)
    relation = stated if isinstance(stated, Relation) else _joined(stated, where)
    parts.ours(relation.slack, where)
    return relation


def constraint(parts: Parts, owner: int, name: str, stated: Any) -> Expression:
    relation = relation_of(parts, owner, name, stated)
    slack = relation.slack
    multiplier = parts.add("multiplier", parts.claim("constraint", name, owner), slack, owner)
    parts.constraints.append(Constraint(relation, multiplier))
    parts.revision += 1
    return parts.refer_to(multiplier)


def _joined(stated: Any, where: str) -> Relation:
    """From a list, array, dict or table of constraints, any of which may be just True."""
    found: list[Relation] = []

    def slacks(item: Any) -> Any:
        if isinstance(item, Relation):
            found.append(item)
            return item.slack
        if isinstance(item, bool | np.bool_):
            if not item:
                raise InvalidProblem(f"{where} holds no variable, and is false.")
            return 0.0
        if isinstance(item, dict):
            return {label: slacks(each) for label, each in item.items()}
        if is_pandas(item):
            return item.map(slacks)
        if isinstance(item, list | tuple | np.ndarray):
            return slacks(item.tolist()) if isinstance(item, np.ndarray) else [*map(slacks, item)]
        given = f"`{item.text}`" if isinstance(item, Expression) else f"{item!r:.40}"
        raise InvalidProblem(f"{where} must compare an expression by <=, >= or ==, but is {given}.")

    slack = as_expression(slacks(stated))
    if len({relation.is_equality for relation in found}) > 1:
        raise InvalidProblem(f"{where} mixes equalities with inequalities. State them apart.")
    if not found:
        return Relation(slack + 1, False, "True")
    return Relation(slack, found[0].is_equality, shortened(f"[{found[0].text}, ...]"))
