"""Telling a point that has run away from one that is merely large.

Far enough out, terms that cancel dwarf every constant, and any point looks solved. A faint constant
alone proves nothing, since other equations may hold the same unknowns in place. So the unknowns
that dominate such equations are grouped, and the question is whether anything would notice if a
whole group grew.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, Mask, Vector
from equilib._support.jit import library
from equilib.linsolvers.matrix import KKTMatrix
from equilib.verdict.equations import Terms
from equilib.verdict.residuals import NEGLIGIBLE


class Groups(NamedTuple):
    """`weight` is the most that each equation's group weighs in any equation, after cancelling."""

    weight: Vector
    of_equations: Indices
    of_unknowns: Indices


def find_groups(
    matrix: KKTMatrix | None,
    terms: Terms,
    faint: Mask,
    lower: Vector,
    upper: Vector,
    dominant: float,
) -> Groups:
    """The groups that the `faint` equations tie together. Without the matrix, all are one.

    A term ties if it is this `dominant` share of its equation's largest.
    """
    kept, whole = len(faint), terms.abs_sum + abs(terms.constant)
    # An equation that is slack, or rests on a bound, notices only what exceeds that.
    inverse, slack = np.where(whole > 0, 1 / whole, 0.0), 2 * abs(terms.value)
    if matrix is None:
        labels = np.zeros((2, kept), int)
        weight = np.array([((abs(terms.constant) - slack) * inverse).max(initial=0)])
    else:
        labels = _label(matrix, terms, faint, dominant)
        members = sp.csr_array((terms.z[:kept], labels[1], np.arange(kept + 1)))
        entries = matrix.tocsr()
        moved = sp.vstack([members, -entries[kept:, :kept] @ members]) if matrix.r else members
        net, weight = (entries[:kept] @ moved).tocoo(), np.zeros(labels.max() + 1)
        np.maximum.at(weight, net.col, (abs(net.data) - slack[net.row]) * inverse[net.row])
    np.maximum.at(weight, labels[1], _hold(terms.z[:kept], lower, upper))
    return Groups(weight[labels[0]], *labels)


def held_by_bounds(
    matrix: KKTMatrix, terms: Terms, faint: Mask, lower: Vector, upper: Vector
) -> bool:
    """Whether a bound holds each `faint` equation's largest term, and so its whole group."""
    rows = matrix.tocsr()[np.flatnonzero(faint)]
    if not (lengths := np.diff(rows.indptr)).all():
        return False
    sizes = abs(rows.data) * terms.magnitude[rows.indices]
    is_largest = sizes == np.maximum.reduceat(sizes, rows.indptr[:-1]).repeat(lengths)
    k = rows.indices[is_largest]
    return bool(
        (k < len(faint)).all() and (_hold(terms.z[k], lower[k], upper[k]) > NEGLIGIBLE).all()
    )


def _hold(z: Vector, lower: Vector, upper: Vector) -> Vector:
    """A bound holds a variable as far as the two are alike in size."""
    inner, outer = np.where(z > 0, lower, upper), np.where(z > 0, upper, lower)
    return np.where(z != 0, np.maximum(inner / z, z / outer), 0.0)


def _label(matrix: KKTMatrix, terms: Terms, tying: Mask, dominant: float) -> Indices:
    connected_components = library("scipy.sparse.csgraph").connected_components
    (starts, columns, values, size), kept = matrix.entries, len(tying)
    rows = np.repeat(np.arange(size), np.diff(starts))
    sizes, largest = abs(values) * terms.magnitude[columns], np.zeros(size)
    np.maximum.at(largest, rows, sizes)
    ties = (sizes > dominant * largest[rows]) & np.r_[tying, np.ones(matrix.r, bool)][rows]
    aggregates = np.arange(kept, size)  # Each is one with its own equation.
    ends = np.r_[rows[ties], aggregates], size + np.r_[columns[ties], aggregates]
    graph = sp.coo_array((np.ones(len(ends[0]), bool), ends), shape=(2 * size,) * 2)
    return connected_components(graph, directed=False)[1].reshape(2, size)[:, :kept]
