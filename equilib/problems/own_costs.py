"""The diagonal blocks of a game's W: each is the Hessian of one player's own cost.

For W = D + U V', player i's block is D[i, i] + U[i] V[i]'. Three tests of its convexity follow each
other, from the cheapest: whether it is a sum of squares by its form; Cholesky's elimination, if it
is small; and a sparse factorisation.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, Mask, Matrix, Vector
from equilib._support.csr import Csr
from equilib._support.jit import allocating_kernel, inner_kernel, kernel
from equilib.errors import InvalidProblem
from equilib.problems.operators import diagonal_block, factors, scale_rows
from equilib.problems.players import Players
from equilib.problems.spectrum import exceeds, is_symmetric

_SMALL = 500  # Up to this size, dense elimination is quicker than a call to a sparse one.
# Negative curvature that is allowed, relative to the diagonal: for data that passed through
# float32, and for the rounding of the test itself.
SLIGHT, STRICT = 1e-6, 1e-12
_EXACT = 1e-14  # What a product and a quotient can round.
_CONVEX, _ASYMMETRIC, _NOT_CONVEX, _UNDECIDED = 0, 1, 2, 3


class _ColumnsOfV(NamedTuple):
    """A player's entries of V, as one linked list for each aggregate. Links are 1 + an entry."""

    head: Indices
    link: Indices
    row_of: Indices


def require_convex(W: Matrix, players: Players) -> Mask:
    """Refuse a player whose block is no Hessian of a convex cost. Return who only nearly passes."""
    nearly = ~convex_players(W, players, STRICT)
    if not (nearly.any() and (faults := _find_faults(W, players, SLIGHT)).any()):
        return nearly
    player = int(faults.nonzero()[0][0])
    start, stop = players.offsets[player : player + 2]
    name, block = players.names[player], f"W[{start}:{stop}, {start}:{stop}]"
    if faults[player] == _ASYMMETRIC:
        raise InvalidProblem(
            f"{block}, the block of {name!r}, is not symmetric, so it is the Hessian of no cost. "
            "Check sizes, or use AffineVI."
        )
    raise InvalidProblem(
        f"The own cost of {name!r} is not convex: its Hessian, {block}, has a negative eigenvalue."
    )


def convex_players(W: Matrix, players: Players, allowance: float = SLIGHT) -> Mask:
    """Whose blocks are Hessians of convex costs. W may go on beyond the last player's variables."""
    return _find_faults(W, players, allowance) == _CONVEX


def _find_faults(W: Matrix, players: Players, allowance: float) -> Indices:
    D, U, V = map(Csr.of, factors(W))
    faults = np.empty(len(players), np.int64)
    ratios, ratio_owners = np.zeros(V.width), np.zeros(V.width, np.int64)
    if _pass_sums_of_squares(D, U, V, players.offsets, ratios, ratio_owners, faults):
        _check_blocks(D, U, V, players.offsets, int(players.sizes.max()), allowance, faults)
    for player in (faults == _UNDECIDED).nonzero()[0].tolist():
        span = slice(*players.offsets[player : player + 2])
        faults[player] = _check_large_block(diagonal_block(W, span), allowance)
    return faults


def _check_large_block(block: Matrix, allowance: float) -> int:
    if not is_symmetric(block, SLIGHT):
        return _ASYMMETRIC
    D, U, V = factors(block)
    size = abs(D.diagonal()) + abs(sp.csr_array(U).multiply(V)).sum(axis=1)
    scale = 1 / np.sqrt(np.where(size > 0, size, 1.0))
    balanced = scale_rows(scale_rows(block, scale).T, scale)
    return _CONVEX if exceeds(balanced, -10 * allowance) else _NOT_CONVEX


def players_costs(W: Matrix, f: Vector, players: Players, x: Vector) -> Vector:
    """x_i'(W x + f)_i - x_i'W_ii x_i / 2 for each player i."""
    D, U, V = map(Csr.of, factors(W))
    return _costs(D, U, V, f, players.offsets, x)


@kernel
def _pass_sums_of_squares(
    D: Csr, U: Csr, V: Csr, offsets: Indices, ratios: Vector, owners: Indices, faults: Indices
) -> int:
    """Return how many blocks are left undecided."""
    left = 0
    for i in range(len(faults)):
        fine = _is_sum_of_squares(D, U, V, offsets[i], offsets[i + 1], ratios, owners)
        faults[i], left = _CONVEX if fine else _UNDECIDED, left + (not fine)
    return left


@allocating_kernel
def _check_blocks(
    D: Csr, U: Csr, V: Csr, offsets: Indices, largest: int, allowance: float, faults: Indices
) -> None:
    """Settle each undecided block that is diagonal or small."""
    block, size = np.zeros((min(largest, _SMALL), min(largest, _SMALL))), np.zeros(largest)
    link, row_of = np.empty(len(V.values), np.int64), np.empty(len(V.values), np.int64)
    lists = _ColumnsOfV(np.zeros(V.width, np.int64), link, row_of)
    for player in range(len(faults)):
        first, n = offsets[player], offsets[player + 1] - offsets[player]
        if faults[player] == _CONVEX:
            continue
        is_diagonal, fault = _assemble_block(D, U, V, first, n, allowance, lists, block, size)
        faults[player] = fault
        if not is_diagonal:
            faults[player] = _check_block(block, size, n, allowance) if n <= _SMALL else _UNDECIDED
            for i in range(n if n <= _SMALL else 0):
                for j in range(n):
                    block[i, j] = 0.0


@inner_kernel
def _assemble_block(
    D: Csr,
    U: Csr,
    V: Csr,
    first: int,
    n: int,
    allowance: float,
    lists: _ColumnsOfV,
    block: Vector,
    size: Vector,
) -> tuple[bool, int]:
    """Fill in `block` if it is small, and the `size` of each diagonal entry's terms.

    Return whether the block is diagonal, and the fault that it has if so.
    """
    (head, link, row_of), is_diagonal, fault = lists, True, _CONVEX
    for i in range(n):
        for entry in range(V.starts[first + i], V.starts[first + i + 1]):
            link[entry], row_of[entry] = head[V.columns[entry]], i
            head[V.columns[entry]] = entry + 1
    for i in range(n):
        diagonal = size[i] = 0.0
        for entry in range(D.starts[first + i], D.starts[first + i + 1]):
            j, term = D.columns[entry] - first, D.values[entry]
            if j == i:
                diagonal, size[i] = term, abs(term)
            elif 0 <= j < n:
                is_diagonal = False
                if n <= _SMALL:
                    block[i, j] = term
        for entry in range(U.starts[first + i], U.starts[first + i + 1]):
            other = head[U.columns[entry]] - 1
            while other >= V.starts[first] and (n <= _SMALL or is_diagonal):
                j, term = row_of[other], U.values[entry] * V.values[other]
                if j == i:
                    diagonal, size[i] = diagonal + term, size[i] + abs(term)
                else:
                    is_diagonal = False
                    if n <= _SMALL:
                        block[i, j] += term
                other = link[other] - 1
        if diagonal + allowance * size[i] < 0:
            fault = _NOT_CONVEX
        if n <= _SMALL:
            block[i, i] = diagonal
    return is_diagonal, fault


@inner_kernel
def _is_sum_of_squares(
    D: Csr, U: Csr, V: Csr, first: int, last: int, ratios: Vector, owners: Indices
) -> bool:
    """Whether the block of D is diagonal and >= 0, and each column of U is >= 0 times V's."""
    for i in range(first, last):
        if U.starts[i + 1] - U.starts[i] != V.starts[i + 1] - V.starts[i]:
            return False
        for entry in range(D.starts[i], D.starts[i + 1]):
            if first <= D.columns[entry] < last and (D.columns[entry] != i or D.values[entry] < 0):
                return False
        for k in range(U.starts[i + 1] - U.starts[i]):
            u, v, column = U.starts[i] + k, V.starts[i] + k, U.columns[U.starts[i] + k]
            ratio = U.values[u] / V.values[v]
            if owners[column] != last:
                owners[column], ratios[column] = last, ratio
            # This fails for a negative ratio too, and for one that is no number.
            if column != V.columns[v] or not abs(ratio - ratios[column]) <= _EXACT * ratio < np.inf:
                return False
    return True


@inner_kernel
def _check_block(block: Vector, size: Vector, n: int, allowance: float) -> int:
    """Test symmetry, then run Cholesky's elimination on the slightly shifted block."""
    for i in range(n):
        for j in range(i):
            gap = abs(block[i, j] - block[j, i])
            if gap > 0 and gap > SLIGHT * (abs(block[i, j]) + np.sqrt(size[i] * size[j])):
                return _ASYMMETRIC
    for k in range(n):
        pivot = block[k, k] + allowance * size[k]
        if pivot < 0:
            return _NOT_CONVEX
        for i in range(k + 1, n):
            if block[k, i] != 0:
                if pivot == 0:
                    return _NOT_CONVEX
                ratio, row, above = block[k, i] / pivot, block[i, i:n], block[k, i:n]
                for j in range(len(row)):  # From 0, so that it vectorises.
                    row[j] -= ratio * above[j]
    return _CONVEX


@allocating_kernel
def _costs(D: Csr, U: Csr, V: Csr, f: Vector, offsets: Indices, x: Vector) -> Vector:
    costs, aggregates, own = np.zeros(len(offsets) - 1), np.zeros(V.width), np.zeros(V.width)
    for i in range(len(x)):
        for entry in range(V.starts[i], V.starts[i + 1]):
            aggregates[V.columns[entry]] += V.values[entry] * x[i]
    for player in range(len(costs)):
        first, last = offsets[player], offsets[player + 1]
        for i in range(first, last):
            for entry in range(V.starts[i], V.starts[i + 1]):
                own[V.columns[entry]] += V.values[entry] * x[i]
        for i in range(first, last):
            unit_cost = f[i]
            for entry in range(D.starts[i], D.starts[i + 1]):
                j = D.columns[entry]
                unit_cost += D.values[entry] * x[j] * (0.5 if first <= j < last else 1.0)
            for entry in range(U.starts[i], U.starts[i + 1]):
                k = U.columns[entry]
                unit_cost += U.values[entry] * (aggregates[k] - own[k] / 2)
            costs[player] += unit_cost * x[i]
        for entry in range(V.starts[first], V.starts[last]):
            own[V.columns[entry]] = 0.0
    return costs
