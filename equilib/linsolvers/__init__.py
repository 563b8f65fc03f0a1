"""Linear solvers for the Newton system: analyse once, factor often, solve more often."""

from equilib.linsolvers.amg_gmres import AmgGmres
from equilib.linsolvers.base import Factorization, LinearSolver
from equilib.linsolvers.dense_lu import DenseLU
from equilib.linsolvers.ldl import LDL
from equilib.linsolvers.ldu import LDU
from equilib.linsolvers.matrix import KKTMatrix
from equilib.linsolvers.sparse_lu import SparseLU
from equilib.registry import Registry

_registry = Registry[type[LinearSolver]]("linear solver", "equilib.linsolvers", LinearSolver)
for _built_in in (LDU, SparseLU, DenseLU, LDL, AmgGmres):
    _registry.include(_built_in.name, _built_in)
available, get, register = _registry.available, _registry.get, _registry.register

__all__ = [
    "LDL",
    "LDU",
    "AmgGmres",
    "DenseLU",
    "Factorization",
    "KKTMatrix",
    "LinearSolver",
    "SparseLU",
    "available",
    "get",
    "register",
]
