"""All the data of an assignment. At flow q, in car equivalents, a link costs a vehicle of class k

    worth[k] * time(q) + charges + cars[k] * toll

The toll is the price of the link's limit. For the system optimum, time(q) includes the delay
q * slope(q) that the vehicle causes to others.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from equilib._support.arrays import Vector, as_limits, as_vector
from equilib.errors import InvalidProblem
from equilib.roads.delay import Law
from equilib.roads.demand import Demand, place_trips
from equilib.roads.network import Network, warn_if_reordered


@dataclass(frozen=True, eq=False)
class Scenario:
    network: Network
    demand: Demand
    worth: Vector  # For each class, its value of time.
    cars: Vector  # For each class, the cars that one of its vehicles counts as.
    charges: Vector
    limits: Vector
    added_times: Vector  # Tolls in units of time.
    is_marginal: bool = False

    @staticmethod
    def checked(
        network: Network,
        trips: Any,
        *,
        values_of_time: Any,
        car_equivalents: Any,
        toll_weight: Any,
        distance_weight: Any,
        limits: Any,
        drop_unreachable: bool,
    ) -> "Scenario":
        """From the user's arguments."""
        charges = network.per_link("toll_weight", toll_weight) * network.toll
        charges += network.per_link("distance_weight", distance_weight) * network.length
        most, demand = _limits(limits, len(network)), place_trips(network, trips, drop_unreachable)
        worth = _per_class("values_of_time", values_of_time, demand)
        cars = _per_class("car_equivalents", car_equivalents, demand)
        return Scenario(network, demand, worth, cars, charges, most, np.zeros(len(network)))

    def law(self) -> Law:
        """The network's, with the added times."""
        law = self.network.law()
        return law._replace(base=law.base + self.added_times)

    def in_cars(self, class_flows: Vector) -> Vector:
        """The flow on each link, from a row of vehicles for each class."""
        return (self.cars[:, None] * class_flows).sum(axis=0)

    def costs(self, times: Vector, tolls: Vector) -> Vector:
        """A row of link costs for each class."""
        return self.worth[:, None] * times + self.charges + self.cars[:, None] * tolls


def _per_class(argument: str, given: Any, demand: Demand) -> Vector:
    given, classes = {} if given is None else given, demand.classes
    if not hasattr(given, "items"):
        raise InvalidProblem(f"{argument} must map the names of classes to numbers.")
    by_kind = {demand.kind(name, argument): value for name, value in given.items()}
    values = as_vector(argument, [by_kind.get(kind, 1.0) for kind in range(len(classes))])
    if values.min() <= 0:
        raise InvalidProblem(f"{argument} of {classes[values.argmin()]!r} must be positive.")
    return values


def _limits(limits: Any, links: int) -> Vector:
    if isinstance(limits, Mapping):
        for link in limits.keys() - range(links):
            raise InvalidProblem(f"limits names link {link!r}, but they run from 0 to {links - 1}.")
        limits = [limits.get(link) for link in range(links)]
    warn_if_reordered("limits", limits)
    return as_limits("limits", limits, links, np.inf)
