"""Points from which to descend: the first, random ones, and probes around an optimum."""

from collections.abc import Iterator
from operator import attrgetter

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib.model.mpcc.followers import Followers
from equilib.model.mpcc.monitor import Monitor
from equilib.model.mpcc.smooth import Point, SmoothProblems

_MOST_PROBED = 25  # The choices that one round moves.
_PROBES, _FEWEST, _MOST = 40, 5, 13  # The values tried: in all, but within these for each choice.
_SPREAD = 10.0  # In units: how far a choice may move where no bound says.
_SHRINK = 30.0
_FEASIBLE = 1e-4  # A probe only has to show a branch.
_cost = attrgetter("cost")


class Starts:
    """A point v is in units, and a point w or `stated` is in the user's own."""

    def __init__(self, smooth: SmoothProblems, followers: Followers, monitor: Monitor) -> None:
        self._smooth, self._program = smooth, smooth.program
        self._followers, self._monitor = followers, monitor

    def first(self, start: Vector) -> Vector:
        """Also fits the units, at an equilibrium if it can: slopes elsewhere mislead."""
        smooth, w = self._smooth, self.completed(start)
        rough = self._followers.respond(w[: len(start)], is_first=True)
        known = np.zeros(smooth.n) if rough is None else self.completed(rough)
        known[self._followers.choices] = 0.0  # A default start says nothing of units.
        for _ in range(2):
            smooth.rescale(self.completed(start if rough is None else rough), known)
            known = self.known(known)
        w = self.completed(start)
        if (answer := self._followers.respond(w[: len(start)], is_first=rough is None)) is not None:
            w = self.completed(answer)
            if rough is None:
                smooth.rescale(w, self.known(w))
        return w / smooth.units.unknowns

    def random(self, first: Vector, count: int) -> Iterator[Vector]:
        """A Latin hypercube of the leader's choices, with the followers' answers to them."""
        choices, rng = self._followers.choices, np.random.default_rng(0)
        if not len(choices):  # Such a leader only picks among the equilibria.
            choices = np.arange(self._program.stated)
        (low, high), u = self._ranges(first, choices), self._smooth.units.unknowns
        strata = rng.permuted(np.tile(np.arange(count), (len(choices), 1)), axis=1).T
        for k, stratum in enumerate(strata):
            v = first.copy()
            v[choices] = low + (high - low) * (stratum + rng.random(len(choices))) / count
            if k % 4 == 3:  # Bounds are often far too wide, so some starts are small.
                least = np.clip(0.0, low, high)
                v[choices] = least + (v[choices] - least) / _SHRINK
            answer = self._answered(v) if len(self._followers.choices) else None
            yield self.completed((v * u)[: self._program.stated]) / u if answer is None else answer

    def probes(self, v: Vector, seed: int) -> list[Point]:
        """Feasible points on other branches, the cheapest first. Each choice moves in turn.

        This crosses plateaus, such as that of a price at which nobody buys.
        """
        smooth, choices = self._smooth, self._followers.choices
        best = start = smooth.at(v)
        (low, high), found = self._ranges(v, choices), dict[bytes, Point]()
        for k in np.random.default_rng(seed).permutation(len(choices))[:_MOST_PROBED]:
            trial = best.v.copy()
            for value in np.linspace(
                low[k], high[k], np.clip(_PROBES // len(choices), _FEWEST, _MOST)
            ):
                trial[choices[k]] = value
                if (answer := self._answered(trial)) is None:
                    continue
                if (point := smooth.at(answer)).error <= _FEASIBLE:
                    best = min(best, point, key=_cost)
                    face = smooth.face(answer)
                    found[face] = min(found.get(face, point), point, key=_cost)
        found.pop(smooth.face(start.v), None)
        return sorted(found.values(), key=_cost)

    def known(self, w: Vector) -> Vector:
        """The values that tell of units: not those that may be rounding."""
        return np.where(abs(w) > 1e-6 * self._smooth.units.unknowns, w, 0.0)

    def completed(self, stated: Vector) -> Vector:
        """Where a value is missing, the one nearest to 0 that is a unit off the bounds."""
        (lb, ub), count = self._program.box, len(stated)
        margin = np.minimum(self._smooth.units.unknowns, (ub - lb) / 2)
        inside = np.clip(0.0, lb + margin, np.maximum(ub - margin, lb + margin))
        stated = np.clip(np.where(np.isnan(stated), inside[:count], stated), lb[:count], ub[:count])
        w = self._program.complete(stated)
        return self._program.box.clip(np.where(np.isfinite(w), w, inside))

    def _ranges(self, v: Vector, choices: Indices) -> tuple[Vector, Vector]:
        """The choices' bounds; or where those are far apart, a range around v."""
        lb, ub = (bound[choices] for bound in self._smooth.box)
        spread = np.where(ub - lb > 10 * _SPREAD, np.maximum(_SPREAD, abs(v[choices])), np.inf)
        return np.maximum(lb, v[choices] - spread), np.minimum(ub, v[choices] + spread)

    def _answered(self, v: Vector) -> Vector | None:
        """The followers' equilibrium at the choices in v."""
        self._monitor.poll()
        u = self._smooth.units.unknowns
        answer = self._followers.respond((v * u)[: self._program.stated])
        return None if answer is None else self.completed(answer) / u
