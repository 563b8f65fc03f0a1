"""Why a model was refused or not solved, in the names of its components."""

import casadi as ca
import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, Vector
from equilib._support.jit import library
from equilib.pyomo.matching import Matching
from equilib.pyomo.reading import listed
from equilib.pyomo.square import Outcome, SquareProblem
from equilib.status import Status
from equilib.verdict.residuals import EXACT

_WORST = 3
_LIMITS = {
    Status.TIME_LIMIT: "The time ran out. Raise timelimit, or solve again to go on from here.",
    Status.MAX_ITER: "The iterations ran out. Raise the option max_iter, or give a nearer start.",
    Status.STOPPED: "The callback stopped the solve.",
}


def not_square(matching: Matching) -> str:
    """Names the equations or variables that a largest matching of the two leaves over."""
    paired, equations, unknowns = matching.paired, matching.equations, matching.unknowns
    rows, columns = len(equations) - paired, len(unknowns) - paired
    partners = np.full(rows, -1)
    if rows and columns:
        graphs = ca.vcat([equation.graph for equation in equations[paired:]])
        symbols = ca.vcat([unknown.symbol for unknown in unknowns[paired:]])
        places = np.array(ca.jacobian_sparsity(graphs, symbols).get_triplet(), np.int32)
        pattern = sp.csr_array((np.ones(places.shape[1]), places), (rows, columns))
        partners = library("scipy.sparse.csgraph").maximum_bipartite_matching(pattern, "column")
    counts = (
        f"The model is not square: {rows} equations stand for {columns} variables that no "
        "Complementarity holds."
    )
    if rows > columns:
        names = listed([equations[paired + k].name for k in np.flatnonzero(partners < 0)])
        return (
            f"{counts} Unmatched: {names}. Deactivate {rows - columns} that the others imply, as "
            "one market's balance is by Walras's law, or unfix as many variables."
        )
    left = np.setdiff1d(np.arange(columns), partners)
    names = listed([unknowns[paired + k].variable.name for k in left])
    return f"{counts} Unmatched: {names}. Fix {columns - rows}, or add as many conditions."


def explain(problem: SquareProblem, outcome: Outcome) -> str:
    solution, x = outcome.solution, outcome.x
    if outcome.solved:
        return solution.message
    if (proof := solution.certificate) is not None and proof.direction is not None:
        order = np.argsort(-abs(proof.direction), kind="stable")[
            : np.count_nonzero(proof.direction)
        ]
        names = listed([problem.equation_names[k] for k in order])
        return f"No point within the variables' bounds meets these conditions together: {names}."
    if not np.isfinite(x).all():
        return "The method broke down. Give the variables values nearer to an answer."
    errors = _errors(problem, x)
    worst = [k for k in np.argsort(-errors, kind="stable")[:_WORST] if errors[k] > EXACT]
    values = problem.vi.operator(x)
    offenders = ", ".join(f"{problem.equation_names[k]!r} by {abs(values[k]):.3g}" for k in worst)
    unmet = f" Furthest from being met: {offenders}." if worst else ""
    if solution.solved and len(resting := _resting(problem, x, errors)):
        names = listed([problem.unknown_names[k] for k in resting])
        return (
            f"The point found rests on the bounds of {names}, "
            f"which are in no pair.{unmet} Relax those bounds. If one is meant to bind, make it a "
            "limit of its variable's pair: complements(inequality(low, x, high), F), where F >= 0 "
            "at low and F <= 0 at high."
        )
    if solution.status is Status.INACCURATE:
        enough = 10 ** np.ceil(np.log10(2 * solution.residuals.worst))
        return (
            f"The method could get no nearer. The option tol={enough:g} accepts this point.{unmet}"
        )
    failed = "No answer was found. There may be none, or the start may be too far from it."
    return _LIMITS.get(solution.status, failed) + unmet


def _errors(problem: SquareProblem, x: Vector) -> Vector:
    """Each equation's error beside its terms, or its unknown's distance to the bound if less."""
    vi = problem.vi
    with np.errstate(all="ignore"):
        F, J = vi.operator(x), vi.jacobian(x)
        distance = np.where(F > 0, x - vi.lb, vi.ub - x)
        errors = np.where(F == 0, 0.0, abs(F) / (abs(J) @ abs(x) + abs(F - J @ x)))
        errors = np.fmin(errors, np.where(distance == 0, 0.0, distance / (1 + abs(x))))
    return np.where(np.isfinite(F), errors, np.inf)


def _resting(problem: SquareProblem, x: Vector, errors: Vector) -> Indices:
    """The unknowns at bounds that are in no pair, with the worst equation first."""
    vi, near = problem.vi, 1e-6 * (1 + abs(x))
    at_low = (problem.lb > vi.lb) & (x - problem.lb <= near)
    at_high = (problem.ub < vi.ub) & (problem.ub - x <= near)
    found = np.flatnonzero(at_low | at_high)
    found = found[np.argsort(-errors[found], kind="stable")]
    return found[errors[found] >= 1e-6 * errors[found].max(initial=0)]
