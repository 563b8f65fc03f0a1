"""When to look for a proof that there is no solution."""

import numpy as np

from equilib._support.arrays import Vector
from equilib.driver import messages
from equilib.driver.tally import Ended, Tally
from equilib.kkt.box_vi import BoxVI
from equilib.kkt.points import Point
from equilib.kkt.proof_search import find_certificate
from equilib.status import Status
from equilib.verdict.certificates import Certificate

_FAR = 50.0  # In natural units. Further out, rounding can hide what would show nearer in.
_QUICK = 300  # Unknowns. Up to here a search takes milliseconds, and is worth making on a doubt.
_SETTLED = 1e-8  # However loose the tolerance, a rougher point does not show that one exists.


class Proofs:
    """The search is dear, so it runs once, and only while it could succeed."""

    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self._searched = False
        self.certificate: Certificate | None = None

    def seek(self, vi: BoxVI, last: Vector | None) -> None:
        """End the solve if there is a proof. `last` is the z that a method has come to."""
        best = self._tally.best
        # A feasible, stationary point rules out both proofs, even if it is not complementary.
        exists = best is not None and max(best.residuals[:2]) <= _SETTLED
        far = best is not None and vi.size <= _QUICK and _is_far_out(vi, best)
        if self._searched or ((exists or self._tally.is_solved) and not far):
            return
        self._searched = True
        self.certificate = found = find_certificate(vi, last, self._tally.deadline)
        if found is not None:
            status = Status.INFEASIBLE if found.direction is None else Status.NO_SOLUTION
            raise Ended(status, messages.explain(found, vi.judge.problem))


def _is_far_out(vi: BoxVI, point: Point) -> bool:
    """Whether x so dwarfs a tight row's constant that a conflict could hide in rounding."""
    if not abs(point.x / vi.unit[: vi.n]).max() > _FAR:
        return False
    terms = vi.judge.terms(np.r_[point.x, point.y], rows_only=True)[1]
    constant, moving = abs(terms.constant[vi.n :]), terms.moving[vi.n :]
    tight = abs(terms.value[vi.n :]) < constant
    return bool(
        (tight & (moving > _FAR * constant) & (constant > _SETTLED * vi.value_unit[vi.n :])).any()
    )
