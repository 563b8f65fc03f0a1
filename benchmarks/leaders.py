"""Three families of games with a leader, beside one Scholtes relaxation."""

from functools import partial

import numpy as np

import equilib
from benchmarks.checks import require
from benchmarks.scholtes import Program
from benchmarks.timing import peak_megabytes, timed


def retailer(model, leader, households, seed=0):
    """A retailer sets 24 hourly prices for households that share one feeder."""
    rng, hours = np.random.default_rng(seed), np.arange(24)

    def bump(centre, width):
        return np.exp(-(((hours - centre) / width) ** 2))

    wholesale = 8 + 6 * bump(8, 2) - 4 * bump(13, 3) + 14 * bump(19, 2.5)
    price = leader.variable("price", 24, lb=5, ub=35)
    leader.constrain("mean price", price.sum() <= 24 * 22)
    total = 0
    for i in range(households):
        wish = 0.4 + rng.uniform(0.5, 1.5) * bump(rng.normal(7.5, 1), 1.5)
        wish += rng.uniform(2, 3.5) * bump(rng.normal(19, 1), 2.5)
        home = model.player(f"home {i}")
        load = home.variable("load", 24, lb=0, ub=rng.uniform(2, 4))
        home.minimize(price @ load + 0.5 * rng.uniform(15, 45) * ((load - wish) ** 2).sum())
        home.constrain("energy", load.sum() >= rng.uniform(0.4, 0.9) * wish.sum())
        total = total + load
    model.shared("feeder", total <= 1.7 * households)
    leader.maximize((price - wholesale) @ total)


def tolls(model, leader, side, fleets, seed=0):
    """A quarter of a grid's links are tolled for revenue. Fleets cross from west to east."""
    rng, nodes = np.random.default_rng(seed), np.arange(side * side).reshape(side, side)
    links = [
        *zip(nodes[:, :-1].flat, nodes[:, 1:].flat, strict=True),
        *zip(nodes[:-1].flat, nodes[1:].flat, strict=True),
    ]
    links += zip(nodes[1:].flat, nodes[:-1].flat, strict=True)
    unit, n = np.eye(nodes.size), len(links)
    incidence = np.array([unit[tail] - unit[head] for tail, head in links]).T
    tolled = np.sort(rng.choice(n, n // 4, replace=False))
    free_time, slope = rng.uniform(2, 6, n), rng.uniform(0.1, 0.4, n) * side / fleets
    free_time[tolled] /= 2
    toll = leader.variable("toll", len(tolled), lb=0, ub=12)
    players = [model.player(f"fleet {i}") for i in range(fleets)]
    flows = [fleet.variable("flow", n, lb=0) for fleet in players]
    total = model.aggregate("total", sum(flows))
    for fleet, flow in zip(players, flows, strict=True):
        trips = rng.uniform(5, 15) * (
            unit[rng.choice(nodes[:, 0])] - unit[rng.choice(nodes[:, -1])]
        )
        fleet.constrain("conservation", incidence[1:] @ flow == trips[1:])
        fleet.minimize(
            rng.uniform(0.7, 1.4) * (free_time + slope * total) @ flow + toll @ flow[tolled]
        )
    leader.maximize(toll @ total[tolled])


def bidding(model, leader, buses, plants, seed=0):
    """A generator prices its offers to a DC market with line limits, and is paid nodal prices.

    The grid is a ring with chords. Each bus has an elastic demand and a rival that offers at cost.
    """
    rng, unit = np.random.default_rng(seed), np.eye(buses)
    lines = [(i, (i + 1) % buses) for i in range(buses)]
    lines += [(i, (i + rng.integers(2, min(buses - 1, 8))) % buses) for i in range(0, buses, 2)]
    incidence = np.array([unit[tail] - unit[head] for tail, head in lines])
    susceptance, limit = rng.uniform(5, 15, len(lines)), rng.uniform(15, 50, len(lines))
    sites, cost = np.sort(rng.choice(buses, plants, replace=False)), rng.uniform(10, 25, plants)
    offer = leader.variable("offer", plants, lb=0, ub=120)

    operator = model.player("operator")
    output = operator.variable("output", plants, lb=0, ub=rng.uniform(80, 160, plants))
    rivals = operator.variable("rivals", buses, lb=0, ub=rng.uniform(20, 80, buses))
    demand = operator.variable("demand", buses, lb=0)
    angle = operator.variable("angle", buses - 1)  # That of bus 0 is zero.
    flow = susceptance * (incidence[:, 1:] @ angle)
    benefit = (rng.uniform(80, 120, buses) - 0.5 * rng.uniform(0.6, 1.6, buses) * demand) @ demand
    offered = (offer + 0.01 * output) @ output + (
        rng.uniform(20, 60, buses) + 0.05 * rivals
    ) @ rivals
    operator.maximize(benefit - offered)
    price = operator.constrain(
        "balance", demand + incidence.T @ flow - rivals - unit[:, sites] @ output == 0
    )
    operator.constrain("forward", flow <= limit)
    operator.constrain("backward", flow >= -limit)
    leader.maximize((price[sites] - cost) @ output)


# Each family's sizes, with the least cost that any search has found. None is proved to be global.
SMALL = [(retailer, (5,), -1097.42685), (tolls, (3, 3), -35.53257), (bidding, (10, 3), -8787.61213)]
LARGE = [
    (retailer, (100,), -21508.1282),
    (tolls, (5, 8), -837.0257),
    (bidding, (60, 8), -22985.7756),
]


def modelled(build, *sizes):
    model = equilib.Model()
    build(model, model.leader("leader"), *sizes)
    return model


def against_scholtes(build, sizes, best):
    """Our time includes deriving the problem. The rival's does not."""
    modelled(build, *next(small for family, small, _ in SMALL if family is build)).solve()
    ours, solution = timed(modelled(build, *sizes).solve)
    cost, memory = solution.costs["leader"], peak_megabytes()
    require(
        solution.solved and abs(cost - best) <= 1e-3 * abs(best), f"the leader's cost is {cost}"
    )
    theirs, _ = timed(Program(build, *sizes).scholtes)
    return ours, theirs, ours / theirs, memory


def rows():
    for build, sizes, best in LARGE:
        work = f"a leader, {build.__name__}({', '.join(map(str, sizes))})"
        yield work, "one Scholtes run", partial(against_scholtes, build, sizes, best)
