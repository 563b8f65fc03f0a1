"""The barrier's vector passes. `barrier` has the formulas, in which s is `slack` and v is `dual`.

Those that take `first` and `last` work on that range of z, so that threads can share them.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib._support.csr import Csr
from equilib._support.jit import monomorphic_kernel

_LONG_ROW = 50  # Squared length. A shorter row is one player's own, and needs no more weight.
_FAR = 100  # Times the start's shift. A bound beyond it must not dominate the mean product.
_LONGEST = 1e3  # The step length that is reported where nothing blocks.
_BLOCK = 512  # Pairs. So many stay in the cache between the direction and its ratio test.
_BETA_MIN, _BETA_MAX = 0.1, 10  # Products within these multiples of the target are left alone.


class Pairs(NamedTuple):
    """On the central path, slack * dual = weight * mu. An absent bound has weight and dual 0."""

    bound: Vector
    weight: Vector
    slack: Vector
    dual: Vector
    d_slack: Vector
    d_dual: Vector
    target: Vector  # What the Newton step aims slack * dual at.


@monomorphic_kernel
def find_bounds(lower: Vector, upper: Vector, pairs: Pairs) -> int:
    count = 0
    for side in range(2):
        for i in range(len(lower)):
            bound, pairs.slack[side, i] = upper[i] if side else lower[i], 1.0
            if abs(bound) < np.inf and lower[i] < upper[i]:
                pairs.bound[side, i], pairs.weight[side, i] = bound, 1.0
                count += 1
    return count


@monomorphic_kernel
def weigh_long_rows(matrix: Csr, n: int, weights: Vector) -> float:
    """A shared row stands against every player's bounds, so its barrier must weigh more.

    Otherwise it hugs its boundary, and steps grow shorter as the players grow in number.
    """
    added = 0.0
    for row in range(n, len(weights)):
        square = 0.0
        for value in matrix.values[matrix.starts[row] : matrix.starts[row + 1]]:
            square += value * value
        if weights[row] and square > _LONG_ROW:
            weights[row] = square / _LONG_ROW
            added += weights[row] - 1
    return added


@monomorphic_kernel
def shift_inside(z: Vector, value: Vector, pairs: Pairs, least: float) -> None:
    bound, weight, slack, dual = pairs[:4]
    outside = wrong_sign = count = 0.0
    for side in range(2):
        sign = 1.0 - 2 * side
        for i in range(len(z)):
            if weight[side, i]:
                slack[side, i], dual[side, i] = sign * (z[i] - bound[side, i]), sign * value[i]
                outside += min(slack[side, i], 0.0) ** 2
                wrong_sign += 0.0 if weight[1 - side, i] else min(dual[side, i], 0.0) ** 2
                count += 1
    shift = max(least, np.sqrt((outside + wrong_sign) / max(count, 1.0)))
    for side in range(2):
        for i in range(len(z)):
            if weight[side, i]:
                slack[side, i] = max(slack[side, i], 0.0) + shift
                dual[side, i] = max(dual[side, i], 0.0) + shift * weight[side, i]
                dual[side, i] *= min(1.0, _FAR * shift / slack[side, i])


@monomorphic_kernel
def barrier_diagonal(first: int, last: int, pairs: Pairs, diagonal: Vector) -> None:
    slack, dual = pairs.slack, pairs.dual
    for i in range(np.uint64(first), np.uint64(last)):
        diagonal[i] = dual[0, i] / slack[0, i] + dual[1, i] / slack[1, i]


@monomorphic_kernel
def right_hand_side(
    first: int, last: int, z: Vector, value: Vector, pairs: Pairs, rhs: Vector
) -> None:
    bound, _, slack, dual, _, _, target = pairs
    for i in range(np.uint64(first), np.uint64(last)):
        below = (target[0, i] - dual[0, i] * (z[i] - bound[0, i] - slack[0, i])) / slack[0, i]
        above = (target[1, i] - dual[1, i] * (bound[1, i] - z[i] - slack[1, i])) / slack[1, i]
        rhs[i] = below - above - value[i]


@monomorphic_kernel
def recover_direction(first: int, last: int, z: Vector, dz: Vector, pairs: Pairs) -> float:
    """Find d_slack and d_dual from dz. Return the step to the boundary."""
    longest = _LONGEST
    for side in range(2):
        sign, bound, weight = 1.0 - 2 * side, pairs.bound[side], pairs.weight[side]
        slack, dual, target = pairs.slack[side], pairs.dual[side], pairs.target[side]
        d_slack, d_dual = pairs.d_slack[side], pairs.d_dual[side]
        for start in range(first, last, _BLOCK):
            block = range(np.uint64(start), np.uint64(min(start + _BLOCK, last)))
            blocked = 0
            for i in block:
                ds = min(weight[i], 1.0) * (sign * dz[i] + (sign * (z[i] - bound[i]) - slack[i]))
                dv = (target[i] - dual[i] * ds) / slack[i] - dual[i]
                blocked += (slack[i] + longest * ds < 0) | (dual[i] + longest * dv < 0)
                d_slack[i], d_dual[i] = ds, dv
            if blocked:
                for i in block:
                    if slack[i] + longest * d_slack[i] < 0:
                        longest = -slack[i] / d_slack[i]
                    if dual[i] + longest * d_dual[i] < 0:
                        longest = -dual[i] / d_dual[i]
    return longest


@monomorphic_kernel
def products_after(first: int, last: int, pairs: Pairs, length: float) -> float:
    total = 0.0
    for side in range(2):
        slack, dual = pairs.slack[side], pairs.dual[side]
        d_slack, d_dual = pairs.d_slack[side], pairs.d_dual[side]
        for i in range(np.uint64(first), np.uint64(last)):
            total += (slack[i] + length * d_slack[i]) * (dual[i] + length * d_dual[i])
    return total


@monomorphic_kernel
def set_target(first: int, last: int, pairs: Pairs, mu: float, second_order: float) -> None:
    for side in range(2):
        weight, target = pairs.weight[side], pairs.target[side]
        d_slack, d_dual = pairs.d_slack[side], pairs.d_dual[side]
        for i in range(np.uint64(first), np.uint64(last)):
            target[i] = weight[i] * mu - second_order * d_slack[i] * d_dual[i]


@monomorphic_kernel
def recenter(first: int, last: int, pairs: Pairs, length: float, mu: float) -> None:
    """Adjust the target of the pairs that a step of this length would leave far from mu."""
    _, weight, slack, dual, d_slack, d_dual, target = pairs
    for side in range(2):
        for i in range(np.uint64(first), np.uint64(last)):
            new_slack = slack[side, i] + length * d_slack[side, i]
            product = new_slack * (dual[side, i] + length * d_dual[side, i])
            centre = weight[side, i] * mu
            wanted = min(max(product, _BETA_MIN * centre), _BETA_MAX * centre)
            target[side, i] += max(wanted - product, -_BETA_MAX * centre)


@monomorphic_kernel
def take_step(first: int, last: int, z: Vector, dz: Vector, pairs: Pairs, length: float) -> float:
    """Take the step, and sum the new products in the same pass."""
    for i in range(np.uint64(first), np.uint64(last)):
        z[i] += length * dz[i]
    total = 0.0
    for side in range(2):
        slack, dual = pairs.slack[side], pairs.dual[side]
        d_slack, d_dual = pairs.d_slack[side], pairs.d_dual[side]
        for i in range(np.uint64(first), np.uint64(last)):
            slack[i] += length * d_slack[i]
            dual[i] += length * d_dual[i]
            total += slack[i] * dual[i]
    return total


@monomorphic_kernel
def guess_sides(
    first: int, last: int, pairs: Pairs, before: Vector, matrix: Csr, sides: Indices
) -> tuple[int, int]:
    """A bound is active if dual / slack would exceed 1 after three more steps like the last.

    That is Tapia's indicator, weighed against the plain one. `before` is the last step's diagonal.
    Return at how many unknowns the two disagree, and how many of those have no slope of their own.
    """
    slack, dual, undecided, linear = pairs.slack, pairs.dual, 0, 0
    for i in range(np.uint64(first), np.uint64(last)):
        below, above = dual[0, i] / slack[0, i], dual[1, i] / slack[1, i]
        now = below + above
        trend = now / before[i]
        sides[i] = (now * trend**3 > 1) * (1 if above > below else -1)
        if (now > 1) != (trend > 1):
            has_slope = False  # On the diagonal, or through an aggregate.
            for entry in range(matrix.starts[i], matrix.starts[i + np.uint64(1)]):
                j = matrix.columns[entry]
                has_slope |= (j == i or j >= len(sides)) and matrix.values[entry] != 0
            undecided, linear = undecided + 1, linear + (not has_slope)
    return undecided, linear
