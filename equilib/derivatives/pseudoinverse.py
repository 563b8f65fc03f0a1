"""Checked least-squares solutions of K t = r, from the factors of K + rho I.

K has entries near 1, and may be singular. With R the inverse of K + rho I, the product K R maps
the null space of K to zero, and all but keeps eigenvalues well above rho. So the refinement

    t += Q R Q (r - K t),    Q = (K R)^2 = (I - rho R)^2,

never steps along the null space. If K and K' share that space, as a monotone or a skew K does, t
tends to the pseudo-inverse's solution. A nonsingular K needs no Q. GMRES corrects a rough R.

Nothing is taken on trust. With e = r - K t, a result is returned only if

    |e| <= small (|K| |t| + |r|) in each entry, so that the equations hold (Oettli and Prager); or
    K'e = 0, so that they have no solution, and t comes nearest.

The first test is the same in any units, and so in the user's.
"""

import numpy as np

from equilib._support.arrays import Vector
from equilib.derivatives.products import product
from equilib.linsolvers.base import Factorization, LinearSolver
from equilib.linsolvers.krylov import fgmres
from equilib.linsolvers.matrix import KKTMatrix, flip

_TARGET, _ACCEPTED = 1e-13, 1e-9  # Backward errors: a few hundred roundings, and the most allowed.
_ROUNDING = 1e-14  # Of the largest entry of t. An equation whose terms all vanish keeps this much.
_CONVERGED = 1e-5  # The last step, relative to t. It bounds what refinement has left undone.
_REFINEMENTS = 40  # Each must halve the step, so this many gain twelve digits at the least.
_KRYLOV_GAIN, _KRYLOV_STEPS = 1e-4, 20  # For each refinement.
# A probe has about 1/2 along any unit vector, and less than this once in 50,000 times.
_PROBE_RESIDUAL = 1e-5


def probe(size: int) -> Vector:
    """An irregular vector, and always the same one."""
    return np.random.default_rng(0).uniform(-1, 1, size)


class PseudoInverse:
    """Raises LinAlgError whenever a result fails its check.

    Parameters
    ----------
    matrix, linsolver, workspace : K, and a linear solver with its analysis of K
    shift : rho
    noise : the error of K's entries. A singular value below it counts as zero.

    Attributes
    ----------
    null : an irregular vector that both K and K' map to zero; None if K is nonsingular
    """

    def __init__(
        self,
        matrix: KKTMatrix,
        linsolver: LinearSolver,
        workspace: Factorization,
        shift: float,
        noise: float,
    ) -> None:
        self._matrix, self._linsolver, self._factors = matrix, linsolver, workspace
        self._size, self._shift, self._noise = matrix.n + matrix.m, shift, noise
        self._diagonal = np.concatenate([np.full(self._size, shift), np.ones(matrix.r)])
        self.mirror: Factorization | None = None
        workspace.factor(matrix, self._diagonal)
        self.null: Vector | None = None
        self._needs_gmres = False
        self._singular = not self._solves(rhs := probe(self._size))
        if self._singular:
            step, self.null = self.solve(rhs)
            if self.null is None or not self._is_null(self.null, False, abs(step).max()):
                raise np.linalg.LinAlgError("the equations are too ill-conditioned")

    def _solves(self, rhs: Vector) -> bool:
        """Whether K t = rhs for a t of moderate size. For a probe, K is then nonsingular."""
        step = self._inverse(rhs, False)
        residual = rhs - self._matrix.times(step)
        if (norm := np.linalg.norm(residual)) > _PROBE_RESIDUAL:
            self._needs_gmres = True
            step += self._gmres(residual, False, 0.1 * _PROBE_RESIDUAL / float(norm))
            norm = np.linalg.norm(rhs - self._matrix.times(step))
        return bool(norm <= _PROBE_RESIDUAL and self._noise * abs(step).max() < 1)

    def solve(self, rhs: Vector, transposed: bool = False) -> tuple[Vector, Vector | None]:
        """t; and e if the equations have no solution."""
        t, residual, previous = np.zeros(self._size), rhs, np.inf
        for _ in range(_REFINEMENTS):
            t += (step := self.correction(residual, transposed))
            image, terms = product(self._matrix, t, transposed)
            residual, terms = rhs - image, terms + abs(rhs)
            if (abs(residual) <= _TARGET * terms).all():
                return t, None
            if not _ROUNDING**2 * abs(t).max() < (length := abs(step).max()) < previous / 2:
                break
            previous = length
        largest = abs(t).max() + abs(rhs).max()
        if length <= _CONVERGED * largest < np.inf:
            floor = (self._noise if self._singular else _ROUNDING) * largest
            if (abs(residual) <= _ACCEPTED * terms + floor).all():
                return t, None
            if self._singular and self._is_null(residual, not transposed, largest):
                return t, residual
        raise np.linalg.LinAlgError("its solution does not meet the equations")

    def _is_null(self, vector: Vector, transposed: bool, source: float) -> bool:
        """`vector` is a residual, and has the rounding of numbers as large as `source`."""
        image, terms = product(self._matrix, vector, transposed)
        allowed = 10 * self._noise * (terms + abs(vector).max()) + _TARGET * source
        return bool((abs(image) <= allowed).all())

    def correction(self, residual: Vector, transposed: bool) -> Vector:
        """One step of the refinement: a rough solution, which is not checked."""
        if self._singular:
            step = self._inverse(self._project(residual, transposed), transposed)
            return self._project(step, transposed)
        if self._needs_gmres:
            return self._gmres(residual, transposed, _KRYLOV_GAIN)
        return self._inverse(residual, transposed)

    def _gmres(self, rhs: Vector, transposed: bool, tolerance: float) -> Vector:
        def apply(z: Vector) -> Vector:
            return product(self._matrix, z, True)[0] if transposed else self._matrix.times(z)

        def precondition(z: Vector) -> Vector:
            return self._inverse(z, transposed)

        return fgmres(apply, precondition, rhs, tolerance, _KRYLOV_STEPS)[0]

    def _project(self, vector: Vector, transposed: bool) -> Vector:
        """Q vector. The second pass takes out the first one's rounding."""
        for _ in range(2):
            vector = vector - self._shift * self._inverse(vector, transposed)
        return vector

    def _inverse(self, rhs: Vector, transposed: bool) -> Vector:
        """R rhs, or R' rhs."""
        matrix, padded = self._matrix, np.concatenate([rhs, np.zeros(self._matrix.r)])
        if not transposed:
            return self._factors.solve(padded, _TARGET)[: self._size]
        if self.mirror is None:
            try:
                return self._factors.solve_transposed(padded, _TARGET)[: self._size]
            except NotImplementedError:
                mirror = self._linsolver.analyse(mirrored := matrix.mirrored())
                mirror.factor(mirrored, self._diagonal)
                self.mirror = mirror
        return flip(self.mirror.solve(flip(padded, matrix.n), _TARGET)[: self._size], matrix.n)
