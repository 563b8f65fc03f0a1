"""Graphs as functions of the unknowns, with Jacobians in which the aggregates stay apart."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Matrix, Vector
from equilib.model.algebra.graphs import Compiled, Graph, stacked
from equilib.model.derivation.jacobians import SparseJacobian
from equilib.problems.operators import LowRankUpdate


class Aggregates:
    """The aggregates' values and slopes, as functions of the variables and the parameters."""

    def __init__(self, definitions: Graph, variables: Graph, parameters: Graph) -> None:
        self.n = variables.numel()
        self.values = Compiled([variables, parameters], definitions)
        self.derivative = SparseJacobian([definitions], [variables], parameters)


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
        self._values = Compiled([stacked(unknowns), parameters], stacked(outputs))
        self.is_affine = self.derivative.is_constant and aggregates.derivative.is_constant
        self.moved_by = self.derivative.moved_by | aggregates.derivative.moved_by

    def extended(self, x: Vector, parameters: Vector) -> Vector:
        """x, and then its aggregates."""
        return np.concatenate([x, self.aggregates.values(x[: self.aggregates.n], parameters)])

    def __call__(self, x: Vector, parameters: Vector) -> Vector:
        return self._values(self.extended(x, parameters), parameters)

    def jacobian(self, x: Vector, parameters: Vector) -> tuple[Matrix, Matrix, Matrix]:
        """Sparse D, U and V, such that the Jacobian is D + U V'."""
        slopes = self.derivative(self.extended(x, parameters), parameters)
        V = sp.csr_array(self.aggregates.derivative(x[: self.aggregates.n], parameters).T)
        V.resize((len(x), V.shape[1]))
        return (slopes[:, : len(x)], slopes[:, len(x) :], V) if V.shape[1] else (slopes, V, V)


def joined(D: Matrix, U: Matrix, V: Matrix) -> Matrix:
    """D + U V', with the aggregates that matter kept apart."""
    felt = np.unique(U.indices)
    if not len(felt):
        return D
    return LowRankUpdate(D, U, V) if len(felt) == U.shape[1] else joined(D, U[:, felt], V[:, felt])
