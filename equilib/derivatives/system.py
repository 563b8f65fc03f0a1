"""K t = r for the unknowns that are free, in the user's units, by ever sturdier means.

First K itself is factored, scaled alike on both sides. That serves any monotone problem. It may
fail where rows and columns need different units, or where K and K' have different null spaces.
Then K is embedded in the skew matrix

    [ 0   K ]
    [-K'  0 ],

whose symmetric scaling scales the rows and the columns of K apart, and whose eigenvalues are the
singular values of K. If no attempt passes its check, the derivative is refused.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Mask, Vector
from equilib._support.csr import Csr
from equilib.derivatives.products import submatrix
from equilib.derivatives.pseudoinverse import PseudoInverse
from equilib.errors import UnsupportedProblem
from equilib.kkt import scaling
from equilib.linsolvers.auto import choose
from equilib.linsolvers.base import LinearSolver
from equilib.linsolvers.matrix import KKTMatrix
from equilib.linsolvers.sparse_lu import SparseLU

# Factors without pivoting lose as many digits as the shift leaves, so the first is near the root
# of rounding. The last tells small singular values from zero, if the factors are good enough.
_SHIFTS = (1e-9, 1e-7, 1e-5, 1e-12)
_SPREAD = 1e-14  # Some tens of roundings.
_PIVOT_THRESHOLD = 0.01  # The usual choice where stability matters more than fill.
_LOST = 10 * _SHIFTS[0]  # A scaled diagonal entry that the shift would drown.
_NEGLIGIBLE = 1e-6  # Of a null vector's largest entry.


class _Form(NamedTuple):
    """A scaled matrix, and which of its rows and columns are those of K."""

    matrix: KKTMatrix
    scale: Vector
    rows: slice
    columns: slice


class System:
    """Vectors have the whole length of z, and are zero for what is not `free`.

    `noise` is the relative error of the matrix's entries.
    """

    def __init__(
        self, whole: KKTMatrix, free: Mask, linsolver: LinearSolver | None, noise: float
    ) -> None:
        self.linsolver, self.notes, self._factored = linsolver, list[str](), 0
        matrix = submatrix(whole, free)
        # Such as the price of a row whose variables are all fixed. It has no natural unit.
        self._isolated = np.zeros(len(free), bool)
        self._isolated[free] = _isolated(matrix)
        coupled = free & ~self._isolated
        self._coupled, self._size = np.flatnonzero(coupled), len(free)
        if self._isolated.any():
            matrix = submatrix(whole, coupled)
        self._inverse: PseudoInverse | None = None
        self._attempts = self._prepare(matrix, linsolver, noise)
        if len(self._coupled):
            self._form, self._inverse = next(self._attempts)

    @property
    def factorizations(self) -> int:
        return self._factored + bool(self._inverse and self._inverse.mirror)

    def _prepare(
        self, matrix: KKTMatrix, named: LinearSolver | None, noise: float
    ) -> Iterator[tuple[_Form, PseudoInverse]]:
        """Each factorisation that passes its probe, and in the end a refusal."""
        failure = ""
        for form, linsolver, note in _candidates(matrix, named):
            self.notes += [f"{failure}; {note}."] if failure else []
            self.linsolver, workspace = linsolver, linsolver.analyse(form.matrix)
            for shift in _SHIFTS:
                self._factored += 1
                try:
                    yield form, PseudoInverse(form.matrix, linsolver, workspace, shift, noise)
                    reason = "its solution does not meet the equations"
                except np.linalg.LinAlgError as error:
                    reason = str(error)
            failure = f"{linsolver.name} failed ({reason})"
        remedy = "Try linsolver='auto'." if named else "The answer is too sensitive to its data."
        raise UnsupportedProblem(f"No derivative passed its check: {failure}. {remedy}")

    def solve(self, rhs: Vector, transposed: bool = False) -> tuple[Vector, Vector | None]:
        """t with K t = rhs, or K't = rhs. If there is none, the nearest, and the proof of that.

        The proof is a vector y with y'K = 0, or y'K' = 0, and y'rhs > 0.
        """
        t, proof = np.zeros(len(rhs)), np.where(self._isolated, rhs, 0.0)
        while self._inverse is not None and rhs.any():
            try:
                step, residual = self._inverse.solve(self._scaled(rhs, transposed), transposed)
            except np.linalg.LinAlgError:
                self._try_next()
                continue
            t = self._unscaled(step, transposed)
            if residual is not None:
                proof += self._unscaled(_cleaned(residual), not transposed)
            break
        return t, proof if proof.any() else None

    def _try_next(self) -> None:
        attempt = next(self._attempts, None)
        if attempt is None:
            raise UnsupportedProblem(
                "An earlier derivative here failed its check, so none is given."
            )
        self._form, self._inverse = attempt

    def estimate(self, rhs: Vector) -> Vector:
        """The solution of K t = rhs to a few digits, unchecked."""
        if self._inverse is None:
            return np.zeros(len(rhs))
        return self._unscaled(self._inverse.correction(self._scaled(rhs, False), False), False)

    def null_support(self, transposed: bool = False) -> Mask:
        """Where some vector that K, or K', maps to zero is not zero."""
        if self._inverse is None or self._inverse.null is None:
            return self._isolated
        return self._isolated | (self._unscaled(_cleaned(self._inverse.null), transposed) != 0)

    def equation_units(self) -> Vector:
        """The natural size of each entry of a right-hand side; 1 where nothing tells."""
        units = np.ones(self._size)
        if self._inverse is not None:
            units[self._coupled] = 1 / self._form.scale[self._form.rows]
        return units

    def rounding(self, terms: Vector) -> Vector:
        """The error that a solve spreads from the largest of these terms over all equations."""
        units, out = self.equation_units()[self._coupled], np.zeros(self._size)
        out[self._coupled] = _SPREAD * units * (terms[self._coupled] / units).max(initial=0)
        return out

    def _scaled(self, rhs: Vector, transposed: bool) -> Vector:
        scale, places = self._form.scale, self._form.columns if transposed else self._form.rows
        out = np.zeros(len(scale))
        out[places] = scale[places] * rhs[self._coupled]
        return out

    def _unscaled(self, step: Vector, transposed: bool) -> Vector:
        places = self._form.rows if transposed else self._form.columns
        out = np.zeros(self._size)
        out[self._coupled] = self._form.scale[places] * step[places]
        return out


def _candidates(
    matrix: KKTMatrix, named: LinearSolver | None
) -> Iterator[tuple[_Form, LinearSolver, str]]:
    """What to factor and with what, and a note for when it comes to that."""
    size = matrix.n + matrix.m
    form = _keeping_curvature(_equilibrated(matrix, slice(size), slice(size)))
    for linsolver, _ in [(named, "")] if named else choose(form.matrix):
        yield form, linsolver, f"auto fell back on {linsolver.name}"
    # Eliminating the aggregates would fill K, so they stay unknowns.
    K = matrix.tocsr(np.concatenate([np.zeros(size), np.ones(matrix.r)]))
    skew = sp.csr_array(sp.bmat([[None, K], [-K.T, None]]))
    skew.sum_duplicates()
    embedding = KKTMatrix(Csr.of(skew), 2 * matrix.size, 0)
    form = _equilibrated(embedding, slice(size), slice(matrix.size, matrix.size + size))
    linsolver = named or SparseLU(pivot_threshold=_PIVOT_THRESHOLD)
    yield form, linsolver, f"{linsolver.name} took over with rows and columns scaled apart"


def _equilibrated(matrix: KKTMatrix, rows: slice, columns: slice) -> _Form:
    far = np.full(matrix.n + matrix.m, np.inf)
    scale = scaling.equilibrate(matrix, np.zeros(len(far)), -far, far)
    return _Form(scaling.scaled(matrix, scale), scale, rows, columns)


def _keeping_curvature(form: _Form) -> _Form:
    """Equilibration takes a diagonal that is tiny in the user's units for rounding, and leaves it
    tiny, so that K looks singular. Begin again from a unit diagonal, if that loses less of it.
    """

    def lost(form: _Form) -> int:
        diagonal = abs(form.matrix.tocsr().diagonal())
        return int(np.count_nonzero((diagonal > 0) & (diagonal < _LOST)))

    if not lost(form):
        return form
    diagonal = abs(form.matrix.tocsr().diagonal())[: len(form.scale)]
    first = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    other = _equilibrated(scaling.scaled(form.matrix, first), form.rows, form.columns)
    return min(form, other._replace(scale=form.scale * first * other.scale), key=lost)


def _isolated(matrix: KKTMatrix) -> Mask:
    """The unknowns whose row and column are both empty."""
    empty = np.diff(matrix.entries.starts) == 0
    if empty.any():
        empty[matrix.entries.columns] = False
    return empty[: matrix.n + matrix.m]


def _cleaned(null: Vector) -> Vector:
    return np.where(abs(null) > _NEGLIGIBLE * abs(null).max(), null, 0.0)
