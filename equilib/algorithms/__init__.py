"""Algorithms: each sets up, then yields iterates. The driver judges them."""

from equilib.algorithms.base import Algorithm, Iterate, Need, Task
from equilib.algorithms.best_response import BestResponse
from equilib.algorithms.bush import Bush
from equilib.algorithms.douglas_rachford import DouglasRachford
from equilib.algorithms.fbf import ForwardBackwardForward
from equilib.algorithms.fbs import ForwardBackward
from equilib.algorithms.lemke import Lemke
from equilib.algorithms.log_ipm import LogDomainIPM
from equilib.algorithms.newton import Newton
from equilib.algorithms.pd_ipm import PrimalDualIPM
from equilib.algorithms.semismooth import Semismooth
from equilib.registry import Registry
from equilib.status import Stop

_registry = Registry[type[Algorithm]]("algorithm", "equilib.algorithms", Algorithm)
for _built_in in (
    PrimalDualIPM,
    LogDomainIPM,
    ForwardBackward,
    ForwardBackwardForward,
    DouglasRachford,
    BestResponse,
    Lemke,
    Newton,
    Semismooth,
    Bush,
):
    _registry.include(_built_in.name, _built_in)
available, get, register = _registry.available, _registry.get, _registry.register

__all__ = [
    "Algorithm",
    "BestResponse",
    "Bush",
    "DouglasRachford",
    "ForwardBackward",
    "ForwardBackwardForward",
    "Iterate",
    "Lemke",
    "LogDomainIPM",
    "Need",
    "Newton",
    "PrimalDualIPM",
    "Semismooth",
    "Stop",
    "Task",
    "available",
    "get",
    "register",
]
