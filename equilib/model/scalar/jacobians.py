"""A function's sparse Jacobian, in a few compiled passes over its tape."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from equilib._support import tape as kernels
from equilib._support import tape_gradients
from equilib._support.arrays import Indices, Mask, Matrix, Vector
from equilib._support.csr import INDEX
from equilib._support.memory import require_indices
from equilib._support.tape import Terms
from equilib._support.tape_gradients import Gradients
from equilib.model.scalar.graph import TapedFunction, runs

# Entries of the roots' gradients, at 12 bytes each. With more, the unknowns are taken in turns.
_MOST_ENTRIES = 2**26


class _Panel(NamedTuple):
    """The columns first:last. A panel that is not the only one finds its gradients anew."""

    first: int
    last: int
    gradients: Gradients | None
    places: Indices  # Of the outputs' entries among those of all gradients.


class SparseJacobian:
    """That of a function in its first inputs, the unknowns. The others are its parameters.

    Attributes
    ----------
    values : the function
    pattern : a csr_array that is nonzero wherever the Jacobian may be
    is_constant : whether the Jacobian is the same at all values of the unknowns
    moved_by : which parameters it depends on
    """

    def __init__(self, function: TapedFunction, unknowns: int) -> None:
        self.values, self.unknowns = function, unknowns
        self._terms = _terms(function, unknowns)
        matters = np.zeros(len(function.tape.ops), bool)
        kernels.mark_arguments(function.tape, self._terms.carries, matters)
        self.is_constant = not matters[1 : 1 + unknowns].any()
        self.moved_by: Mask = function.traced_back(matters[1 : 1 + function.inputs])[unknowns:]
        self._panels, blocks = zip(*self._cut(0, unknowns), strict=True)
        self.pattern = blocks[0] if len(blocks) == 1 else sp.hstack(blocks, format="csr")
        self.pattern.data = np.ones(self.pattern.nnz)
        self._order: Indices | None = None
        if len(blocks) > 1:
            rows = [np.arange(function.size).repeat(np.diff(block.indptr)) for block in blocks]
            self._order = np.concatenate(rows).argsort(kind="stable")

    def _cut(self, first: int, last: int) -> Iterator[tuple[_Panel, Matrix]]:
        """Panels that fit in memory, each with its pattern."""
        if (gradients := self._gradients(first, last)) is None:
            yield from self._cut(first, (first + last) // 2)
            yield from self._cut((first + last) // 2, last)
            return
        firsts = gradients.starts[self.values.outputs]
        lengths = gradients.starts[self.values.outputs + 1] - firsts
        require_indices(
            lengths.sum(), "The model's Jacobian", "Name its sums with model.aggregate."
        )
        places, starts = runs(firsts, lengths), np.zeros(len(firsts) + 1, np.int32)
        starts[1:] = lengths.cumsum()
        columns = gradients.columns[places].view(np.int32) - np.int32(first)
        block = sp.csr_array((places, columns, starts), shape=(len(firsts), last - first))
        block.sort_indices()
        is_whole = last - first == self.unknowns
        yield _Panel(first, last, gradients if is_whole else None, block.data), block

    def _gradients(self, first: int, last: int) -> Gradients | None:
        nodes = len(self._terms.is_root)
        for capacity in 8 * nodes, *[_MOST_ENTRIES] * (8 * nodes < _MOST_ENTRIES):
            out = Gradients(np.zeros(nodes + 1, int), np.empty(capacity, INDEX))
            seen = np.zeros(self.unknowns, INDEX)
            if (count := tape_gradients.find_gradients(self._terms, first, last, seen, out)) >= 0:
                return Gradients(out.starts, out.columns[:count].copy())
        return None

    def data(self, *arguments: Vector) -> Vector:
        """Row by row. A slope that is infinite just here, as of a root at 0, is taken as none."""
        tape, values = self.values.tape, self.values.every_value(*arguments)
        slopes = np.empty(2 * len(values))
        kernels.find_slopes(tape, self._terms, values, np.zeros(len(values)), slopes)
        parts = [self._entries(panel, slopes) for panel in self._panels]
        data = parts[0] if self._order is None else np.concatenate(parts)[self._order]
        if self.is_constant or np.isfinite(data).all():
            return data
        return np.where(np.isfinite(data), data, 0.0)

    def _entries(self, panel: _Panel, slopes: Vector) -> Vector:
        gradients = panel.gradients or self._gradients(panel.first, panel.last)
        assert gradients is not None
        totals, sums = np.zeros(len(slopes) // 2), np.zeros(self.unknowns)
        entries = np.empty(len(gradients.columns))
        tape_gradients.add_gradients(self._terms, gradients, slopes, totals, sums, entries)
        return entries.take(panel.places)

    def __call__(self, *arguments: Vector) -> Matrix:
        return with_data(self.pattern, self.data(*arguments))


def _terms(function: TapedFunction, unknowns: int) -> Terms:
    nodes = len(function.tape.ops)
    carries, varies = np.zeros(2 * nodes, bool), np.zeros(nodes, bool)
    varies[1 : 1 + unknowns] = True
    is_root, root_of = varies.copy(), np.zeros(nodes, INDEX)
    is_root[function.outputs] = True
    kernels.find_roots(function.tape, carries, is_root, varies, root_of)
    edges, children = np.empty((2, np.count_nonzero(carries)), INDEX)
    starts = np.zeros(nodes + 2, int)
    tape_gradients.list_terms(
        function.tape, root_of, Terms(carries, is_root, starts, edges, children)
    )
    return Terms(
        carries, is_root, starts, edges[: starts[-1]].copy(), children[: starts[-1]].copy()
    )


def with_data(pattern: Matrix, data: Vector) -> Matrix:
    """A new csr_array with this pattern. scipy's constructor would check the pattern again."""
    matrix = sp.csr_array.__new__(sp.csr_array)
    vars(matrix).update(vars(pattern))
    matrix.data, matrix.indices, matrix.indptr = data, pattern.indices.copy(), pattern.indptr.copy()
    return matrix
