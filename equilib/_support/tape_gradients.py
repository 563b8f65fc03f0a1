"""The sparse Jacobian of a tape.

A node is a *root* if it is an unknown or an output, or if more than one root is made from it. Each
other node belongs to the one root above it. One reverse pass gives each root's partial derivatives
in the roots below it, and one forward pass then adds up sparse gradients:

    gradient[root] = sum over its terms of slope[term] * gradient[child[term]].

So a long sum costs its length, and a long row may cross a long column (as in the statement-level
reverse mode of ADIFOR; Bischof, Carle, Corliss, Griewank and Hovland, 1992).
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib._support.jit import kernel
from equilib._support.tape import Tape, Terms


class Gradients(NamedTuple):
    """The columns of each root's gradient, in no order."""

    starts: Indices
    columns: Indices


@kernel
def list_terms(tape: Tape, root_of: Indices, terms: Terms) -> None:
    """By a counting sort. `starts` comes as zeros, with one to spare."""
    carries, is_root, starts, edges, children = terms
    for is_counted in range(2):
        for edge in range(len(carries)):
            child = tape.right[edge >> 1] if edge & 1 else tape.left[edge >> 1]
            if carries[edge] and is_root[child]:
                slot = root_of[edge >> 1] + 2 - is_counted
                if is_counted:
                    edges[starts[slot]], children[starts[slot]] = edge, child
                starts[slot] += 1
        for k in range(0 if is_counted else len(starts) - 1):
            starts[k + 1] += starts[k]


@kernel
def find_gradients(terms: Terms, first: int, last: int, seen: Indices, out: Gradients) -> int:
    """In the unknowns first:last. Return their number of entries, or -1 if `out` is short."""
    starts, columns, count = out.starts, out.columns, 0
    for k in range(1, len(terms.is_root)):
        if count + last - first > len(columns):
            return -1
        if first < k <= last:
            columns[count], count = k - 1, count + 1
        for term in range(terms.starts[k], terms.starts[k + 1]):
            child = terms.children[term]
            for at in range(np.uint64(starts[child]), np.uint64(starts[child + 1])):
                if seen[columns[at]] != k:
                    seen[columns[at]] = k
                    columns[count], count = columns[at], count + 1
        starts[k + 1] = count
    return count


@kernel
def add_gradients(
    terms: Terms, gradients: Gradients, slopes: Vector, totals: Vector, sums: Vector, out: Vector
) -> None:
    """Fill in the gradients' entries. `totals`, for nodes, and `sums`, for unknowns, are zeros."""
    starts, columns = gradients
    for k in range(1, len(terms.is_root)):
        if starts[k] == starts[k + 1]:
            continue
        for term in range(terms.starts[k], terms.starts[k + 1]):
            totals[terms.children[term]] += slopes[terms.edges[term]]
        for term in range(terms.starts[k], terms.starts[k + 1]):
            child = terms.children[term]
            slope, totals[child] = totals[child], 0.0
            if slope != 0:
                for at in range(np.uint64(starts[child]), np.uint64(starts[child + 1])):
                    sums[columns[at]] += slope * out[at] if out[at] != 0 else 0.0
        for at in range(np.uint64(starts[k]), np.uint64(starts[k + 1])):
            out[at] = 1.0 if k <= len(sums) else sums[columns[at]]
            sums[columns[at]] = 0.0
