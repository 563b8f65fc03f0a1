"""How a fleet charges against a day's load curve, and what the grid's limit is worth each hour.

Usage: python charging.py [FILE.csv], where the file has a column "load", in kW for each household.
The curve that comes with this example is made up.
"""

import csv
import sys
from pathlib import Path

import numpy as np

import equilib

path = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).with_name("load_curve.csv")
with path.open(encoding="utf-8-sig", newline="") as file:
    load = np.array([float(row["load"]) for row in csv.DictReader(file)])

cars, hours, rng = 200, np.arange(len(load)), np.random.default_rng(0)
builder = equilib.GameBuilder("fleet")
for car in range(cars):
    away = (hours >= rng.integers(6, 10)) & (hours < rng.integers(15, 20))
    builder.add_player(
        f"car {car + 1}",
        # The price is the background load plus the fleet's average, and fast charging wears.
        p=load,
        B=1 / cars,
        C=1.0,
        Q=rng.uniform(0.5, 2),
        A=np.ones(len(load)),
        b=-rng.uniform(3, 7),
        lb=0,
        ub=np.where(away, 0, 3.7),
    )
builder.add_shared("transformer", 1 / cars, "<=", np.maximum(1.0 - load, 0.1))

solution = equilib.solve(builder.build())
if not solution.solved:
    sys.exit(solution.message)
charging = np.mean(list(solution.strategies.values()), axis=0)
print("hour  load  charging  price of the limit")
for row in zip(hours, load, charging, solution.prices["transformer"], strict=True):
    print("{:4}  {:4.2f}  {:8.2f}  {:18.2f}".format(*row))
