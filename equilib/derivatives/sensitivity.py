"""The derivative of an equilibrium, by the implicit function theorem on its active set."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from equilib._support import thread_pool
from equilib._support.arrays import Vector, as_matrix, as_numbers, as_vector
from equilib._support.blas_threads import one_blas_thread
from equilib.derivatives.gradients import Gradients
from equilib.derivatives.linearization import Fault, Linearization, Reason
from equilib.derivatives.pseudoinverse import probe
from equilib.driver.choice import resolve_linsolver
from equilib.driver.solution import Solution
from equilib.errors import InvalidProblem, NotSolved
from equilib.linsolvers import LinearSolver
from equilib.problems.operators import as_operator
from equilib.problems.vi import VI, require_problem

_NOT_UNIQUE = "x is not unique, so it has no derivative; the one given moves it the least."
_DEPENDENT = (
    "The constraints that bind are dependent, so their prices need not be unique. x has a "
    "derivative only along changes that keep those constraints consistent."
)
_ROUNDING = 1e-12  # Of a sum's terms.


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
        self._problem, self._z = problem, z
        with _working(len(z)):
            self._linear = Linearization(problem, z, residual, linsolver)
            self._faults, dependent = self._survey()
        self.exists, self._notes = not self._faults, (*self._faults, *[_DEPENDENT] * dependent)

    def _survey(self) -> tuple[list[str], bool]:
        """Why x has no derivative in f; and whether the active constraints are dependent."""
        linear, n = self._linear, self._problem.n
        null = linear.system.null_support() | linear.system.null_support(transposed=True)
        faults, dependent = [_NOT_UNIQUE] * bool(null[:n].any()), bool(null[n:].any())
        if linear.weak.any():
            fault = self._probe("f")
            if fault and fault.reason is Reason.KINK:
                faults.append(str(fault))
            else:  # The other constraints hold the weak ones where they are.
                dependent = True
        return faults, dependent

    def _probe(self, key: str) -> Fault | None:
        """What is wrong with the derivative along an irregular change of one vector."""
        size, none = len(self._z), np.zeros(self._problem.n)
        if key in ("lb", "ub"):
            rates = {"lb": none, "ub": none, key: probe(len(none))}
            return self._linear.tangent(np.zeros(size), **rates)[1]
        rates = dict(
            zip("fbh", self._split(probe(size) * self._linear.system.equation_units()), strict=True)
        )
        change = self._joined({name: rates[name] * (name == key) for name in rates})
        return self._linear.tangent(change, none, none)[1]

    @cached_property
    def _one_sided(self) -> dict[str, str]:
        """The data in which x has a kink, although it has none in f; each with its warning."""
        if not (self.exists and self._notes):
            return {}
        with _working(len(self._z)):
            faults = {key: self._probe(key) for key in ("b", "h", "lb", "ub")}
        faults |= {"A": faults["b"], "G": faults["h"]}
        return {
            key: f"In the gradient in {key}: {fault}"
            for key, fault in faults.items()
            if fault and fault.reason is not Reason.INFEASIBLE
        }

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
    def notes(self) -> tuple[str, ...]:
        return (*self._notes, *self._linear.system.notes)

    @property
    def linsolver(self) -> str | None:
        linsolver = self._linear.system.linsolver
        return linsolver.name if linsolver else None

    @property
    def factorizations(self) -> int:
        return self._linear.system.factorizations

    def warn_if_undefined(self, prefix: str = "") -> None:
        if self._faults:
            warnings.warn(prefix + " ".join(self._faults), stacklevel=3)

    def _warn(self, fault: Fault | None) -> None:
        """Where x has no derivative at all, that was said once and for all."""
        if fault and self.exists:
            warnings.warn(str(fault), stacklevel=3)

    def _tangent(self, change: Vector, lb: Vector, ub: Vector) -> tuple[Vector, Fault | None]:
        with _working(len(change)):
            return self._linear.tangent(change, lb, ub)

    def _adjoint(self, weights: Vector) -> tuple[Vector, Vector, Vector, Fault | None]:
        """The gradients in the equations, in lb and in ub."""
        with _working(len(weights)):
            adjoint, in_bounds, fault = self._linear.adjoint(weights)
        in_bounds, at_upper = in_bounds[: self._problem.n], self._linear.at_upper[: self._problem.n]
        lb, ub = np.where(at_upper, 0.0, in_bounds), np.where(at_upper, in_bounds, 0.0)
        return adjoint, lb, ub, fault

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
                force[:] = _sum(force, -price @ matrix, abs(price) @ abs(matrix))
                row[:] = _sum(row, matrix @ x, abs(matrix) @ abs(x))
        tangent, fault = self._tangent(change, _rate("lb", lb, n), _rate("ub", ub, n))
        self._warn(fault)
        return Tangent(*self._split(tangent))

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
        adjoint, lb, ub, fault = self._adjoint(self._joined({"x": x, "nu": nu, "lam": lam}))
        self._warn(fault)
        return Gradients(self._problem, self._z, adjoint, lb, ub, self._one_sided)

    def _split(self, z: Vector) -> list[Vector]:
        return np.split(z, [self._problem.n, self._problem.n + len(self._problem.b)])

    def _joined(self, parts: dict[str, Any]) -> Vector:
        pairs = zip(parts.items(), self._split(self._z), strict=True)
        return np.concatenate([_rate(name, value, len(like)) for (name, value), like in pairs])


def sensitivity(
    problem: VI, solution: Solution, linsolver: str | LinearSolver = "auto"
) -> Sensitivity:
    """Differentiate an equilibrium in its problem's data, at the cost of one factorisation.

    Each result is checked against its linear equations, and refused if no solve meets them. Where
    the derivative does not exist, there is a warning, and a finite choice: a constraint that is
    active at no price counts as slack, and an answer that is not unique moves the least it can.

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


def _sum(given: Vector, product: Vector, terms: Vector) -> Vector:
    """What cancels, as when a whole row is rescaled, is exactly 0. Residue would break a tie."""
    total = given + product
    return np.where(abs(total) > _ROUNDING * (abs(given) + terms), total, 0.0)


def _rate(name: str, value: Any, size: int) -> Vector:
    array = as_numbers(name, 0.0 if value is None else value)
    return as_vector(name, np.full(size, array) if array.ndim == 0 else array, size)


def _shaped(name: str, matrix: Any, rows: int) -> Any:
    if matrix.shape[0] != rows:
        raise InvalidProblem(f"{name} has shape {matrix.shape}, but must have {rows} rows.")
    return matrix
