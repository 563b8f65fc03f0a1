"""Best-response dynamics, with proximal damping.

F. Facchinei and J.-S. Pang, Nash equilibria: the variational approach, 2010.
"""

from collections.abc import Iterator
from itertools import count, islice
from typing import ClassVar, Literal

import numpy as np
import scipy.sparse as sp
from pydantic import Field

from equilib._support.arrays import Vector
from equilib._support.jit import library
from equilib.algorithms.base import Algorithm, Iterate, Need, Task
from equilib.algorithms.interior.polish import FINAL_STEPS, polish
from equilib.algorithms.nonlinear.active_set import ActiveSetMethod
from equilib.algorithms.nonlinear.roles import Roles
from equilib.algorithms.nonlinear.rounds import Game
from equilib.algorithms.nonlinear.start import out_of_the_flat
from equilib.algorithms.pd_ipm import PrimalDualIPM
from equilib.errors import UnsupportedProblem
from equilib.kkt.box_vi import BoxVI
from equilib.kkt.newton_system import NewtonSystem
from equilib.kkt.points import assess
from equilib.problems.vi import AffineVI
from equilib.status import Status, Stop

_MOST_DAMPING = 100.0  # With more, players would hardly move at all.
# Play can take thousands of rounds over its last digits. So after this many, once the relative move
# is this small, Newton's steps on the active set are tried; and again whenever the rounds double.
_LONG_PLAY, _SETTLED = 200, 1e-4
_LONG_NONLINEAR_PLAY, _NONLINEAR_SETTLED = 20, 1e-2  # There a round costs many such steps.
_AT_REST = 1e-11  # A relative move that is only rounding in the responses.


class BestResponse(Algorithm):
    """Players take turns at their best response, with prices on shared constraints."""

    name: ClassVar[str] = "best-response"
    needs: ClassVar[frozenset[Need]] = frozenset({Need.PLAYERS, Need.MONOTONE})
    default_max_iter: ClassVar[int] = 20_000
    patience: ClassVar[int] = 200

    order: Literal["gauss-seidel", "jacobi"] = Field(
        "gauss-seidel", description="players move in turn, or with 'jacobi' all at once"
    )
    shared: Literal["prices", "constraints"] = Field(
        "prices", description="'constraints' may stop at a non-variational equilibrium"
    )
    damping: float | None = Field(
        None, ge=0, description="the cost of moving; by default it grows whenever play cycles"
    )

    def iterate(self, task: Task) -> Iterator[Iterate]:
        vi, textbook = task.vi, self.shared == "constraints"
        if textbook and not (vi.is_affine and vi.problem.players):
            raise UnsupportedProblem("shared='constraints' needs a quadratic game. Use 'prices'.")
        z = vi.project(np.zeros(vi.size)) if task.start is None else task.start
        if not vi.is_affine:
            z = out_of_the_flat(vi, Roles.of(vi), z)
        game = Game(task, z, textbook, at_once=self.order == "jacobi")
        if game.has_forgiven_rows:
            z = np.r_[_nearest_feasible(vi, z[: vi.n]), z[vi.n :]]
        damping, watch = self.damping or 0.0, _CycleWatch(z)
        polish_at = _LONG_PLAY if vi.is_affine else _LONG_NONLINEAR_PLAY
        settled = _SETTLED if vi.is_affine else _NONLINEAR_SETTLED
        review_at, earlier_move = _LONG_PLAY, np.inf
        for rounds in count(1):
            if (after := game.play(z, damping)) is None:
                trouble = "A player has no best response"
            else:
                before, z = z[: vi.n], after
                yield Iterate(z)
                moved = abs(z[: vi.n] - before).max() / (1 + abs(before).max())
                if game.has_forgiven_rows and moved <= _AT_REST:
                    yield from _judge_rest_point(vi, z[: vi.n])
                    return
                if rounds >= polish_at and moved <= settled and not textbook:
                    polish_at = 2 * rounds
                    yield from _active_set_steps(task, z)
                if rounds == review_at and not vi.is_affine:  # Such rounds are dear.
                    if moved >= earlier_move / 2:
                        raise Stop(Status.DIVERGED, f"Play has not settled in {rounds} rounds.")
                    review_at, earlier_move = 2 * rounds, moved
                if not watch.is_cycling(z, window=int(20 * (1 + damping))):
                    continue
                trouble = "Play cycles"
            if self.damping is not None or damping > _MOST_DAMPING:
                other = "'douglas-rachford'" if vi.is_affine else "'newton'"
                remedy = other if self.damping is None else "more damping"
                raise Stop(Status.DIVERGED, f"{trouble} with damping {damping:g}. Try {remedy}.")
            damping = max(3 * damping, 0.5)


def _active_set_steps(task: Task, z: Vector) -> Iterator[Iterate]:
    if task.vi.is_affine:
        return polish(task, z, FINAL_STEPS)
    return ActiveSetMethod.from_start(task, z).steps(setbacks=1)


class _CycleWatch:
    """Play cycles if its steps stop shrinking while it goes round instead of somewhere."""

    def __init__(self, z: Vector) -> None:
        self._origin = self._last = z
        self._count, self._path, self._pace = 0, 0.0, np.inf

    def is_cycling(self, z: Vector, window: int) -> bool:
        self._path += float(np.linalg.norm(z - self._last))
        self._count, self._last = self._count + 1, z
        if self._count < window:
            return False
        pace, distance = self._path / self._count, np.linalg.norm(z - self._origin)
        cycling = pace > 0.9 * self._pace and distance < 0.7 * self._path
        self._origin, self._count, self._path = z, 0, 0.0
        self._pace = np.inf if cycling else pace
        return bool(cycling)


def _nearest_feasible(vi: BoxVI, x: Vector) -> Vector:
    """The textbook form must begin where every player has a feasible response."""
    problem, unit = vi.problem, vi.unit[: vi.n]
    constraints = {key: getattr(problem, key) for key in ("A", "b", "G", "h", "lb", "ub")}
    projection = BoxVI(AffineVI(sp.diags_array(unit**-2.0), -x / unit, **constraints), None)
    task, method = Task(projection, None, NewtonSystem(None), 1e-9), PrimalDualIPM()
    task.newton.begin(projection)
    iterates = method.iterate(task)
    for iterate in islice(iterates, method.default_max_iter):
        if assess(projection, iterate.z, task.tol).residuals.worst <= task.tol:
            points = [
                assess(projection, last.z, task.tol)
                for last in method.finish(task, iterate.z, iterates)
            ]
            points.append(assess(projection, iterate.z, task.tol))
            return min(points, key=lambda point: point.residuals.worst).x / unit
    raise Stop(Status.NUMERICAL_ERROR, "best-response found no feasible point to start from.")


def _judge_rest_point(vi: BoxVI, x: Vector) -> Iterator[Iterate]:
    """Each player has its own multipliers at a GNE. It is variational if common ones fit too."""
    linprog = library("scipy.optimize").linprog
    n, m = vi.n, vi.size - vi.n
    value, near = vi.operator(np.r_[x, np.zeros(m)]), 1e-9 * (1 + abs(x).max())
    binding = (value[n:] <= near)[:, None]
    limits = np.r_[np.c_[vi.lower[n:], vi.upper[n:]], np.tile([0, np.inf], (2 * n, 1))]
    limits[:m] = np.where(binding, limits[:m], 0.0)
    # The least misfit in F(x) = C'y + up - down, where a force from an active bound is free.
    misfit = np.r_[np.zeros(m), x - vi.lower[:n] > near, vi.upper[:n] - x > near]
    balance = sp.hstack([vi.rows.T, sp.eye_array(n), -sp.eye_array(n)])
    fit = linprog(misfit, A_eq=balance, b_eq=value[:n], bounds=limits)
    if fit.status == 0:
        yield Iterate(np.r_[x, fit.x[:m]], steps=0)
        if fit.fun > 1e3 * near:
            raise Stop(
                Status.NON_VARIATIONAL,
                "No player can gain here, but they value a shared constraint differently. "
                "Use shared='prices' for the variational equilibrium.",
            )
