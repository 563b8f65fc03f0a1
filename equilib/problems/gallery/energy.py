"""Electricity markets with many periods, or with many scenarios."""

from typing import Annotated

import numpy as np
import scipy.sparse as sp
from pydantic import Field

from equilib._support.arrays import Matrix
from equilib._support.memory import require_memory
from equilib.problems.builder import GameBuilder
from equilib.problems.gallery.parameters import Count, Seed, gallery_problem
from equilib.problems.game import QuadraticGame

_CHOKE_PRICE, _EFFICIENCY, _RAMP = 240.0, 0.92, 0.08  # Per MWh; each way; and of capacity an hour.


@gallery_problem
def scenarios(count: Count = 100, *, firms: Count = 5, seed: Seed = 0) -> QuadraticGame:
    """Firms build capacity, and then compete in quantities in each scenario of demand.

    A firm's variables are its capacity, then its sales. The later firms build for less, and burn
    dearer fuel.

    Parameters
    ----------
    count, firms : the numbers of scenarios and of firms
    seed : of the random data
    """
    require_memory(100.0 * count * firms, "This game", "Use fewer scenarios.")
    demand, slope = np.random.default_rng(seed).uniform(100, 300, count), 0.02 / count
    sales, builder = sp.eye_array(count, count + 1, k=1, format="csr"), GameBuilder()
    spare = sp.eye_array(1, count + 1, format="csr")[np.zeros(count, int)] - sales
    for i in range(firms):
        costs = np.r_[30 * (1 - i / firms), (10 + 75 * i / firms - demand) / count]
        limits = {"A": spare, "b": np.zeros(count), "lb": 0.0}
        builder.add_player(f"firm {i + 1}", p=costs, B=sales, C=slope * sales.T, **limits)
    return builder.build()


@gallery_problem
def power(
    hours: Annotated[int, Field(ge=2, le=10**6)] = 24,
    *,
    buses: Annotated[int, Field(ge=5, le=10**4)] = 30,
    firms: Count = 4,
    seed: Seed = 0,
) -> QuadraticGame:
    """Cournot competition on a DC network (after Hobbs, 2001), with ramps and batteries.

    A firm's variables are its sales, output, charging, discharging and stored energy, each hour by
    hour, in MW. The last player is the operator, who sets the voltage angles. The balances at the
    buses add up to the firms' own, so their prices are not unique.

    Parameters
    ----------
    hours, buses, firms : how many of each
    seed : of the random data
    """
    require_memory(400.0 * hours * buses * firms + 4.0 * buses**2, "This game", "Use fewer hours.")
    rng, hourly, builder = np.random.default_rng(seed), sp.eye_array(hours), GameBuilder()
    # Each bus has a line to one of the four before it, and a third of the buses have another.
    ends = np.r_[1:buses, rng.integers(4, buses, buses // 3)]
    at_bus = np.eye(buses)
    lines = at_bus[ends] - at_bus[np.maximum(ends - rng.integers(1, 5, len(ends)), 0)]
    flows = rng.uniform(200, 2000, (len(ends), 1)) * lines[:, 1:]
    loads = rng.permutation(buses)[: 2 * buses // 3]
    daily = 0.8 + 0.25 * np.sin((np.arange(hours) - 9) * np.pi / 12)
    typical = np.outer(daily + 0.03 * rng.standard_normal(hours), rng.uniform(2, 30, len(loads)))
    slopes, markets = sp.diags_array(200 / typical.ravel()), typical.size
    stored = hourly - sp.eye_array(hours, k=-1) - sp.eye_array(hours, k=hours - 1)
    change = sp.eye_array(hours - 1, hours, k=1) - sp.eye_array(hours - 1, hours)

    def each_hour(block: Matrix) -> Matrix:
        return sp.kron(hourly, sp.csr_array(block), format="csr")

    withdrawals = {}
    for i in range(firms):
        plants = rng.integers(buses, size=max(1, buses // 15))
        capacity = rng.uniform(30, 80, len(plants))
        curvature, fuel = rng.uniform([0.02, 1], [0.12, 4], (len(plants), 2)).T
        lengths = markets, hours * len(plants), hours, hours, hours
        sales, output, charge, discharge, energy = (
            sp.eye_array(length, sum(lengths), k=sum(lengths[:k]), format="csr")
            for k, length in enumerate(lengths)
        )
        battery = each_hour(at_bus[:, [loads[i % len(loads)]]]) @ (charge - discharge)
        taken = (
            each_hour(at_bus[:, loads]) @ sales - each_hour(at_bus[:, plants]) @ output + battery
        )
        kept = stored @ energy - _EFFICIENCY * charge + discharge / _EFFICIENCY
        ramps = sp.kron(change, sp.eye_array(len(plants))) @ output
        builder.add_player(
            name := f"firm {i + 1}",
            Q=np.tile(curvature, hours) @ output,
            p=np.tile(fuel, hours) @ output - np.full(markets, _CHOKE_PRICE) @ sales,
            B=sales,
            C=sales.T @ slopes,
            A=sp.vstack([ramps, -ramps]),
            b=np.tile(_RAMP * capacity, 2 * (hours - 1)),
            G=sp.vstack([each_hour(np.ones((1, buses))) @ taken, kept]),
            h=np.zeros(2 * hours),
            lb=0.0,
            ub=np.r_[
                np.full(markets, np.inf), np.tile(capacity, hours), np.repeat([10, 10, 40], hours)
            ],
        )
        withdrawals[name] = taken
    ratings = np.tile(rng.uniform(15, 65, len(ends)), 2 * hours)
    limits = sp.vstack([each_hour(flows), -each_hour(flows)])
    builder.add_player("operator", p=np.zeros(limits.shape[1]), A=limits, b=ratings)
    withdrawals["operator"] = each_hour(lines.T @ flows)
    return builder.add_shared("balance", withdrawals, "==", np.zeros(hours * buses)).build()
