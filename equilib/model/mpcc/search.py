"""The search for a good local optimum: several starts, each relaxed and then descended from."""

from functools import cached_property
from math import inf
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Vector
from equilib.errors import InvalidProblem
from equilib.model.mpcc.branching import LinearProgram, Tree, point_below
from equilib.model.mpcc.candidates import Candidate, best_of, judged, margin_at
from equilib.model.mpcc.descent import Descent, Ending
from equilib.model.mpcc.followers import Followers
from equilib.model.mpcc.monitor import Ended, Monitor
from equilib.model.mpcc.program import Program
from equilib.model.mpcc.smooth import FAR, Point, SmoothProblems
from equilib.model.mpcc.starts import Starts
from equilib.model.mpcc.structure import is_convex_qp, linear_rows
from equilib.status import Status
from equilib.verdict.residuals import Residuals

_LEVELS = (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8)  # Of t, in the relaxation.
_TIGHT = 1e-4  # From this t on, the nearest branch is likely to be feasible.
_MOST_RESTARTS, _RESTART_BUDGET = 8, 3000  # By default, restarts times unknowns is within this.
_RESTART_ITERATIONS, _NODE_ITERATIONS = 300, 25  # IPOPT's, for each restart and in a usual node.
_LESS_IF_NOT_CONVEX = 3  # Of those for branch and bound, which then proves nothing.
_MOST_ROUNDS = 10  # Of looking around the best optimum, and of fitting units to it.
_SAME_UNITS = 100.0  # The tolerances have this much to spare.
_MOST_NODES = 300  # Of the search for a feasible point.

_LOCAL = (
    "The optimum is local: no direction of descent was found on the branches that meet there. "
    "It is the best from {}; {}."
)
_NOT_PROVED = "That is not proved, but no start led to a feasible point. restarts= tries more."
_NO_POINT = "No feasible point was found. Give starts at which all functions are defined."


class Outcome(NamedTuple):
    """`w` is the best point, and `errors` are those of the rows there.

    `is_exhaustive` says that branch and bound finished. That is a proof only for a convex program.
    """

    status: Status
    message: str
    w: Vector
    errors: Vector
    notes: list[str]
    is_exhaustive: bool


class Search:
    def __init__(self, program: Program, followers: Followers, monitor: Monitor) -> None:
        self._program, self._followers, self._settings = program, followers, monitor.settings
        self._monitor = monitor
        self._smooth = SmoothProblems(program, monitor.is_out_of_time)
        self._descent = Descent(self._smooth, self._settings.tol, self._report, monitor.poll)
        self._starts = Starts(self._smooth, followers, monitor)
        self._found: list[Candidate] = []
        self._best_seen: Point | None = None
        self._tried, self._seems_infeasible, self._is_exhaustive = 0, False, False
        asked, usual = self._settings.restarts, _RESTART_BUDGET // self._smooth.n
        self._restarts = min(usual, _MOST_RESTARTS) if asked is None else asked

    def run(self, start: Vector) -> Outcome:
        """`start` has values for the program's stated unknowns, and NaN where there is none."""
        with np.errstate(all="ignore"):
            first = self._starts.first(start)
            try:
                self._explore(first, is_given=not np.isnan(start[self._followers.choices]).all())
                if not self._found and (failure := self._failure(first)):
                    return failure
                self._pursue()
                for _ in range(_MOST_ROUNDS):
                    if self._is_unbounded or not self._refine():
                        break
                return self._conclusion()
            except Ended as ended:
                if self._found and (outcome := self._conclusion()).status is Status.SOLVED:
                    outcome.notes.append(f"{ended.message} That cut short the search for a better.")
                    return outcome
                point = self._best_seen or self._smooth.at(first)
                return self._outcome(ended.status, ended.message, point)

    @property
    def _best(self) -> Candidate:
        return best_of(self._found)

    @property
    def _is_unbounded(self) -> bool:
        return any(candidate.status is Status.NO_SOLUTION for candidate in self._found)

    @cached_property
    def _is_convex(self) -> bool:
        return is_convex_qp(self._program)

    @property
    def _is_global(self) -> bool:
        return self._is_exhaustive and self._is_convex

    def _beats_best(self, cost: float) -> bool:
        """Whether a point that passes, and costs this in units, would be better."""
        if not self._found or (best := self._best).status is not Status.SOLVED:
            return True
        point = self._smooth.at(self._smooth.scaled(best.w))
        return cost < point.cost - margin_at(point)

    def _explore(self, first: Vector, is_given: bool) -> None:
        asked, are_many = self._settings.restarts, self._followers.are_many
        self._monitor.poll()
        if is_given or are_many or self._restarts > 1:
            self._search_near(first)
        if not self._found or not (are_many or (is_given and asked == 0)):
            self._relax(first, _LEVELS)
        if asked == 0:
            return
        self._is_exhaustive = self._branch_and_bound(first)
        if self._is_global:
            return
        for v in self._starts.random(first, self._restarts):
            if self._is_unbounded:
                return
            self._search_near(v)
        if self._found:
            self._improve()

    def _branch_and_bound(self, start: Vector) -> bool:
        """Whether all nodes were closed, in about as many iterations as the restarts take."""
        smooth, tree = self._smooth, Tree(self._smooth.box, self._smooth.pairs)
        budget, to_leaf = (
            self._restarts * _RESTART_ITERATIONS,
            _NODE_ITERATIONS * len(smooth.pairs.unknown),
        )
        if budget > to_leaf and not self._is_convex:
            budget //= _LESS_IF_NOT_CONVEX
        if budget <= to_leaf:
            return False
        are_closed = True
        for box in tree.boxes():
            if budget <= 0 or self._is_unbounded:
                return False
            result = smooth.on_branch(smooth.scaled(self._best.w) if self._found else start, box)
            budget -= 1 + result.iterations
            self._report(point := smooth.at(result.v))
            bound = point.cost if result.converged else -inf
            is_dropped = result.is_infeasible or not self._beats_best(bound)
            if not is_dropped and tree.split(point.v) is not None:
                self._descend(point.v)
                are_closed &= not self._beats_best(bound)
        return are_closed and bool(self._found)

    def _improve(self) -> None:
        """Look further around the best optimum, for as long as that finds a better."""
        scaled = self._smooth.scaled
        for _ in range(_MOST_ROUNDS):
            if self._is_unbounded:
                return
            best = self._best
            probes = self._starts.probes(scaled(best.w), len(self._found))
            for probe in probes[: 1 + self._restarts // 2]:
                self._descend(probe.v)
            for v in self._starts.neighbours(scaled(best.w)):
                self._descend(v)
            optima = [scaled(each.w) for each in self._found if each.status is Status.SOLVED]
            blend = self._starts.crossover(scaled(self._best.w), optima)
            if optima and self._beats_best(blend.cost):
                self._descend(blend.v)
            if self._best is best:
                return

    def _search_near(self, v: Vector) -> None:
        """From the branch of v, if that is an equilibrium; or else through a tight relaxation."""
        smooth = self._smooth
        if self._followers.are_many:
            stated = self._followers.descend(smooth.stated(v), smooth.units.unknowns)
            v = smooth.scaled(self._starts.completed(stated))
        if smooth.gap(v) <= _TIGHT and self._descend(v):
            self._tried += 1
        else:
            self._relax(v, _LEVELS[2:], is_spare=bool(self._found))

    def _relax(self, v: Vector, levels: tuple[float, ...], is_spare: bool = False) -> None:
        """Tighten until the nearest branch is feasible. A spare start ends where IPOPT fails."""
        smooth, self._tried = self._smooth, self._tried + 1
        for t in levels:
            result = smooth.relaxed(v, t)
            self._report(point := smooth.at(result.v), t)
            self._seems_infeasible |= result.is_infeasible
            if result.is_infeasible or (is_spare and not result.converged):
                self._descend(result.v)
                return
            if abs(result.v).max() < FAR and np.isfinite(point.cost):
                v = result.v
                if len(self._followers.integers):
                    self._descend(self._starts.rounded(v))
            if min(t, smooth.gap(result.v)) <= _TIGHT and self._descend(result.v):
                return

    def _descend(self, v: Vector) -> bool:
        """Whether the nearest branch is feasible."""
        is_feasible, optimum = self._descent.run(v)
        if optimum is not None:
            units, stated = self._smooth.units, self._program.stated
            self._found.append(judged(optimum, units, self._followers, stated))
        return is_feasible

    def _pursue(self) -> None:
        """A point that has run away may only be far. It must do so again, in units of its size."""
        if not self._is_unbounded:
            return
        self._smooth.enlarge((far := self._best).w)
        self._descent.forget()
        self._best_seen, count = None, len(self._found)
        self._descend(self._smooth.scaled(far.w))
        rests = [new for new in self._found[count:] if new.ending is Ending.STATIONARY]
        if any(new.cost <= far.cost + new.margin for new in rests):
            del self._found[:count]

    def _refine(self) -> bool:
        """A far start's units may be too loose. Whether those of the answer lead to a better."""
        smooth, best, before = self._smooth, self._best, self._smooth.units
        smooth.rescale(best.w, self._starts.known(best.w), is_answer=True)
        v, after = smooth.scaled(best.w), smooth.units
        if self._best_seen is not None:
            self._best_seen = smooth.at(v)
        changes = np.r_[before.unknowns / after.unknowns, before.cost / after.cost]
        if abs(np.log(changes)).max() > np.log(_SAME_UNITS) or best.status is Status.INACCURATE:
            self._descent.forget()
            self._is_exhaustive = False
            count = len(self._found)
            self._descend(v)
            if any(new.cost < best.cost - new.margin for new in self._found[count:]):
                self._found = [each for each in self._found if each is not best]  # No optimum.
            self._is_exhaustive = self._branch_and_bound(v)
            self._pursue()
        return self._best is not best

    def _report(self, point: Point, t: float = np.nan) -> None:
        gap, seen = self._smooth.gap(point.v), self._best_seen
        if gap == 0 and point.error <= self._settings.tol and not (seen and seen.cost < point.cost):
            self._best_seen = point
        x = self._followers.shown(self._smooth.stated(point.v))
        self._monitor.record(x, Residuals(0.0, point.error, gap), t)

    def _conclusion(self) -> Outcome:
        best = self._best
        point = self._smooth.at(self._smooth.scaled(best.w))
        outcome = self._outcome(best.status, best.message, point)
        if best.status is not Status.SOLVED:
            return outcome
        starts = f"{self._tried} start{'s' * (self._tried != 1)}"
        more = "no other branch has a better" if self._is_global else "restarts= tries more"
        outcome.notes.append(_LOCAL.format(starts, more))
        if best.ending is Ending.UNPROVED:
            outcome.notes.append("Too many branches meet there for all to have been searched.")
        least = min(self._found, key=attrgetter("cost"))
        if least.rank > best.rank and least.cost < best.cost - max(
            best.margin, _TIGHT * abs(best.cost)
        ):
            outcome.notes.append(f"A better point was set aside. {least.message}")
        return outcome

    def _failure(self, first: Vector) -> Outcome | None:
        """No relaxation led to a feasible point. So search the linear rows and pairs in full."""
        if self._descend(first) and self._found:
            return None
        smooth, infeasible = self._smooth, self._followers.infeasible
        point, linear = smooth.at(first), linear_rows(self._program)
        J = point.jacobian[linear]
        limits = J @ first - point.rows[linear]
        if not np.isfinite(limits).all():
            raise InvalidProblem("A constraint has a coefficient or a limit that is not finite.")
        lp = LinearProgram(np.zeros(smooth.n), J, limits, smooth.box, smooth.pairs)
        found = point_below(lp, inf, _MOST_NODES, self._monitor.poll)
        if found.d is not None and not self._descend(found.d):
            self._relax(found.d, _LEVELS[2:])
        if self._found:
            return None
        if found.d is None and found.is_proved:
            return self._outcome(Status.INFEASIBLE, infeasible, point)
        if self._seems_infeasible:
            return self._outcome(Status.INFEASIBLE, f"{infeasible} {_NOT_PROVED}", point)
        return self._outcome(Status.NUMERICAL_ERROR, _NO_POINT, point)

    def _outcome(self, status: Status, message: str, point: Point) -> Outcome:
        w = point.v * self._smooth.units.unknowns
        return Outcome(status, message, w, point.errors, [], self._is_exhaustive)
