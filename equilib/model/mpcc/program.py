"""A program with complementarity constraints, in one standard form:

    minimise f(w)    subject to    c(w) = 0,    lb <= w <= ub,    a_k(w) b_k(w) = 0 for each pair k.

Each side a_k or b_k is the distance from one unknown to one of its bounds. A branch says which side
of each pair is zero, so it is only a narrower box.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from equilib._support.arrays import Indices, Mask, Vector
from equilib.model.algebra.graphs import Compiled, Graph, gather


class Box(NamedTuple):
    lb: Vector
    ub: Vector

    @property
    def is_empty(self) -> bool:
        return bool((self.lb > self.ub).any())

    def clip(self, w: Vector) -> Vector:
        return np.clip(w, self.lb, self.ub)


class Pairs(NamedTuple):
    """Arrays with two columns: each side's unknown, and whether its bound is the upper one."""

    unknown: Indices
    is_upper: Mask

    def sides(self, box: Box, w: Vector) -> Vector:
        return np.where(self.is_upper, (box.ub - w)[self.unknown], (w - box.lb)[self.unknown])

    def gaps(self, box: Box, w: Vector) -> Vector:
        """How far each pair is from being met."""
        return self.sides(box, w).min(axis=1)

    def smaller(self, box: Box, w: Vector) -> Mask:
        """The nearest branch."""
        return self.sides(box, w).argmin(axis=1)[:, None] == np.arange(2)

    def branch(self, box: Box, is_zero: Mask) -> Box:
        """The box in which these sides are zero. It is empty if they contradict each other."""
        lb, ub = box.lb.copy(), box.ub.copy()
        at_lower, at_upper = (self.unknown[is_zero & (self.is_upper == up)] for up in (0, 1))
        ub[at_lower], lb[at_upper] = box.lb[at_lower], box.ub[at_upper]
        return Box(lb, ub)


class Program(NamedTuple):
    """`complete` extends values of the first `stated` unknowns to the slacks that were added."""

    w: Graph
    cost: Graph
    rows: Graph
    box: Box
    pairs: Pairs
    stated: int
    complete: Compiled


class ProgramBuilder:
    """Brings constraints on the symbols `stated` into the standard form."""

    def __init__(self, stated: Graph, lb: Vector, ub: Vector) -> None:
        self._symbols, self._meanings, self._rows = [stated], [stated], [ca.SX(0, 1)]
        self._boxes, self._size = [Box(lb, ub)], len(lb)
        self._pairs = [Pairs(np.empty((0, 2), int), np.empty((0, 2), bool))]

    def require(self, body: Graph, low: Any, high: Any) -> None:
        """low <= body <= high."""
        low, high = (np.broadcast_to(limit, body.numel()) for limit in (low, high))
        equal, ranged = np.flatnonzero(low == high), np.flatnonzero(low != high)
        self._rows.append(entries(body, equal) - low[equal])
        self.slacks(entries(body, ranged), low[ranged], high[ranged])

    def slacks(self, body: Graph, low: Any, high: Any) -> Indices:
        """New unknowns that equal the body, between these bounds."""
        places, symbols = self.unknowns(body, low, high)
        self._rows.append(body - symbols)
        return places

    def pair(self, *sides: tuple[int, bool]) -> None:
        """Each of the two sides is an unknown, and whether its bound is the upper one."""
        unknowns, is_upper = zip(*sides, strict=True)
        self._pairs.append(Pairs(np.array([unknowns]), np.array([is_upper])))

    def complement(self, F: Graph, at_lower: Indices, at_upper: Indices) -> None:
        """F_i = 0, but it may be positive where the unknown at_lower[i] is on its lower bound.

        It may be negative where at_upper[i] is on its upper one. A place of -1 stands for none.
        """
        rest = ca.SX(F)
        for places, sign in (at_lower, 1.0), (at_upper, -1.0):
            if len(rows := np.flatnonzero(places >= 0)):
                forces, symbols = self.unknowns(sign * entries(F, rows), 0.0, np.inf)
                rest[rows.tolist(), 0] -= sign * symbols
                is_upper = np.tile([sign < 0, False], (len(rows), 1))
                self._pairs.append(Pairs(np.c_[places[rows], forces], is_upper))
        self._rows.append(rest)

    def unknowns(self, meaning: Graph, low: Any, high: Any) -> tuple[Indices, Graph]:
        """The places and symbols of new unknowns, which start at their meaning."""
        count = meaning.numel()
        self._symbols.append(ca.SX.sym("slack", count))
        self._meanings.append(meaning)
        self._boxes.append(Box(np.full(count, low, float), np.full(count, high, float)))
        self._size += count
        return np.arange(self._size - count, self._size), self._symbols[-1]

    def program(self, cost: Graph) -> Program:
        stated = self._symbols[0]
        return Program(
            ca.vcat(self._symbols),
            ca.densify(cost),
            ca.densify(ca.vcat(self._rows)),
            Box(*map(np.concatenate, zip(*self._boxes, strict=True))),
            Pairs(*map(np.concatenate, zip(*self._pairs, strict=True))),
            stated.numel(),
            Compiled([stated], ca.vcat(self._meanings)),
        )


def entries(graph: Graph, places: Indices) -> Graph:
    return gather(graph, places) if len(places) else ca.SX(0, 1)
