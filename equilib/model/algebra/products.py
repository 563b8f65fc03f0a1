"""Matrix products and other contractions. A constant factor stays sparse."""

from collections import Counter
from collections.abc import Hashable, Sequence
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.lib.array_utils import normalize_axis_tuple

from equilib._support.arrays import as_matrix
from equilib.errors import InvalidProblem
from equilib.model.algebra import nodes
from equilib.model.algebra.alignment import aligned, axes_for
from equilib.model.algebra.arithmetic import binary
from equilib.model.algebra.expression import Expression
from equilib.model.algebra.fusion import linear_map
from equilib.model.algebra.nodes import Node
from equilib.model.algebra.operands import as_expression, as_factor, constant_text, made, taken
from equilib.model.algebra.reductions import total

Keys = Sequence[Hashable]  # One for each axis. Axes with the same key run together.


def matmul(left: Any, right: Any) -> Expression:
    if sp.issparse(left) or sp.issparse(right):
        return _with_sparse(left, right)
    a, b = as_expression(left), as_expression(right)
    text = f"{as_factor(a)} @ {as_factor(b)}"
    if not (a.shape and b.shape):
        raise _misfit(text, a, b)
    if max(a.ndim, b.ndim) <= 2 and not (a.axes or b.axes):
        return _plain(a, b, text)
    ours = [*range(2 - a.ndim, 0), *["row", "inner"][-min(a.ndim, 2) :]]
    theirs = [*range(2 - b.ndim, 0), *["inner", "column"][: b.ndim]]
    result = [
        *range(2 - max(a.ndim, b.ndim), 0),
        *["row"] * (a.ndim > 1),
        *["column"] * (b.ndim > 1),
    ]
    return _contracted([a, b], [ours, theirs], result, text, exact=["inner"])


def _misfit(text: str, *operands: Any) -> InvalidProblem:
    shapes = " and ".join(str(x.shape) for x in operands)
    return InvalidProblem(f"In `{text}`, the shapes {shapes} do not fit together.")


def _plain(a: Expression, b: Expression, text: str) -> Expression:
    """Of vectors and matrices, by position."""
    if a.shape[-1] != b.shape[0]:
        raise _misfit(text, a, b)
    sizes = prod(a.shape[:-1]), b.shape[0], prod(b.shape[1:])
    left = a.node.data.reshape(sizes[:2]) if a.node.op == "constant" else a.node
    right = b.node.data.reshape(sizes[1:]) if b.node.op == "constant" else b.node
    return made(_product(left, right, sizes), a.shape[:-1] + b.shape[1:], text, (a, b))


def _with_sparse(left: Any, right: Any) -> Expression:
    is_left = sp.issparse(left)
    matrix, x = (left, as_expression(right)) if is_left else (right, as_expression(left))
    a, b = (matrix, x) if is_left else (x, matrix)
    name = constant_text(matrix.shape)
    text = f"{name} @ {as_factor(x)}" if is_left else f"{as_factor(x)} @ {name}"
    if x.ndim > 2:
        return matmul(*(side.toarray() if side is matrix else side for side in (a, b)))
    if not x.ndim or a.shape[-1] != b.shape[0]:
        raise _misfit(text, a, b)
    sizes = prod(a.shape[:-1]), b.shape[0], prod(b.shape[1:])
    numbers = as_matrix("A matrix", matrix.reshape(sizes[:2] if is_left else sizes[1:]))
    node = _product(numbers, x.node, sizes) if is_left else _product(x.node, numbers, sizes)
    kept, plain = x.axes[1:] if is_left else x.axes[:-1], (None,) * (matrix.ndim - 1)
    axes = ((*plain, *kept) if is_left else (*kept, *plain)) if any(kept) else ()
    return made(node, a.shape[:-1] + b.shape[1:], text, [x], axes)


def _product(left: Any, right: Any, sizes: tuple[int, int, int]) -> Node:
    """Each factor is a node or a matrix of numbers. `sizes` are rows, inner and columns."""
    rows, inner, columns = sizes
    factors = tuple(factor for factor in (left, right) if isinstance(factor, Node))
    if not rows * inner * columns:
        return nodes.constant(np.zeros(rows * columns))
    if not factors:
        return nodes.constant(left @ right)
    degree = sum(factor.degree for factor in factors)
    if len(factors) == 2 and rows == 1 == columns:
        return Node("total", (Node("*", factors, inner, degree),), 1, degree)
    if len(factors) == 1 and (columns if factors[0] is right else rows) == 1:
        matrix = left if factors[0] is right else right.T
        if sp.issparse(matrix):
            entries = matrix.tocoo()
            data = entries.row.astype(int), entries.col.astype(int), entries.data
        else:
            data = *(places := matrix.nonzero()), matrix[places]
        return linear_map(factors[0], rows * columns, data)
    constants = (None if isinstance(f, Node) else sp.csr_array(f) for f in (left, right))
    return Node("product", factors, rows * columns, degree, (sizes, *constants))


def _contracted(
    operands: Sequence[Expression], keys: Sequence[Keys], result: Keys, text: str, exact: Keys = ()
) -> Expression:
    """The sum of products over every key that the result lacks. `exact` keys do not broadcast."""
    ordered, common = aligned(operands, keys, text)
    lengths: dict[Hashable, int] = {}
    for x, its_keys in zip(ordered, keys, strict=True):
        for key, length in zip(its_keys, x.shape, strict=True):
            known = lengths.setdefault(key, length)
            if known != length and (key in exact or 1 not in (known, length)):
                raise _misfit(text, *operands)
            lengths[key] = length if known == 1 else known
    waiting = [_distinct(x, list(k), lengths, text) for x, k in zip(ordered, keys, strict=True)]
    x, ours = waiting.pop(0)
    while waiting:
        y, theirs = waiting.pop(0)
        needed = {*result, *(key for _, later in waiting for key in later)}
        x, ours = _pair(
            *_summed(x, ours, {*needed, *theirs}), *_summed(y, theirs, {*needed, *ours}), needed
        )
    x, ours = _summed(x, ours, {*result})
    shape = tuple(lengths[key] for key in result)
    places = np.broadcast_to(_laid_out(x, ours, result).places, shape)
    return taken(_laid_out(x, ours, result), places, text, axes_for(common, result, shape))


def _distinct(
    x: Expression, keys: list[Hashable], lengths: dict[Hashable, int], text: str
) -> tuple[Expression, list[Hashable]]:
    """With no labels, the diagonal of any repeated key, and no axis that is only broadcast."""
    unique = list(dict.fromkeys(keys))
    try:
        places = np.einsum(x.places, [unique.index(key) for key in keys], range(len(unique)))
    except ValueError:
        raise _misfit(text, x) from None
    kept = [key for key, length in zip(unique, places.shape, strict=True) if length == lengths[key]]
    return taken(x, places.reshape([lengths[key] for key in kept]), x.text), kept


def _summed(x: Expression, keys: Keys, needed: set[Hashable]) -> tuple[Expression, list[Hashable]]:
    gone = tuple(k for k, key in enumerate(keys) if key not in needed)
    return total(x, gone) if gone else x, [key for key in keys if key in needed]


def _laid_out(x: Expression, keys: Keys, order: Keys) -> Expression:
    """With its axes in this order, and of length 1 where it has none."""
    places = x.places.transpose([keys.index(key) for key in order if key in keys])
    shape = [x.shape[keys.index(key)] if key in keys else 1 for key in order]
    return taken(x, places.reshape(shape), x.text)


def _pair(
    a: Expression, ours: Keys, b: Expression, theirs: Keys, needed: set[Hashable]
) -> tuple[Expression, list[Hashable]]:
    inner = [key for key in ours if key in theirs]
    rows, columns = ([key for key in keys if key not in inner] for keys in (ours, theirs))
    if not inner or needed.intersection(inner):
        order = [*ours, *columns]
        return _summed(_laid_out(a, ours, order) * _laid_out(b, theirs, order), order, needed)
    a, b = _laid_out(a, ours, rows + inner), _laid_out(b, theirs, inner + columns)
    tall, wide, deep = a.shape[: len(rows)], b.shape[len(inner) :], prod(b.shape[: len(inner)])
    a, b = (
        made(x.node, shape, x.text, [x])
        for x, shape in ((a, (prod(tall), deep)), (b, (deep, prod(wide))))
    )
    result = _plain(a, b, f"{as_factor(a)} @ {as_factor(b)}")
    return made(result.node, tall + wide, result.text, [result]), rows + columns


def einsum(subscripts: Any, *values: Any) -> Expression:
    if not isinstance(subscripts, str):
        raise InvalidProblem("On expressions, np.einsum needs its subscripts as one string.")
    operands = [as_expression(value) for value in values]
    text = f"einsum({subscripts!r}, {', '.join(x.text for x in operands)})"
    try:  # numpy checks the subscripts.
        np.einsum(subscripts, *(np.ones((1,) * x.ndim) for x in operands))
    except ValueError as error:
        raise InvalidProblem(f"In `{text}`: {error}") from None
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    keys = [_keys(word, x.ndim) for word, x in zip(inputs.split(","), operands, strict=True)]
    if not arrow:
        once = [key for key, count in Counter(inputs).items() if count == 1 and key.isalpha()]
        output = "..." + "".join(sorted(once))
    dots = max(sum(isinstance(key, int) for key in its_keys) for its_keys in keys)
    return _contracted(operands, keys, _keys(output, len(output.replace(".", "")) + dots), text)


def _keys(word: str, ndim: int) -> Keys:
    before, _, after = word.partition("...")
    return [*before, *range(len(before) + len(after) - ndim, 0), *after]


def tensordot(left: Any, right: Any, axes: Any = 2, name: str = "tensordot") -> Expression:
    a, b = as_expression(left), as_expression(right)
    text = f"{name}({a.text}, {b.text})"
    ours, theirs = axes if np.iterable(axes) else (range(-axes, 0), range(axes))
    try:
        ours, theirs = normalize_axis_tuple(ours, a.ndim), normalize_axis_tuple(theirs, b.ndim)
        inner = dict(zip(theirs, ours, strict=True))
    except ValueError:
        raise _misfit(text, a, b) from None
    keys = range(a.ndim), [inner.get(k, a.ndim + k) for k in range(b.ndim)]
    result = [key for key in (*keys[0], *keys[1]) if key not in ours]
    return _contracted([a, b], keys, result, text, exact=ours)


def dot(left: Any, right: Any) -> Expression:
    dimensions = np.ndim(left), np.ndim(right)
    if dimensions[1] > 2:
        return tensordot(left, right, ([-1], [-2]) if dimensions[0] else 0, "dot")
    return matmul(left, right) if min(dimensions) else binary("*", left, right)


def inner(left: Any, right: Any) -> Expression:
    a, b = as_expression(left), as_expression(right)
    return tensordot(a, b, ([-1], [-1]) if a.ndim and b.ndim else 0, "inner")


def vdot(left: Any, right: Any) -> Expression:
    a, b = as_expression(left), as_expression(right)
    return tensordot(a, b, a.ndim, "vdot") if a.shape == b.shape else matmul(a.ravel(), b.ravel())


def outer(left: Any, right: Any) -> Expression:
    return tensordot(as_expression(left).ravel(), as_expression(right).ravel(), 0, "outer")


def kron(left: Any, right: Any) -> Expression:
    a, b = as_expression(left), as_expression(right)
    ours, theirs = np.kron(a.places, b.places * 0 + 1), np.kron(a.places * 0 + 1, b.places)
    return binary("*", taken(a, ours, a.text), taken(b, theirs, b.text))
