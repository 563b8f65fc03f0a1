"""What an algorithm must provide, and what it is given."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum
from math import nan
from typing import ClassVar, NamedTuple

from equilib._support.arrays import Vector
from equilib._support.options import Options
from equilib.kkt.box_vi import BoxVI
from equilib.kkt.newton_system import NewtonSystem


class Need(Enum):
    """What an algorithm can require. The first three are checked before it runs."""

    AFFINE = "an affine operator"
    PLAYERS = "a game with players"
    ROADS = "a road network with BPR times, and with no update but to b and h"
    LINSOLVER = "a linear solver"
    # A problem that is not monotone is still tried, since the answer is checked anyway.
    MONOTONE = "a monotone operator"


class Deferred(NamedTuple):
    """For a method that can tell, far more cheaply than the driver, that it is not done yet.

    Attributes
    ----------
    error : its own estimate of the residual, which is shown as progress and never trusted
    is_promising : whether the point is worth judging
    write : fills in z, and is called before z is read
    """

    error: float
    is_promising: bool
    write: Callable[[], None]


class Iterate(NamedTuple):
    """An algorithm's current point.

    Attributes
    ----------
    z : the point, in the BoxVI's terms. The algorithm may overwrite it later.
    mu : an interior-point method's barrier parameter
    steps : the iterations taken since the last point
    polished : whether z already solves the equations of a guessed active set
    deferred : for built-in methods only
    ray : a way in which z could go on for ever, which may prove that there is no solution
    """

    z: Vector
    mu: float = nan
    steps: int = 1
    polished: bool = False
    deferred: Deferred | None = None
    ray: Vector | None = None


@dataclass
class Task:
    """One solve, as an algorithm sees it.

    Attributes
    ----------
    vi : the problem
    start : a z within the box to start from, or None
    newton : the Newton system, with the user's choice of linear solver
    tol : the tolerance that the driver will apply
    max_steps : the most iterations that the next Iterate may stand for
    """

    vi: BoxVI
    start: Vector | None
    newton: NewtonSystem
    tol: float
    max_steps: int = 1


class Algorithm(Options):
    """An algorithm's options and its steps. Subclass it, and declare options as pydantic fields.

    The driver owns the loop, the limits and the verdict. It checks the residuals of every
    `check_every`-th iterate, and looks for a proof that there is no solution once `patience`
    iterations bring no progress. After a failure it may run the algorithm again in other units,
    unless the algorithm `scales_itself`.
    """

    name: ClassVar[str] = "unregistered"
    needs: ClassVar[frozenset[Need]] = frozenset()
    default_max_iter: ClassVar[int] = 100_000
    check_every: ClassVar[int] = 1
    patience: ClassVar[int] = 1000
    scales_itself: ClassVar[bool] = False
    # It works on the problem's own data, and takes less time than scaling or judging a start would.
    _is_specialized: ClassVar[bool] = False

    @abstractmethod
    def iterate(self, task: Task) -> Iterator[Iterate]:
        """Set up, then yield iterates. To give up, return, or raise `Stop` with the reason.

        Parameters
        ----------
        task : the problem, the start and the Newton system
        """

    def finish(self, task: Task, z: Vector, rest: Iterator[Iterate]) -> Iterator[Iterate]:
        """Yield refinements of the last point z. The driver keeps one only if it is better.

        Parameters
        ----------
        task : as for `iterate`
        z : the last point
        rest : what `iterate` has not yet yielded
        """
        return iter(())
