"""The slopes of a user's own law of cost, by differences."""

from collections.abc import Callable

import numpy as np

from equilib._support.arrays import Mask, Vector
from equilib.errors import UnsupportedProblem

Costs = Callable[[Vector], Vector]

_STEP = (
    1e-5  # Of a flow. Near the cube root of rounding, the error of a second-order rule is least.
)


def slopes(costs: Costs, flows: Vector, is_open: Mask) -> Vector:
    """Each link's cost depends on its own flow alone, so all are stepped at once."""
    # Only flow times slope must be precise, so on an idle link the step may be coarse.
    steps = _STEP * np.maximum(flows, 1e-6 * flows.max() or 1.0)
    low, high = np.maximum(flows - steps, 0), flows + steps
    below, above = (np.where(is_open, costs(at), 0) for at in (low, high))
    return (above - below) / (high - low)


def require_separable(costs: Costs, flows: Vector) -> None:
    """Refuse a law under which one link slows another. Any two links differ in some bit."""
    before, links = costs(flows), np.arange(len(flows))
    for bit in range(len(flows).bit_length()):
        for moved in ((links >> bit) % 2 == side for side in (0, 1)):
            after = costs(np.where(moved, 1.5 * flows, flows))
            for link in np.flatnonzero(~moved & ~np.isclose(after, before, 1e-12, 0))[:1]:
                raise UnsupportedProblem(
                    f"The cost of link {link} depends on other links' flows. The system optimum "
                    "needs each link's cost to depend on its own flow alone."
                )
