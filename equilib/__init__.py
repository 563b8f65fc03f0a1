"""Generalized Nash equilibria of convex games, and the variational inequalities behind them."""

from equilib._support import safe_path as _safe_path  # noqa: F401

# isort: split
from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from equilib import algorithms, linsolvers, problems, roads
from equilib._version import __version__
from equilib.driver.least_cost import least_cost_point as _least_cost_point
from equilib.driver.solution import Solution
from equilib.driver.solver import Solver, solve
from equilib.errors import (
    EquilibError,
    InvalidFile,
    InvalidOption,
    InvalidProblem,
    NotSolved,
    PluginError,
    UnsupportedProblem,
)
from equilib.files import load, save
from equilib.problems.builder import GameBuilder
from equilib.problems.deviation import lend_solver as _lend_solver
from equilib.problems.game import QuadraticGame
from equilib.problems.nonlinear import NonlinearGame, NonlinearVI, lcp, mcp
from equilib.problems.operators import LowRankUpdate
from equilib.problems.vi import VI, AffineVI
from equilib.status import Status
from equilib.verdict.check import check

if TYPE_CHECKING:
    from equilib._support.compiling import compile as compile
    from equilib.derivatives.sensitivity import sensitivity
    from equilib.driver.executors import solve_many
    from equilib.enumeration.search import solve_all
    from equilib.model.model import Model
    from equilib.studies.compare import compare
    from equilib.studies.optimum import system_optimum

__all__ = [
    "VI",
    "AffineVI",
    "EquilibError",
    "GameBuilder",
    "InvalidFile",
    "InvalidOption",
    "InvalidProblem",
    "LowRankUpdate",
    "Model",
    "NonlinearGame",
    "NonlinearVI",
    "NotSolved",
    "PluginError",
    "QuadraticGame",
    "Solution",
    "Solver",
    "Status",
    "UnsupportedProblem",
    "__version__",
    "algorithms",
    "check",
    "compare",
    "lcp",
    "linsolvers",
    "load",
    "mcp",
    "problems",
    "roads",
    "save",
    "sensitivity",
    "solve",
    "solve_all",
    "solve_many",
    "system_optimum",
]

_lend_solver(_least_cost_point)

# These are imported on first use, to keep `import equilib` quick.
_LAZY = {
    "compile": "_support.compiling",  # Not in __all__, where it would hide the built-in.
    "solve_all": "enumeration.search",
    "solve_many": "driver.executors",
    "compare": "studies.compare",
    "Model": "model.model",
    "system_optimum": "studies.optimum",
    "sensitivity": "derivatives.sensitivity",
}


def __getattr__(name: str) -> Any:
    if name in ("layers", "plots", "testing"):
        return _import_module(f"equilib.{name}")
    if name in _LAZY:
        return getattr(_import_module(f"equilib.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'equilib' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "compile", "layers", "plots"]
