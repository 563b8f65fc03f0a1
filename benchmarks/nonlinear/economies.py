"""Trade, growth and exchange, each with an equivalent program."""

import time
from types import SimpleNamespace as Case

import casadi as ca
import numpy as np
import scipy.sparse as sp

import equilib
from benchmarks.nonlinear.peer import gap, ipopt


def armington(regions=5, sectors=4, tariff=0.25, seed=0, money=1.0, numeraire=True):
    """A CES trade model with intermediate inputs and tariffs, in calibrated share form (after
    GTAPinGAMS). At a tariff of 0 all prices and activities are 1. `money` is the unit of account.
    """
    rng = np.random.default_rng(seed)
    R, S = regions, sectors
    sigma, esub = rng.uniform(2, 8, S), 0.7
    share = rng.lognormal(0, 1.5, (S, R, R)) + 4 * R * np.eye(R)  # [good, from, to]
    share /= share.sum(axis=1, keepdims=True)
    added = rng.uniform(0.3, 0.6, (S, R))
    io = rng.lognormal(0, 1, (S, S, R))  # [input, user, region]
    io *= (1 - added) / io.sum(axis=0)
    taste, labour = rng.dirichlet(np.full(S, 2.0), R).T, rng.uniform(0.4, 0.8, (S, R))
    y0 = np.ones((S, R))
    for _ in range(3000):
        income0 = (added * y0).sum(axis=0)
        a0 = np.einsum("ijr,jr->ir", io, y0) + taste * income0
        y0 = np.einsum("isr,ir->is", share, a0)
    y0, a0, income0 = (v * money * 100 / y0.mean() for v in (y0, a0, income0))
    L, K = (labour * added * y0).sum(axis=0), ((1 - labour) * added * y0).sum(axis=0)
    foreign = 1 - np.eye(R)

    model = equilib.Model("armington")
    rate = model.parameter("tariff", tariff)
    Y, A, py, pa = (model.variable(n, (S, R), lb=0, start=1) for n in ("Y", "A", "PY", "PA"))
    fixed = (np.arange(R) == 0) & numeraire
    w = model.variable("wage", R, lb=np.where(fixed, 1, 0), ub=np.where(fixed, 1, np.inf), start=1)
    rk = model.variable("rent", R, lb=0, start=1)
    income = model.variable("income", R, start=income0)

    def equations(Y, A, py, pa, w, rk, income, rate):
        va = (labour * w ** (1 - esub) + (1 - labour) * rk ** (1 - esub)) ** (1 / (1 - esub))
        landed = py[:, :, None] * (1 + rate * foreign)
        index = (share * landed ** (1 - sigma[:, None, None])).sum(axis=1) ** (
            1 / (1 - sigma[:, None])
        )
        trade = share * (a0 * A)[:, None, :] * (index[:, None, :] / landed) ** sigma[:, None, None]
        return (
            y0 * (added * va + (io * pa[:, None, :]).sum(axis=0) - py),
            a0 * (index - pa),
            y0 * Y - trade.sum(axis=2),
            a0 * A - (io * (y0 * Y)).sum(axis=1) - taste * income / pa,
            L - (labour * added * y0 * Y * (va / w) ** esub).sum(axis=0),
            K - ((1 - labour) * added * y0 * Y * (va / rk) ** esub).sum(axis=0),
            income
            - w * L
            - rk * K
            - (rate * foreign * py[:, :, None] * trade).sum(axis=0).sum(axis=0),
        )

    unknowns = Y, A, py, pa, w, rk, income
    for variable, condition in zip(unknowns, equations(*unknowns, rate), strict=False):
        model.pair(variable, condition)

    def check(sol):
        """Every equation in plain numpy, the one that Walras's law makes redundant included."""
        errors = equations(*(sol.value(v) for v in unknowns), rate.value)
        return max(
            abs(e / s).max() for e, s in zip(errors, (y0, a0, y0, a0, L, K, income0), strict=False)
        )

    def peer():
        began = time.process_time()
        z = ca.SX.sym("z", 4 * S * R + 3 * R)
        cells = np.empty(z.numel(), object)
        cells[:] = ca.vertsplit(z)
        parts = np.split(cells, np.cumsum([S * R] * 4 + [R] * 2))
        parts = [p.reshape(S, R) for p in parts[:4]] + parts[4:]
        g = [
            e / s
            for e, s in zip(
                equations(*parts, float(rate.value)), (y0, a0, y0, a0, L, K, income0), strict=False
            )
        ]
        g[4][0] = parts[4][0] - 1
        solver = ca.nlpsol(
            "s",
            "ipopt",
            {"x": z, "f": 0, "g": ca.vertcat(*np.concatenate([e.ravel() for e in g]))},
            {
                "print_time": False,
                "ipopt": {"print_level": 0, "sb": "yes", "hessian_approximation": "limited-memory"},
            },
        )
        x = np.ravel(solver(x0=np.r_[np.ones(z.numel() - R), income0], lbg=0, ubg=0)["x"])
        assert solver.stats()["success"]
        return x[4 * S * R :][:R], time.process_time() - began

    return Case(model=model, check=check, peer=peer, answer=w)


def ramsey(periods=100, form="planner", beta=0.96, start=True, seed=0):
    """Ramsey growth from half the steady state's capital: as a planner, or as markets with present-
    value prices.
    """
    alpha, delta, T = 0.33, 0.08, periods
    steady = (alpha / (1 / beta - 1 + delta)) ** (1 / (1 - alpha))
    discount = beta ** np.arange(T)
    model = equilib.Model("ramsey")
    first = model.parameter("first capital", steady * np.random.default_rng(seed).uniform(0.4, 0.6))
    begin = (lambda v: {"start": v}) if start else (lambda v: {})
    if form == "planner":
        planner = model.player("planner")
        c = planner.variable("consumption", T, lb=0, **begin(1))
        k = planner.variable("capital", T, lb=0, **begin(steady))
        used = np.concatenate([[first], k[:-1]])
        planner.maximize(discount @ np.log(c))
        planner.constrain("resources", c + k <= used**alpha + (1 - delta) * used)
        planner.constrain("bequest", k[-1] >= steady)
    else:
        c0 = steady**alpha - delta * steady
        p = model.variable("price", T, lb=0, **begin(discount / c0))
        k = model.variable("capital", T - 1, lb=0, **begin(steady))
        used, c = np.concatenate([[first], k]), discount / p
        model.pair(p, used**alpha + (1 - delta) * used - np.concatenate([k, [steady]]) - c)
        model.pair(k, p[:-1] - p[1:] * (alpha * k ** (alpha - 1) + 1 - delta))

    def exact():
        """Newton's method on the Euler equations, which hold no discount factors."""
        K = np.r_[first.value, np.full(T, steady)]
        for _ in range(30):
            C, gross = (
                K[:-1] ** alpha + (1 - delta) * K[:-1] - K[1:],
                alpha * K[:-1] ** (alpha - 1) + 1 - delta,
            )
            if C[0] <= 0:
                K[1:-1] = steady + (K[0] - steady) * 0.9 ** np.arange(1, T)
                continue
            bend = alpha * (alpha - 1) * K[1:-1] ** (alpha - 2)
            J = sp.diags(
                [
                    -beta * gross[2:] * gross[1:-1],
                    gross[1:] * (1 + beta) - beta * bend * C[:-1],
                    -np.ones(T - 2),
                ],
                [-1, 0, 1],
            )
            K[1:-1] -= sp.linalg.spsolve(J.tocsc(), C[1:] - beta * gross[1:] * C[:-1])
        return C

    def peer():
        o = ca.Opti()
        C, K = o.variable(T), o.variable(T)
        U = ca.vertcat(float(first.value), K[:-1])
        o.subject_to([C >= 0, K >= 0, U**alpha + (1 - delta) * U >= C + K, K[-1] >= steady])
        o.minimize(-ca.dot(ca.DM(discount), ca.log(C)))
        o.set_initial(C, 1), o.set_initial(K, steady)
        (answer,), seconds = ipopt(o, C)
        return answer, seconds

    return Case(
        model=model, peer=peer, answer=c, exact=exact, check=lambda sol: gap(sol.value(c), exact())
    )


def fisher(buyers=20, goods=20, rho=1.0, seed=0):
    """A Fisher market. Buyers with linear (rho = 1) or CES utility spend their budgets at prices
    that clear it.
    """
    rng = np.random.default_rng(seed)
    worth, money = rng.uniform(0.1, 1, (buyers, goods)), rng.uniform(1, 3, buyers)
    model = equilib.Model("fisher")
    grant = model.parameter("grant", 0.5)
    price, baskets = model.variable("price", goods, lb=0, start=1), []
    for i in range(buyers):
        buyer = model.player(f"buyer {i}")
        x = buyer.variable("basket", goods, lb=0, start=1 / buyers)
        buyer.maximize(worth[i] @ x if rho == 1 else (worth[i] @ x**rho) ** (1 / rho))
        buyer.constrain("budget", price @ x <= money[i] + grant * (i == 0))
        baskets.append(x)
    model.pair(price, 1 - sum(baskets))

    def peer():
        """The program of Eisenberg and Gale."""
        o = ca.Opti()
        x, u = o.variable(buyers, goods), o.variable(buyers)
        supply = ca.sum1(x).T <= 1
        o.subject_to([ca.vec(x) >= 0, supply, u == ca.sum2(worth * x**rho), u >= 0])
        o.minimize(-ca.dot(ca.DM(money + grant.value * (np.arange(buyers) == 0)), ca.log(u)) / rho)
        o.set_initial(x, 1 / buyers), o.set_initial(u, 1)
        (answer,), seconds = ipopt(o, o.dual(supply), bound_relax_factor=0)
        return answer, seconds

    return Case(
        model=model, peer=peer, answer=price, check=lambda sol: gap(sol.value(price), peer()[0])
    )
