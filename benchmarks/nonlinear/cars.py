"""Cars that must keep apart."""

from types import SimpleNamespace as Case

import casadi as ca
import numpy as np

import equilib
from benchmarks.nonlinear.peer import ipopt


def cars(count=3, horizon=20, scene="merge", form="states", guess=True, seed=0):
    """Unicycles that merge or cross without touching (after ALGAMES). `form` is "states" (states
    are variables, tied by equalities) or "rollout" (only the controls are, as in DGSQP and the
    platoon tutorial).
    """
    rng = np.random.default_rng(seed)
    H, dt, apart = horizon, 3.0 / horizon, 3.0
    if scene == "merge":  # x, y, heading, speed
        x0 = np.array([[-4.0 * i, -3.5 * (i % 2), 0, 10 + 0.7 * i] for i in range(count)])
        x0[1::2, 0] += 3.0
        lanes = [(0.0, 0.0)] * count  # Heading, and offset to the left.
    else:
        turn = np.pi / 2 * np.arange(count)
        back = 12 + 8 * (np.arange(count) // 4)
        x0 = np.c_[
            -back * np.cos(turn) + 1.75 * np.sin(turn),
            -back * np.sin(turn) - 1.75 * np.cos(turn),
            turn,
            np.full(count, 8.0),
        ]
        lanes = [(a, -1.75) for a in turn]
    x0 += rng.uniform(-1, 1, x0.shape) * [0.4, 0.4, 0.02, 0.5]
    speed = x0[:, 3].copy()

    def step(x, u, m=np):
        return [
            x[0] + dt * x[3] * m.cos(x[2]),
            x[1] + dt * x[3] * m.sin(x[2]),
            x[2] + dt * u[0],
            x[3] + dt * u[1],
        ]

    def stage(i, x, u, v):
        heading, offset = lanes[i]
        left = x[1] * np.cos(heading) - x[0] * np.sin(heading)
        return dt * (
            (left - offset) ** 2
            + 10 * (x[2] - heading) ** 2
            + (x[3] - v) ** 2
            + 10 * u[0] ** 2
            + u[1] ** 2
        )

    def coast(x):
        path = [x]
        for _ in range(H):
            path.append(step(path[-1], [0, 0]))
        return np.array(path[1:]).T

    model = equilib.Model("cars")
    now, hurry = model.parameter("state", x0), model.parameter("hurry", 0.5)
    X, U = [], []
    for i in range(count):
        car = model.player(f"car {i}")
        u = car.variable("control", (2, H), lb=[[-0.8], [-5]], ub=[[0.8], [3]])
        if form == "states":
            x = car.variable("state", (4, H), **({"start": coast(x0[i])} if guess else {}))
            car.constrain(
                "dynamics",
                x == np.stack(step(np.concatenate([now[i][:, None], x[:, :-1]], axis=1), u)),
            )
        else:
            path = [now[i]]
            for t in range(H):
                path.append(np.stack(step(path[-1], u[:, t])))
            x = np.stack(path[1:], axis=1)
        car.minimize(stage(i, x, u, speed[i] + hurry * (i == 0)).sum())
        X.append(x), U.append(u)
    pairs = [(i, j) for i in range(count) for j in range(i)]
    for i, j in pairs:  # The first position follows from the present state, so it is left out.
        model.shared(f"apart {i} {j}", ((X[i][:2, 1:] - X[j][:2, 1:]) ** 2).sum(axis=0) >= apart**2)

    def program(movers, states, controls):
        o, paths, J = ca.Opti(), list(states), 0
        for i in movers:
            x, u = o.variable(4, H), o.variable(2, H)
            before, rows = ca.horzcat(now.value[i], x[:, :-1]), ca.vertsplit
            o.subject_to(ca.vec(x - ca.vertcat(*step(rows(before), rows(u), ca))) == 0)
            o.subject_to([o.bounded(-0.8, u[0, :], 0.8), o.bounded(-5, u[1, :], 3)])
            o.set_initial(x, states[i]), o.set_initial(u, controls[i])
            J, paths[i] = (
                J + ca.sum2(stage(i, rows(x), rows(u), speed[i] + float(hurry.value) * (i == 0))),
                x,
            )
        for i, j in pairs:
            if i in movers or j in movers:
                o.subject_to(ca.sum1((paths[i][:2, 1:] - paths[j][:2, 1:]) ** 2) >= apart**2)
        o.minimize(J)
        return o, J

    def check(sol):
        """What any car gains by its own local best response in IPOPT."""
        states, controls, gains = [sol.value(x) for x in X], [sol.value(u) for u in U], []
        for i in range(count):
            (best,), _ = ipopt(*program([i], states, controls), mu_init=1e-6, bound_push=1e-8)
            gains.append(abs(sol.costs[f"car {i}"] - best) / (1 + best))
        return float(max(gains))

    def peer():
        """The costs are separate, so the variational equilibria are the KKT points of their sum."""
        (total,), seconds = ipopt(
            *program(range(count), [coast(x) for x in now.value], [np.zeros((2, H))] * count)
        )
        return total, seconds

    def advance(sol):
        now.value = np.array([step(now.value[i], sol.value(U[i])[:, 0]) for i in range(count)])

    total = sum(stage(i, X[i], U[i], speed[i] + hurry * (i == 0)).sum() for i in range(count))
    return Case(
        model=model, check=check, peer=peer, answer=total, advance=advance, X=X, U=U, now=now
    )
