"""Small problems from the literature, with known answers."""

import numpy as np

from equilib._support.arrays import Vector
from equilib.problems.builder import GameBuilder
from equilib.problems.gallery.parameters import Real, gallery_problem
from equilib.problems.game import QuadraticGame
from equilib.problems.nonlinear import NonlinearVI
from equilib.problems.vi import AffineVI


@gallery_problem
def harker() -> QuadraticGame:
    """Two players share a limit (Harker, 1991). Of its many equilibria, (5, 9) is variational."""
    builder = GameBuilder()
    builder.add_player("first", Q=2, p=[-34], couplings={"second": 8 / 3}, lb=0, ub=10)
    builder.add_player("second", Q=2, p=[-24.25], couplings={"first": 5 / 4}, lb=0, ub=10)
    return builder.add_shared("limit", 1, "<=", 15).build()


@gallery_problem
def river_basin() -> QuadraticGame:
    """Three firms share pollution caps at two stations (Krawczyk and Uryasev, 2000)."""
    builder, emissions = GameBuilder(), {}
    firms = ((0.10, 0.01, 3.25, 2.2915), (0.12, 0.05, 1.25, 1.5625), (0.15, 0.01, 4.125, 2.8125))
    for i, (linear, quadratic, *at_stations) in enumerate(firms, start=1):
        builder.add_player(f"firm {i}", Q=2 * quadratic, p=[linear - 3], B=1, C=0.01, lb=0)
        emissions[f"firm {i}"] = np.array(at_stations)[:, None]
    return builder.add_shared("pollution", emissions, "<=", 100).build()


@gallery_problem
def braess(demand: Real = 6.0) -> AffineVI:
    """Flows on the links 1-3, 1-4, 3-2, 3-4 and 4-2 of the network of Braess, 1968.

    Parameters
    ----------
    demand : the trips from node 1 to node 2
    """
    balance = [[1, 1, 0, 0, 0], [1, 0, -1, -1, 0], [0, 1, 0, 1, -1]]
    slopes, times = np.diag([10, 1, 1, 1, 10]), [0, 50, 50, 10, 0]
    return AffineVI(slopes, times, G=balance, h=[-demand, 0, 0], lb=0)


@gallery_problem
def cournot(capacity: Real | None = None) -> NonlinearVI:
    """Five firms (Murphy, Sherali and Soyster, 1982), with an optional shared capacity.

    Parameters
    ----------
    capacity : the most that all firms may make together
    """
    A, b = (None, None) if capacity is None else (-np.ones(5), capacity)
    return NonlinearVI(_marginal_losses, 5, A=A, b=b, lb=0)


def _marginal_losses(q: Vector) -> Vector:
    total, elasticities = q.sum(), np.array([1.2, 1.1, 1.0, 0.9, 0.8])
    marginal_costs = np.array([10, 8, 6, 4, 2]) + (q / 5) ** (1 / elasticities)
    return marginal_costs - (5000 / total) ** (1 / 1.1) * (1 - q / (1.1 * total))


@gallery_problem
def kojima_shindo() -> NonlinearVI:
    """A complementarity problem with two solutions, not monotone (Kojima and Shindo, 1986)."""
    return NonlinearVI(_kojima_shindo, 4, lb=0)


def _kojima_shindo(x: Vector) -> Vector:
    a, b, c, d = x
    return np.array(
        [
            3 * a * a + 2 * a * b + 2 * b * b + c + 3 * d - 6,
            2 * a * a + a + b * b + 10 * c + 2 * d - 2,
            3 * a * a + a * b + 2 * b * b + 2 * c + 9 * d - 9,
            a * a + 3 * b * b + 2 * c + 3 * d - 3,
        ]
    )
