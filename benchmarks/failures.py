"""Rows for models without an answer, each beside the solvable twin that it was made from."""

from functools import partial

import numpy as np

import equilib
from benchmarks import models, shapes
from benchmarks.checks import require
from benchmarks.timing import peak_megabytes, race
from equilib import problems


def _changed(problem, key, at, value):
    vector = getattr(problem, key).copy()
    vector[at] = value
    return problem.replace(**{key: vector})


def subsidy(count):
    game = problems.scenarios(count)
    return game, _changed(game, "f", 0, -6.0), "no_solution"


def weak_feeder(cars):
    return problems.ev_charging(cars), problems.ev_charging(cars, cap=0.2), "infeasible"


def unbalanced_bus(hours):
    game = problems.power(hours)
    return game, _changed(game, "h", -1, 100.0), "infeasible"


def flood(nodes):
    dams = shapes.reservoirs(nodes)
    return dams, _changed(dams, "h", 2 * nodes, -30.0), "infeasible"


def against_twin(make, size):
    twin, problem, status = make(size)
    require(equilib.solve(twin).solved, "the twin is not solved")
    require(equilib.solve(problem).status == status, f"the status is not {status}")
    calls = (partial(equilib.solve, each) for each in (problem, twin))
    return *race(*calls), peak_megabytes()


def infeasible_step(cars, horizon):
    first, *games = (game for _, game in models.Platoon(cars, horizon).closed_loop())
    rng, solver = np.random.default_rng(0), equilib.Solver(first)
    solver.solve()
    blocked = [
        game.b - 100 * (np.arange(len(game.b)) == rng.integers(len(game.b))) for game in games
    ]

    def steps(limits, status):
        for game, b in zip(games, limits, strict=True):
            solver.update(f=game.f, b=b)
            require(solver.solve().status == status, f"a step is not {status}")

    usual = partial(steps, [game.b for game in games], "solved")
    ours, theirs, ratio = race(partial(steps, blocked, "infeasible"), usual)
    return ours / len(games), theirs / len(games), ratio, peak_megabytes()


def rows():
    for work, make, *sizes in (
        ("scenarios({}), paid to build", subsidy, 40, 40_000),
        ("ev({}), too weak a feeder", weak_feeder, 50, 10_000),
        ("power({}), a bus out of balance", unbalanced_bus, 168),
        ("reservoirs({}), a flood", flood, 10_000),
    ):
        for size in sizes:
            yield work.format(size), "its solvable twin", partial(against_twin, make, size)
    yield "platoon(3, 10), an infeasible step", "a feasible step", partial(infeasible_step, 3, 10)
