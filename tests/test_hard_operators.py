"""Nonlinear operators that fade or steepen, far starts, and benchmarks."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import fsolve

import equilib
from equilib import NonlinearVI
from equilib.algorithms import Semismooth
from tests.helpers import LINSOLVERS
from tests.planted import Plan

RNGS = st.integers(0, 10**6).map(np.random.default_rng)


def answer(problem, *methods, **options):
    solution = equilib.solve(problem, *methods, **options)
    assert solution.solved, solution.message
    return solution.x


@given(RNGS, st.sampled_from([0.5, 1, 3, 8]), st.sampled_from([1e-3, 1, 1e4, 1e8]))
def test_alpha_fair_shares(rng, alpha, capacity):
    weights = rng.uniform(1, 3, rng.integers(2, 7))
    link = {"A": -np.ones(len(weights)), "b": capacity, "lb": 0}
    shares = weights ** (1 / alpha)
    x = answer(NonlinearVI(lambda x: -weights / x**alpha, len(weights), **link))
    assert x == pytest.approx(capacity * shares / shares.sum(), rel=1e-6)


@pytest.mark.parametrize("budget", [10, 100, 600])
@pytest.mark.parametrize("ratio", [1.5, 5, 100])
def test_exponential_utility(budget, ratio):
    x = answer(NonlinearVI(lambda x: -np.exp(-x) * [1, ratio], 2, A=[-1, -1], b=budget, lb=0))
    assert x == pytest.approx(budget / 2 + np.log(ratio) * np.array([-0.5, 0.5]), rel=1e-7)


@given(RNGS, st.sampled_from([0, 0.1, 3, 10, 30]))
def test_a_steep_exponential(rng, factor):
    x = rng.uniform(0.5, 5, rng.integers(1, 12))
    problem = NonlinearVI(lambda v: np.exp(3 * v) - np.exp(3 * x), len(x), lb=0)
    assert answer(problem, start=factor * x) == pytest.approx(x, rel=1e-7)


@settings(max_examples=20)
@given(RNGS, st.sampled_from([2, 8, 16]))
def test_a_high_power(rng, power):
    x = rng.uniform(1, 10, 5) * 10 ** rng.uniform(-2, 4)
    assert answer(NonlinearVI(lambda v: v**power - x**power, 5, lb=0)) == pytest.approx(x, rel=1e-7)


@given(RNGS, st.sampled_from([None, np.exp]))
def test_units_that_differ_by_twelve_orders(rng, slope):
    plan = Plan.random(rng)
    units = plan.units(rng, 6)
    start = (plan.x + rng.standard_normal(len(plan.x))) / units[0]
    x = answer(plan.problem(units, np.exp, slope), start=start)
    assert units[0] * x == pytest.approx(plan.x, abs=1e-6)


@given(RNGS, st.sampled_from([1e4, 5e6, 1.7e9]))
def test_offsets(rng, offset):
    plan = Plan.random(rng).moved(offset)
    x = answer(plan.problem(curve=np.sinh, slope=np.cosh), start=plan.x + 1)
    assert abs(x - plan.x).max() <= 1e-6 + 1e-12 * offset


@pytest.mark.parametrize("algorithm", ["newton", "semismooth"])
@given(RNGS)
def test_rounding_noise_in_the_jacobian(algorithm, rng):
    plan = Plan.random(rng)
    problem = plan.problem(curve=np.exp, slope=np.exp)
    noise = 1e-16 * rng.standard_normal((problem.n,) * 2)
    limits = {key: getattr(problem, key) for key in ("A", "b", "G", "h", "lb", "ub")}
    noisy = NonlinearVI(
        problem.operator, problem.n, jacobian=lambda x: problem.jacobian(x) + noise, **limits
    )
    assert answer(noisy, algorithm) == pytest.approx(plan.x, abs=1e-6)


def hock_schittkowski_34(v):
    (x1, x2, x3), (u1, u2, u3, u4, u5) = v[:3], v[3:]
    gradient = [u1 * np.exp(x1) + u3 - 1, u2 * np.exp(x2) - u1 + u4, u5 - u2]
    return np.r_[gradient, x2 - np.exp(x1), x3 - np.exp(x2), 100 - x1, 100 - x2, 10 - x3]


@pytest.mark.parametrize("start", [0, 1, 10, 30, 100, 300])
def test_a_far_start_is_solved_or_says_so(start):
    problem = equilib.mcp(hock_schittkowski_34, np.zeros(8), np.inf)
    solution = equilib.solve(problem, start=np.full(8, start))
    assert solution.solved or start > 10
    if solution.solved:
        assert solution.x[:3] == pytest.approx([np.log(np.log(10)), np.log(10), 10])


def two_sectors(z, workers):
    """CES sectors that hire labour and capital, at a rent of 1. The benchmark has 16 workers."""
    price, made, labour, capital, bought = z[:10].reshape(5, 2)
    (wage, income), share, sigma = z[10:], np.array([9 / 12, 7 / 21]), 0.75
    return np.r_[
        share * wage ** (1 - sigma) + 1 - share - price ** (1 - sigma),
        made - bought,
        labour * wage**sigma - share * made * price**sigma,
        capital - (1 - share) * made * price**sigma,
        np.array([12, 21]) / 33 * income - price * bought,
        workers - labour.sum(),
        income - wage * workers - 17,
    ]


BENCHMARK = np.array([1, 1, 12, 21, 9, 7, 3, 14, 12, 21, 1, 33.0])


@pytest.mark.parametrize("workers", [2, 12, 16, 40, 120])
@pytest.mark.parametrize("floor", [0, 1e-6, -np.inf])
def test_a_shock_leads_to_the_equilibrium_near_the_benchmark(workers, floor):
    expected = BENCHMARK
    for stage in np.geomspace(16, workers, 30):
        expected = fsolve(two_sectors, expected, args=stage)
    problem = equilib.mcp(lambda z: two_sectors(z, workers), floor, np.inf, n=12)
    assert answer(problem, start=BENCHMARK) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("linsolver", LINSOLVERS)
def test_semismooth_works_with_every_linear_solver(linsolver):
    problem = equilib.mcp(lambda z: two_sectors(z, 12), 0, np.inf, n=12)
    x = answer(problem, "semismooth", linsolver, start=BENCHMARK)
    assert abs(two_sectors(x, 12)).max() <= 1e-9 < 1 < x.min()


@pytest.mark.parametrize("root", [1, 2, 3])
def test_a_start_picks_the_solution_beside_it(root):
    problem = NonlinearVI(lambda x: (x - 1) * (x - 2) * (x - 3), 1, lb=0)
    assert answer(problem, start=[root + 0.1]) == pytest.approx([root])


@pytest.mark.parametrize(
    ("F", "start"),
    [
        (lambda x: (1 - x) ** 4 - 0 * x, [0.9]),
        (lambda x: np.array([x[0] ** 2, x[1]]), [1, 1]),
        (lambda x: np.array([x[1] - x[0], -x[1]]), [2, 4]),
        (lambda x: np.array([x[1] - 1, x[0]]), [0.9, 0.1]),
    ],
)
def test_singular_solutions(F, start):
    x = answer(equilib.mcp(F, np.zeros(len(start)), np.inf), start=start)
    assert abs(np.minimum(x, F(x))).max() <= 1e-8


def test_a_failure_is_cheap_and_gives_each_reason():
    calls = []

    def F(x):
        calls.append(1)
        return x * x + 1

    problem = NonlinearVI(F, 3, jacobian=lambda x: np.diag(2 * x))
    solution = equilib.solve(problem, start=[1, 2, 3])
    assert not solution.solved
    assert "semismooth is stuck" in solution.message
    assert "newton" in solution.message
    assert len(calls) < 5000
    once = equilib.solve(problem, Semismooth(restarts=False), start=[1, 2, 3])
    assert once.iterations < equilib.solve(problem, "semismooth", start=[1, 2, 3]).iterations


@pytest.mark.parametrize("seed", range(10, 22))
def test_roads_with_connectors_of_huge_capacity(seed):
    rng, nodes = np.random.default_rng(seed), np.arange(1, 10).reshape(3, 3)
    ends = np.r_[np.c_[nodes[:, :2].ravel(), nodes[:, 1:].ravel()], np.c_[np.r_[1:7], np.r_[4:10]]]
    tail, head = np.r_[ends, ends[:, ::-1]].T
    capacity, minutes = rng.choice([600, 1800, 99999], 24), rng.integers(1, 7, 24)
    trips = {tuple(rng.permutation(9)[:2] + 1): rng.uniform(100, 1000) for _ in range(8)}
    roads = equilib.problems.Wardrop(equilib.problems.Network(tail, head, capacity, minutes), trips)
    assert roads.relative_gap(answer(roads, "newton")) <= 1e-8
