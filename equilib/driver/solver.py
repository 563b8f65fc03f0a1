"""`solve`, and the `Solver` that keeps its work for the next solve."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from equilib._support import thread_pool
from equilib._support.arrays import Vector, as_vector
from equilib._support.blas_threads import one_blas_thread
from equilib._support.jit import clock
from equilib.algorithms import Algorithm, Need, Task
from equilib.driver import choice
from equilib.driver.rows import Batch, Rows
from equilib.driver.run import Run
from equilib.driver.settings import Settings
from equilib.driver.shortcut import GAVE_UP, Shortcut
from equilib.driver.solution import Progress, Solution
from equilib.driver.tally import Tally
from equilib.errors import InvalidProblem
from equilib.kkt.box_vi import BoxVI
from equilib.kkt.newton_system import NewtonSystem
from equilib.linsolvers import LinearSolver
from equilib.problems.vi import VI, AffineVI, require_problem
from equilib.status import Status
from equilib.verdict.judge import Judge


class Solver:
    """Solves one problem again and again as its data change.

    It keeps its factors, and starts from its last solution. Use it from one thread at a time.

    Parameters
    ----------
    problem, algorithm, linsolver : as for `solve`
    tol, max_iter, time_limit, callback, verbose, threads : as for `solve`, for each solve

    Examples
    --------
    >>> solver = Solver(AffineVI([[2, 1], [-1, 2]], [-4, -3], lb=0))
    >>> solver.update(f=[-4, 3])
    >>> solver.solve().x.round(6)
    array([2., 0.])
    """

    _expects_more = True

    def __init__(
        self,
        problem: VI,
        algorithm: str | Algorithm = "auto",
        linsolver: str | LinearSolver = "auto",
        *,
        tol: float = 1e-8,
        max_iter: int | None = None,
        time_limit: float | None = None,
        callback: Callable[[Progress], Any] | None = None,
        verbose: bool = False,
        threads: int | None = None,
    ) -> None:
        require_problem(problem)
        self._problem = problem
        self._algorithm = choice.resolve_algorithm(algorithm)
        self._linsolver = choice.resolve_linsolver(linsolver)
        if self._algorithm is not None:
            choice.require_fit(self._algorithm, self._linsolver, problem)
        self._settings = Settings(
            tol=tol,
            max_iter=max_iter,
            time_limit=time_limit,
            callback=callback,
            verbose=verbose,
            threads=threads,
        )
        self._workspace: tuple[BoxVI, NewtonSystem] | None = None
        self._last: tuple[Vector, Vector] | None = None
        self._solved: VI | None = None
        self._shortcut: Shortcut | None = None
        # Pivots show no progress before their end, and use no linear solver that could be named.
        self._may_pivot = isinstance(problem, AffineVI) and not verbose
        self._may_pivot &= (self._algorithm, self._linsolver, callback, max_iter) == (None,) * 4

    def __getstate__(self) -> dict[str, Any]:
        """Factors belong to native libraries, so a copy makes its own. It keeps the last answer."""
        return vars(self) | {"_workspace": None, "_shortcut": None}

    @property
    def problem(self) -> VI:
        """The problem, with all updates so far. The one first given is never changed."""
        return self._problem

    def update(self, **data: Any) -> None:
        """Replace some of the data. After an error, nothing has changed.

        Parameters
        ----------
        **data : any of W, f, A, b, G, h, lb and ub
        """
        self._problem = self._problem.replace(**data)

    def solve(self, start: Any = None) -> Solution:
        """Solve the problem as it now is.

        Parameters
        ----------
        start : a point or a Solution; by default the last solution found
        """
        began, problem = clock(), self._problem
        shortcut = self._find_shortcut(start, began) if self._may_pivot else None
        solution = shortcut.solve(problem, self._settings.tol, began) if shortcut else None
        if solution is None:
            solution = self._run(start, began, [GAVE_UP] if shortcut else [])
            self._prepare_shortcut(solution)
        if solution.status is Status.SOLVED:
            self._last = solution.x.copy(), np.concatenate((solution.nu, solution.lam))
            self._solved = problem
        return solution

    def _find_shortcut(self, start: Any, began: float) -> Shortcut | None:
        problem, shortcut, limit = self._problem, self._shortcut, self._settings.time_limit
        if shortcut is None or not shortcut.fits(problem):
            judge = Judge(problem, shortcut.judge if shortcut else None)
            shortcut = self._shortcut = Shortcut(judge)
            if shortcut.suits_cold and start is None and self._last is None:
                shortcut.prepare()
        in_time = limit is None or clock() - began < limit
        return shortcut if shortcut.pivots and start is None and in_time else None

    def _prepare_shortcut(self, solution: Solution) -> None:
        """Now, so that no step of a control loop has to wait for it."""
        shortcut, before = self._shortcut, self._solved
        if shortcut is None or not (shortcut.suits_warm and solution.solved):
            return
        if shortcut.fits(before) if before else self._expects_more:
            shortcut.prepare(solution)

    def _run(self, start: Any, began: float, notes: list[str]) -> Solution:
        problem = self._problem
        (x, y), warm = self._starting_point(start), start is not None or self._last is not None
        # The answer would depend on the number of BLAS's own threads.
        blas = one_blas_thread.unless_tiny(problem.n + len(problem.b) + len(problem.h))
        # An interrupted solve may leave a helper thread in the workspace, so it is taken out.
        earlier, newton = self._workspace or (None, NewtonSystem(self._linsolver))
        lender = self._shortcut or earlier
        self._workspace = None
        with blas, thread_pool.using(self._settings.threads), np.errstate(all="ignore"):
            judge, around = Judge(problem, lender.judge if lender else None), None
            if not isinstance(problem, AffineVI):
                x, around = _nonlinear_start(judge, x)
                if all(Need.ROADS in algorithm.needs for algorithm, _ in self._choices(warm)):
                    around = None  # Natural units would take longer than the method does.
            vi = BoxVI.of(judge, around, earlier)
            z = None if x is None else vi.from_user(x, y)
            stale = start is None and self._last is not None and self._solved is not problem
            task = Task(vi, z, newton, self._settings.tol)
            run = Run(task, Tally(self._settings, began), stale)
            solution = run.solve(self._choices(warm), notes)
        if run.abandoned_workspace:
            self._shortcut = None
        else:
            self._workspace = vi, newton
        return solution

    def solve_batch(
        self, *, f: Any = None, b: Any = None, h: Any = None, lb: Any = None, ub: Any = None
    ) -> Batch:
        """Solve many problems that differ from this one only in their vectors, on all cores.

        A failure, or a NaN in the data, touches only its own row. The Solver itself stays as it is.

        Parameters
        ----------
        f, b, h, lb, ub : one vector to a row, or a single vector for all rows

        Returns
        -------
        A `Batch`, whose arrays have one row for each problem.
        """
        given = {"f": f, "b": b, "h": h, "lb": lb, "ub": ub}
        rows = Rows(
            self._problem, {key: value for key, value in given.items() if value is not None}
        )
        with one_blas_thread, thread_pool.using(self._settings.threads):
            worker = self._fork()
            if self._may_pivot and self._settings.time_limit != 0:
                rows.pivot(self._shortcut_for_rows(rows, worker), self._settings.tol)
            rows.finish(lambda: self._fork()._solve_apart)
        return rows.batch

    def _fork(self) -> "Solver":
        twin = copy.copy(self)
        twin._may_pivot = False
        return twin

    def _solve_apart(self, problem: VI) -> Solution:
        """With this workspace, but so that the next solve starts as this one did."""
        self._problem = problem
        return self._run(None, clock(), [])

    def _shortcut_for_rows(self, rows: Rows, worker: "Solver") -> Shortcut:
        shortcut = self._shortcut
        if shortcut is None or shortcut.pivots is None or not shortcut.fits(self._problem):
            shortcut = Shortcut(Judge(self._problem))
            ready = shortcut.suits_cold and shortcut.prepare()
            if (
                shortcut.suits_warm
                and not ready
                and (answer := rows.first_answer(worker._solve_apart))
            ):
                shortcut.prepare(answer)
        return shortcut

    def _starting_point(self, start: Any) -> tuple[Vector | None, Vector]:
        problem = self._problem
        x, y = None, np.zeros(len(problem.b) + len(problem.h))
        known = y
        if isinstance(start, Solution):
            x, known = as_vector("start.x", start.x, problem.n), np.r_[start.nu, start.lam]
        elif start is not None:
            x = as_vector("start", start, problem.n)
        elif self._last is not None:
            x, known = self._last
        return x, known if len(known) == len(y) else y

    def _choices(self, warm: bool) -> Iterator[tuple[Algorithm, str]]:
        if self._algorithm is not None:
            return iter([(self._algorithm, "")])
        settings = self._settings
        watched = settings.callback is not None or settings.max_iter is not None
        choices = choice.automatic(self._problem, self._linsolver is not None, warm, watched)
        return ((algorithm(), why) for algorithm, why in choices)


def _nonlinear_start(judge: Judge, start: Vector | None) -> tuple[Vector, Vector]:
    """The start, and a point a little further inside to take units from. F is finite at both."""
    problem, F = judge.problem, judge.sampler.operator
    inside = problem.initial_point()
    start = inside if start is None else np.clip(start, problem.lb, problem.ub)
    on_bound = (start == problem.lb) | (start == problem.ub)
    trials = [start, np.where(on_bound, start + 0.01 * (inside - start), start), inside]
    finite = (x for x in trials if np.isfinite(F(x)).all())
    first = next(finite, None)
    if first is None:
        value = F(start)
        at = int(np.isfinite(value).argmin())
        raise InvalidProblem(
            f"F(x)[{at}] is {value[at]} at the start. Give a start where it is finite."
        )
    return first, next(finite, first) if first is start and on_bound.any() else first


def solve(
    problem: VI,
    algorithm: str | Algorithm = "auto",
    linsolver: str | LinearSolver = "auto",
    *,
    tol: float = 1e-8,
    max_iter: int | None = None,
    time_limit: float | None = None,
    start: Any = None,
    callback: Callable[[Progress], Any] | None = None,
    verbose: bool = False,
    threads: int | None = None,
) -> Solution:
    """Solve a VI, or find a game's variational equilibrium.

    Parameters
    ----------
    problem : a VI or a game
    algorithm, linsolver : a name, or a configured object. One that is named runs or refuses.
    tol : the largest relative residual that counts as solved
    max_iter : the most iterations; by default each algorithm has its own limit
    time_limit : in seconds
    start : a point, or an earlier Solution
    callback : called with a `Progress` at each iteration; it stops the solve by returning True
    verbose : print an iteration table
    threads : the most to use; by default all cores. The answer does not depend on it.

    Returns
    -------
    A `Solution`. Bad input raises an error, but any outcome is a `status`: check it.
    """
    solver = Solver(
        problem,
        algorithm,
        linsolver,
        tol=tol,
        max_iter=max_iter,
        time_limit=time_limit,
        callback=callback,
        verbose=verbose,
        threads=threads,
    )
    solver._expects_more = False
    return solver.solve(start)
