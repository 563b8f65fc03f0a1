"""Sparse rows as bare arrays, for the kernels: on small problems scipy's checks cost the most."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, Matrix, Vector, contiguous
from equilib._support.jit import kernel, monomorphic_kernel
from equilib._support.memory import require_indices

# Unsigned indices spare numba its test for negative ones.
INDEX = np.uint32
_LONG_ROW = 16  # Entries. A shorter row is done before a vectorised loop has been set up.
_NO_ENTRIES = np.empty(0, INDEX), np.empty(0)
_REMEDY = "Keep any low-rank part in a LowRankUpdate."


class Csr(NamedTuple):
    """A matrix by rows, with sorted indices and no duplicates."""

    starts: Indices
    columns: Indices
    values: Vector
    width: int

    @staticmethod
    def of(matrix: Matrix, keep_zeros: bool = False) -> "Csr":
        """From a dense array, whose zeros are dropped by default, or a canonical csr_array."""
        if isinstance(matrix, np.ndarray):
            if not matrix.size:
                return Csr(np.zeros(len(matrix) + 1, INDEX), *_NO_ENTRIES, matrix.shape[1])
            out = Csr.blank(len(matrix), matrix.shape[1], matrix.size)
            return out.cut(_compress(contiguous(matrix), keep_zeros, out))
        require_indices(len(matrix.data), "This matrix", _REMEDY)
        starts, columns = _unsigned(matrix.indptr), _unsigned(matrix.indices)
        return Csr(starts, columns, matrix.data, int(matrix.shape[1]))

    @staticmethod
    def blank(height: int, width: int, entries: int) -> "Csr":
        """Space for a kernel to fill. numpy asks for large pages, which numba does not."""
        require_indices(entries, "This matrix", _REMEDY)
        return Csr(np.zeros(height + 1, INDEX), np.empty(entries, INDEX), np.empty(entries), width)

    def cut(self, entries: int) -> "Csr":
        """Without the space that was not needed."""
        return Csr(self.starts, self.columns[:entries], self.values[:entries], self.width)

    @property
    def height(self) -> int:
        return len(self.starts) - 1

    def to_scipy(self) -> Matrix:
        """A csr_array that shares this matrix's memory."""
        arrays = self.values, self.columns.view(np.int32), self.starts.view(np.int32)
        return sp.csr_array(arrays, shape=(self.height, self.width))

    def times(self, x: Vector) -> Vector:
        out = np.empty(self.height)
        multiply_rows(self, x, out, 0)
        return out

    def transposed(self) -> "Csr":
        out = Csr.blank(self.width, self.height, len(self.columns))
        _transpose(self, out)
        return out

    def above(self, other: "Csr") -> "Csr":
        """This matrix stacked on top of `other`."""
        if other.height == 0:
            return self
        return Csr(
            np.concatenate([self.starts[:-1], other.starts + self.starts[-1]]),
            np.concatenate([self.columns, other.columns]),
            np.concatenate([self.values, other.values]),
            self.width,
        )

    def same_pattern(self, other: "Csr") -> bool:
        return np.array_equal(self.starts, other.starts) and np.array_equal(
            self.columns, other.columns
        )


def _unsigned(indices: Indices) -> Indices:
    return indices.view(INDEX) if indices.dtype == np.int32 else indices.astype(INDEX)


@kernel
def multiply_rows(matrix: Csr, x: Vector, out: Vector, first: int) -> None:
    """Fill `out` with the products of `x` and the rows from `first` on."""
    starts, columns, values, _ = matrix
    starts, one, row = starts[first:], np.uint64(1), np.uint64(0)
    while row < np.uint64(len(out)):
        start, end = np.uint64(starts[row]), np.uint64(starts[row + one])
        length, total = end - start, 0.0
        if length >= _LONG_ROW and columns[end - one] - columns[start] + one == length:
            # An unbroken run of columns, as in a dense matrix, needs no indices and vectorises.
            run, window = values[start:end], x[columns[start] :]
            for k in range(len(run)):
                total += run[k] * window[k]
        elif length >= _LONG_ROW and row + 1 < len(out) and starts[row + 2] - end == length:
            # Shared rows come in like pairs that read the same cache lines: take two at once.
            following = 0.0
            while start < end:
                total += values[start] * x[columns[start]]
                following += values[start + length] * x[columns[start + length]]
                start += one
            out[row], total, row = total, following, row + one
        else:
            while start < end:
                total += values[start] * x[columns[start]]
                start += one
        out[row] = total
        row += one


@monomorphic_kernel
def multiply_through(matrix: Csr, z: Vector, extended: Vector, out: Vector) -> None:
    """The first rows' products with z, extended by the negated products of the last rows.

    For a KKTMatrix, those are the aggregates V'x.
    """
    for i in range(len(z)):
        extended[i] = z[i]
    extra = extended[len(z) :]
    multiply_rows(matrix, extended, extra, len(z))
    for k in range(len(extra)):
        extra[k] = -extra[k]
    multiply_rows(matrix, extended, out, len(z) - len(out))  # A literal 0 would compile it again.


@monomorphic_kernel
def _compress(matrix: Vector, keep_zeros: bool, out: Csr) -> int:
    count = 0
    for row in range(matrix.shape[0]):
        for column in range(matrix.shape[1]):
            if keep_zeros or matrix[row, column] != 0:
                out.columns[count], out.values[count] = column, matrix[row, column]
                count += 1
        out.starts[row + 1] = count
    return count


@kernel
def _transpose(matrix: Csr, out: Csr) -> None:
    starts, columns, values, width = matrix
    cursor = out.starts[1:]  # Each row's start, until it has moved on to the row's end.
    for entry in range(starts[-1]):
        cursor[columns[entry]] += 1
    total = 0
    for column in range(width):
        cursor[column], total = total, total + cursor[column]
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            slot = cursor[columns[entry]]
            out.columns[slot], out.values[slot] = row, values[entry]
            cursor[columns[entry]] += 1
