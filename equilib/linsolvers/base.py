"""What a linear solver must provide."""

from abc import ABC, abstractmethod
from typing import ClassVar

from equilib._support.arrays import Vector
from equilib._support.options import Options
from equilib.linsolvers.matrix import KKTMatrix


class Factorization(ABC):
    """A linear solver's workspace for one sparsity pattern.

    Regularisation, refinement and recovery from failures happen above it.
    """

    # Set where a factorisation costs many solves, so that methods spend solves to save one.
    solves_are_cheap: bool = False
    # Set where a factorisation is known to be brief, so that nothing need watch over it.
    is_quick: bool = False

    @abstractmethod
    def factor(self, matrix: KKTMatrix, diagonal: Vector) -> None:
        """Prepare to solve with matrix + diag(diagonal), or raise numpy's LinAlgError.

        Parameters
        ----------
        matrix : has the analysed pattern, though perhaps new values
        diagonal : is positive, and is 1e30 for an unknown that must stay zero
        """

    @abstractmethod
    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        """The solution, as a new array.

        Parameters
        ----------
        rhs : the right-hand side, which must not be changed
        tolerance : an iterative method may stop at this relative residual
        """

    def solve_transposed(self, rhs: Vector, tolerance: float) -> Vector:
        """As `solve`, with the transpose. Without this, derivatives factor the transpose too.

        Parameters
        ----------
        rhs, tolerance : as for `solve`
        """
        raise NotImplementedError


class LinearSolver(Options):
    """A linear solver's options. Subclass it, and declare options as pydantic fields."""

    name: ClassVar[str] = "unregistered"

    @abstractmethod
    def analyse(self, matrix: KKTMatrix) -> Factorization:
        """Do the work that depends on the pattern alone, or raise UnsupportedProblem.

        Parameters
        ----------
        matrix : the first of the matrices that will be factored
        """
