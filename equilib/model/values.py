"""The numbers that a user gives: parameters' values, and variables' bounds and starts."""

from math import inf
from typing import Any

import numpy as np

from equilib._support.arrays import Indices, Vector, as_numbers
from equilib.errors import InvalidProblem
from equilib.model.algebra import nodes
from equilib.model.algebra.alignment import fitted_to
from equilib.model.algebra.expression import Expression, Formula
from equilib.model.algebra.labels import place_name
from equilib.model.algebra.nodes import Node
from equilib.model.algebra.operands import as_expression, holds_expressions, lists_tables
from equilib.model.algebra.readings import Reading, has_labels, labels_of

NO_BOUND = {"lb": -inf, "ub": inf}


def numbers_for(target: Expression, value: Any, where: str, missing: float = np.nan) -> Vector:
    """A copy in the target's order and shape. Infinities are allowed, as limits may need."""
    is_labelled = target.axes and aligns(target) and (has_labels(value) or lists_tables(value))
    if is_labelled or isinstance(value, dict):
        array = _by_label(target, value, where, missing)
    else:
        array = as_numbers(where, value, missing)
    if array.shape != target.shape:
        try:
            array = np.broadcast_to(array, target.shape).copy()
        except ValueError:
            raise InvalidProblem(
                f"{where} has shape {array.shape}, but must fit {target.shape}."
            ) from None
    if np.count_nonzero(wrong := array != array):
        place = place_name(target.shape, target.axes, int(wrong.argmax()))
        raise InvalidProblem(f"{where} holds a NaN{f', at [{place}]' * bool(target.axes)}.")
    return array


def reading(target: Expression, numbers: Vector) -> Vector:
    return Reading.of(numbers.reshape(target.shape), target.axes if aligns(target) else ())


def aligns(target: Expression) -> bool:
    return target.origin.alignment.is_on or any(a and a.is_declared for a in target.axes)


def _by_label(target: Expression, table: Any, where: str, missing: float) -> Vector:
    if not has_labels(table):
        if not (target.axes and aligns(target)):
            raise InvalidProblem(f"{where} is a dict, which needs `labels=` to give its order.")
        given = as_expression(table)
        if given.origin is not None:
            raise InvalidProblem(f"{where} must be numbers, but is `{given.text}`.")
    else:
        array = as_numbers(where, table, missing)
        given = Formula(nodes.constant(array), array.shape, target.text, None, labels_of(table))
    return fitted_to(target, given, where).node.data.reshape(target.shape).copy()


def starts_for(target: Expression, value: Any, where: str) -> Vector:
    """An expression in parameters gives its present value."""
    if holds_expressions(value):
        value = target.origin.present_value(fitted_to(target, as_expression(value), where), where)
    starts = numbers_for(target, value, where).ravel()
    if np.isinf(starts).any():
        raise InvalidProblem(f"{where} must be finite.")
    return starts


class Bound:
    """One side of a variable's bounds: numbers, overlaid with any expressions in parameters."""

    __slots__ = ("_numbers", "_overlays")

    def __init__(self, value: Vector | Node) -> None:
        self._numbers = np.zeros(value.size) if isinstance(value, Node) else value
        self._overlays: list[tuple[Indices, Node]] | None = None
        if isinstance(value, Node):
            self.set(np.arange(value.size), value)

    def set(self, entries: Indices, value: Vector | Node) -> None:
        if self._overlays and len(entries) == len(self._numbers) == len(np.unique(entries)):
            self._overlays = None
        if isinstance(value, Node):
            self._overlays = self._overlays or []
            self._overlays.append((entries, value))
        elif self._overlays:
            self._overlays.append((entries, nodes.constant(value)))
        else:
            self._numbers[entries] = value

    @staticmethod
    def joined(bounds: list["Bound"]) -> Node:
        """These bounds as they are now, end to end."""
        if any(bound._overlays for bound in bounds):
            return nodes.joined([bound.node() for bound in bounds])
        return nodes.constant(np.concatenate([np.empty(0), *(bound._numbers for bound in bounds)]))

    def node(self) -> Node:
        numbers = nodes.constant(self._numbers.copy())
        if not self._overlays:
            return numbers
        whole = nodes.joined([numbers, *(node for _, node in self._overlays)])
        places = np.arange(numbers.size)
        overlaid = np.concatenate([entries for entries, _ in self._overlays])
        places[overlaid] = np.arange(numbers.size, whole.size)
        return nodes.gathered(whole, places)
