"""What a program's graphs prove about it."""

from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, Matrix, Vector
from equilib.model.mpcc.program import Program

_STEPS = {ca.OP_FLOOR, ca.OP_CEIL, ca.OP_IF_ELSE_ZERO, ca.OP_LT, ca.OP_LE, ca.OP_EQ}


def has_steps(function: Any) -> bool:
    """A step, such as floor, has a constant slope without being affine."""
    return not _STEPS.isdisjoint(map(function.instruction_id, range(function.n_instructions())))


def is_smooth(program: Program) -> bool:
    return not has_steps(ca.Function("f", [program.w], [program.cost, program.rows]))


def linear_rows(program: Program) -> Indices:
    if not (program.rows.numel() and is_smooth(program)):
        return np.empty(0, int)
    return np.flatnonzero(~np.array(ca.which_depends(program.rows, program.w, 2, True), bool))


def affine_slopes(program: Program) -> tuple[Matrix, Vector]:
    """H and q of the cost's gradient H w + q. Their rows are 0 where it is not of that form."""
    w, (hessian, gradient) = program.w, ca.hessian(program.cost, program.w)
    is_affine = ~np.array(ca.which_depends(gradient, w, 2, True), bool)
    H, q = ca.Function("f", [w], [hessian, gradient])(0.0)
    H = sp.csr_array(H.sparse())
    H.data[np.repeat(~is_affine, np.diff(H.indptr))] = 0.0
    return H, np.where(is_affine, q.full().ravel(), 0.0)


def is_convex_qp(program: Program) -> bool:
    """Whether it is one without its pairs."""
    if not is_smooth(program) or len(linear_rows(program)) < program.rows.numel():
        return False
    if not ca.is_quadratic(program.cost, program.w):
        return False
    H = affine_slopes(program)[0]
    curved = np.unique(H.nonzero()[0])
    H = H[curved][:, curved].toarray()
    if not (np.isfinite(H).all() and (H.diagonal() > 0).all()):
        return False
    scale = H.diagonal() ** -0.5
    return bool((np.linalg.eigvalsh(scale[:, None] * H * scale) >= -1e-12 * len(H)).all())
