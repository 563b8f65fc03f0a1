"""Tools for testing a solver: Hypothesis strategies, and a conformance suite for plug-ins.

They need Hypothesis, which comes with the "testing" extra.
"""

from equilib.testing.conformance import check_algorithm, check_linsolver, kkt_error
from equilib.testing.strategies import Planted, monotone_games, monotone_operators

__all__ = [
    "Planted",
    "check_algorithm",
    "check_linsolver",
    "kkt_error",
    "monotone_games",
    "monotone_operators",
]
