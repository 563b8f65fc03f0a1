"""The assembly tree of a multifrontal factorisation (Duff and Reid, 1983), and its threads' jobs.

A front is a small dense matrix. It sums the updates of the sparse columns below it and the
contribution blocks of its children. It then eliminates its own pivots, and the Schur complement
is its contribution block. Where a front has very many sparse columns below it, they are dealt out
to accumulators, so that threads can share them: children with the same rows, and no pivots.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib._support.jit import inner_kernel, monomorphic_kernel
from equilib.linsolvers.elimination.costs import FRONT_ENTRY, THREADING_OVERHEAD, Split
from equilib.linsolvers.elimination.graph import Tree

BLOCK = 48  # Columns in one matrix product: enough for BLAS's full speed, few enough for the cache.
# In grains of work. Jobs that lie within this range keep threads about equally busy.
_LEAST_JOB, _LARGEST_JOB = 0.7, 2.0


class Fronts(NamedTuple):
    """Children come before their parents. The last front is empty, and the parent of all roots.

    Each front owns consecutive slots of the work vectors: one for each of its sparse columns from
    `first`, one for each pivot from `base`, and then one for each row of its contribution block.
    """

    parent: Indices
    last_child: Indices  # Or -1;
    sibling: Indices  # and from each child, the one before.
    first: Indices
    base: Indices
    pivots: Indices  # How many it has,
    size: Indices  # and how many rows in all.
    panel_start: Indices  # Where its dense columns of the factors begin.
    front_start: Indices  # Where it is assembled, in the stack;
    contribution_start: Indices  # and where it leaves its contribution block.
    sequence: Indices  # Not by front: the fronts in the order of the jobs.


class _Workspace(NamedTuple):
    """The first four are by front, and the others by column."""

    work: Vector  # Of its subtree.
    sparse_columns: Indices
    accumulators: Indices
    dealt: Indices  # The work that its accumulators have been given so far.
    sparse_work: Vector  # Of the sparse columns below it and below those merged with it.
    merged_pivots: Vector  # How many columns are merged with it, from below.


def find_fronts(tree: Tree, split: Split) -> tuple[Fronts, Indices, Indices, int]:
    """The fronts; each column's front; where each job starts in the sequence; the stack's size.

    The jobs are independent of each other, except that the last comes after them all.
    """
    size, grain = len(tree.parent), split.grain
    most = np.count_nonzero(split.in_front) + int(2 * split.cost / grain) + 2
    table, front_of = np.zeros((len(Fronts._fields), most), np.int64), np.empty(size + 1, np.int32)
    space = _Workspace(np.zeros(most), *np.zeros((3, most), np.int64), *np.zeros((2, size + 1)))
    count = _build_tree(tree, split, grain, Fronts(*table), front_of, space)
    fronts, job_starts = Fronts(*table[:, :count].copy()), np.zeros(count + 2, np.int64)
    jobs, stack = _schedule(fronts, space.work[:count], grain, job_starts)
    return fronts, front_of, job_starts[: jobs + 1], stack


@monomorphic_kernel
def _build_tree(
    tree: Tree, split: Split, grain: float, fronts: Fronts, front_of: Indices, space: _Workspace
) -> int:
    """Return the number of fronts."""
    count = _number_fronts(tree, split, grain, fronts, front_of, space)
    parent, (in_front, merged, subtree_work) = tree.parent, split
    for j in range(len(parent) - 1, -1, -1):
        s = above = front_of[parent[j]]
        if in_front[j] and not merged[j]:
            fronts.parent[front_of[j]] = above
            continue
        if not in_front[j] and in_front[parent[j]] and space.accumulators[above]:
            filled = int(space.dealt[above] / space.work[above - 1])
            s = above - 1 - min(space.accumulators[above] - 1, filled)
            space.dealt[above] += int(subtree_work[j])
        front_of[j] = s
        space.sparse_columns[s] += not in_front[j]
    slot = 0
    for s in range(count):
        fronts.first[s], fronts.base[s] = slot, slot + space.sparse_columns[s]
        fronts.last_child[s], slot = -1, fronts.base[s] + fronts.size[s]
    for s in range(count - 1):
        above = fronts.parent[s]
        fronts.sibling[s], fronts.last_child[above] = fronts.last_child[above], s
    return count


@inner_kernel
def _number_fronts(
    tree: Tree, split: Split, grain: float, fronts: Fronts, front_of: Indices, space: _Workspace
) -> int:
    """Make a front at the last column of each, just after its accumulators. Count them all."""
    parent, (in_front, merged, subtree_work), size = tree.parent, split, len(tree.parent)
    sparse_work, merged_pivots, count = space.sparse_work, space.merged_pivots, 0
    for j in range(size + 1):
        if not in_front[j]:
            sparse_work[parent[j]] += subtree_work[j] if in_front[parent[j]] else 0.0
        elif j < size and merged[j]:
            sparse_work[parent[j]] += sparse_work[j]
            merged_pivots[parent[j]] = merged_pivots[j] + 1
        else:
            pivots = int(merged_pivots[j]) + (j < size)
            rows = pivots + (tree.counts[j] if j < size else 0)
            share = max(grain, FRONT_ENTRY / THREADING_OVERHEAD * rows**2)
            accumulators = int(sparse_work[j] / share + 0.5) if sparse_work[j] > 1.5 * share else 0
            front_of[j] = s = count + accumulators
            for a in range(count, s):
                fronts.parent[a], fronts.size[a] = s, rows
                space.work[a] = sparse_work[j] / accumulators
            fronts.parent[s], fronts.pivots[s], fronts.size[s] = -1, pivots, rows
            space.work[s], space.accumulators[s], count = subtree_work[j], accumulators, s + 1
    return count


@monomorphic_kernel
def _schedule(fronts: Fronts, work: Vector, grain: float, job_starts: Indices) -> tuple[int, int]:
    """Small subtrees go into jobs, whole; the last job is the top of the tree.

    Return the number of jobs, and the size of the stack.
    """
    parent, root, largest = fronts.parent, len(work) - 1, _LARGEST_JOB * grain
    placed, jobs, load = 0, 0, 0.0
    for on_top in (False, True):
        for s in range(root + 1):
            too_large = work[s] > largest and fronts.last_child[s] >= 0
            if on_top == (work[root] < largest or too_large or s == root):
                fronts.sequence[placed], placed = s, placed + 1
                if not on_top and (work[parent[s]] > largest or parent[s] == root):
                    load += work[s]
                    if load > _LEAST_JOB * grain:
                        job_starts[jobs + 1], jobs, load = placed, jobs + 1, 0.0
        if placed > job_starts[jobs]:
            job_starts[jobs + 1], jobs = placed, jobs + 1
    return jobs, _allocate_stack(fronts, job_starts[: jobs + 1])


@inner_kernel
def _allocate_stack(fronts: Fronts, job_starts: Indices) -> int:
    """Each job has its own part. A front is followed by BLOCK rows of scratch space."""
    size, contribution_start, peak = fronts.size, fronts.contribution_start, 0
    for job in range(len(job_starts) - 1):
        top = bottom = peak
        for s in fronts.sequence[job_starts[job] : job_starts[job + 1]]:
            fronts.front_start[s], child = top, fronts.last_child[s]
            peak = max(peak, top + size[s] * (size[s] + BLOCK))
            while child >= 0:  # Children of the same job lie on top, and are used up.
                if contribution_start[child] >= bottom:
                    top = min(top, contribution_start[child])
                child = fronts.sibling[child]
            contribution_start[s], top = top, top + (size[s] - fronts.pivots[s]) ** 2
        peak += 1
    return peak
