"""Noticing when W is so nearly singular that small residuals say little about x.

One solve with a random right-hand side gives a direction v in which the Newton matrix is weak, if
there is one. What matters is then how W's terms cancel along it:

    ratio = v'W v / |v|'|W| |v|

The ratio is near 1 if v is weak for want of any curvature, as at a degenerate vertex. It is mere
rounding if W is singular, so that all x along v are answers. In between there is one answer, and
rounding hides where.
"""

import numpy as np

from equilib.kkt.box_vi import BoxVI
from equilib.kkt.newton_system import FIXED, NewtonSystem
from equilib.kkt.points import Point

_REGULARIZATION = 1e-9  # As in polishing, whose factors then serve.
_WEAK = 1e8  # A solve that grows by this much has met an eigenvalue near the regularisation.
# A singular W gives up to the first. Beyond the second, the tolerance leaves x two digits or more.
_SINGULAR, _SOUND = 1e-14, 1e-10


def is_ill_conditioned(vi: BoxVI, newton: NewtonSystem, answer: Point) -> bool:
    """Only a method that has left factors behind is checked."""
    if not newton.is_factored:
        return False
    n, (starts, columns, _, _) = vi.n, vi.matrix.entries
    if np.count_nonzero(columns[: starts[n]] < n) <= n:
        return False  # A diagonal has no terms to cancel.
    probe = np.zeros(vi.size)
    probe[:n] = np.arange(n) ** 2 * 40503 % 1009 / 504 - 1  # As good as random.
    if not abs(newton.solve_unrefined(probe)[:n]).max() > _WEAK:
        return False
    vi.linearize(z := vi.from_user(answer.x, answer.y))
    trial = z - vi.operator(z)
    newton.factor(np.where(vi.project(trial) == trial, 0.0, FIXED), _REGULARIZATION)
    v, matrix = newton.solve_unrefined(probe)[:n], vi.matrix.tocsr()
    D, U, V = matrix[:n, :n], matrix[:n, vi.size :], -matrix[vi.size :, :n]
    curvature = v @ (D @ v + U @ (V @ v))
    terms = abs(v) @ (abs(D) @ abs(v) + abs(U) @ (abs(V) @ abs(v)))
    return bool(abs(v).max() > _WEAK and _SINGULAR * terms < curvature < _SOUND * terms)
