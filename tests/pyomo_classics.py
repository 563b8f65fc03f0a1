"""The problems of leader_classics.py, with the followers' conditions written out as Pyomo's pairs.

Each function returns the leader's cost. The sources are given there.
"""

import pyomo.environ as pyo
from pyomo.mpec import ComplementarityList, complements


class Sheet:
    """A Pyomo model that grows by statements."""

    def __init__(self):
        self.model = m = pyo.ConcreteModel()
        m.z, m.rows, m.pairs = pyo.VarList(), pyo.ConstraintList(), ComplementarityList()
        self.require = m.rows.add

    def variables(self, count, lb=None, ub=None):
        found = [self.model.z.add() for _ in range(count)]
        for variable in found:
            variable.bounds = lb, ub
        return found

    def multipliers(self, *inequalities):
        found = self.variables(len(inequalities))
        for multiplier, inequality in zip(found, inequalities, strict=True):
            self.model.pairs.add(complements(multiplier >= 0, inequality))
        return found

    def stationary(self, lb, y, ub, slope):
        self.model.pairs.add(complements(pyo.inequality(lb, y, ub), slope))


def anandalingam_white(s):
    x, y = s.variables(2, 0, 50)
    a, b, c, d, e = s.multipliers(
        x + 2 * y >= 10, x - 2 * y <= 6, 2 * x - y <= 21, x + 2 * y <= 38, 2 * y - x <= 18
    )
    s.stationary(0, y, 50, 3 - 2 * a - 2 * b - c + 2 * d + 2 * e)
    return -x - 3 * y


def bard_1984(s):
    x, y = s.variables(2, 0, 10)
    a, b, c, d = s.multipliers(x + y / 2 >= 2, y - x / 4 <= 2, x + y / 2 <= 8, x - 2 * y <= 2)
    s.stationary(0, y, 10, -1 - a / 2 + b + c / 2 - 2 * d)
    return x + y


def bard_1991(s):
    x, y, z = s.variables(3, 0, 10)
    a, b, both = s.multipliers(x + y <= 1, x + z <= 1, y + z <= 1)
    s.stationary(0, y, 10, a + both - 1)
    s.stationary(0, z, 10, b + both - 1)
    return 10 * y - z - x


def bard_falk(s):
    u, v, y, z = s.variables(4, 0, 10)
    s.require(u + v <= 2)
    a, b = s.multipliers(2 * u - y + z >= 2.5, u - 3 * v + z <= 2)
    s.stationary(0, y, 10, a - 4)
    s.stationary(0, z, 10, 1 - a + b)
    return v - 2 * u + y / 2


def candler_townsley(s):
    u, v, x, y, z = s.variables(5, 0, 10)
    a, b, c = prices = s.variables(3)
    rows = y + z - x, 2 * u - x + 2 * y - z / 2, 2 * v + 2 * x - y - z / 2
    for row, slack, price in zip(rows, s.variables(3), prices, strict=True):
        s.model.pairs.add(complements(row + slack == 1, price))
        s.stationary(0, slack, 10, price)
    s.stationary(0, x, 10, 1 - a - b + 2 * c)
    s.stationary(0, y, 10, 1 + a + 2 * b - c)
    s.stationary(0, z, 10, 2 + a - b / 2 - c / 2)
    return -8 * u - 4 * v + 4 * x - 40 * y - 4 * z


def clark_westerberg_1988(s):
    x, y = s.variables(2, 0, 30)
    a, b, c, low, high = s.multipliers(
        y <= 2 * x, 2 * x + 5 * y <= 108, 2 * x - 3 * y <= -4, y >= 0, y <= 30
    )
    s.require(1 + a + 5 * b - 3 * c == low - high)
    return x - 4 * y


def savard(s):
    u, v, x, y, z = s.variables(5, 0, 10)
    s.require(u + 2 * v - z <= 1.3)
    a, b, c = s.multipliers(
        y + z - x <= 1, 4 * u - 2 * x + 4 * y - z <= 2, 4 * v + 4 * x - 2 * y - z <= 2
    )
    s.stationary(0, x, 10, 2 - a - 2 * b + 4 * c)
    s.stationary(0, y, 10, 1 + a + 4 * b - 2 * c)
    s.stationary(0, z, 10, 2 + a - b - c)
    return -8 * u - 4 * v + 4 * x - 40 * y + 4 * z


def tuy_migdalas_hoai_phuong(s):
    x, y = s.variables(2, 0, 10)
    a, b, c = s.multipliers(3 * x + y <= 15, x + y <= 7, x + 3 * y <= 15)
    s.stationary(0, y, 10, a + b + 3 * c - 1)
    return x**2 + y**2


def yezza(s):
    x, y = s.variables(2, 0, 1)
    s.stationary(0, y, 1, 4 * x - 1)
    return (3 - 4 * x) * y + 2 * x + 1


def aiyoshi_shimizu_1984(s):
    xs, ys = s.variables(2, 0, 50), s.variables(2)
    s.require(sum(xs) + ys[0] - 2 * ys[1] <= 40)
    for x, y in zip(xs, ys, strict=True):
        (a,) = s.multipliers(x - 2 * y >= 10)
        s.stationary(-10, y, 20, 2 * (y - x + 20) + 2 * a)
    return 2 * sum(xs) - 3 * sum(ys) - 60


def bard_1988_first(s):
    x, y = s.variables(2, 0, 10)
    a, b, c = s.multipliers(3 * x - y >= 3, x - y / 2 <= 4, x + y <= 7)
    s.stationary(0, y, 10, 2 * (y - 1) - 1.5 * x + a - b / 2 + c)
    return (x - 5) ** 2 + (2 * y + 1) ** 2


def bard_1988_third(s):
    u, v, y, z = s.variables(4, 0, 10)
    s.require(u**2 + 2 * v <= 4)
    a, b = s.multipliers(2 * y - z <= u**2 + v**2 - 2 * u + 3, v + 3 * y - 4 * z >= 4)
    s.stationary(0, y, 10, 2 * y + 2 * a - 3 * b)
    s.stationary(0, z, 10, -5 - a + 4 * b)
    return z**2 - 4 * y - u**2 - 3 * v


def bard_1998_steep(s):
    x, y = s.variables(2, -100, 100)
    s.stationary(-100, y, 100, y + 500 - 50 * x)
    return (x - 1) ** 2 + (y - 1) ** 2


def bard_1998_valleys(s):
    x, y, z = s.variables(3, 0, 10)
    a, b, c, d = s.multipliers(
        4 * x + 5 * y + 4 * z <= 12,
        4 * x - 4 * y + 5 * z <= 4,
        4 * x + 5 * y - 4 * z >= 4,
        4 * y + 5 * z - 4 * x <= 4,
    )
    s.stationary(0, y, 10, 4 * (2 * y - 4) + x + 5 * a - 4 * b - 5 * c + 4 * d)
    s.stationary(0, z, 10, 4 * (2 * z - 1) + 4 * a + 5 * b + 4 * c + 5 * d)
    return (x - 1) ** 2 + 2 * y**2 - 2 * x


def clark_westerberg_1990(s):
    x, y = s.variables(2, 0, 8)
    a, b, c = s.multipliers(y - 2 * x <= 1, x - 2 * y <= -2, x + 2 * y <= 14)
    s.stationary(0, y, 8, 2 * (y - 5) + a - 2 * b + 2 * c)
    return (x - 3) ** 2 + (y - 2) ** 2


def shimizu_aiyoshi_first(s):
    (x,), (y,) = s.variables(1, 0, 15), s.variables(1)
    s.require(y <= x)
    (a,) = s.multipliers(x + y <= 20)
    s.stationary(0, y, 20, 4 * (x + 2 * y - 30) + a)
    return x**2 + (y - 10) ** 2


def shimizu_aiyoshi_second(s):
    u, v, y, z = s.variables(4, 0)
    for rule in u <= 25, v <= 15, u + 2 * v >= 30, u + v <= 25:
        s.require(rule)
    s.stationary(0, y, 10, 2 * (y - u))
    s.stationary(0, z, 10, 2 * (z - v))
    return (u - 30) ** 2 + (v - 20) ** 2 + 20 * (z - y)


def colson_fifth(s):
    x, y, z = s.variables(3, 0, 10)
    a, b = s.multipliers(6 * x + y**2 + pyo.exp(z) <= 15, 5 * x + y**4 - z <= 25)
    s.stationary(0, y, 4, pyo.exp(y) + 2 * y + 4 + 2 * a * y + 4 * b * y**3)
    s.stationary(0, z, 2, 4 * z - 6 + a * pyo.exp(z) - b)
    return (x - z) ** 4 + (y - 1) ** 2 + (y - z) ** 2


def dempe(s):
    x, y = s.variables(2, 1, 10)
    (a,) = s.multipliers(y**2 <= x)
    s.stationary(1, y, 10, 2 * (y - 3) + 2 * a * y)
    return (x - 3.5) ** 2 + (y + 4) ** 2


def _outrata(s):
    (x,), (y, z) = s.variables(1, 0, 10), s.variables(2)
    line, disc = s.multipliers(z - 0.333 * y <= 1 - 0.1 * x, y**2 + z**2 <= 9 + 0.1 * x)
    first = (1 + 0.2 * x) * y - 3 - 1.333 * x - 0.333 * line + 2 * disc * y
    s.model.pairs.add(complements(y >= 0, first >= 0))
    s.model.pairs.add(complements(z >= 0, (1 + 0.1 * x) * z + line + 2 * disc * z >= x))
    return ((y - 3) ** 2 + (z - 4) ** 2) / 2, x, line, disc


def outrata(s):
    return _outrata(s)[0]


def outrata_multipliers(s):
    cost, x, line, disc = _outrata(s)
    return cost + ((line - 1) ** 2 + (disc - 1) ** 2 + x**2) / 2


def aiyoshi_shimizu_divisions(s):
    first = second = stock = 0
    for shares, targets, most in [((10, 5), (4, 13), 20), ((15, 20), (35, 2), 40)]:
        u, v, y, z = s.variables(4, 0)
        u.ub, v.ub = shares
        a, b = s.multipliers(0.4 * y + 0.7 * z <= u, 0.6 * y + 0.3 * z <= v)
        s.stationary(0, y, most, 2 * (y - targets[0]) + 0.4 * a + 0.6 * b)
        s.stationary(0, z, most, 2 * (z - targets[1]) + 0.7 * a + 0.3 * b)
        first, second, stock = first + y, second + z, stock + u + v
    s.require(stock <= 40)
    return (first - 200) * first + (second - 160) * second


def facchinei_jiang_qi_duopoly(s):
    (u, v), (y, z) = s.variables(2, 0, 10), s.variables(2)
    a, b = s.multipliers(y + v <= 15, z + u <= 15)
    s.require(2 * y + 8 / 3 * z + a == 34)
    s.require(2 * z + 1.25 * y + b == 24.25)
    return ((u - y) ** 2 + (v - z) ** 2) / 2


def stackelberg_cournot(s):
    (x, *outputs), (total,) = s.variables(5, 0, 50), s.variables(1)
    s.require(total == x + sum(outputs))
    for y, cost, beta in zip(outputs, (8, 6, 4, 2), (1.1, 1.0, 0.9, 0.8), strict=True):
        s.stationary(0, y, 50, cost + 5 ** (-1 / beta) * y - 5000 / total + 5000 * y / total**2)
    return (10 - 5000 / total) * x + 1.2 / 2.2 * 5 ** (-1 / 1.2) * x ** (2.2 / 1.2)


def written(name):
    sheet = Sheet()
    sheet.model.cost = pyo.Objective(expr=globals()[name](sheet))
    return sheet.model
