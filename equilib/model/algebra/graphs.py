"""What we ask of CasADi. Every graph is a dense column that holds an array in numpy's order."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from equilib._support.arrays import Indices, Matrix, Vector

Graph: TypeAlias = Any


def constant(values: Vector) -> Graph:
    if values.size == 1:
        return ca.MX(values.item())
    return ca.MX(ca.DM(ca.Sparsity.dense(values.size), values.ravel().tolist()))


def transposed(matrix: Matrix) -> Graph:
    """The transpose of a csr_array. What it does not store is left out of derivatives."""
    rows, columns = matrix.shape
    pattern = ca.Sparsity(columns, rows, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.MX(ca.DM(pattern, matrix.data.tolist()))


def times(rows: Indices, columns: Indices, values: Vector, height: int, graph: Graph) -> Graph:
    """A matrix times a column. Within a column of the matrix, its entries come in order."""
    order, width = columns.argsort(kind="stable"), graph.numel()
    starts = [0, *np.bincount(columns, minlength=width).cumsum().tolist()]
    pattern = ca.Sparsity(height, width, starts, rows[order].tolist())
    return filled(ca.mtimes(ca.MX(ca.DM(pattern, values[order].tolist())), graph))


def stacked(graphs: Sequence[Graph]) -> Graph:
    return graphs[0] if len(graphs) == 1 else ca.vcat(graphs) if graphs else ca.MX(0, 1)


def filled(graph: Graph) -> Graph:
    return graph if graph.is_dense() else ca.densify(graph)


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


def scatter(graph: Graph, places: Indices, size: int) -> Graph:
    """A column of `size` entries, with each of the graph's added at its place."""
    return times(places, np.arange(len(places)), np.ones(len(places)), size, graph)


def substituted(graph: Graph, symbols: Sequence[Graph], values: Sequence[Graph]) -> Graph:
    return ca.substitute([graph], list(symbols), list(values))[0] if symbols else graph


def depends(graph: Graph, symbols: Graph) -> bool:
    return bool(graph.numel() and symbols.numel() and ca.depends_on(graph, symbols))


class Compiled:
    """A graph as a function of numpy vectors. It pickles, and several threads may call it."""

    def __init__(self, inputs: Sequence[Graph], output: Graph) -> None:
        self.function, self.size = ca.Function("f", list(inputs), [filled(output)]), output.numel()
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
