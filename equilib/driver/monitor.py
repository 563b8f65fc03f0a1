"""A solve's progress over all of its algorithms: the limits, the history and the best point."""

from math import inf

from equilib._support.jit import clock
from equilib._support.terminal import show_line
from equilib.algorithms import Iterate
from equilib.driver import messages
from equilib.driver.history import Entry, Unjudged, judged
from equilib.driver.settings import Settings
from equilib.driver.solution import Progress, Record
from equilib.kkt.box_vi import BoxVI
from equilib.kkt.points import Point
from equilib.problems.vi import VI
from equilib.status import Status
from equilib.verdict.certificates import Certificate

_QUIET_SECONDS = 1.0  # A shorter solve is over before anyone could read its progress.
# From so many entries in the matrix, the history keeps only every so many unjudged points.
_LARGE, _THINNING = 20_000, 4


class Terminated(Exception):
    """Ends the whole solve, whatever could still be tried. No algorithm can raise it."""

    def __init__(self, status: Status, message: str, proof: Certificate | None = None) -> None:
        self.status, self.message, self.certificate = status, message, proof


class Monitor:
    """Counts iterations and time against the user's limits, and keeps the best point."""

    def __init__(self, settings: Settings, began: float) -> None:
        self.settings, self._began = settings, began
        self.deadline = inf if settings.time_limit is None else began + settings.time_limit
        self.iterations, self._shows_progress = 0, False
        self.history: list[Entry] = []
        self.best: Point | None = None
        self.left_a_call_running = False  # It may still write to the solve's workspace.

    @property
    def seconds(self) -> float:
        return clock() - self._began

    @property
    def best_residual(self) -> float:
        return inf if self.best is None else self.best.residuals.worst

    @property
    def is_solved(self) -> bool:
        return self.best_residual <= self.settings.tol

    def offer(self, point: Point) -> None:
        """Keep the point unless an earlier one is better."""
        if point.residuals.worst <= self.best_residual and point.residuals.worst < inf:
            self.best = point

    def record(self, point: Point, mu: float) -> None:
        """Offer the point, and enter it in the history."""
        self.offer(point)
        last = self.history[-1] if self.history else None
        if isinstance(last, Unjudged) and last.iteration == self.iterations:
            self.history.pop()
        self.history.append(record := Record(self.iterations, *point.residuals, mu, self.seconds))
        count = len(self.history)
        if self.settings.verbose and (count <= 50 or count % 10 ** len(str(count // 100)) == 0):
            print(messages.table_row(record), flush=True)

    def postpone(self, vi: BoxVI, iterate: Iterate) -> None:
        """Enter the iterate in the history without a verdict."""
        if len(vi.matrix.entries.values) < _LARGE or self.iterations % _THINNING == 1:
            assert iterate.deferred is not None
            iterate.deferred.write()
            z = vi.to_user(iterate.z)
            if vi.origin is not None:
                z[: vi.n] += vi.origin
            self.history.append(Unjudged(self.iterations, z, iterate.mu, self.seconds))

    def judge_postponed(self, problem: VI) -> None:
        """After a failure, when any point may be the best."""
        for place, record, point in judged(self.history, problem, self.settings.tol):
            self.history[place] = record
            self.offer(point)

    def call_back(self, point: Point) -> None:
        """Show the point last recorded to the callback, which may end the solve."""
        if self.settings.callback is not None:
            *_, mu, seconds = self.history[-1]
            progress = Progress(self.iterations, point.x.copy(), point.residuals, mu, seconds)
            if self.settings.callback(progress) and not self.is_solved:
                raise Terminated(Status.STOPPED, "The callback stopped the solve.")

    def show_progress(self, name: str, error: float) -> None:
        """On a terminal, keep one line up to date once the run has grown long."""
        if self.seconds > _QUIET_SECONDS and not self.settings.verbose:
            self._shows_progress = True
            show_line(
                f"{name}: iteration {self.iterations}, error {error:.0e}, {self.seconds:.0f} s"
            )

    def clear_progress(self) -> None:
        if self._shows_progress:
            show_line("")

    def out_of_time(self) -> Terminated:
        return Terminated(Status.TIME_LIMIT, f"The limit of {self.settings.time_limit:g} s passed.")
