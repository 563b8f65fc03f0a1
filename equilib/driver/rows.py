"""Problems that differ only in their vectors, one to a row."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from equilib._support import thread_pool
from equilib._support.arrays import INFINITE, Indices, Mask, Vector, as_numbers
from equilib.algorithms.pivoting.basis import FAILED
from equilib.driver import messages
from equilib.driver.pivots import PivotSolver
from equilib.driver.solution import Solution
from equilib.errors import InvalidProblem
from equilib.problems.vi import VI, AffineVI
from equilib.status import Status
from equilib.verdict.batched import conditions

Solve = Callable[[VI], Solution]

_ABSENT = {"b": np.inf, "lb": -np.inf, "ub": np.inf}
_CHUNK = 20_000  # Unknowns in all the rows of one chunk of work: about a millisecond's worth.
# Unknowns. A smaller general solve is mostly Python, which threads cannot share.
_THREADS_FROM = 2000


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """What `Solver.solve_batch` returns. Each attribute has an entry or a row for each problem.

    Attributes
    ----------
    x, nu, lam : the best point found; NaN where the data were not valid
    status, message : as in a Solution
    algorithm : the name of the one that ran last
    residual : the worst of the three residuals
    """

    x: Vector
    nu: Vector
    lam: Vector
    status: Any
    message: Any
    algorithm: Any
    residual: Vector

    @property
    def solved(self) -> Mask:
        """Which rows have the status `solved`."""
        return self.status == Status.SOLVED

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        return f"Batch({np.count_nonzero(self.solved):,} of {len(self):,} solved)"


class BatchMembers:
    """The data, and the answers so far."""

    def __init__(self, problem: VI, given: dict[str, Any]) -> None:
        self._problem, self._given = problem, {k: _table(problem, k, v) for k, v in given.items()}
        counts = {key: len(table) for key, table in self._given.items() if table.ndim == 2}
        if len(set(counts.values())) != 1:
            raise InvalidProblem(
                f"A batch needs vectors with one row for each problem; the rows given are {counts}."
            )
        count, cuts = max(counts.values()), np.cumsum([problem.n, len(problem.b), len(problem.h)])
        self._z, self._unsolved = np.full((count, cuts[-1]), np.nan), np.ones(count, bool)
        words = [np.empty(count, object) for _ in range(3)]
        self.batch = Batch(*np.split(self._z, cuts[:2], axis=1), *words, np.full(count, np.inf))  # type: ignore[call-arg]

    def _of(self, rows: Any) -> dict[str, Vector]:
        return {
            key: table[rows] if table.ndim == 2 else table for key, table in self._given.items()
        }

    def pivot(self, pivoting: PivotSolver, tol: float) -> None:
        """Settle what pivots can, in compiled code."""
        if pivoting.lemke is None or not isinstance(problem := self._problem, AffineVI):
            return
        batch, step = self.batch, 1 + _CHUNK // self._z.shape[1]

        def work(rows: Indices) -> None:
            data = conditions(problem, len(rows), self._of(rows))
            # Anything unusual is left to a Solver, which knows what to say about it.
            constant, lower, upper = data.transpose(1, 0, 2)
            usual = (abs(constant) < INFINITE) & (lower <= upper)
            usual = (usual & (lower < INFINITE) & (upper > -INFINITE)).all(axis=1)
            rows, data = (rows, data) if usual.all() else (rows[usual], data[usual])
            points, counts, found = pivoting.solve_rows(data)
            worst = found.residuals.max(axis=1)
            for k in np.flatnonzero(~found.is_final & (counts != FAILED)):
                one = problem.replace(**self._of(rows[k]))
                worst[k] = pivoting.examine(one, points[k], tol).residuals.worst
            good = (worst <= tol) & (counts != FAILED)
            rows = rows[good]
            self._z[rows], batch.residual[rows] = points[good], worst[good]
            self._unsolved[rows] = False
            batch.status[rows] = np.array([Status.SOLVED], object)
            batch.message[rows], batch.algorithm[rows] = messages.solved(tol), "lemke"

        rows = np.flatnonzero(self._unsolved)
        thread_pool.parallel_map(work, [(rows[k : k + step],) for k in range(0, len(rows), step)])

    def first_answer(self, solve: Solve) -> Solution | None:
        for row in np.flatnonzero(self._unsolved).tolist():
            if (solution := self._solve_row(row, solve)) and solution.solved:
                return solution
        return None

    def refute(self, pivoting: PivotSolver, tol: float) -> None:
        """Settle the rows in which pivots find a conflict."""
        for row in np.flatnonzero(self._unsolved).tolist() if pivoting.lemke else ():
            self._solve_row(row, lambda problem: pivoting.refute(problem, tol))

    def finish(self, make_solver: Callable[[], Solve]) -> None:
        """Solve the rest one by one."""
        rows = np.flatnonzero(self._unsolved)
        large = self._z.shape[1] >= _THREADS_FROM and isinstance(self._problem, AffineVI)

        def work(ours: Indices) -> None:
            solve = make_solver()
            with thread_pool.using(1 if large and len(rows) > 1 else None):
                for row in ours.tolist():
                    self._solve_row(row, solve)

        pieces = np.array_split(rows, thread_pool.MAX_CHUNKS if large else 1)
        thread_pool.parallel_map(work, [(piece,) for piece in pieces if len(piece)])

    def _solve_row(self, row: int, solve: Callable[[VI], Solution | None]) -> Solution | None:
        batch, self._unsolved[row] = self.batch, False
        try:
            found = solve(self._problem.replace(**self._of(row)))
        except InvalidProblem as error:
            batch.status[row], batch.message[row] = Status.NUMERICAL_ERROR, str(error)
            return None
        if found is None:
            self._unsolved[row] = True
            return None
        self._z[row] = np.concatenate((found.x, found.nu, found.lam))
        batch.residual[row] = found.residuals.worst
        batch.status[row], batch.message[row] = found.status, found.message
        batch.algorithm[row] = found.algorithm
        return found


def _table(problem: VI, key: str, value: Any) -> Vector:
    if not hasattr(problem, key):
        raise InvalidProblem(f"A {type(problem).__name__} has no {key}.")
    table, size = as_numbers(key, value, _ABSENT.get(key, np.nan)), len(getattr(problem, key))
    if table.ndim == 0 and key in ("lb", "ub"):
        table = np.full(size, table)
    if table.shape[-1:] != (size,) or table.ndim > 2:
        raise InvalidProblem(f"{key} has shape {table.shape}, but must have shape (rows, {size}).")
    if key in _ABSENT:
        table[table * np.sign(_ABSENT[key]) >= INFINITE] = _ABSENT[key]
    return table
