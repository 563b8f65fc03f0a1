"""What a factorisation will cost, and which columns are cheaper in dense fronts.

Costs are rough nanoseconds for one factorisation and the solves that go with it. Only their ratios
matter: BLAS multiplies some ten times faster than a loop over indices does.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Mask, Vector
from equilib._support.jit import inner_kernel, kernel
from equilib._support.thread_pool import MAX_CHUNKS
from equilib.linsolvers.elimination.graph import Tree

DENSE_PRODUCT = 0.07  # For one multiply-add.
_SPARSE_PRODUCT = 0.7  # Likewise, through indices.
_DENSE_ENTRY = 3.0  # For one entry of the factors, mostly in the solves.
_SPARSE_ENTRY = 8.0  # Likewise, through indices.
COLUMN = 15.0  # Setting up the loops over one column.
FRONT_ENTRY = 0.8  # Clearing an entry of a front, and handing it on.
_FRONT = 400.0  # Setting up one front.
_LEAST_PIECE = 4e5  # Work that is worth waking a thread for.


class Split(NamedTuple):
    """For each column of a tree; and one more entry, for a parent of all roots."""

    heavy: Mask  # It is in a front, and then so is its parent.
    joined: Mask  # It is in the same front as its parent.
    work: Vector  # That of its whole subtree.

    @staticmethod
    def of(tree: Tree) -> "Split":
        size = len(tree.parent) + 1
        split = Split(np.zeros(size, bool), np.zeros(size, bool), np.zeros(size))
        _choose(tree, split, np.zeros((2, size)), np.zeros((2, size), np.int32))
        # A large subtree of light columns cannot be shared out, unless its top becomes a front.
        large = split.work > split.piece
        if np.count_nonzero(large > split.heavy) * _FRONT < split.cost / 20:
            split.heavy[large] = True
        return split

    @property
    def cost(self) -> float:
        return float(self.work[-1])

    @property
    def piece(self) -> float:
        """The work to hand to a thread at a time."""
        return max(self.cost / MAX_CHUNKS, _LEAST_PIECE)


@inner_kernel
def _dense(count: float) -> float:
    return COLUMN + count * (_DENSE_ENTRY + DENSE_PRODUCT * count)


@kernel
def _choose(tree: Tree, split: Split, sums: Vector, chains: Indices) -> None:
    """Dynamic programming up the tree: each subtree's cost if its top is light, and if heavy."""
    parent, counts, size = tree.parent, tree.counts, len(tree.parent)
    heavy, joined, work = split
    if_light, if_heavy, width, fullest = sums[0], sums[1], chains[0], chains[1]
    for j in range(size):
        if fullest[parent[j]] == 0 or counts[j] >= counts[fullest[parent[j]] - 1]:
            fullest[parent[j]] = j + 1
    for j in range(size):
        p, count = parent[j], float(counts[j])
        above, own_front = counts[p] + 1.0 if p < size else 0.0, _FRONT + FRONT_ENTRY * count**2
        width[j] += 1
        # Joining pads the front's columns with zeros, but saves handing it on.
        padding = width[j] * (_dense(above + width[j] / 2) - _dense(count + width[j] / 2))
        if p < size and fullest[p] == j + 1 and padding < own_front:
            joined[j], width[p], own_front = True, width[j], padding
        sparse = COLUMN + count * (_SPARSE_ENTRY + _SPARSE_PRODUCT * count)
        # Just below a front, a well-filled column joins a panel, which BLAS multiplies out.
        attached = if_light[j] + min(sparse, _dense(above) + _SPARSE_ENTRY * count / 2)
        in_front = if_heavy[j] + _dense(count) + own_front
        heavy[j], work[j] = in_front < attached, min(in_front, attached)
        if_light[p] += if_light[j] + sparse
        if_heavy[p] += work[j]
    heavy[size], work[size] = True, if_heavy[size]
    for j in range(size - 1, -1, -1):
        heavy[j] &= heavy[parent[j]]
