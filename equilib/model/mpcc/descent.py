"""Descent from branch to branch, after Nurkanovic and Leyffer (arXiv 2501.13835).

IPOPT minimises on one branch. A point v is B-stationary if no step d lowers the cost, on any branch
that comes within the radius rho:

    g'd < 0,    J d = 0,    v + d in the box and on a branch,    |d_j| <= rho max(1, |v_j|).

With IPOPT's multipliers y, g'd = (g + J'y)'d. The least of that over the box often proves that
there is no such step, or shows which pairs to switch. Only otherwise are the branches searched.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Mask, Vector
from equilib.model.mpcc.branching import Found, LinearProgram, point_below
from equilib.model.mpcc.program import Box, Pairs
from equilib.model.mpcc.smooth import FAR, Point, Result, SmoothProblems

_RADIUS = 1e-5
_LENGTHS = 4.0 ** np.arange(10)  # Of a line search, in steps.
_FLAT = 1e-7  # A slope of the cost that is none, relative to its terms. HiGHS resolves no less.
_GAIN = 1e-11  # A fall in the cost that is more than IPOPT's error, likewise.
_POLE = 1e-3  # A fall within the radius that takes 100 times the usual slope.
_CAP = FAR**0.5  # In units.
_FAR_ROUNDING = 1e-14 * FAR  # Of the cost at a far point.
_MOST_NODES = 60
_MOST_BRANCHES, _MOST_FAILURES = 500, 10  # Where IPOPT keeps failing, line searches only crawl.


class Ending(Enum):
    STATIONARY = auto()
    UNPROVED = auto()  # No descent was found, but too many branches meet here to search them all.
    STUCK = auto()
    UNBOUNDED = auto()


class Optimum(NamedTuple):
    point: Point
    ending: Ending


class _Iterate(NamedTuple):
    """A point of the branch `is_zero`. It has multipliers if IPOPT found it to be the least."""

    point: Point
    is_zero: Mask
    multipliers: Vector | None


class _Steps(NamedTuple):
    """The linear program in d / reach, so that HiGHS's tolerances are relative."""

    lp: LinearProgram
    reach: Vector
    is_open: Mask  # The pairs of which either side can reach zero.
    cutoff: float


class Descent:
    """`report` is told each point that is reached, and `poll` may raise to end the search."""

    def __init__(
        self,
        smooth: SmoothProblems,
        tol: float,
        report: Callable[[Point], None],
        poll: Callable[[], None],
    ) -> None:
        self._smooth, self._tol, self._report, self._poll = smooth, tol, report, poll
        self._visited: set[bytes] = set()

    def forget(self) -> None:
        """What is known of points lasts only as long as their units."""
        self._visited.clear()

    def run(self, v: Vector) -> tuple[bool, Optimum | None]:
        """Whether the branch nearest to v is feasible; and the optimum, unless it has been seen."""
        first = self._minimum(v, self._smooth.pairs.smaller(self._smooth.box, v))
        is_feasible = first.point.error <= self._tol
        return is_feasible, self._descend(first) if is_feasible else None

    def _descend(self, at: _Iterate) -> Optimum | None:
        earlier, failures = self._visited.copy(), 0
        for _ in range(_MOST_BRANCHES):
            if self._has_run_away(at.point):
                return Optimum(at.point, Ending.UNBOUNDED)
            key = np.float32(at.point.cost).tobytes() + self._smooth.face(at.point.v)
            if key in earlier:
                return None
            self._visited.add(key)
            steps = self._steps(at)
            better = self._switched(at, steps)
            found = Found(None, at.is_zero, is_proved=True)
            if not better and _falls(at, steps).sum() < steps.cutoff:
                found, better = self._search(at, steps)
            if not better:
                return Optimum(at.point, _ending(at, steps, found))
            at, failures = better, failures + (better.multipliers is None)
            if failures > _MOST_FAILURES:
                break
        return Optimum(at.point, Ending.STUCK)

    def _minimum(self, v: Vector, is_zero: Mask) -> _Iterate:
        smooth = self._smooth
        branch = smooth.pairs.branch(smooth.box, is_zero)
        if branch.is_empty:
            return _Iterate(smooth.at(v)._replace(cost=np.inf), is_zero, None)
        result = smooth.on_branch(v, branch)
        if max(abs(v).max(), abs(result.v).max()) > _CAP:
            v, result = self._without_drift(v, result, branch)
        point, multipliers = smooth.projected(result.v, branch), result.multipliers
        if is_lost := point.error > self._tol:
            point = smooth.projected(v, branch)
        self._report(point)
        return _Iterate(point, is_zero, multipliers if result.converged and not is_lost else None)

    def _without_drift(self, v: Vector, far: Result, branch: Box) -> tuple[Vector, Result]:
        """IPOPT lets unknowns drift that nothing decides, until rounding hides the rows' errors.

        Such are a network's potentials. They stay well within a cap, or lose nothing by it, unlike
        an unknown that must be far or gains by it. Returns the start to keep, and its result.
        """
        near, box = np.where(abs(v) > _CAP, 0.0, v), Box(*np.clip([[-_CAP], [_CAP]], *branch))
        capped = self._smooth.on_branch(near, box)
        is_inside = abs(capped.v).max() < 0.99 * _CAP and (capped.converged or not far.converged)
        loss = self._smooth.at(capped.v).cost - self._smooth.at(far.v).cost
        is_drift = is_inside or (capped.converged and loss <= _FAR_ROUNDING)
        return (near, capped) if is_drift else (v, far)

    def _switched(self, at: _Iterate, steps: _Steps) -> _Iterate | None:
        """Free each side that is held at zero against its multiplier.

        If there is none, free those that no multiplier holds: the cost may curve down there.
        """
        if at.multipliers is None:
            return None
        pairs, faint = self._smooth.pairs, -steps.cutoff / max(1, steps.is_open.sum())
        held, is_upper = pairs.unknown[at.is_zero], pairs.is_upper[at.is_zero]
        slopes = _reduced(at, steps)[held] * np.where(is_upper, -1.0, 1.0)
        wrong, idle = steps.is_open & (slopes < -faint), steps.is_open & (slopes <= faint)
        if not idle.any():
            return None
        new = self._minimum(at.point.v, at.is_zero ^ (wrong if wrong.any() else idle)[:, None])
        return new if self._is_better(new.point, at.point) else None

    def _search(self, at: _Iterate, steps: _Steps) -> tuple[Found, _Iterate | None]:
        """Find a step, and then its branch's least; or if IPOPT fails, go along the step."""
        found, smooth = point_below(steps.lp, steps.cutoff, _MOST_NODES, self._poll), self._smooth
        if found.d is None:
            return found, None
        d, is_zero = found.d * steps.reach, at.is_zero.copy()
        is_zero[steps.is_open] = found.is_zero
        if self._is_better((new := self._minimum(at.point.v + d, is_zero)).point, at.point):
            return found, new
        best, branch = at.point, smooth.pairs.branch(smooth.box, is_zero)
        for length in _LENGTHS:
            point = smooth.projected(at.point.v + length * d, branch)
            if not self._is_better(point, best):
                break
            best = point
        return found, None if best is at.point else _Iterate(best, is_zero, None)

    def _is_better(self, new: Point, old: Point) -> bool:
        return new.error <= self._tol and new.cost < old.cost - _GAIN * terms_of_cost(old)

    def _has_run_away(self, point: Point) -> bool:
        far = abs(point.v) >= FAR
        outward = np.where(point.v > 0, self._smooth.box.ub, -self._smooth.box.lb) == np.inf
        return bool((far & outward).any() and point.gradient @ point.v < -1e-3)

    def _steps(self, at: _Iterate) -> _Steps:
        box, pairs, point, v = self._smooth.box, self._smooth.pairs, at.point, at.point.v
        size = np.maximum(abs(v), 1.0)
        reach = _RADIUS * size
        is_open = (pairs.sides(box, v) - reach[pairs.unknown]).max(axis=1) <= 0
        lb, ub = pairs.branch(box, at.is_zero & ~is_open[:, None])
        # An infinite slope, as of a root at 0, is a very steep one.
        gradient, J = np.clip(np.nan_to_num(point.gradient), -FAR, FAR), point.jacobian.copy()
        J.data = np.clip(np.nan_to_num(J.data), -FAR, FAR)
        lp = LinearProgram(
            gradient * size,
            J @ sp.diags_array(size),
            np.zeros(len(point.rows)),
            Box(np.maximum((lb - v) / reach, -1.0), np.minimum((ub - v) / reach, 1.0)),
            Pairs(pairs.unknown[is_open], pairs.is_upper[is_open]),
        )
        return _Steps(lp, reach, is_open, -_FLAT * terms_of_cost(point))


def _reduced(at: _Iterate, steps: _Steps) -> Vector:
    """g + J'y."""
    lp = steps.lp
    return lp.cost if at.multipliers is None else lp.cost + at.multipliers @ lp.rows


def _falls(at: _Iterate, steps: _Steps) -> Vector:
    """The most that each unknown can lower the cost by. Their sum bounds that of any step."""
    reduced = _reduced(at, steps)
    return np.minimum(reduced * steps.lp.box.lb, reduced * steps.lp.box.ub)


def _is_beside_pole(at: _Iterate, steps: _Steps) -> bool:
    """Whether the cost still falls over the last way to a bound, as log x does at any x > 0."""
    lb, ub = steps.lp.box
    is_near = ((lb > -1) & (lb < 0)) | ((ub > 0) & (ub < 1))
    return bool(-_RADIUS * _falls(at, steps)[is_near].sum() > _POLE)


def _ending(at: _Iterate, steps: _Steps, found: Found) -> Ending:
    """A step that gains nothing is the linearisation's error, if IPOPT has converged."""
    if (found.d is not None and at.multipliers is None) or _is_beside_pole(at, steps):
        return Ending.STUCK
    return Ending.STATIONARY if found.is_proved else Ending.UNPROVED


def terms_of_cost(point: Point) -> float:
    slopes = abs(point.gradient) * np.maximum(abs(point.v), 1.0)
    return 1.0 + float(slopes[np.isfinite(slopes)].sum())
