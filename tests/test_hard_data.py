"""Affine problems in awkward units: tiny entries, offsets, dependent rows and small updates."""

from itertools import product

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import equilib
from equilib import AffineVI, problems
from tests.helpers import AFFINE, kkt_error
from tests.planted import Plan

RNGS = st.integers(0, 10**6).map(np.random.default_rng)
SECOND_ORDER = pytest.mark.parametrize("algorithm", ["auto", "pd-ipm", "log-ipm"])


def solved(problem, *methods, **options):
    solution = equilib.solve(problem, *methods, **options)
    assert solution.solved, solution.message
    return solution


@SECOND_ORDER
@given(RNGS, st.sampled_from([8, 20, 55]))
def test_tiny_entries(algorithm, rng, largest):
    plan = Plan.random(rng).with_tiny_entries(rng, largest)
    assert solved(plan.problem(), algorithm).x == pytest.approx(plan.x, abs=1e-6)


@SECOND_ORDER
@given(RNGS, st.sampled_from([1e5, 5e6, 1.7e9]))
def test_offsets(algorithm, rng, offset):
    plan = Plan.random(rng)
    plan = plan.moved(offset * (rng.random(len(plan.x)) < 0.8))
    assert abs(solved(plan.problem(), algorithm).x - plan.x).max() <= 1e-6 + 1e-12 * offset


@SECOND_ORDER
@given(RNGS)
def test_units_that_differ_by_twelve_orders(algorithm, rng):
    plan = Plan.random(rng)
    units = plan.units(rng, 6)
    assert units[0] * solved(plan.problem(units), algorithm).x == pytest.approx(plan.x, abs=1e-6)


@SECOND_ORDER
@given(RNGS)
def test_two_markets_of_very_different_size(algorithm, rng):
    plans = Plan.random(rng), Plan.random(rng)
    large, small = (plan.problem() for plan in plans)
    data = {k: scipy.linalg.block_diag(getattr(large, k), getattr(small, k)) for k in "WAG"}
    for key in ("f", "b", "h", "lb", "ub"):
        data[key] = np.r_[getattr(large, key), 1e-12 * getattr(small, key)]
    x = solved(AffineVI(**data), algorithm).x
    assert 1e12 * x[large.n :] == pytest.approx(plans[1].x, abs=1e-6)


@pytest.mark.parametrize("curve", [np.tan, np.sin, np.exp, np.sqrt])
@pytest.mark.parametrize(("terms", "points", "tol"), [(20, 1001, 1e-6), (30, 201, 1e-8)])
def test_a_polynomial_held_above_a_curve(curve, terms, points, tol):
    t, k = np.linspace(0, 1, points), np.arange(1, terms + 1)
    rows = np.vander(t, terms, increasing=True)
    x = solved(AffineVI(np.diag(1 / k), 1 / k, A=rows, b=-curve(t)), tol=tol).x
    slope = (x + 1) / k
    assert slope @ x - linprog(slope, -rows, -curve(t), bounds=np.c_[x - 1, x + 1]).fun <= 1e3 * tol


@pytest.mark.parametrize("algorithm", ["auto", "pd-ipm", "log-ipm", "douglas-rachford", "fbf"])
@pytest.mark.parametrize("tol", [1e-4, 1e-8])
@pytest.mark.parametrize(("origin", "room"), [(1.7e9, 30), (4.5e6, 59.9), (1.7e12, 55)])
def test_two_departures_in_unix_time(algorithm, tol, origin, room):
    problem = AffineVI(np.eye(2), [-origin] * 2, A=[-1, 1], b=-60, lb=origin, ub=origin + room)
    assert equilib.solve(problem, algorithm, tol=tol).status == "infeasible"
    x = solved(problem.replace(ub=origin + 90), algorithm, tol=tol).x
    assert x - origin == pytest.approx([0, 60], abs=0.05)


@pytest.mark.parametrize(
    ("algorithm", "step"),
    [*product(["auto", "log-ipm", "newton", "semismooth"], [1e-5, 1e-7, 1e-9]), ("fbs", 1e-7)],
)
def test_the_answer_follows_the_smallest_update(algorithm, step):
    builder = equilib.GameBuilder()
    for firm in range(4):
        builder.add_player(f"firm {firm}", p=5 * firm - np.linspace(200, 300, 30), B=1, C=1, lb=0)
    solver = equilib.Solver(game := builder.build(), algorithm)
    before, change = solver.solve().x, step * (np.arange(game.n) < 30)
    solver.update(f=game.f + change)
    expected = np.linalg.solve(game.W.toarray(), -change)  # Every firm sells in every hour.
    assert solver.solve().x - before == pytest.approx(expected, abs=0.01 * step)


def ring_market(hours, seed):
    """Generators on a ring of buses, with ramps. The balances, and their sum, are all rows."""
    rng, buses, hourly = np.random.default_rng(seed), 8, np.eye(hours)
    links = np.eye(buses) - np.roll(np.eye(buses), 1, axis=1)
    laplacian = links.T @ (rng.uniform(200, 2000, (buses, 1)) * links)
    balance = np.block([[np.eye(buses), -laplacian[:, 1:]], [np.ones(buses), np.zeros(buses - 1)]])
    load = rng.uniform(5, 30, (hours, buses))
    made = np.tile(np.arange(2 * buses - 1) < buses, hours)
    ramps = np.kron(np.diff(hourly, axis=0), np.eye(buses, 2 * buses - 1))
    return AffineVI(
        np.diag(0.1 * made),
        made * rng.uniform(10, 40, len(made)),
        A=np.r_[ramps, -ramps],
        b=np.full(2 * len(ramps), 12.0),
        G=np.kron(hourly, balance),
        h=-np.c_[load, load.sum(axis=1)].ravel(),
        lb=np.where(made, 0, -np.inf),
        ub=np.where(made, 60, np.inf),
    )


@pytest.mark.parametrize("algorithm", ["auto", "log-ipm", "newton"])
@pytest.mark.parametrize(("hours", "seed"), [(2, 0), (24, 0), (24, 1), (48, 2)])
def test_dependent_rows_get_small_prices_and_a_note(algorithm, hours, seed):
    problem = ring_market(hours, seed)
    solution = solved(problem, algorithm)
    least = np.linalg.lstsq(problem.G.T, problem.G.T @ solution.lam)[0]
    assert kkt_error(problem, solution) <= 1e-8
    assert abs(solution.lam).max() <= 3 * abs(least).max()
    assert any("not unique" in note for note in solution.notes)
    kept = np.arange(len(problem.h)) % 9 < 8
    independent = problem.replace(G=problem.G[kept], h=problem.h[kept])
    assert not any("unique" in note for note in solved(independent, algorithm).notes)


@pytest.mark.parametrize("algorithm", AFFINE)
def test_a_repeated_row_is_noted_by_every_method(algorithm):
    game = problems.harker().replace(G=[[1, 1], [3, 3]], h=[-10, -30])
    assert any("not unique" in note for note in solved(game, algorithm).notes)


@pytest.mark.parametrize("algorithm", ["fbs", "fbf", "douglas-rachford", "pd-ipm"])
def test_a_response_that_dies_away_can_be_solved(algorithm):
    W = 2.5 * np.eye(200) - np.eye(200, k=1) - np.eye(200, k=-1)
    x = solved(AffineVI(W, -np.eye(200)[0]), algorithm).x
    assert x == pytest.approx(0.5 ** np.arange(1, 201), abs=1e-8)
