"""Best-response dynamics, with proximal damping.

F. Facchinei and J.-S. Pang, Nash equilibria: the variational approach, 2010. Prices follow the
extrapolated step of Chambolle and Pock, 2011.
"""

from collections.abc import Iterator
from itertools import islice
from typing import ClassVar, Literal

import numpy as np
import scipy.sparse as sp
from pydantic import Field

from equilib._support.arrays import Mask, Vector
from equilib._support.jit import library
from equilib.algorithms.base import Algorithm, Iterate, Need, Task
from equilib.algorithms.pd_ipm import PrimalDualIPM
from equilib.algorithms.pivoting.responses import Responses
from equilib.kkt.box_vi import BoxVI
from equilib.kkt.newton_system import NewtonSystem
from equilib.kkt.points import assess
from equilib.problems.vi import AffineVI
from equilib.status import Status, Stop

_PRICE_STEP = 0.5  # Half of what a row alone could bear, since all move at once.
_MOST_DAMPING = 100.0  # With more, players would hardly move at all.
_AT_REST = 1e-11  # A relative move that is only rounding in the responses.


class BestResponse(Algorithm):
    """Players take turns at their best response, with prices on shared constraints."""

    name: ClassVar[str] = "best-response"
    needs: ClassVar[frozenset[Need]] = frozenset({Need.AFFINE, Need.PLAYERS, Need.MONOTONE})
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
        vi, n, players = task.vi, task.vi.n, task.vi.problem.players
        assert players is not None
        shared = players.sharing(vi.bare_rows) & (vi.lower[n:] < vi.upper[n:])
        textbook = self.shared == "constraints"
        priced, forgiven = shared & (not textbook), shared & textbook
        z = vi.project(np.zeros(vi.size)) if task.start is None else task.start
        game = Responses(vi, priced, _nearest_feasible(vi, z[:n]) if forgiven.any() else z[:n])
        game.prices[priced] = z[n:][priced]
        magnitudes = abs(vi.rows)
        price_steps = np.where(priced, _PRICE_STEP / magnitudes.sum(axis=1), 0.0)
        caution, damping = _PRICE_STEP * (priced @ magnitudes), self.damping or 0.0
        watch = _CycleWatch(z)
        while True:
            before, slacks = game.x.copy(), game.slacks.copy()
            if self._play_round(game, caution + damping, forgiven):
                prices = game.prices - price_steps * (2 * game.slacks - slacks)
                game.prices[priced] = np.maximum(prices, vi.lower[n:])[priced]
                z = np.concatenate([game.x, game.prices + game.multipliers])
                yield Iterate(z)
                if forgiven.any() and abs(game.x - before).max() <= _AT_REST * (
                    1 + abs(before).max()
                ):
                    yield from _judge_rest_point(vi, game.x)
                    return
                if not watch.is_cycling(z, window=int(20 * (1 + damping))):
                    continue
                trouble = "Play cycles"
            else:
                trouble = "A player has no best response"
            if self.damping is not None or damping > _MOST_DAMPING:
                remedy = "more damping" if self.damping is not None else "'douglas-rachford'"
                raise Stop(Status.DIVERGED, f"{trouble} with damping {damping:g}. Try {remedy}.")
            damping = max(3 * damping, 0.5)

    def _play_round(self, game: Responses, damping: Vector, forgiven: Mask) -> bool:
        moves = []
        for player in game.players:
            move = game.best_move(player, damping, forgiven)
            if move is None:
                return False
            if self.order == "jacobi":
                moves.append((player, move))
            else:
                game.apply(player, move)
        # Moves that each respect a shared row can break it together, but their average cannot.
        for player, move in moves:
            game.apply(player, move / len(moves) if forgiven.any() else move)
        return True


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
