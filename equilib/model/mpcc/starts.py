"""Points from which to descend: the first, random ones, probes, and blends of optima."""

from collections.abc import Iterator
from itertools import product
from operator import attrgetter

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from equilib._support.arrays import Indices, Vector
from equilib.model.mpcc.followers import Followers
from equilib.model.mpcc.monitor import Monitor
from equilib.model.mpcc.smooth import Point, SmoothProblems

_MOST_PROBED = 25  # The choices that one round moves.
_GRID, _FINEST = 40, 13  # The values across all choices' ranges, and the most across one.
_MOVES = np.array([-4, -1, 1, 4]) / 16  # Of a range. The next peak is often nearer than the grid.
_SPREAD = 10.0  # In units: how far a choice may move where no bound says.
_SHRINK = 30.0
_FEASIBLE = 1e-4  # A probe only has to show a branch.
_SAME = 1e-7  # In units. IPOPT's answers on one branch agree to this.
_cost = attrgetter("cost")


class Starts:
    """A point v is in units, and a point w or `stated` is in the user's own."""

    def __init__(self, smooth: SmoothProblems, followers: Followers, monitor: Monitor) -> None:
        self._smooth, self._program = smooth, smooth.program
        self._followers, self._monitor = followers, monitor

    def first(self, start: Vector) -> Vector:
        """Also fits the units, at an equilibrium if it can: slopes elsewhere mislead."""
        smooth, respond, count = self._smooth, self._followers.respond, len(start)
        rough = respond(self.completed(start)[:count], is_first=True)
        known = np.zeros(smooth.n) if rough is None else self.completed(rough)
        known[self._followers.choices] = 0.0  # A default start says nothing of units.
        for _ in range(2):  # The default start, and what counts as rounding, move with the units.
            smooth.rescale(self.completed(start if rough is None else rough), known)
            known = self.known(known)
        w = self.completed(start)
        if (answer := respond(w[:count], is_first=rough is None)) is not None:
            w = self.completed(answer)
            if rough is None:
                smooth.rescale(w, self.known(w))
        return smooth.scaled(w)

    def random(self, first: Vector, count: int) -> Iterator[Vector]:
        """A Latin hypercube of the leader's choices, with the followers' answers to them."""
        choices, rng = self._followers.choices, np.random.default_rng(0)
        if not len(choices):  # Such a leader only picks among the equilibria.
            choices = np.arange(self._program.stated)
        low, high = self._ranges(first, choices)
        strata = rng.permuted(np.tile(np.arange(count), (len(choices), 1)), axis=1).T
        for k, stratum in enumerate(strata):
            v = first.copy()
            v[choices] = low + (high - low) * (stratum + rng.random(len(choices))) / count
            if k % 4 == 3:  # Bounds are often far too wide, so some starts are small.
                least = np.clip(0.0, low, high)
                v[choices] = least + (v[choices] - least) / _SHRINK
            answer = self._answered(v) if len(self._followers.choices) else None
            yield (
                self._smooth.scaled(self.completed(self._smooth.stated(v)))
                if answer is None
                else answer
            )

    def probes(self, v: Vector, seed: int) -> list[Point]:
        """Feasible points on other branches, the cheapest first. Each choice moves in turn.

        This crosses plateaus, such as that of a price at which nobody buys.
        """
        smooth, choices = self._smooth, self._followers.choices
        best = smooth.at(v)
        (low, high), found = self._ranges(v, choices), dict[bytes, Point]()
        for k in np.random.default_rng(seed).permutation(len(choices))[:_MOST_PROBED]:
            trial = best.v.copy()
            moved = np.clip(trial[choices[k]] + (high[k] - low[k]) * _MOVES, low[k], high[k])
            grid = np.linspace(low[k], high[k], np.clip(_GRID // len(choices), 2, _FINEST))
            for value in np.union1d(grid, moved):
                trial[choices[k]] = value
                if (answer := self._answered(trial)) is None:
                    continue
                if (point := smooth.at(answer)).error <= _FEASIBLE:
                    best = min(best, point, key=_cost)
                    face = smooth.face(answer)
                    found[face] = min(found.get(face, point), point, key=_cost)
        found.pop(smooth.face(v), None)
        return sorted(found.values(), key=_cost)

    def rounded(self, v: Vector) -> Vector:
        """The least on the branch nearest to v, with its integers freed and then rounded."""
        smooth, pairs = self._smooth, self._smooth.pairs
        is_digit = (pairs.unknown[:, 0] == pairs.unknown[:, 1]) & (pairs.is_upper.sum(axis=1) == 1)
        branch = pairs.branch(smooth.box, pairs.smaller(smooth.box, v) & ~is_digit[:, None])
        return self._whole(v if branch.is_empty else smooth.on_branch(v, branch).v)

    def _whole(self, v: Vector) -> Vector:
        stated, integers = self._smooth.stated(v), self._followers.integers
        stated[integers] = stated[integers].round()
        return self._smooth.scaled(self.completed(stated))

    def neighbours(self, v: Vector) -> Iterator[Vector]:
        """v, with one integer moved by 1."""
        (lb, ub), u = self._smooth.box, self._smooth.units.unknowns
        for place, step in product(self._followers.integers[:_MOST_PROBED], (-1, 1)):
            moved = v.copy()
            moved[place] += step / u[place]
            if lb[place] <= moved[place] <= ub[place]:
                yield self._whole(moved)

    def crossover(self, v: Vector, others: list[Vector]) -> Point:
        """v, with each part of the other optima that is cheaper than its own.

        A part is a set of unknowns that differ, and that no pair or binding row ties to another.
        So each hour of a day, say, is taken from the optimum that is best in that hour.
        """
        best = self._smooth.at(v)
        for other in others:
            for part in self._parts(best, other):
                trial = best.v.copy()
                trial[part] = other[part]
                best = min(best, self._smooth.at(trial), key=_cost)
        return best

    def _parts(self, point: Point, other: Vector) -> list[Indices]:
        """Only those that bear on the cost."""
        smooth, pairs = self._smooth, self._smooth.pairs.unknown
        rows = point.jacobian.copy()
        rows.data = np.ones(rows.nnz)
        room = np.minimum(
            np.minimum(point.v, other) - smooth.box.lb, smooth.box.ub - np.maximum(point.v, other)
        )
        is_slack = (np.arange(smooth.n) >= self._program.stated) & (room > _SAME)
        each = sp.eye_array(smooth.n, format="csr")
        ties = sp.vstack([rows[rows @ is_slack == 0], each[pairs[:, 0]] + each[pairs[:, 1]]], "csc")
        differing = np.flatnonzero(abs(point.v - other) > _SAME)
        labels = connected_components(ties[:, differing].T @ ties[:, differing])[1]
        return [differing[labels == k] for k in np.unique(labels[point.gradient[differing] != 0])]

    def known(self, w: Vector) -> Vector:
        """The values that tell of units: not those that may be rounding."""
        return np.where(abs(w) > 1e-6 * self._smooth.units.unknowns, w, 0.0)

    def completed(self, stated: Vector) -> Vector:
        """Where a value is missing, the one nearest to 0 that is a unit off the bounds."""
        (lb, ub), count = self._program.box, len(stated)
        margin = np.minimum(self._smooth.units.unknowns, (ub - lb) / 2)
        inside = np.clip(0.0, lb + margin, np.maximum(ub - margin, lb + margin))
        stated = np.clip(np.where(np.isnan(stated), inside[:count], stated), lb[:count], ub[:count])
        w = self._program.complete(self._followers.derived(stated))
        return self._program.box.clip(np.where(np.isfinite(w), w, inside))

    def _ranges(self, v: Vector, choices: Indices) -> tuple[Vector, Vector]:
        """The choices' bounds; or where those are far apart, a range around v."""
        lb, ub = (bound[choices] for bound in self._smooth.box)
        spread = np.where(ub - lb > 10 * _SPREAD, np.maximum(_SPREAD, abs(v[choices])), np.inf)
        return np.maximum(lb, v[choices] - spread), np.minimum(ub, v[choices] + spread)

    def _answered(self, v: Vector) -> Vector | None:
        """The followers' equilibrium at the choices in v."""
        self._monitor.poll()
        answer = self._followers.respond(self._smooth.stated(v))
        return None if answer is None else self._smooth.scaled(self.completed(answer))
