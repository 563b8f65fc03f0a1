"""The conformance suite. Each check raises AssertionError, and says what failed."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from hypothesis import HealthCheck, Phase, given, settings

from equilib import problems
from equilib.algorithms import Algorithm, Need
from equilib.driver.choice import resolve_algorithm, resolve_linsolver
from equilib.driver.solution import Solution
from equilib.driver.solver import solve
from equilib.kkt.box_vi import BoxVI
from equilib.kkt.newton_system import FIXED
from equilib.linsolvers import LinearSolver
from equilib.problems.vi import VI, AffineVI
from equilib.status import Status
from equilib.testing.strategies import Planted, monotone_games, monotone_operators

_TOL = 1e-7  # First-order methods reach this within their own limits.


def kkt_error(problem: VI, solution: Solution) -> float:
    """The worst violation of the optimality conditions, recomputed, for data of order one.

    Parameters
    ----------
    problem, solution : the problem and the answer to check
    """
    x, nu, lam, nu_lb, nu_ub = solution.x, solution.nu, solution.lam, solution.nu_lb, solution.nu_ub
    value = problem.operator(x)
    imbalance = value - problem.A.T @ nu - problem.G.T @ lam - nu_lb + nu_ub
    slacks = np.r_[problem.A @ x + problem.b, x - problem.lb, problem.ub - x]
    prices = np.r_[nu, nu_lb, nu_ub]
    products = prices * np.where(np.isfinite(slacks), slacks, 1.0)
    errors = np.r_[abs(imbalance), abs(problem.G @ x + problem.h), -slacks, -prices, abs(products)]
    size = abs(problem.f).max() if isinstance(problem, AffineVI) else 0.0
    return float(errors.max() / (1 + abs(x).max()) / (1 + abs(value).max() + size))


def check_algorithm(algorithm: str | Algorithm, examples: int = 25) -> None:
    """Check an algorithm on strongly monotone problems with known solutions.

    It must solve them, give the same answer twice, leave its input alone, and survive pickling.

    Parameters
    ----------
    algorithm : a name, or a configured object
    examples : the number of random problems
    """
    method = resolve_algorithm(algorithm)
    assert method is not None, "Name one algorithm, not 'auto'."
    _require_picklable(method)
    if Need.ROADS in method.needs:
        _check_on_roads(method)
        return

    def check(planted: Planted) -> None:
        solution = _require_solved(planted, method, "auto")
        again = solve(planted.problem, method, tol=_TOL)
        assert np.array_equal(again.x, solution.x), f"{method.name} is not repeatable."

    _for_all(monotone_games(sigmas=(1.0,), skews=(0.0, 0.5)), check, examples)
    if not method.needs & {Need.AFFINE, Need.PLAYERS}:
        _for_all(monotone_operators(max_size=4), check, examples // 3 + 1)
    game = problems.harker()
    start = solve(game, method, tol=_TOL, start=[9.0, 1.0])
    assert start.solved, f"{method.name} fails from a given start: {start.message}"
    clash = solve(game.replace(b=[-1.0]), method, tol=_TOL)
    assert clash.status is Status.INFEASIBLE, f"An infeasible game ended with {clash.status}."


def _check_on_roads(method: Algorithm) -> None:
    """On parallel links that take 1 + x and 2 + 2 x, with and without a limit."""
    network = problems.Network([1, 1], [2, 2], 1, [1, 2], b=1, power=1)
    for limits, flows in (None, [5, 2]), ({0: 4}, [4, 3]):
        found = solve(problems.Wardrop(network, {(1, 2): 7}, limits=limits), method, tol=_TOL)
        assert found.solved, f"{method.name} ended with {found.status}: {found.message}"
        assert np.allclose(found.x, flows), f"The flows are {found.x}, not {flows}."


def check_linsolver(linsolver: str | LinearSolver, examples: int = 25) -> None:
    """Check a linear solver on nonsymmetric Newton systems, and inside each kind of algorithm.

    Parameters
    ----------
    linsolver : a name, or a configured object
    examples : the number of random problems
    """
    method = resolve_linsolver(linsolver)
    assert method is not None, "Name one linear solver, not 'auto'."
    _require_picklable(method)

    def check(planted: Planted) -> None:
        # Checked bare first, since refinement would hide a solver that is only roughly right.
        matrix, rng = BoxVI(planted.problem, None).matrix, np.random.default_rng(0)
        workspace = method.analyse(matrix)
        for _ in range(2):
            diagonal, rhs = rng.uniform(0.1, 10, matrix.size), rng.standard_normal(matrix.size)
            diagonal[rng.random(matrix.size) < 0.2], diagonal[matrix.n + matrix.m :] = FIXED, 1.0
            rhs[diagonal == FIXED] = 0.0
            workspace.factor(matrix, diagonal.copy())
            given = rhs.copy()
            error = abs(matrix.tocsr(diagonal) @ workspace.solve(given, 1e-10) - rhs)
            assert np.array_equal(given, rhs), f"{method.name} overwrites its right-hand side."
            worst = error[diagonal < FIXED].max(initial=0)
            assert worst <= 1e-6, f"{method.name} leaves a residual of {worst:.1e}."
            with suppress(NotImplementedError):
                error = matrix.tocsr(diagonal).T @ workspace.solve_transposed(given, 1e-10) - rhs
                worst = abs(error[diagonal < FIXED]).max(initial=0)
                assert worst <= 1e-6, f"{method.name} leaves {worst:.1e} with the transpose."
        for algorithm in ("pd-ipm", "douglas-rachford"):
            _require_solved(planted, algorithm, method)

    _for_all(monotone_games(sigmas=(1.0,), skews=(0.0, 1.0)), check, examples)


def _require_solved(planted: Planted, algorithm: Any, linsolver: Any) -> Solution:
    problem = planted.problem
    data = [getattr(problem, key) for key in ("b", "h", "lb", "ub")]
    before = pickle.dumps(data)
    solution = solve(problem, algorithm, linsolver, tol=_TOL)
    assert solution.solved, f"{solution.algorithm} ended with {solution.status}: {solution.message}"
    assert kkt_error(problem, solution) <= 100 * _TOL, "The multipliers do not fit."
    distance = abs(solution.x - planted.x).max()
    assert distance <= 1e-3, f"x is {distance:.1e} from the planted solution."
    assert pickle.dumps(data) == before, "The problem's data were changed."
    return solution


def _require_picklable(method: Algorithm | LinearSolver) -> None:
    """Executors need this. A class defined inside a function never pickles, so it is let off."""
    if "<locals>" not in type(method).__qualname__:
        assert pickle.loads(pickle.dumps(method)) == method, f"{method.name} does not pickle."


def _for_all(strategy: Any, check: Callable[[Planted], None], examples: int) -> None:
    repeatable = settings(
        max_examples=examples,
        deadline=None,
        derandomize=True,
        database=None,
        phases=[Phase.generate],
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    repeatable(given(strategy)(check))()
