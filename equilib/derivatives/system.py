"""The equations that hold near a solution: factored once, and solved forwards and backwards.

They are singular where rows are dependent or x is not unique. With R the inverse of K + rho I,
rho R keeps what K maps to zero and all but erases the rest. Taking that part out of the right-hand
side and out of the result gives, for a monotone K, the pseudo-inverse.
"""

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Mask, Matrix, Vector
from equilib._support.csr import Csr
from equilib.errors import UnsupportedProblem
from equilib.kkt import scaling
from equilib.linsolvers.auto import choose
from equilib.linsolvers.base import Factorization, LinearSolver
from equilib.linsolvers.krylov import fgmres
from equilib.linsolvers.matrix import KKTMatrix, flip

# Near the root of rounding: factors without pivoting lose as many digits as the shift leaves.
_SHIFTS = (1e-9, 1e-7, 1e-5)
_ACCURACY, _ENOUGH = 1e-13, 1e-7  # Residuals: what is aimed at, and what a singular system allows.
_STEPS = 40  # Each step gains several digits, unless an eigenvalue lies near the shift.
_STEADY = 1e-3  # What rho R shrinks by less than this share counts as being mapped to zero.


class System:
    """K, for the unknowns that are `free`. Vectors have the whole length of z.

    Attributes
    ----------
    scale : natural units, for the free unknowns
    idle : a scaled vector that K maps to zero, as irregular as can be; all zeros if there is none
    """

    def __init__(self, whole: KKTMatrix, free: Mask, linsolver: LinearSolver | None) -> None:
        kept = np.concatenate([free, np.ones(whole.r, bool)])
        entries: Matrix = whole.tocsr()[kept][:, kept]
        n, self._size = int(np.count_nonzero(free[: whole.n])), int(np.count_nonzero(free))
        self._free, self.factorizations, self.notes = free, 0, list[str]()
        self.linsolver, self.scale, self.idle = linsolver, np.ones(self._size), self.probe()
        self._matrix: KKTMatrix | None = None
        self._mirror: Factorization | None = None
        if n:
            matrix = KKTMatrix(Csr.of(sp.csr_array(entries)), n, self._size - n)
            far = np.full(self._size, np.inf)
            self.scale = scaling.equilibrate(matrix, np.zeros(self._size), -far, far)
            self._matrix = scaling.scaled(matrix, self.scale)
            self._prepare(self._matrix, linsolver)

    def probe(self) -> Vector:
        return np.random.default_rng(0).uniform(-1, 1, self._size)

    def _prepare(self, matrix: KKTMatrix, named: LinearSolver | None) -> None:
        for self.linsolver, _ in [(named, "")] if named else choose(matrix):
            workspace = self.linsolver.analyse(matrix)
            for self._shift in _SHIFTS:
                try:
                    self._factors = self._factored(workspace, matrix)
                    self.idle = self._idle_part(self.probe(), False, check=True)
                    return
                except np.linalg.LinAlgError as error:
                    failure = f"{self.linsolver.name} failed ({error})"
            self.notes.append(f"{failure}; auto fell back on the next linear solver.")
        raise UnsupportedProblem(f"For the derivative, {failure}. Try linsolver='sparse-lu'.")

    def _factored(self, workspace: Factorization, matrix: KKTMatrix) -> Factorization:
        self.factorizations += 1
        workspace.factor(matrix, np.r_[np.full(self._size, self._shift), np.ones(matrix.r)])
        return workspace

    def _times(self, z: Vector, transposed: bool) -> Vector:
        assert self._matrix is not None
        return transposed_product(self._matrix, z) if transposed else self._matrix.times(z)

    def _inverse(self, rhs: Vector, transposed: bool) -> Vector:
        matrix = self._matrix
        assert matrix is not None
        padded = np.concatenate([rhs, np.zeros(matrix.r)])
        if not transposed:
            return self._factors.solve(padded, _ACCURACY)[: self._size]
        if self._mirror is None:
            try:
                return self._factors.solve_transposed(padded, _ACCURACY)[: self._size]
            except NotImplementedError:
                assert self.linsolver is not None
                mirrored = matrix.mirrored()
                self._mirror = self._factored(self.linsolver.analyse(mirrored), mirrored)
        return flip(self._mirror.solve(flip(padded, matrix.n), _ACCURACY)[: self._size], matrix.n)

    def _idle_part(self, vector: Vector, transposed: bool, check: bool = False) -> Vector:
        first = size = float(np.linalg.norm(vector))
        for step in range(_STEPS):
            image = self._inverse(vector, transposed)
            if check and not step:
                error = vector - self._times(image, transposed) - self._shift * image
                if not np.linalg.norm(error) <= _STEADY * first:
                    raise np.linalg.LinAlgError("its factors are not accurate")
            before, vector = vector, self._shift * image
            size = float(np.linalg.norm(vector))
            # A probe has about 1 / sqrt(size) of its length along any one direction.
            if not size > (1e-5 / np.sqrt(self._size) if check else _ACCURACY) * first:
                return np.zeros(self._size)
            if np.linalg.norm(vector - before) < (_STEADY if check else _ENOUGH) * size:
                break
        return vector

    def solve_scaled(self, rhs: Vector, transposed: bool = False) -> Vector:
        """In natural units, and for the free unknowns only."""
        if self._matrix is None:
            return np.zeros(self._size)
        singular = self.idle.any()
        for _ in range(2 * singular):  # The second time takes out the first's rounding.
            rhs = rhs - self._idle_part(rhs, transposed)

        def apply(z: Vector) -> Vector:
            return self._times(z, transposed)

        def precondition(residual: Vector) -> Vector:
            return self._inverse(residual, transposed)

        step = fgmres(apply, precondition, rhs, _ACCURACY, _STEPS)[0]
        if np.linalg.norm(residual := rhs - apply(step)) > 100 * _ACCURACY * np.linalg.norm(rhs):
            step += fgmres(apply, precondition, residual, _STEADY, _STEPS)[0]
        for _ in range(2 * singular):
            step -= self._idle_part(step, transposed)
        return step

    def solve(self, rhs: Vector, transposed: bool = False) -> Vector:
        """What is not free gets 0."""
        out = np.zeros(len(rhs))
        out[self._free] = self.scale * self.solve_scaled(self.scale * rhs[self._free], transposed)
        return out


def transposed_product(matrix: KKTMatrix, z: Vector) -> Vector:
    """[[W, -C'], [C, 0]]' z."""
    entries, extended = matrix.tocsr().T, np.concatenate([z, np.zeros(matrix.r)])
    image = entries @ extended
    if matrix.r:
        extended[: len(z)], extended[len(z) :] = 0.0, image[len(z) :]
        image -= entries @ extended
    return image[: len(z)]
