"""`solve`, and the `Solver` that keeps its work for the next solve."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from equilib._support import thread_pool
from equilib._support.arrays import as_vector
from equilib._support.blas_threads import one_blas_thread
from equilib._support.jit import clock
from equilib._support.options import by_default
from equilib._support.terminal import warn_caller
from equilib.algorithms import Algorithm
from equilib.driver import choice
from equilib.driver.messages import ILL_CONDITIONED
from equilib.driver.monitor import Monitor
from equilib.driver.pivots import GAVE_UP, PivotSolver
from equilib.driver.rows import Batch, BatchMembers
from equilib.driver.run import Choices, run
from equilib.driver.settings import Settings
from equilib.driver.setup import Start, Workspace
from equilib.driver.solution import Progress, Solution
from equilib.kkt.newton_system import NewtonSystem
from equilib.linsolvers import LinearSolver
from equilib.problems.vi import VI, AffineVI, require_problem
from equilib.status import Status
from equilib.verdict.termination import Judge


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
        self._workspace: Workspace | None = None
        self._last: Start | None = None
        self._solved: VI | None = None
        self._pivots: PivotSolver | None = None
        # Pivots show no progress before their end, and use no linear solver that could be named.
        self._pivots_allowed = isinstance(problem, AffineVI) and not verbose
        self._pivots_allowed &= (self._algorithm, self._linsolver, callback, max_iter) == (
            None,
        ) * 4

    def __getstate__(self) -> dict[str, Any]:
        """Factors belong to native libraries, so a copy makes its own. It keeps the last answer."""
        return vars(self) | {"_workspace": None, "_pivots": None}

    @property
    def problem(self) -> VI:
        """The problem, with all updates so far. The one first given is never changed."""
        return self._problem

    @property
    def _may_pivot(self) -> bool:
        """Pivots do not look for players that can gain."""
        return self._pivots_allowed and getattr(self._problem, "_nearly_convex", None) is None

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
        pivots = self._ready_pivots(start, began) if self._may_pivot else None
        solution = pivots.solve(problem, self._settings.tol, began) if pivots else None
        if solution is None:
            solution = self._run(start, began, [GAVE_UP] if pivots else [])
            self._prepare_pivots(solution)
            if ILL_CONDITIONED in solution.notes:
                warn_caller(ILL_CONDITIONED)
        if solution.status is Status.SOLVED:
            self._last = Start(solution.x.copy(), np.concatenate((solution.nu, solution.lam)))
            self._solved = problem
        return solution

    def _run(self, given: Any, began: float, notes: Sequence[str]) -> Solution:
        problem, start = self._problem, self._start(given)
        # An interrupted solve may leave a worker thread in the workspace, so it is taken out.
        workspace = self._workspace or Workspace(NewtonSystem(self._linsolver))
        self._workspace = None
        if self._pivots is not None:
            workspace.judge = self._pivots.judge
        choices, monitor = self._choose(start is not None), Monitor(self._settings, began)
        # The answer would depend on the number of BLAS's own threads.
        blas = one_blas_thread.unless_tiny(problem.n + len(problem.b) + len(problem.h))
        with blas, thread_pool.using(self._settings.threads), np.errstate(all="ignore"):
            solution = run(problem, choices, start, workspace, monitor, notes)
        if monitor.left_a_call_running:
            self._pivots = None
        else:
            self._workspace = workspace
        return solution

    def _choose(self, warm: bool) -> Choices:
        if self._algorithm is not None:
            return [(self._algorithm, "")]
        watched = self._settings.callback is not None or self._settings.max_iter is not None
        choices = choice.automatic(self._problem, self._linsolver is not None, warm, watched)
        return [(by_default(algorithm), why) for algorithm, why in choices]

    def _start(self, given: Any) -> Start | None:
        problem = self._problem
        zeros = np.zeros(len(problem.b) + len(problem.h))
        if isinstance(given, Solution):
            start = Start(as_vector("start.x", given.x, problem.n), np.r_[given.nu, given.lam])
        elif given is not None:
            start = Start(as_vector("start", given, problem.n), zeros)
        elif self._last is not None:
            start = self._last._replace(is_stale=self._solved is not problem)
        else:
            return None
        return start if len(start.y) == len(zeros) else start._replace(y=zeros)

    def _ready_pivots(self, start: Any, began: float) -> PivotSolver | None:
        """The re-solve by pivots, if it has a tableau for these matrices and may be used."""
        problem, pivots, limit = self._problem, self._pivots, self._settings.time_limit
        if pivots is None or not pivots.fits(problem):
            pivots = self._pivots = PivotSolver(Judge(problem, pivots.judge if pivots else None))
            if pivots.suits_cold and start is None and self._last is None:
                pivots.prepare()
        in_time = limit is None or clock() - began < limit
        return pivots if pivots.lemke and start is None and in_time else None

    def _prepare_pivots(self, solution: Solution) -> None:
        """Now, so that no step of a control loop has to wait for it."""
        pivots, before = self._pivots, self._solved
        if pivots is None or not (pivots.suits_warm and solution.solved):
            return
        if pivots.fits(before) if before else self._expects_more:
            pivots.prepare(solution)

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
        rows = BatchMembers(
            self._problem, {key: value for key, value in given.items() if value is not None}
        )
        with one_blas_thread, thread_pool.using(self._settings.threads):
            worker = self._fork()
            if self._may_pivot and self._settings.time_limit != 0:
                pivots = self._pivots_for_rows(rows, worker)
                rows.pivot(pivots, self._settings.tol)
                rows.refute(pivots, self._settings.tol)
            rows.finish(lambda: self._fork()._solve_apart)
        return rows.batch

    def _fork(self) -> "Solver":
        twin = copy.copy(self)
        twin._pivots_allowed = False
        return twin

    def _solve_apart(self, problem: VI) -> Solution:
        """With this workspace, but so that the next solve starts as this one did."""
        self._problem = problem
        return self._run(None, clock(), [])

    def _pivots_for_rows(self, rows: BatchMembers, worker: "Solver") -> PivotSolver:
        if self._pivots and self._pivots.lemke and self._pivots.fits(self._problem):
            return self._pivots
        pivots = PivotSolver(Judge(self._problem))
        ready = pivots.suits_cold and pivots.prepare()
        if pivots.suits_warm and not ready and (answer := rows.first_answer(worker._solve_apart)):
            pivots.prepare(answer)
        return pivots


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
