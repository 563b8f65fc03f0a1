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


class SweptJacobian:
    """Has the attributes of `SparseJacobian`. `inputs` begin with the unknowns."""

    def __init__(self, output: Graph, unknown: Graph, parameters: Graph, pattern: Matrix) -> None:
        inputs = stacked([unknown, parameters])
        self.pattern, self.values = pattern, Compiled([inputs], output)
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
            compiled = Compiled([inputs, seed], product)
            for group in _unrelated(seeded[entries], read[entries]):
                ours = entries[group]
                self._sweeps.append(_Sweep(compiled, seed.numel(), seeded[ours], ours, read[ours]))

    def data(self, inputs: Vector) -> Vector:
        values = np.empty(self.pattern.nnz)
        for sweep in self._sweeps:
            values[sweep.entries] = sweep.product(inputs, sweep.seed())[sweep.places]
        return values

    def graph(self, inputs: Graph) -> Graph:
        """The entries as a graph, which can be differentiated again."""
        parts = []
        for sweep in self._sweeps:
            product = sweep.product.function.call([inputs, constant(sweep.seed())], True)[0]
            parts.append(gather(product, sweep.places))
        return gather(stacked(parts), np.argsort(np.concatenate([s.entries for s in self._sweeps])))


def count_sweeps(pattern: Matrix) -> int:
    """The least number that this pattern needs, with a reverse sweep counted as two."""
    return _sweeps(pattern, _long_rows(pattern))


def find_pattern(outputs: Sequence[Graph], unknowns: Sequence[Graph], parameters: Graph) -> Matrix:
    """Block by block, which is quickest if a block has long rows or long columns, but not both."""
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
    """The rows to take by reverse sweeps, so that the fewest sweeps are needed in all."""
    lengths = np.diff(pattern.indptr)
    limits = [0, *(2**k for k in range(int(lengths.max(initial=0)).bit_length() + 1))]
    return min((lengths > limit for limit in limits), key=lambda long: _sweeps(pattern, long))


def _sweeps(pattern: Matrix, is_long: Mask) -> int:
    """A row needs as many forward sweeps as it has entries, and a column as many reverse ones."""
    lengths = np.diff(pattern.indptr)
    reverse = np.bincount(pattern.indices[np.repeat(is_long, lengths)])
    return int(lengths[~is_long].max(initial=0) + 2 * reverse.max(initial=0))


def _unrelated(seeded: Indices, read: Indices) -> list[Indices]:
    """Entries in groups, such that no two of a group meet at one place of a product."""
    matrix = sp.csc_array((np.ones(len(read), bool), (read, seeded)))
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    members, colours = pattern.uni_coloring(pattern.T).get_triplet()
    colour = np.zeros(matrix.shape[1], int)
    colour[members] = colours
    order = np.argsort(colour[seeded], kind="stable")
    return np.split(order, 1 + np.flatnonzero(np.diff(colour[seeded][order])))
