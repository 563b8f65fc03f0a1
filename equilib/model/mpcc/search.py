"""The search for a good local optimum: several starts, each relaxed and then descended from."""

from operator import attrgetter
from typing import NamedTuple

import casadi as ca
import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib.errors import InvalidProblem
from equilib.model.mpcc.descent import Descent, Ending, Optimum, terms_of_cost
from equilib.model.mpcc.followers import Followers
from equilib.model.mpcc.linear import LinearProgram, point_below
from equilib.model.mpcc.monitor import Ended, Monitor
from equilib.model.mpcc.program import Program
from equilib.model.mpcc.smooth import FAR, Point, SmoothProblems
from equilib.model.mpcc.starts import Starts
from equilib.status import Status

_LEVELS = (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8)  # Of t, in the relaxation.
_TIGHT = 1e-4  # From this t on, the nearest branch is likely to be feasible.
_MOST_RESTARTS, _RESTART_BUDGET = 8, 1500  # By default, restarts times unknowns is within this.
_MOST_ROUNDS = 10  # Of looking around the best optimum.
_SAME_UNITS = 100.0  # The tolerances have this much to spare.
_SAME_COST = 1e-8
_MOST_NODES = 300
_cost = attrgetter("cost")


class Outcome(NamedTuple):
    """`w` is the best point, and `errors` are those of the rows there."""

    status: Status
    message: str
    w: Vector
    errors: Vector
    notes: list[str]


class Search:
    """`start` has values for the program's stated unknowns, and NaN where there is none."""

    def __init__(self, program: Program, followers: Followers, monitor: Monitor) -> None:
        self._program, self._followers, self._settings = program, followers, monitor.settings
        self._monitor = monitor
        self._smooth = SmoothProblems(program, self._monitor.is_out_of_time)
        self._descent = Descent(self._smooth, self._settings.tol, self._report, self._monitor.poll)
        self._starts = Starts(self._smooth, followers, monitor)
        self._found: list[_Candidate] = []
        self._best_seen: Point | None = None
        self._tried, self._seems_infeasible = 0, False

    def run(self, start: Vector) -> Outcome:
        with np.errstate(all="ignore"):
            first = self._starts.first(start)
            try:
                self._explore(first, is_given=not np.isnan(start[self._followers.choices]).all())
                if not self._found and (failure := self._failure(first)):
                    return failure
                self._pursue()
                self._refine()
                return self._conclusion()
            except Ended as ended:
                if self._found and (outcome := self._conclusion()).status is Status.SOLVED:
                    outcome.notes.append(f"{ended.message} That cut short the search for a better.")
                    return outcome
                point = self._best_seen or self._smooth.at(first)
                return self._outcome(ended.status, ended.message, point)

    def _explore(self, first: Vector, is_given: bool) -> None:
        restarts, followers = self._settings.restarts, self._followers
        if restarts is None:
            restarts = min(_MOST_RESTARTS, _RESTART_BUDGET // self._smooth.n)
        self._monitor.poll()
        if is_given or followers.are_many or restarts > 1:
            self._search_near(first)
        if not self._found or not (
            followers.are_many or (is_given and self._settings.restarts == 0)
        ):
            self._relax(first, _LEVELS)
        for v in self._starts.random(first, restarts):
            if any(candidate.status is Status.NO_SOLUTION for candidate in self._found):
                break
            self._search_near(v)
        if self._settings.restarts != 0:
            self._improve(restarts)

    def _improve(self, restarts: int) -> None:
        """Look further around the best optimum, for as long as that finds a better."""
        for _ in range(_MOST_ROUNDS if self._found else 0):
            if (best := self._best()).status is Status.NO_SOLUTION:
                return
            v = best.w / self._smooth.units.unknowns
            for probe in self._starts.probes(v, len(self._found))[: 1 + restarts // 2]:
                self._descend(probe.v)
            if self._best() is best and restarts > 1 and (optimum := self._descent.leap(v)):
                self._found.append(self._judged(optimum))
            if self._best() is best:
                return

    def _search_near(self, v: Vector) -> None:
        """From the branch of v, if that is an equilibrium; or else through a tight relaxation."""
        u, stated = self._smooth.units.unknowns, self._program.stated
        if self._followers.are_many:
            v = self._starts.completed(self._followers.descend((v * u)[:stated], u)) / u
        gaps = self._smooth.pairs.sides(self._smooth.box, v).min(axis=1)
        if gaps.max(initial=0) <= _TIGHT and self._descend(v):
            self._tried += 1
        else:
            self._relax(v, _LEVELS[2:])

    def _relax(self, v: Vector, levels: tuple[float, ...]) -> None:
        """Tighten the relaxation until the nearest branch is feasible."""
        smooth, self._tried = self._smooth, self._tried + 1
        for t in levels:
            result = smooth.relaxed(v, t)
            self._report(point := smooth.at(result.v), t)
            if result.is_infeasible:
                self._seems_infeasible = True
                self._descend(result.v)
                return
            if abs(result.v).max() < FAR and np.isfinite(point.cost):
                v = result.v
            gaps = smooth.pairs.sides(smooth.box, result.v).min(axis=1)
            is_met = gaps.max(initial=0) <= _TIGHT
            if (t <= _TIGHT or is_met) and self._descend(result.v):
                return

    def _descend(self, v: Vector) -> bool:
        """Whether the nearest branch is feasible."""
        is_feasible, optimum = self._descent.run(v)
        if optimum is not None:
            self._found.append(self._judged(optimum))
        return is_feasible

    def _pursue(self) -> None:
        """A point that has run away may only be far. It must do so again, in units of its size."""
        if (far := self._best()).status is not Status.NO_SOLUTION:
            return
        self._smooth.enlarge(far.w)
        self._descent.forget()
        self._best_seen, count = None, len(self._found)
        self._descend(far.w / self._smooth.units.unknowns)
        if any(new.ending is Ending.STATIONARY for new in self._found[count:]):
            del self._found[:count]

    def _refine(self) -> None:
        """Tolerances in the units of a far start may be too loose for the answer."""
        if (best := self._best()).status is Status.NO_SOLUTION:
            return
        before = self._smooth.units
        self._smooth.rescale(best.w, self._starts.known(best.w))
        after = self._smooth.units
        if self._best_seen is not None:
            self._best_seen = self._smooth.at(best.w / after.unknowns)
        changes = np.r_[before.unknowns / after.unknowns, before.cost / after.cost]
        if abs(np.log(changes)).max() > np.log(_SAME_UNITS) or best.status is Status.INACCURATE:
            self._descent.forget()
            self._descend(best.w / after.unknowns)

    def _report(self, point: Point, t: float = np.nan) -> None:
        smooth, seen = self._smooth, self._best_seen
        gap = float(smooth.pairs.sides(smooth.box, point.v).min(axis=1).max(initial=0))
        if gap == 0 and point.error <= self._settings.tol and not (seen and seen.cost < point.cost):
            self._best_seen = point
        stated = (point.v * smooth.units.unknowns)[: self._program.stated]
        self._monitor.record(*self._followers.shown(stated, point.error, gap), t)

    def _judged(self, optimum: Optimum) -> "_Candidate":
        point, units = optimum.point, self._smooth.units
        w = point.v * units.unknowns
        status, message = self._followers.verdict(w[: self._program.stated])
        if optimum.ending is Ending.UNBOUNDED and status is not Status.SADDLE:
            status, message = Status.NO_SOLUTION, self._followers.unbounded(point.v)
        elif optimum.ending is Ending.STUCK and status is Status.SOLVED:
            status, message = Status.INACCURATE, _STUCK
        margin = _SAME_COST * terms_of_cost(point) * units.cost
        return _Candidate(status, message, w, point.cost * units.cost, margin, optimum.ending)

    def _best(self) -> "_Candidate":
        """Of those that cost the same, the earliest. A point that passes beats one that fails."""
        for status in Status.NO_SOLUTION, Status.SOLVED, Status.INACCURATE:
            if found := [candidate for candidate in self._found if candidate.status is status]:
                break
        least = min(found := found or self._found, key=_cost)
        return next(each for each in found if each.cost <= least.cost + least.margin)

    def _conclusion(self) -> Outcome:
        best = self._best()
        point = self._smooth.at(best.w / self._smooth.units.unknowns)
        outcome = self._outcome(best.status, best.message, point)
        if best.status is not Status.SOLVED:
            return outcome
        starts = f"{self._tried} start{'s' * (self._tried != 1)}"
        outcome.notes.append(_LOCAL.format(starts))
        if best.ending is Ending.UNPROVED:
            outcome.notes.append("Too many branches meet there for all to have been searched.")
        least = min(self._found, key=_cost)
        if least.cost < best.cost - max(best.margin, _TIGHT * abs(best.cost)):
            outcome.notes.append(f"A cheaper point was set aside. {least.message}")
        return outcome

    def _failure(self, first: Vector) -> Outcome | None:
        """No start led to a feasible point. So search the linear rows and the pairs in full."""
        smooth, program, words = self._smooth, self._program, self._followers
        point = smooth.at(first)
        linear = _linear_rows(program)
        J = point.jacobian[linear]
        limits = J @ first - point.rows[linear]
        if not np.isfinite(limits).all():
            raise InvalidProblem("A constraint has a coefficient or a limit that is not finite.")
        lp = LinearProgram(np.zeros(smooth.n), J, limits, smooth.box, smooth.pairs)
        found = point_below(lp, np.inf, _MOST_NODES, self._monitor.poll)
        if found.d is not None and not self._descend(found.d):
            self._relax(found.d, _LEVELS[2:])
        if self._found:
            return None
        if found.d is None and found.is_proved:
            return self._outcome(Status.INFEASIBLE, words.infeasible, point)
        if self._seems_infeasible:
            return self._outcome(Status.INFEASIBLE, f"{words.infeasible} {_NOT_PROVED}", point)
        return self._outcome(Status.NUMERICAL_ERROR, _NO_POINT, point)

    def _outcome(self, status: Status, message: str, point: Point) -> Outcome:
        return Outcome(status, message, point.v * self._smooth.units.unknowns, point.errors, [])


class _Candidate(NamedTuple):
    """Where a descent ended, in the user's units. Costs within `margin` count as equal."""

    status: Status
    message: str
    w: Vector
    cost: float
    margin: float
    ending: Ending


_LOCAL = (
    "The optimum is local: no direction of descent was found on the branches that meet there. "
    "It is the best from {}; restarts= tries more."
)
_STUCK = "The point is feasible, but a direction of descent is left that IPOPT could not follow."
_NOT_PROVED = "That is not proved, but no start led to a feasible point. restarts= tries more."
_NO_POINT = "No feasible point was found. Give starts at which all functions are defined."


def _linear_rows(program: Program) -> Indices:
    curved = ca.which_depends(program.rows, program.w, 2, True) if program.rows.numel() else []
    return np.flatnonzero(~np.array(curved, bool))
