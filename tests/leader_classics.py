"""Games with a leader: 24 published problems.

Each function writes its problem into `model`, whose leader is `leader`. Every follower's problem is
convex in its own variables.

They are restated from BASBLib (Paulavicius and Adjiman), with its bounds, and from Leyffer's
MacMPEC.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Followers that solve linear programs.


def anandalingam_white(model, leader):
    follower = model.player("follower")
    x, y = leader.variable("x", lb=0, ub=50), follower.variable("y", lb=0, ub=50)
    leader.minimize(-x - 3 * y)
    follower.minimize(3 * y - x)
    follower.constrain(
        "limits", x * [-1, 1, 2, 1, -1] + y * [-2, -2, -1, 2, 2] <= [-10, 6, 21, 38, 18]
    )


def bard_1984(model, leader):
    follower = model.player("follower")
    x, y = leader.variable("x", lb=0, ub=10), follower.variable("y", lb=0, ub=10)
    leader.minimize(x + y)
    follower.maximize(5 * x + y)
    follower.constrain("limits", x * [-1, -0.25, 1, 1] + y * [-0.5, 1, 0.5, -2] <= [-2, 2, 8, 2])


def bard_1991(model, leader):
    """The follower has a segment of best replies, and the leader cares which it takes."""
    follower = model.player("follower")
    x, y = leader.variable("x", lb=0, ub=10), follower.variable("y", 2, lb=0, ub=10)
    leader.minimize(10 * y[0] - y[1] - x)
    follower.maximize(y.sum())
    follower.constrain("each", x + y <= 1)
    follower.constrain("both", y.sum() <= 1)


def bard_falk(model, leader):
    """The source gives the budget to the follower, but it holds only the leader's variables."""
    follower = model.player("follower")
    x, y = leader.variable("x", 2, lb=0, ub=10), follower.variable("y", 2, lb=0, ub=10)
    leader.minimize(x[1] - 2 * x[0] + 0.5 * y[0])
    leader.constrain("budget", x.sum() <= 2)
    follower.minimize(x.sum() - 4 * y[0] + y[1])
    follower.constrain("first", 2 * x[0] - y[0] + y[1] >= 2.5)
    follower.constrain("second", x[0] - 3 * x[1] + y[1] <= 2)


def candler_townsley(model, leader):
    """The follower's constraints are equations with slack variables."""
    follower = model.player("follower")
    x, y = leader.variable("x", 2, lb=0, ub=10), follower.variable("y", 3, lb=0, ub=10)
    slack = follower.variable("slack", 3, lb=0, ub=10)
    A, B = np.array([[0, 0], [2, 0], [0, 2]]), np.array([[-1, 1, 1], [-1, 2, -0.5], [2, -1, -0.5]])
    leader.minimize(x @ [-8, -4] + y @ [4, -40, -4])
    follower.minimize(x @ [1, 2] + y @ [1, 1, 2])
    follower.constrain("rows", A @ x + B @ y + slack == 1)


def clark_westerberg_1988(model, leader):
    follower = model.player("follower")
    x, y = leader.variable("x", lb=0, ub=30), follower.variable("y", lb=0, ub=30)
    leader.minimize(x - 4 * y)
    follower.minimize(y)
    follower.constrain("limits", x * [-2, 2, 2] + y * [1, 5, -3] <= [0, 108, -4])


def savard(model, leader):
    """A constraint of the leader holds a variable of the follower."""
    follower = model.player("follower")
    x, y = leader.variable("x", 2, lb=0, ub=10), follower.variable("y", 3, lb=0, ub=10)
    A, B = np.array([[0, 0], [4, 0], [0, 4]]), np.array([[-1, 1, 1], [-2, 4, -1], [4, -2, -1]])
    leader.minimize(x @ [-8, -4] + y @ [4, -40, 4])
    leader.constrain("coupling", x[0] + 2 * x[1] - y[2] <= 1.3)
    follower.minimize(y @ [2, 1, 2])
    follower.constrain("limits", A @ x + B @ y <= [1, 2, 2])


def tuy_migdalas_hoai_phuong(model, leader):
    """There are two global optima, at x = 1.5 and x = 4.5."""
    follower = model.player("follower")
    x, y = leader.variable("x", lb=0, ub=10), follower.variable("y", lb=0, ub=10)
    leader.minimize(x**2 + y**2)
    follower.maximize(y)
    follower.constrain("limits", x * [3, 1, 1] + y * [1, 1, 3] <= [15, 7, 15])


def yezza(model, leader):
    """The follower's reply jumps at the optimum, x = 1/4."""
    follower = model.player("follower")
    x, y = leader.variable("x", lb=0, ub=1), follower.variable("y", lb=0, ub=1)
    leader.minimize((3 - 4 * x) * y + 2 * x + 1)
    follower.maximize((1 - 4 * x) * y + 2 * x + 2)


# Followers that solve quadratic programs.


def aiyoshi_shimizu_1984(model, leader):
    """There is a local optimum of 5, at x = (25, 30)."""
    follower = model.player("follower")
    x, y = leader.variable("x", 2, lb=0, ub=50), follower.variable("y", 2, lb=-10, ub=20)
    leader.minimize(2 * x.sum() - 3 * y.sum() - 60)
    leader.constrain("coupling", x.sum() + y[0] - 2 * y[1] <= 40)
    follower.minimize(((y - x + 20) ** 2).sum())
    follower.constrain("limits", x - 2 * y >= 10)


def bard_1988_first(model, leader):
    """At the optimum, x = 1, the follower has only one feasible point."""
    follower = model.player("follower")
    x, y = leader.variable("x", lb=0, ub=10), follower.variable("y", lb=0, ub=10)
    leader.minimize((x - 5) ** 2 + (2 * y + 1) ** 2)
    follower.minimize((y - 1) ** 2 - 1.5 * x * y)
    follower.constrain("limits", x * [-3, 1, 1] + y * [1, -0.5, 1] <= [-3, 4, 7])


def bard_1988_third(model, leader):
    """The leader's cost is not convex."""
    follower = model.player("follower")
    x, y = leader.variable("x", 2, lb=0, ub=10), follower.variable("y", 2, lb=0, ub=10)
    leader.minimize(y[1] ** 2 - 4 * y[0] - x[0] ** 2 - 3 * x[1])
    leader.constrain("curve", x[0] ** 2 + 2 * x[1] <= 4)
    follower.minimize(2 * x[0] ** 2 + y[0] ** 2 - 5 * y[1])
    follower.constrain("first", 2 * y[0] - y[1] <= x @ x - 2 * x[0] + 3)
    follower.constrain("second", x[1] + 3 * y[0] - 4 * y[1] >= 4)


def bard_1998_steep(model, leader):
    """The follower moves 50 times as fast as the leader, and is on a bound unless 8 < x < 12."""
    follower = model.player("follower")
    x, y = leader.variable("x", lb=-100, ub=100), follower.variable("y", lb=-100, ub=100)
    leader.minimize((x - 1) ** 2 + (y - 1) ** 2)
    follower.minimize(0.5 * y**2 + 500 * y - 50 * x * y)


def bard_1998_valleys(model, leader):
    follower = model.player("follower")
    x, y = leader.variable("x", lb=0, ub=10), follower.variable("y", 2, lb=0, ub=10)
    B = np.array([[5, 4], [-4, 5], [-5, 4], [4, 5]])
    leader.minimize((x - 1) ** 2 + 2 * y[0] ** 2 - 2 * x)
    follower.minimize((2 * y[0] - 4) ** 2 + (2 * y[1] - 1) ** 2 + x * y[0])
    follower.constrain("limits", x * [4, 4, -4, -4] + B @ y <= [12, 4, -4, 4])


def clark_westerberg_1990(model, leader):
    """The local optima are 5, 9 and 9.8."""
    follower = model.player("follower")
    x, y = leader.variable("x", lb=0, ub=8), follower.variable("y", lb=0, ub=8)
    leader.minimize((x - 3) ** 2 + (y - 2) ** 2)
    follower.minimize((y - 5) ** 2)
    follower.constrain("limits", x * [-2, 1, 1] + y * [1, -2, 2] <= [1, -2, 14])


def shimizu_aiyoshi_first(model, leader):
    """At the optimum the follower's constraint binds with a multiplier of zero."""
    follower = model.player("follower")
    x, y = leader.variable("x", lb=0, ub=15), follower.variable("y", lb=0, ub=20)
    leader.minimize(x**2 + (y - 10) ** 2)
    leader.constrain("coupling", y <= x)
    follower.minimize((x + 2 * y - 30) ** 2)
    follower.constrain("limit", x + y <= 20)


def shimizu_aiyoshi_second(model, leader):
    follower = model.player("follower")
    x, y = leader.variable("x", 2, lb=0, ub=[25, 15]), follower.variable("y", 2, lb=0, ub=10)
    leader.minimize(((x - [30, 20]) ** 2).sum() + 20 * (y[1] - y[0]))
    leader.constrain("floor", x[0] + 2 * x[1] >= 30)
    leader.constrain("ceiling", x.sum() <= 25)
    follower.minimize(((x - y) ** 2).sum())


# Followers with curved constraints.


def colson_fifth(model, leader):
    follower = model.player("follower")
    x, y = leader.variable("x", lb=0, ub=10), follower.variable("y", 2, lb=0, ub=[4, 2])
    leader.minimize((x - y[1]) ** 4 + (y[0] - 1) ** 2 + (y[0] - y[1]) ** 2)
    follower.minimize(2 * x + np.exp(y[0]) + y[0] ** 2 + 4 * y[0] + 2 * y[1] ** 2 - 6 * y[1])
    follower.constrain("first", 6 * x + y[0] ** 2 + np.exp(y[1]) <= 15)
    follower.constrain("second", 5 * x + y[0] ** 4 - y[1] <= 25)


def dempe(model, leader):
    """Without the bounds the cost tends to 28.25 at x = 0, where the follower has no multiplier."""
    follower = model.player("follower")
    x, y = leader.variable("x", lb=1, ub=10), follower.variable("y", lb=1, ub=10)
    leader.minimize((x - 3.5) ** 2 + (y + 4) ** 2)
    follower.minimize((y - 3) ** 2)
    follower.constrain("curve", y**2 <= x)


def _outrata(model, leader):
    follower = model.player("follower")
    x, y = leader.variable("x", lb=0, ub=10), follower.variable("y", 2, lb=0)
    follower.minimize(0.5 * (1 + x * [0.2, 0.1]) @ y**2 - (3 + 1.333 * x) * y[0] - x * y[1])
    line = follower.constrain("line", y[1] - 0.333 * y[0] <= 1 - 0.1 * x)
    disc = follower.constrain("disc", y @ y <= 9 + 0.1 * x)
    return x, y, line, disc


def outrata(model, leader):
    _, y, _, _ = _outrata(model, leader)
    leader.minimize(0.5 * ((y - [3, 4]) ** 2).sum())


def outrata_multipliers(model, leader):
    """The leader's cost holds both of the follower's multipliers."""
    x, y, line, disc = _outrata(model, leader)
    leader.minimize(0.5 * (((y - [3, 4]) ** 2).sum() + (line - 1) ** 2 + (disc - 1) ** 2 + x**2))


# Several followers.


def aiyoshi_shimizu_divisions(model, leader):
    """A head office shares out two resources between two divisions."""
    x = leader.variable("x", (2, 2), lb=0, ub=[[10, 5], [15, 20]])
    use, total = np.array([[0.4, 0.7], [0.6, 0.3]]), 0
    for i, (target, most) in enumerate([([4, 13], 20), ([35, 2], 40)]):
        division = model.player(f"division {i}")
        y = division.variable("y", 2, lb=0, ub=most)
        division.minimize(((y - target) ** 2).sum())
        division.constrain("resources", use @ y <= x[i])
        total = total + y
    leader.maximize(([200, 160] - total) @ total)
    leader.constrain("stock", x.sum() <= 40)


def facchinei_jiang_qi_duopoly(model, leader):
    """The leader sets each follower's limit, and wants its own choice to be their equilibrium."""
    x = leader.variable("x", 2, lb=0, ub=10)
    first, second = model.player("first"), model.player("second")
    y, z = first.variable("y"), second.variable("z")
    leader.minimize(0.5 * ((x[0] - y) ** 2 + (x[1] - z) ** 2))
    first.minimize(y**2 + 8 / 3 * y * z - 34 * y)
    first.constrain("limit", y + x[1] <= 15)
    second.minimize(z**2 + 1.25 * y * z - 24.25 * z)
    second.constrain("limit", z + x[0] <= 15)


def stackelberg_cournot(model, leader):
    """One firm moves before four others. As in MacMPEC, the four have quadratic costs."""
    firms = [model.player(f"firm {i}") for i in range(4)]
    x, outputs = (
        leader.variable("output", lb=0, ub=50),
        [firm.variable("output", lb=0, ub=50) for firm in firms],
    )
    price = 5000 / (x + sum(outputs))
    leader.maximize((price - 10) * x - 1.2 / 2.2 * 5 ** (-1 / 1.2) * x ** (2.2 / 1.2))
    for firm, y, cost, beta in zip(firms, outputs, (8, 6, 4, 2), (1.1, 1.0, 0.9, 0.8), strict=True):
        firm.maximize((price - cost) * y - 0.5 * 5 ** (-1 / beta) * y**2)


class Classic(NamedTuple):
    build: Callable
    source: str
    cost: float  # The leader's least cost; minus the payoff if it maximises.


CLASSICS = {
    row[0].__name__: Classic(*row)
    for row in [
        (anandalingam_white, "Anandalingam and White 1990; BASBLib aw_1990_01", -49),
        (bard_1984, "Bard 1984; BASBLib b_1984_01", 28 / 9),
        (bard_1991, "Bard 1991; BASBLib b_1991_01", -1),
        (bard_falk, "Bard and Falk 1982; BASBLib bf_1982_02", -3.25),
        (candler_townsley, "Candler and Townsley 1982; BASBLib ct_1982_01", -29.2),
        (clark_westerberg_1988, "Clark and Westerberg 1988; BASBLib cw_1988_01", -37),
        (savard, "Savard 1989; BASBLib s_1989_01", -14.6),
        (tuy_migdalas_hoai_phuong, "Tuy, Migdalas and Hoai-Phuong 2007; BASBLib tmh_2007_01", 22.5),
        (yezza, "Yezza 1996; BASBLib y_1996_02", 1.5),
        (aiyoshi_shimizu_1984, "Aiyoshi and Shimizu 1984; BASBLib as_1984_01", 0),
        (bard_1988_first, "Bard 1988; BASBLib b_1988_01", 17),
        (
            bard_1988_third,
            "Bard 1988; MacMPEC bard3, with the bounds of BASBLib b_1984_02",
            -12.6787109375,
        ),
        (bard_1998_steep, "Bard 1998; BASBLib b_1998_04", 451**2 / 2501),
        (bard_1998_valleys, "Bard 1998; BASBLib b_1998_07", -38 / 27),
        (clark_westerberg_1990, "Clark and Westerberg 1990; BASBLib cw_1990_02", 5),
        (shimizu_aiyoshi_first, "Shimizu and Aiyoshi 1981; BASBLib sa_1981_01", 100),
        (shimizu_aiyoshi_second, "Shimizu and Aiyoshi 1981; BASBLib sa_1981_02", 225),
        (colson_fifth, "Colson 2002; BASBLib c_2002_05", 2.749768),
        (dempe, "Dempe 1992; BASBLib d_1992_01", 31.25),
        (outrata, "Outrata 1994; MacMPEC outrata31", 3.2077),
        (outrata_multipliers, "Outrata 1994; MacMPEC outrata34", 6.592684),
        (aiyoshi_shimizu_divisions, "Aiyoshi and Shimizu 1981; MacMPEC bilevel2", -6600),
        (facchinei_jiang_qi_duopoly, "Facchinei, Jiang and Qi 1996; MacMPEC nash1", 0),
        (stackelberg_cournot, "Facchinei, Jiang and Qi 1996; MacMPEC gnash15", -354.69906),
    ]
}
