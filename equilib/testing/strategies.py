"""Random monotone problems with a solution planted in them."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from hypothesis import strategies as st

from equilib._support.arrays import Vector
from equilib.problems.game import QuadraticGame
from equilib.problems.nonlinear import NonlinearVI
from equilib.problems.operators import LowRankUpdate


class Planted(NamedTuple):
    """A problem that was built around a known solution.

    Parameters
    ----------
    problem, x : the problem and that solution
    sigma : a lower bound on its monotonicity constant. If it is positive, x is the only solution.
    """

    problem: Any
    x: Vector
    sigma: float


@st.composite
def monotone_games(
    draw: st.DrawFn,
    *,
    max_players: int = 4,
    max_size: int = 4,
    sigmas: tuple[float, ...] = (0.0, 0.01, 1.0),
    skews: tuple[float, ...] = (0.0, 1.0, 30.0),
) -> Planted:
    """Quadratic games: dense, sparse or low rank, with bounds, inequalities and equalities.

    Some are singular or dominated by their skew part. Some are degenerate: they have dependent
    rows, or constraints that are active at no price.

    Parameters
    ----------
    max_players, max_size : the most players, and the most variables of each
    sigmas : the monotonicity constants to draw from
    skews : the sizes to draw from, for the part of W that is not symmetric
    """
    sizes = draw(st.lists(st.integers(1, max_size), min_size=1, max_size=max_players))
    sigma, skew = draw(st.sampled_from(sigmas)), draw(st.sampled_from(skews))
    rng, n = np.random.default_rng(draw(st.integers(0, 2**32))), sum(sizes)
    root = rng.standard_normal((n, draw(st.integers(0, n)))) / np.sqrt(n)
    owners, mixed = np.repeat(np.arange(len(sizes)), sizes), rng.standard_normal((n, n))
    D = sigma * np.eye(n) + skew / np.sqrt(n) * (mixed - mixed.T) * (owners[:, None] != owners)
    full = D + root @ root.T
    forms = {"dense": full, "sparse": sp.csr_array(full), "low rank": LowRankUpdate(D, root, root)}
    W = forms[draw(st.sampled_from(list(forms)))]
    x = rng.standard_normal(n)
    constraints, force = _constraints(draw, rng, x)
    return Planted(QuadraticGame(W, force - full @ x, sizes, **constraints), x, sigma)


@st.composite
def monotone_operators(draw: st.DrawFn, *, max_size: int = 8) -> Planted:
    """Strongly monotone nonlinear VIs, with or without a Jacobian.

    Parameters
    ----------
    max_size : the most variables
    """
    n, sigma = draw(st.integers(1, max_size)), draw(st.sampled_from([0.1, 1.0]))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    mixed, B = rng.standard_normal((2, n, n)) / np.sqrt(n)
    W = sigma * np.eye(n) + draw(st.sampled_from([0.0, 1.0])) * (mixed - mixed.T)
    curve, slope = _CURVES[draw(st.sampled_from(list(_CURVES)))]
    x = rng.standard_normal(n)
    constraints, force = _constraints(draw, rng, x)
    f = force - W @ x - B.T @ curve(B @ x)

    def jacobian(x: Vector) -> Vector:
        return W + B.T @ (slope(B @ x)[:, None] * B)

    given = jacobian if draw(st.booleans()) else None
    problem = NonlinearVI(
        lambda x: W @ x + B.T @ curve(B @ x) + f, n, jacobian=given, **constraints
    )
    return Planted(problem, x, sigma)


_CURVES: dict[str, tuple[Any, Any]] = {
    "cubic": (lambda t: t**3, lambda t: 3 * t**2),
    "exponential": (np.exp, np.exp),
    "saturating": (lambda t: 5 * np.arctan(t), lambda t: 5 / (1 + t**2)),
}


def _constraints(draw: st.DrawFn, rng: Any, x: Vector) -> tuple[dict[str, Any], Vector]:
    """Constraints that x meets, and the value of F that their multipliers balance."""
    n, degenerate = len(x), draw(st.booleans())
    A = rng.standard_normal((draw(st.integers(0, n + 1)), n))
    G = rng.standard_normal((draw(st.integers(0, n // 2)), n))
    A *= rng.random(A.shape) < 0.7
    if degenerate:
        A, G = np.r_[A, 2 * A[:1]], np.r_[G, G.sum(axis=0, keepdims=True)]

    def slacks_and_prices(count: int) -> tuple[Vector, Vector]:
        active = rng.random(count) < 0.3
        priced = active & (rng.random(count) < (0.6 if degenerate else 1.0))
        return ~active * rng.uniform(0.1, 2, count), priced * rng.uniform(0.1, 2, count)

    (slack, nu), (below, nu_lb), (above, nu_ub) = map(slacks_and_prices, (len(A), n, n))
    has_lb, has_ub = rng.random((2, n)) < draw(st.sampled_from([0.0, 0.6, 1.0]))
    lb, ub = np.where(has_lb, x - below, -np.inf), np.where(has_ub, x + above, np.inf)
    force = A.T @ nu + G.T @ rng.standard_normal(len(G)) + has_lb * nu_lb - has_ub * nu_ub
    return {"A": A, "b": slack - A @ x, "G": G, "h": -G @ x, "lb": lb, "ub": ub}, force
