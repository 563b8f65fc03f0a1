"""The expression graph as it is written: flat columns, and the operations that made them.

A node costs about a microsecond and pickles. `scalar/unrolling` turns nodes into scalar operations.
"""

import gc
from bisect import bisect_right
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate
from operator import attrgetter
from typing import Any

import numpy as np

from equilib._support.arrays import Indices, Vector

DEFINED = ("aggregate", "given")  # Symbols whose one operand is their definition.
SYMBOLS = frozenset({"variable", "parameter", "multiplier", *DEFINED})
_LINEAR = frozenset({"+", "-", "negative", "gather", "reorder", "join", "total", "linear"})


class Node:
    """A column of `size` entries. `degree` bounds that of a polynomial in the variables.

    | `op` | Is | `data` |
    |---|---|---|
    | one of SYMBOLS | a symbol | the `Symbol` |
    | constant | numbers | the numbers |
    | gather | some entries of the operand | their places; an int for one |
    | reorder | the same, but its places may be changed later | the places |
    | join | the operands, end to end | where each begins, and the size |
    | total | the sum of the operand | |
    | linear | a constant matrix times the operand | its rows, columns and values |
    | product | a product of two matrices | their sizes, and any constant factor |
    | power | the operand to a whole power | the exponent |
    | any other | a function, entry by entry; an operand of size 1 is broadcast | |
    """

    __slots__ = ("data", "degree", "first", "has_given", "height", "op", "second", "size", "text")

    def __init__(
        self,
        op: str,
        operands: tuple["Node", ...],
        size: int,
        degree: float,
        data: Any = None,
        text: str = "",
    ) -> None:
        height, has_given = 0, op == "given"
        for operand in operands:
            if operand.height >= height:
                height = operand.height + 1
            if operand.has_given:
                has_given = True
        self.op, self.size, self.degree, self.data, self.text = op, size, degree, data, text
        # A tuple for each node would double the objects that Python's collector has to walk.
        self.first: Any = operands[0] if 0 < len(operands) <= 2 else operands
        self.second = operands[1] if len(operands) == 2 else None
        self.height: int = height
        self.has_given: bool = has_given

    @property
    def operands(self) -> tuple["Node", ...]:
        if self.second is not None:
            return self.first, self.second
        return self.first if type(self.first) is tuple else (self.first,)

    def with_operands(self, operands: tuple["Node", ...]) -> "Node":
        return Node(self.op, operands, self.size, self.degree, self.data, self.text)


def constant(values: Vector, text: str = "") -> Node:
    return Node("constant", (), values.size, 0, values.ravel(), text)


def is_zero(node: Node) -> bool:
    return node.op == "constant" and not np.count_nonzero(node.data)


def is_linear(node: Node) -> bool:
    """Whether it is linear in those of its operands that hold variables."""
    if node.op == "*" or node.op == "product":
        operands = node.operands
        return len(operands) == 1 or not (operands[0].degree and operands[1].degree)
    return node.op in _LINEAR or (node.op == "/" and not node.operands[1].degree)


def joined(nodes: Sequence[Node]) -> Node:
    nodes = [node for node in nodes if node.size]
    if len(nodes) == 1:
        return nodes[0]
    if all(node.op == "constant" for node in nodes):
        return constant(np.concatenate([np.empty(0), *(node.data for node in nodes)]))
    starts = [0, *accumulate(node.size for node in nodes)]
    return Node("join", tuple(nodes), starts[-1], max(node.degree for node in nodes), starts)


def entry(node: Node, place: int, text: str = "") -> Node:
    """One entry, taken from the node that first held it."""
    while node.op == "gather" or node.op == "join":
        if node.op == "join":
            part = bisect_right(node.data, place) - 1
            node, place = node.operands[part], place - node.data[part]
        else:
            node, place = node.operands[0], node.data if node.size == 1 else int(node.data[place])
    if node.size == 1:
        return node
    if node.op == "constant":
        return constant(node.data[place : place + 1], text)
    return Node("gather", (node,), 1, node.degree, place, text)


def gathered(node: Node, places: Indices, text: str = "") -> Node:
    """Some entries. If one part of a join has them all, they do not depend on the other parts."""
    if len(places) <= 1:
        return entry(node, int(places[0]), text) if len(places) else constant(np.empty(0), text)
    while node.op == "gather" or node.op == "join":
        if node.op == "gather":
            node, places = node.operands[0], np.atleast_1d(node.data)[places]
            continue
        part = bisect_right(node.data, places.min()) - 1
        if places.max() >= node.data[part + 1]:
            break
        node, places = node.operands[part], places - node.data[part]
    if node.op == "constant":
        return constant(node.data[places], text)
    if len(places) == node.size and (places[1:] > places[:-1]).all():
        return node
    return Node("gather", (node,), len(places), node.degree, places, text)


@contextmanager
def without_collections() -> Iterator[None]:
    """Passes over a graph make many short-lived tuples and no cycles.

    Python's collector would answer them by walking the whole graph again and again.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def ordered(roots: Iterable[Node], keep: Collection[str] = ()) -> list[Node]:
    """All that the roots are made of, operands first. Symbols of the kinds in `keep` are leaves."""
    seen = dict.fromkeys(roots)
    found = list(seen)
    for node in found:
        if node.op not in keep:
            for operand in node.operands:
                if operand not in seen:
                    seen[operand] = None
                    found.append(operand)
    found.sort(key=attrgetter("height"))
    return found


def rewritten(nodes: Iterable[Node], replace: Callable[[Node], Node | None]) -> dict[Node, Node]:
    """What becomes of those of these `ordered` nodes that are replaced, or hold one that is."""
    changed: dict[Node, Node] = {}
    for node in nodes:
        if (new := replace(node)) is not None:
            changed[node] = new
        elif changed and not changed.keys().isdisjoint(node.operands):
            changed[node] = node.with_operands(tuple([changed.get(o, o) for o in node.operands]))
    return changed
