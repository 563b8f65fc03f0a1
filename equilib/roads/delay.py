"""The laws of delay. At the load x = flow / capacity, a link takes free_flow_time + rise * g(x).

    BPR:      g = x^power                                 rise = b * free_flow_time
    conical:  g = 1 + sqrt(s^2 + beta^2) - s - beta     rise = free_flow_time
              s = alpha (1 - x),  beta = (2 alpha - 1) / (2 alpha - 2)

The second is from H. Spiess, Conical volume-delay functions, 1990.
"""

from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Vector

LEAST_LOAD = 1e-12  # Slopes are taken no nearer to zero flow, where a power below 1 has none.


class Law(NamedTuple):
    """One entry for each link. A link whose time is constant has rise = per_capacity = 0."""

    base: Vector
    rise: Vector
    per_capacity: Vector
    power: Vector
    alpha: Vector  # 0 for BPR.

    def times(self, flows: Vector) -> Vector:
        load = np.maximum(flows, 0) * self.per_capacity
        g = load**self.power
        if (conical := self.alpha > 0).any():
            s, beta = self._cone(load)
            g = np.where(conical, np.maximum(1 + np.hypot(s, beta) - s - beta, 0), g)
        return self.base + self.rise * g

    def slopes(self, flows: Vector) -> Vector:
        load = np.maximum(flows * self.per_capacity, LEAST_LOAD)
        dg = self.power * load ** (self.power - 1)
        if (conical := self.alpha > 0).any():
            s, beta = self._cone(load)
            dg = np.where(conical, self.alpha * (1 - s / np.hypot(s, beta)), dg)
        return self.rise * dg * self.per_capacity

    def marginal_slopes(self, flows: Vector) -> Vector:
        """The derivative of times + flows * slopes."""
        slopes = self.slopes(flows)
        load = np.maximum(flows, 0) * self.per_capacity
        s, beta = self._cone(load)
        d2g = (self.alpha * beta) ** 2 / np.hypot(s, beta) ** 3
        conical = 2 * slopes + self.rise * load * d2g * self.per_capacity
        return np.where(self.alpha > 0, conical, (1 + self.power) * slopes)

    def _cone(self, load: Vector) -> tuple[Vector, Vector]:
        """s and beta."""
        return self.alpha * (1 - load), (2 * self.alpha - 1) / (2 * self.alpha - 2)
