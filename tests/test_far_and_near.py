"""The verdict where F fades far out, and where a system is at rest."""

import math

import numpy as np
import pytest
from scipy.special import expit

import equilib
from equilib import AffineVI, NonlinearVI, check
from tests.helpers import kkt_error
from tests.test_residue import matrices, with_residue

FADING = {
    "exp": (lambda x: -np.exp(-x), 800),
    "math.exp": (lambda x: [-math.exp(-x[0]) * math.log(x[0] - 1)], 800),
    "expit": (lambda x: expit(x) - 1, 40),
    "tanh": (lambda x: np.tanh(x) ** 2 - 1, 19.2),
    "gaussian": (lambda x: (x - 50) * np.exp(-((x - 50) ** 2)), 90),
    "shifted": (lambda x: -np.exp(1e6 - np.maximum(x, 1e6)), 1e6 + 746),
    "cancelling": (lambda x: x / (1 + x) - 1, 1e17),
}


@pytest.mark.parametrize("name", FADING)
@pytest.mark.parametrize(("unit", "further"), [(1, 1), (1e-3, 1), (1e6, 1), (1, 3), (1, 1e12)])
def test_a_zero_that_rounding_has_made_is_no_evidence(name, unit, further):
    F, far = FADING[name]
    problem, x = NonlinearVI(lambda x: F(x * unit), 1, lb=0), np.array([far * further / unit])
    assert problem.operator(x) == 0
    assert check(problem, x).worst == np.inf


@pytest.mark.parametrize(
    ("F", "x"),
    [
        (lambda x: np.minimum(x - 1, 0), 800),
        (lambda x: np.minimum(x - 1, 0) ** 3, 1.5),
        (lambda x: np.maximum(x - 9, 0) + np.minimum(x - 1, 0), 3),
        (lambda x: 1e12 + x - (1e12 + 1), 1),
        (lambda x: x**4 - 4 * x**3 + 6 * x**2 - 4 * x + 1, 1),
        (lambda x: 1 - np.exp(x), 0),
        (lambda x: np.exp(x) - 1, 1e-17),
        (lambda x: 0 * x, 5),
    ],
)
def test_a_true_zero_is_evidence_however_flat(F, x):
    assert check(NonlinearVI(F, 1, lb=0), [x]).worst == 0


def test_a_start_at_zero_may_lie_where_the_operator_has_faded():
    assert check(NonlinearVI(FADING["gaussian"][0], 1), [0]).worst == np.inf


def test_a_bound_may_hold_a_variable_whose_force_has_faded():
    assert check(NonlinearVI(lambda x: -np.exp(-x), 1, lb=0, ub=900), [900]).worst == 0
    assert check(NonlinearVI(lambda x: np.exp(-x), 1, lb=0, ub=900), [900]).worst == np.inf


def test_one_faded_equation_is_found_among_sound_ones():
    def F(x):
        return np.r_[x[0] - 1, np.minimum(x[1:4] - [1, 2, 3], 0), expit(x[4]) - 1]

    assert check(NonlinearVI(F, 5, lb=0), [1, 4, 4, 4, 500]).worst == np.inf


@pytest.mark.parametrize("large", [1e3, 1e7, 1e12])
def test_a_large_player_hides_no_price_on_a_slack_row(large):
    problem = AffineVI(2 * np.eye(2), [-2 * large, 0], A=[[0, 1], [-1, -1]], b=[1, 10 * large])
    assert check(problem, [large, 1], nu=[2, 0]).worst > 0.1
    assert check(problem, [large, 0]).worst == 0


def cart_at_a_wall(steps, speed, dt):
    """It wants to go on, and must end at rest. So it does next to nothing."""
    k, ones = np.arange(steps), np.tril(np.ones((steps, steps)))
    S, V = ones * (k[:, None] - k + 0.5) * dt * dt, ones * dt
    W, f = S.T @ S + V.T @ V + 0.1 * np.eye(steps), speed * V.sum(axis=0) - S.sum(axis=0)
    return AffineVI(W, f, A=-S, b=np.zeros(steps), G=V[-1:], h=[speed], lb=-1, ub=1)


@pytest.mark.parametrize("algorithm", ["auto", "pd-ipm", "log-ipm"])
@pytest.mark.parametrize("speed", [1e-30, 1e-16, -1e-16, 1e-14, 1e-12])
@pytest.mark.parametrize(("steps", "dt"), [(10, 0.2), (25, 0.05)])
def test_a_system_at_rest_is_solved(algorithm, speed, steps, dt):
    solution = equilib.solve(cart_at_a_wall(steps, speed, dt), algorithm)
    assert solution.solved
    assert abs(solution.x).max() < 1e-9


@pytest.mark.parametrize(("error", "passes"), [(1e-14, True), (1e-11, False)])
def test_only_rounding_residue_is_forgiven_at_rest(error, passes):
    problem = AffineVI(np.eye(2), [-1, 1], G=[[1, 0], [0, 1]], h=[0, 0])
    assert (check(problem, [error, 0], lam=[-1, 1]).worst <= 1e-8) == passes
    tiny = problem.replace(f=[-1e-14, 1e-14])  # Here 1e-14 is no residue.
    assert check(tiny, [1e-14, 0], lam=[0, 1e-14]).worst > 0.1


def degenerate(rng):
    """Sparse, monotone and partly linear. At the answer, many equations have no terms."""
    W, A, G, _ = matrices(rng)
    x = rng.random(n := len(W)) * (rng.random(n) < 0.4)
    slack = rng.random(n) * (rng.random(n) < 0.8) * abs(A).max(axis=1)
    f = A.T @ (rng.random(n) * (slack == 0)) + rng.random(n) * (rng.random(n) < 0.3) * (x == 0)
    vectors = {"f": f - W @ x, "b": slack - A @ x, "h": -G @ x, "lb": np.zeros(n)}
    return {"W": W, "A": A, "G": G, **vectors, "ub": np.full(n, 2.0)}


@pytest.mark.parametrize("names", ["A", "G", "W", "f"])
@pytest.mark.parametrize("seed", [2, 12])
def test_residue_in_the_data_of_equations_without_terms(names, seed):
    problem = AffineVI(**with_residue(degenerate(rng := np.random.default_rng(seed)), names, rng))
    solution = equilib.solve(problem, "pd-ipm")
    assert solution.solved
    assert kkt_error(problem, solution) <= 1e-8


@pytest.mark.parametrize(("small", "passes"), [(1e-12, False), (1e-15, True)])
def test_a_force_is_residue_only_if_it_is_tiny_and_lost_in_the_costs(small, passes):
    problem = AffineVI(np.diag([1, 0]), [-1, -small], A=[-1, -1], b=9, lb=0, ub=2)
    assert (check(problem, [1, 0]).worst <= 1e-8) == passes
    assert check(problem.replace(W=1e-9 * problem.W, f=[-1e-9, -small]), [1, 0]).worst > 0.1


@pytest.mark.parametrize("far", [1.7e9, 1e12, 1e16, 1e23])
def test_an_exact_jacobian_counts_only_as_far_as_the_operator_follows_it(far):
    problem = NonlinearVI(lambda x: np.sin(x) + 2, 1, jacobian=np.cos)
    assert check(problem, [far]).worst > 1e-6


@pytest.mark.parametrize("origin", [1e6, 1e8, 1.7e9])
def test_an_offset_excuses_no_error_in_a_nonlinear_operator(origin):
    def slope(x):
        return np.exp(x - origin)

    problem = NonlinearVI(lambda x: slope(x) - 2, 1, jacobian=slope)
    assert check(problem, [origin + np.log(2)]).worst <= 1e-8 < check(problem, [origin + 1]).worst
    assert check(NonlinearVI(slope, 1, jacobian=slope), [origin - 770]).worst == np.inf


@pytest.mark.parametrize("far", [1e10, 1e13, 1e15, 1e30])
def test_prices_that_cancel_hide_no_force(far):
    twice = {"G": [[1, 1], [2, 2]], "h": [-1, -2]}
    for problem in AffineVI(np.eye(2), [0, 0], **twice), NonlinearVI(np.sinh, 2, **twice):
        assert check(problem, [0.9, 0.1], lam=[2 * far, -far]).worst > 1e-3


def test_a_smaller_unknown_may_run_away_with_the_others():
    signs = np.array([1, -1, 1])
    problem = equilib.lcp(np.outer(signs, signs), [-2, -2, -3])
    assert check(problem, [2e7, 2e14 + 2e7 + 3, 2e14]).worst > 1e-3


@pytest.mark.parametrize("answer", [2e-6, 3e-5, 7e-5])
def test_rounding_in_one_term_of_the_operator_is_no_error(answer):
    problem = NonlinearVI(lambda x: x + ((1e2 + x) - 1e2) - 2 * answer, 1, jacobian=lambda x: [[2]])
    assert check(problem, [answer]).worst <= 1e-8 < check(problem, [answer + 1e-9]).worst
