"""What a solve returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from equilib._support.arrays import Vector
from equilib._support.lazy import LazyField
from equilib.problems.players import Players
from equilib.status import Status
from equilib.verdict.certificates import Certificate
from equilib.verdict.residuals import Residuals

if TYPE_CHECKING:
    from equilib.roads.traffic import Traffic

_SHOWN = 6  # Entries or rows, so that a printed solution fits on one screen.


class Record(NamedTuple):
    """One checked iterate.

    Attributes
    ----------
    iteration, seconds : when it came, counted from the start of the solve
    stationarity, feasibility, complementarity : its residuals
    mu : an interior-point method's barrier parameter; NaN for other methods
    """

    iteration: int
    stationarity: float
    feasibility: float
    complementarity: float
    mu: float
    seconds: float

    @property
    def residual(self) -> float:
        """The worst of the three residuals, which `tol` is compared with."""
        return max(self.stationarity, self.feasibility, self.complementarity)


class Progress(NamedTuple):
    """What a callback is given at each iteration. It stops the solve by returning True.

    Attributes
    ----------
    x, residuals : a copy of the present point, and its residuals
    iteration, mu, seconds : as in a `Record`
    """

    iteration: int
    x: Vector
    residuals: Residuals
    mu: float
    seconds: float


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The outcome of a solve, with the best point found.

    Attributes
    ----------
    status, message : the verdict, and a sentence on what it means or what to try
    x, nu, lam, nu_lb, nu_ub : at a solution, F(x) = A'nu + G'lam + nu_lb - nu_ub
    residuals : of that point, on the user's data
    algorithm, linsolver : the names of those that ran last; linsolver is None if none was used
    notes : what `auto` chose and why, and every fallback
    iterations, factorizations, evaluations, seconds : the work done. Evaluations are of the
        operator, by the algorithm.
    history : a Record for each iterate that was checked
    certificate : the proof, for `infeasible` and `no_solution`
    players, player_costs : the structure behind `strategies`, `costs` and `prices`
    traffic : for a road network, its flows, times and gap
    """

    status: Status
    message: str
    x: Vector
    nu: Vector
    lam: Vector
    nu_lb: Vector
    nu_ub: Vector
    residuals: Residuals
    algorithm: str
    linsolver: str | None
    notes: tuple[str, ...] = ()
    iterations: int = 0
    factorizations: int = 0
    evaluations: int = 0
    seconds: float = 0.0
    history: LazyField[tuple[Record, ...]] = LazyField(())
    certificate: Certificate | None = None
    players: Players | None = None
    player_costs: LazyField[Vector | None] = LazyField(None)
    traffic: LazyField["Traffic | None"] = LazyField(None)
    if not TYPE_CHECKING:  # A type checker would take this for a default.
        message = LazyField()

    def __getstate__(self) -> dict[str, Any]:
        lazy = ("message", "history", "player_costs", "traffic")
        return vars(self) | {name: getattr(self, name) for name in lazy}

    @property
    def solved(self) -> bool:
        """Whether the status is `solved`."""
        return self.status is Status.SOLVED

    @property
    def strategies(self) -> dict[str, Vector]:
        """Each player's part of x. Empty unless the problem is a game."""
        if self.players is None:
            return {}
        parts = (self.x[span] for span in self.players.spans())
        return dict(zip(self.players.names, parts, strict=True))

    @property
    def costs(self) -> dict[str, float]:
        """Each player's cost. Empty unless the game knows its costs."""
        if self.players is None or self.player_costs is None:
            return {}
        return dict(zip(self.players.names, self.player_costs.tolist(), strict=True))

    @property
    def prices(self) -> dict[str, Vector]:
        """Each shared constraint's multipliers, one for each of its rows."""
        return {
            name: (self.nu if matrix == "A" else self.lam)[start:stop]
            for name, matrix, start, stop in (self.players.shared if self.players else ())
        }

    def __repr__(self) -> str:
        method = f"{self.algorithm} with {self.linsolver}" if self.linsolver else self.algorithm
        work = "1 iteration" if self.iterations == 1 else f"{self.iterations} iterations"
        lines = [
            f"Solution: {self.status}",
            f"  method    {method}, {work}, {1e3 * self.seconds:,.1f} ms",
            f"  residual  {self.residuals.worst:.1e}",
        ]
        if not self.solved:
            lines.append(f"  message   {self.message}")
        if self.status in (Status.INFEASIBLE, Status.NO_SOLUTION):  # The point means nothing.
            return "\n".join(lines[:2] + lines[3:])
        return "\n".join(lines + self._details())

    def _details(self) -> list[str]:
        if self.traffic is not None:
            return [f"  {line}" for line in repr(self.traffic).splitlines()]
        if self.players is None:
            return [f"  x         {brief(self.x)}"]
        costs, strategies = self.costs, list(self.strategies.items())
        players = [
            (name, (f"cost {costs[name]:<10.6g}  " if costs else "") + f"x = {brief(strategy)}")
            for name, strategy in strategies[:_SHOWN]
        ]
        prices = [(name, brief(price)) for name, price in list(self.prices.items())[:_SHOWN]]
        return section("players", players, len(strategies)) + section(
            "prices", prices, len(self.players.shared)
        )


def assembled(**fields: Any) -> Solution:
    """As Solution(**fields), whose checks on each field would be felt in a control loop."""
    solution = Solution.__new__(Solution)
    vars(solution).update(fields)
    return solution


def section(title: str, rows: list[tuple[str, str]], total: int = 0) -> list[str]:
    """The first few of so many rows in all, under a title."""
    if not rows:
        return []
    total = total or len(rows)
    rows = [(name if name.isprintable() else repr(name), text) for name, text in rows[:_SHOWN]]
    width = max(len(name) for name, _ in rows)
    lines = [f"  {title}", *(f"    {name:<{width}}  {text}" for name, text in rows)]
    return lines + [f"    ... and {total - len(rows):,} more"] * (total > len(rows))


def brief(values: Vector) -> str:
    if not values.ndim:
        return f"{values + 0.0:.6g}"
    values = values.ravel()
    shown = np.where(abs(values) < 1e-12 * abs(values).max(initial=0), 0.0, values)[:_SHOWN] + 0.0
    rest = f", ... ({len(values):,} in all)" if len(values) > _SHOWN else ""
    return f"[{', '.join(f'{value:.4g}' for value in shown)}{rest}]"
