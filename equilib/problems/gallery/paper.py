"""The three games of Liu and Liao-McPherson, 2024. Parameter ranges are this project's."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Vector, as_vector
from equilib._support.memory import require_memory
from equilib.errors import InvalidProblem
from equilib.problems.builder import GameBuilder
from equilib.problems.gallery.parameters import Count, Range, Real, Seed, Share, gallery_problem
from equilib.problems.game import QuadraticGame
from equilib.roads.files import read_network
from equilib.roads.network import Network


def _price_factors(players: int, k: float | None) -> Vector:
    """C_i = 1 + k i. By default k is the paper's 0.01, and beyond 50 players keeps their spread."""
    return 1 + (min(0.01, 0.5 / players) if k is None else k) * np.arange(1.0, players + 1)


def evening_peak(hours: int) -> Vector:
    """A day's background demand, with a spike at 18:00."""
    t = np.arange(hours) % 24
    return 0.6 + 0.25 * np.sin((t - 9) * np.pi / 12) + 0.9 * np.exp(-0.5 * ((t - 18) / 1.5) ** 2)


@gallery_problem
def ev_charging(
    players: Count = 50,
    *,
    seed: Seed = 0,
    k: Real | None = None,
    hours: Count = 24,
    load: Any = None,
    cap: Any = 0.3,
    away: Share = 0.0,
    wear: Range = (0.1, 4),
    fee: Range = (0.2, 2),
    limit: Range = (1, 5),
    need: Range = (4, 8),
) -> QuadraticGame:
    """Cars charge at a price that rises with their average load, which the grid caps.

    Parameters
    ----------
    players, hours : the numbers of cars and of periods
    seed : of the random data
    k : car i pays (1 + k i) times the average load plus the background. 0 gives a potential game.
    load : the background demand in each period; it overrides `hours`
    cap : on the average load, for all periods or for each
    away : the share of periods in which a car cannot charge
    wear, fee, limit, need : ranges for the quadratic and linear battery costs, the charging rate,
        and the energy that each car must have
    """
    background = evening_peak(hours) if load is None else as_vector("load", load)
    require_memory(40.0 * players * len(background), "This game", "Use fewer players.")
    rng, shape = np.random.default_rng(seed), (players, len(background))
    factors = _price_factors(players, k)
    Q, p = rng.uniform(*wear, shape), rng.uniform(*fee, shape) + factors[:, None] * background
    rates = rng.uniform(*limit, shape) * (rng.random(shape) >= away)
    needs, total = rng.uniform(*need, players), np.ones((1, len(background)))
    builder = GameBuilder()
    for i in range(players):
        builder.add_player(
            f"car {i + 1}",
            Q=Q[i],
            p=p[i],
            B=1 / players,
            C=factors[i],
            A=total,
            b=-needs[i],
            lb=0.0,
            ub=rates[i],
        )
    return builder.add_shared("cap", 1 / players, "<=", cap).build()


@gallery_problem
def market(
    players: Count = 50,
    *,
    seed: Seed = 0,
    k: Real | None = None,
    regions: Count = 10,
    quadratic: Range = (2, 3),
    linear: Range = (2, 12),
    limit: Range = (50, 100),
    demand: Range = (90, 100),
    capacity: Range | None = None,
) -> QuadraticGame:
    """Firms produce and sell in several regions. Not monotone beyond about 300 firms.

    A firm's variables are its production in each region, then its sales.

    Parameters
    ----------
    players, regions : the numbers of firms and of regions
    seed : of the random data
    k : firm i's price falls by (1 + k i) times the average sales
    quadratic, linear, limit : ranges for the production costs and for each plant's limit
    demand, capacity : ranges for the least and the most production in a region. By default
        capacity is within 20% of 12 for each firm, or of 150 if that is more.
    """
    require_memory(80.0 * players * regions, "This game", "Use fewer players.")
    rng, factors = np.random.default_rng(seed), _price_factors(players, k)
    q, p, most = (rng.uniform(*ends, (players, regions)) for ends in (quadratic, linear, limit))
    demands, usual = rng.uniform(*demand, regions), max(12 * players, 150)
    capacities = rng.uniform(*(capacity or (0.8 * usual, 1.2 * usual)), regions)
    zeros, ones = np.zeros(regions), np.ones(regions)
    made, sold = np.eye(regions, 2 * regions), np.eye(regions, 2 * regions, regions)
    builder = GameBuilder()
    for i in range(players):
        builder.add_player(
            f"firm {i + 1}",
            Q=np.concatenate([2 * q[i], zeros]),
            p=np.concatenate([p[i], -demands]),
            B=sold / players,
            C=factors[i] * sold.T,
            A=np.concatenate([ones, -ones]),
            b=0.0,
            lb=0.0,
            ub=np.concatenate([most[i], np.inf * ones]),
        )
    builder.add_shared("demand", made, ">=", demands).add_shared("capacity", made, "<=", capacities)
    return builder.build()


def six_towns() -> Network:
    """The paper's 14 roads, with times in minutes and capacities in cars a minute."""
    km = np.array([2, 2.5, 1, 5, 3, 5, 1.5, 6, 3, 5, 4, 2, 1, 2])
    speed = np.array([50, 50, 30, 50, 50, 80, 30, 80, 50, 50, 80, 50, 30, 50])
    return Network(
        tail=[1, 2, 3, 1, 2, 4, 4, 3, 3, 5, 4, 6, 6, 5],
        head=[2, 1, 1, 3, 4, 2, 3, 4, 5, 3, 6, 4, 5, 6],
        capacity=80 * speed / 60,
        free_flow_time=60 * km / speed,
        length=km,
    )


@gallery_problem
def traffic(
    demand: Any = (20, 30, 25, 15),
    *,
    k: Real = 0.1,
    network: Any = None,
    trips: tuple[tuple[int, int], ...] = ((1, 5), (1, 6), (2, 5), (2, 6)),
    values_of_time: Any = None,
    congestion: Real = 4.0,
) -> QuadraticGame:
    """Atomic routing: each player splits its traffic over the roads to save its own time.

    Parameters
    ----------
    demand, trips : each player's traffic, and its origin and destination
    k : player i values time at 1 + k i, unless `values_of_time` are given
    values_of_time : one for each player
    network : a `Network`, or the path of a TNTP file; by default the paper's six towns
    congestion : a road takes free_flow_time * (1 + congestion * flow / capacity)
    """
    roads = six_towns() if network is None else network
    roads = roads if isinstance(roads, Network) else read_network(str(roads))
    volumes = as_vector("demand", demand, len(trips))
    values = _price_factors(len(trips), k) if values_of_time is None else values_of_time
    values = as_vector("values_of_time", values, len(trips))
    if (volumes < 0).any() or (values <= 0).any() or (roads.capacity[roads.is_open] <= 0).any():
        raise InvalidProblem("demand must be >= 0, and values of time and capacities > 0.")
    times = np.where(roads.is_open, roads.free_flow_time, 0)
    slopes = congestion * times / np.where(roads.is_open, roads.capacity, 1)
    builder, incidence = GameBuilder(), sp.csr_array(roads.incidence())
    for i, (origin, destination) in enumerate(trips):
        roads.usable_links(origin, [destination])  # Refuses a trip that cannot be made.
        arriving = 1.0 * (roads.nodes == destination) - (roads.nodes == origin)
        again = trips[:i].count((origin, destination))
        builder.add_player(
            f"{origin} to {destination}" + (f" ({again + 1})" if again else ""),
            p=values[i] * times,
            B=1.0,
            C=values[i] * slopes,
            G=incidence,
            h=volumes[i] * arriving,
            lb=0.0,
            ub=np.where(roads.open_to(origin), np.inf, 0.0),
        )
    return builder.build()
