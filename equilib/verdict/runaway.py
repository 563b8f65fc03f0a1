"""Telling a point that has run away from one that is merely large.

Far enough out, terms that cancel dwarf every constant, and any point looks solved. A faint constant
alone proves nothing, since other equations may hold the same unknowns in place. So the unknowns
that dominate such equations are grouped, and the question is whether anything would notice if a
whole group grew.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, Mask, Matrix, Vector
from equilib._support.csr import Csr
from equilib._support.jit import inner_kernel, kernel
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
        roots, tying = np.arange(2 * matrix.size), np.concatenate([faint, np.ones(matrix.r, bool)])
        _join(matrix.entries, terms.magnitude, tying, kept, dominant, roots)
        labels, (weight, net) = roots.reshape(2, -1)[:, :kept], np.zeros((2, len(roots)))
        if matrix.r:
            sums = _through_aggregates(matrix, terms.z, labels[1]).tocoo()
            np.maximum.at(weight, sums.col, (abs(sums.data) - slack[sums.row]) * inverse[sums.row])
        else:
            _weigh(matrix.entries, terms.z, labels[1], slack, inverse, net, weight)
    np.maximum.at(weight, labels[1], _hold(terms.z[:kept], lower, upper))
    return Groups(weight[labels[0]], *labels)


def held_by_bounds(
    matrix: KKTMatrix, terms: Terms, faint: Mask, lower: Vector, upper: Vector
) -> bool:
    """Whether a bound holds each `faint` equation's largest term, and so its whole group."""
    starts, columns, values, _ = matrix.entries
    if not (lengths := np.diff(starts[: len(faint) + 1]))[faint].all():
        return False
    entries, lengths = np.flatnonzero(faint.repeat(lengths)), lengths[faint].astype(int)
    sizes = abs(values[entries]) * terms.magnitude[columns[entries]]
    is_largest = sizes == np.maximum.reduceat(sizes, lengths.cumsum() - lengths).repeat(lengths)
    k = columns[entries[is_largest]]
    return bool(
        (k < len(faint)).all() and (_hold(terms.z[k], lower[k], upper[k]) > NEGLIGIBLE).all()
    )


def _hold(z: Vector, lower: Vector, upper: Vector) -> Vector:
    """A bound holds a variable as far as the two are alike in size."""
    inner, outer = np.where(z > 0, lower, upper), np.where(z > 0, upper, lower)
    return np.where(z != 0, np.maximum(inner / z, z / outer), 0.0)


def _through_aggregates(matrix: KKTMatrix, z: Vector, groups: Indices) -> Matrix:
    """What each group adds to each equation, directly and through the aggregates."""
    kept, entries = len(groups), matrix.tocsr()
    members = sp.csr_array((z[:kept], groups, np.arange(kept + 1)))
    moved = sp.vstack([members, -entries[kept:, :kept] @ members])
    return entries[:kept] @ moved


@kernel
def _join(
    matrix: Csr, magnitude: Vector, tying: Mask, kept: int, dominant: float, roots: Indices
) -> None:
    """Union-find over equations, then unknowns. An aggregate is one with its own equation."""
    starts, columns, values, size = matrix
    for i in range(size):
        largest = 0.0
        for entry in range(starts[i], starts[i + 1]):
            largest = max(largest, abs(values[entry]) * magnitude[columns[entry]])
        for entry in range(starts[i], starts[i + 1]):
            if tying[i] and abs(values[entry]) * magnitude[columns[entry]] > dominant * largest:
                roots[_root(roots, i)] = _root(roots, size + int(columns[entry]))
        if i >= kept:
            roots[_root(roots, i)] = _root(roots, size + i)
    for k in range(len(roots)):
        roots[k] = _root(roots, k)


@inner_kernel
def _root(roots: Indices, k: int) -> int:
    while roots[k] != k:
        roots[k] = roots[roots[k]]
        k = roots[k]
    return k


@kernel
def _weigh(
    matrix: Csr,
    z: Vector,
    groups: Indices,
    slack: Vector,
    inverse: Vector,
    net: Vector,
    weight: Vector,
) -> None:
    """`net` gathers each group's terms in one equation."""
    starts, columns, values, _ = matrix
    for i in range(len(slack)):
        for entry in range(starts[i], starts[i + 1]):
            net[groups[columns[entry]]] += values[entry] * z[columns[entry]]
        for entry in range(starts[i], starts[i + 1]):
            group = groups[columns[entry]]
            weight[group] = max(weight[group], (abs(net[group]) - slack[i]) * inverse[i])
            net[group] = 0.0
