"""When to search for a certificate that there is no solution."""

import numpy as np

from equilib._support.arrays import Vector
from equilib.driver import messages
from equilib.driver.monitor import Monitor, Terminated
from equilib.kkt.box_vi import BoxVI
from equilib.kkt.certificate_search import find_certificate
from equilib.kkt.paired_rows import with_paired_rows, without_paired_rows
from equilib.kkt.points import Point
from equilib.status import Status

_FAR = 50.0  # In scaled units. Further out, rounding can hide what would show nearer in.
_SMALL = 300  # Unknowns. Up to here a search takes milliseconds, and is worth making on a doubt.
_FEASIBLE = 1e-8  # However loose the tolerance, a rougher point does not show that one exists.


class CertificateSearch:
    """The search is costly, so it runs at most once in a solve, and only if it could succeed."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor, self._is_done = monitor, False

    def run(self, vi: BoxVI, last: Vector | None) -> None:
        """End the solve if there is a certificate. `last` is the z that a method has come to."""
        if self._is_done or self._is_ruled_out(vi):
            return
        self._is_done = True
        problem, deadline = vi.judge.problem, self._monitor.deadline
        if len(problem._linear_pairs):
            linear = with_paired_rows(problem)
            if found := find_certificate(BoxVI(linear, None), None, deadline):
                message = messages.explain(found, linear)
                raise Terminated(Status.INFEASIBLE, message, without_paired_rows(problem, found))
        if found := find_certificate(vi, last, deadline):
            status = Status.INFEASIBLE if found.direction is None else Status.NO_SOLUTION
            raise Terminated(status, messages.explain(found, problem), found)

    def _is_ruled_out(self, vi: BoxVI) -> bool:
        """A feasible, stationary point rules out both kinds, even if it is not complementary."""
        best = self._monitor.best
        if best is None or not (self._monitor.is_solved or max(best.residuals[:2]) <= _FEASIBLE):
            return False
        return vi.size > _SMALL or not _is_far_out(vi, best)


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
