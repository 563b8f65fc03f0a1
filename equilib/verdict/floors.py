"""Equations whose terms have all but vanished.

The balance of an unused node has only noise for terms, and against those it never holds. Such an
equation borrows its size from the equations that it shares unknowns with. In a system at rest there
may be none to borrow from, so there the unknowns' rounding residue is forgiven instead.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Vector
from equilib._support.jit import monomorphic_kernel
from equilib.verdict.equations import Structure, Terms
from equilib.verdict.sizes import CANCELLED, COMPARABLE

ROUGH = 0.1  # Of a residual: an equation that is further off does not hold at all.
ROUNDOFF = 2e-13  # A thousand roundings. What is less of its equation's terms cannot be checked.
_UNDERFLOW = 1e-290  # Below this, the rounding of a term is no longer relative to it.
_HOPS = 8  # Each costs a pass over the matrix. Stopping early only makes the verdict stricter.


class Workspace(NamedTuple):
    """All zero on entry."""

    known: Vector  # The reach of each unknown, once it is settled; -1 before.
    offered: Vector  # The least reach that any equation has offered it so far.
    largest: Vector  # For each component, the largest root_slope * |x|.
    cost: Vector  # For each component, the sum of |z| times all terms.
    floor: Vector  # Of each equation; negative until it has been offered to its unknowns.


@monomorphic_kernel
def forgive_residue(
    structure: Structure,
    terms: Terms,
    lower: Vector,
    upper: Vector,
    linear: bool,
    costs: Vector,
    resolution: Vector,
) -> bool:
    """Take out of each value what the unknowns that are zero but for rounding could put there.

    Such an unknown is lost in some equation that holds. It is also below ROUNDOFF itself, since in
    no other way does it differ from the answer of a nearly linear problem. Beside a nonlinear F it
    must be off its bounds too, or the zero price of a slack row would excuse an F that has faded. A
    linear equation may also be all residue itself: below ROUNDOFF, and lost in the `costs`.
    """
    (starts, columns, values, _), value, kept = structure.entries, terms.value, len(lower)
    component, found = structure.component, False
    for j in range(kept):
        may_be = terms.magnitude[j] < ROUNDOFF and (
            linear or (lower[j] < -ROUNDOFF and upper[j] > ROUNDOFF)
        )
        resolution[j], found = 0.0 if may_be else -1.0, found or may_be
    if not found:
        return False
    for k in range(kept):
        whole = terms.abs_sum[k] + abs(terms.constant[k])
        for entry in range(starts[k], starts[k + 1] if abs(value[k]) < ROUGH * whole else 0):
            j = columns[entry]
            if j < kept and resolution[j] >= 0 and values[entry] != 0:
                resolution[j] = max(resolution[j], ROUNDOFF * min(whole / abs(values[entry]), 1.0))
    for k in range(kept):
        residue = terms.abs_sum[k] + abs(terms.constant[k]) if linear else 0.0
        is_lost = residue * (upper[k] - lower[k]) < ROUNDOFF * costs[component[k]]
        if not (residue < _UNDERFLOW or (residue < ROUNDOFF and is_lost)):
            residue = 0.0
        for entry in range(starts[k], starts[k + 1]):
            j = columns[entry]
            if j < kept and terms.magnitude[j] <= resolution[j]:
                residue += abs(values[entry]) * resolution[j]
        forgiven = min(max(value[k], -residue), residue)
        value[k] -= forgiven
        if k < len(terms.row_force):  # So that the two still add up to F.
            terms.row_force[k] += forgiven
    return True


def raise_sizes(structure: Structure, terms: Terms, widths: Vector) -> None:
    """Put a floor under the sizes."""
    find_floors(structure, terms, widths, Workspace(*np.zeros((5, len(terms.z)))))


@monomorphic_kernel
def find_floors(structure: Structure, terms: Terms, widths: Vector, work: Workspace) -> None:
    """For an equation whose terms have all but vanished, what they would be if they had not.

    An unknown's reach is the least at which it would rival the terms of an equation whose
    constant is comparable to them. Reaches pass on through the other equations, each from its
    weakest known term (after Arioli, Demmel and Duff, 1989).
    """
    starts, columns, values, _ = structure.entries
    magnitude, constant, abs_sum = terms.magnitude, terms.constant, terms.abs_sum
    component, root_slope = structure.component, structure.root_slope
    n, kept = len(root_slope), len(widths)
    known, offered, largest, cost, floor = work
    for k in range(kept):
        known[k], offered[k] = -1.0, np.inf
        cost[component[k]] += magnitude[k] * (abs_sum[k] + abs(constant[k]))
    for j in range(n):
        largest[component[j]] = max(largest[component[j]], root_slope[j] * magnitude[j])
    for k in range(kept):
        if k < n and root_slope[k] > 0:  # No variable reaches beyond the largest, by W's diagonal.
            offered[k] = largest[component[k]] / root_slope[k]
        # A row's constant may be residue, or a far limit, so it tells only if the terms match it.
        fixed = abs(constant[k])
        if fixed > 0 and (k < n or abs_sum[k] / COMPARABLE < fixed < abs_sum[k] * COMPARABLE):
            floor[k] = -(abs_sum[k] + abs(constant[k]))
    for _ in range(_HOPS):
        for k in range(kept):
            if floor[k] < 0:
                floor[k] = -floor[k]
                for entry in range(starts[k], starts[k + 1]):
                    if columns[entry] < kept and values[entry] != 0:
                        j = columns[entry]
                        offered[j] = min(offered[j], floor[k] / abs(values[entry]))
        grown = False
        for k in range(kept):
            if known[k] < 0 and offered[k] < np.inf:
                # No unknown reaches beyond its box, or so far as to double its component's cost.
                reach, whole = offered[k], abs_sum[k] + abs(constant[k])
                reach = min(reach, widths[k]) if widths[k] > 0 else reach
                reach = min(reach, cost[component[k]] / whole) if whole > 0 else reach
                known[k], grown = max(reach, magnitude[k]), True
        if not grown:
            break
        for k in range(kept):
            weakest = np.inf
            for entry in range(starts[k], starts[k + 1] if floor[k] == 0 else 0):
                if columns[entry] < kept and values[entry] != 0 and known[columns[entry]] > 0:
                    weakest = min(weakest, abs(values[entry]) * known[columns[entry]])
            if weakest < np.inf:
                floor[k] = -max(weakest, abs_sum[k])
    for k in range(kept):
        if abs(floor[k]) > COMPARABLE * (abs_sum[k] + abs(constant[k])):
            terms.size[k] = max(terms.size[k], CANCELLED * abs(floor[k]))
