"""The VI of a model that is not affine. It holds compiled functions only, so that it pickles."""

from typing import Any

import numpy as np

from equilib._support.arrays import Indices, Mask, Matrix, Vector, as_flat
from equilib.model.derivation.operators import Operator, joined
from equilib.model.optimality.beliefs import Beliefs
from equilib.model.parts import NOBODY
from equilib.model.scalar.graph import TapedFunction
from equilib.problems.local_game import LocalGame
from equilib.problems.vi import VI

_INSIDE = 0.01  # Of the way from a start on a bound to the default start.


class ModelVI(VI):
    """`starts` is NaN where the user gave none."""

    _nearly_convex: Mask | bool = False  # The players with quadratic costs of which that is true.

    def __init__(
        self,
        n: int,
        operator: Operator,
        costs: TapedFunction,
        owners: Indices,
        starts: Vector,
        beliefs: Beliefs | None,
        **constraints: Any,
    ) -> None:
        super().__init__(n, **constraints)
        self._operator, self._costs, self._starts = operator, costs, starts
        self._owners, self._beliefs = owners, beliefs

    def bind(self, parameters: Vector) -> None:
        self._values = parameters

    def operator(self, x: Vector) -> Vector:
        x = as_flat("x", x, self.n)
        F = self._operator(x, self._values)
        if (is_infinite := np.isinf(F)).any():
            F[is_infinite & (self.lb == self.ub)] = 0.0  # A fixed variable may have any slope.
        # The slope of log(x) is a number even where log(x) is none.
        undefined = np.isnan(self._costs(x[: len(self._owners)], self._values))
        if undefined.any():
            F[np.flatnonzero(undefined[self._owners] & (self._owners != NOBODY))] = np.nan
        return F

    def jacobian(self, x: Vector) -> Matrix:
        return joined(*self._operator.jacobian(as_flat("x", x, self.n), self._values))

    def initial_point(self) -> Vector:
        default, start = super().initial_point(), np.clip(self._starts, self.lb, self.ub)
        on_bound = (start == self.lb) | (start == self.ub)
        start = np.where(on_bound, start + _INSIDE * (default - start), start)
        return np.where(np.isnan(start), default, start)

    def _local_game(self, x: Vector) -> LocalGame | None:
        if self._beliefs is None:
            return None
        return self._beliefs.around(x, self._values, self._nearly_convex)
