"""VIs and games whose operator is a function that the user gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Matrix, Vector, as_flat, as_matrix, as_vector, dense
from equilib.errors import InvalidProblem
from equilib.problems.differences import column_groups, finite_differences
from equilib.problems.local_game import LocalGame
from equilib.problems.operators import LowRankUpdate, as_operator
from equilib.problems.players import Players
from equilib.problems.vi import VI, AffineVI

Function = Callable[[Vector], Any]


class JacobianCheck(NamedTuple):
    """The entry of a Jacobian that agrees least with finite differences. True if it agrees."""

    ok: bool
    row: int
    column: int
    given: float
    estimated: float

    def __bool__(self) -> bool:
        return self.ok


class NonlinearVI(VI):
    """The VI of a function F.

    Parameters
    ----------
    F : maps x, of shape (n,), to F(x). It is called only with lb <= x <= ub, and may return NaN
        where it is undefined.
    n : the number of variables
    jacobian : maps x to a dense or sparse matrix, or a LowRankUpdate. Without it, finite
        differences stand in.
    sparsity : a matrix that is nonzero wherever the Jacobian may be. It lets finite differences
        move many variables at once.
    **constraints : A, b, G, h, lb, ub, name and description, as for `VI`
    """

    def __init__(
        self,
        F: Function,
        n: int,
        *,
        jacobian: Function | None = None,
        sparsity: Any = None,
        **constraints: Any,
    ) -> None:
        super().__init__(n, **constraints)
        _require_function("F", F)
        if jacobian is not None:
            _require_function("jacobian", jacobian)
        self._F, self._jacobian = F, jacobian
        self._pattern = self._groups = None
        if sparsity is not None:
            self._pattern = sp.csr_array(as_matrix("sparsity", sparsity, n))
            if self._pattern.shape[0] != n:
                raise InvalidProblem(f"sparsity has shape {self._pattern.shape}, but n is {n}.")
            self._groups = column_groups(self._pattern)

    def operator(self, x: Vector) -> Vector:
        return as_flat("F(x)", self._F(np.array(x, dtype=float)), self.n)

    def jacobian(self, x: Vector) -> Matrix:
        if self._jacobian is None:
            return finite_differences(
                self.operator, x, self.lb, self.ub, self._pattern, self._groups
            )
        matrix = as_operator("jacobian(x)", self._jacobian(np.array(x, dtype=float)), finite=False)
        if matrix.shape[0] != self.n:
            raise InvalidProblem(f"jacobian(x) has shape {matrix.shape}, but n is {self.n}.")
        return matrix

    @property
    def _has_jacobian(self) -> bool:
        return self._jacobian is not None or type(self).jacobian is not NonlinearVI.jacobian

    def check_jacobian(self, x: Any = None, tol: float = 1e-4) -> JacobianCheck:
        """Compare the Jacobian, or the sparsity given, with finite differences, column by column.

        By default x is a fixed irregular point within the bounds, where no term vanishes by luck.

        Parameters
        ----------
        x : where to compare
        tol : the relative difference that is allowed
        """
        if x is None:
            reach = np.minimum(0.5, (self.ub - self.lb) / 4)
            x = self.initial_point() + reach * np.random.default_rng(0).uniform(-1, 1, self.n)
        x = np.clip(as_vector("x", x, self.n), self.lb, self.ub)
        given, here = self.jacobian(x), self.operator(x)
        if sp.issparse(given):
            given = given.tocsc()
        worst, largest = JacobianCheck(True, 0, 0, 0.0, 0.0), -1.0
        for column in np.flatnonzero(self.lb < self.ub).tolist():
            move = np.zeros(self.n)
            move[column] = 1e-6 * (abs(x[column]) or 1.0)
            ahead, behind = np.minimum(x + move, self.ub), np.maximum(x - move, self.lb)
            span = ahead[column] - behind[column]
            estimated = (self.operator(ahead) - self.operator(behind)) / span
            if isinstance(given, LowRankUpdate):
                entries = given @ (move / move[column])
            else:
                entries = dense(given[:, [column]]).ravel()
            allowed = tol * (abs(entries) + abs(estimated)) + 1e-14 * abs(here) / span + 1e-300
            excess = abs(entries - estimated) / (allowed + 1e-3 * tol * abs(estimated).max())
            row = int(np.nan_to_num(excess, nan=np.inf, copy=False).argmax())
            if excess[row] > largest:
                largest, found = excess[row], (float(entries[row]), float(estimated[row]))
                worst = JacobianCheck(bool(largest <= 1), row, column, *found)
        return worst


class NonlinearGame(NonlinearVI):
    """A game given by each player's gradient. Each cost should be convex in the player's own x.

    Parameters
    ----------
    gradients : one function for each player, from the whole x to the gradient of that player's
        cost in its own variables
    sizes : each player's number of variables
    names : the players' names
    costs : one function for each player, from the whole x to its cost. With them, `solved` also
        means that no player was found able to gain.
    **options : jacobian, sparsity and the constraints, as for `NonlinearVI`
    """

    players: Players

    def __init__(
        self,
        gradients: Sequence[Function],
        sizes: Any,
        *,
        names: Sequence[str] | None = None,
        costs: Sequence[Function] | None = None,
        **options: Any,
    ) -> None:
        n = int(as_vector("sizes", sizes).sum())
        players = Players.of(sizes, names, n)
        for argument, functions in (("gradients", gradients), ("costs", costs)):
            if functions is not None or argument == "gradients":
                if not isinstance(functions, Sequence) or len(functions) != len(players):
                    raise InvalidProblem(f"{argument} must list {len(players)} functions.")
                for at, function in enumerate(functions):
                    _require_function(f"{argument}[{at}]", function)
        super().__init__(_Stacked(tuple(gradients), players), n, **options)
        self.players, self._costs = players.for_rows(self.A, self.G), costs

    def costs(self, x: Any) -> Vector | None:
        """Each player's cost at x, if the costs were given.

        Parameters
        ----------
        x : a point
        """
        if self._costs is None:
            return None
        values = [cost(as_vector("x", x, self.n)) for cost in self._costs]
        return np.concatenate([as_flat("a cost", value, 1) for value in values])

    def _local_game(self, x: Vector) -> LocalGame | None:
        if (functions := self._costs) is None:
            return None

        def cost(player: int, point: Vector) -> float:
            try:
                return as_flat("a cost", functions[player](point.copy()), 1).item()
            except (ArithmeticError, ValueError):  # As `math` raises, where only a probe has gone.
                return np.nan

        def lone_costs(points: Vector) -> Vector:
            owners, costs = self.players.owners, np.empty((len(points), len(functions)))
            for row, i in np.ndindex(costs.shape):
                costs[row, i] = cost(i, np.where(owners == i, points[row], x))
            return costs

        suspects = np.ones(len(functions), bool)
        return LocalGame(self.players, suspects, self.operator, self.jacobian, cost, lone_costs)


@dataclass(frozen=True)
class _Stacked:
    """The pseudo-gradient. It is no closure, so that it pickles if the gradients do."""

    gradients: tuple[Function, ...]
    players: Players

    def __call__(self, x: Vector) -> Vector:
        parts = zip(self.gradients, self.players.names, self.players.sizes.tolist(), strict=True)
        return np.concatenate(
            [as_flat(f"The gradient of {name!r}", F(x.copy()), size) for F, name, size in parts]
        )


def lcp(M: Any, q: Any) -> AffineVI:
    """The linear complementarity problem: x >= 0, M x + q >= 0, and x'(M x + q) = 0.

    Parameters
    ----------
    M : a square matrix: dense, sparse or a LowRankUpdate
    q : a vector
    """
    M = as_operator("M", M)
    return AffineVI(M, as_vector("q", q, M.shape[0]), lb=0.0)


def mcp(F: Function, lb: Any, ub: Any, *, n: int | None = None, **options: Any) -> NonlinearVI:
    """The mixed complementarity problem, with PATH's signs.

    At a solution F_i(x) >= 0 where x_i = lb_i, F_i(x) <= 0 where x_i = ub_i, and F_i(x) = 0 in
    between.

    Parameters
    ----------
    F : maps x to F(x)
    lb, ub : the bounds, infinite where there is none
    n : the number of variables; needed only if both bounds are scalars
    **options : those of `NonlinearVI`
    """
    if n is None:
        if np.ndim(lb) == 0 and np.ndim(ub) == 0:
            raise InvalidProblem("Give n, or lb or ub with one entry for each variable.")
        n = max(np.size(lb), np.size(ub))
    return NonlinearVI(F, n, lb=lb, ub=ub, **options)


def _require_function(name: str, value: Any) -> None:
    if not callable(value):
        raise InvalidProblem(f"{name} must be a function of x, not a {type(value).__name__}.")
