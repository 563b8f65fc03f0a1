"""Which algorithm and linear solver run: the ones named, or those that `auto` picks."""

from typing import Any, TypeVar

from equilib import algorithms, linsolvers
from equilib.algorithms import Algorithm, Need
from equilib.errors import EquilibError, InvalidOption, UnsupportedProblem
from equilib.linsolvers import LinearSolver
from equilib.problems.vi import VI, AffineVI

Method = TypeVar("Method", Algorithm, LinearSolver)

_GENERAL = {Need.AFFINE, Need.PLAYERS, Need.LINSOLVER, Need.MONOTONE}  # Others are specialties.
_SMALL = 100  # Unknowns. Up to here all of lemke's pivots take less than a few interior steps.
_PIVOT_LAST_UP_TO = 1500  # Beyond this, lemke's dense table takes minutes.


def resolve_algorithm(given: str | Algorithm) -> Algorithm | None:
    """The configured algorithm, or None for "auto"."""
    return _resolve("algorithm", given, Algorithm, algorithms.get)  # type: ignore[type-abstract]


def resolve_linsolver(given: str | LinearSolver) -> LinearSolver | None:
    """The configured linear solver, or None for "auto"."""
    return _resolve("linsolver", given, LinearSolver, linsolvers.get)  # type: ignore[type-abstract]


def _resolve(argument: str, given: Any, base: type[Method], get: Any) -> Method | None:
    if isinstance(given, str):
        return None if given == "auto" else get(given)()
    if isinstance(given, type) and issubclass(given, base):
        return given()
    if not isinstance(given, base):
        raise InvalidOption(f"{argument} must be a name or a {base.__name__}, not {given!r}.")
    return given


def require_fit(algorithm: Algorithm, linsolver: LinearSolver | None, problem: VI) -> None:
    """Refuse a mismatch, and name the algorithms that would fit."""
    unmet = _unmet(algorithm.needs, problem)
    if unmet:
        fitting = ", ".join(_fitting(problem, None))
        raise UnsupportedProblem(f"{algorithm.name} needs {unmet.value}. These fit: {fitting}.")
    if linsolver is not None and Need.LINSOLVER not in algorithm.needs:
        raise UnsupportedProblem(
            f"{algorithm.name} solves no linear systems, so it cannot use {linsolver.name}. "
            f"Leave linsolver at 'auto', or choose from: "
            f"{', '.join(_fitting(problem, Need.LINSOLVER))}."
        )


def _unmet(needs: frozenset[Need], problem: VI) -> Need | None:
    if Need.AFFINE in needs and not isinstance(problem, AffineVI):
        return Need.AFFINE
    for need in needs - _GENERAL:
        if (specialty := problem._specialty()) is None or specialty.need != need.name:
            return need
    return Need.PLAYERS if Need.PLAYERS in needs and problem._owners_of_x() is None else None


def _fitting(problem: VI, having: Need | None) -> list[str]:
    names = []
    for name in algorithms.available():
        try:
            needs = algorithms.get(name).needs
        except EquilibError:  # A broken plug-in is reported when it is asked for.
            continue
        if not _unmet(needs, problem) and (having is None or having in needs):
            names.append(name)
    return names


def automatic(
    problem: VI, linsolver_named: bool, warm: bool, watched: bool
) -> list[tuple[type[Algorithm], str]]:
    """The algorithms to try, in order, each with the reason for it.

    A solve is `warm` if it has a start, and `watched` by a callback or an iteration limit. Pivoting
    suits neither, since it shows no progress before its end.
    """
    size = problem.n + len(problem.b) + len(problem.h)
    responses: list[tuple[type[Algorithm], str]] = []
    if problem._owners_of_x() is not None and not linsolver_named:
        responses = [(algorithms.BestResponse, "players who take turns need no monotonicity")]
    if not isinstance(problem, AffineVI):
        newton = algorithms.Newton, "the operator is nonlinear"
        if linsolver_named or (specialty := problem._specialty()) is None:
            return [newton, (algorithms.Semismooth, "it can step along the bounds"), *responses]
        own = algorithms.get(specialty.algorithm), specialty.reason
        return [own, newton] if size <= specialty.fallback_up_to else [own]
    interior: list[tuple[type[Algorithm], str]] = [
        (algorithms.PrimalDualIPM, "the operator is affine"),
        (algorithms.LogDomainIPM, "it follows the central path more closely"),
    ]
    if size <= _SMALL and not (linsolver_named or warm or watched):
        return [(algorithms.Lemke, "the problem is affine and very small"), *interior]
    if size <= _PIVOT_LAST_UP_TO:
        return [*interior, (algorithms.Lemke, "it needs no monotonicity")]
    return interior + responses
