"""Small games whose payoffs fade, saturate or flatten, in random units and with no start.

A family gives player i's payoff at everyone's choices, and a choice beyond which none is of use.
Some of the games have no equilibrium. An answer is judged by best responses on a fine grid.
"""

import os

import numpy as np
import pytest

import equilib

SEEDS = int(os.environ.get("EQUILIB_EXAMPLES", "4"))


def logit_prices(rng, n):
    slope = rng.choice([0.05, 1])
    cost = rng.uniform(1, 15, n) / slope
    quality = slope * cost + rng.uniform(0, 6, n)

    def payoff(i, p):
        pulls = [np.exp(quality[j] - slope * p[j]) for j in range(n)]
        return (p[i] - cost[i]) * pulls[i] / (1 + sum(pulls))

    return payoff, 40 / slope


def gaussian_demand(rng, n):
    cost, width = rng.uniform(1, 10, n), rng.uniform(3, 20)
    return (
        lambda i, p: (
            (p[i] - cost[i]) * np.exp(0.01 * p[i - 1] / (1 + p[i - 1]) - (p[i] / width) ** 2)
        ),
        200,
    )


def tanh_demand(rng, n):
    cost, middle = rng.uniform(1, 10, n), rng.uniform(10, 30)
    return lambda i, p: (p[i] - cost[i]) * (1 - np.tanh((p[i] - middle - 0.1 * p[i - 1]) / 3)), 200


def s_shaped_effort(rng, n):
    prize, need = rng.uniform(5, 40, n), rng.uniform(3, 15)
    return lambda i, x: prize[i] / (1 + np.exp(need + 0.1 * x[i - 1] - x[i])) - x[i], 100


def hill_response(rng, n):
    worth, half = rng.uniform(5, 60, n), rng.uniform(2, 20)
    return lambda i, x: worth[i] * x[i] ** 3 / (half**3 + x[i] ** 3 + x[i - 1] ** 2) - x[i], 200


def two_towns(rng, n):
    near, far, sizes = rng.uniform(2, 6), rng.uniform(10, 20), rng.uniform(1, 3, 2)

    def payoff(i, x):
        towns = (
            size * np.exp(-(((x[i] - at) / (0.3 * at)) ** 2))
            for size, at in zip(sizes, (near, far), strict=True)
        )
        return sum(towns) * (1 + 0.1 / (1 + x[i - 1]))

    return payoff, 100


def saturating_harvest(rng, n):
    worth = rng.uniform(5, 50, n)
    return lambda i, x: worth[i] * np.arctan(x[i] / (1 + 0.2 * sum(x))) * np.exp(-0.05 * x[i]), 400


FAMILIES = [
    logit_prices,
    gaussian_demand,
    tanh_demand,
    s_shaped_effort,
    hill_response,
    two_towns,
    saturating_harvest,
]


def solved_and_shortfall(family, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 4))
    payoff, far = family(rng, n)
    unit, money = rng.choice([1, 1e-3, 1e3]), rng.choice([1, 1e-6, 1e6])
    ub, model = 100 * far / unit if rng.random() < 0.3 else None, equilib.Model()
    players = [model.player(f"player {i}") for i in range(n)]
    choices = [unit * player.variable("x", lb=0, ub=ub) for player in players]
    for i, player in enumerate(players):
        player.maximize(money * payoff(i, choices))
    solution = model.solve()
    x, grid = solution.x * unit, np.geomspace(1e-6, far, 4000)
    with np.errstate(all="ignore"):
        best = np.array(
            [np.nanmax(payoff(i, [grid if j == i else x[j] for j in range(n)])) for i in range(n)]
        )
        return solution.solved, max((best - [payoff(i, x) for i in range(n)] - 1e-12) / abs(best))


@pytest.mark.parametrize("family", FAMILIES)
def test_no_player_can_gain_at_a_solved_point(family):
    shortfalls = [
        gap for solved, gap in (solved_and_shortfall(family, s) for s in range(SEEDS)) if solved
    ]
    assert shortfalls
    assert max(shortfalls) <= 1e-6
