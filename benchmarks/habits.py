"""Small models written in loops: over time steps, over players, and one scalar at a time.

IPOPT gets the very same statements, with the sum of the costs, which are separate.
"""

from functools import partial
from itertools import count
from statistics import geometric_mean
from types import SimpleNamespace as Case

import casadi as ca
import numpy as np

import equilib
from benchmarks.nonlinear import times, warm_up
from benchmarks.nonlinear.peer import gap, ipopt
from benchmarks.timing import peak_megabytes


class _Ours:
    math = np

    def __init__(self):
        self.model, self._names = equilib.Model(), map(str, count())

    def player(self):
        self._player = self.model.player(next(self._names))

    def variable(self, size=(), lb=None, ub=None, start=None):
        return self._player.variable(next(self._names), size, lb=lb, ub=ub, start=start)

    def constrain(self, relation):
        self._player.constrain(next(self._names), relation)

    def shared(self, relation):
        self.model.shared(next(self._names), relation)

    def minimize(self, cost):
        self._player.minimize(cost)


class _Theirs:
    math = ca

    def __init__(self):
        self.program, self.cost = ca.Opti(), 0
        self.constrain = self.shared = self.program.subject_to

    def player(self):
        pass

    def variable(self, size=1, lb=None, ub=None, start=None):
        x = self.program.variable(size)
        if lb is not None:
            self.constrain(x >= lb if ub is None else self.program.bounded(lb, x, ub))
        if start is not None:
            self.program.set_initial(x, start)
        return x

    def minimize(self, cost):
        self.cost += cost


def pendulum(m, rng):
    m.player()
    torque, angle, rate, cost = m.variable(40, -2, 2), rng.uniform(0.5, 1), 0, 0
    for t in range(40):
        angle, rate = angle + 0.1 * rate, rate + 0.1 * (torque[t] - m.math.sin(angle))
        cost += angle**2 + 0.1 * rate**2 + 0.05 * torque[t] ** 2
    m.minimize(cost)


def epidemic(m, rng):
    efforts = []
    for _ in range(4):
        m.player()
        efforts.append(effort := m.variable(30, 0, 0.9))
        healthy, ill, cost = 0.99, rng.uniform(0.01, 0.03), 0
        for t in range(30):
            new = 0.5 * (1 - effort[t]) * healthy * ill
            healthy, ill = healthy - new, 0.8 * ill + new
            cost += 10 * ill**2 + effort[t] ** 2
        m.minimize(cost)
    for t in range(30):
        m.shared(sum(effort[t] for effort in efforts) <= 0.6)


def fishery(m, rng):
    for _ in range(3):
        m.player()
        before, utility = rng.uniform(0.8, 1.2), 0
        for t in range(25):
            catch, stock = m.variable(lb=1e-3, start=0.1), m.variable(lb=0.05, start=1)
            m.constrain(stock == before + 0.6 * before * (1 - before / 2) - catch)
            before, utility = stock, utility + 0.95**t * m.math.log(catch)
        m.minimize(-utility)


def bandwidth(m, rng):
    rates = []
    for _ in range(100):
        m.player()
        rates.append(m.variable(lb=1e-3, start=0.1))
        m.minimize(-rng.uniform(1, 3) * m.math.log(rates[-1]))
    for link in range(30):
        users = {*rng.choice(100, 8, replace=False).tolist(), *range(link, 100, 30)}
        m.shared(sum(rates[user] for user in users) <= rng.uniform(2, 5))


def portfolios(m, rng):
    holdings = []
    for _ in range(5):
        m.player()
        holdings.append(x := m.variable(10, lb=0, start=0.1))
        returns = rng.normal(1.05, 0.2, (30, 10))
        m.constrain(sum(x[k] for k in range(10)) == 1)
        m.minimize(-sum(m.math.log(sum(r[k] * x[k] for k in range(10))) for r in returns) / 30)
    m.shared(sum(holdings) <= 1)


def dams(m, rng):
    for _ in range(4):
        m.player()
        flow, level = m.variable(24, 0, 3), m.variable(24, 1, 10, start=5)
        price = 1 + 0.5 * np.sin(np.arange(24) / 4 + rng.uniform())
        for t in range(24):
            m.constrain(level[t] == (level[t - 1] if t else 5) + 1 - flow[t])
        m.minimize(sum((0.2 * flow[t] - price[t] * level[t] ** 0.5) * flow[t] for t in range(24)))


def _case(write, seed):
    write(ours := _Ours(), np.random.default_rng(seed))

    def peer():
        write(theirs := _Theirs(), np.random.default_rng(seed))
        theirs.program.minimize(theirs.cost)
        return ipopt(theirs.program, theirs.cost)

    return Case(model=ours.model, peer=peer, check=lambda s: gap(s.player_costs.sum(), peer()[0]))


def all_models():
    """The geometric means. Each model's own ratio is printed on the way."""
    warm_up()
    writers = pendulum, epidemic, fishery, bandwidth, portfolios, dams
    found = {write.__name__: times(partial(_case, write), 3) for write in writers}
    print(", ".join(f"{name} {ours / theirs:.2f}" for name, (ours, theirs) in found.items()))
    ours, theirs = map(geometric_mean, zip(*found.values(), strict=True))
    return ours, theirs, ours / theirs, peak_megabytes()


def rows():
    yield "6 small models written in loops, geometric mean", "IPOPT", all_models
