"""Jacobians by finite differences, which never step outside the bounds.

    J[i, j] = (F(x + h e_j) - F(x))[i] / h,    with h = sqrt(eps) * lengths[j].

Rounding leaves an error of noise[i] / h, where the noise is eps times the size of F[i]'s terms.
Columns that share no row are stepped together (Curtis, Powell and Reid, 1974).
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, Mask, Matrix, Vector
from equilib._support.csr import Csr
from equilib._support.jit import allocating_kernel
from equilib._support.memory import require_memory

_RELATIVE_STEP = float(np.sqrt(np.finfo(float).eps))
_ROUNDING = 1e-15  # Of F, relative to its terms.
_RESOLVED = 1e-3  # A difference counts as seen if its relative error is below this.
_GROWTH = 1e4  # From one length of step to the next: half of the digits that a difference has.
_RETRIES = 4  # They span the sixteen digits that a float has.


def finite_differences(
    F: Callable[[Vector], Vector],
    x: Vector,
    lb: Vector,
    ub: Vector,
    pattern: Matrix | None = None,
    groups: Indices | None = None,
) -> Matrix:
    """The Jacobian of F at x: dense, or with a CSR `pattern` and its `column_groups`, sparse.

    Each step is a small share of a length: the variable's own size, unless F shows that to be off.
    """
    differences = _Differences(F, x, lb, ub, pattern, groups)
    typical, widest = min(1.0, float(abs(x).max())) or 1.0, _GROWTH * (ub - lb)
    tiny = (x != 0) & (abs(x) < _RESOLVED * typical)
    lengths = np.minimum(np.where(tiny, abs(x), np.maximum(abs(x), typical)), widest)
    quotients, (rows, columns) = differences.quotients(lengths, lb < ub), differences.coordinates
    noise = _ROUNDING * (
        abs(differences.value) + np.nan_to_num(abs(differences.matrix(quotients))) @ abs(x)
    )
    # A large x may be an offset, with F curving on a far smaller scale.
    if (far := lengths > _GROWTH).any() and not differences.predict(
        quotients, lengths / _GROWTH, noise
    ):
        return differences.matrix(
            np.where(far[columns], differences.quotients(lengths / _GROWTH, far), quotients)
        )
    # A short step may be lost in F's rounding. A longer one counts unless it is contradicted.
    for _ in range(_RETRIES):
        rounding_error = noise[rows] / (_RELATIVE_STEP * lengths[columns] + 1e-300)
        unresolved = (
            np.ones(len(x))
            @ differences.matrix(1.0 * (_RESOLVED * abs(quotients) > rounding_error))
            == 0
        )
        longer = np.minimum(np.maximum(unresolved * _GROWTH * lengths, typical), widest)
        if not (wanted := lengths < _RESOLVED * longer).any():
            break
        coarse = differences.quotients(longer, wanted)
        agrees = np.isfinite(coarse) & (
            (abs(coarse - quotients) <= rounding_error) | (quotients == 0)
        )
        quotients = np.where(wanted[columns] & agrees, coarse, quotients)
        lengths = np.where(wanted, longer, lengths)
    return differences.matrix(quotients)


class _Differences:
    """Differences of F around x. Quotients are a square array, or the entries of the pattern."""

    def __init__(
        self,
        F: Callable[[Vector], Vector],
        x: Vector,
        lb: Vector,
        ub: Vector,
        pattern: Matrix | None,
        groups: Indices | None,
    ) -> None:
        if pattern is None or groups is None:
            require_memory(
                6.0 * len(x) ** 2, "A dense Jacobian", "Give a jacobian or its sparsity."
            )
            groups = np.arange(len(x))
        self._F, self._x, self._lb, self._ub = F, x, lb, ub
        self._pattern, self._groups, self.value = pattern, groups, F(x)
        self.coordinates = (
            (np.s_[:, None], np.s_[None, :]) if pattern is None else pattern.tocoo().coords
        )

    def quotients(self, lengths: Vector, wanted: Mask) -> Vector:
        """For the wanted columns; the others are zero."""
        x, pattern, (rows, columns) = self._x, self._pattern, self.coordinates
        ahead, behind = self._stepped(lengths), self._stepped(-lengths)
        quotients = np.zeros((len(x),) * 2 if pattern is None else pattern.nnz)
        for group in np.unique(self._groups[wanted]):
            members = (self._groups == group) & wanted
            for target in (ahead, behind):  # F may be undefined on one side.
                change = self._F(np.where(members, target, x)) - self.value
                if np.isfinite(change).all():
                    break
            step = np.where(target == x, np.inf, target - x)
            if pattern is None:
                quotients[:, group] = change / step[group]
            else:
                ours = members[columns]
                quotients[ours] = change[rows][ours] / step[columns][ours]
        return quotients

    def predict(self, quotients: Vector, lengths: Vector, noise: Vector) -> bool:
        """Whether the quotients predict what F does over a step in all variables at once."""
        target, matrix = self._stepped(lengths), self.matrix(quotients)
        error = abs(self._F(target) - self.value - matrix @ (target - self._x))
        return bool((error <= _RESOLVED * abs(matrix) @ abs(target - self._x) + noise).all())

    def matrix(self, quotients: Vector) -> Matrix:
        if (pattern := self._pattern) is None:
            return quotients
        return sp.csr_array((quotients, pattern.indices, pattern.indptr), shape=pattern.shape)

    def _stepped(self, lengths: Vector) -> Vector:
        """x moved a little along `lengths`, or the other way where a bound leaves more room."""
        x, step = self._x, _RELATIVE_STEP * lengths
        forward, backward = (
            np.minimum(np.maximum(v, self._lb), self._ub) for v in (x + step, x - step)
        )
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
