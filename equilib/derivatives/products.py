"""Products with a KKT matrix or its transpose, and its principal submatrices.

With the aggregates last, the entries are [[E, U], [-V', 0]], and they stand for M = E + U V'.
Beside each product M z comes |E| |z| + |U| |V'| |z|: the terms that its rounding is relative to.
"""

import numpy as np

from equilib._support.arrays import Indices, Mask, Vector
from equilib._support.csr import INDEX, Csr
from equilib._support.jit import kernel
from equilib.linsolvers.matrix import KKTMatrix


def product(matrix: KKTMatrix, z: Vector, transposed: bool = False) -> tuple[Vector, Vector]:
    """M z or M' z, and the sum of the magnitudes of each entry's terms."""
    out, terms = np.zeros(matrix.size), np.zeros(matrix.size)
    (_multiply_transposed if transposed else _multiply)(matrix.entries, z, out, terms)
    return out[: len(z)], terms[: len(z)]


def submatrix(matrix: KKTMatrix, kept: Mask) -> KKTMatrix:
    """The rows and columns of these unknowns, and of all aggregates, without stored zeros."""
    n, m = (int(np.count_nonzero(part)) for part in np.split(kept, [matrix.n]))
    kept = np.concatenate([kept, np.ones(matrix.r, bool)])
    size = n + m + matrix.r
    out = Csr.blank(size, size, len(matrix.entries.values))
    count = _select(matrix.entries, kept, np.cumsum(kept, dtype=INDEX), out)
    return KKTMatrix(out.cut(count), n, m)


@kernel
def _multiply(matrix: Csr, z: Vector, out: Vector, terms: Vector) -> None:
    starts, columns, values, size = matrix
    kept = len(z)
    for first, last in ((kept, size), (0, kept)):
        for i in range(first, last):
            total = magnitude = 0.0
            for entry in range(starts[i], starts[i + 1]):
                j, value = columns[entry], values[entry]
                if j < kept:
                    total, magnitude = total + value * z[j], magnitude + abs(value * z[j])
                else:
                    total, magnitude = total - value * out[j], magnitude + abs(value) * terms[j]
            out[i], terms[i] = total, magnitude


@kernel
def _multiply_transposed(matrix: Csr, z: Vector, out: Vector, terms: Vector) -> None:
    starts, columns, values, size = matrix
    for i in range(size):
        factor, magnitude = (z[i], abs(z[i])) if i < len(z) else (-out[i], terms[i])
        if magnitude != 0:
            for entry in range(starts[i], starts[i + 1]):
                j, value = columns[entry], values[entry]
                out[j] += value * factor
                terms[j] += abs(value) * magnitude


@kernel
def _select(matrix: Csr, kept: Mask, rank: Indices, out: Csr) -> int:
    """`rank` counts the kept unknowns from 1. Return the number of entries."""
    starts, columns, values, size = matrix
    count = 0
    for i in range(size):
        if kept[i]:
            for entry in range(starts[i], starts[i + 1]):
                j = columns[entry]
                if kept[j] and values[entry] != 0:
                    out.columns[count], out.values[count] = rank[j] - 1, values[entry]
                    count += 1
            out.starts[rank[i]] = count
    return count
