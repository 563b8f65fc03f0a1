"""The options of a solve that belong to no algorithm."""

from collections.abc import Callable
from typing import Any

from pydantic import Field

from equilib._support.options import Options
from equilib.driver.solution import Progress


class Settings(Options):
    """As `solve` describes them."""

    tol: float = Field(gt=0, lt=1)
    max_iter: int | None = Field(ge=0)
    time_limit: float | None = Field(ge=0, allow_inf_nan=True)
    callback: Callable[[Progress], Any] | None
    verbose: bool
    threads: int | None = Field(ge=1)
