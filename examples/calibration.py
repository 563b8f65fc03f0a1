"""Recover three firms' unit costs from what they were seen to sell in several markets."""

import numpy as np
from scipy.optimize import least_squares

import equilib

model = equilib.Model()
costs = model.parameter("costs", [12.0, 19.0, 23.0])
sizes = np.array([900.0, 1500.0, 2600.0, 4000.0])
firms = [model.player(name) for name in ("north", "south", "west")]
sales = np.stack([firm.variable("sales", len(sizes), lb=0, ub=40, start=10) for firm in firms])
price = sizes / model.aggregate("total", sales.sum(axis=0))
for firm, q, cost in zip(firms, sales, costs, strict=True):
    firm.maximize((price - cost) @ q)

truth, observed = costs.value, model.solve().value(sales)


def errors(guess):
    costs.value = guess
    misfit = model.solve().value(sales) - observed
    print(f"costs {guess.round(4)}, misfit {np.linalg.norm(misfit):.1e}")
    return misfit.ravel()


def slopes(guess):
    costs.value = guess
    return model.solve().derivative(sales, costs).reshape(-1, len(firms))


print("observed sales", observed.round(2), sep="\n")
fit = least_squares(errors, [15.0, 15.0, 15.0], slopes, bounds=(1, 100), gtol=1e-14, xtol=1e-14)
print(f"largest error in the costs: {abs(fit.x - truth).max():.1e}")
