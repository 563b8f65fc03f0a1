"""Generated Pyomo models, each with an answer that is found without equilib."""

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, ComplementarityList, complements
from scipy.optimize import brentq, root

FORMS = "multipliers", "capacity price", "ranged"


def objects(items):
    """An array of numbers, or of Pyomo's expressions, which numpy would try to index."""
    return np.fromiter(items, float if isinstance(items[0], float) else object)


class Market:
    """Plants with marginal costs c + k q^power meet an hourly demand, which may fall with price."""

    def __init__(self, seed, power, plants=4, hours=3):
        rng = np.random.default_rng(seed)
        self.cost, self.cap = rng.uniform(5, 60, plants), rng.uniform(20, 100, plants)
        self.rise, self.power = rng.uniform(5, 20, plants) / self.cap**power * (power > 0), power
        self.load = rng.uniform(0.3, 0.8, hours) * self.cap.sum()
        self.response = rng.choice([0, 0.3])

    def prices(self):
        def excess(price, load):
            margin = np.maximum(price - self.cost, 0)
            wish = (margin / self.rise) ** (1 / self.power) if self.power else 1e9 * (margin > 0)
            return np.minimum(wish, self.cap).sum() - load + self.response * price

        return [brentq(excess, 0, 1e3, (load,), xtol=1e-12, maxiter=500) for load in self.load]

    def model(self, form, rng=None):
        """With `rng`, it is written in another order, with sides turned and with idle bounds."""

        def pick(*choices):
            return choices[rng.integers(len(choices))] if rng else choices[0]

        def equal(a, b):
            return pick(a == b, b == a, a - b == 0, b - a == 0)

        def above(a, b):
            return pick(a >= b, a - b >= 0, b - a <= 0)

        def pair(a, b):
            return pick(complements(a, b), complements(b, a))

        def variable():
            idle = pick({}, {"within": pyo.NonNegativeReals}, {"bounds": (0, 1e4)})
            m.add_component(f"x{next(labels)}", found := pyo.Var(**idle))
            return found

        m, rows, pairs, prices = pyo.ConcreteModel(), [], [], []
        count = len(self.load) * (3 * len(self.cap) + 2)
        labels = iter(rng.permutation(count) if rng else range(count))
        for load in self.load:
            prices.append(p := variable())
            outputs, demand = [variable() for _ in self.cap], variable()
            rows += [equal(sum(outputs), demand), equal(demand, load - self.response * p)]
            for q, c, k, cap in zip(outputs, self.cost, self.rise, self.cap.tolist(), strict=True):
                cost = c + k * q**self.power if self.power else float(c)
                if form == "ranged":
                    pairs.append(pair(pyo.inequality(0, q, cap), cost - p))
                    continue
                pairs.append(pair(above(cap, q), above(rent := variable(), 0)))
                if form == "multipliers":
                    pairs.append(pair(above(q, 0), above(loss := variable(), 0)))
                    rows.append(equal(cost + rent, p + loss))
                else:
                    pairs.append(pair(above(q, 0), above(cost + rent, p)))
        m.rows, m.pairs = pyo.ConstraintList(), ComplementarityList()
        for stated, component in (rows, m.rows), (pairs, m.pairs):
            for k in rng.permutation(len(stated)) if rng else range(len(stated)):
                component.add(stated[k])
        return m, prices


class Economy:
    """An open economy: sectors with inputs, CES value added and Armington imports, and a household.

    It is calibrated to prices of 1. The experiment then sets tariffs and adds labour.
    """

    def __init__(self, sectors, seed=0):
        rng, self.n = np.random.default_rng(seed), sectors
        used = rng.uniform(size=(sectors, sectors)) * (rng.uniform(size=(sectors, sectors)) < 0.3)
        self.inputs = 0.4 * (used + np.eye(sectors)) / (used + np.eye(sectors)).sum(axis=0)
        self.labour, self.home = rng.uniform(0.3, 0.7, sectors), rng.uniform(0.6, 0.9, sectors)
        self.sigma, self.armington = rng.uniform(0.4, 0.9, sectors), rng.uniform(1.5, 4, sectors)
        self.tariff, spending = rng.uniform(0, 0.4, sectors), 10 ** rng.uniform(1, 3, sectors)
        self.exports = (1 - self.home) * spending
        needs = spending + self.inputs @ self.exports
        goods = np.linalg.solve(np.eye(sectors) - self.inputs * self.home, needs)
        output = self.home * goods + self.exports
        self.inflow = ((1 - self.home) * goods - self.exports).sum()
        self.shares, added = spending / spending.sum(), 0.6 * output
        self.factors = 1.2 * self.labour @ added, (1 - self.labour) @ added
        ones, self.imports = np.ones(sectors), (1 - self.home) * goods
        self.start = np.r_[ones, ones, ones, output, goods, self.imports, 1, 1, 1, spending.sum()]

    def conditions(self, x):
        """One for each entry of x, which may hold numbers or Pyomo's variables."""
        p, pa, pv, y, a, imports = np.reshape(x[:-4], (6, self.n))
        wage, rent, fx, income = x[-4:]
        s, t, world = self.sigma, self.armington, objects([fx * (1 + k) for k in self.tariff])
        wages, rents, fxs, incomes = (objects([v] * self.n) for v in (wage, rent, fx, income))
        exports = self.exports * (fxs / p) ** 2
        added = self.labour * wages ** (1 - s) + (1 - self.labour) * rents ** (1 - s)
        blend = self.home * p ** (1 - t) + (1 - self.home) * world ** (1 - t)
        earned = wage * self.factors[0] + rent * self.factors[1]
        return [
            *(y - self.home * a * (pa / p) ** t - exports),
            *(a - self.inputs @ y - self.shares * incomes / pa),
            *(pv - added ** (1 / (1 - s))),
            *(0.6 * pv + self.inputs.T @ pa - p),
            *(blend ** (1 / (1 - t)) - pa),
            *(imports - (1 - self.home) * a * (pa / world) ** t),
            self.factors[0] - sum(0.6 * y * self.labour * (pv / wages) ** s),
            self.factors[1] - sum(0.6 * y * (1 - self.labour) * (pv / rents) ** s),
            sum(p * exports) / fx + self.inflow - sum(imports),
            income - earned - fx * (self.inflow + self.tariff @ imports),
        ]

    def answer(self):
        """With the wage as numeraire, by MINPACK in logarithms."""
        free = np.arange(len(self.start)) != len(self.start) - 4

        def point(logs):
            return self.start * np.exp(np.insert(logs, len(logs) - 3, 0))

        found = root(lambda z: np.array(self.conditions(point(z)))[free], 0.0 * self.start[free])
        assert found.success
        return point(found.x)

    def exported(self):
        """As GAMS's Convert writes it: scalars, equal bounds, and a pair for the numeraire."""
        m, x, numeraire = pyo.ConcreteModel(), [], len(self.start) - 4
        for k, level in enumerate(self.start.tolist()):
            is_free = 5 * self.n <= k < 6 * self.n or k == len(self.start) - 1
            bounds = (1, 1) if k == numeraire else (None if is_free else 1e-4, None)
            x.append(pyo.Var(within=pyo.Reals, bounds=bounds, initialize=level))
            m.add_component(f"x{k + 1}", x[-1])
        for k, F in enumerate(self.conditions(objects(x))):
            if k == numeraire:
                stated = F, x[k] == 1
            else:
                stated = (F == 0, x[k]) if x[k].lb is None else (F >= 0, x[k] >= 1e-4)
            m.add_component(f"c{k + 1}", Complementarity(expr=stated))
        return m, x
