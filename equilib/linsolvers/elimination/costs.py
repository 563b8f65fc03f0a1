"""What a factorisation will cost, and which columns are cheaper in dense fronts.

A column with c entries below its diagonal costs

    COLUMN + c (SPARSE_ENTRY + SPARSE_PRODUCT c)    as a sparse column,
    COLUMN + c (DENSE_ENTRY + DENSE_PRODUCT c)      as a pivot of a front,

and a front whose contribution block has c rows adds FRONT + FRONT_ENTRY c^2. These are rough
nanoseconds for one factorisation and its solves. Only their ratios matter: BLAS multiplies some
ten times faster than a loop over indices does.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Mask, Vector
from equilib._support.jit import inner_kernel, monomorphic_kernel
from equilib._support.thread_pool import MAX_CHUNKS
from equilib.linsolvers.elimination.graph import Tree

DENSE_PRODUCT = 0.07  # For one multiply-add.
_SPARSE_PRODUCT = 0.7  # Likewise, through indices.
_DENSE_ENTRY = 3.0  # For one entry of the factors, mostly in the solves.
_SPARSE_ENTRY = 8.0  # Likewise, through indices.
COLUMN = 15.0  # Setting up the loops over one column.
FRONT_ENTRY = 0.8  # Clearing an entry of a front, and adding it to the parent.
_FRONT = 400.0  # Setting up one front.
_LEAST_GRAIN = 4e5  # Work that is worth waking a thread for.
THREADING_OVERHEAD = 0.05  # The share of extra work that is accepted to let threads share it.


class Split(NamedTuple):
    """Sparse columns and fronts. By column of a tree, with one more for a parent of all roots."""

    in_front: Mask  # It is a pivot of a front, and then so is its parent.
    merged: Mask  # It is in the same front as its parent.
    work: Vector  # That of its whole subtree.

    @staticmethod
    def of(tree: Tree) -> "Split":
        size = len(tree.parent) + 1
        split = Split(np.zeros(size, bool), np.zeros(size, bool), np.zeros(size))
        _choose(tree, split, _Children(*np.zeros((2, size)), *np.zeros((2, size), np.int32)))
        # Threads cannot share a large subtree of sparse columns, unless its top becomes a front.
        large = split.work > split.grain
        if np.count_nonzero(large > split.in_front) * _FRONT < THREADING_OVERHEAD * split.cost:
            split.in_front[large] = True
        return split

    @property
    def cost(self) -> float:
        return float(self.work[-1])

    @property
    def grain(self) -> float:
        """The work to hand to a thread at a time."""
        return max(self.cost / MAX_CHUNKS, _LEAST_GRAIN)


class _Children(NamedTuple):
    """What each column learns from its children."""

    cost_if_sparse: Vector  # Of their subtrees, if the column is sparse;
    cost_if_in_front: Vector  # and if it is in a front.
    pivots: Indices  # In its front so far.
    fullest: Indices  # 1 + the child with the most entries, which alone may merge with it.


@inner_kernel
def _dense(count: float) -> float:
    return COLUMN + count * (_DENSE_ENTRY + DENSE_PRODUCT * count)


@monomorphic_kernel
def _choose(tree: Tree, split: Split, children: _Children) -> None:
    """Dynamic programming up the tree. Merging is the relaxed amalgamation of supernodes."""
    parent, counts, size = tree.parent, tree.counts, len(tree.parent)
    in_front, merged, work = split
    cost_if_sparse, cost_if_in_front, pivots, fullest = children
    for j in range(size):
        if fullest[parent[j]] == 0 or counts[j] >= counts[fullest[parent[j]] - 1]:
            fullest[parent[j]] = j + 1
    for j in range(size):
        p, count = parent[j], float(counts[j])
        above, own_front = counts[p] + 1.0 if p < size else 0.0, _FRONT + FRONT_ENTRY * count**2
        pivots[j] += 1
        # Merging pads the front's columns with zeros, but saves a contribution block.
        padding = pivots[j] * (_dense(above + pivots[j] / 2) - _dense(count + pivots[j] / 2))
        if p < size and fullest[p] == j + 1 and padding < own_front:
            merged[j], pivots[p], own_front = True, pivots[j], padding
        sparse = COLUMN + count * (_SPARSE_ENTRY + _SPARSE_PRODUCT * count)
        # Just below a front, a well-filled column joins its panel, which BLAS multiplies out.
        below_front = cost_if_sparse[j] + min(sparse, _dense(above) + _SPARSE_ENTRY * count / 2)
        as_pivot = cost_if_in_front[j] + _dense(count) + own_front
        in_front[j], work[j] = as_pivot < below_front, min(as_pivot, below_front)
        cost_if_sparse[p] += cost_if_sparse[j] + sparse
        cost_if_in_front[p] += work[j]
    in_front[size], work[size] = True, cost_if_in_front[size]
    for j in range(size - 1, -1, -1):
        in_front[j] &= in_front[parent[j]]
