"""Rows for models that are written one scalar statement at a time."""

import numpy as np

import equilib
from benchmarks.checks import require_close
from benchmarks.timing import peak_megabytes, race


def ramps(size, looped):
    """Follow a wish, with a limit on each step. Writing and deriving are timed, but no solve."""
    wish = np.random.default_rng(0).uniform(1, 2, size + 1)

    def call():
        player = (model := equilib.Model()).player("planner")
        x = player.variable("x", size + 1, lb=0)
        player.minimize(((x - wish) ** 2).sum())
        if looped:
            for i in range(size):
                player.constrain(f"ramp {i}", x[i + 1] - 0.9 * x[i] <= 0.3)
        else:
            player.constrain("ramp", x[1:] - 0.9 * x[:-1] <= 0.3)
        return model.problem()

    return call


def against_arrays():
    looped, whole = ramps(20_000, looped=True), ramps(20_000, looped=False)
    require_close(equilib.solve(looped()).x, equilib.solve(whole()).x, 1e-7)
    return *race(looped, whole), peak_megabytes()


def growth():
    return *race(ramps(20_000, looped=True), ramps(2000, looped=True)), peak_megabytes()


def rows():
    yield "writing and deriving 20,000 scalar constraints", "one vector constraint", against_arrays
    yield "writing and deriving 20,000 scalar constraints", "2,000 of them", growth
