"""Sparse Jacobians, from a few products with CasADi's directional derivatives.

CasADi's own `jacobian` copies the graph for each direction, and needs one direction for each
unknown as soon as a model has both a long row and a long column. In version 3.8 it also gets some
entries wrong where a scalar is broadcast, as in sin(x) + y.sum().
"""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, Mask, Matrix, Vector
from equilib.model.algebra.graphs import Compiled, Graph, constant, depends, gather, stacked


class _Sweep(NamedTuple):
    """One product, which gives these entries of the Jacobian at these places of its result."""

    product: Compiled
    seed_size: int
    seeds: Indices
    entries: Indices
    places: Indices

    def seed(self) -> Vector:
        return np.bincount(self.seeds, minlength=self.seed_size).clip(max=1).astype(float)


class SparseJacobian:
    """The Jacobian of `outputs` in `unknowns`, as a function of the unknowns and the parameters.

    Both are lists of blocks. The pattern is found block by block, which is quickest if a block
    has long rows or long columns, but not both.

    Attributes
    ----------
    pattern : a csr_array that is nonzero wherever the Jacobian may be
    is_constant : whether the Jacobian is the same at all values of the unknowns
    moved_by : which parameters it depends on
    """

    def __init__(
        self, outputs: Sequence[Graph], unknowns: Sequence[Graph], parameters: Graph
    ) -> None:
        output, unknown = stacked(outputs), stacked(unknowns)
        self.pattern = pattern = _pattern(outputs, unknowns, parameters)
        self.is_constant, self.moved_by = True, np.zeros(parameters.numel(), bool)
        rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        is_long, self._sweeps = _long_rows(pattern)[rows], list[_Sweep]()
        for backwards, seeded, read in (
            (False, pattern.indices, rows),
            (True, rows, pattern.indices),
        ):
            if not len(entries := np.flatnonzero(is_long == backwards)):
                continue
            seed = type(output).sym("seed", (output if backwards else unknown).numel())
            product = ca.jtimes(output, unknown, seed, backwards)
            self.is_constant = self.is_constant and not depends(product, unknown)
            if depends(product, parameters):
                self.moved_by |= ca.which_depends(product, parameters, 1, False)
            compiled = Compiled([unknown, parameters, seed], product)
            for group in _unrelated(seeded[entries], read[entries]):
                ours = entries[group]
                self._sweeps.append(_Sweep(compiled, seed.numel(), seeded[ours], ours, read[ours]))

    def __call__(self, unknowns: Vector, parameters: Vector) -> Matrix:
        """A csr_array. A slope that is infinite just here, as of a root at 0, is taken as none."""
        values = np.empty(self.pattern.nnz)
        for sweep in self._sweeps:
            values[sweep.entries] = sweep.product(unknowns, parameters, sweep.seed())[sweep.places]
        if not self.is_constant:
            values[~np.isfinite(values)] = 0.0
        arrays = values, self.pattern.indices.copy(), self.pattern.indptr.copy()
        return sp.csr_array(arrays, shape=self.pattern.shape)

    def entries(self, unknowns: Graph, parameters: Graph) -> Graph:
        """The entries of the pattern, row by row, as a graph that can be differentiated again."""
        if not self._sweeps or (self.is_constant and not self.moved_by.any()):
            return constant(self(np.zeros(unknowns.numel()), np.ones(parameters.numel())).data)
        parts = []
        for sweep in self._sweeps:
            arguments = [unknowns, parameters, constant(sweep.seed())]
            parts.append(gather(sweep.product.function.call(arguments, True)[0], sweep.places))
        return gather(stacked(parts), np.argsort(np.concatenate([s.entries for s in self._sweeps])))


def _pattern(outputs: Sequence[Graph], unknowns: Sequence[Graph], parameters: Graph) -> Matrix:
    function = ca.Function("f", [*unknowns, parameters], list(outputs))
    rows, columns, top = [np.empty(0, int)], [np.empty(0, int)], 0
    for i, output in enumerate(outputs):
        left = 0
        for j, unknown in enumerate(unknowns):
            if output.numel() and unknown.numel():
                down, across = function.jac_sparsity(i, j).get_triplet()
                rows.append(top + np.array(down, int))
                columns.append(left + np.array(across, int))
            left += unknown.numel()
        top += output.numel()
    places = np.concatenate(rows).astype(np.int32), np.concatenate(columns).astype(np.int32)
    return sp.csr_array((np.ones(len(places[0])), places), shape=(top, left))


def _long_rows(pattern: Matrix) -> Mask:
    """The rows to take by reverse sweeps, so that the fewest sweeps are needed in all.

    A row needs as many forward sweeps as it has entries, and a column as many reverse ones.
    """
    lengths = np.diff(pattern.indptr)

    def sweeps(limit: int) -> int:
        reverse = np.bincount(pattern.indices[np.repeat(lengths > limit, lengths)])
        # A reverse sweep takes about twice as long.
        return int(lengths[lengths <= limit].max(initial=0) + 2 * reverse.max(initial=0))

    limits = [0, *(2**k for k in range(int(lengths.max(initial=0)).bit_length() + 1))]
    return lengths > min(limits, key=sweeps)


def _unrelated(seeded: Indices, read: Indices) -> list[Indices]:
    """Entries in groups, such that no two of a group meet at one place of a product."""
    matrix = sp.csc_array((np.ones(len(read), bool), (read, seeded)))
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    members, colours = pattern.uni_coloring(pattern.T).get_triplet()
    colour = np.zeros(matrix.shape[1], int)
    colour[members] = colours
    order = np.argsort(colour[seeded], kind="stable")
    return np.split(order, 1 + np.flatnonzero(np.diff(colour[seeded][order])))
