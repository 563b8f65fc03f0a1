"""Markets for power and gas, each with an equivalent program."""

from types import SimpleNamespace as Case

import casadi as ca
import numpy as np

import equilib
from benchmarks.nonlinear.peer import gap, ipopt, meshed_network


def hobbs(nodes=30, firms=5, hours=4, seed=0, clean=False):
    """Cournot generators on a DC network, with a grid operator and an arbitrager (after Hobbs,
    2001).
    """
    rng = np.random.default_rng(seed)
    lines = meshed_network(nodes, rng)
    inc = np.zeros((len(lines), nodes))
    for k, (i, j) in enumerate(lines):
        inc[k, i], inc[k, j] = 1, -1
    flow_of_angle = rng.uniform(5, 15, len(lines))[:, None] * inc
    ptdf = np.zeros_like(inc)
    ptdf[:, 1:] = flow_of_angle[:, 1:] @ np.linalg.inv((inc.T @ flow_of_angle)[1:, 1:])
    if clean:  # The inverse leaves 1e-17 where 0 is meant.
        ptdf[abs(ptdf) < 1e-10] = 0
    limit = rng.uniform(60, 250, len(lines))[:, None]
    top = rng.uniform(80, 120, (nodes, 1)) * (1 + 0.3 * np.sin(np.arange(hours)))
    slope = rng.uniform(0.3, 0.8, (nodes, 1))
    units = max(2, nodes // firms)
    site = [np.eye(nodes)[:, rng.choice(nodes, units, replace=False)] for _ in range(firms)]
    cost, size = rng.uniform(10, 50, (firms, units)), rng.uniform(80, 300, (firms, units))

    model = equilib.Model("hobbs")
    tax = model.parameter("tax", 2.0)
    fee = model.variable("wheeling fee", (nodes, hours))
    gencos = [model.player(f"firm {f}") for f in range(firms)]
    sales = [p.variable("sales", (nodes, hours), lb=0) for p in gencos]
    made = [
        p.variable("output", (units, hours), lb=0, ub=size[f][:, None])
        for f, p in enumerate(gencos)
    ]
    arbitrager, grid = model.player("arbitrager"), model.player("grid")
    moved, carried = (
        arbitrager.variable("net sales", (nodes, hours)),
        grid.variable("delivery", (nodes, hours)),
    )
    price = top - slope * (sum(sales) + moved)
    for f, p in enumerate(gencos):
        p.maximize(
            ((price - fee) * sales[f]).sum()
            + (fee * (site[f] @ made[f])).sum()
            - ((cost[f] + tax) @ made[f]).sum()
        )
        p.constrain("balance", sales[f].sum(axis=0) == made[f].sum(axis=0))
    arbitrager.maximize(((model.given(price) - fee) * moved).sum())
    arbitrager.constrain("balance", moved.sum(axis=0) == 0)
    grid.maximize((fee * carried).sum())
    grid.constrain("forward", ptdf @ carried <= limit)
    grid.constrain("backward", ptdf @ carried >= -limit)
    model.pair(fee, carried - moved - sum(sales[f] - site[f] @ made[f] for f in range(firms)))

    def peer():
        o = ca.Opti()
        s = [o.variable(nodes, hours) for _ in range(firms)]
        g = [o.variable(units, hours) for _ in range(firms)]
        d, y = o.variable(nodes, hours), o.variable(nodes, hours)
        b = np.tile(slope, hours)
        J = ca.dot(ca.DM(b), d**2) / 2 - ca.dot(ca.DM(top), d)
        for f in range(firms):
            J += ca.dot(ca.DM(b), s[f] ** 2) / 2 + ca.sum2(ca.DM(cost[f] + tax.value).T @ g[f])
            o.subject_to(
                [
                    ca.vec(s[f]) >= 0,
                    o.bounded(0, ca.vec(g[f]), np.tile(size[f], hours)),
                    ca.sum1(s[f]) == ca.sum1(g[f]),
                ]
            )
        o.subject_to(
            [
                ca.vec(y - d + sum(ca.sparsify(ca.DM(site[f])) @ g[f] for f in range(firms))) == 0,
                ca.sum1(y) == 0,
            ]
        )
        o.subject_to(
            o.bounded(
                -np.tile(limit[:, 0], hours), ca.vec(ca.DM(ptdf) @ y), np.tile(limit[:, 0], hours)
            )
        )
        o.minimize(J)
        (demand,), seconds = ipopt(o, d)
        return top - slope * demand.reshape(nodes, hours), seconds

    return Case(
        model=model, peer=peer, answer=price, check=lambda sol: gap(sol.value(price), peer()[0])
    )


def gas(nodes=15, suppliers=4, years=2, seed=0):
    """Producers with Golombek costs, traders with partial market power, pipelines and seasonal
    storage (after Gabriel, Kiet and Zhuang, and Egging). Written as in GAMS: scalars in dicts,
    summed in loops.
    """
    rng = np.random.default_rng(seed)
    N, P = range(nodes), range(suppliers)
    days = {"summer": 183, "winter": 120, "peak": 62}
    T = [(y, s) for y in range(years) for s in days]
    links = meshed_network(nodes, rng)
    arcs = links + [(j, i) for i, j in links]
    into, out_of = ({n: [a for a in arcs if a[k] == n] for n in N} for k in (1, 0))
    home = rng.choice(nodes, suppliers, replace=False)
    well = rng.uniform(0.6, 1.4, suppliers) * 45 * nodes / suppliers  # mcm a day
    lin, gol, power = (
        rng.uniform(30, 70, suppliers),
        rng.uniform(10, 25, suppliers),
        rng.choice([0, 0.5, 1], suppliers),
    )
    tariff, pipe = ({a: rng.uniform(*r) for a in arcs} for r in ((3, 12), (40, 160)))
    base = rng.uniform(20, 60, nodes)
    swing = {"summer": 0.6, "winter": 1.2, "peak": 1.7}
    slope = {(n, t): 200 / 0.4 / (base[n] * swing[t[1]] * 1.02 ** t[0]) for n in N for t in T}
    top, stores, loss = 200 * (1 + 1 / 0.4), list(N)[::3], 0.02
    weight = {t: days[t[1]] * 0.95 ** t[0] for t in T}

    model = equilib.Model("gas")
    levy = model.parameter("levy", 1.0)
    wellhead = {(p, t): model.variable(f"wellhead[{p},{t}]") for p in P for t in T}
    toll = {(a, t): model.variable(f"toll[{a},{t}]", lb=0) for a in arcs for t in T}
    traders = {p: model.player(f"trader {p}") for p in P}
    buy = {(p, t): traders[p].variable(f"buy[{t}]", lb=0) for p in P for t in T}
    sell = {(p, n, t): traders[p].variable(f"sell[{n},{t}]", lb=0) for p in P for n in N for t in T}
    flow = {
        (p, a, t): traders[p].variable(f"flow[{a},{t}]", lb=0) for p in P for a in arcs for t in T
    }
    keepers = {n: model.player(f"storage {n}") for n in stores}
    put = {(n, t): keepers[n].variable(f"inject[{t}]", lb=0, ub=15) for n in stores for t in T}
    take = {(n, t): keepers[n].variable(f"extract[{t}]", lb=0, ub=30) for n in stores for t in T}
    price = {
        (n, t): top
        - slope[n, t] * (sum(sell[p, n, t] for p in P) + take.get((n, t), 0) - put.get((n, t), 0))
        for n in N
        for t in T
    }
    for p in P:
        producer = model.player(f"producer {p}")
        q = {t: producer.variable(f"output[{t}]", lb=0, ub=well[p]) for t in T}
        producer.maximize(
            sum(
                weight[t]
                * (
                    (wellhead[p, t] - lin[p] - levy - gol[p]) * q[t]
                    - gol[p] * (well[p] - q[t]) * np.log(1 - q[t] / well[p])
                )
                for t in T
            )
        )
        traders[p].maximize(
            sum(
                weight[t]
                * (
                    sum(
                        (power[p] * price[n, t] + (1 - power[p]) * model.given(price[n, t]))
                        * sell[p, n, t]
                        for n in N
                    )
                    - wellhead[p, t] * buy[p, t]
                    - sum((tariff[a] + toll[a, t]) * flow[p, a, t] for a in arcs)
                )
                for t in T
            )
        )
        for t in T:
            model.pair(wellhead[p, t], q[t] - buy[p, t])
            for n in N:
                supply = (1 - loss) * sum(flow[p, a, t] for a in into[n]) + (
                    buy[p, t] if n == home[p] else 0
                )
                traders[p].constrain(
                    f"balance[{n},{t}]",
                    supply == sell[p, n, t] + sum(flow[p, a, t] for a in out_of[n]),
                )
    for n in stores:
        keepers[n].maximize(
            sum(
                weight[t] * (model.given(price[n, t]) * (take[n, t] - put[n, t]) - 5 * put[n, t])
                for t in T
            )
        )
        for y in range(years):
            keepers[n].constrain(
                f"cycle[{y}]",
                sum(days[s] * (0.98 * put[n, (y, s)] - take[n, (y, s)]) for s in days) == 0,
            )
            keepers[n].constrain(
                f"volume[{y}]", sum(days[s] * take[n, (y, s)] for s in days) <= 2000
            )
    for a in arcs:
        for t in T:
            model.pair(toll[a, t], pipe[a] - sum(flow[p, a, t] for p in P))

    def peer():
        o, k = ca.Opti(), len(T)
        w, b = ca.DM([weight[t] for t in T]) / 365, ca.DM([[slope[n, t] for t in T] for n in N])
        net = ca.sparsify(
            ca.DM([[(1 - loss) * (a[1] == n) - (a[0] == n) for a in arcs] for n in N])
        )
        i, x = o.variable(len(stores), k), o.variable(len(stores), k)
        o.subject_to([o.bounded(0, ca.vec(i), 15), o.bounded(0, ca.vec(x), 30)])
        year = ca.DM([[days[t[1]] * (t[0] == y) for y in range(years)] for t in T])
        o.subject_to([ca.vec((0.98 * i - x) @ year) == 0, ca.vec(x @ year) <= 2000])
        d, used, J = ca.sparsify(ca.DM(np.eye(nodes)[:, stores])) @ (x - i), 0, 5 * ca.sum1(i)
        for p in P:
            q, s, f = o.variable(1, k), o.variable(nodes, k), o.variable(len(arcs), k)
            o.subject_to([o.bounded(0, ca.vec(q), well[p]), ca.vec(s) >= 0, ca.vec(f) >= 0])
            o.subject_to(ca.vec(net @ f + ca.sparsify(ca.DM(np.eye(nodes)[home[p]])) @ q - s) == 0)
            J += (lin[p] + levy.value + gol[p]) * q + gol[p] * (well[p] - q) * ca.log(
                1 - q / well[p]
            )
            J += ca.DM([tariff[a] for a in arcs]).T @ f + power[p] * ca.sum1(b * s**2) / 2
            d, used = d + s, used + f
        o.subject_to(ca.vec(used) <= np.tile([pipe[a] for a in arcs], k))
        o.minimize((J + ca.sum1(b * d**2 / 2 - top * d)) @ w)
        (answer,), seconds = ipopt(o, top - b * d, bound_relax_factor=0)
        return answer, seconds

    answer = np.stack([np.stack([price[n, t] for t in T]) for n in N])
    return Case(
        model=model, peer=peer, answer=answer, check=lambda sol: gap(sol.value(answer), peer()[0])
    )


def community(homes=10, hours=24, cone="squares", seed=0):
    """Homes with panels, batteries and inverters trade with neighbours, and buy at a price that
    rises with the total, under the transformer's limit on apparent power (after Belgioioso and
    others). `cone`: "squares" or "norm".
    """
    rng = np.random.default_rng(seed)
    t = np.arange(hours) % 24
    load = (
        rng.uniform(0.6, 1.4, (homes, 1))
        * (1 + 1.5 * np.exp(-((t - 19) ** 2) / 6))
        * rng.uniform(0.8, 1.2, (homes, hours))
    )
    sun = rng.uniform(0, 5, (homes, 1)) * np.maximum(0, np.cos((t - 13) * np.pi / 12))
    store, rating, trafo = rng.uniform(4, 12, homes), rng.uniform(1.2, 2.5, homes), 1.2 * homes
    tariff, slope = 0.2 + 0.08 * (t >= 17) * (t <= 21), 0.05 / homes
    edges = meshed_network(homes, rng)

    def inside(p, q, s):
        return p**2 + q**2 <= s**2 if cone == "squares" else np.sqrt(p**2 + q**2) <= s

    model = equilib.Model("community")
    wear = model.parameter("wear", 0.01)
    agents = [model.player(f"home {i}") for i in range(homes)]
    bought = [a.variable("import", hours) for a in agents]
    reactive = [a.variable("reactive", hours) for a in agents]
    trade = {i: {} for i in range(homes)}
    for i, j in edges:
        trade[i][j], trade[j][i] = (
            agents[i].variable(f"from {j}", hours, lb=-2, ub=2),
            agents[j].variable(f"from {i}", hours, lb=-2, ub=2),
        )
        model.shared(f"deal {i} {j}", trade[i][j] + trade[j][i] == 0)
    total = model.aggregate("total", sum(bought))
    for i, a in enumerate(agents):
        up, down = a.variable("charge", hours, lb=0), a.variable("discharge", hours, lb=0)
        level = a.variable("level", hours, lb=0, ub=store[i])
        a.constrain("battery", level == np.roll(level, 1) + 0.95 * up - down / 0.95)
        a.constrain("balance", bought[i] + sun[i] + down - up + sum(trade[i].values()) == load[i])
        a.constrain("inverter", inside(up - down, reactive[i], rating[i]))
        a.minimize(
            (tariff + slope * total) @ bought[i]
            + wear * (up + down).sum()
            + 0.002 * reactive[i] @ reactive[i]
            + 0.005 * sum(x @ x for x in trade[i].values())
        )
    model.shared("transformer", inside(total, 0.4 * load.sum(axis=0) - sum(reactive), trafo))

    def peer():
        o = ca.Opti()
        b, r, up, down, level = (o.variable(homes, hours) for _ in range(5))
        x, P, Q = o.variable(len(edges), hours), o.variable(1, hours), o.variable(1, hours)
        inc = ca.sparsify(ca.DM([[(n == i) - (n == j) for i, j in edges] for n in range(homes)]))
        o.subject_to(
            [
                ca.vec(up) >= 0,
                ca.vec(down) >= 0,
                o.bounded(0, ca.vec(level), np.tile(store, hours)),
                o.bounded(-2, ca.vec(x), 2),
            ]
        )
        o.subject_to(
            ca.vec(level - ca.horzcat(level[:, -1], level[:, :-1]) - 0.95 * up + down / 0.95) == 0
        )
        o.subject_to(
            [
                ca.vec(b + sun + down - up + inc @ x - load) == 0,
                ca.vec((up - down) ** 2 + r**2) <= np.tile(rating**2, hours),
            ]
        )
        o.subject_to(
            [
                ca.sum1(b) == P,
                0.4 * load.sum(axis=0)[None, :] - ca.sum1(r) == Q,
                trafo**2 >= P**2 + Q**2,
            ]
        )
        o.minimize(
            P @ tariff
            + slope * (ca.sumsqr(P) + ca.sumsqr(b)) / 2
            + float(wear.value) * ca.sum1(ca.vec(up + down))
            + 0.002 * ca.sumsqr(r)
            + 0.01 * ca.sumsqr(x)
        )
        (answer,), seconds = ipopt(o, P)
        return answer, seconds

    return Case(
        model=model, peer=peer, answer=total, check=lambda sol: gap(sol.value(total), peer()[0])
    )
