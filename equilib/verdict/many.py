"""The verdict on many points in one compiled call, for affine problems with the same matrices.

It takes the steps of `Judge.examine`, but for the last: where a point may have run away, it says
that its word is not final.
"""

from collections.abc import Callable, Mapping

import numpy as np

from equilib._support.arrays import Vector
from equilib._support.jit import kernel, source_stamp
from equilib.problems.vi import AffineVI
from equilib.verdict import equations, floors, judge, residuals, sizes
from equilib.verdict.equations import Structure, Terms
from equilib.verdict.floors import find_floors
from equilib.verdict.judge import NEAR, RESIDUE, ROUGH, Judge
from equilib.verdict.residuals import EXACT, FAINT, measure
from equilib.verdict.sizes import CANCELLED, find_leverage, find_sizes, sum_terms


def conditions(
    problem: AffineVI, rows: int = 1, given: Mapping[str, Vector] | None = None
) -> Vector:
    """For each problem its `constant`, `lower` and `upper`, as a Judge has them.

    `given` holds vectors that replace the problem's own.
    """
    n, vectors = problem.n, {**vars(problem), **given} if given else vars(problem)
    kept = n + len(problem.b)
    data = np.zeros((rows, 3, kept + len(problem.h)))
    data[:, 0, :n], data[:, 0, n:kept] = vectors["f"], vectors["b"]
    data[:, 1, :n], data[:, 2, :n], data[:, 2, n:] = vectors["lb"], vectors["ub"], np.inf
    if len(problem.h):
        data[:, 0, kept:], data[:, 1, kept:] = vectors["h"], -np.inf
    if np.count_nonzero(vectors["b"] == np.inf):
        absent = data[:, 0] == np.inf
        data[:, 0][absent] = data[:, 2][absent] = 0.0
    return data


class Judges:
    """Has room for one thread's work."""

    def __init__(self, of: Judge) -> None:
        found = of.equations(None)
        self._structure, self._terms, self._n = found.structure, found.blank_terms(), of.problem.n
        self._room = np.empty((8, found.matrix.size))

    def examine(self, data: Vector, points: Vector) -> Vector:
        """For each point: its three residuals, 1 if those are final, and then its force."""
        found = np.empty((len(points), 4 + self._n))
        _examine(self._structure, self._terms, self._room, data, points, found)
        return found


def _calling_other_files(stamp: int) -> Callable[..., None]:
    """The stamp enters the cache's key, which then notices edits to those files."""

    def _examine(
        structure: Structure,
        terms: Terms,
        room: Vector,
        data: Vector,
        points: Vector,
        found: Vector,
    ) -> None:
        totals, scratch, widths = room[:2], room[2:7], room[7, : data.shape[2]]
        n, constant, moving = len(terms.pull), terms.constant, terms.moving
        for row in range(len(points)):
            lower, upper, out = data[row, 1], data[row, 2], found[row]
            for k in range(len(lower)):
                constant[k], widths[k] = data[row, 0, k], upper[k] - lower[k]
            for k in range(room.shape[1]):
                for line in range(7):
                    room[line, k] = 0.0
            sum_terms(structure, terms, points[row])
            find_sizes(structure, terms, lower, upper, stamp + row >= 0, totals)
            for floored in range(2):
                find_leverage(structure, terms, totals[1])
                out[0], out[1], out[2], _, overall, _ = measure(
                    terms, structure.rounding, lower, upper, out[4:]
                )
                worst, out[3] = max(out[0], out[1], out[2]), overall < np.inf
                if floored or not (worst > EXACT and overall < min(NEAR, CANCELLED * worst)):
                    break
                find_floors(structure, terms, widths, scratch)
            for k in range(len(lower)):
                faint = (100 * RESIDUE if k >= n else 0.0) < abs(constant[k]) < FAINT * moving[k]
                if faint and abs(terms.value[k]) < ROUGH * moving[k]:
                    out[3] = 0.0

    return kernel(_examine)


_examine = _calling_other_files(source_stamp(equations, floors, judge, residuals, sizes))
