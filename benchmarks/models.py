"""The gallery's games and a platoon, written as models."""

import numpy as np

import equilib
from equilib.problems.gallery.paper import evening_peak


def ev_charging(players, k=None):
    """The very game of `equilib.problems.ev_charging`."""
    rng, shape = np.random.default_rng(0), (players, 24)
    factors = 1 + (min(0.01, 0.5 / players) if k is None else k) * np.arange(1, players + 1)
    wear, fee, rate = (rng.uniform(*ends, shape) for ends in ((0.1, 4), (0.2, 2), (1, 5)))
    rng.random(shape)
    needs, model = rng.uniform(4, 8, players), equilib.Model()
    cars = [model.player(f"car {i + 1}") for i in range(players)]
    plans = [car.variable("charge", 24, lb=0, ub=rate[i]) for i, car in enumerate(cars)]
    mean = model.aggregate("mean", sum(plans) / players)
    price = mean + evening_peak(24)
    for i, (car, x) in enumerate(zip(cars, plans, strict=True)):
        car.minimize((wear[i] / 2 * x + fee[i] + factors[i] * price) @ x)
        car.constrain("need", x.sum() >= needs[i])
    model.shared("cap", mean <= 0.3)
    return model


def power_market(lines, susceptance, rating, loads, slope, firms):
    """Cournot on a DC network. `firms` lists each one's plants, capacity and costs, and site."""
    hours, model, at_bus = len(slope), equilib.Model("power"), np.eye(lines.shape[1])
    players = [model.player(f"firm {i + 1}") for i in range(len(firms))]
    sales = [firm.variable("sales", slope.shape, lb=0) for firm in players]
    price, taken = 240 - slope * model.aggregate("demand", sum(sales)), 0
    for firm, sold, (plants, size, curve, fuel, site) in zip(players, sales, firms, strict=True):
        made = firm.variable("output", (hours, len(plants)), lb=0, ub=size)
        charge, discharge = (firm.variable(name, hours, lb=0, ub=10) for name in ("in", "out"))
        energy = firm.variable("energy", hours, lb=0, ub=40)
        firm.maximize((price * sold).sum() - (fuel * made + curve / 2 * made**2).sum())
        firm.constrain("ramp up", np.diff(made, axis=0) <= 0.08 * size)
        firm.constrain("ramp down", np.diff(made, axis=0) >= -0.08 * size)
        firm.constrain("supply", sold.sum(1) + charge == made.sum(1) + discharge)
        firm.constrain("battery", energy == np.roll(energy, 1) + 0.92 * charge - discharge / 0.92)
        taken += sold @ at_bus[loads] - made @ at_bus[plants]
        taken += np.outer(charge - discharge, at_bus[site])
    operator = model.player("operator")
    flow = susceptance * (operator.variable("angle", (hours, len(at_bus) - 1)) @ lines[:, 1:].T)
    operator.minimize(0)
    operator.constrain("ratings", np.stack([flow, -flow]) <= rating)
    model.shared("balance", taken + flow @ lines == 0)
    return model


def power(hours, buses=30):
    """The very game of `equilib.problems.power`."""
    rng, at_bus = np.random.default_rng(0), np.eye(buses)
    ends = np.r_[1:buses, rng.integers(4, buses, buses // 3)]
    lines = at_bus[ends] - at_bus[np.maximum(ends - rng.integers(1, 5, len(ends)), 0)]
    susceptance, loads = rng.uniform(200, 2000, len(ends)), rng.permutation(buses)[: 2 * buses // 3]
    daily = 0.8 + 0.25 * np.sin((np.arange(hours) - 9) * np.pi / 12)
    typical = np.outer(daily + 0.03 * rng.standard_normal(hours), rng.uniform(2, 30, len(loads)))
    firms = []
    for site in loads[:4]:
        plants = rng.integers(buses, size=max(1, buses // 15))
        size = rng.uniform(30, 80, len(plants))
        firms.append((plants, size, *rng.uniform([0.02, 1], [0.12, 4], (len(plants), 2)).T, site))
    rating = rng.uniform(15, 65, len(ends))
    return power_market(lines, susceptance, rating, loads, 200 / typical, firms)


class Platoon:
    """Cars in a line choose their accelerations. The state is each one's error in gap and speed."""

    def __init__(self, cars, horizon, seed=0):
        self._rng, self._cars, step, eye = np.random.default_rng(seed), cars, 0.2, np.eye(cars)
        ahead = np.eye(cars, k=-1) - eye
        self.A = np.block([[eye, step * ahead], [0 * eye, eye]])
        self.B = np.vstack([step**2 / 2 * ahead, step * eye])
        care, effort = self._rng.uniform(0.5, 2, cars), self._rng.uniform(1, 2, cars)
        self.model = model = equilib.Model()
        first = np.r_[self._rng.uniform(-1, 8, cars), self._rng.uniform(-1, 0.5, cars)]
        self.state = x = model.parameter("state", first)
        drivers = [model.player(f"car {i + 1}") for i in range(cars)]
        plans = [driver.variable("acceleration", horizon, lb=-2, ub=2) for driver in drivers]
        self.inputs, path = np.stack(plans, axis=1), []
        for u in self.inputs:
            path.append(x := self.A @ x + self.B @ u)
        path = np.stack(path)
        for i, driver in enumerate(drivers):
            weights = 0.5 + care[i] * np.r_[eye[i] / 4, eye[i]]
            driver.minimize(((path**2 @ weights).sum() + effort[i] * plans[i] @ plans[i]) / 2)
        model.shared("limits", np.repeat([1, -1], cars) * path >= -np.repeat([2, 1.5], cars))

    def closed_loop(self, steps=60):
        """Each step's state and game. The gaps are disturbed every 20 steps."""
        for k in range(steps):
            yield self.state.value, self.model.problem()
            state = self.A @ self.state.value + self.B @ self.model.solve().value(self.inputs)[0]
            state[: self._cars] += (k % 20 == 19) * self._rng.uniform(0, 8, self._cars)
            self.state.value = state
