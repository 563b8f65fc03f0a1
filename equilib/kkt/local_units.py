"""Units that suit one point: each unknown's own size, and each equation's own terms.

No fit is involved, so a flat slope or noise in a Jacobian cannot throw them off.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Vector
from equilib.linsolvers.matrix import KKTMatrix

_LEAST_LENGTH = 1e-3  # Of an unknown near zero, as a share of its reach.
# Beside the largest entry, this is what a control loop at rest leaves of a zero, and it is no size.
_RESIDUE, _DECAYED = 1e-15, 1e-60  # Of an unknown; and of T, which may fade by many orders.


class LocalUnits(NamedTuple):
    """For z and for T."""

    lengths: Vector
    forces: Vector

    @property
    def scale(self) -> Vector:
        """The symmetric scaling in which the two are equal."""
        return np.sqrt(self.lengths) / np.sqrt(self.forces)


def local_units(
    matrix: KKTMatrix, z: Vector, value: Vector, lower: Vector, upper: Vector
) -> LocalUnits:
    """At z, where T has this value and this Jacobian."""
    terms, value = magnitudes(matrix), np.nan_to_num(abs(value), posinf=0.0)
    z = np.where(abs(z) > _RESIDUE * abs(z).max(), z, 0.0)
    value = np.where(value > _DECAYED * value.max(), value, 0.0)
    lengths, widths = abs(z), np.where(lower < upper, upper - lower, np.inf)
    for _ in range(2):  # An unknown at zero may meet only equations that are still without terms.
        reach = _reaches(terms, terms.times(lengths) + value)
        known = np.where(z != 0, np.maximum(abs(z), _LEAST_LENGTH * reach), reach)
        lengths = np.minimum(np.where(reach < np.inf, known, abs(z)), widths)
        if lengths.all():
            break
    lengths[lengths == 0] = np.minimum(1.0, widths[lengths == 0])
    forces = terms.times(lengths) + value
    if not forces.all():  # Such an equation says nothing here. Give it a typical cost.
        costs = (lengths * forces)[forces > 0]
        forces = np.where(forces > 0, forces, (np.median(costs) if len(costs) else 1.0) / lengths)
    return LocalUnits(lengths, forces)


def magnitudes(matrix: KKTMatrix) -> KKTMatrix:
    """The matrix whose product with a positive z adds up the terms' magnitudes."""
    entries, values = matrix.entries, abs(matrix.entries.values)
    values[entries.starts[matrix.n + matrix.m] :] *= -1  # The aggregates' rows hold -V'.
    return KKTMatrix(entries._replace(values=values), matrix.n, matrix.m)


def _reaches(terms: KKTMatrix, forces: Vector) -> Vector:
    """The least move of each unknown that would double some equation's terms."""
    starts, columns, values, size = terms.entries
    weights, leverage = np.zeros(size), np.zeros(size)
    np.divide(1, forces, out=weights[: len(forces)], where=forces > 0)
    for _ in range(2 if terms.r else 1):  # The second time, through the aggregates.
        np.maximum.at(leverage, columns, abs(values) * np.repeat(weights, np.diff(starts)))
        weights[len(forces) :] = leverage[len(forces) :]
    return 1 / leverage[: len(forces)]
