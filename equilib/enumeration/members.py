"""Which solutions are one and the same, and which lie on one continuum."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from equilib._support.arrays import Vector
from equilib.driver.solution import Solution
from equilib.problems.vi import VI
from equilib.verdict.check import check

_SAME = 1e-7  # A distance. Newton's method leaves copies of one simple root much nearer than this.
_APART = 1e-2  # A distance. Copies of a multiple root differ by some root of the tolerance.
_TOUCHING = 1e-4  # A distance. Solutions that bisection follows down to it are not isolated.
_NEIGHBOURS = 3  # The members that a new solution is tested against.
_BISECTIONS = 1  # Of both halves, so that each of them must lead into a continuum.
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
        self, problem: VI, units: Vector, tol: float, solve_from: Callable[[Vector], Solution]
    ) -> None:
        self._problem, self._units, self._tol, self._solve_from = problem, units, tol, solve_from
        self.components: list[Component] = []

    def distance(self, first: Solution, second: Solution, floor: float = 1.0) -> float:
        """Relative, entry by entry. An entry counts as at least `floor` natural units."""
        x, y = (solution.x[: len(self._units)] / self._units for solution in (first, second))
        return float(np.linalg.norm((x - y) / np.maximum(floor, np.maximum(abs(x), abs(y)))))

    def holds(self, solution: Solution) -> bool:
        return any(self.distance(c.solutions[0], solution) < _APART for c in self.components)

    def add(self, solution: Solution) -> bool:
        """Return whether it lies in a new component."""
        near = []
        for component in self.components:
            other = min(component.solutions, key=lambda known: self.distance(known, solution))
            near.append((self.distance(other, solution), other, component))
        near = sorted(near, key=lambda entry: entry[0])[:_NEIGHBOURS]
        if near and self.distance(near[0][1], solution, floor=_TOUCHING) <= _SAME:
            return False
        joined = [
            component
            for _, other, component in near
            if self._segment_solves(other, solution)
            or self._curve_solves(solution, other, 0 if component.is_continuum else _BISECTIONS)
        ]
        if not joined:
            self.components.append(Component([solution]))
            return True
        joined.sort(key=self.components.index)
        kept = self.merge(joined)
        kept.solutions.append(solution)
        kept.is_continuum |= self.distance(kept.solutions[0], solution) > _APART
        return False

    def merge(self, components: list[Component]) -> Component:
        kept, *others = components
        for other in others:
            kept.solutions += other.solutions
            kept.is_continuum = True
            self.components.remove(other)
        return kept

    def _segment_solves(self, first: Solution, second: Solution) -> bool:
        """The verdict on points between them, which is the same in any units."""
        cuts = np.cumsum([len(first.x), len(first.nu)])
        for share in 0.382, 0.854:  # Irregular, so that no other equilibrium lies there by design.
            x, nu, lam = np.split(stacked(first) + share * (stacked(second) - stacked(first)), cuts)
            if not check(self._problem, x, nu=nu, lam=lam).worst <= 2 * self._tol:
                return False
        return True

    def _curve_solves(self, first: Solution, second: Solution, bisections: int) -> bool:
        """Whether solves from the midpoints keep finding solutions in between.

        Both halves are bisected so many times, and the half at `first` until nothing is left of it.
        """
        if bisections < -_BISECTIONS and self.distance(first, second) < _TOUCHING:
            return True
        middle = self._solve_from((stacked(first) + stacked(second)) / 2)
        reach = _NEARER * np.linalg.norm(self._offset(first, second))
        halves = [first, second] if bisections > 0 else [first]
        return (
            middle.solved
            and all(np.linalg.norm(self._offset(middle, end)) <= reach for end in (first, second))
            and all(self._curve_solves(end, middle, bisections - 1) for end in halves)
        )

    def _offset(self, first: Solution, second: Solution) -> Vector:
        return (first.x - second.x)[: len(self._units)] / self._units

    def ordered(self) -> list[Component]:
        """By x, entry by entry. Differences that are only rounding decide nothing."""

        def key(component: Component) -> list[float]:
            x = component.solutions[0].x[: len(self._units)] / self._units
            return [float(f"{value:.7g}") for value in x.round(9)]

        return sorted(self.components, key=key)
