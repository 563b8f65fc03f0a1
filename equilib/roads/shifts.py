"""Shifting flow from the dearer segment of each pair to the cheaper, one pair after another.

    step = min(room, gain / stiffness),    excess = the sum over pairs of gain * room

gain is the difference of the segments' costs, stiffness the sum of their links' slopes, and room
the least flow on the dearer one. The excess estimates the part of the gap that shifts can close.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib._support.jit import inlined_kernel, inner_kernel, kernel
from equilib.roads.delay import LEAST_LOAD, Law
from equilib.roads.segments import Segments

LEAST_WORK = 10_000  # Slots. So many take less time than the Python around one iteration does.
_CRUMB = 1e-13  # Of a shift: what rounding leaves behind on a link that it empties.
_ROUNDING = 2.0**-51  # Of a segment's cost.
_HALVINGS = 60  # After so many, a step is lost in rounding.
_SMALL = 0.1  # Of the mean excess. So the pairs that rest hold at most this share of the whole.
_PARTIAL_SWEEPS = 4  # The pairs that rest are disturbed by the others, and cannot wait long.


class Links(NamedTuple):
    """The state of each link. Its toll is max(0, pressure + penalty * flow)."""

    law: Law
    is_marginal: bool  # Whether `time` includes the delay that a driver causes to others.
    pressure: Vector
    penalty: Vector
    flow: Vector
    time: Vector
    slope: Vector


@kernel
def shift_flows(
    links: Links, segments: Segments, active: Indices, enough: float, budget: int
) -> tuple[float, int]:
    """Sweep until the excess is small `enough`, or so many slots have been visited. Return both.

    Most pairs soon have nothing to give. So each sweep over all is followed by some over the rest.
    """
    work, small = 0, 0.0
    while True:
        for p in range(len(active)):
            active[p] = p
        count, excess = len(active), 0.0
        for sweep in range(1 + _PARTIAL_SWEEPS):
            count, found, visited = _sweep(links, segments, active[:count], small)
            work += visited
            if not sweep:
                excess, small = found, _SMALL * found / len(active)
            if not excess > (enough if work >= LEAST_WORK else 0.0) or work >= budget:
                return excess, work


@inner_kernel
def _sweep(
    links: Links, segments: Segments, active: Indices, small: float
) -> tuple[int, float, int]:
    """Shift once in each active pair, and keep those active whose excess was not `small`."""
    cuts, kept, excess, visited = segments.cuts, 0, 0.0, 0
    for p in active:
        start, middle, end = cuts[2 * p], cuts[2 * p + 1], cuts[2 * p + 2]
        weight, surcharge = segments.toll_weight[p], segments.surcharge[p]
        cost1, stiffness1, room1 = _measure(links, segments, start, middle, weight)
        cost2, stiffness2, room2 = _measure(links, segments, middle, end, weight)
        sign, room = (1.0, room1) if cost1 + surcharge > cost2 else (-1.0, room2)
        gain, noise = sign * (cost1 + surcharge - cost2), _ROUNDING * (cost1 + cost2)
        visited += end - start
        if not (gain > noise and room > 0):
            continue
        excess += gain * room
        active[kept], kept = p, kept + (gain * room >= small)
        step = change = min(room, gain / (stiffness1 + stiffness2))
        for _ in range(_HALVINGS):  # Where times are steep, Newton's step may go much too far.
            cost1 = _move(links, segments, start, middle, -sign * change, weight)
            cost2 = _move(links, segments, middle, end, sign * change, weight)
            visited += end - start
            if sign * (cost1 + surcharge - cost2) >= -gain / 2 - 4 * noise:
                break
            step /= 2
            change = -step
    return kept, excess, visited


@inlined_kernel
def _measure(
    links: Links, segments: Segments, start: int, end: int, weight: float
) -> tuple[float, float, float]:
    """A segment's cost without its charges, its stiffness and its room."""
    cost, stiffness, room = 0.0, 0.0, np.inf
    for slot in segments.slots[start:end]:
        a = segments.link[slot]
        cost, stiffness = cost + links.time[a], stiffness + links.slope[a]
        room = min(room, segments.flow[slot])
        toll = links.pressure[a] + links.penalty[a] * links.flow[a] if weight else 0.0
        if toll > 0:
            cost, stiffness = cost + weight * toll, stiffness + weight * links.penalty[a]
    return cost, stiffness, room


@inlined_kernel
def _move(
    links: Links, segments: Segments, start: int, end: int, change: float, weight: float
) -> float:
    """Add to a segment's flow, and return its new cost. The laws are those of `delay`."""
    law, cost = links.law, 0.0
    for slot in segments.slots[start:end]:
        a, flow = segments.link[slot], segments.flow[slot] + change
        segments.flow[slot] = flow if flow > _CRUMB * abs(change) else 0.0
        links.flow[a] += change
        x, power, alpha = max(links.flow[a] * law.per_capacity[a], 0.0), law.power[a], law.alpha[a]
        if alpha:
            s, beta = alpha * (1 - x), (2 * alpha - 1) / (2 * alpha - 2)
            root = np.sqrt(s * s + beta * beta)
            g, dg = 1 + root - s - beta, alpha * (1 - s / root)
            if links.is_marginal:
                g, dg = g + x * dg, 2 * dg + x * (alpha * beta / root) ** 2 / root
        else:
            steep = x * x * x if power == 4 else max(x, LEAST_LOAD) ** (power - 1)
            g, dg = steep * x if power == 4 or x >= LEAST_LOAD else x**power, power * steep
            if links.is_marginal:
                g, dg = (1 + power) * g, (1 + power) * dg
        links.time[a] = law.base[a] + law.rise[a] * g
        links.slope[a] = law.rise[a] * dg * law.per_capacity[a]
        cost += links.time[a]
        if weight:
            cost += weight * max(links.pressure[a] + links.penalty[a] * links.flow[a], 0.0)
    return cost
