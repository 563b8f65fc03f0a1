"""What each kind of node computes, in CasADi's terms, for a whole batch of nodes at once."""

from collections.abc import Callable
from functools import partial
from math import log
from typing import NamedTuple

import casadi as ca
import numpy as np

from equilib._support.arrays import Indices
from equilib.model.algebra import graphs
from equilib.model.algebra.graphs import Graph
from equilib.model.algebra.nodes import SYMBOLS, Node

_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_TINY = 1e-300  # Stands for 0 under a logarithm.


def _xlogy(x: Graph, y: Graph) -> Graph:
    """0 where x is 0. The slope in x stays log(y), so entropy still repels from 0."""
    undefined = ca.logic_and(x == 0, y <= 0)
    return x * ca.log(y * (1 - undefined) + _TINY * undefined)


# Under numpy's and scipy's names.
SMOOTH: dict[str, Callable[..., Graph]] = {
    **{f: getattr(ca, f) for f in ("exp", "expm1", "log", "log1p", "log10", "sqrt", "erf")},
    **{f: getattr(ca, f) for f in _TRIGONOMETRIC},
    **{f"arc{f}": getattr(ca, f"a{f}") for f in _TRIGONOMETRIC},
    "log2": lambda x: ca.log(x) / log(2),
    "exp2": lambda x: ca.exp(x * log(2)),
    "cbrt": lambda x: ca.sign(x) * ca.fabs(x) ** (1 / 3),
    "reciprocal": lambda x: 1 / x,
    "expit": lambda x: (1 + ca.tanh(x / 2)) / 2,
}
_BINARY = {
    **{"+": ca.OP_ADD, "-": ca.OP_SUB, "*": ca.OP_MUL, "/": ca.OP_DIV, "**": ca.OP_POW},
    **{"maximum": ca.OP_FMAX, "minimum": ca.OP_FMIN, "arctan2": ca.OP_ATAN2, "hypot": ca.OP_HYPOT},
}
_ENTRYWISE = {
    **SMOOTH,
    **{name: partial(ca.MX.binary, code) for name, code in _BINARY.items()},
    **{"abs": ca.fabs, "sign": ca.sign, "floor": ca.floor, "ceil": ca.ceil},
    "negative": lambda x: -x,
    "xlogy": _xlogy,
}


class Terms(NamedTuple):
    """Those of a long sum."""

    nodes: list[Node]
    signs: list[float]


def computed(nodes: list[Node], operands: list[Graph], sums: dict[Node, Terms]) -> Graph:
    """The nodes' entries, end to end, from those of their operands."""
    first = nodes[0]
    if first.op in SYMBOLS:
        return graphs.stacked([node.data.graph for node in nodes])
    if first in sums:
        return _sums(nodes, [sums[node].signs for node in nodes], *operands)
    if first.op == "total":
        return _totals(nodes, *operands)
    if first.op == "linear":
        return _block_diagonal(nodes, *operands)
    if first.op == "product":
        return _product(first, operands)
    if first.op == "power":
        return graphs.filled(ca.MX.binary(ca.OP_POW, operands[0], ca.MX(first.data)))
    result = graphs.filled(_ENTRYWISE[first.op](*operands))
    # CasADi simplifies (x + s) - x to the scalar s, and does not broadcast it again.
    return ca.repmat(result, first.size) if len(nodes) == 1 and result.is_scalar() else result


def _sums(nodes: list[Node], signs: list[list[float]], terms: Graph) -> Graph:
    if len(nodes) == 1:
        columns = ca.reshape(terms, nodes[0].size, len(signs[0]))
        return graphs.filled(ca.mtimes(columns, graphs.constant(np.array(signs[0]))))
    sizes, counts = np.array([node.size for node in nodes]), [len(each) for each in signs]
    lengths, tops = sizes.repeat(counts), _starts(sizes).repeat(counts)
    columns = np.arange(lengths.sum())
    rows = columns + (tops - _starts(lengths)).repeat(lengths)
    values = np.repeat([sign for each in signs for sign in each], lengths)
    return graphs.times(rows, columns, values, int(sizes.sum()), terms)


def _totals(nodes: list[Node], operand: Graph) -> Graph:
    lengths = [node.operands[0].size for node in nodes]
    if len({*lengths}) == 1:
        return graphs.filled(ca.sum1(ca.reshape(operand, lengths[0], len(nodes))).T)
    return graphs.scatter(operand, np.arange(len(nodes)).repeat(lengths), len(nodes))


def _block_diagonal(nodes: list[Node], operand: Graph) -> Graph:
    heights, widths = np.array([(node.size, node.operands[0].size) for node in nodes]).T
    rows, columns, values = (np.concatenate([node.data[k] for node in nodes]) for k in range(3))
    counts = [len(node.data[0]) for node in nodes]
    rows, columns = rows + _starts(heights).repeat(counts), columns + _starts(widths).repeat(counts)
    return graphs.times(rows, columns, values, int(heights.sum()), operand)


def _product(node: Node, operands: list[Graph]) -> Graph:
    """CasADi stores by columns and numpy by rows, so its matrices are our transposes."""
    (rows, inner, columns), left, right = node.data
    a = ca.reshape(operands[0], inner, rows) if left is None else graphs.transposed(left)
    b = ca.reshape(operands[-1], columns, inner) if right is None else graphs.transposed(right)
    return graphs.filled(ca.vec(ca.mtimes(b, a)))


def _starts(lengths: Indices) -> Indices:
    return lengths.cumsum() - lengths
