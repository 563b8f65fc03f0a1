"""The one form in which algorithms see a problem."""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from equilib._support.arrays import Matrix, Vector, norm_inf
from equilib._support.csr import Csr
from equilib._support.jit import kernel
from equilib.kkt import scaling
from equilib.kkt.local_units import local_units
from equilib.kkt.presolve import ParallelRows, find_parallel_rows, presolve
from equilib.linsolvers.matrix import KKTMatrix
from equilib.problems.vi import VI, AffineVI, share
from equilib.verdict.termination import Judge

RESCALE_RATIO = 300.0  # Units that are off by more than this are worth changing.


@dataclass
class Evaluations:
    """A count that the same solve in other units goes on with."""

    count: int = 0


class BoxVI:
    """A problem's optimality conditions, as a VI over a box, presolved and in natural units.

    The unknown is z = (x, y), where y holds the multipliers of the rows C x + c: the inequalities,
    then the equalities. The operator T(z) = (F(x) - C'y, C x + c) is monotone whenever F is.

    Attributes
    ----------
    problem : the user's problem; or, if there is an `origin`, that problem in x - origin
    judge : gives the verdict on points of the user's problem
    dependent : whether the equality rows are, or None until a solve has looked
    n, size : the lengths of x and of z
    lower, upper : the box. Where they are equal, z is fixed.
    matrix, offset : for an affine problem, T(z) = matrix.times(z) + offset
    unit, value_unit : the problem's z is unit * z, and its T is value_unit * T
    cost_unit : their product, except in a part of the problem that has a size of its own
    """

    matrix: KKTMatrix = None  # type: ignore[assignment]
    parallel: ParallelRows
    _scale: Vector
    _scaled_for: Vector | None

    def __init__(self, problem: VI, around: Vector | None, earlier: "BoxVI | None" = None) -> None:
        """`around` is where a nonlinear problem is linearised. `earlier` lends what still fits."""
        self._set_up(Judge(problem, earlier.judge if earlier else None), around, earlier)

    @staticmethod
    def of(judge: Judge, around: Vector | None, earlier: "BoxVI | None") -> "BoxVI":
        """For a caller that has been asking the judge for values of F already.

        Without `around`, a nonlinear problem keeps the user's units, and gets no matrix.
        """
        vi = BoxVI.__new__(BoxVI)
        vi._set_up(judge, around, earlier)
        return vi

    def _set_up(self, judge: Judge, around: Vector | None, earlier: "BoxVI | None") -> None:
        problem = self.problem = judge.problem
        self.judge, self.n, self.size = judge, problem.n, len(judge.constant)
        self.is_affine, self.evaluations = isinstance(problem, AffineVI), Evaluations()
        self.origin: Vector | None = None
        if earlier and not share(problem, earlier.problem, "A", "G"):
            earlier = None
        unchanged = earlier and share(problem, earlier.problem, "lb", "ub")
        self.dependent: bool | None = earlier.dependent if earlier and unchanged else None
        self.parallel = earlier.parallel if earlier else find_parallel_rows(judge.rows)
        offsets = np.where(judge.upper > 0, judge.constant, np.inf)[self.n :]
        limits = offsets, len(problem.b), problem.lb, problem.ub
        self.presolved = presolve(judge.rows, *limits, self.parallel)
        if around is None and not self.is_affine:
            self._scale = self.unit = self.value_unit = np.ones(self.size)
            self.lower, self.upper = self.presolved.lower, self.presolved.upper
            self.offset, self.cost_unit = judge.constant, 1.0
            return
        self._equations = judge.equations(None if around is None else around[: self.n])
        if around is None:
            self._fit_units(earlier)
        else:
            self._take_units_at(around)

    def _take_units_at(self, point: Vector) -> None:
        """`point` is x, or z, in the user's units."""
        n, low, high, matrix = (
            self.n,
            self.presolved.lower,
            self.presolved.upper,
            self._equations.matrix,
        )
        z = np.r_[point, np.zeros(self.size - len(point))]
        value = self.judge.rows_alone.matrix.times(z) + self.judge.constant
        value[:n] += self.judge.sampler.operator(z[:n])
        units = local_units(matrix, z, value, low, high)
        self._scale, size = units.scale, float(np.median((units.lengths / units.scale)[:n]))
        self.matrix, self.local_scale = scaling.scaled(matrix, self._scale), np.ones(self.size)
        self.unit, self.value_unit, self.cost_unit = self._scale * size, size / self._scale, size**2
        self.lower, self.upper = low / self.unit, high / self.unit
        self.offset = self.judge.constant / self.value_unit
        self.offset[:n] = (value - matrix.times(z))[:n] / self.value_unit[:n]
        self._linearized_at = np.empty(0)

    def _fit_units(self, earlier: "BoxVI | None") -> None:
        n, judge, low, high = self.n, self.judge, self.presolved.lower, self.presolved.upper
        equations, offset = self._equations, judge.constant
        clues = scaling.without_residue(judge.rows, offset, low, high)
        if earlier and earlier._still_suits(self.problem, offset):
            self.matrix, self._scale = earlier.matrix, earlier._scale
            self._scaled_for = earlier._scaled_for
        else:
            self._scale, self._scaled_for = scaling.equilibrate(equations.matrix, *clues), offset
            self.matrix = scaling.scaled(equations.matrix, self._scale)
        size, limits = scaling.typical_sizes(n, self._scale, *clues)
        sizes: Vector | float = size
        if equations.structure.components > 1:
            part = equations.structure.component[: self.size]
            sizes = scaling.sizes_by_component(part, size, RESCALE_RATIO, self._scale, *clues)
        self.unit, self.value_unit = self._scale * sizes, sizes / self._scale
        self.cost_unit, self.offset = size * size, offset / self.value_unit
        self.lower, self.upper = low / self.unit, high / self.unit
        self.least_primal_scale = min(1.0, limits / size)
        # Where f outweighs W at every variable, the problem is nearly linear, and f sets the unit.
        if norm_inf(self.offset[:n]) > RESCALE_RATIO:
            D, U, _ = equations.factors
            costly = (np.diff(D.starts) > 0) | (np.diff(U.starts) > 0) | (offset[:n] != 0)
            if (dual_scale := abs(self.offset[:n][costly]).min()) > RESCALE_RATIO:
                self._change_units(1.0, float(dual_scale))

    def in_other_units(self, primal_scale: float, dual_scale: float) -> "BoxVI":
        """The same affine problem, with the units of x, and those of F and y, so much larger."""
        twin = copy.copy(self)
        twin._change_units(primal_scale, dual_scale)
        return twin

    def _change_units(self, primal_scale: float, dual_scale: float) -> None:
        growth = np.where(np.arange(self.size) < self.n, primal_scale, dual_scale)
        self.unit, self.cost_unit = self.unit * growth, self.cost_unit * primal_scale * dual_scale
        self.lower, self.upper = self.presolved.lower / self.unit, self.presolved.upper / self.unit
        self.offset = self.offset * growth / (primal_scale * dual_scale)
        self.value_unit = self.value_unit * (primal_scale * dual_scale) / growth
        self.least_primal_scale = min(1.0, self.least_primal_scale / primal_scale)
        self._scale = self._scale * growth / np.sqrt(primal_scale * dual_scale)
        # The rows' entries stay as they were, so only W's copies are out of date.
        self.matrix = scaling.scaled(self._equations.matrix, self._scale)
        vars(self).pop("_without_rows", None)
        self._scaled_for = None

    def _still_suits(self, problem: VI, offset: Vector) -> bool:
        """Units depend on f, b and h as well as on W, so they outlive only moderate changes."""
        if self._scaled_for is None or not share(problem, self.problem, "W"):
            return False
        for part in (slice(self.n), slice(self.n, None)):
            old, new = (abs(v[part]) @ self._scale[part] for v in (self._scaled_for, offset))
            if max(old, new) > 100 * min(old, new):
                return False
        return True

    def operator(self, z: Vector) -> Vector:
        """T(z). A nonlinear F is evaluated at the nearest x within the bounds."""
        if self.is_affine:
            self.evaluations.count += 1
            value = self.matrix.times(z)
            value += self.offset
            return value
        n, value = self.n, self._rows_alone.times(z)
        value[:n] += self.gradient(z[:n])
        value[n:] += self.offset[n:]
        return value

    def gradient(self, x: Vector) -> Vector:
        """F(x) alone, without the rows."""
        self.evaluations.count += 1
        if self.is_affine:
            value = self._without_rows.times(x)
            value += self.offset[: self.n]
            return value
        return self.judge.sampler.operator(self.to_user(x)) / self.value_unit[: self.n]

    def project(self, z: Vector) -> Vector:
        """The nearest point of the box."""
        return np.minimum(np.maximum(z, self.lower), self.upper)

    def linearize(self, z: Vector) -> None:
        """Make `matrix` the Jacobian of T at z. An affine problem's already is."""
        if self.is_affine or np.array_equal(z, self._linearized_at):
            return
        equations = self.judge.equations(self.to_user(z[: self.n]))
        self.matrix, self._linearized_at = scaling.scaled(equations.matrix, self._scale), z.copy()
        vars(self).pop("local_scale", None)

    @cached_property
    def local_scale(self) -> Vector:
        """The scaling that suits `matrix`. A method that has its own may set it."""
        z = self._linearized_at
        self.evaluations.count -= 1  # Whoever linearises has this value already.
        return local_units(self.matrix, z, self.operator(z), self.lower, self.upper).scale

    @cached_property
    def rows(self) -> Matrix:
        """C, as a csr_array."""
        return self.bare_rows.to_scipy()

    @cached_property
    def bare_rows(self) -> Csr:
        """C, for kernels."""
        starts, columns, values, n = self.judge.rows
        scale = np.repeat(self._scale[n:], np.diff(starts)) * self._scale[columns]
        return Csr(starts, columns, values * scale, n)

    @cached_property
    def _rows_alone(self) -> KKTMatrix:
        return scaling.scaled(self.judge.rows_alone.matrix, self._scale)

    @cached_property
    def _without_rows(self) -> KKTMatrix:
        matrix = KKTMatrix.of(*self._equations.factors, Csr.of(np.empty((0, self.n))))
        return scaling.scaled(matrix, self._scale[: self.n])

    def from_user(self, x: Vector, y: Vector) -> Vector:
        """The point of the box for the user's x and multipliers."""
        y = y.copy()
        if self.presolved.needs_postsolve:
            partners = self.presolved.source[0, self.n :]
            paired = np.flatnonzero(partners >= 0)
            y[paired] += y[partners[paired]] * self.presolved.ratio[0, self.n + paired]
        x = x if self.origin is None else x - self.origin
        return self.project(np.concatenate([x, y]) / self.unit)

    def to_user(self, z: Vector) -> Vector:
        """z, or x alone, in the problem's units, and exactly within the box."""
        low, high = self.presolved.lower, self.presolved.upper
        out = np.empty(len(z))
        _to_user(z, self.unit, self.lower, self.upper, low, high, out)
        return out


@kernel
def _to_user(
    z: Vector, unit: Vector, lower: Vector, upper: Vector, low: Vector, high: Vector, out: Vector
) -> None:
    for i in range(len(z)):
        value, least, most = z[i] * unit[i], low[i], high[i]
        value = least if (z[i] <= lower[i]) | (value < least) else value
        out[i] = most if (z[i] >= upper[i]) | (value > most) else value
