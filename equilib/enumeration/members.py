"""Which solutions are one and the same, and which lie on one continuum."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from equilib._support.arrays import Vector
from equilib.derivatives.pseudoinverse import probe
from equilib.driver.solution import Solution
from equilib.problems.vi import VI
from equilib.verdict.check import check

_SAME = 1e-7  # A distance. Newton's method leaves copies of one simple root much nearer than this.
_APART = 1e-2  # A distance. Copies of a multiple root differ by some root of the tolerance.
_TOUCHING = 1e-4  # A distance. Solutions that bisection follows down to it are not isolated.
_NUDGE = 0.2  # Relative. Even a small part of it along a continuum leads further than _APART.
_NEIGHBOURS = 3  # The members that a new solution is tested against.
_NEARER = 0.8  # A half circle's middle is 0.71 of its diameter from either end.


@dataclass(eq=False)
class Component:
    """A connected set of equilibria. The first of its `solutions` stands for it."""

    solutions: list[Solution]
    is_continuum: bool = False


def stacked(solution: Solution) -> Vector:
    return np.concatenate([solution.x, solution.nu, solution.lam])


class Members:
    """`units` are the natural sizes of the entries of x that tell solutions apart."""

    def __init__(
        self, problem: VI, units: Vector, tol: float, project: Callable[[Vector], Vector | None]
    ) -> None:
        self._problem, self._units, self._tol, self._project = problem, units, tol, project
        self.components: list[Component] = []

    def distance(self, first: Vector, second: Vector, floor: float = 1.0) -> float:
        """Relative, entry by entry. An entry counts as at least `floor` natural units."""
        x, y = (z[: len(self._units)] / self._units for z in (first, second))
        return float(np.linalg.norm((x - y) / np.maximum(floor, np.maximum(abs(x), abs(y)))))

    def holds(self, solution: Solution) -> bool:
        return any(self.distance(c.solutions[0].x, solution.x) < _APART for c in self.components)

    def add(self, solution: Solution) -> bool:
        """Return whether it lies in a new component."""
        z, near = stacked(solution), []
        for component in self.components:
            other = min(map(stacked, component.solutions), key=lambda w: self.distance(w, z))
            near.append((self.distance(other, z), other, component))
        near = sorted(near, key=lambda entry: entry[0])[:_NEIGHBOURS]
        # A multiplier within x may be vast where a variable is all but 0. No segment then solves.
        floor = 1.0 if len(self._units) < self._problem.n else _TOUCHING
        if near and self.distance(near[0][1], z, floor) <= _SAME:
            return False
        joined: list[Component] = []
        for rank, (_, other, component) in enumerate(near):
            # Bisection is dear, so beyond the nearest it needs some sign of a continuum.
            may_curve = rank == 0 or component.is_continuum or bool(joined)
            if self._segment_solves(other, z) or (may_curve and self._curve_solves(z, other)):
                joined.append(component)
        if not joined:
            self.components.append(Component([solution], self._has_neighbours(z)))
            return True
        joined.sort(key=self.components.index)
        kept = self.merge(joined)
        kept.solutions.append(solution)
        kept.is_continuum |= self.distance(kept.solutions[0].x, z) > _APART
        return False

    def merge(self, components: list[Component]) -> Component:
        kept, *others = components
        for other in others:
            kept.solutions += other.solutions
            kept.is_continuum = True
            self.components.remove(other)
        return kept

    def _has_neighbours(self, z: Vector) -> bool:
        """Whether a nudge leads to another solution, on a curve through z."""
        n, nudged = len(self._units), z.copy()
        nudged[:n] += _NUDGE * probe(n) * np.maximum(self._units, abs(z[:n]))
        nudged[:n] = np.clip(nudged[:n], self._problem.lb[:n], self._problem.ub[:n])
        if (other := self._project(nudged)) is None:
            return False
        return self.distance(z, other) > _APART and self._curve_solves(z, other)

    def _segment_solves(self, first: Vector, second: Vector) -> bool:
        """The verdict on points between them, which is the same in any units."""
        cuts = np.cumsum([self._problem.n, len(self._problem.b)])
        for share in 0.382, 0.854:  # Irregular, so that no other equilibrium lies there by design.
            x, nu, lam = np.split(first + share * (second - first), cuts)
            if not check(self._problem, x, nu=nu, lam=lam).worst <= 2 * self._tol:
                return False
        return True

    def _curve_solves(self, first: Vector, second: Vector) -> bool:
        """Whether solutions lead from halfway between them right up to each."""
        middle = self._bisect(first, second)
        return middle is not None and all(self._leads_to(end, middle) for end in (first, second))

    def _leads_to(self, end: Vector, point: Vector) -> bool:
        while (nearer := self._bisect(end, point)) is not None:
            if self.distance(end, point := nearer, floor=_TOUCHING) < _TOUCHING:
                return True
        return False

    def _bisect(self, first: Vector, second: Vector) -> Vector | None:
        """A solution near their midpoint, if there is one."""
        start = np.where(abs(first) < abs(second), first, second)  # A multiplier may be vast.
        start[: len(self._units)] = (first + second)[: len(self._units)] / 2
        if (middle := self._project(start)) is None:
            return None
        longer = max(self._length(middle - end) for end in (first, second))
        return middle if longer < _NEARER * self._length(first - second) else None

    def _length(self, offset: Vector) -> float:
        return float(np.linalg.norm(offset[: len(self._units)] / self._units))

    def ordered(self) -> list[Component]:
        """By x, entry by entry. Differences that are only rounding decide nothing."""

        def key(component: Component) -> list[float]:
            x = component.solutions[0].x[: len(self._units)] / self._units
            return [float(f"{value:.7g}") for value in x.round(9)]

        return sorted(self.components, key=key)
