"""What errors are measured against: the size of each equation, and the scale of each unknown.

An equation's error is held against its own terms, as in the backward error of Oettli and Prager
(1964). But terms can be large only because x is measured from far away, as Unix time is. So x
counts by a scale that a change of origin leaves alone, and for little beyond that:

    abs_sum     = |K| |z|
    root_slope  = sqrt(|W_jj|)
    max_force   = the largest |F_j| / root_slope_j in the component
    z_scale     = min(|x|, ub - lb, max_force / root_slope)             for a variable
    size        = |F| + |C'y| + |W_jj| z_scale + CANCELLED (abs_sum + |f|)     for its equation
    size        = |C x + c| + |C| z_scale                               for a row
    sensitivity = the largest |K_kj| / size_k in column j
"""

from typing import Any

import numpy as np

from equilib._support.arrays import Vector
from equilib._support.csr import Csr
from equilib._support.jit import inner_kernel, monomorphic_kernel
from equilib.verdict.equations import Structure, Terms

# What terms that cancel still count for. At the default tolerance they must cancel to 1e-12 of
# their size, which leaves any method four digits to lose to rounding.
CANCELLED = 1e-4
# A constant within this factor of its equation's other terms tells how large those should be.
COMPARABLE = 1e3
_LONG = 16  # Entries. A shorter row is not worth a call, or a vectorised loop.


@inner_kernel
def _products(matrix: Csr, entry: Any, stop: Any, u: Vector, v: Vector) -> tuple[float, float]:
    """Some entries of one row times u, and their magnitudes times v."""
    _, columns, values, _ = matrix
    one = np.uint64(1)
    plain = absolute = 0.0
    if stop - entry >= _LONG and columns[stop - one] - columns[entry] + one == stop - entry:
        # An unbroken run of columns needs no indices, and vectorises.
        run, u, v = values[entry:stop], u[columns[entry] :], v[columns[entry] :]
        for k in range(len(run)):
            plain, absolute = plain + run[k] * u[k], absolute + abs(run[k]) * v[k]
        return plain, absolute
    while entry < stop:
        value, j = values[entry], columns[entry]
        plain, absolute = plain + value * u[j], absolute + abs(value) * v[j]
        entry += one
    return plain, absolute


@monomorphic_kernel
def sum_terms(structure: Structure, terms: Terms, point: Vector) -> None:
    """Fill in the magnitudes and the row_force. `value` gets W x + f and C x + c."""
    matrix, starts = structure.entries, structure.entries.starts
    z, magnitude, constant, value, row_force, abs_sum = terms[:6]
    n, kept = len(row_force), len(value)
    for k in range(kept):
        z[k], magnitude[k] = point[k], abs(point[k])
    for k in range(n, len(z)):
        plain, absolute = _products(
            matrix, np.uint64(starts[k]), np.uint64(starts[k + 1]), z, magnitude
        )
        if k < kept:
            value[k], abs_sum[k] = plain + constant[k], absolute
        else:
            z[k], magnitude[k] = -plain, absolute
    columns, values, one = matrix.columns, matrix.values, np.uint64(1)
    for j in range(n):
        entry, end = np.uint64(starts[j]), np.uint64(starts[j + 1])
        first, last = np.uint64(structure.rows_start[j]), np.uint64(structure.rows_end[j])
        own = priced = total = of_priced = 0.0
        if end - entry >= _LONG:
            own, total = _products(matrix, entry, first, z, magnitude)
            priced, of_priced = _products(matrix, first, last, z, magnitude)
            entry = last
        while entry < first:
            term = values[entry] * z[columns[entry]]
            own, total, entry = own + term, total + abs(term), entry + one
        while entry < last:
            term = values[entry] * z[columns[entry]]
            priced, of_priced, entry = priced + term, of_priced + abs(term), entry + one
        while entry < end:
            own += values[entry] * z[columns[entry]]
            total, entry = total + abs(values[entry]) * magnitude[columns[entry]], entry + one
        value[j], row_force[j], abs_sum[j] = own + constant[j], -priced, total + of_priced
        terms.row_sum[j] = of_priced


@monomorphic_kernel
def find_sizes(
    structure: Structure,
    terms: Terms,
    lower: Vector,
    upper: Vector,
    linear: bool,
    max_force: Vector,
    cost: Vector,
) -> None:
    """Complete `value`, and fill in the sizes and scales.

    `max_force` and `cost` have an entry for each component, and are zero on entry.
    On entry `value` is F(x) and C x + c, and `size` is what the variables' equations start from.
    """
    matrix, root_slope, component = structure.entries, structure.root_slope, structure.component
    starts = matrix.starts
    z, magnitude, constant, value, row_force, abs_sum, size, z_scale = terms[:8]
    n, kept = len(row_force), len(value)
    for j in range(n):
        # Forces compare across variables in the units in which W has a unit diagonal.
        if abs(value[j]) > max_force[component[j]] * root_slope[j] and root_slope[j] > 0:
            max_force[component[j]] = abs(value[j]) / root_slope[j]
    last, total = component[0], 0.0
    for j in range(n):
        width, own = upper[j] - lower[j], root_slope[j]
        if own > 0:
            local = max(max_force[component[j]] / own, CANCELLED**2 * magnitude[j])
        else:
            inside = min(z[j] - lower[j], upper[j] - z[j])
            local = width if width < np.inf else min(CANCELLED * magnitude[j], inside)
        z_scale[j] = min(magnitude[j], width, local)
        forces = abs(value[j]) + abs(row_force[j]) + (0.0 if linear else size[j])
        share = CANCELLED if width >= CANCELLED * magnitude[j] else width / magnitude[j]
        size[j] = forces + own * own * z_scale[j] + share * (abs_sum[j] + abs(constant[j]))
        value[j] -= row_force[j]
        if component[j] != last:
            cost[last], last, total = cost[last] + total, component[j], 0.0
        total += magnitude[j] * size[j]
    cost[last] += total
    for i in range(n, kept):
        spanned = _products(matrix, np.uint64(starts[i]), np.uint64(starts[i + 1]), z, z_scale)[1]
        if abs(constant[i]) > COMPARABLE * structure.rounding[i] * abs_sum[i]:
            spanned = min(spanned, COMPARABLE * abs(constant[i]))  # A row never hides its constant.
        size[i], z_scale[i] = spanned + abs(value[i]), magnitude[i]


@monomorphic_kernel
def find_sensitivity(structure: Structure, terms: Terms, costs: Vector) -> None:
    """How strongly each unknown moves any equation, relative to that equation's size.

    The cost of its component counts as one more equation.
    """
    starts, columns, values, width = structure.entries
    n, kept, one = len(terms.row_force), len(terms.value), np.uint64(1)
    sensitivity, last, inverse = terms.sensitivity, -1, np.inf
    for k in range(kept):
        if structure.component[k] != last:
            last = structure.component[k]
            inverse = 1.0 / costs[last]
        sensitivity[k] = terms.size[k] * inverse if terms.size[k] > 0 else np.inf
    for k in range(kept, width):
        sensitivity[k] = 0.0
    for k in range(width):
        entry, end = np.uint64(starts[k]), np.uint64(starts[k + 1])
        if k >= kept:
            weight = sensitivity[k]
        elif terms.size[k] == 0 or (k >= n and terms.constant[k] == 0):
            continue  # Such a row's terms may all be on their way to zero.
        else:
            weight = 1.0 / terms.size[k]
        if end - entry >= _LONG and columns[end - one] - columns[entry] + one == end - entry:
            run, window = values[entry:end], sensitivity[columns[entry] :]
            for at in range(len(run)):
                share = abs(run[at]) * weight
                window[at] = share if share > window[at] else window[at]
            continue
        while entry < end:
            share, j = abs(values[entry]) * weight, columns[entry]
            sensitivity[j] = share if share > sensitivity[j] else sensitivity[j]
            entry += one
