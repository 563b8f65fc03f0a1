"""The one form in which algorithms see a problem."""

import copy
from functools import cached_property

import numpy as np

from equilib._support.arrays import Matrix, Vector
from equilib._support.csr import Csr
from equilib._support.jit import kernel
from equilib.kkt import scaling
from equilib.kkt.presolve import Parallel, find_parallel, presolve
from equilib.linsolvers.matrix import KKTMatrix
from equilib.problems.operators import LowRankUpdate, as_operator, factors
from equilib.problems.vi import VI, AffineVI

_LOPSIDED = 300.0  # Units that are off by more than this are worth changing.


class BoxVI:
    """A problem's optimality conditions, as a VI over a box, presolved and in natural units.

    The unknown is z = (x, y), where y holds the multipliers of the rows C x + c: the inequalities,
    then the equalities. The operator T(z) = (F(x) - C'y, C x + c) is monotone whenever F is.

    Attributes
    ----------
    problem : the user's problem
    n, size : the lengths of x and of z
    lower, upper : the box. Where they are equal, z is fixed.
    matrix, offset : for an affine problem, T(z) = matrix.times(z) + offset
    unit, cost_unit : the user's z is unit * z, and the user's T is cost_unit / unit * T
    least_reach : how small x may be taken to be, at most 1; the typical size of its limits
    """

    user_rows: Csr
    user_factors: tuple[Csr, Csr, Csr]
    matrix: KKTMatrix
    _parallel: Parallel
    _scale: Vector
    _scaled_for: Vector | None

    def __init__(self, problem: VI, around: Vector | None, earlier: "BoxVI | None" = None) -> None:
        """`around` is where a nonlinear problem is linearised. `earlier` lends what still fits."""
        self.problem, self.n, self.evaluations = problem, problem.n, 0
        self.is_affine = isinstance(problem, AffineVI)
        if earlier and not _same(problem, earlier.problem, "A", "G"):
            earlier = None
        self._presolve(earlier)
        if isinstance(problem, AffineVI):
            self._take_units(problem.W, problem.f, earlier)
        else:
            assert around is not None
            W = self._jacobian(around)
            self._take_units(W, problem.operator(around) - W @ around, None)

    def _presolve(self, earlier: "BoxVI | None") -> None:
        problem = self.problem
        rows = earlier.user_rows if earlier else Csr.of(problem.A).above(Csr.of(problem.G))
        self.user_rows, self.user_offsets = rows, np.concatenate([problem.b, problem.h])
        self._parallel = earlier._parallel if earlier else find_parallel(rows)
        limits = self.user_offsets, len(problem.b), problem.lb, problem.ub
        self.presolved = presolve(rows, *limits, self._parallel)
        self.size = self.n + rows.height

    def _take_units(self, W: Matrix, f: Vector, earlier: "BoxVI | None") -> None:
        low, high = self.presolved.lower, self.presolved.upper
        offset = np.concatenate([f, self.user_offsets])
        offset[offset == np.inf] = 0.0
        clues = scaling.without_noise(self.user_rows, offset, low, high)
        if earlier and earlier._still_suits(self.problem, offset):
            self.user_factors, self.matrix = earlier.user_factors, earlier.matrix
            self._scale, self._scaled_for = earlier._scale, earlier._scaled_for
        else:
            self.user_factors = self._factors(W)
            self.matrix = KKTMatrix.of(*self.user_factors, self.user_rows)
            self._scale, self._scaled_for = scaling.equilibrate(self.matrix, *clues), offset
            scaling.apply_scale(self.matrix, self._scale)
        size, limits = scaling.typical_sizes(self.n, self._scale, *clues)
        self.unit, self.cost_unit = self._scale * size, size * size
        self.offset = offset * self._scale / size
        self.lower, self.upper = low / self.unit, high / self.unit
        self.least_reach = min(1.0, limits / size)
        # Where f outweighs W at every variable, the problem is nearly linear, and f sets the unit.
        if abs(self.offset[: self.n]).max() > _LOPSIDED:
            D, U, _ = self.user_factors
            costly = (np.diff(D.starts) > 0) | (np.diff(U.starts) > 0) | (f != 0)
            if (force := abs(self.offset[: self.n][costly]).min()) > _LOPSIDED:
                self._change_units(1.0, float(force))

    def in_units_of(self, z: Vector) -> "BoxVI | None":
        """The same problem in units that suit the point z, if those differ much from these."""
        if self.is_affine:
            # Only to finer units: coarser ones, taken from a bad point, would loosen the verdict.
            reach = max(float(abs(self.project(z)[: self.n]).max()), self.least_reach)
            if reach * _LOPSIDED >= 1:
                return None
            twin = copy.copy(self)
            twin._change_units(reach, 1.0)
            return twin
        twin = BoxVI(self.problem, self.to_user(z[: self.n]), self)
        twin.evaluations = self.evaluations
        change = np.r_[twin.unit / self.unit, twin.cost_unit / self.cost_unit]
        return twin if np.log(_LOPSIDED) < abs(np.log(change)).max() < np.inf else None

    def _change_units(self, reach: float, force: float) -> None:
        """Measure x in units `reach` times larger, and F and y in units `force` times larger."""
        growth = np.where(np.arange(self.size) < self.n, reach, force)
        self.unit, self.cost_unit = self.unit * growth, self.cost_unit * reach * force
        self.lower, self.upper = self.presolved.lower / self.unit, self.presolved.upper / self.unit
        self.offset = self.offset * growth / (reach * force)
        self.least_reach = min(1.0, self.least_reach / reach)
        self._scale = self._scale * growth / np.sqrt(reach * force)
        # The rows' entries stay as they were, so only W's copies are out of date.
        self.matrix = self._scaled(*self.user_factors, self.user_rows)
        vars(self).pop("_without_rows", None)
        self._scaled_for = None

    def _still_suits(self, problem: VI, offset: Vector) -> bool:
        """Units depend on f, b and h as well as on W, so they outlive only moderate changes."""
        if self._scaled_for is None or not _same(problem, self.problem, "W"):
            return False
        for part in (slice(self.n), slice(self.n, None)):
            old, new = (abs(v[part]) @ self._scale[part] for v in (self._scaled_for, offset))
            if max(old, new) > 100 * min(old, new):
                return False
        return True

    def _jacobian(self, x: Vector) -> Matrix:
        """An infinite slope, as of a square root at its bound, is taken as none."""
        W = as_operator("jacobian(x)", self.problem.jacobian(x), finite=False)
        if not isinstance(W, LowRankUpdate):
            values = W if isinstance(W, np.ndarray) else W.data
            values[~np.isfinite(values)] = 0.0
        return W

    def _factors(self, W: Matrix) -> tuple[Csr, Csr, Csr]:
        # A Jacobian's zeros come and go, and keeping them keeps the pattern.
        D, U, V = factors(W)
        keep_zeros = not self.is_affine
        low_rank = Csr.of(U, keep_zeros)
        return Csr.of(D, keep_zeros), low_rank, low_rank if V is U else Csr.of(V, keep_zeros)

    def operator(self, z: Vector) -> Vector:
        """T(z). A nonlinear F is evaluated at the nearest x within the bounds."""
        if self.is_affine:
            self.evaluations += 1
            value = self.matrix.times(z)
            value += self.offset
            return value
        n, value = self.n, self._rows_alone.times(z)
        value[:n] += self.gradient(z[:n])
        value[n:] += self.offset[n:]
        return value

    def gradient(self, x: Vector) -> Vector:
        """F(x) alone, without the rows."""
        self.evaluations += 1
        if self.is_affine:
            value = self._without_rows.times(x)
            value += self.offset[: self.n]
            return value
        return self.problem.operator(self.to_user(x)) * (self.unit[: self.n] / self.cost_unit)

    def project(self, z: Vector) -> Vector:
        """The nearest point of the box."""
        return np.minimum(np.maximum(z, self.lower), self.upper)

    def linearize(self, z: Vector) -> None:
        """Make `matrix` the Jacobian of T at z. An affine problem's already is."""
        if not self.is_affine:
            jacobian = self._jacobian(self.to_user(z[: self.n]))
            self.matrix = self._scaled(*self._factors(jacobian), self.user_rows)

    @cached_property
    def rows(self) -> Matrix:
        """C, as a csr_array."""
        return self.bare_rows.to_scipy()

    @cached_property
    def bare_rows(self) -> Csr:
        """C, for kernels."""
        starts, columns, values, n = self.user_rows
        scale = np.repeat(self._scale[n:], np.diff(starts)) * self._scale[columns]
        return Csr(starts, columns, values * scale, n)

    @cached_property
    def user_aggregation(self) -> Csr:
        """V', in the user's units."""
        return self.user_factors[2].transposed()

    @cached_property
    def _rows_alone(self) -> KKTMatrix:
        none = Csr.of(np.empty((self.n, 0)))
        return self._scaled(none._replace(width=self.n), none, none, self.user_rows)

    @cached_property
    def _without_rows(self) -> KKTMatrix:
        return self._scaled(*self.user_factors, Csr.of(np.empty((0, self.n))))

    def _scaled(self, D: Csr, U: Csr, V: Csr, C: Csr) -> KKTMatrix:
        matrix = KKTMatrix.of(D, U, V, C)
        scaling.apply_scale(matrix, self._scale[: matrix.n + matrix.m])
        return matrix

    def from_user(self, x: Vector, y: Vector) -> Vector:
        """The point of the box for the user's x and multipliers."""
        y = y.copy()
        if self.presolved.has_sources:
            partners = self.presolved.source[0, self.n :]
            paired = np.flatnonzero(partners >= 0)
            y[paired] += y[partners[paired]] * self.presolved.ratio[0, self.n + paired]
        return self.project(np.concatenate([x, y]) / self.unit)

    def to_user(self, z: Vector) -> Vector:
        """z, or x alone, in the user's units, and exactly within the box."""
        low, high = self.presolved.lower, self.presolved.upper
        out = np.empty(len(z))
        _to_user(z, self.unit, self.lower, self.upper, low, high, out)
        return out


def _same(problem: VI, other: VI, *names: str) -> bool:
    return all(getattr(problem, name) is getattr(other, name) for name in names)


@kernel
def _to_user(
    z: Vector, unit: Vector, lower: Vector, upper: Vector, low: Vector, high: Vector, out: Vector
) -> None:
    for i in range(len(z)):
        value, least, most = z[i] * unit[i], low[i], high[i]
        value = least if (z[i] <= lower[i]) | (value < least) else value
        out[i] = most if (z[i] >= upper[i]) | (value > most) else value
