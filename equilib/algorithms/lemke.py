"""Complementary pivoting.

C. E. Lemke, Bimatrix equilibrium points and mathematical programming, 1965.
"""

from collections.abc import Callable, Iterator
from typing import ClassVar

import numpy as np

from equilib._support.arrays import Vector
from equilib._support.memory import require_memory
from equilib._support.pivoting import CYCLE, FOUND, RAY, RUNNING, Path
from equilib.algorithms.base import Algorithm, Iterate, Need, Task
from equilib.algorithms.interior.polish import polish
from equilib.algorithms.pivoting.free_variables import WithoutFreeVariables
from equilib.kkt.box_vi import BoxVI
from equilib.status import Status, Stop

_LABELS = 8  # Each is one more path to follow on a problem that may have no solution.
_REFINABLE = 1e-6  # The error that rounding in the pivots can explain.
_MOST_PENALTY = 1e6  # It leaves ten digits of W.
_ENDINGS = {RAY: "on a ray", CYCLE: "in a cycle", FOUND: "at a false solution"}
_WORK_PER_YIELD = 5e7  # Keeps Ctrl-C and the time limit within reach.


class Lemke(Algorithm):
    """Lemke's pivoting: exact on small dense problems, and not limited to monotone ones."""

    name: ClassVar[str] = "lemke"
    needs: ClassVar[frozenset[Need]] = frozenset({Need.AFFINE, Need.LINSOLVER})
    patience: ClassVar[int] = 10**9  # Residuals say nothing until the last pivot.

    def iterate(self, task: Task) -> Iterator[Iterate]:
        size = task.vi.size
        require_memory(12.0 * size**2, "lemke", "Use algorithm='pd-ipm' or 'auto'.")
        chunk = 1 + int(_WORK_PER_YIELD / (2 * size) ** 2)
        vi, endings = task.vi, list[str]()
        for path, to_z in _paths(vi):
            while path.state == RUNNING:
                pivots = path.advance(min(task.max_steps, chunk))
                # For a monotone problem, the first path's ray is a proof that there is no solution.
                ray = path.ray() if path.state == RAY and not endings else None
                yield Iterate(z := to_z(path.point()), steps=pivots, ray=ray)
            if path.state == FOUND and _is_solution(vi, z):
                return
            endings.append(_ENDINGS[path.state])
        listed = " or ".join(dict.fromkeys(endings))
        raise Stop(Status.NUMERICAL_ERROR, f"Every path of lemke ended {listed}.")

    def finish(self, task: Task, z: Vector, rest: Iterator[Iterate]) -> Iterator[Iterate]:
        """Rounding builds up over the pivots: solve the last basis afresh."""
        return polish(task, z, 1)


def _is_solution(vi: BoxVI, z: Vector) -> bool:
    """A pivot on rounding noise can end a path far from any solution."""
    step = np.clip(vi.operator(z), z - vi.upper, z - vi.lower)
    size = 1 + abs(vi.offset[vi.lower < vi.upper]).max(initial=0)
    return bool(abs(step).max() <= _REFINABLE * size)


def _paths(vi: BoxVI) -> Iterator[tuple[Path, Callable[[Vector], Vector]]]:
    """Lemke's path, which settles any monotone problem; then paths that reach further.

    Each comes with the map from its points to z.
    """
    M, q, n = vi.matrix.toarray(), vi.offset, vi.n
    first = Path(M, q, vi.lower, vi.upper)
    yield first, np.asarray
    equalities = n + np.flatnonzero(vi.lower[n:] == -np.inf)
    if len(equalities):
        # A penalty on the equalities changes no solution, and makes a game on simplices copositive.
        G = M[equalities, :n]
        least = abs(G[G != 0]).min(initial=1.0)
        weight = min(2 * abs(M[:n, :n]).max() / least**2, _MOST_PENALTY)
        penalized, shifted = M.copy(), q.copy()
        penalized[:n, :n] += weight * G.T @ G
        shifted[:n] += weight * G.T @ q[equalities]
        yield Path(penalized, shifted, vi.lower, vi.upper), np.asarray
    if (np.isinf(vi.lower) & np.isinf(vi.upper)).any():
        # A free variable is split into two parts, which can leave together on a ray.
        rest = WithoutFreeVariables(M, q, vi.lower, vi.upper)
        data = rest.matrix, rest.offset, rest.lower, np.full(len(rest.lower), np.inf)
        yield (path := Path(*data)), rest.point
        for label in range(min(path.labels, _LABELS)):
            yield Path(*data, label), rest.point
    # Lemke and Howson's paths solve bimatrix games, on which Lemke's ends at once.
    for label in range(min(first.labels, _LABELS)):
        yield Path(M, q, vi.lower, vi.upper, label), np.asarray
