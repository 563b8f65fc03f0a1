"""A seeded spread of starts."""

from itertools import cycle

import numpy as np

from equilib._support.arrays import Vector
from equilib.problems.vi import VI

_DECADES = 2.0  # Starts lie up to so many powers of ten nearer or further than the natural size.
_SCATTER = 0.5  # In powers of ten: how far each entry strays from the others.


class Starts:
    """In turn: over several decades of size, over the box, and between two equilibria."""

    def __init__(self, problem: VI, units: Vector, seed: int) -> None:
        self._lb, self._ub, self._units = problem.lb, problem.ub, units[: problem.n]
        self._rng, self._kinds = np.random.default_rng(seed), cycle(("size", "box", "between"))

    def draw(self, known: list[Vector]) -> Vector:
        """x, nu and lam. The multipliers come from the `known` points."""
        rng, kind, n = self._rng, next(self._kinds), len(self._lb)
        z, *others = (known[k] for k in rng.permutation(len(known))[:2])
        if kind == "between" and others:  # An unstable equilibrium tends to part two stable ones.
            return z + rng.random() * (others[0] - z)
        x, width = self._of_any_size(z[:n]), self._ub - self._lb
        if kind == "box":
            x = np.where(np.isfinite(width), self._lb + rng.random(n) * width, x)
        if kind == "between":
            x = z[:n] + (x - z[:n]) * rng.random() ** 2
        return np.concatenate([np.clip(x, self._lb, self._ub), z[n:]])

    def _of_any_size(self, like: Vector) -> Vector:
        rng, lb, ub, n = self._rng, self._lb, self._ub, len(like)
        origin = np.clip(0.0, lb, ub)
        size = np.maximum(self._units, abs(like - origin))
        size *= 10 ** (rng.uniform(-_DECADES, _DECADES) + rng.normal(0, _SCATTER, n))
        size = np.where(size > ub - lb, rng.random(n) * (ub - lb), size)
        side = np.where(origin == lb, 1, np.where(origin == ub, -1, rng.choice([-1, 1], n)))
        return origin + side * size
