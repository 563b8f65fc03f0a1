"""What a door knows of its program, beyond the standard form."""

from abc import ABC, abstractmethod

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib.status import Status


class Followers(ABC):
    """By default they are known only by their pairs. Points hold the stated unknowns.

    Attributes
    ----------
    choices : the unknowns that a restart draws at random
    integers : the unknowns that the program's pairs keep whole
    are_many : whether `descend` is cheaper than a relaxation of the whole program
    infeasible : the message for a program with no feasible point
    """

    choices: Indices
    infeasible: str
    integers: Indices = np.empty(0, int)
    are_many = False

    @abstractmethod
    def unbounded(self, v: Vector) -> str:
        """The message for a cost that falls without end. v is a far point, in units."""

    @abstractmethod
    def verdict(self, stated: Vector) -> tuple[Status, str]:
        """On a point that meets the program's rows and pairs."""

    def shown(self, stated: Vector) -> Vector:
        """What a callback sees of an iterate."""
        return stated

    def derived(self, stated: Vector) -> Vector:
        """With the unknowns that only name a function of the others at its value."""
        return stated

    def respond(self, stated: Vector, is_first: bool = False) -> Vector | None:
        """An equilibrium at the same choices, if one is found."""
        return None

    def descend(self, stated: Vector, units: Vector) -> Vector:
        """An equilibrium at better choices."""
        return stated
