"""A problem's optimality conditions in the user's units, and their terms at a point.

The unknown is z = (x, y), and its equations are

    T(z) = (F(x) - C'y, C x + c) = K z + constant,

where K holds W, or F's Jacobian at x. Equation k belongs to unknown k, so their product is a cost,
whatever the units of either.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Matrix, Vector
from equilib._support.csr import INDEX, Csr
from equilib._support.jit import monomorphic_kernel
from equilib.linsolvers.matrix import KKTMatrix
from equilib.problems.operators import factors


class Structure(NamedTuple):
    """What is known of T before any point is given."""

    entries: Csr  # Those of a KKTMatrix, whose last unknowns are the aggregates.
    rows_start: Indices  # Where the entries of -C' begin and end in each variable's equation.
    rows_end: Indices
    root_slope: Vector  # The root of each variable's own slope, |W_jj|.
    rounding: Vector  # The share of an equation's terms that floating point cannot resolve.
    component: Indices  # Unknowns that no chain of equations joins are in different components.
    components: int


class Terms(NamedTuple):
    """T at a point, taken apart. `z`, `magnitude` and `sensitivity` go on to the aggregates."""

    z: Vector
    magnitude: Vector  # |z|; for an aggregate, the sum of its terms' magnitudes.
    constant: Vector  # f and c; for a nonlinear F, F(x) - J x.
    value: Vector  # T(z).
    row_force: Vector  # C'y.
    abs_sum: Vector  # The sum of the magnitudes of all terms but the constant.
    size: Vector  # What an equation's error is measured against.
    z_scale: Vector  # What an unknown's distance from a bound is measured against.
    sensitivity: Vector  # One over the least move of an unknown that something would notice.
    row_sum: Vector  # |C|'|y|: the part of a variable's `abs_sum` that prices make.


class Equations:
    """The matrix of T, for one W or one Jacobian."""

    def __init__(self, W: Matrix, rows: Csr, keep_zeros: bool = False) -> None:
        D, U, V = factors(W)
        low_rank = Csr.of(U, keep_zeros)
        self.factors = (
            Csr.of(D, keep_zeros),
            low_rank,
            low_rank if V is U else Csr.of(V, keep_zeros),
        )
        self.matrix = KKTMatrix.of(*self.factors, rows)

    @cached_property
    def structure(self) -> Structure:
        matrix = self.matrix
        n, kept = matrix.n, matrix.n + matrix.m
        spans, component = np.empty((2, n), INDEX), np.arange(matrix.size, dtype=INDEX)
        arrays = matrix.entries, spans[0], spans[1], np.empty(n), np.empty(kept), component
        cursor = matrix.entries.starts[kept:].copy()
        return Structure(*arrays, _survey(Structure(*arrays, 0), cursor))

    def blank_terms(self) -> Terms:
        """Room for the terms at a point."""
        matrix = self.matrix
        n, kept, size = matrix.n, matrix.n + matrix.m, matrix.size
        block, lengths = (
            np.zeros((10, size)),
            (size, size, kept, kept, n, kept, kept, kept, size, n),
        )
        return Terms(*[block[k, :length] for k, length in enumerate(lengths)])


@monomorphic_kernel
def _survey(structure: Structure, cursor: Indices) -> int:
    """Fill in the structure, and count its components. `cursor` walks along the rows of -V'."""
    (starts, columns, values, size), rows_start, rows_end, root_slope, rounding, component, _ = (
        structure
    )
    n, kept = len(root_slope), len(rounding)
    for i in range(size):
        own, before, after, root = 0.0, starts[i], starts[i], np.int64(i)
        while component[root] != root:
            root = component[root]
        for entry in range(starts[i], starts[i + 1]):
            j = np.int64(columns[entry])
            before, after = before + (j < n), after + (j < kept)
            if j == i:
                own += values[entry]
            elif j >= kept:
                at = cursor[j - kept]
                while at < starts[j + 1] and columns[at] < i:
                    at += 1
                if at < starts[j + 1] and columns[at] == i:
                    own -= values[entry] * values[at]
                cursor[j - kept] = at
            if (
                values[entry] != 0 and component[j] != root
            ):  # Union-find, with the least index as root.
                while component[j] != j:
                    component[j] = component[component[j]]
                    j = component[j]
                component[max(j, root)] = root = min(j, root)
        if i < n:
            rows_start[i], rows_end[i], root_slope[i] = before, after, np.sqrt(abs(own))
        if i < kept:  # The errors of a long sum add up as a random walk does.
            rounding[i] = 2.0**-52 * (4 + np.sqrt(starts[i + 1] - starts[i]))
    components = 0
    for i in range(size):
        component[i], components = (
            (components, components + 1)
            if component[i] == i
            else (component[component[i]], components)
        )
    return components
