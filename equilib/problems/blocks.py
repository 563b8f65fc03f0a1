"""Assembling one sparse matrix from very many small blocks, without a scipy call for each."""

from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, Matrix, Vector, as_matrix, as_numbers
from equilib.errors import InvalidProblem


@lru_cache(maxsize=64)
def constant(value: float, size: int) -> Vector:
    """Players often share a scalar, and may share its array, since nothing writes to it."""
    return np.array(value).repeat(size)


def as_block(name: str, value: Any, rows: int | None, columns: int | None) -> Matrix:
    """A matrix, or a flat array that holds a diagonal. None leaves a dimension open.

    A scalar is a multiple of the identity. Entries are checked later, all blocks at once.
    """
    if isinstance(value, float) and (rows == columns or None in (rows, columns)):
        return constant(value, rows or columns or 1)
    if type(value) is not np.ndarray and sp.issparse(value):
        block = as_matrix(name, value)
    else:
        block = as_numbers(name, value)
        if block.ndim == 0:
            block = block.repeat(rows or columns or 1)
    shape = block_shape(block)
    if len(shape) != 2 or rows not in (None, shape[0]) or columns not in (None, shape[1]):
        wanted = ", ".join("any" if size is None else str(size) for size in (rows, columns))
        raise InvalidProblem(f"{name} has shape {shape}, but must have shape ({wanted}).")
    return block


def block_shape(block: Matrix) -> tuple[int, ...]:
    return block.shape * 2 if block.ndim == 1 else block.shape


class Blocks:
    """Blocks with their corners in a larger matrix. Overlapping entries add up."""

    def __init__(self) -> None:
        # Each list runs row, column, block, row, ...: tuples would keep the garbage collector busy.
        self._diagonal: list[Any] = []
        self._dense: list[Any] = []
        self._sparse: list[Any] = []

    def add(self, row: int, column: int, block: Matrix) -> None:
        if block.ndim == 1:
            self._diagonal += row, column, block
        elif type(block) is np.ndarray:
            self._dense += row, column, block
        else:
            self._sparse += row, column, block

    def matrix(self, height: int, width: int) -> Matrix:
        parts: list[tuple[Any, Any, Any]] = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
        if self._diagonal:
            row, column, position, blocks = _entry_positions(self._diagonal)
            parts.append((row + position, column + position, np.concatenate(blocks)))
        if self._dense:
            row, column, position, blocks = _entry_positions(self._dense)
            widths = np.repeat([b.shape[1] for b in blocks], [b.size for b in blocks])
            values = np.concatenate(blocks, axis=None)
            filled = np.flatnonzero(values)
            local_rows, local_columns = np.divmod(position[filled], widths[filled])
            parts.append((row[filled] + local_rows, column[filled] + local_columns, values[filled]))
        if self._sparse:
            row, column, _, blocks = _entry_positions(self._sparse)
            local_rows = np.concatenate(
                [np.arange(b.shape[0]).repeat(np.diff(b.indptr)) for b in blocks]
            )
            local_columns = np.concatenate([b.indices for b in blocks])
            parts.append(
                (row + local_rows, column + local_columns, np.concatenate([b.data for b in blocks]))
            )
        rows, columns, values = (np.concatenate(part) for part in zip(*parts, strict=True))
        places = rows.astype(np.int32), columns.astype(np.int32)
        matrix = sp.csr_array((values, places), shape=(height, width))
        matrix.eliminate_zeros()
        return matrix


def _entry_positions(placed: list[Any]) -> tuple[Indices, Indices, Indices, Any]:
    """For each stored entry, its block's corner and its position in the block; and the blocks."""
    rows, columns, blocks = placed[0::3], placed[1::3], placed[2::3]
    counts = np.array([block.size for block in blocks])
    position = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.repeat(rows, counts), np.repeat(columns, counts), position, blocks
