"""Descent on the norm of the Fischer-Burmeister equations, within the box.

Each unknown is measured against its own size, and each equation against its own terms, anew at
every step. So the steps are the same in any units, and keep up with an F that steepens or fades.
"""

from collections import deque
from functools import cached_property
from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Mask, Vector
from equilib._support.jit import library
from equilib.algorithms.base import Task
from equilib.algorithms.nonsmooth.fischer_burmeister import Equations, Reformulation
from equilib.kkt.local_units import LocalUnits, local_units
from equilib.kkt.newton_system import FIXED
from equilib.linsolvers.matrix import KKTMatrix
from equilib.status import Stop
from equilib.verdict.residuals import EXACT

# These were set on the classic complementarity problems. Halving or doubling any one of them moves
# the share that is solved by a few percent either way.
_MEMORY = 5  # A step may be worse than the last point, but not than all of these last few,
_MOST_RISE = 10.0  # nor by more than this factor.
_PATIENCE = 20  # Steps without a new best merit.
_HALVINGS = 6  # A still shorter step says that the direction is poor, so another is tried.
_GROWTHS = (10.0, 1.0, 0.25)  # Caps on a wild step, in multiples of each unknown.


class Options(NamedTuple):
    """What can differ from one descent to the next."""

    weight: float = 0.8  # Of the plain function, beside the penalty.
    users_units: bool = False  # Trust that the modeller has scaled the problem.
    free: Mask | bool = False  # For these the bounds are walls to keep off, not places to rest.


class _Trial(NamedTuple):
    z: Vector
    value: Vector


class Descent:
    """An iterator over points that solve T(z) = `relief` ever better. It ends when it is stuck."""

    def __init__(
        self, task: Task, z: Vector, options: Options, relief: Vector | float = 0.0
    ) -> None:
        self._newton, self._vi, self._options, self._relief = task.newton, task.vi, options, relief
        self._recent = deque([self._at(z)], _MEMORY)
        self._best, self._idle = self._recent[0], 0

    @property
    def z(self) -> Vector:
        return self._recent[-1].z

    @property
    def lengths(self) -> Vector:
        """The size of each unknown here."""
        return self._form.lengths

    def imbalance(self) -> Vector:
        """T, less what the bounds take up."""
        (z, value), vi = self._recent[-1], self._vi
        return np.where(np.where(value > 0, z > vi.lower, z < vi.upper), value, 0.0)

    def errors(self) -> Vector:
        """Each equation's error, relative to its terms."""
        return abs(self._form.at(*self._recent[-1]).phi)

    def __iter__(self) -> "Descent":
        return self

    def __next__(self) -> Vector:
        if not np.isfinite(self._recent[-1].value).all():
            raise StopIteration
        here = self._form.at(*self._recent[-1])
        if here.merit < 0.9 * self._merit(self._best):
            self._best, self._idle = self._recent[-1], 0
        self._idle += 1
        found = None
        if 0 < here.merit < np.inf and self._idle <= _PATIENCE:
            found = self._newton_search(here) or self._damped_search(here)
        if found is None:
            raise StopIteration
        self._move_to(found)
        return found.z

    def full_step(self, room: Vector | float = np.inf) -> float:
        """Take Newton's whole step, if it stays within `room` and at least halves the merit.

        Return its largest entry, relative to the lengths; or infinity if it was not taken.
        """
        here = self._form.at(*self._recent[-1])
        if here.merit <= 1e-15:
            return 0.0
        dz = self._direction(here)
        if dz is None or (abs(self._vi.project(self.z + dz) - self.z) > room).any():
            return np.inf
        if not self._merit(trial := self._after(dz)) <= here.merit / 2:
            return np.inf
        length = float(abs(dz / self.lengths).max())
        self._move_to(trial)
        return length

    def refine(self) -> Vector:
        """Step on for as long as that gains digits, and return the point."""
        for _ in range(_PATIENCE):
            if (move := self.full_step()) == np.inf and self.errors().max() > EXACT:
                move = 0.0 if next(self, None) is None else 1.0
            if not 1e-13 < move < np.inf:
                break
        return self.z

    @cached_property
    def _form(self) -> Reformulation:
        vi, (z, value), options = self._vi, self._recent[-1], self._options
        vi.linearize(z)
        self._matrix = vi.matrix
        units = local_units(vi.matrix, z, value, vi.lower, vi.upper)
        if options.users_units:
            units = LocalUnits(1 / vi.unit, 1 / vi.value_unit)
        lower, upper = (
            np.where(options.free, sign * np.inf, b) for sign, b in ((-1, vi.lower), (1, vi.upper))
        )
        return Reformulation(lower, upper, *units, options.weight)

    def _at(self, z: Vector) -> _Trial:
        return _Trial(z, self._vi.operator(z) - self._relief)

    def _after(self, dz: Vector) -> _Trial:
        vi, z = self._vi, self.z
        inside = vi.project(z + dz)
        if (self._options.free & (inside != z + dz)).any():
            return _Trial(inside, np.full(vi.size, np.nan))
        return self._at(inside)

    def _merit(self, trial: _Trial) -> float:
        return self._form.at(*trial).merit

    def _move_to(self, trial: _Trial) -> None:
        self._recent.append(trial)
        del self._form

    def _direction(self, here: Equations) -> Vector | None:
        form = self._form
        # An equation that hardly depends on T holds its unknown, but must still move it.
        by_value = np.maximum(here.by_value, 1e-20 * here.by_z * form.lengths / form.forces)
        held = (here.by_value == 0) & (here.phi == 0)
        try:
            self._vi.linearize(self.z)
            self._newton.factor(np.where(held, FIXED, here.by_z / by_value))
            return self._newton.solve(-here.phi / by_value)
        except Stop:
            return None

    def _newton_search(self, here: Equations) -> _Trial | None:
        if (dz := self._direction(here)) is None:
            return None
        allowed = min(max(map(self._merit, self._recent)), _MOST_RISE * here.merit)
        for length in 0.5 ** np.arange(_HALVINGS):
            merit = self._merit(trial := self._after(length * dz))
            if merit <= allowed - 1e-4 * length * here.merit:
                # On an exponential or a power, a whole step gains only a factor near e.
                slow = length == 1 and 0.2 < merit / here.merit < 0.6
                return self._extended(dz, trial, merit) if slow else trial
        # Where F is flat the step is vast, and a modest one may show no gain yet.
        size = np.where(self.z != 0, abs(self.z), np.inf)
        for growth in _GROWTHS if (abs(dz) > 2**_HALVINGS * size).any() else ():
            if (
                self._merit(trial := self._after(dz.clip(-growth * size, growth * size)))
                <= here.merit
            ):
                return trial
        return None

    def _extended(self, dz: Vector, trial: _Trial, merit: float) -> _Trial:
        for length in 2.0 ** np.arange(1, 8):
            further = self._after(length * dz)
            if not (new := self._merit(further)) < 0.7 * merit:
                break
            trial, merit = further, new
        return trial

    def _damped_search(self, here: Equations) -> _Trial | None:
        """Levenberg and Marquardt's steps, which turn towards the gradient as the damping grows."""
        linalg = library("scipy.sparse.linalg")

        vi, matrix = self._vi, self._matrix
        transposed = KKTMatrix(matrix.entries.transposed(), matrix.n, matrix.m)

        def backward(w: Vector) -> Vector:
            return here.by_z * w + transposed.times(here.by_value * w)

        gradient = backward(here.phi)
        blocked = np.where(gradient > 0, self.z <= vi.lower, self.z >= vi.upper)
        scale = np.where(blocked, 0.0, self.lengths)
        jacobian = linalg.LinearOperator(
            (vi.size, vi.size),
            lambda v: here.by_z * scale * v + here.by_value * matrix.times(scale * v),
            lambda w: scale * backward(w),
            dtype=float,
        )
        for damping in 0.1 * here.merit * 5.0 ** np.arange(_HALVINGS):
            dz = scale * linalg.lsmr(jacobian, -here.phi, damping, 1e-10, 1e-10, maxiter=300)[0]
            for step in (dz, dz / 2):
                trial = self._after(step)
                if self._merit(trial) < here.merit + 1e-4 * (gradient @ step) / here.merit:
                    return trial
        return None
