"""Graphs as functions of the unknowns, with Jacobians in which the aggregates stay apart."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Matrix, Vector
from equilib.model.algebra.graphs import Graph
from equilib.model.derivation.jacobians import SparseJacobian, with_data
from equilib.problems.operators import LowRankUpdate


class Aggregates:
    """The aggregates' values and slopes, as functions of the variables and the parameters."""

    def __init__(self, definitions: Graph, variables: Graph, parameters: Graph) -> None:
        self.n, self.size = variables.numel(), definitions.numel()
        self.derivative = SparseJacobian([definitions], [variables], parameters)
        self.values = self.derivative.values


class Operator:
    """Blocks of `outputs`, as a function of x and the parameters.

    x holds the blocks of `unknowns`, but for the last one, which is the aggregates.
    """

    def __init__(
        self,
        outputs: Sequence[Graph],
        unknowns: Sequence[Graph],
        parameters: Graph,
        aggregates: Aggregates,
    ) -> None:
        self.aggregates, self.derivative = aggregates, SparseJacobian(outputs, unknowns, parameters)
        self.is_affine = self.derivative.is_constant and aggregates.derivative.is_constant
        self.moved_by = self.derivative.moved_by | aggregates.derivative.moved_by

    def extended(self, x: Vector, parameters: Vector) -> Vector:
        """x, and then its aggregates."""
        if not self.aggregates.size:
            return x
        return np.concatenate([x, self.aggregates.values(x[: self.aggregates.n], parameters)])

    def __call__(self, x: Vector, parameters: Vector) -> Vector:
        return self.derivative.values(self.extended(x, parameters), parameters)

    def jacobian(self, x: Vector, parameters: Vector) -> tuple[Matrix, Matrix, Matrix]:
        """Sparse D, U and V, such that the Jacobian is D + U V'."""
        entries = self.derivative.data(self.extended(x, parameters), parameters)
        slopes = np.empty(0)
        if self.aggregates.size:
            slopes = self.aggregates.derivative.data(x[: self.aggregates.n], parameters)
        D, U, V = self._sources
        return (
            with_data(D, entries.take(D.data) if U.nnz else entries),
            with_data(U, entries.take(U.data)),
            with_data(V, slopes.take(V.data)),
        )

    @cached_property
    def _sources(self) -> tuple[Matrix, Matrix, Matrix]:
        """D, U and V, holding for each entry its place in the Jacobian that it comes from."""
        whole, of_aggregates = (
            with_data(d.pattern, np.arange(d.pattern.nnz))
            for d in (self.derivative, self.aggregates.derivative)
        )
        n = whole.shape[1] - self.aggregates.size
        V = sp.csr_array(of_aggregates.T)
        V.resize((n, self.aggregates.size))
        return (whole[:, :n], whole[:, n:], V) if self.aggregates.size else (whole, V, V)


def joined(D: Matrix, U: Matrix, V: Matrix) -> Matrix:
    """D + U V', with the aggregates that matter kept apart."""
    if not U.nnz:
        return D
    felt = np.flatnonzero(np.bincount(U.indices))
    return LowRankUpdate(D, U, V) if len(felt) == U.shape[1] else joined(D, U[:, felt], V[:, felt])
