"""The system optimum of a road network, beside its equilibrium."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from equilib._support.arrays import Vector
from equilib.driver.solution import Solution
from equilib.driver.solver import solve
from equilib.errors import InvalidProblem
from equilib.problems.roads.wardrop import Wardrop


@dataclass(frozen=True, eq=False)
class SystemOptimum:
    """What `system_optimum` returns.

    Attributes
    ----------
    optimum, equilibrium : the two solutions
    tolls : the time that one more driver on each link costs the others, at the optimum. With these
        tolls, as `roads.with_tolls` adds them, the optimum is the equilibrium.
    price_of_anarchy : the total cost at the equilibrium over that at the optimum; NaN unless both
        are solved
    """

    optimum: Solution
    equilibrium: Solution
    tolls: Vector
    price_of_anarchy: float


def system_optimum(roads: Wardrop, **options: Any) -> SystemOptimum:
    """The routes that make the drivers' total cost least, and the tolls that bring them about.

    The cost is counted in time: each driver's travel time, plus its charges over its value of time.
    A vehicle's cost counts as often as its car equivalents.

    Parameters
    ----------
    roads : the problem
    **options : those of `solve`, for each of the two solves
    """
    if not isinstance(roads, Wardrop):
        raise InvalidProblem(f"system_optimum needs a Wardrop, not a {type(roads).__name__}.")
    optimum, equilibrium = solve(roads.with_marginal_costs(), **options), solve(roads, **options)
    flows, weights = roads.link_flows(optimum.x), roads.cars / roads.worth
    weights = weights.repeat(roads.streams.usable.sum(axis=1))
    least, selfish = (s.x @ (weights * roads.operator(s.x)) for s in (optimum, equilibrium))
    ratio = (selfish / least if least else 1.0) if optimum.solved and equilibrium.solved else np.nan
    return SystemOptimum(optimum, equilibrium, flows * roads.link_slopes(flows), float(ratio))
