"""Jacobians by finite differences, which never step outside the bounds."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, Matrix, Vector, require_memory
from equilib._support.csr import Csr
from equilib._support.jit import allocating_kernel

_RELATIVE_STEP = float(np.sqrt(np.finfo(float).eps))


def finite_differences(
    F: Callable[[Vector], Vector],
    x: Vector,
    lb: Vector,
    ub: Vector,
    pattern: Matrix | None = None,
    groups: Indices | None = None,
) -> Matrix:
    """The Jacobian of F at x: dense, or with a CSR `pattern` and its `column_groups`, sparse."""
    n = len(x)
    if pattern is None or groups is None:
        require_memory(4.0 * n * n, "A dense Jacobian", "Give a jacobian or its sparsity.")
        groups = np.arange(n)
    here, ahead, behind = F(x), _stepped(x, lb, ub, +1), _stepped(x, lb, ub, -1)
    slopes = np.zeros((n, n) if pattern is None else pattern.nnz)
    rows = None if pattern is None else pattern.tocoo().row
    for group in range(int(groups.max()) + 1):
        members = groups == group
        for target in (ahead, behind):  # F may be undefined on one side.
            change = F(np.where(members, target, x)) - here
            if np.isfinite(change).all():
                break
        step = np.where(target == x, np.inf, target - x)
        if pattern is None:
            slopes[:, group] = change / step[group]
        else:
            entries = members[pattern.indices]
            slopes[entries] = change[rows[entries]] / step[pattern.indices[entries]]  # type: ignore[index]
    if pattern is None:
        return slopes
    return sp.csr_array((slopes, pattern.indices, pattern.indptr), shape=(n, n))


def _stepped(x: Vector, lb: Vector, ub: Vector, sign: int) -> Vector:
    """x moved a little along `sign`, or the other way where a bound leaves more room there."""
    typical = min(1.0, float(np.abs(x).max())) or 1.0
    step = sign * _RELATIVE_STEP * np.maximum(np.abs(x), typical)
    forward, backward = np.clip(x + step, lb, ub), np.clip(x - step, lb, ub)
    return np.where(2 * np.abs(forward - x) >= np.abs(backward - x), forward, backward)


def column_groups(pattern: Matrix) -> Indices:
    """A group for each column, such that columns of one group share no row."""
    rows = Csr.of(pattern)
    return _colour_greedily(rows, rows.transposed())


@allocating_kernel
def _colour_greedily(by_row: Csr, by_column: Csr) -> Indices:
    n = by_row.width
    groups, barred_for = np.zeros(n, np.int64), np.zeros(n + 1, np.int64)
    for column in range(n):
        for row in by_column.columns[by_column.starts[column] : by_column.starts[column + 1]]:
            for other in by_row.columns[by_row.starts[row] : by_row.starts[row + 1]]:
                if other < column:
                    barred_for[groups[other]] = column + 1
        while barred_for[groups[column]] == column + 1:
            groups[column] += 1
    return groups
