"""What each unknown of z is: a player's variable, a multiplier, or neither, like a price."""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Mask
from equilib.kkt.box_vi import BoxVI


class Roles(NamedTuple):
    """One entry for each unknown. One that is not `free` has no other role.

    Attributes
    ----------
    free : whether it may move
    owner : the player who chooses it, or -1. Each player's variables are consecutive.
    is_chosen : whether it has an owner
    is_multiplier : whether it prices a constraint, whose slack is then its entry of T
    """

    free: Mask
    owner: Indices
    is_chosen: Mask
    is_multiplier: Mask

    @property
    def has_markets(self) -> bool:
        """Whether any unknown is neither chosen nor a multiplier. Without players, all of x is."""
        return bool((self.free & ~self.is_chosen & ~self.is_multiplier).any())

    @staticmethod
    def of(vi: BoxVI, movable: Mask | bool = True) -> "Roles":
        free, owner = (vi.lower < vi.upper) & movable, np.full(vi.size, -1)
        is_multiplier = np.arange(vi.size) >= vi.n - vi.problem._multipliers
        if (owners := vi.problem._owners_of_x()) is not None:
            owner[: vi.n] = owners
        owner[is_multiplier | ~free] = -1
        return Roles(free, owner, owner >= 0, is_multiplier & free)
