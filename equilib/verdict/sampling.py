"""What the verdict asks of a nonlinear F, with no value computed twice."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from equilib._support.arrays import Mask, Matrix, Vector
from equilib.problems.operators import LowRankUpdate, as_operator
from equilib.problems.vi import VI
from equilib.verdict.equations import Terms
from equilib.verdict.saturation import hidden_values
from equilib.verdict.sizes import CANCELLED, COMPARABLE

_RESIDUE = 1e-12  # So small an x is zero, and is no measure for a step.
_FINE, _COARSE = 2.0**-40, 2.0**-24  # Relative steps: just above rounding, and near its root.
_SHORT = 2.0**-16  # A tangent that holds so far leaves F's variation well above the tolerance.
_NEARLY_ZERO = 1e-14  # Only so short a move is worth two calls of F to examine.
_INWARD = 2.0**-4  # So long a step that J x is not lost in rounding.


class CachedOperator:
    """F and its Jacobian, remembered at the last few points: methods and the verdict share them."""

    def __init__(self, problem: VI) -> None:
        self.problem = problem
        self.operator = _Remembered(problem.operator, 4)
        self.jacobian = _Remembered(partial(_finite_jacobian, problem), 1)

    def change(self, x: Vector, target: Vector, overflow: float = 0.0) -> Vector:
        """F at the nearest point to `target` within the bounds, less F(x); 0 where undefined."""
        inside = np.minimum(np.maximum(target, self.problem.lb), self.problem.ub)
        try:
            change = self.problem.operator(inside) - self.operator(x)
        except (ArithmeticError, ValueError) as error:  # As `math` raises, where only a probe went.
            return np.full(len(x), overflow if isinstance(error, OverflowError) else 0.0)
        return np.where(np.isfinite(change), change, np.where(np.isinf(change), overflow, 0.0))

    def variation(self, x: Vector, abs_sum: Vector) -> Vector:
        """How much F varies over a long step, where it leaves its tangent within a short one."""
        target = np.clip(x + _SHORT * _nudges(len(x))[1] * x, self.problem.lb, self.problem.ub)
        short = self.change(x, target, np.inf)
        bent = abs(short - self.jacobian(x) @ (target - x)) > _SHORT / 4 * abs_sum
        long = self.change(x, x - _INWARD * x, np.inf) if bent.any() else short
        variation = abs(np.where(long != 0, long, short))
        # An F that overflows has terms that only cancel, as those of x less a large offset do.
        variation = np.where(variation < np.inf, variation, CANCELLED / COMPARABLE * abs_sum)
        return np.where(bent & (variation > 0), variation, np.inf)

    def terms(self, x: Vector) -> tuple[Vector, Vector]:
        """Without a Jacobian: estimates of J x, and from below of |J| |x|, in five calls.

        All steps are relative to x, so they are the same steps in any units.
        """
        outwards, mixed = _nudges(len(x))
        moves = (outwards, _FINE), (mixed, _FINE), (outwards, _COARSE), (mixed, _COARSE)
        slopes = [abs(self.change(x, x + step * shares * x)) / step for shares, step in moves]
        # Rounding can inflate what a short step shows, and curvature what a long one does.
        fine, coarse = np.maximum(*slopes[:2]), np.maximum(*slopes[2:])
        terms = np.where(fine > 0, np.minimum(fine, coarse), coarse)
        return self.change(x, x - _INWARD * x) / -_INWARD, terms

    def saturated(self, x: Vector, zero: Mask) -> Mask:
        """Which equations are `zero` only by underflow or saturation, with no bound to hold x."""
        # Steps are in log |x| beyond this knee, and even within it, so that they can cross zero.
        knee = np.where(abs(x) > _RESIDUE, np.minimum(abs(x), 1.0) / 1024, 1.0)
        logs, rates = np.arcsinh(x / knee), np.copysign(_nudges(len(x))[0], x)
        hidden = hidden_values(
            lambda t: self.change(x, knee * np.sinh(logs + t * rates), np.inf), zero
        )
        return ((hidden > 0) & (x > self.problem.lb)) | ((hidden < 0) & (x < self.problem.ub))

    def unresolved(self, x: Vector, value: Vector) -> Mask:
        """The equations whose `value` is less than F's own rounding, as exp(x) - 1 has it near 0.

        F then follows its slope over a long move, but strays from it by as much as the value over
        the few short moves that should cancel that.
        """
        W = self.jacobian(x)
        slopes = W.diagonal() if not isinstance(W, LowRankUpdate) else W.D.diagonal()
        move = np.where(abs(value) < _NEARLY_ZERO * abs(slopes), -value / slopes, 0.0)
        if not move.any():
            return move != 0
        expected = W @ (1024 * move)
        follows = abs(self.change(x, x + 1024 * move) - expected) < abs(expected) / 2
        strays = [abs(self.change(x, x + k * move) - k / 1024 * expected) for k in (1, 3, 9)]
        return (move != 0) & follows & (2 * np.max(strays, axis=0) >= abs(value))

    def add_sensitivity(self, terms: Terms) -> None:
        """Without a Jacobian: move what is nearly at a bound onto it, and see how F changes."""
        n, lb, ub = self.problem.n, self.problem.lb, self.problem.ub
        x, value, size = terms.z[:n], terms.value[:n], terms.size[:n]
        distance = np.where(value > 0, x - lb, ub - x)
        moved = (distance > 0) & (distance * size**2 < abs(value) * (abs(x) @ size))
        effect = 0.0
        if moved.any():
            change = self.change(x, np.where(moved, x - np.sign(value) * distance, x))
            effect = np.max(abs(change) / size, where=change != 0, initial=0.0)
        found = np.where(moved, effect / distance, 0.0)
        np.maximum(terms.sensitivity[:n], found, out=terms.sensitivity[:n])


def _finite_jacobian(problem: VI, x: Vector) -> Matrix:
    """An infinite slope, as of a square root at its bound, is taken as none."""
    W = as_operator("jacobian(x)", problem.jacobian(x), finite=False)
    if not isinstance(W, LowRankUpdate):
        values = W if isinstance(W, np.ndarray) else W.data
        values[~np.isfinite(values)] = 0.0
    return W


@lru_cache(maxsize=4)
def _nudges(n: int) -> tuple[Vector, Vector]:
    """Irregular, so that terms rarely cancel: all outwards, and then half of them inwards."""
    rng = np.random.default_rng(0)
    outwards = rng.uniform(0.5, 1, n)
    return outwards, rng.permutation(outwards * (-1.0) ** np.arange(n))


class _Remembered:
    def __init__(self, function: Callable[[Vector], Any], points: int) -> None:
        self._function, self._points = function, points
        self._known: dict[bytes, Any] = {}

    def __call__(self, x: Vector) -> Any:
        """The function's value, which the caller must not change."""
        key = x.tobytes()
        value = self._known.pop(key) if key in self._known else self._function(x.copy())
        self._known[key] = value
        if len(self._known) > self._points:
            del self._known[next(iter(self._known))]
        return value
