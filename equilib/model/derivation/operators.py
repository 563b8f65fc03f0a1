"""Functions of the unknowns, with Jacobians in which the aggregates stay apart."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Matrix, Vector
from equilib.model.scalar.jacobians import SparseJacobian, with_data
from equilib.problems.operators import LowRankUpdate


class Operator:
    """A function of x and the parameters.

    `derivative` has x and then any aggregates as its unknowns. `aggregates` has the variables, with
    which x begins.
    """

    def __init__(self, derivative: SparseJacobian, aggregates: SparseJacobian | None) -> None:
        self.derivative, self.aggregates = derivative, aggregates
        self.is_affine, self.moved_by = derivative.is_constant, derivative.moved_by
        if aggregates is not None:
            self.is_affine &= aggregates.is_constant
            self.moved_by = self.moved_by | aggregates.moved_by

    def aggregates_at(self, x: Vector, parameters: Vector) -> Vector:
        if self.aggregates is None:
            return x[:0]
        return self.aggregates.values(x[: self.aggregates.unknowns], parameters)

    def __call__(self, x: Vector, parameters: Vector) -> Vector:
        return self.derivative.values(x, self.aggregates_at(x, parameters), parameters)

    def jacobian(self, x: Vector, parameters: Vector) -> tuple[Matrix, Matrix, Matrix]:
        """D, U and V, such that the Jacobian is D + U V'. With no aggregates, only D is sparse."""
        if self.aggregates is None:
            D = self.derivative(x, parameters)
            return D, np.empty((D.shape[0], 0)), np.empty((len(x), 0))
        entries = self.derivative.data(x, self.aggregates_at(x, parameters), parameters)
        slopes = self.aggregates.data(x[: self.aggregates.unknowns], parameters)
        D, U, V = self._sources
        return (
            with_data(D, entries.take(D.data)),
            with_data(U, entries.take(U.data)),
            with_data(V, slopes.take(V.data)),
        )

    @cached_property
    def _sources(self) -> tuple[Matrix, Matrix, Matrix]:
        """D, U and V, holding for each entry its place in the Jacobian that it comes from."""
        assert self.aggregates is not None
        whole, of_aggregates = (
            with_data(d.pattern, np.arange(d.pattern.nnz))
            for d in (self.derivative, self.aggregates)
        )
        rank, V = of_aggregates.shape[0], sp.csr_array(of_aggregates.T)
        V.resize((n := whole.shape[1] - rank, rank))
        return whole[:, :n], whole[:, n:], V


def joined(D: Matrix, U: Matrix, V: Matrix) -> Matrix:
    """D + U V', with the aggregates that matter kept apart."""
    if not U.size:
        return D
    if len(felt := np.flatnonzero(np.bincount(U.indices))) < U.shape[1]:
        return joined(D, U[:, felt], V[:, felt])
    matrix = LowRankUpdate.__new__(LowRankUpdate)  # Its checks would take longer than the tape.
    matrix.D, matrix.U, matrix.V = D, U, V
    return matrix
