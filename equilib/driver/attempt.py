"""The loop: one algorithm, in one set of units, from its start to its end."""

from collections.abc import Iterator
from contextlib import suppress
from math import inf
from typing import Any

import numpy as np

from equilib._support.arrays import Vector
from equilib._support.interruptible import OutOfTime
from equilib._support.jit import clock
from equilib.algorithms import Algorithm, Iterate, Need, Task
from equilib.driver.proofs import Proofs
from equilib.driver.stalls import StallWatch
from equilib.driver.tally import Ended, Tally
from equilib.errors import PluginError
from equilib.kkt import prices
from equilib.kkt.points import Point, assess, tidied
from equilib.kkt.refit import refitted
from equilib.status import Status, Stop
from equilib.verdict.residuals import EXACT

# The outcomes that an algorithm may report for itself. After one, `auto` tries its next choice.
_FAILURES = (
    Status.INACCURATE,
    Status.NON_VARIATIONAL,
    Status.DIVERGED,
    Status.NUMERICAL_ERROR,
    Status.MAX_ITER,
)
_TOO_FAR = 1e40  # In natural units. Products of a few such numbers still do not overflow.
_DRIFTED = 1e-2  # Less drift than this, beside the multipliers, is not worth disturbing an answer.
_NEAR = 10.0  # Tolerances.
_DEAR = 20_000  # Entries. With fewer, a check takes well under a millisecond.
_MOST_SKIPS = 4  # A stall shows only in points that are judged.
_TIDY = 1e-4  # At the end of a run, a point with larger errors is not worth tidying.


class Attempt:
    """Has an algorithm's iterates judged, until one is solved or the algorithm fails.

    Attributes
    ----------
    last : the last iterate
    point : the last point that was judged
    """

    def __init__(self, algorithm: Algorithm, task: Task, tally: Tally, proofs: Proofs) -> None:
        self._algorithm, self._task, self._tally, self._proofs = algorithm, task, tally, proofs
        self.last: Iterate | None = None
        self.point: Point | None = None
        self._judged: Iterate | None = None
        self._tidy_below = task.tol

    def refine_start(self) -> bool:
        """Judge the start. If it passes, return whether the algorithm can solve afresh from it."""
        assert self._task.start is not None
        self._tally.record(assess(self._task.vi, self._task.start, self._task.tol), np.nan)
        return self._tally.is_solved and self._finish(self._task.start, iter(()))

    def run(self, budget: int, may_pause: bool) -> Stop:
        """Iterate to the end, and say why that came. The reason is idle if a point is solved.

        With `may_pause`, a run that stalls in units that no longer suit it ends at once.
        """
        task, name = self._task, self._algorithm.name
        ending = Stop(Status.INACCURATE, f"{name} can make no more progress.")
        iterates: Iterator[Iterate] = iter(())
        try:
            self._loop(iterates := iter(self._algorithm.iterate(task)), budget, may_pause)
        except Stop as stop:
            if stop.status not in _FAILURES:
                raise PluginError(
                    f"{name} reported {stop.status}, which only the driver may do."
                ) from None
            ending = stop
        if self.last is not None and ending.status is Status.NON_VARIATIONAL:
            self._tally.best = assess(task.vi, self.last.z, self._task.tol)
        elif self.last is not None and ending.status is not Status.DIVERGED:
            self._tidy_below, z = _TIDY, self.last.z.copy()
            exact = self.last.polished or self._tally.least <= EXACT
            if not (self._tally.is_solved and exact):
                self._finish(z, iterates)
            if self.point is not None:
                self._tally.offer(self._tidy(z, self.point))
        return ending

    def settle_prices(self) -> bool:
        """Once solved: whether rows are dependent. If so, take the drift out of their prices."""
        vi, newton, tally = self._task.vi, self._task.newton, self._tally
        assert tally.best is not None
        # A few active-set steps from a start leave its prices where they were.
        kept = self._task.start is not None and tally.iterations <= 1
        if vi.dependent is False or (vi.dependent and kept):
            return vi.dependent
        z, least = vi.from_user(tally.best.x, tally.best.y), None
        with suppress(Stop):
            if Need.LINSOLVER in self._algorithm.needs and prices.may_be_dependent(vi, newton):
                least = prices.without_drift(vi, newton, z)
        vi.dependent = least is not None or prices.has_repeated_equalities(vi)
        if least is not None and abs(least - z).max() > _DRIFTED * abs(least[vi.n :]).max():
            self._replace_best(least)
        return vi.dependent

    def _replace_best(self, z: Vector) -> None:
        """Make z the answer, refined if need be, provided that it is solved too."""
        tally, solved, reached = self._tally, self._tally.best, max(self._tally.least, EXACT)
        self._tidy_below, tally.best = _TIDY, None
        try:
            tally.offer(self._tidy(z, assess(self._task.vi, z, self._task.tol)))
            if tally.least > reached:
                self._finish(z, iter(()))
        finally:
            tally.best = tally.best if tally.is_solved else solved

    def _loop(self, iterates: Iterator[Iterate], budget: int, may_pause: bool) -> None:
        algorithm, task, tally = self._algorithm, self._task, self._tally
        settings = tally.settings
        limit = settings.max_iter
        if limit is None:
            limit = tally.iterations + min(algorithm.default_max_iter, budget)
        every = 1 if settings.callback else algorithm.check_every
        watch = StallWatch(algorithm.patience, tally.iterations)
        due = tally.iterations + every
        while tally.iterations < limit:
            watched = settings.callback or settings.verbose
            task.max_steps = 1 if watched else limit - tally.iterations
            if (iterate := self._next(iterates)) is None:
                return
            if iterate.deferred is not None:
                tally.show(algorithm.name, iterate.deferred.error)
            if tally.iterations < limit and (
                tally.iterations < due or (not watched and self._is_hopeless(iterate))
            ):
                continue
            due, point = tally.iterations + every, self._judge(iterate)
            tally.call_back(point)
            if tally.is_solved:
                return
            if not point.size < (_TOO_FAR if task.vi.is_affine else inf):
                raise Stop(Status.DIVERGED, f"{algorithm.name} diverged. Try another algorithm.")
            if watch.is_suspicious(point.errors, point.size, tally.iterations):
                self._proofs.seek(task.vi, iterate.z)
            stalled = may_pause and watch.has_just_stalled(tally.iterations)
            if stalled and refitted(task.vi, iterate.z, settled=False):
                return
        message = f"{algorithm.name} reached its iteration limit."
        if settings.max_iter is None:
            raise Stop(Status.MAX_ITER, message)
        if self.last is not None and watch.is_stalled(tally.iterations):
            self._proofs.seek(task.vi, self.last.z)
        raise Ended(Status.MAX_ITER, message)

    def _is_hopeless(self, iterate: Iterate) -> bool:
        """Whether a dear check may be skipped: the method says so, or mu is still too large."""
        history, task = self._tally.history, self._task
        if iterate.deferred is not None:
            return not iterate.deferred.is_promising and len(task.vi.judge.rows.values) >= _DEAR
        if self.point is None or iterate.polished or not task.vi.is_affine:
            return False
        if len(task.vi.matrix.entries.values) < _DEAR or not history[-1].mu > iterate.mu:
            return False
        gap = self.point.errors.complementarity * iterate.mu / history[-1].mu
        return gap > 10 * task.tol and self._tally.iterations < history[-1].iteration + _MOST_SKIPS

    def _next(self, iterates: Iterator[Iterate]) -> Iterate | None:
        """The next iterate. If none comes, the last one gets the check that it may have missed."""
        try:
            if clock() > self._tally.deadline:
                raise self._tally.out_of_time()
            iterate = next(iterates, None)
        except (Stop, OutOfTime, Ended):
            self._judge_last()
            raise
        if iterate is None:
            self._judge_last()
            return None
        self.last, self._judged = self._validated(iterate), None
        self._tally.iterations += iterate.steps
        return self.last

    def _judge_last(self) -> None:
        if self.last is not None and self._judged is None:
            self._judge(self.last)

    def _judge(self, iterate: Iterate) -> Point:
        # Floors are dear, and can decide only once the point before was nearly solved.
        task, before = self._task, self.point
        near = before is None or max(before.errors[:2]) < _NEAR * task.tol
        if iterate.deferred is not None:
            iterate.deferred.write()
        self._judged, self.point = iterate, assess(task.vi, iterate.z, task.tol, near)
        if not near and min(self.point.residuals.worst, max(self.point.errors[:2])) <= task.tol:
            self.point = assess(task.vi, iterate.z, task.tol)
        point = self._tidy(iterate.z, self.point)
        self._tally.record(point, iterate.mu)
        return point

    def _tidy(self, z: Vector, point: Point) -> Point:
        """The point, or a tidier one that is better, if only noise may keep it from passing."""
        error, tol = max(point.errors[:2]), self._task.tol
        if self._tally.is_solved or point.residuals.worst <= tol or not error <= self._tidy_below:
            return point
        self._tidy_below = error / 10 if error > 1e-15 else -1.0  # Nothing new can come before.
        for tidier in tidied(self._task.vi, z, self._task.tol):
            point = min(point, tidier, key=lambda p: p.residuals.worst)
            if point.residuals.worst <= tol:
                break
        return point

    def _finish(self, z: Vector, rest: Iterator[Iterate]) -> bool:
        """Have the algorithm refine z. Return whether that gave a polished point that is solved."""
        tally, polished = self._tally, False
        for iterate in self._algorithm.finish(self._task, z, rest):
            self._tidy_below = _TIDY
            point = self._tidy(
                iterate.z, assess(self._task.vi, self._validated(iterate).z, self._task.tol)
            )
            tally.offer(point)
            polished |= iterate.polished and tally.best is point
            if clock() > tally.deadline:
                break
        return polished

    def _validated(self, iterate: Any) -> Iterate:
        size = self._task.vi.size
        if type(iterate) is Iterate:
            z = iterate.z
            if isinstance(z, np.ndarray) and z.shape == (size,) and z.dtype == np.float64:
                return iterate
        raise PluginError(
            f"{self._algorithm.name} must yield Iterate(z), with z a float array of length {size}."
        )
