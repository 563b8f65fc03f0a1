"""Games written in algebra, and the derivation of a VI from them. This needs CasADi."""

from importlib.util import find_spec

if find_spec("casadi") is None:
    raise ImportError("Models need CasADi, which is in the extra `model`: pip install casadi")
