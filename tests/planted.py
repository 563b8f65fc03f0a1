"""Problems with a known answer, in awkward units, with tiny entries or with large offsets."""

from dataclasses import dataclass, replace

import numpy as np

import equilib


@dataclass(frozen=True)
class Plan:
    """F is strongly monotone, so x is the only answer. The rest is relative to it."""

    W: np.ndarray
    A: np.ndarray
    G: np.ndarray
    x: np.ndarray
    slack: np.ndarray
    nu: np.ndarray
    lam: np.ndarray
    below: np.ndarray
    above: np.ndarray
    bound_force: np.ndarray

    @classmethod
    def random(cls, rng):
        n, density = rng.integers(2, 16), rng.choice([0.3, 1])

        def rows(count):
            return rng.standard_normal((count, n)) * (rng.random((count, n)) < density)

        def slacks_and_prices(count):
            active = rng.random(count) < 0.35
            return rng.uniform(0.1, 2, (2, count)) * [~active, active]

        K, A, G = rows(n), rows(rng.integers(n + 1)), rows(rng.integers(n // 2 + 1))
        (slack, nu), (below, up), (above, down) = map(slacks_and_prices, (len(A), n, n))
        bounded = rng.random((2, n)) < rng.choice([0, 0.6, 1])
        below, above = np.where(bounded, [below, above], np.inf)
        W, x = np.diag(rng.uniform(0.5, 2, n)) + (K - K.T) / 2, rng.standard_normal(n)
        force = bounded[0] * up - bounded[1] * down
        return cls(W, A, G, x, slack, nu, rng.standard_normal(len(G)), below, above, force)

    def moved(self, offset):
        return replace(self, x=self.x + offset)

    def with_tiny_entries(self, rng, largest):
        def filled(M):
            return np.where(M == 0, 10 ** -rng.uniform(largest, 60, M.shape), M)

        return replace(self, W=filled(self.W), A=filled(self.A), G=filled(self.G))

    def units(self, rng, power):
        """For x, the two kinds of row, and costs."""
        counts = len(self.x), len(self.A), len(self.G), 1
        return tuple(10.0 ** rng.choice([-power, 0, power], count) for count in counts)

    def point(self, units=(1, 1, 1, 1)):
        u, a, g, c = units
        return {"x": self.x / u, "nu": c * self.nu / a, "lam": c * self.lam / g}

    def problem(self, units=(1, 1, 1, 1), curve=None, slope=None):
        """With a `curve`, a rising function, each F_j gains curve(x_j - answer_j) - curve(0)."""
        u, a, g, c = (np.ones(k) * v for k, v in zip(self._counts(), units, strict=True))
        W, A, G, x = self.W, self.A, self.G, self.x
        force = A.T @ self.nu + G.T @ self.lam + self.bound_force
        limits = {"lb": (x - self.below) / u, "ub": (x + self.above) / u}
        limits |= {"A": a[:, None] * A * u, "b": a * (self.slack - A @ x)}
        limits |= {"G": g[:, None] * G * u, "h": -g * (G @ x)}
        if curve is None:
            return equilib.AffineVI(c * np.outer(u, u) * W, c * u * (force - W @ x), **limits)

        def F(v):
            return c * u * (W @ (u * v - x) + curve(u * v - x) - curve(0) + force)

        def jacobian(v):
            return c * np.outer(u, u) * (W + np.diag(slope(u * v - x)))

        return equilib.NonlinearVI(F, len(x), jacobian=slope and jacobian, **limits)

    def _counts(self):
        return len(self.x), len(self.A), len(self.G), 1
