"""Pivoting free variables out of a box-constrained LCP, even where their own block is singular.

A principal pivot swaps some variables with their equations. It changes no solution, and keeps a
monotone problem monotone (Cottle, Pang and Stone, The linear complementarity problem, 1992). On the
block B, with the rest R, it replaces M by

    [ M_BB^-1        -M_BB^-1 M_BR             ]
    [ M_RB M_BB^-1   M_RR - M_RB M_BB^-1 M_BR  ].
"""

import numpy as np
import scipy.linalg

from equilib._support.arrays import Indices, Mask, Vector

_SINGULAR = 1e-10  # Relative to the largest pivot, as in the pivoting itself.
_BUNCH_PARLETT = 0.64  # Their choice between blocks of one and two best limits growth.


class WithoutFreeVariables:
    """The LCP of M z + q over a box, as the LCP of `matrix` u + `offset` over `lower` <= u.

    Free variables that no pivot could remove keep a `lower` of minus infinity.
    """

    def __init__(self, M: Vector, q: Vector, lower: Vector, upper: Vector) -> None:
        # First measure each variable from a bound, and give any other bound a multiplier.
        self._moving = moving = np.flatnonzero(lower < upper)
        self._origin = np.where(lower > -np.inf, lower, np.where(upper < np.inf, upper, 0.0))
        self._sign = sign = np.where(self._origin == upper, -1.0, 1.0)[moving]
        width = (upper - lower)[moving]
        caps = np.eye(len(moving))[width < np.inf]
        signed = sign[:, None] * M[np.ix_(moving, moving)] * sign
        matrix = np.block([[signed, caps.T], [-caps, np.zeros((len(caps),) * 2)]])
        offset = np.r_[sign * (M @ self._origin + q)[moving], width[width < np.inf]]
        free = np.r_[np.isinf(lower[moving]) & np.isinf(upper[moving]), np.zeros(len(caps), bool)]
        self._table, self._swapped = np.c_[matrix, offset], np.zeros(len(offset), bool)
        while len(block := _pivot_block(self._table[:, :-1], free, ~self._swapped)):
            self._swap(block)
        # A free variable's equation is now the column, and stays at zero.
        self._kept = kept = np.flatnonzero(~(free & self._swapped))
        self.matrix, self.offset = self._table[np.ix_(kept, kept)], self._table[kept, -1]
        self.lower = np.where(free[kept], -np.inf, 0.0)

    def _swap(self, block: Indices) -> None:
        table, inverse = self._table, np.linalg.inv(self._table[np.ix_(block, block)])
        rows, columns = -inverse @ table[block], table[:, block]
        table += columns @ rows
        table[block], table[:, block] = rows, columns @ inverse
        table[np.ix_(block, block)], self._swapped[block] = inverse, True

    def point(self, u: Vector) -> Vector:
        """The z that u stands for."""
        given = np.zeros(len(self._swapped))
        given[self._kept] = u
        steps = np.where(self._swapped, self._table @ np.r_[given, 1.0], given)
        z = self._origin.copy()
        z[self._moving] += self._sign * steps[: len(self._moving)]
        return z


def _pivot_block(M: Vector, free: Mask, unswapped: Mask) -> Indices:
    """A nonsingular principal block that holds free variables, with few others; or none.

    Blocks of one and two always serve for a monotone M. Otherwise all that is left is tried.
    """
    waiting, rest = np.flatnonzero(free & unswapped), np.flatnonzero(unswapped)
    if not len(waiting):
        return waiting
    least = _SINGULAR * abs(M).max()
    if _is_regular(M, waiting, least):
        return waiting
    diagonal = abs(M[waiting, waiting])
    pairs = M[np.ix_(waiting, rest)] * M[np.ix_(rest, waiting)].T
    pairs = np.sqrt(abs(np.outer(M[waiting, waiting], M[rest, rest]) - pairs))
    pairs[waiting[:, None] == rest] = 0.0
    if diagonal.max() > max(least, _BUNCH_PARLETT * pairs.max()):
        return waiting[[diagonal.argmax()]]
    if pairs.max() > max(least, np.sqrt(_SINGULAR) * diagonal.max()):
        first, second = np.unravel_index(pairs.argmax(), pairs.shape)
        return np.array([waiting[first], rest[second]])
    return rest if _is_regular(M, rest, least) else rest[:0]


def _is_regular(M: Vector, block: Indices, least: float) -> bool:
    triangle = scipy.linalg.qr(M[np.ix_(block, block)], mode="r", pivoting=True)[0]
    return bool(abs(triangle[-1, -1]) > least)
