"""What follows an interior step: whether its point is worth a verdict, and worth polishing.

Nearly every solve ends on a polished point, and a verdict costs about half a step. So a point is
judged only if mu is small enough for it to pass, or if the run shows signs of trouble.

Polishing mends a wrong guess at a variable with curvature in a step or two. But among linear
unknowns a few wrong guesses leave the equations singular, so it waits until those are decided.
"""

from collections.abc import Iterator
from math import inf, sqrt

from equilib._support.arrays import Indices, norm_inf
from equilib.algorithms.base import Deferred, Iterate, Task
from equilib.algorithms.interior.barrier import Barrier
from equilib.algorithms.interior.polish import polish
from equilib.kkt.rays import RUNAWAY_GROWTH, RUNAWAY_NORM

_PROGRESS, _PATIENCE = 10.0, 4  # mu must fall by this factor within so many steps.
_POLISH_STEPS = 8
_FIRST_TRY = 30.0  # The fall of mu before a try. Each failure multiplies the next by _PROGRESS.
_FAST = 5.0  # The trend of a step that gains less than this factor tells little.
# So many unknowns may be undecided: a share of all pairs; and, if linear, a multiple of their root.
# With more, the tries that fail cost more than the steps that an early success saves.
_UNDECIDED, _LINEAR = 0.05, 0.5


class Schedule:
    def __init__(self, task: Task, barrier: Barrier, polishes: bool) -> None:
        self._task, self._barrier, self._polishes = task, barrier, polishes
        self._far = RUNAWAY_NORM
        self.restart()

    def restart(self) -> None:
        """mu has been raised, so its fall is to be measured afresh."""
        self._first = self._last = self._milestone = inf
        self._polish_below, self._between_tries, self._waited = 0.0, _FIRST_TRY, 0

    def after_step(self, mu: float) -> Iterator[Iterate]:
        """The new point, and any polished ones that follow from it."""
        task, z, users_mu = self._task, self._barrier.z, mu * self._task.vi.cost_unit
        if self._first == inf:
            self._first, self._polish_below = mu, mu / _FIRST_TRY * self._polishes
        sides = self._guess(mu)
        # In natural units each term of the cost is about 1, or else as large as the first products.
        may_pass = sides is None and mu <= task.tol * max(1.0, self._first)
        is_due, self._last = self._is_in_trouble(mu) or may_pass, mu
        yield Iterate(z, users_mu, deferred=Deferred(mu, is_due, lambda: None))
        if sides is not None:
            yield from polish(task, z, _POLISH_STEPS, users_mu, sides)

    def _is_in_trouble(self, mu: float) -> bool:
        self._waited += 1
        if mu < self._milestone / _PROGRESS:
            self._milestone, self._waited = mu, 0
        is_slow = self._waited > 0 and self._waited % _PATIENCE == 0
        norm = norm_inf(self._barrier.z)
        if has_grown := not norm < self._far:
            self._far = RUNAWAY_GROWTH * norm
        return is_slow or has_grown or not mu < self._last

    def _guess(self, mu: float) -> Indices | None:
        """The active set to polish on, if it is time to try."""
        if not mu < min(self._polish_below, self._last / _FAST):
            return None
        sides, undecided, linear = self._barrier.guess_active_set()
        pairs = self._barrier.degree
        if undecided > _UNDECIDED * pairs + sqrt(pairs) or linear > _LINEAR * sqrt(pairs):
            return None
        self._polish_below = mu / self._between_tries
        self._between_tries *= _PROGRESS
        return sides
