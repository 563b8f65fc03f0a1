"""How a solve can end."""

from enum import StrEnum


class Status(StrEnum):
    """The verdict on a solve. Only the driver gives the first three, and only with proof."""

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    NO_SOLUTION = "no_solution"
    INACCURATE = "inaccurate"
    NON_VARIATIONAL = "non_variational"
    SADDLE = "saddle"
    MAX_ITER = "max_iter"
    TIME_LIMIT = "time_limit"
    STOPPED = "stopped"
    DIVERGED = "diverged"
    NUMERICAL_ERROR = "numerical_error"


class Stop(Exception):
    """Raised inside a run to end it. The driver reports it along with the best point so far.

    Parameters
    ----------
    status : a failure, such as `Status.DIVERGED`
    message : why, and what to try
    """

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(status, message)
        self.status, self.message = status, message
