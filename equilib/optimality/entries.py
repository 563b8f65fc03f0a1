"""Sparse matrices as lists of entries. On small games, scipy's checks would cost the most."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, Mask, Matrix, Vector
from equilib._support.csr import Csr
from equilib._support.jit import library
from equilib.problems.operators import factors, own_blocks


class Entries(NamedTuple):
    """Row by row, and in order within a row."""

    rows: Indices
    columns: Indices
    values: Vector

    @staticmethod
    def of(matrix: Csr) -> "Entries":
        rows = np.arange(matrix.height).repeat(matrix.starts[1:] - matrix.starts[:-1])
        return Entries(rows, matrix.columns.astype(int), matrix.values)

    def where(self, kept: Mask | Indices | slice) -> "Entries":
        return Entries(self.rows[kept], self.columns[kept], self.values[kept])

    def scaled(self, by_column: Vector, by_row: Vector | None = None) -> "Entries":
        values = self.values * by_column[self.columns]
        return self._replace(values=values if by_row is None else by_row[self.rows] * values)

    def of_rows(self, kept: Mask) -> "Entries":
        """With the rows numbered anew."""
        rows, columns, values = self.where(kept[self.rows])
        return Entries(kept.cumsum()[rows] - 1, columns, values)

    def lengths(self, height: int) -> Vector:
        return np.sqrt(np.bincount(self.rows, self.values**2, height))

    def block(self, rows: slice, columns: slice) -> Vector:
        """Dense. These rows have no entries in other columns."""
        out = np.zeros((rows.stop - rows.start, columns.stop - columns.start))
        own = self.where(slice(*self.rows.searchsorted([rows.start, rows.stop])))
        out[own.rows - rows.start, own.columns - columns.start] = own.values
        return out

    def to_scipy(self, height: int, width: int) -> Matrix:
        starts = self.rows.searchsorted(np.arange(height + 1)).astype(np.int32)
        return sp.csr_array((self.values, self.columns.astype(np.int32), starts), (height, width))


def multiplied_out(D: Matrix, U: Matrix, V: Matrix) -> Csr:
    """D + U V'."""
    if not U.shape[1]:
        return Csr.of(D)
    whole = sp.csr_array(sp.csr_array(D) + sp.csr_array(U) @ sp.csr_array(V).T)
    whole.sort_indices()
    return Csr.of(whole)


def own_entries(J: Matrix, owners: Indices) -> Entries:
    """Those that join two variables of one owner. A variable whose owner is -1 has none."""
    D, U, V = factors(J)
    if U.shape[1]:  # With an owner of its own, each of those variables fills nothing in.
        apart = np.where(owners < 0, owners.max() + 1 + np.arange(len(owners)), owners)
        D, U, V = factors(own_blocks(J, apart))
    found = Entries.of(multiplied_out(D, U, V))
    whose = owners[found.rows]
    return found.where((whose == owners[found.columns]) & (whose >= 0) & (found.values != 0))


def kkt_solver(
    H: Entries, C: Entries, shape: tuple[int, int], slack: float
) -> Callable[..., Vector]:
    """Solves [[H, C'], [C, -slack I]], where C has this shape. Entries of H may come twice."""
    m, n = shape
    below, last = n + C.rows, np.arange(n, n + m)
    rows = np.concatenate([H.rows, below, C.columns, last])
    columns = np.concatenate([H.columns, C.columns, below, last])
    values = np.concatenate([H.values, C.values, C.values, np.full(m, -slack)])
    order = columns.argsort(kind="stable")
    starts = columns[order].searchsorted(np.arange(n + m + 1)).astype(np.int32)
    matrix = sp.csc_array((values[order], rows[order].astype(np.int32), starts), (n + m, n + m))
    solve: Callable[..., Vector] = library("scipy.sparse.linalg").splu(matrix).solve
    return solve
