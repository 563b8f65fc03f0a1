"""The main loop: it draws one algorithm's iterates, within the limits, and has them judged."""

from collections.abc import Iterator
from math import inf
from traceback import walk_tb
from typing import Any

import numpy as np

from equilib._support.interruptible import OutOfTime
from equilib._support.jit import clock
from equilib.algorithms import Algorithm, Iterate, Task
from equilib.driver.monitor import Monitor, Terminated
from equilib.errors import PluginError
from equilib.kkt.points import Point, assess, best_rounding
from equilib.status import Status, Stop

# The outcomes that an algorithm may report for itself. After one, `auto` tries its next choice.
_FAILURES = (
    Status.INACCURATE,
    Status.NON_VARIATIONAL,
    Status.DIVERGED,
    Status.NUMERICAL_ERROR,
    Status.MAX_ITER,
)
_BREAKDOWNS = ArithmeticError, np.linalg.LinAlgError
_OURS = {"equilib", "numpy", "scipy", "numba"}
_NEAR = 10.0  # Tolerances. One step gains at least this factor.
_ROUNDING = 1e-15


class Loop:
    """Iterating over this runs the algorithm, and yields each point that is judged.

    It ends when the algorithm returns or at `max_iter`, and passes on the algorithm's `Stop`.

    Attributes
    ----------
    last : the last iterate
    point : the last point that was judged
    rest : the iterates that have not been drawn
    reached_limit : whether `max_iter` is what ended it
    """

    def __init__(self, algorithm: Algorithm, task: Task, monitor: Monitor, max_iter: int) -> None:
        self._algorithm, self._task, self._monitor = algorithm, task, monitor
        self._max_iter, self.reached_limit = max_iter, False
        self.rest: Iterator[Iterate] = iter(())
        self.last: Iterate | None = None
        self.point: Point | None = None
        self._unjudged: Iterate | None = None
        self._round_below = task.tol

    def __iter__(self) -> Iterator[Point]:
        task, monitor = self._task, self._monitor
        watched = monitor.settings.callback or monitor.settings.verbose
        every = 1 if monitor.settings.callback else self._algorithm.check_every
        due = monitor.iterations + every
        try:
            self.rest = iter(self._algorithm.iterate(task))
            while monitor.iterations < self._max_iter:
                task.max_steps = 1 if watched else self._max_iter - monitor.iterations
                if (iterate := self._draw()) is None:
                    return
                is_wanted = watched or iterate.deferred is None or iterate.deferred.is_promising
                if monitor.iterations >= min(due if is_wanted else inf, self._max_iter):
                    due = monitor.iterations + every
                    yield self._judge(iterate)
                elif not is_wanted and task.vi.is_affine:
                    monitor.postpone(task.vi, iterate)
        except Stop as stop:
            if stop.status in _FAILURES:
                raise
            raise PluginError(
                f"{self._algorithm.name} reported {stop.status}, which only the driver may do."
            ) from None
        self.reached_limit = True

    def _draw(self) -> Iterate | None:
        """The next iterate. If none comes, the last one gets the verdict that it has missed."""
        try:
            if clock() > self._monitor.deadline:
                raise self._monitor.out_of_time()
            with breakdowns_as_stops(self._algorithm):
                iterate = next(self.rest, None)
        except (Stop, OutOfTime, Terminated):
            self._judge_last()
            raise
        if iterate is None:
            self._judge_last()
            return None
        self.last = self._unjudged = validated(iterate, self._algorithm, self._task)
        self._monitor.iterations += iterate.steps
        if iterate.deferred is not None:
            self._monitor.show_progress(self._algorithm.name, iterate.deferred.error)
        return iterate

    def _judge_last(self) -> None:
        if self._unjudged is not None:
            self._judge(self._unjudged)

    def _judge(self, iterate: Iterate) -> Point:
        if iterate.deferred is not None:
            iterate.deferred.write()
        self._unjudged, self.point = None, self._assess(iterate)
        point, task = self.point, self._task
        if point.residuals.worst > task.tol and point.primal_dual_error <= self._round_below:
            # Rounding again can show nothing new until the error has fallen further.
            self._round_below = (
                point.primal_dual_error / _NEAR if point.primal_dual_error > _ROUNDING else -1.0
            )
            point = best_rounding(task.vi, iterate.z, point, task.tol)
        self._monitor.record(point, iterate.mu)
        return point

    def _assess(self, iterate: Iterate) -> Point:
        """The verdict's floors are costly, and can decide only at a nearly solved point."""
        vi, tol = self._task.vi, self._task.tol
        if not (
            iterate.polished or self.point is None or self.point.primal_dual_error < _NEAR * tol
        ):
            point = assess(vi, iterate.z, tol, floored=False)
            if not min(point.residuals.worst, point.primal_dual_error) <= tol:
                return point
        return assess(vi, iterate.z, tol)


class breakdowns_as_stops:
    """Overflow in our own arithmetic is a status. An error in the user's code stays an error."""

    def __init__(self, algorithm: Algorithm) -> None:
        self._name = algorithm.name

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: Any, error: BaseException | None, trace: Any) -> None:
        if isinstance(error, _BREAKDOWNS):
            modules = {frame.f_globals.get("__name__", "") for frame, _ in walk_tb(trace)}
            if {module.partition(".")[0] for module in modules} <= _OURS:
                message = f"{self._name} broke down, with {type(error).__name__}."
                raise Stop(Status.NUMERICAL_ERROR, message) from error


def validated(iterate: Any, algorithm: Algorithm, task: Task) -> Iterate:
    """What a plug-in has yielded, if that keeps its contract."""
    size = task.vi.size
    if type(iterate) is Iterate:
        z = iterate.z
        if isinstance(z, np.ndarray) and z.shape == (size,) and z.dtype == np.float64:
            return iterate
    raise PluginError(
        f"{algorithm.name} must yield Iterate(z), with z a float array of length {size}."
    )
