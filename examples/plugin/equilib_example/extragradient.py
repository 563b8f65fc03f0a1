"""G. M. Korpelevich, The extragradient method for finding saddle points, 1976."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from pydantic import Field

from equilib.algorithms import Algorithm, Iterate, Need, Task


class Extragradient(Algorithm):
    """The extragradient method, with a backtracking step."""

    name: ClassVar[str] = "extragradient"
    needs: ClassVar[frozenset[Need]] = frozenset({Need.MONOTONE})
    check_every: ClassVar[int] = 10

    safety: float = Field(0.8, gt=0, lt=1, description="the step times the local slope")

    def iterate(self, task: Task) -> Iterator[Iterate]:
        vi, step = task.vi, 1.0
        z = vi.project(np.zeros(vi.size)) if task.start is None else task.start
        while True:
            value = vi.operator(z)
            ahead = vi.project(z - step * value)
            value_ahead = vi.operator(ahead)
            change, distance = np.linalg.norm(value_ahead - value), np.linalg.norm(ahead - z)
            if step * change <= self.safety * distance:
                z, step = vi.project(z - step * value_ahead), min(1.01 * step, 100.0)
            else:
                step /= 2
            yield Iterate(z)
