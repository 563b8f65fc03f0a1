"""The derivative of an equilibrium, by the implicit function theorem on its active set."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from equilib._support import thread_pool
from equilib._support.arrays import Mask, Vector, as_matrix, as_numbers, as_vector
from equilib._support.blas_threads import one_blas_thread
from equilib.derivatives.binding import find_binding
from equilib.derivatives.gradients import Gradients
from equilib.derivatives.system import System, transposed_product
from equilib.driver.choice import resolve_linsolver
from equilib.driver.solution import Solution
from equilib.errors import InvalidProblem, NotSolved
from equilib.linsolvers import LinearSolver
from equilib.problems.operators import as_operator
from equilib.problems.vi import VI, require_problem
from equilib.verdict.termination import Judge

_NOT_UNIQUE = "x is not unique, so it has no derivative; the one given moves it the least."
_DEPENDENT = (
    "The constraints that bind are dependent, so their prices are not unique. x has a derivative "
    "only along changes that keep those constraints consistent."
)
_KINK = (
    "A constraint, {}, is active at no price, so x has only one-sided derivatives. The one given "
    "treats it as slack."
)
_ROUNDING = 1e-6  # Of a solve with singular equations.


class Tangent(NamedTuple):
    """How fast x and the multipliers move."""

    x: Vector
    nu: Vector
    lam: Vector


class Sensitivity:
    """The derivative of one equilibrium in its problem's data, as `sensitivity` returns it.

    Attributes
    ----------
    exists : whether x has a derivative. If not, `jvp` and `vjp` give a finite stand-in.
    notes : why it has none, whether prices are not unique, and any fallback
    linsolver, factorizations : the name of the linear solver, and how often it has factored
    """

    def __init__(
        self, problem: VI, z: Vector, residual: float = 1.0, linsolver: LinearSolver | None = None
    ) -> None:
        self._problem, self._z, judge = problem, z, Judge(problem)
        with _working(len(z)):
            found = judge.examine(np.clip(z, judge.lower, judge.upper))
            # The same test gave that residual, though perhaps with its sums in another order.
            if not found.residuals.worst <= 2 * residual + 1e-10:
                raise NotSolved("This solution does not solve this problem. Was it updated since?")
            self._binding = binding = find_binding(judge, found)
            self._matrix = judge.equations(z[: problem.n]).matrix
            self._system = system = System(self._matrix, ~binding.held, linsolver)
            is_x = (np.arange(len(z)) < problem.n)[~binding.held]
            self._faults = [_NOT_UNIQUE] * _moves(system.idle, is_x) + self._kinks(is_x)
        self.exists = not self._faults
        self.notes = (*self._faults, *[_DEPENDENT] * _moves(system.idle, ~is_x), *system.notes)
        self.linsolver = system.linsolver.name if system.linsolver else None

    @staticmethod
    def at(problem: VI, solution: Solution, linsolver: LinearSolver | None = None) -> "Sensitivity":
        if not solution.solved:
            raise NotSolved(f"A solution with status {solution.status.value!r} has no derivative.")
        sizes = {"x": problem.n, "nu": len(problem.b), "lam": len(problem.h)}
        parts = [
            as_vector(f"solution.{key}", getattr(solution, key), n) for key, n in sizes.items()
        ]
        return Sensitivity(problem, np.concatenate(parts), solution.residuals.worst, linsolver)

    @property
    def factorizations(self) -> int:
        return self._system.factorizations

    def _kinks(self, is_x: Mask) -> list[str]:
        """A constraint at no price does no harm if the others hold its slack at zero."""
        (held, at_upper, kinked), system, n = self._binding, self._system, self._problem.n
        if not kinked.any():
            return []
        tangent, typical = np.zeros((2, len(held)))
        scaled = system.solve_scaled(system.probe() * is_x)
        tangent[~held] = system.scale * scaled
        typical[~held] = system.scale * abs(scaled).max(initial=0)
        rows = self._matrix.tocsr()[n : len(held), :n]
        tangent[n:], typical[n:] = rows @ tangent[:n], abs(rows) @ typical[:n]
        for k in np.flatnonzero(kinked & (abs(tangent) > _ROUNDING * typical))[:1].tolist():
            key, index = ("A", k - n) if k >= n else ("ub" if at_upper[k] else "lb", k)
            labels = self._problem._labels
            return [_KINK.format(labels(key, index) if labels else f"{key}[{index}]")]
        return []

    def warn_if_undefined(self, prefix: str = "") -> None:
        if self._faults:
            warnings.warn(prefix + " ".join(self._faults), stacklevel=3)

    def jvp(
        self,
        *,
        W: Any = None,
        f: Any = None,
        A: Any = None,
        b: Any = None,
        G: Any = None,
        h: Any = None,
        lb: Any = None,
        ub: Any = None,
    ) -> Tangent:
        """How fast the equilibrium moves when the data move at these rates.

        Parameters
        ----------
        W, f, A, b, G, h, lb, ub : each has the shape of its data, but a scalar serves for a vector.
            For a nonlinear F, f is a constant that is added to it.

        Returns
        -------
        A tuple with `x`, `nu` and `lam`.
        """
        problem, n = self._problem, self._problem.n
        x, *prices = self._split(self._z)
        change = self._joined({"f": f, "b": b, "h": h})
        force, *rows = self._split(change)
        if W is not None:
            force += _shaped("W", as_operator("W", W), n) @ x
        for name, given, row, price in zip("AG", (A, G), rows, prices, strict=True):
            if given is not None:
                matrix = _shaped(name, as_matrix(name, given, problem.n), len(row))
                force -= price @ matrix
                row += matrix @ x
        moved, (held, at_upper, _) = np.zeros(len(change)), self._binding
        moved[:n] = held[:n] * np.where(at_upper[:n], _rate("ub", ub, n), _rate("lb", lb, n))
        with _working(len(change)):
            moved -= self._system.solve(change + self._matrix.times(moved))
        return Tangent(*self._split(moved))

    def vjp(self, x: Any = None, *, nu: Any = None, lam: Any = None) -> Mapping[str, Any]:
        """The gradient, in the data, of a weighted sum of the equilibrium's entries.

        Parameters
        ----------
        x, nu, lam : the weights on x and on the multipliers; zero by default

        Returns
        -------
        A mapping with the keys W, f, A, b, G, h, lb and ub. The gradient in a sparse matrix has its
        pattern. That in a `LowRankUpdate` is the whole gradient, which has rank 1, kept in factors.
        """
        weights, n = self._joined({"x": x, "nu": nu, "lam": lam}), self._problem.n
        with _working(len(weights)):
            adjoint = -self._system.solve(weights, transposed=True)
        held, at_upper, _ = self._binding
        on_bounds = (held * (weights + transposed_product(self._matrix, adjoint)))[:n]
        lb, ub = np.where(at_upper[:n], 0.0, on_bounds), np.where(at_upper[:n], on_bounds, 0.0)
        return Gradients(self._problem, self._z, adjoint, lb, ub)

    def _split(self, z: Vector) -> list[Vector]:
        return np.split(z, [self._problem.n, self._problem.n + len(self._problem.b)])

    def _joined(self, parts: dict[str, Any]) -> Vector:
        pairs = zip(parts.items(), self._split(self._z), strict=True)
        return np.concatenate([_rate(name, value, len(like)) for (name, value), like in pairs])


def sensitivity(
    problem: VI, solution: Solution, linsolver: str | LinearSolver = "auto"
) -> Sensitivity:
    """Differentiate an equilibrium in its problem's data, at the cost of one factorisation.

    Where the derivative does not exist, there is a warning, and a finite choice: a constraint that
    is active at no price counts as slack, and an answer that is not unique moves the least it can.

    Parameters
    ----------
    problem : a VI or a game
    solution : its solution, from any algorithm. One that is not solved is refused.
    linsolver : a name, or a configured object

    Examples
    --------
    >>> import equilib
    >>> problem = equilib.AffineVI([[2, 1], [-1, 2]], [-4, -3], lb=0)
    >>> sensitivity(problem, equilib.solve(problem)).jvp(f=[1, 0]).x.round(6)
    array([-0.4, -0.2])
    """
    require_problem(problem)
    if not isinstance(solution, Solution):
        raise InvalidProblem("sensitivity needs a problem and then its Solution.")
    found = Sensitivity.at(problem, solution, resolve_linsolver(linsolver))
    found.warn_if_undefined()
    return found


@contextmanager
def _working(size: int) -> Iterator[None]:
    with one_blas_thread.unless_tiny(size), thread_pool.using(None), np.errstate(all="ignore"):
        yield


def _moves(scaled: Vector, among: Mask) -> bool:
    return bool(abs(scaled[among]).max(initial=0) > _ROUNDING * abs(scaled).max(initial=0))


def _rate(name: str, value: Any, size: int) -> Vector:
    array = as_numbers(name, 0.0 if value is None else value)
    return as_vector(name, np.full(size, array) if array.ndim == 0 else array, size)


def _shaped(name: str, matrix: Any, rows: int) -> Any:
    if matrix.shape[0] != rows:
        raise InvalidProblem(f"{name} has shape {matrix.shape}, but must have {rows} rows.")
    return matrix
