"""A function's directional derivatives, also where automatic differentiation alone would mislead.

That gives NaN where a zero meets an infinite slope, as for x**p in p at x = 0, and so spoils a
whole sum. At a kink such as max(w, 0) it picks a slope in silence. In both cases difference
quotients decide. As the step shrinks, those from the left and from the right close up at a smooth
point, stay apart at a kink, and grow at a jump or an infinite slope.
"""

from functools import cached_property

import numpy as np

from equilib._support.arrays import Indices, Mask, Vector
from equilib._support.tape import Op
from equilib.model.scalar import adjoints
from equilib.model.scalar.graph import ScalarGraph, TapedFunction

_STEPS = (1e-5, 1e-6)  # Relative. Central differences are at their best near 1e-16 ** (1 / 3).
_AT_KINK = 1e-10  # Relative. A parameter that is further from a kink has a true slope.
_SAME = 1e-6  # Quotients that differ by less than this share differ only by rounding.


class Directional:
    """The Jacobian of a function in its inputs at these places, times a vector from either side.

    A point holds all the inputs: the `unknowns`, and then the parameters.
    """

    def __init__(self, function: TapedFunction, unknowns: int, places: Indices) -> None:
        self.value, self._cut, self._places = function, unknowns, places

    @cached_property
    def _forward(self) -> TapedFunction:
        graph, inputs, outputs = ScalarGraph.of(self.value)
        rates = graph.reserve(len(self._places))
        product = adjoints.tangents(graph, outputs, inputs[self._places], rates)
        return graph.function(product, [inputs, rates])

    @cached_property
    def _backward(self) -> TapedFunction:
        graph, inputs, outputs = ScalarGraph.of(self.value)
        weights = graph.reserve(len(outputs))
        terms = graph.append(Op.MUL, weights, outputs)
        return graph.function(
            adjoints.gradient(graph, terms, inputs[self._places]), [inputs, weights]
        )

    @cached_property
    def _branches(self) -> TapedFunction:
        """Which piece each abs, max, min, sign, floor and ceil is on."""
        graph, inputs, _ = ScalarGraph.of(self.value)
        ops, left, right, _ = graph.nodes
        steps = np.flatnonzero(np.isin(ops, (Op.FLOOR, Op.CEIL, Op.SIGN)))
        kinks = np.isin(ops, (Op.FABS, Op.FMAX, Op.FMIN))
        sides = graph.append(Op.SIGN, graph.append(Op.ADD, left[kinks], right[kinks], -1.0))
        return graph.function(np.concatenate([steps, sides]), [inputs])

    def forward(self, point: Vector, rates: Vector) -> tuple[Vector, Mask]:
        """The slopes, all finite; and which of them stand in for one that does not exist."""
        slopes = self._forward(point, rates)
        doubtful = ~np.isfinite(slopes)
        if not rates.any():
            return np.zeros(len(slopes)), np.zeros(len(slopes), bool)
        if not (doubtful.any() or self._branches.size):
            return slopes, doubtful
        move = self._relative_move(point, rates)
        doubtful |= self._changes_branch(point, _AT_KINK * move)
        if doubtful.any():
            quotients, smooth = self._quotients(point, move)
            quotients *= abs(rates).max() / abs(move).max()
            slopes = np.where(np.isfinite(slopes), slopes, quotients)
            doubtful &= ~smooth
        return slopes, doubtful

    def backward(self, point: Vector, weights: Vector, wanted: Mask) -> Vector:
        """The gradient of a weighted sum. What is not finite, nor `wanted`, becomes 0."""
        gradient = self._backward(point, weights)
        spoilt = ~np.isfinite(gradient)
        gradient[spoilt] = 0.0
        for k in np.flatnonzero(spoilt & wanted):
            gradient[k] = weights @ self.forward(point, unit(k, len(gradient)))[0]
        return gradient

    def _relative_move(self, point: Vector, rates: Vector) -> Vector:
        """Along `rates`, and about as long as what moves. A parameter of 0 counts as 1."""
        move, sizes = np.zeros(len(point)), np.nan_to_num(abs(point), posinf=0.0)
        move[self._places] = rates / abs(rates).max()
        sizes[self._cut :][sizes[self._cut :] == 0] = 1.0
        return move * ((sizes @ abs(move)) / (move @ move) or 1.0)

    def _changes_branch(self, point: Vector, move: Vector) -> bool:
        behind, here, ahead = (self._branches(point + side * move) for side in (-1, 0, 1))
        return not all(np.array_equal(here, other, equal_nan=True) for other in (behind, ahead))

    def _quotients(self, point: Vector, move: Vector) -> tuple[Vector, Mask]:
        """Central quotients, or one-sided at the domain's edge; and whether they have a limit."""
        here = self.value(point)
        with np.errstate(all="ignore"):
            (left, right), (near_left, near_right) = (
                [(self.value(point + s * move) - here) / s for s in (-step, step)]
                for step in _STEPS
            )
            central, near_central = (left + right) / 2, (near_left + near_right) / 2
            gap, rounding = abs(right - left), _SAME * abs(central)
            closes = abs(near_right - near_left) <= gap / 2 + rounding
            bounded = abs(near_central) <= abs(central) + gap + rounding
        for side in left, right, 0.0:
            central = np.where(np.isfinite(central), central, side)
        return central, (closes & bounded) | np.isinf(here)  # An absent bound has no slope.


def unit(k: int | np.integer, size: int) -> Vector:
    return 1.0 * (np.arange(size) == k)
