"""The verdict on many points in one compiled call, for affine problems with the same matrices.

It takes the steps of `Judge.examine`, but for the last: where a point may have run away, it says
that its word is not final.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Mask, Vector, contiguous
from equilib._support.jit import monomorphic_kernel, source_stamp
from equilib.problems.vi import AffineVI
from equilib.verdict import equations, floors, residuals, sizes, termination
from equilib.verdict.equations import Structure, Terms
from equilib.verdict.floors import ROUGH, find_floors, forgive_residue
from equilib.verdict.residuals import EXACT, NEGLIGIBLE, measure
from equilib.verdict.sizes import CANCELLED, find_sensitivity, find_sizes, sum_terms
from equilib.verdict.termination import NEAR, ZERO_TOL, Judge

_CONSTANT, _LOWER, _UPPER = range(3)


def conditions(
    problem: AffineVI, rows: int = 1, given: Mapping[str, Vector] | None = None
) -> Vector:
    """For each problem its `constant`, `lower` and `upper`, as a Judge has them.

    `given` holds vectors that replace the problem's own.
    """
    n, vectors = problem.n, {**vars(problem), **given} if given else vars(problem)
    kept = n + len(problem.b)
    data = np.zeros((rows, 3, kept + len(problem.h)))
    constant, lower, upper = data[:, _CONSTANT], data[:, _LOWER], data[:, _UPPER]
    constant[:, :n], constant[:, n:kept] = vectors["f"], vectors["b"]
    lower[:, :n], upper[:, :n], upper[:, n:] = vectors["lb"], vectors["ub"], np.inf
    if len(problem.h):
        constant[:, kept:], lower[:, kept:] = vectors["h"], -np.inf
    if np.count_nonzero(vectors["b"] == np.inf):
        absent = constant == np.inf
        constant[absent] = upper[absent] = 0.0
    return data


class Verdicts(NamedTuple):
    """A row for each point."""

    residuals: Vector
    is_final: Mask
    bound_multipliers: Vector


class BatchJudge:
    """Has the workspace for one thread."""

    def __init__(self, of: Judge) -> None:
        found = of.equations(None)
        self._structure, self._terms, self._n = found.structure, found.blank_terms(), of.problem.n
        self._zeroed = np.empty((7, found.matrix.size))
        max_force, costs, *for_floors = self._zeroed
        self._work = max_force, costs, floors.Workspace(*for_floors), np.empty(len(of.constant))

    def examine(self, data: Vector, points: Vector) -> Verdicts:
        """`data` is as `conditions` makes it."""
        count = len(points)
        out = Verdicts(np.empty((count, 3)), np.empty(count, bool), np.empty((count, self._n)))
        _examine(
            self._structure, self._terms, self._zeroed, *self._work, data, contiguous(points), *out
        )
        return out


def _calling_other_files(stamp: int) -> Callable[..., None]:
    """The stamp enters the cache's key, which then notices edits to those files."""

    def _examine(
        structure: Structure,
        terms: Terms,
        zeroed: Vector,
        max_force: Vector,
        costs: Vector,
        for_floors: floors.Workspace,
        widths: Vector,
        data: Vector,
        points: Vector,
        residuals: Vector,
        is_final: Mask,
        bound_multipliers: Vector,
    ) -> None:
        n, constant, abs_sum = len(terms.row_force), terms.constant, terms.abs_sum
        linear = stamp + n >= 0  # True, but no literal, for which the kernels would compile again.
        for row in range(len(points)):
            lower, upper, three = data[row, _LOWER], data[row, _UPPER], residuals[row]
            for k in range(len(lower)):
                constant[k], widths[k] = data[row, _CONSTANT, k], upper[k] - lower[k]
            for line in zeroed:
                for k in range(len(line)):
                    line[k] = 0.0
            sum_terms(structure, terms, points[row])
            find_sizes(structure, terms, lower, upper, linear, max_force, costs)
            for stage in range(3):
                find_sensitivity(structure, terms, costs)
                three[0], three[1], three[2], _, mean_error, _ = measure(
                    terms, structure.rounding, lower, upper, bound_multipliers[row]
                )
                worst, is_final[row] = max(three[0], three[1], three[2]), mean_error < np.inf
                if worst > EXACT and stage == 0:
                    forgive_residue(structure, terms, lower, upper, linear, costs, for_floors.known)
                elif worst > EXACT and stage == 1 and mean_error < min(NEAR, CANCELLED * worst):
                    find_floors(structure, terms, widths, for_floors)
                else:
                    break
            for k in range(len(lower)):
                least = 100 * ZERO_TOL if k >= n else 0.0
                dwarfed = least < abs(constant[k]) < NEGLIGIBLE * abs_sum[k]
                if k < n:
                    F = terms.value[k] + terms.row_force[k]
                    dwarfed |= 100 * ZERO_TOL < abs(F) < NEGLIGIBLE * terms.row_sum[k]
                if dwarfed and abs(terms.value[k]) < ROUGH * abs_sum[k]:
                    is_final[row] = False

    return monomorphic_kernel(_examine)


_examine = _calling_other_files(source_stamp(equations, floors, residuals, sizes, termination))
