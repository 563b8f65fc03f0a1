"""The terms that an equation adds up, as its user wrote them, with their values at a point."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Vector
from equilib.model.algebra import nodes
from equilib.model.algebra.nodes import Node
from equilib.model.derivation.kkt_conditions import Derivation
from equilib.model.scalar.adjoints import tangents
from equilib.model.scalar.unrolling import function_of

Term = tuple[str, float]
_NAMES = 5  # Of symbols, so that a term fits on a line.
_SIGNS = {"+": (1, 1), "-": (1, -1), "negative": (-1,)}


class _Piece(NamedTuple):
    """`weight` times one entry of a node, or the sum of all, times scalar factors."""

    node: Node
    entry: int | None
    weight: float = 1.0
    factors: tuple[tuple[str, Node], ...] = ()
    text: str = ""


def _pieces(node: Node, entry: int | None) -> Iterator[_Piece]:
    """In the order that they were written in."""
    waiting = [_Piece(node, entry)]
    while waiting:
        piece = waiting.pop()
        if (parts := _opened(piece)) is not None:
            waiting += reversed(parts)
        elif not nodes.is_zero(piece.node):
            yield piece


def _opened(piece: _Piece) -> list[_Piece] | None:
    node, entry, weight, factors, text = piece

    def part(operand: Node, sign: float = 1.0) -> _Piece:
        if entry is None:
            return _Piece(operand, None, sign * weight * node.size / operand.size, factors)
        return _Piece(operand, entry if operand.size > 1 else 0, sign * weight, factors)

    if node.op in _SIGNS:
        return list(map(part, node.operands, _SIGNS[node.op]))
    if node.op == "total" and entry is None:
        return [
            piece._replace(node=node.operands[0], text="" if node.operands[0].text else node.text)
        ]
    if node.op in ("gather", "reorder", "join") and entry is not None:
        source = node if node.op == "join" else node.operands[0]
        place = entry if node.op == "join" else int(np.atleast_1d(node.data)[entry])
        if source.op == "join":
            k = int(np.searchsorted(source.data, place, side="right")) - 1
            return [_Piece(source.operands[k], place - source.data[k], weight, factors)]
        return [_Piece(source, place, weight, factors, text or node.text)]
    if node.op == "*" and entry is not None:
        for factor, rest in node.operands, node.operands[::-1]:
            if not factor.degree and rest.op in _SIGNS:
                scalar = nodes.entry(factor, entry if factor.size > 1 else 0)
                return [part(rest)._replace(factors=(*factors, (factor.text, scalar)))]
    return None


def _outline(piece: _Piece) -> str:
    """A formula too long to show is known by the symbols in it, and by any sum that ends it."""
    text = piece.text or piece.node.text
    if text and " ... " not in text:
        return text
    found = [
        node for node in nodes.ordered([piece.node], nodes.DEFINED) if node.op in nodes.SYMBOLS
    ]
    names = [node.text for node in sorted(found, key=lambda node: node.data.number)]
    end = re.search(r"\)(\.sum\([^()]*\))$", text)
    listed = ", ".join(names[:_NAMES]) + ", ..." * (len(names) > _NAMES)
    return f"f({listed}){end[1] if end else ''}"


def _written(piece: _Piece, sign: float) -> str:
    texts = [*(text for text, _ in piece.factors), _outline(piece)]
    if len(texts) > 1:
        texts = [f"({text})" if " + " in text or " - " in text else text for text in texts]
    return ("- " if sign * piece.weight < 0 else "+ ") + " * ".join(texts)


def terms_of(d: Derivation, node: Node, entry: int, x: Vector, parameters: Vector) -> list[Term]:
    """Those of one entry of a condition or a slack. x holds the variables."""
    pieces, scalars = list(_pieces(node, entry)), []
    for piece in pieces:
        scalar = nodes.entry(piece.node, piece.entry or 0)
        for _, factor in piece.factors:
            scalar = Node("*", (factor, scalar), 1, scalar.degree)
        scalars.append(scalar)
    values = function_of(scalars, [*d.variables.nodes, *d.parameters.nodes])(x, parameters)
    return [(_written(p, 1), p.weight * value) for p, value in zip(pieces, values, strict=True)]


def slopes_of(
    d: Derivation, player: int, sign: float, variable: int, x: Vector, parameters: Vector
) -> list[Term]:
    """The slope of each term of `sign` times a player's cost, with the givens held still."""
    pieces = [piece for piece in _pieces(d.costs[player].node, None) if piece.node.degree]
    if not pieces:
        return []
    graph = d.graph.copy()
    sums = graph.add(Node("total", (p.node,), 1, p.node.degree) for p in pieces)
    moved, rate = d.at.variables[[variable]], graph.constants(np.ones(1))
    slopes = tangents(graph, sums, moved, rate, d.at.givens)
    values = graph.function(slopes, [d.at.variables, d.at.parameters])(x, parameters)
    return [
        (_written(piece, sign).replace(" ", " slope of ", 1), sign * piece.weight * value)
        for piece, value in zip(pieces, values, strict=True)
        if value
    ]
