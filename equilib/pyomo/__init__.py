"""Importing this registers equilib with Pyomo, as `SolverFactory("equilib")`."""

from importlib.util import find_spec

if find_spec("pyomo") is None or find_spec("casadi") is None:
    raise ImportError("This needs the extra `pyomo`: pip install pyomo casadi")

from equilib.pyomo import solver as _solver  # noqa: F401
