"""What we ask of CasADi. Every graph is a dense column."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from equilib._support.arrays import Indices, Vector

Graph: TypeAlias = Any


def gather(graph: Graph, places: Indices) -> Graph:
    """The entries at these places."""
    if not len(places):
        return ca.MX(0, 1)
    first, last = int(places[0]), int(places[-1])
    if len(places) == 1:
        return graph[first]
    if last - first + 1 == len(places) and (places[1:] > places[:-1]).all():
        return graph if len(places) == graph.numel() else graph[first : last + 1]
    return graph[places.tolist(), 0]


class Compiled:
    """A graph as a function of numpy vectors. It pickles, and several threads may call it."""

    def __init__(self, inputs: Sequence[Graph], output: Graph) -> None:
        self.function, self.size = (
            ca.Function("f", list(inputs), [ca.densify(output)]),
            output.numel(),
        )
        self._idle: list[Any] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_idle": []}

    def __call__(self, *arguments: Vector) -> Vector:
        out = np.empty(self.size)
        if not self.size:
            return out
        # An ordinary call would spend far longer on converting its arguments than on a small graph.
        try:
            buffer, run = self._idle.pop()
        except IndexError:
            buffer, run = self.function.buffer()
        arrays = [np.ascontiguousarray(argument, float) for argument in arguments]
        for position, array in enumerate(arrays):
            if array.size:
                buffer.set_arg(position, array.data)
        buffer.set_res(0, out.data)
        run()
        self._idle.append((buffer, run))
        return out
