"""What a solve says: the iteration table, advice, and what a certificate means."""

from functools import cache
from math import isnan
from typing import Any

import numpy as np

from equilib._support.csr import Csr
from equilib.driver.solution import Record
from equilib.kkt.points import Point
from equilib.problems.vi import VI
from equilib.status import Status
from equilib.verdict.certificates import Certificate

_HUGE = 1e100  # Beyond this, overflow is the likelier cause of an F that is no number.
_NAMED = 8  # More names than this would not be read.

PRICES_NOT_UNIQUE = "The equality rows are dependent, so their prices (lam) are not unique."
ILL_CONDITIONED = (
    "The problem is so ill-conditioned that rounding may have left x far from the answer, although "
    "its residuals are small. If it rolls out unstable dynamics, make the states variables and the "
    "dynamics equality constraints. Otherwise remove variables that nearly duplicate others, or "
    "state a large penalty as a constraint."
)
TABLE_HEADER = "iteration  stationarity  feasibility  complementarity         mu    seconds"


@cache
def solved(tol: float) -> str:
    return f"The residuals are within the tolerance of {tol:g}."


def diverged(name: str, point: Point) -> str:
    if point.residuals.worst < np.inf or not abs(np.r_[point.x, point.y]).max() < _HUGE:
        return f"{name} diverged. Try another algorithm."
    return f"{name} has come to where F is undefined, or has faded to 0. Try another start."


def table_row(record: Record) -> str:
    mu = "-" if isnan(record.mu) else f"{record.mu:.2e}"
    return (
        f"{record.iteration:>9}  {record.stationarity:>12.2e}  {record.feasibility:>11.2e}  "
        f"{record.complementarity:>15.2e}  {mu:>9}  {record.seconds:>9.4f}"
    )


_ADVICE = {
    Status.TIME_LIMIT: "Raise time_limit, or pass this solution as start.",
    Status.MAX_ITER: "Raise max_iter, loosen tol, or try another algorithm.",
    Status.INACCURATE: "Loosen tol, or try linsolver='sparse-lu'.",
    Status.NUMERICAL_ERROR: "Try another start or another algorithm.",
}


def advice(status: Status, assumes_monotone: bool) -> str:
    """What to try next. For the other statuses, whoever ends the run says that."""
    if status is Status.NUMERICAL_ERROR and assumes_monotone:
        return "Check problem.monotonicity: if it is negative, try algorithm='lemke'."
    return _ADVICE.get(status, "")


def explain(certificate: Certificate, problem: VI) -> str:
    """Name the constraints in conflict, or the variables that run off."""
    if certificate.direction is not None:
        moving = np.flatnonzero(certificate.direction)
        variables = [_entry(problem, "x", j) for j in moving[:_NAMED]]
        return (
            f"There is no equilibrium: from every feasible point it pays to move "
            f"{_listed(variables, len(moving))} further along certificate.direction. "
            "Add a bound or a convex cost."
        )
    rows = [("A", int(i)) for i in np.flatnonzero(certificate.nu)]
    rows += [("G", int(i)) for i in np.flatnonzero(certificate.lam)]
    bounds = [("lb", j) for j in np.flatnonzero(certificate.nu_lb)]
    bounds += [("ub", j) for j in np.flatnonzero(certificate.nu_ub)]
    rows = [row for row in rows if row[0] in problem._relaxable]
    bounds = [bound for bound in bounds if bound[0] in problem._relaxable]
    shared = problem.players.shared if problem.players else ()
    # Named constraints come first, since they say the most.
    names: dict[str, list[tuple[str, int]]] = {}
    for name, matrix, start, stop in shared:
        hit = [row for row in rows if row[0] == matrix and start <= row[1] < stop]
        if hit and name != f"{matrix}[{start}]" and len(names) < _NAMED:
            place = getattr(problem._labels, "place", None)
            places = _listed(
                [place(*row) if place else str(row[1] - start) for row in hit[:3]], len(hit)
            )
            rows_of_it = f" (row{'s' * (len(hit) > 1)} {places})" if stop - start > 1 else ""
            names[f"{name!r}{rows_of_it}"] = hit
    named = {row for hit in names.values() for row in hit}
    rest = [row for row in rows if row not in named]
    labels = [*names, *(_row(problem, key, i) for key, i in rest[:_NAMED])]
    labels += [_entry(problem, key, j) for key, j in bounds[:_NAMED]]
    listed = _listed(labels[:_NAMED], len(names) + len(rest) + len(bounds))
    return f"No point meets these constraints together: {listed}. Relax one of them."


def _entry(problem: VI, key: str, variable: Any) -> str:
    """In a game, by the index that the player itself knows it by."""
    if problem._labels is not None:
        return problem._labels(key, int(variable))
    players = problem.players
    first = players.offsets[players.owners[variable]] if players else 0
    return f"{key}[{variable - first}]{_owner(problem, variable)}"


def _owner(problem: VI, variable: Any) -> str:
    players = problem.players
    return f" of {players.names[players.owners[variable]]!r}" if players else ""


def _row(problem: VI, matrix: str, row: int) -> str:
    """As the user wrote it: a player's own row by its index among that player's."""
    if problem._labels is not None:
        return problem._labels(matrix, row)
    players, rows = problem.players, Csr.of(getattr(problem, matrix))
    if players is None or rows.starts[row] == rows.starts[row + 1]:
        return f"{matrix}[{row}]"
    firsts = players.owners[rows.columns[np.minimum(rows.starts[:-1], len(rows.columns) - 1)]]
    owners = np.where(players.sharing(rows), -1, firsts)
    if owners[row] < 0:
        return f"{matrix}[{row}]"
    # Players without names come from whole matrices, whose rows the user counts from the top.
    index = row if players.given_names is None else np.count_nonzero(owners[:row] == owners[row])
    return f"{matrix}[{index}] of {players.names[owners[row]]!r}"


def _listed(names: list[str], total: int) -> str:
    return ", ".join(names) + (f" and {total - len(names):,} more" if total > len(names) else "")
