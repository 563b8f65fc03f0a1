"""Operations that work entry by entry, with numpy's broadcasting."""

from math import inf, prod
from typing import Any

import numpy as np

from equilib.model.algebra import nodes
from equilib.model.algebra.alignment import broadcast_together
from equilib.model.algebra.expression import Expression, Relation
from equilib.model.algebra.labels import Axes
from equilib.model.algebra.nodes import Node, is_zero
from equilib.model.algebra.operands import as_expression, as_factor, bracketed, broadcast, made


def unary(op: str, value: Any) -> Expression:
    x = as_expression(value)
    node = Node(op, (x.node,), x.size, inf if x.degree else 0)
    return made(node, x.shape, f"{op}({x.text})", [x], x.axes)


def negative(x: Expression) -> Expression:
    node = Node("negative", (x.node,), x.size, x.degree)
    return made(node, x.shape, f"-{as_factor(x)}", [x], x.axes)


def binary(op: str, left: Any, right: Any, text: str = "") -> Expression:
    a, b = as_expression(left), as_expression(right)
    text = text or _written(op, a, b)
    first, second, shape, axes = _paired(a, b, text)
    return made(_combined(op, first, second, prod(shape)), shape, text, (a, b), axes)


def _written(op: str, a: Expression, b: Expression) -> str:
    if op == "+":
        return b.text if a.text == "0" else f"{a.text} + {b.text}"
    if op == "-":
        return f"{a.text} - {as_factor(b)}"
    if op == "*":
        return f"{as_factor(a)} * {as_factor(b)}"
    if op == "/":
        return f"{as_factor(a)} / {bracketed(b)}"
    if op == "**":
        return f"{f'({a.text})' if a.text[:1] == '-' else bracketed(a)} ** {bracketed(b)}"
    return f"{op}({a.text}, {b.text})"


def _paired(a: Expression, b: Expression, text: str) -> tuple[Node, Node, tuple[int, ...], Axes]:
    """Nodes that are scalars or have the result's size; and the result's shape and axes."""
    if not b.shape or (a.shape == b.shape and (not b.axes or a.axes == b.axes)):
        return a.node, b.node, a.shape, a.axes
    if not a.shape or (a.shape == b.shape and not a.axes):
        return a.node, b.node, b.shape, b.axes
    both, shape, axes = broadcast_together((a, b), text)
    first, second = (x.node if x.size == 1 else broadcast(x, shape) for x in both)
    return first, second, shape, axes


def _combined(op: str, a: Node, b: Node, size: int) -> Node:
    if op == "+" or op == "-":
        if op == "+" and b.size == size and is_zero(a):
            return b
        degree = a.degree if a.degree > b.degree else b.degree
    elif op == "*" or op == "/":
        # A term with no weight is absent, even where its other factor is undefined.
        if is_zero(a) or (op == "*" and is_zero(b)):
            return nodes.constant(np.zeros(size))
        degree = inf if op == "/" and b.degree else a.degree + b.degree
    else:
        degree = inf if a.degree or b.degree else 0
    return Node(op, (a, b), size, degree)


def power(base: Any, exponent: Any) -> Expression:
    """A whole exponent keeps a polynomial one, whose slopes are finite at 0."""
    x, y = as_expression(base), as_expression(exponent)
    text = _written("**", x, y)
    a, b, shape, axes = _paired(x, y, text)
    size = prod(shape)
    if b.op != "constant" or not a.degree or not size:
        return made(_combined("**", a, b, size), shape, text, (x, y), axes)
    if b.size == 1:
        return made(_constant_power(a, b.data), shape, text, (x, y), axes)
    # Taken apart, x**0, x**1 and x**2 are seen to be polynomials, with constant second slopes.
    kinds = np.where(np.isin(b.data, (0, 1, 2)), b.data, -1)
    groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
    parts = [_constant_power(nodes.gathered(a, k * (a.size > 1)), b.data[k]) for k in groups]
    node = nodes.gathered(nodes.joined(parts), np.argsort(np.concatenate(groups)))
    return made(node, shape, text, (x, y), axes)


def _constant_power(base: Node, exponents: Any) -> Node:
    if len(exponents) > 1 and (exponents != exponents[0]).any():
        is_whole = (exponents >= 0).all() and (exponents == exponents.round()).all()
        degree = base.degree * float(exponents.max()) if is_whole and base.degree else inf
        return Node("**", (base, nodes.constant(exponents)), base.size, degree)
    exponent = float(exponents[0])
    if exponent in (0, 1):
        return base if exponent else nodes.constant(np.ones(base.size))
    if not exponent.is_integer():
        return Node("**", (base, nodes.constant(exponents[:1])), base.size, inf)
    return Node(
        "power", (base,), base.size, base.degree * exponent if exponent > 0 else inf, exponent
    )


def relation(sign: str, left: Any, right: Any) -> Relation:
    a, b = as_expression(left), as_expression(right)
    text = f"{a.text} {sign} {b.text}"
    first, second, shape, axes = _paired(a, b, text)
    # Python hands us `5 == x` as `x == 5`. So that a price keeps its sign when a parameter
    # replaces the 5, a side without variables is always the limit.
    if sign == "<=" or (sign == "==" and (first.degree or not second.degree)):
        a, b, first, second = b, a, second, first
    node = _combined("-", first, second, prod(shape))
    return Relation(made(node, shape, _written("-", a, b), (a, b), axes), sign == "==", text)


def logaddexp(left: Any, right: Any) -> Expression:
    """Shifted by the larger one, which cancels in the derivatives, so that nothing overflows."""
    a, b = as_expression(left), as_expression(right)
    larger = binary("maximum", a, b)
    rest = unary("log", unary("exp", a - larger) + unary("exp", b - larger))
    return binary("+", larger, rest, _written("logaddexp", a, b))


def polyval(coefficients: Any, value: Any) -> Expression:
    """By Horner's rule, with the highest power first."""
    is_listed = isinstance(coefficients, list | tuple)
    x, p = as_expression(value), coefficients if is_listed else as_expression(coefficients)
    result = x * 0
    for coefficient in p if is_listed else np.atleast_1d(p):
        result = result * x + coefficient
    return made(result.node, result.shape, f"polyval(..., {x.text})", [result], result.axes)
