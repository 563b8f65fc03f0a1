"""A linear map of a large product with a constant matrix, as one small map of the other factor.

    sum over i, j of W[i, j] (A X)[i, j]  =  sum over k, j of (A'W)[k, j] X[k, j]

The left side costs a node for each multiplication in A X, and the right one for each entry of X.
"""

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, Vector
from equilib.model.algebra.nodes import Node

MANY = 100_000  # Multiplications. A tape takes longer over so many than a call to numpy does.


def multiplications(product: Node) -> int:
    (rows, inner, columns), left, right = product.data
    if left is not None:
        return int(left.nnz * columns)
    return int(rows * inner * columns if right is None else right.nnz * rows)


def linear_map(operand: Node, size: int, entries: tuple[Indices, Indices, Vector]) -> Node:
    """A matrix with these rows, columns and values, times the operand."""
    if path := path_to_large_product(operand):
        operand, entries = _fused(path, *entries)
    return Node("linear", (operand,), size, operand.degree, entries)


def path_to_large_product(node: Node) -> list[Node]:
    """Through indexing and constant factors; or empty, if there is none."""
    path = [node]
    while True:
        if node.op == "gather" or node.op == "negative":
            node = node.first
        elif node.op == "*" and "constant" in (node.first.op, node.operands[1].op):
            node = node.operands[node.first.op == "constant"]
        else:
            is_large = node.op == "product" and node.second is None and multiplications(node) > MANY
            return path if is_large else []
        path.append(node)


def _fused(
    path: list[Node], rows: Indices, columns: Indices, values: Vector
) -> tuple[Node, tuple[Indices, Indices, Vector]]:
    for node in path[:-1]:
        if node.op == "gather":
            columns = np.atleast_1d(node.data)[columns]
        elif node.op == "negative":
            values = -values
        else:
            factor, other = node.operands[:: 1 if node.first.op == "constant" else -1]
            values = values * factor.data[columns * (factor.size > 1)]
            columns = columns * (other.size > 1)
    (height, inner, width), left, right = path[-1].data
    i, j = np.divmod(columns, width)
    summed, kept, count, matrix = (i, j, width, left) if right is None else (j, i, height, right.T)
    pairs, places = np.unique(rows * count + kept, return_inverse=True)
    weights = sp.csr_array((values, (places, summed)), (len(pairs), matrix.shape[0]))
    found = (weights @ matrix).tocoo()
    (rows, kept), k = np.divmod(pairs[found.row], count), found.col.astype(int)
    columns = k * width + kept if right is None else kept * inner + k
    return path[-1].first, (rows, columns, found.data)
