"""A graph's directional derivatives, also where automatic differentiation alone would mislead.

That gives NaN where a zero meets an infinite slope, as for x**p in p at x = 0, and so spoils a
whole sum. At a kink such as max(w, 0) it picks a slope in silence. In both cases difference
quotients decide. As the step shrinks, those from the left and from the right close up at a smooth
point, stay apart at a kink, and grow at a jump or an infinite slope.
"""

from functools import cached_property

import casadi as ca
import numpy as np

from equilib._support.arrays import Indices, Mask, Vector
from equilib.model.algebra.graphs import Compiled, Graph, stacked

_STEPS = (1e-5, 1e-6)  # Relative. Central differences are at their best near 1e-16 ** (1 / 3).
_AT_KINK = 1e-10  # Relative. A parameter that is further from a kink has a true slope.
_SAME = 1e-6  # Quotients that differ by less than this share differ only by rounding.


class Directional:
    """The Jacobian of `graph` in `moving`, times a vector from either side.

    A point holds z and then the parameters, as `inputs` do. `moving` stands at `places` in it.
    """

    def __init__(self, graph: Graph, inputs: list[Graph], moving: Graph, places: Indices) -> None:
        self._graph, self._inputs, self._moving, self._places = graph, inputs, moving, places
        self._cut = inputs[0].numel()
        self.value = Compiled(inputs, graph)

    def _product(self, backwards: bool) -> Compiled:
        seed = ca.MX.sym("seed", (self._graph if backwards else self._moving).numel())
        return Compiled(
            [*self._inputs, seed], ca.jtimes(self._graph, self._moving, seed, backwards)
        )

    @cached_property
    def _forward(self) -> Compiled:
        return self._product(False)

    @cached_property
    def _backward(self) -> Compiled:
        return self._product(True)

    @cached_property
    def _branches(self) -> Compiled:
        """Which piece each abs, max, min, sign, floor and ceil is on."""
        function, branches = self.value.function, []
        for k in range(function.n_instructions()):
            code = function.instruction_id(k)
            if code in (ca.OP_FLOOR, ca.OP_CEIL, ca.OP_SIGN):
                branches.append(function.instruction_MX(k))
            elif code in (ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN):
                node = function.instruction_MX(k)
                other = 0 if code == ca.OP_FABS else node.dep(1)
                branches.append(ca.sign(node.dep(0) - other))
        return Compiled(self._inputs, stacked([ca.vec(branch) for branch in branches]))

    def _at(self, function: Compiled, point: Vector, *seed: Vector) -> Vector:
        return function(point[: self._cut], point[self._cut :], *seed)

    def forward(self, point: Vector, rates: Vector) -> tuple[Vector, Mask]:
        """The slopes, all finite; and which of them stand in for one that does not exist."""
        slopes = self._at(self._forward, point, rates)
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
        gradient = self._at(self._backward, point, weights)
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
        behind, here, ahead = (self._at(self._branches, point + side * move) for side in (-1, 0, 1))
        return not all(np.array_equal(here, other, equal_nan=True) for other in (behind, ahead))

    def _quotients(self, point: Vector, move: Vector) -> tuple[Vector, Mask]:
        """Central quotients, or one-sided at the domain's edge; and whether they have a limit."""
        here = self._at(self.value, point)
        with np.errstate(all="ignore"):
            (left, right), (near_left, near_right) = (
                [(self._at(self.value, point + s * move) - here) / s for s in (-step, step)]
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
