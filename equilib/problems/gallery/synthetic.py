"""Families of problems with a chosen size and difficulty."""

from typing import Annotated

import numpy as np
import scipy.sparse as sp
from pydantic import Field

from equilib._support.memory import require_memory
from equilib.problems.gallery.parameters import Count, Real, Seed, gallery_problem
from equilib.problems.game import QuadraticGame
from equilib.problems.vi import AffineVI


@gallery_problem
def grid(side: Count = 16, *, budget: bool = False) -> QuadraticGame:
    """One player at each point of a cubic grid, with one-way spillovers and an optional budget.

    Parameters
    ----------
    side : the number of players along one edge
    budget : whether they share a limit on their average
    """
    step, n = 1 / (side + 1), side**3
    require_memory(100.0 * n, "This grid", "Use a smaller side.")
    line = sp.diags([-1 - 10 * step, 2 + 10 * step, -1], [-1, 0, 1], shape=(side, side))
    wave = np.sin(2 * np.pi * step * np.arange(1, side + 1))
    return QuadraticGame(
        sp.kronsum(sp.kronsum(line, line), line, format="csr"),
        -200 * step**2 * np.einsum("i,j,k", wave, wave, wave).ravel(),
        np.ones(n),
        A=sp.csr_array(np.full((1, n), -1 / n)) if budget else None,
        b=[0.05] if budget else None,
        lb=0.0,
        ub=0.5,
    )


@gallery_problem
def dense(n: Count = 100, *, seed: Seed = 0, sigma: Real = 1e-4) -> AffineVI:
    """A dense, strongly skew VI with monotonicity constant sigma, 2n rows and a box.

    Parameters
    ----------
    n : the number of variables
    seed : of the random data
    sigma : the least eigenvalue of (W + W')/2
    """
    require_memory(12.0 * n * n, "This problem", "Use a smaller n.")
    rng = np.random.default_rng(seed)
    root, skew = rng.standard_normal((n, n // 2)), rng.standard_normal((n, n))
    A, inside = rng.standard_normal((2 * n, n)), rng.uniform(-1, 1, n)
    return AffineVI(
        root @ root.T / n + (skew - skew.T) / np.sqrt(2 * n) + sigma * np.eye(n),
        5 * rng.standard_normal(n),
        A=A,
        b=rng.uniform(0.1, 1, 2 * n) - A @ inside,
        lb=inside - rng.uniform(0.1, 5, n),
        ub=inside + rng.uniform(0.1, 5, n),
    )


@gallery_problem
def random_game(
    players: Count = 5,
    *,
    size: Count = 4,
    shared: Annotated[int, Field(ge=0)] = 3,
    sigma: Annotated[Real, Field(ge=0)] = 0.1,
    skew: Real = 1.0,
    seed: Seed = 0,
) -> QuadraticGame:
    """A dense monotone game in a box, with `shared` rows and `size` variables for each player.

    Its monotonicity constant is exactly `sigma`, and the skew part of W has the norm `skew`.

    Parameters
    ----------
    players : how many
    size : the number of variables of each
    shared : the number of shared constraints
    sigma : a lower bound on the eigenvalues of (W + W')/2
    skew : how far W is from symmetric
    seed : of the random data
    """
    rng, n = np.random.default_rng(seed), players * size
    require_memory(12.0 * n * (n + shared), "This game", "Use fewer players.")
    root, mixed = rng.standard_normal((n, n - 1)), rng.standard_normal((n, n))
    owners = np.arange(n) // size
    rotation = (mixed - mixed.T) * (owners[:, None] != owners)
    W = root @ root.T / (4 * n) + sigma * np.eye(n)
    W += skew * rotation / (np.linalg.norm(rotation, 2) or 1.0)
    A, inside = rng.standard_normal((shared, n)), rng.uniform(-1, 1, n)
    return QuadraticGame(
        W,
        2 * rng.standard_normal(n),
        np.full(players, size),
        A=A,
        b=rng.uniform(0.1, 1, shared) - A @ inside,
        lb=inside - rng.uniform(0.5, 3, n),
        ub=inside + rng.uniform(0.5, 3, n),
    )
