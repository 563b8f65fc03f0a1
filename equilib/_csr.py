"""Sparse rows as bare arrays, for the kernels: on small problems scipy's checks cost the most."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from equilib._arrays import Indices, Matrix, Vector
from equilib._jit import kernel

# Unsigned indices spare numba its test for negative ones.
INDEX = np.uint32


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
            return Csr(*_compress(matrix, keep_zeros), matrix.shape[1])
        starts, columns = _unsigned(matrix.indptr), _unsigned(matrix.indices)
        return Csr(starts, columns, matrix.data, int(matrix.shape[1]))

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
        return Csr(*_transpose(self), self.height)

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
    starts = starts[first:]
    for row in range(len(out)):
        start, end = starts[row], starts[row + 1]
        total = 0.0
        if end - start >= 16 and columns[end - 1] - columns[start] + start + 1 == end:
            # An unbroken run of columns, as in a dense matrix, needs no indices and vectorises.
            run, window = values[start:end], x[columns[start] :]
            for k in range(len(run)):
                total += run[k] * window[k]
        else:
            for entry in range(start, end):
                total += values[entry] * x[columns[entry]]
        out[row] = total


@kernel
def _compress(matrix: Vector, keep_zeros: bool) -> tuple[Indices, Indices, Vector]:
    height, width = matrix.shape
    starts = np.zeros(height + 1, INDEX)
    columns, values = np.empty(matrix.size, INDEX), np.empty(matrix.size)
    count = 0
    for row in range(height):
        for column in range(width):
            if keep_zeros or matrix[row, column] != 0:
                columns[count], values[count] = column, matrix[row, column]
                count += 1
        starts[row + 1] = count
    return starts, columns[:count], values[:count]


@kernel
def _transpose(matrix: Csr) -> tuple[Indices, Indices, Vector]:
    starts, columns, values, width = matrix
    cursor = np.zeros(width + 2, INDEX)
    for entry in range(starts[-1]):
        cursor[columns[entry] + 2] += 1
    for column in range(width):
        cursor[column + 2] += cursor[column + 1]
    rows, moved = np.empty(len(values), INDEX), np.empty(len(values))
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            slot = cursor[columns[entry] + 1]
            rows[slot], moved[slot] = row, values[entry]
            cursor[columns[entry] + 1] += 1
    return cursor[: width + 1], rows, moved
