"""The matrix of a VI's optimality conditions, which every Newton system shares."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from equilib._arrays import Indices, Matrix, Vector
from equilib._csr import INDEX, Csr, multiply_rows
from equilib._jit import kernel


class KKTMatrix:
    """The bordered matrix of W = D + U V' and the constraint rows C:

        [ D  -C'  U ]    n variables
        [ C   0   0 ]    m multipliers
        [-V'  0   0 ]    r aggregates

    A Newton system adds a positive diagonal, which is 1 on the aggregates, so that they equal V'x.
    Rows and aggregates stay unknowns because eliminating them would couple every pair of players.
    """

    def __init__(self, entries: Csr, n: int, m: int) -> None:
        self.entries, self.n, self.m = entries, n, m
        self.size = entries.width
        self.r = self.size - n - m

    @staticmethod
    def of(D: Csr, U: Csr, V: Csr, C: Csr) -> "KKTMatrix":
        size = D.width + C.height + U.width
        return KKTMatrix(Csr(*_assemble(D, U, V, C), size), D.width, C.height)

    def tocsr(self, diagonal: Vector | None = None) -> Matrix:
        """The matrix, plus diag(diagonal), for scipy. Do not write to it."""
        return self._scipy if diagonal is None else self._scipy + sp.diags_array(diagonal)

    @cached_property
    def _scipy(self) -> Matrix:
        return self.entries.to_scipy()

    def shifted(self, diagonal: Vector) -> Callable[[Vector], Vector]:
        """The product with the matrix plus diag(diagonal), as a function."""
        diagonal = diagonal.copy()
        return lambda z: self.entries.times(z) + diagonal * z

    def block(self, rows: range, columns: range) -> Vector:
        """A block, as a new dense array."""
        out = np.zeros((len(rows), len(columns)))
        _copy_block(self.entries, rows.start, columns.start, out)
        return out

    def toarray(self) -> Vector:
        """[[W, -C'], [C, 0]] as a new dense array, with the aggregates eliminated."""
        kept, aggregates = range(self.n + self.m), range(self.n + self.m, self.size)
        out = self.block(kept, kept)
        if self.r:
            out -= self.block(kept, aggregates) @ self.block(aggregates, kept)
        return out

    def times(self, z: Vector) -> Vector:
        """[[W, -C'], [C, 0]] z, for z of length n + m."""
        out = np.empty(len(z))
        if self.r:
            z = np.concatenate([z, np.empty(self.r)])
            aggregates = z[len(out) :]
            multiply_rows(self.entries, z, aggregates, len(out))
            np.negative(aggregates, out=aggregates)
        multiply_rows(self.entries, z, out, 0)
        return out


@kernel
def _assemble(D: Csr, U: Csr, V: Csr, C: Csr) -> tuple[Indices, Indices, Vector]:
    n, m = D.width, len(C.starts) - 1
    size = n + m + U.width
    total = len(D.values) + len(U.values) + len(V.values) + 2 * len(C.values)
    cursor, columns, values = np.zeros(size + 2, INDEX), np.empty(total, INDEX), np.empty(total)
    # Blocks with their corners, from left to right so that columns come sorted. Those with a
    # minus sign are transposed.
    blocks = (
        (D, 0, 0, False),
        (C, 0, n, True),
        (U, 0, n + m, False),
        (C, n, 0, False),
        (V, n + m, 0, True),
    )
    for block, top, _, transposed in blocks:
        counts = cursor[top + 2 :]
        if transposed:
            for entry in range(block.starts[-1]):
                counts[block.columns[entry]] += 1
        else:
            for i in range(len(block.starts) - 1):
                counts[i] += block.starts[i + 1] - block.starts[i]
    for row in range(size):
        cursor[row + 2] += cursor[row + 1]
    for block, top, left, transposed in blocks:
        slots = cursor[top + 1 :]
        for i in range(len(block.starts) - 1):
            if transposed:
                for entry in range(block.starts[i], block.starts[i + 1]):
                    j = block.columns[entry]
                    columns[slots[j]], values[slots[j]] = left + i, -block.values[entry]
                    slots[j] += 1
            else:
                slot = slots[i]
                for entry in range(block.starts[i], block.starts[i + 1]):
                    columns[slot], values[slot] = left + block.columns[entry], block.values[entry]
                    slot += 1
                slots[i] = slot
    return cursor[: size + 1], columns, values


@kernel
def _copy_block(matrix: Csr, top: int, left: int, out: Vector) -> None:
    for i in range(out.shape[0]):
        for entry in range(matrix.starts[top + i], matrix.starts[top + i + 1]):
            j = matrix.columns[entry] - left
            if 0 <= j < out.shape[1]:
                out[i, j] = matrix.values[entry]
