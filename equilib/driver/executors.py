"""Many solves at once, on any executor."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, as_completed
from functools import partial
from typing import Any, TypeVar

import numpy as np

from equilib._support import thread_pool
from equilib._support.blas_threads import one_blas_thread
from equilib._support.terminal import has_error_stream
from equilib.algorithms import Algorithm
from equilib.driver import choice
from equilib.driver.solution import Solution
from equilib.driver.solver import Solver, solve
from equilib.errors import InvalidOption
from equilib.linsolvers import LinearSolver
from equilib.problems.vi import VI, AffineVI
from equilib.status import Status
from equilib.verdict.residuals import Residuals

Item = TypeVar("Item")
Result = TypeVar("Result")


def solve_many(
    problems: Iterable[VI],
    executor: Any = None,
    *,
    algorithm: str | Algorithm = "auto",
    linsolver: str | LinearSolver = "auto",
    progress: bool | None = None,
    **options: Any,
) -> list[Solution]:
    """Solve each problem, and return the solutions in the same order.

    A problem that raises an error gets the status `numerical_error`, with that error as its
    message and NaN for x. The others are not affected.

    Parameters
    ----------
    problems : any VIs or games
    algorithm, linsolver : as for `solve`
    executor : a `concurrent.futures` executor or a Dask `Client`; by default, this thread
    progress : whether to show a progress bar; by default, only on a terminal
    **options : those of `solve`
    """
    problems = list(problems)
    # Resolved here, since a worker does not know what was registered in this process.
    methods: dict[str, Any] = {
        "algorithm": choice.resolve_algorithm(algorithm) or "auto",
        "linsolver": choice.resolve_linsolver(linsolver) or "auto",
    }
    # A bad option is the caller's error, not one of every problem.
    Solver(AffineVI(1, 0), **{key: value for key, value in options.items() if key != "start"})
    solutions: dict[int, Solution] = {}
    work = partial(solve, **methods, **options)
    for index, result in run_all(work, problems, executor, progress):
        if isinstance(result, Exception):
            result = _failure(problems[index], result, **methods)
        solutions[index] = result
    return [solutions[index] for index in range(len(problems))]


def run_all(
    work: Callable[[Item], Result], items: Sequence[Item], executor: Any, progress: bool | None
) -> Iterator[tuple[int, Result | Exception]]:
    """Yield each item's index with its result or its error, in the order that they finish."""
    from tqdm import tqdm

    hidden = (None if progress is None else not progress) if has_error_stream() else True
    with tqdm(total=len(items), disable=hidden, file=sys.stderr, leave=False, unit="solve") as bar:
        for result in (
            _serially(work, items) if executor is None else _spread(work, items, executor)
        ):
            bar.update()
            yield result


def _serially(work: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[tuple[int, Any]]:
    for index, item in enumerate(items):
        try:
            result = work(item)
        except Exception as error:
            result = error
        yield index, result


def _spread(
    work: Callable[[Any], Any], items: Sequence[Any], executor: Any
) -> Iterator[tuple[int, Any]]:
    if hasattr(executor, "get_executor"):  # A Dask client.
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise InvalidOption(f"executor must be an Executor or a Dask Client, not {executor!r}.")
    futures: dict[Future[Any], int] = {}
    try:
        for index, item in enumerate(items):
            try:
                futures[executor.submit(_on_one_thread, work, item)] = index
            except Exception as error:  # It may not pickle, or the pool may have broken.
                yield index, error
        for future in as_completed(futures):
            try:
                result = future.result()
            except Exception as error:
                result = error
            yield futures[future], result
    finally:
        for future in futures:
            future.cancel()


def _on_one_thread(work: Callable[[Any], Any], item: Any) -> Any:
    """The executor already fills the cores."""
    with one_blas_thread, thread_pool.using(1):
        return work(item)


def _failure(problem: Any, error: Exception, algorithm: Any, linsolver: Any) -> Solution:
    n, m, p = (problem.n, len(problem.b), len(problem.h)) if isinstance(problem, VI) else (0, 0, 0)
    x, nu, lam, nu_lb, nu_ub = (np.full(size, np.nan) for size in (n, m, p, n, n))
    message, residuals = f"{type(error).__name__}: {error}", Residuals(np.inf, np.inf, np.inf)
    names = getattr(algorithm, "name", "auto"), getattr(linsolver, "name", None)
    return Solution(Status.NUMERICAL_ERROR, message, x, nu, lam, nu_lb, nu_ub, residuals, *names)
