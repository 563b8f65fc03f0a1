"""When to search for a certificate that there is no solution, and by which means."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import islice

import numpy as np

from equilib._support.arrays import Vector, norm_inf
from equilib._support.jit import clock
from equilib.algorithms import Iterate, PrimalDualIPM, Task
from equilib.driver import messages
from equilib.driver.monitor import Monitor, Terminated
from equilib.kkt.box_vi import BoxVI
from equilib.kkt.certificate_search import checked, find_certificate, is_feasible
from equilib.kkt.newton_system import NewtonSystem
from equilib.kkt.paired_rows import with_paired_rows, without_paired_rows
from equilib.kkt.points import Point
from equilib.kkt.rays import RUNAWAY_GROWTH, RUNAWAY_NORM, RaySearch
from equilib.status import Status, Stop
from equilib.verdict.certificates import Certificate, rests_on_data

_LAST_CUTS = 1e-3, 1e-6, 1e-9  # Guesses at which entries have stayed behind, beside the largest.
_INTERIOR_STEPS = 60  # Most that diverge have done so after 25.
_FAR = 50.0  # In scaled units. Further out, rounding can hide what would show nearer in.
_SMALL = 300  # Unknowns. Up to here a search takes milliseconds, and is worth making on a doubt.
_FEASIBLE = 1e-8  # However loose the tolerance, a rougher point does not show that one exists.


class CertificateSearch:
    """Each method ends the solve if it finds a certificate."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor, self._is_done = monitor, False
        self._prover: _Prover | None = None

    def watch(self, vi: BoxVI, iterate: Iterate, point: Point) -> None:
        """Look at an iterate that is running away. Unless it shows a ray, that costs little."""
        z, ray = iterate.z, iterate.ray
        is_leaving = ray is not None or point.norm > RUNAWAY_NORM
        if not (is_leaving and vi.is_affine) or self._is_ruled_out(vi):
            return
        prover = self._prover_for(vi)
        z, cut = (z, prover.looks.due(z)) if ray is None else (ray, _LAST_CUTS[-1])
        if cut and (found := prover.from_iterate(z, cut)):
            if found.direction is not None:
                self._try_paired_rows(vi)
            self._end(vi, found)

    def run(self, vi: BoxVI, last: Vector | None) -> None:
        """Search in earnest, at most once in a solve. `last` is the z that a method has come to."""
        if self._is_done or self._is_ruled_out(vi):
            return
        self._is_done = True
        self._try_paired_rows(vi)
        if found := self._prover_for(vi).by_any_means(last):
            self._end(vi, found)

    def is_on_a_ray(self, vi: BoxVI, answer: Point) -> bool:
        """Whether a solved point lies far out along a direction that W hardly feels.

        There x's own terms can hide from the verdict that the direction still pays.
        """
        if not (vi.is_affine and norm_inf(answer.x / vi.unit[: vi.n]) > RUNAWAY_NORM):
            return False
        z, prover = vi.from_user(answer.x, answer.y), self._prover_for(vi)
        for cut in _LAST_CUTS:
            if (found := prover.from_iterate(z, cut)) and found.direction is not None:
                if _still_pays(vi, answer, found.direction, self._monitor.settings.tol):
                    self._end(vi, found)
                return True
        return False

    def _prover_for(self, vi: BoxVI) -> "_Prover":
        if self._prover is None or self._prover.vi is not vi:
            self._prover = _Prover(vi, self._monitor.deadline)
        return self._prover

    def _end(self, vi: BoxVI, found: Certificate) -> None:
        status = Status.INFEASIBLE if found.direction is None else Status.NO_SOLUTION
        raise Terminated(status, messages.explain(found, vi.judge.problem), found)

    def _try_paired_rows(self, vi: BoxVI) -> None:
        """A multiplier that a model keeps in x runs away because its constraint is in conflict."""
        problem = vi.judge.problem
        if len(problem._linear_pairs):
            linear = with_paired_rows(problem)
            if found := _Prover(BoxVI(linear, None), self._monitor.deadline).by_any_means(None):
                message = messages.explain(found, linear)
                raise Terminated(Status.INFEASIBLE, message, without_paired_rows(problem, found))

    def _is_ruled_out(self, vi: BoxVI) -> bool:
        """A feasible, stationary point rules out both kinds, even if it is not complementary."""
        best = self._monitor.best
        if best is None or not (self._monitor.is_solved or max(best.residuals[:2]) <= _FEASIBLE):
            return False
        return vi.size > _SMALL or not _is_far_out(vi, best)


class _Looks:
    """When to look at the iterates of one run."""

    def __init__(self) -> None:
        self._next = RUNAWAY_NORM

    def due(self, z: Vector) -> float:
        """0, unless z has grown enough. Then the cut that lies midway between 1 and its norm."""
        norm = float(abs(z).max())
        if not self._next < norm < np.inf:
            return 0.0
        self._next = RUNAWAY_GROWTH * norm
        return float(max(norm**-0.5, _LAST_CUTS[-1]))


class _Prover:
    """Seeks a proof for one BoxVI, by the cheapest means first."""

    def __init__(self, vi: BoxVI, deadline: float) -> None:
        self.vi, self._deadline, self._rays = vi, deadline, RaySearch(vi, deadline)
        self.looks = _Looks()

    def from_iterate(self, z: Vector, cut: float) -> Certificate | None:
        if found := self._conflict(z, cut):
            return found
        with suppress(Stop):
            for y, d in self._rays.directions(z, cut):
                if checked(self.vi, y, d):
                    x = self._projected
                    return checked(self.vi, y, d, x) if isinstance(x, np.ndarray) else x
        return None

    def by_any_means(self, last: Vector | None) -> Certificate | None:
        vi = self.vi
        if last is not None and RUNAWAY_NORM < abs(last).max() < np.inf:
            for cut in _LAST_CUTS:
                if found := self.from_iterate(last, cut) or self._conflict(last, cut, False):
                    return found
        if isinstance(x := self._projected, Certificate):
            return x
        is_bounded = np.isfinite(vi.upper - vi.lower)[: vi.n].all()
        if x is not None and vi.is_affine and not is_bounded:
            # The method at hand may not have run far enough, or may never run away at all.
            for z, cut in self._interior_steps(vi):
                if cut and (found := self.from_iterate(z, cut)):
                    return found
        return find_certificate(vi, last, x, self._deadline)

    def _conflict(self, z: Vector, cut: float, sparse: bool = True) -> Certificate | None:
        vi = self.vi
        with suppress(Stop):
            found = self._rays.conflict(z, cut, sparse)
            if found and rests_on_data(found, vi.judge, vi.value_unit[vi.n :]):
                return found
        return None

    @cached_property
    def _projected(self) -> Certificate | Vector | None:
        """A feasible x, or the conflict that the search for one runs into; or neither."""
        vi = self.vi
        if is_feasible(vi, x := vi.project(np.zeros(vi.size))[: vi.n]):
            return x
        for z, cut in self._interior_steps(self._rays.projection):
            if is_feasible(vi, x := vi.project(z)[: vi.n]):
                return x
            if cut and (found := self._conflict(z, cut)):
                return found
        return None

    def _interior_steps(self, vi: BoxVI) -> Iterator[tuple[Vector, float]]:
        """A run of the search's own. Each z comes with its cut, if it is due for a look."""
        task, looks = Task(vi, None, NewtonSystem(None), _FEASIBLE), _Looks()
        task.newton.begin(vi, self._deadline)
        with suppress(Stop, ArithmeticError):
            for iterate in islice(PrimalDualIPM().iterate(task), _INTERIOR_STEPS):
                yield iterate.z, looks.due(iterate.z)
                if iterate.polished or clock() > self._deadline:
                    return


def _still_pays(vi: BoxVI, answer: Point, direction: Vector, tol: float) -> bool:
    """A certificate's direction gains 1. Is that more than tol of f, and left at this answer?

    If W is only nearly singular, a true answer has gone so far that nothing is left.
    """
    n, (structure, terms) = vi.n, vi.judge.terms(np.concatenate([answer.x, answer.y]))
    noise = (structure.rounding * terms.abs_sum)[:n] @ abs(direction)
    is_felt = tol * abs(terms.constant[:n]) @ abs(direction) < 1
    return bool(is_felt and terms.value[:n] @ direction - noise < -0.5)


def _is_far_out(vi: BoxVI, point: Point) -> bool:
    """Whether x so dwarfs a tight row's constant that a conflict could hide in rounding."""
    if not abs(point.x / vi.unit[: vi.n]).max() > _FAR:
        return False
    terms = vi.judge.terms(np.r_[point.x, point.y], rows_only=True)[1]
    constant, abs_sum = abs(terms.constant[vi.n :]), terms.abs_sum[vi.n :]
    tight = abs(terms.value[vi.n :]) < constant
    return bool(
        (tight & (abs_sum > _FAR * constant) & (constant > _FEASIBLE * vi.value_unit[vi.n :])).any()
    )
