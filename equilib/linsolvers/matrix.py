"""The matrix of a VI's optimality conditions, which every Newton system shares."""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Matrix, Vector, contiguous, require_length
from equilib._support.csr import INDEX, Csr, multiply_rows, multiply_through
from equilib._support.jit import monomorphic_kernel
from equilib._support.thread_pool import MAX_CHUNKS, parallel_map

_THREADED_FROM = 200_000  # Entries. A smaller product is done before another thread has woken.


class KKTMatrix:
    """The bordered matrix of W = D + U V' and the constraint rows C:

        [ D  -C'  U ]    n variables
        [ C   0   0 ]    m multipliers
        [-V'  0   0 ]    r aggregates

    A Newton system adds a positive diagonal, which is 1 on the aggregates, so that they equal V'x.
    Rows and aggregates stay unknowns because eliminating them would couple every pair of players.

    Parameters
    ----------
    entries : the whole matrix, by rows
    n, m : the numbers of variables and of multipliers
    """

    def __init__(self, entries: Csr, n: int, m: int) -> None:
        self.entries, self.n, self.m = entries, n, m
        self.size = entries.width
        self.r = self.size - n - m
        self._extended = np.empty(self.size)

    @staticmethod
    def of(D: Csr, U: Csr, V: Csr, C: Csr) -> "KKTMatrix":
        n, m = D.width, C.height
        size = n + m + U.width
        entries = len(D.values) + len(U.values) + len(V.values) + 2 * len(C.values)
        out = Csr.blank(size, size, entries)
        # Blocks with their corners, from left to right, so that each row's columns come sorted.
        blocks = (
            (D, 0, 0, False),
            (C, 0, n, True),
            (U, 0, n + m, False),
            (C, n, 0, False),
            (V, n + m, 0, True),
        )
        _assemble(blocks, out)
        return KKTMatrix(out, n, m)

    def tocsr(self, diagonal: Vector | None = None) -> Matrix:
        """The matrix, plus diag(diagonal), for scipy. Do not write to it.

        Parameters
        ----------
        diagonal : one entry for each row; none by default
        """
        return self._scipy if diagonal is None else self._scipy + sp.diags_array(diagonal)

    @cached_property
    def _scipy(self) -> Matrix:
        return self.entries.to_scipy()

    def mirrored(self) -> "KKTMatrix":
        """The same matrix for W'. It is the transpose, between two changes of sign by `flip`."""
        entries = self.entries.transposed()
        across = np.repeat(np.arange(self.size) < self.n, np.diff(entries.starts))
        entries.values[across != (entries.columns < self.n)] *= -1
        return KKTMatrix(entries, self.n, self.m)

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
        """[[W, -C'], [C, 0]] z, for z of length n + m.

        Parameters
        ----------
        z : the variables, and then the multipliers
        """
        require_length("z", z, self.n + self.m)
        out = np.empty(len(z))
        if len(self.entries.values) < _THREADED_FROM:
            multiply_through(self.entries, contiguous(z), self._extended, out)
            return out
        extended = self._extended
        extended[: len(z)] = z
        aggregates, others = self._row_ranges
        parallel_map(
            multiply_rows, [(self.entries, extended, extended[a:b], a) for a, b in aggregates]
        )
        extended[len(z) :] *= -1
        parallel_map(multiply_rows, [(self.entries, extended, out[a:b], a) for a, b in others])
        return out

    @cached_property
    def _row_ranges(self) -> list[list[tuple[int, int]]]:
        """Ranges of rows with equally many entries: of the aggregates, and of all others."""
        starts, kept = self.entries.starts, self.n + self.m
        ranges = []
        for first, last in ((kept, self.size), (0, kept)):
            count = min(MAX_CHUNKS, 2 * (1 + (starts[last] - starts[first]) // _THREADED_FROM))
            cuts = np.searchsorted(starts, np.linspace(starts[first], starts[last], count + 1))
            ranges.append(list(pairwise(sorted({first, last, *cuts.clip(first, last).tolist()}))))
        return ranges


def flip(vector: Vector, n: int) -> Vector:
    """A copy in which all but the first n entries are negated."""
    return np.concatenate([vector[:n], -vector[n:]])


@monomorphic_kernel
def _assemble(blocks: tuple[tuple[Csr, int, int, bool], ...], out: Csr) -> None:
    """Place each block at its corner; a flagged one transposed and negated."""
    cursor, columns, values = out.starts[1:], out.columns, out.values
    for block, top, _, transposed in blocks:
        counts = cursor[top:]
        if transposed:
            for entry in range(block.starts[-1]):
                counts[block.columns[entry]] += 1
        else:
            for i in range(len(block.starts) - 1):
                counts[i] += block.starts[i + 1] - block.starts[i]
    total = 0
    for row in range(len(cursor)):
        cursor[row], total = total, total + cursor[row]
    for block, top, left, transposed in blocks:
        slots = cursor[top:]
        for i in range(len(block.starts) - 1):
            entry, end = block.starts[i], block.starts[i + 1]
            while transposed and entry < end:
                j = block.columns[entry]
                columns[slots[j]], values[slots[j]] = left + i, -block.values[entry]
                slots[j] += 1
                entry += INDEX(1)
            if not transposed:
                slot = slots[i]
                while entry < end:
                    columns[slot], values[slot] = left + block.columns[entry], block.values[entry]
                    slot, entry = slot + INDEX(1), entry + INDEX(1)
                slots[i] = slot


@monomorphic_kernel
def _copy_block(matrix: Csr, top: int, left: int, out: Vector) -> None:
    starts, columns, values, _ = matrix
    for i in range(out.shape[0]):
        row = out[i]
        for entry in range(starts[top + i], starts[top + i + 1]):
            j = columns[entry] - left
            if j >= len(row):
                break
            if j >= 0:
                row[j] = values[entry]
