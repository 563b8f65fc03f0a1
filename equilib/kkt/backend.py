"""The linear solver behind a Newton system: its choice, its analysis, and any fallback."""

from collections.abc import Callable
from math import inf
from typing import Any, TypeVar

import numpy as np

from equilib._support.arrays import Vector, contiguous
from equilib._support.interruptible import interruptibly
from equilib._support.jit import clock
from equilib.errors import PluginError
from equilib.linsolvers.amg_gmres import AmgGmres
from equilib.linsolvers.auto import choose
from equilib.linsolvers.base import Factorization, LinearSolver
from equilib.linsolvers.matrix import KKTMatrix

T = TypeVar("T")

_QUICK_SIZE = 2500  # Even a dense system of this size is factored within a second.
_QUICK_ENTRIES = 300_000  # And a pattern with so many entries is ordered within one.
_SLOW = 0.25  # Seconds.


class Backend:
    """Keeps its analysis from solve to solve, for as long as the pattern stays the same.

    Attributes
    ----------
    factors : the linear solver's workspace, once the pattern has been analysed
    linsolver, factorizations, notes : as in NewtonSystem
    """

    def __init__(self, named: LinearSolver | None) -> None:
        self._named = named
        self._choices: list[tuple[LinearSolver, str]] = []
        self._matrix: KKTMatrix | None = None
        self.factors: Factorization | None = None
        self._remembered: tuple[Factorization, KKTMatrix, Vector] | None = None
        self._slowest, self._is_small = 0.0, True
        self.begin(inf)

    def begin(self, deadline: float, is_linearized: bool = False) -> None:
        self._is_linearized = is_linearized
        self._deadline, self.factorizations = deadline, 0
        self.linsolver: LinearSolver | None = None
        self.notes: list[str] = []

    def plan(self, matrix: KKTMatrix) -> LinearSolver:
        """The linear solver that would factor this matrix."""
        last = self._matrix
        if matrix is not last and not (last and matrix.entries.same_pattern(last.entries)):
            self._choices = (
                [(self._named, "")] if self._named else choose(matrix, self._is_linearized)
            )
            self.factors = None
        self._matrix = matrix
        return self._choices[0][0]

    def factor(self, matrix: KKTMatrix, diagonal: Vector, remember: bool) -> None:
        """Or raise LinAlgError. If it is to `remember`, the same request again costs nothing."""
        self._is_small = matrix.n + matrix.m < _QUICK_SIZE
        if self.factors is None or matrix is not self._matrix:
            ordered_quickly = self._named is None and len(matrix.entries.values) < _QUICK_ENTRIES
            if ordered_quickly or self._is_small:
                self._analyse(matrix)
            else:
                interruptibly(lambda: self._analyse(matrix), self._deadline)
        assert self.factors is not None
        linsolver, why = self._choices[0]
        if self.linsolver is None and why:
            self.notes.append(f"auto chose {linsolver.name}: {why}.")
        self.linsolver = linsolver
        if self._remembered:
            factors, last_matrix, last_diagonal = self._remembered
            same = factors is self.factors and last_matrix is matrix
            if same and not np.count_nonzero(last_diagonal != diagonal):
                return
        self.factorizations, self._remembered = self.factorizations + 1, None
        self.watched(self.factors.factor, matrix, diagonal)
        if remember:
            self._remembered = self.factors, matrix, diagonal.copy()

    def solve(self, rhs: Vector, tolerance: float, size: int) -> Vector:
        """The first `size` entries of the linear solver's answer, which kernels may write to."""
        assert self.factors is not None
        solution = self.factors.solve(rhs, tolerance)
        if getattr(solution, "ndim", None) != 1 or len(solution) < size:
            name = self._choices[0][0].name
            raise PluginError(f"{name} must return a solution as one array of length {len(rhs)}.")
        solution = contiguous(solution[:size])
        return solution if solution.flags.writeable else solution.copy()

    def _analyse(self, matrix: KKTMatrix) -> None:
        linsolver = self.plan(matrix)
        if self.factors is None:
            self.factors, self._slowest = linsolver.analyse(matrix), 0.0

    @property
    def is_iterative(self) -> bool:
        return isinstance(self._choices[0][0], AmgGmres)

    def fall_back(self, failure: str) -> bool:
        """Move on to `auto`'s next choice, if it has one."""
        if len(self._choices) < 2:
            return False
        failed, following = self._choices.pop(0)[0].name, self._choices[0][0].name
        self.notes.append(f"{failed} failed ({failure}); auto fell back on {following}.")
        self.factors = None
        return True

    def watched(self, call: Callable[..., T], *arguments: Any) -> T:
        """Slow calls run on another thread, so that Ctrl-C and the time limit are felt."""
        if self._is_small or (self.factors and self.factors.is_quick):
            return call(*arguments)
        began = clock()
        if self.factors and 0 < self._slowest < _SLOW:
            result = call(*arguments)
        else:
            result = interruptibly(lambda: call(*arguments), self._deadline)
        self._slowest = max(self._slowest, clock() - began)
        return result
