"""`solve_all`: one solve, then a proof that it is the only one, all active sets, or many starts."""

import warnings
from dataclasses import replace
from math import inf
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from equilib._support.arrays import Vector
from equilib._support.blas_threads import one_blas_thread
from equilib._support.jit import clock
from equilib._support.options import Options
from equilib._support.terminal import show_line, warn_caller
from equilib.algorithms import Algorithm
from equilib.derivatives.pseudoinverse import probe
from equilib.driver.messages import ILL_CONDITIONED
from equilib.driver.solution import Solution
from equilib.driver.solver import solve
from equilib.enumeration.active_sets import ActiveSetTree, Face, count_rows
from equilib.enumeration.deflation import DeflatedNewton
from equilib.enumeration.equilibria import Equilibria
from equilib.enumeration.members import Component, Members, stacked
from equilib.enumeration.monotone import is_isolated, monotonicity
from equilib.enumeration.starts import Starts
from equilib.errors import InvalidOption, InvalidProblem, suggest
from equilib.linsolvers import LinearSolver
from equilib.problems.vi import VI, AffineVI
from equilib.status import Status

_TREE_WORK = 4e9  # Operations, of about 2 ns each. A time limit takes its place.
_LEAST_NODES = 200  # A tree is not begun unless that work pays for so many.
_PATIENCE = 60  # Starts. They miss a basin that draws one start in 20 less than once in 20 times.
_MOST_STARTS = 600  # A problem may have infinitely many equilibria.
_PLAIN_EVERY = 5  # Starts. A plain solve is surer than a deflated run, and costs several.
_NEW_PER_START = 3  # Each deflation of one start finds less than the one before.
_ITERATIONS = 50  # For `auto` from one of many starts. Another start is cheaper than persisting.
_TILT = 1e-6  # Of an equation's terms: well above the tolerance, and small beside any price.
_QUIET = 1.0  # Seconds before progress shows.
_OPTIONS = ("algorithm", "linsolver", "tol", "max_iter", "callback", "verbose", "threads")
_CONTINUUM = "stands for a continuum of equilibria."


class _Limits(Options):
    name: ClassVar[str] = "solve_all"
    most: int | None = Field(ge=1)
    time_limit: float | None = Field(ge=0, allow_inf_nan=True)
    seed: int = Field(ge=0)


class _Interrupted(Exception):
    """A limit of the user's has ended the search."""


class Search:
    """Only the first `variables` entries of x tell equilibria apart. The others are multipliers."""

    def __init__(
        self,
        problem: VI,
        variables: int | None,
        *,
        most: int | None = None,
        time_limit: float | None = None,
        seed: int = 0,
        start: Any = None,
        **options: Any,
    ) -> None:
        self._limits = _Limits(most=most, time_limit=time_limit, seed=seed)
        for key in options.keys() - _OPTIONS:
            known = [*_Limits.model_fields, "start", *_OPTIONS]
            raise InvalidOption(f"solve_all has no option {key!r}. {suggest(key, known)}")
        self._problem, self._options = problem, options
        self._began = self._shown = clock()
        self._first = first = _solve_quietly(problem, start=start, time_limit=time_limit, **options)
        self._variables = variables or problem.n
        self._centre = stacked(first)
        if first.status not in (Status.SOLVED, Status.SADDLE):  # The point may be far out.
            self._centre = 0 * np.nan_to_num(self._centre)
            self._centre[: problem.n] = problem.initial_point() if start is None else first.x
        with np.errstate(all="ignore"):
            self._newton = DeflatedNewton(problem, self._centre, self._variables)
        units = self._newton.units[: self._variables]
        self._members = Members(problem, units, options.get("tol", 1e-8), self._newton.project)

    def run(self) -> Equilibria[Solution]:
        try:
            with one_blas_thread, np.errstate(all="ignore"):
                complete, why = self._search()
        except _Interrupted as limit:
            complete, why = False, f"the search ended at {limit}"
            if self._first.solved and not self._members.components:
                self._members.add(self._first)
        finally:
            if self._shown > self._began:
                show_line("")
        members, notes = list[Solution](), []
        for component in self._members.ordered():
            solution = component.solutions[0]
            if component.is_continuum:
                notes.append(f"Equilibrium {len(members)} {_CONTINUUM}")
                solution = replace(solution, notes=(*solution.notes, f"This point {_CONTINUUM}"))
            elif ILL_CONDITIONED in solution.notes:
                warn_caller(ILL_CONDITIONED)
            members.append(solution)
        if complete and notes:
            complete, why = False, "a continuum is listed as one point, but nothing else is missing"
        message = f"The list is complete: {why}." if complete else f"There may be more: {why}."
        return Equilibria(members, complete, message, notes)

    def _search(self) -> tuple[bool, str]:
        """Whether every component was found; and why, or why not."""
        problem, first = self._problem, self._first
        if first.status in (Status.INFEASIBLE, Status.NO_SOLUTION):
            return True, f"a solve proved the status {first.status}"
        why = "no search of a nonlinear problem is sure to find all"
        if isinstance(problem, AffineVI):
            monotone, strongly = monotonicity(problem.W) if first.solved else (False, False)
            if strongly or (monotone and is_isolated(problem, first)):
                self._members.add(first)
                kind = "strongly monotone" if strongly else "monotone, and its answer is isolated"
                return True, f"the problem is {kind}"
            if (failure := self._walk_tree(problem)) is None:
                return True, "every active set was searched"
            if monotone:
                self._members.components = [component := Component([first])]
                component.is_continuum = self._is_spread(problem)
                return False, "the problem is monotone, so any others form a continuum with it"
            why = failure
        self._try_starts()
        return False, why if self._members.components else f"the first solve ended {first.status}"

    def _walk_tree(self, problem: AffineVI) -> str | None:
        """Find every component, or say what was in the way."""
        too_many, members = "there are too many active sets to search them all", self._members
        if _LEAST_NODES * count_rows(problem) ** 3 > _TREE_WORK:
            return too_many
        tree, faces = ActiveSetTree(problem, self._variables), list[tuple[Face, Component]]()
        unsure = "rounding left some active sets undecided"
        failure = None
        try:
            for node, face in enumerate(tree.walk()):
                self._check_limits(f"{node:,} nodes")
                if tree.work > _TREE_WORK and self._limits.time_limit is None:
                    return too_many
                if face is not None and not self._add_face(tree, face, faces):
                    failure = unsure
        except RuntimeError:
            return unsure
        continua = any(component.is_continuum for component in members.components)
        return (
            unsure
            if self._first.solved and not (continua or members.holds(self._first))
            else failure
        )

    def _add_face(
        self, tree: ActiveSetTree, face: Face, faces: list[tuple[Face, Component]]
    ) -> bool:
        """To the components that it touches, or as a new one. Return whether that is solved."""
        touched: list[Component] = []
        for other, component in faces:
            if component not in touched and tree.touch(face, other):
                touched.append(component)
        if not touched:
            if not (solution := self._solve_from(face.z)).solved:
                return False
            touched.append(Component([solution]))
            self._members.components += touched
        kept = self._members.merge(touched)
        kept.is_continuum |= face.is_continuum
        faces[:] = [(other, kept if c in touched else c) for other, c in faces] + [(face, kept)]
        return True

    def _is_spread(self, problem: AffineVI) -> bool:
        """Whether a slight tilt of F leads to a solution of the problem far from the first one."""
        tilt = _TILT * probe(problem.n) / self._newton.weights[: problem.n]
        for side in 1, -1:
            self._check_limits("looking for a continuum")
            tilted = self._solve(problem.replace(f=problem.f + side * tilt), None)
            if tilted.status is Status.NO_SOLUTION:  # The solutions go on for ever.
                return True
            other = self._solve_from(stacked(tilted)) if tilted.solved else tilted
            if other.solved and not self._members.holds(other):
                return True
        return False

    def _try_starts(self) -> None:
        """From each start, deflate until that finds nothing new. From some, also solve as usual."""
        for component in self._members.components:
            self._newton.deflate(component.solutions[0].x)
        self._offer(self._first)
        latest = 0
        starts = Starts(self._problem, self._newton.units, self._limits.seed)
        for count in range(_MOST_STARTS):
            found = [stacked(component.solutions[0]) for component in self._members.components]
            start = starts.draw(found or [self._centre])
            self._check_limits(f"{count:,} starts")
            if count >= latest + _PATIENCE:
                return
            for _ in range(_NEW_PER_START):
                if (root := self._newton.run(start, self._is_late)) is None:
                    break
                self._newton.deflate(root)  # Also if it is a saddle.
                if not self._offer(self._solve_from(root), deflate=False):
                    break
                latest = count
                self._check_limits(f"{count:,} starts")
            if count % _PLAIN_EVERY == 0 and self._offer(self._solve_from(start)):
                latest = count

    def _offer(self, solution: Solution, deflate: bool = True) -> bool:
        is_new = solution.solved and self._members.add(solution)
        if is_new and deflate:
            self._newton.deflate(solution.x)
        return is_new

    def _solve_from(self, z: Vector) -> Solution:
        problem = self._problem
        x, nu, lam = np.split(z, np.cumsum([problem.n, len(problem.b)]))
        try:
            return self._solve(problem, replace(self._first, x=x, nu=nu, lam=lam))
        except InvalidProblem:  # F is not defined there.
            return replace(self._first, status=Status.NUMERICAL_ERROR)

    def _solve(self, problem: VI, start: Solution | None) -> Solution:
        options = dict(self._options)
        if options.get("algorithm", "auto") == "auto" and options.get("max_iter") is None:
            options["max_iter"] = _ITERATIONS
        if (limit := self._limits.time_limit) is not None:
            options["time_limit"] = max(0.0, limit - (clock() - self._began))
        solution = _solve_quietly(problem, start=start, **options)
        if solution.status is Status.STOPPED:
            raise _Interrupted("the callback's request")
        return solution

    def _is_late(self) -> bool:
        limit = self._limits.time_limit
        return clock() - self._began >= (inf if limit is None else limit)

    def _check_limits(self, progress: str) -> None:
        found, most = len(self._members.components), self._limits.most
        if self._first.status is Status.STOPPED:
            raise _Interrupted("the callback's request")
        if most is not None and found >= most:
            raise _Interrupted(f"most={most}")
        if self._is_late():
            raise _Interrupted("the time limit")
        if clock() > max(self._began + _QUIET, self._shown + _QUIET / 10):
            self._shown = clock()
            show_line(f"solve_all: {found:,} found, {progress}, {clock() - self._began:.0f} s")


def _solve_quietly(problem: VI, **options: Any) -> Solution:
    """Any point of a continuum looks ill-conditioned, so that warning waits for the final list."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ILL_CONDITIONED[:40])
        return solve(problem, **options)


def solve_all(
    problem: VI,
    algorithm: str | Algorithm = "auto",
    linsolver: str | LinearSolver = "auto",
    *,
    most: int | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    **options: Any,
) -> Equilibria[Solution]:
    """Find several equilibria, and say whether they are all that there are.

    Parameters
    ----------
    problem : a VI or a game
    algorithm, linsolver : as for `solve`. They run each solve, from the starts that are found.
    most : end the search at so many equilibria
    time_limit : in seconds, for the whole search
    seed : of the random starts
    **options : tol, max_iter, callback, verbose and threads for each solve; start for the first

    Returns
    -------
    A sequence of solved `Solution`s, which may be empty. Its `complete` is true only with proof.

    Examples
    --------
    >>> import equilib
    >>> found = solve_all(equilib.lcp([[1, 2], [2, 1]], [-3, -3]))
    >>> [solution.x.round(6).tolist() for solution in found], found.complete
    ([[0.0, 3.0], [1.0, 1.0], [3.0, 0.0]], True)
    """
    if type(problem).__name__ == "Model":
        raise InvalidProblem("problem must be a VI or a game. For a model, call model.solve_all().")
    limits: dict[str, Any] = {"most": most, "time_limit": time_limit, "seed": seed}
    return Search(
        problem, None, algorithm=algorithm, linsolver=linsolver, **limits, **options
    ).run()
