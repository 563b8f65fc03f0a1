"""Rounding leaves 1e-17 where zero is meant. That must not steer the scaling."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import equilib
from equilib import AffineVI
from equilib.kkt.box_vi import BoxVI
from tests.helpers import kkt_error


def matrices(rng):
    """W, A and G, and which variables have curvature."""
    n = rng.integers(10, 50)

    def rows(count):
        kept = (rng.random((count, n)) < 3 / n) | np.eye(n, dtype=bool)[rng.permutation(n)[:count]]
        return rng.standard_normal((count, n)) * kept * 10 ** rng.uniform(-1, 1, (count, 1))

    curved, K = rng.random(n) < rng.choice([0.2, 1]), rows(n)
    W = (np.eye(n) + (K - K.T) / abs(K).max()) * np.outer(curved, curved)
    return W, rows(n), rows(n // 4), curved


def feasible(rng):
    """Sparse and monotone, partly linear, with rows in various units."""
    W, A, G, curved = matrices(rng)
    x = rng.uniform(1, 2, n := len(W))
    f = rng.standard_normal(n) * (~curved | (np.arange(n) % 5 == 0))
    b = rng.random(n) * abs(A).max(axis=1) - A @ x
    return {"W": W, "A": A, "G": G, "f": f, "b": b, "h": -G @ x, "lb": 1, "ub": 2}


def with_residue(data, names, rng):
    def filled(array):
        size = abs(array).max() * 10 ** rng.uniform(-19, -15.5, array.shape)
        return np.where(array == 0, size * rng.choice([-1, 1], array.shape), array)

    return data | {name: filled(data[name]) for name in names}


@given(st.integers(0, 10**6), st.sampled_from(["A", "G", "W", "f", "WAGf"]))
def test_residue_moves_neither_the_units_nor_the_iterations(seed, names):
    data = feasible(rng := np.random.default_rng(seed))
    problems = AffineVI(**data), AffineVI(**with_residue(data, names, rng))
    clean, noisy = (equilib.solve(problem, "pd-ipm") for problem in problems)
    assert kkt_error(problems[0], noisy) < 1e-7
    assert noisy.iterations <= clean.iterations + 3
    units = [BoxVI(problem, None).unit[: len(data["f"])] for problem in problems]
    assert abs(np.log2(units[0] / units[1])).max() < 0.5


def radial_market(buses, rng):
    """A dispatch on a tree with a few loops. Most distribution factors of a tree's line are 0."""
    ends = [(k, rng.integers(k)) for k in range(1, buses)] + [(0, 5), (2, 7), (3, 9)]
    incidence = np.array([np.eye(buses)[i] - np.eye(buses)[j] for i, j in ends])[:, 1:]
    flows = rng.uniform(5, 15, (len(ends), 1)) * incidence
    ptdf = flows @ np.linalg.inv(incidence.T @ flows)
    same, zero = np.eye(buses), np.zeros((len(ends), 2 * buses + 1))
    # The variables are what each bus makes, uses and injects.
    return ptdf, lambda factors: AffineVI(
        np.diag(np.repeat([0, 0.5, 0], buses)),
        np.r_[np.linspace(10, 50, buses), np.linspace(-80, -120, buses), np.zeros(buses)],
        A=np.r_[np.c_[zero, factors], np.c_[zero, -factors]],
        b=np.full(2 * len(ends), 60.0),
        G=np.r_[np.c_[same, -same, -same], [np.repeat([0, 0, 1], buses)]],
        h=np.zeros(buses + 1),
        lb=np.repeat([0, 0, -np.inf], buses),
        ub=np.repeat([200, np.inf, np.inf], buses),
    )


@pytest.mark.parametrize("seed", range(3))
def test_distribution_factors_from_an_inverse(seed):
    ptdf, market = radial_market(100, np.random.default_rng(seed))
    residue = (ptdf != 0) & (abs(ptdf) < 1e-12)
    assert residue.any()
    clean, noisy = (equilib.solve(market(factors)) for factors in (ptdf * ~residue, ptdf))
    assert kkt_error(market(ptdf), noisy) < 1e-8
    assert noisy.iterations <= clean.iterations + 3


@pytest.mark.parametrize("algorithm", ["auto", "pd-ipm"])
@pytest.mark.parametrize("scale", [1e-280, 1e-300, 1e-317])
def test_a_loop_that_has_come_to_rest_goes_on_through_underflow(algorithm, scale):
    game = equilib.problems.dense(10, sigma=0.1)
    problem = equilib.AffineVI(game.W, scale * game.f, lb=-1, ub=1)
    solution = equilib.solve(problem, algorithm)
    assert solution.solved
    assert solution.x == pytest.approx(-scale * np.linalg.solve(game.W, game.f), abs=1e-289)
