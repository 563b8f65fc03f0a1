"""A search's limits, history and callback. An iteration is one subproblem or one gradient step."""

from math import inf

from pydantic import Field

from equilib._support.arrays import Vector
from equilib._support.jit import clock
from equilib.driver import messages
from equilib.driver.settings import Settings
from equilib.driver.solution import Progress, Record
from equilib.status import Status
from equilib.verdict.residuals import Residuals


class SearchSettings(Settings):
    """Those of `solve`, and the number of random starts."""

    restarts: int | None = Field(ge=0)

    @staticmethod
    def of(**given: object) -> "SearchSettings":
        absent = dict.fromkeys(("max_iter", "time_limit", "callback", "threads", "restarts"))
        return SearchSettings(**{"tol": 1e-8, "verbose": False, **absent, **given})


class Ended(Exception):
    """A limit or the callback has ended the search."""

    def __init__(self, status: Status, message: str) -> None:
        self.status, self.message = status, message


class Monitor:
    def __init__(self, settings: SearchSettings, began: float) -> None:
        self.settings, self._began = settings, began
        self._deadline = inf if settings.time_limit is None else began + settings.time_limit
        self.history: list[Record] = []

    @property
    def seconds(self) -> float:
        return clock() - self._began

    def is_out_of_time(self) -> bool:
        return clock() >= self._deadline

    def poll(self) -> None:
        settings = self.settings
        if self.is_out_of_time():
            raise Ended(Status.TIME_LIMIT, f"The limit of {settings.time_limit:g} s passed.")
        if settings.max_iter is not None and len(self.history) >= settings.max_iter:
            raise Ended(Status.MAX_ITER, f"The limit of {settings.max_iter} iterations passed.")

    def record(self, x: Vector, residuals: Residuals, t: float) -> None:
        """t is that of a relaxation, and stands where an interior method has its mu."""
        settings, iteration = self.settings, len(self.history) + 1
        self.history.append(record := Record(iteration, *residuals, t, self.seconds))
        if settings.verbose:
            header = f"{messages.TABLE_HEADER}\n" * (iteration == 1)
            print(header + messages.table_row(record), flush=True)
        progress = Progress(iteration, x.copy(), residuals, t, record.seconds)
        if settings.callback is not None and settings.callback(progress):
            raise Ended(Status.STOPPED, "The callback stopped the solve.")
        self.poll()
