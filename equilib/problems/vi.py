"""The abstract variational inequality, and the affine one."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np

from equilib._support.arrays import Indices, Matrix, Vector, as_vector
from equilib.errors import InvalidProblem, suggest
from equilib.problems.differences import finite_differences
from equilib.problems.local_game import LocalGame, NearlyConvex
from equilib.problems.operators import as_operator
from equilib.problems.players import Players
from equilib.problems.polyhedron import checked_bounds, checked_offset, checked_rows
from equilib.problems.spectrum import least_symmetric_eigenvalue


class Specialty(NamedTuple):
    """A structure that a problem has, and for which an algorithm of its own exists."""

    need: str  # The name of the `Need` that it meets.
    algorithm: str
    reason: str  # Why `auto` tries that algorithm first.
    fallback_up_to: int  # With more unknowns, a general algorithm is too costly to fall back on.


class VI(ABC):
    """Find x in X with F(x)'(y - x) >= 0 for all y in X.

    X = {x : A x + b >= 0, G x + h = 0, lb <= x <= ub}. Every constraint is optional, bounds may be
    scalars, and a limit of 1e20 or more counts as absent. The data are copied.

    A subclass defines `operator`, and `jacobian` if it can do better than finite differences.

    Parameters
    ----------
    n : the number of variables
    A, b : the inequalities
    G, h : the equalities
    lb, ub : the bounds
    name, description : text that is kept with the problem
    """

    players: Players | None = None
    # For messages: the user's name for an entry of "x", "lb" or "ub", or a row of "A" or "G".
    _labels: Callable[[str, int], str] | None = None
    _relaxable: tuple[str, ...] = ("A", "G", "lb", "ub")  # Those that a conflict may be blamed on.
    # So many entries at the end of x are multipliers of constraints; and these, of linear ones.
    _multipliers, _linear_pairs = 0, np.empty(0, int)
    _stated_owners: Indices | None = None  # A model's, for `_owners_of_x`.
    _data_names: tuple[str, ...] = ("A", "b", "G", "h", "lb", "ub")

    def __init__(
        self,
        n: int,
        *,
        A: Any = None,
        b: Any = None,
        G: Any = None,
        h: Any = None,
        lb: Any = None,
        ub: Any = None,
        name: str = "",
        description: str = "",
    ) -> None:
        if not (type(n) is int or isinstance(n, Integral)) or n < 1:
            raise InvalidProblem(f"A problem needs n >= 1 variables, a whole number; got {n!r}.")
        if not (isinstance(name, str) and isinstance(description, str)):
            raise InvalidProblem("name and description must be strings.")
        self.n, self.name, self.description = int(n), name, description
        self.parameters: dict[str, Any] = {}  # A gallery problem's arguments, with its seed.
        self.A, self.b = checked_rows(("A", "b"), A, b, n)
        self.G, self.h = checked_rows(("G", "h"), G, h, n)
        self.lb, self.ub = checked_bounds(lb, ub, n)

    @abstractmethod
    def operator(self, x: Vector) -> Vector:
        """F(x). Solvers call this only with lb <= x <= ub, unless F is affine.

        Parameters
        ----------
        x : a point
        """

    def jacobian(self, x: Vector) -> Matrix:
        """The Jacobian of F at x: dense, sparse or a LowRankUpdate.

        Parameters
        ----------
        x : a point
        """
        return finite_differences(self.operator, x, self.lb, self.ub)

    @property
    def _has_jacobian(self) -> bool:
        """Whether `jacobian` is more than finite differences."""
        return type(self).jacobian is not VI.jacobian

    def costs(self, x: Any) -> Vector | None:
        """Each player's cost at x, if this is a game that knows them.

        Parameters
        ----------
        x : a point
        """
        return None

    def _owners_of_x(self) -> Indices | None:
        """In a game: the player whose variable or multiplier each entry of x is, or else -1."""
        return self._stated_owners if self.players is None else self.players.owners

    def _local_game(self, x: Vector) -> LocalGame | None:
        """For the search for gains: the game around x, if costs are known and may not be convex."""
        return None

    @property
    def _may_saturate(self) -> bool:
        """Whether F can be exactly 0 through underflow or saturation."""
        return True

    def _specialty(self) -> Specialty | None:
        return None

    def _views(self, x: Vector, y: Vector) -> dict[str, Callable[[], Any]]:
        """Further fields of a `Solution` at this point. Each is computed when first read."""
        return {}

    def initial_point(self) -> Vector:
        """Where to begin when no start is given: within the bounds, and off them if possible."""
        margin = np.minimum(1.0, (self.ub - self.lb) / 2)
        return np.clip(0.0, self.lb + margin, np.maximum(self.ub - margin, self.lb + margin))

    def replace(self, **data: Any) -> Self:
        """A copy of this problem with some of its arrays replaced.

        Parameters
        ----------
        **data : any of A, b, G, h, lb and ub; for an affine problem also W and f
        """
        for key in data:
            if key not in self._data_names:
                raise InvalidProblem(f"Cannot update {key!r}. {suggest(key, self._data_names)}")
        twin = copy.copy(self)
        twin._assign(data)
        return twin

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def _assign(self, data: dict[str, Any]) -> None:
        # Arrays that were not replaced stay the same objects, so solvers can reuse work.
        for matrix, offset in (("A", "b"), ("G", "h")):
            if matrix in data:
                given = data[matrix], data.get(offset, getattr(self, offset))
                vars(self)[matrix], vars(self)[offset] = checked_rows(
                    (matrix, offset), *given, self.n
                )
            elif offset in data:
                rows = len(getattr(self, offset))
                vars(self)[offset] = checked_offset((matrix, offset), data[offset], rows)
        if "lb" in data or "ub" in data:
            lb, ub = data.get("lb", self.lb), data.get("ub", self.ub)
            self.lb, self.ub = checked_bounds(lb, ub, self.n)
        if self.players is not None and not data.keys().isdisjoint("AG"):
            self.players = self.players.for_rows(self.A, self.G)

    def __repr__(self) -> str:
        parts = [repr(self.name)] if self.name else []
        if self.players is not None:
            parts.append(f"players={len(self.players)}")
        parts += [f"n={self.n}", f"inequalities={len(self.b)}", f"equalities={len(self.h)}"]
        return f"{type(self).__name__}({', '.join(parts)})"


class AffineVI(VI):
    """The VI of F(x) = W x + f.

    Parameters
    ----------
    W : (n, n) matrix: dense, sparse or a LowRankUpdate. It need not be symmetric.
    f : (n,) vector
    **constraints : A, b, G, h, lb, ub, name and description, as for `VI`

    Examples
    --------
    >>> import equilib
    >>> equilib.solve(equilib.AffineVI([[2, 1], [-1, 2]], [-4, -3], lb=0)).x.round(6)
    array([1., 2.])
    """

    _data_names = ("W", "f", *VI._data_names)
    _nearly_convex: NearlyConvex | None = None

    def __init__(self, W: Any, f: Any, **constraints: Any) -> None:
        self.W = as_operator("W", W)
        self.f = as_vector("f", f, self.W.shape[0])
        super().__init__(len(self.f), **constraints)

    def operator(self, x: Vector) -> Vector:
        return self.W @ x + self.f

    def jacobian(self, x: Vector) -> Matrix:
        return self.W

    @cached_property
    def monotonicity(self) -> float:
        """The least eigenvalue of (W + W')/2. The problem is monotone if this is at least 0."""
        return least_symmetric_eigenvalue(self.W)

    def _owners_of_x(self) -> Indices | None:
        """In a game: the player whose variable or multiplier each entry of x is, or else -1."""
        return self._stated_owners if self.players is None else self.players.owners

    def _local_game(self, x: Vector) -> LocalGame | None:
        return self._nearly_convex and self._nearly_convex.around(x, self.operator(x))

    def _assign(self, data: dict[str, Any]) -> None:
        super()._assign(data)
        if "W" in data:
            self.W = copy.copy(
                as_operator("W", data["W"])
            )  # A new object, so solvers see the change.
            if self.W.shape[0] != self.n:
                raise InvalidProblem(f"W has shape {self.W.shape}, but n is {self.n}.")
            vars(self).pop("monotonicity", None)
            self._nearly_convex = None
        if "f" in data:
            self.f = as_vector("f", data["f"], self.n)


def require_problem(problem: Any) -> None:
    if not isinstance(problem, VI):
        kind = type(problem).__name__
        hint = " Pass model.problem(), or call model.solve()." * (kind == "Model")
        raise InvalidProblem(f"problem must be a VI or a game, not a {kind}.{hint}")


def has_jacobian(problem: VI) -> bool:
    """Whether the problem's Jacobian is more than finite differences."""
    return problem._has_jacobian


def share(problem: VI, other: VI, *names: str) -> bool:
    """Whether no update between two problems has replaced any of these arrays."""
    return all(getattr(problem, name) is getattr(other, name) for name in names)
