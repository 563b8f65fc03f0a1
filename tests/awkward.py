"""Seeded families of affine problems that have a solution, but do not make it easy to find."""

import numpy as np
import scipy.sparse as sp

from equilib import AffineVI


def linear_program(seed, spread=2):
    """Degenerate, with entries and an answer that range over 2 * `spread` orders."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(4, 30))
    m = int(rng.integers(2, n))
    G = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.3)
    G *= 10 ** rng.uniform(-spread, spread, (m, n))
    x = (rng.random(n) < 0.5) * 10 ** rng.uniform(-spread, spread, n)
    f = G.T @ rng.standard_normal(m) + (x == 0) * rng.random(n)
    return AffineVI(np.zeros((n, n)), f, G=G, h=-G @ x, lb=0)


def convex_fit(n):
    """Second differences are ill-conditioned, so the multipliers are vast."""
    A = sp.diags([1.0, -2, 1], [0, 1, 2], shape=(n - 2, n))
    data = np.sqrt(np.linspace(0, 1, n)) + 0.1 * np.sin(np.arange(n))
    return AffineVI(sp.eye(n), -data, A=A, b=np.zeros(n - 2))


def degenerate(seed):
    """W may be singular. Rows depend on each other, and some are active at no price."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 30))
    root, K = rng.standard_normal((n, rng.choice([0, 1, n]))), rng.standard_normal((n, n))
    W = rng.choice([0, 1e-6, 1]) * np.eye(n) + rng.choice([0, 5]) * (K - K.T) + root @ root.T / n
    A, G, x = rng.standard_normal((n, n)), rng.standard_normal((n // 3, n)), rng.standard_normal(n)
    G = np.r_[G, G.sum(axis=0, keepdims=True)]
    slacks = rng.random((3, n)) * (rng.random((3, n)) < 0.7)
    nu, nu_lb, nu_ub = rng.random((3, n)) * (slacks == 0) * (rng.random((3, n)) < 0.6)
    f = A.T @ nu + G.T @ rng.standard_normal(len(G)) + nu_lb - nu_ub - W @ x
    return AffineVI(
        W, f, A=A, b=slacks[0] - A @ x, G=G, h=-G @ x, lb=x - slacks[1], ub=x + slacks[2]
    )


def small_integers(seed):
    """A complementarity problem that is not monotone. Odd seeds have free variables."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 9))
    W = rng.integers(-2, 3, (n, n)) * (rng.random((n, n)) < 0.6) * 1.0
    x, free = rng.integers(0, 3, n) * 1.0, rng.random(n) < 0.3 * (seed % 2)
    w = (x == 0) * ~free * rng.integers(0, 3, n)
    return AffineVI(W, w - W @ x, lb=np.where(free, -np.inf, 0))


def ordered_cone(seed):
    """Rows without constants, so that many equations have no terms at the answer."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 12))
    K = rng.standard_normal((n, n)) * (rng.random((n, n)) < 0.3)
    A = np.diff(np.eye(n), axis=0) * rng.uniform(0.5, 2, (n - 1, n))
    return AffineVI(K @ K.T + np.eye(n), rng.standard_normal(n), A=A, b=np.zeros(n - 1), lb=0)
