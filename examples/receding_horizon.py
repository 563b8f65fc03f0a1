"""Batteries trade over a sliding day. Each hour they plan again, from the last plan."""

import numpy as np

import equilib

batteries, horizon, capacity = 30, 24, 4.0
rng = np.random.default_rng(0)
charged_so_far = np.tril(np.ones((horizon, horizon)))


def forecast(now):
    hours = now + np.arange(horizon)
    return 1 + 0.5 * np.sin(2 * np.pi * hours / 24) + 0.02 * rng.standard_normal(horizon)


def room(level):
    """The offsets of one battery's rows: it is never below empty, nor above full."""
    return np.repeat([level, capacity - level], horizon)


levels, builder = rng.uniform(0, capacity, batteries), equilib.GameBuilder()
for i, level in enumerate(levels):
    builder.add_player(
        f"battery {i + 1}",
        Q=rng.uniform(0.1, 0.5),
        p=forecast(0),
        B=1 / batteries,
        C=0.5,
        A=np.vstack([charged_so_far, -charged_so_far]),
        b=room(level),
        lb=-1,
        ub=1,
    )
solver = equilib.Solver(builder.build())

print("hour  price  mean charge  factorizations")
for now in range(12):
    prices = forecast(now)
    solver.update(f=np.tile(prices, batteries), b=np.concatenate([room(level) for level in levels]))
    plan = solver.solve()
    if not plan.solved:
        raise SystemExit(plan.message)
    first_moves = np.array([strategy[0] for strategy in plan.strategies.values()])
    levels = np.clip(levels + first_moves, 0, capacity)
    print(f"{now:4}  {prices[0]:5.2f}  {first_moves.mean():11.2f}  {plan.factorizations:14}")
