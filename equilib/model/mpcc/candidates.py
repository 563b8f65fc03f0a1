"""The points at which descents ended, and which of them is the best."""

from operator import attrgetter
from typing import NamedTuple

from equilib._support.arrays import Vector
from equilib.model.mpcc.descent import Ending, Optimum, terms_of_cost
from equilib.model.mpcc.followers import Followers
from equilib.model.mpcc.smooth import Point
from equilib.model.mpcc.units import Units
from equilib.status import Status

_SAME_COST = 1e-8  # Relative to the cost's terms.
_RANKS = {Status.NO_SOLUTION: 0, Status.SOLVED: 1, Status.INACCURATE: 2}
_STUCK = (
    "The point is feasible, but a direction of descent is left that IPOPT could not follow. "
    "The objective may have a pole there."
)


class Candidate(NamedTuple):
    """In the user's units. Costs within `margin` count as equal."""

    status: Status
    message: str
    w: Vector
    cost: float
    margin: float
    ending: Ending

    @property
    def rank(self) -> int:
        return _RANKS.get(self.status, len(_RANKS))


def judged(optimum: Optimum, units: Units, followers: Followers, stated: int) -> Candidate:
    point, ending = optimum
    w = point.v * units.unknowns
    status, message = followers.verdict(w[:stated])
    if ending is Ending.UNBOUNDED and status is not Status.SADDLE:
        status, message = Status.NO_SOLUTION, followers.unbounded(point.v)
    elif ending is Ending.STUCK and status is Status.SOLVED:
        status, message = Status.INACCURATE, _STUCK
    cost, margin = point.cost * units.cost, margin_at(point) * units.cost
    return Candidate(status, message, w, cost, margin, ending)


def margin_at(point: Point) -> float:
    return _SAME_COST * terms_of_cost(point)


def best_of(found: list[Candidate]) -> Candidate:
    """A point that passes beats one that fails. Of those that cost the same, the earliest."""
    least = min(found, key=attrgetter("rank", "cost"))
    ceiling = least.cost + least.margin
    return next(each for each in found if each.rank == least.rank and each.cost <= ceiling)
