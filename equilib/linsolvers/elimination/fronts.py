"""The fronts of a multifrontal factorisation (Duff and Reid, 1983), and who works on which.

A front is a small dense matrix. It gathers what the light columns below it and its child fronts
have left, eliminates its own pivots, and hands the rest on. Very many light columns are cut into
pieces, each with a front that has no pivots, so that threads can share them.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib._support.jit import kernel
from equilib.linsolvers.elimination.costs import FRONT_ENTRY, Split
from equilib.linsolvers.elimination.graph import Tree

BLOCK = 48  # Columns in one matrix product: enough for BLAS's full speed, few enough for the cache.


class Fronts(NamedTuple):
    """Children come before their parents. The last front is empty, and the parent of all roots.

    Each front has a stretch of slots: its light columns from `first`, its pivots from `base`, and
    then the rows that it hands on.
    """

    parent: Indices
    child: Indices  # The last one, or -1;
    sibling: Indices  # and from each child the one before.
    first: Indices
    base: Indices
    width: Indices  # The number of pivots,
    size: Indices  # and of rows in all.
    panel_at: Indices  # Where its dense columns begin, in the panels.
    built_at: Indices  # Where it is built, in the stack;
    left_at: Indices  # and where it leaves the rest for its parent.
    sequence: Indices  # Not by front: the fronts in the order of the jobs.


def find_fronts(tree: Tree, split: Split) -> tuple[Fronts, Indices, Indices, int]:
    """The fronts; each column's front; where each job starts in the sequence; the stack's size.

    The jobs are independent of each other, except that the last comes after them all.
    """
    size = len(tree.parent)
    most = np.count_nonzero(split.heavy) + int(2 * split.cost / split.piece) + 2
    table, front_of = np.zeros((len(Fronts._fields), most), np.int64), np.empty(size + 1, np.int32)
    work, scratch = np.zeros(most), np.zeros((2, size + 1))
    count = _assign(tree, split, split.piece, Fronts(*table), front_of, work, scratch)
    fronts, jobs = Fronts(*table[:, :count].copy()), np.zeros(count + 2, np.int64)
    count, stack = _schedule(fronts, work[:count], split.piece, jobs)
    return fronts, front_of, jobs[: count + 1], stack


@kernel
def _assign(
    tree: Tree,
    split: Split,
    piece: float,
    fronts: Fronts,
    front_of: Indices,
    work: Vector,
    scratch: Vector,
) -> int:
    """Number the fronts, and count their pivots, rows and light columns (in `first`)."""
    parent, (heavy, joined, subtree), size = tree.parent, split, len(tree.parent)
    attached, width, count = scratch[0], scratch[1], 0
    for j in range(size + 1):
        if not heavy[j]:
            attached[parent[j]] += subtree[j] if heavy[parent[j]] else 0.0
        elif j < size and joined[j]:
            attached[parent[j]] += attached[j]
            width[parent[j]] = width[j] + 1
        else:
            pivots = int(width[j]) + (j < size)
            rows = pivots + (tree.counts[j] if j < size else 0)
            share = max(piece, 20 * FRONT_ENTRY * rows**2)  # Each piece adds a front's worth.
            pieces = int(attached[j] / share + 0.5) if attached[j] > 1.5 * share else 0
            for s in range(count, count + pieces):
                fronts.parent[s], fronts.size[s], work[s] = (
                    count + pieces,
                    rows,
                    attached[j] / pieces,
                )
            front_of[j] = s = count + pieces
            fronts.width[s], fronts.size[s], work[s], count = pivots, rows, subtree[j], s + 1
            fronts.child[s], fronts.parent[s] = pieces, -1
    for j in range(size - 1, -1, -1):
        s = front_of[parent[j]]
        if heavy[j] and not joined[j]:
            fronts.parent[front_of[j]] = s
            continue
        if not heavy[j] and heavy[parent[j]] and fronts.child[s]:
            # `base` tallies the work dealt out so far.
            s -= 1 + min(fronts.child[s] - 1, int(fronts.base[s] / work[s - 1]))
            fronts.base[front_of[parent[j]]] += int(subtree[j])
        front_of[j] = s
        fronts.first[s] += not heavy[j]
    return count


@kernel
def _schedule(fronts: Fronts, work: Vector, piece: float, jobs: Indices) -> tuple[int, int]:
    """Give out slots, jobs and room in the stack. Return the counts of jobs and of that room."""
    parent, child, sibling, first, base, width, size, _, built_at, left_at, sequence = fronts
    count, slot, placed, job, load = len(parent), 0, 0, 0, 0.0
    for s in range(count):
        first[s], base[s], child[s] = slot, slot + first[s], -1
        slot = base[s] + size[s]
    for s in range(count - 1):
        sibling[s], child[parent[s]] = child[parent[s]], s
    # What has a small subtree goes into jobs, whole subtrees at a time.
    for on_top in (False, True):
        for s in range(count):
            if on_top == (
                work[-1] < 2 * piece or (work[s] > 2 * piece and child[s] >= 0) or s == count - 1
            ):
                sequence[placed], placed = s, placed + 1
                if not on_top and (work[parent[s]] > 2 * piece or parent[s] == count - 1):
                    load += work[s]
                    if load > 0.7 * piece:
                        jobs[job + 1], job, load = placed, job + 1, 0.0
        if placed > jobs[job]:
            jobs[job + 1], job = placed, job + 1
    peak = 0
    for k in range(job):
        top = bottom = peak
        for s in sequence[jobs[k] : jobs[k + 1]]:
            built_at[s], other = top, child[s]
            peak = max(peak, top + size[s] * (size[s] + BLOCK))
            while other >= 0:  # Children of the same job lie on top, and are used up.
                top = min(top, left_at[other]) if left_at[other] >= bottom else top
                other = sibling[other]
            left_at[s], top = top, top + (size[s] - width[s]) ** 2
        peak += 1
    return job, peak
