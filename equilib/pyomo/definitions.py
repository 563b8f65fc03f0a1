"""Variables that only name a function of others, such as a total. They start at its value.

Anywhere else, they may leave a root or a quotient undefined, and mislead the fit of units.
"""

import casadi as ca
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from equilib._support.arrays import Mask, Vector
from equilib.model.algebra.graphs import Compiled, Graph
from equilib.model.mpcc.program import Box, entries

_DEPTH = 5  # Of definitions within definitions. A longer chain is a simulation, and may blow up.


class Definitions:
    """An equation defines the one variable whose slope in it is constant and of its sign.

    Parameters
    ----------
    equations : each is zero at a solution
    is_open : the unknowns that may be defined

    Attributes
    ----------
    places : the unknowns that are
    """

    def __init__(self, x: Graph, box: Box, equations: Graph, is_open: Mask) -> None:
        J = ca.jacobian(equations, x)
        rows, columns = (np.array(each, int) for each in J.sparsity().get_triplet())
        slopes_at = Compiled([x], ca.vcat(J.nonzeros() or [ca.SX(0, 1)]))
        slopes, others = map(slopes_at, np.random.default_rng(0).uniform(0.5, 1, (2, x.numel())))
        found = np.flatnonzero((slopes == others) & (slopes != 0) & np.isfinite(slopes))
        side = 2 * rows[found] + (slopes[found] > 0)
        found = found[(np.bincount(side)[side] == 1) & is_open[columns[found]]]
        for places in rows, columns:
            found = found[np.unique(places[found], return_index=True)[1]]
        pattern = sp.csr_array((np.ones(len(rows)), (rows, columns)), J.shape)
        cycles = connected_components(pattern[rows[found]][:, columns[found]], connection="strong")[
            1
        ]
        found = found[np.bincount(cycles)[cycles] == 1]
        self.places, self._box = columns[found], box
        self._excess = Compiled([x], entries(equations, rows[found]) / slopes[found])

    def __call__(self, x: Vector) -> Vector:
        for _ in range(_DEPTH):
            excess, x = self._excess(x), x.copy()
            x[self.places] -= np.where(np.isfinite(excess), excess, 0.0)
            x = self._box.clip(x)
        return x
