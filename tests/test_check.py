"""The verdict on points that no solver of ours has made."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import equilib
from equilib import AffineVI, InvalidProblem, NonlinearVI, check, problems
from tests.helpers import AFFINE
from tests.planted import Plan

RNGS = st.integers(0, 10**6).map(np.random.default_rng)
CURVES = st.sampled_from([{}, {"curve": np.exp}, {"curve": np.exp, "slope": np.exp}])


@given(RNGS, CURVES, st.sampled_from([1e-7, 1e-4, 1e-1]))
def test_the_residuals_are_the_same_in_any_units(rng, curve, error):
    plan = Plan.random(rng)
    units, point = plan.units(rng, 6), plan.point()
    assert check(plan.problem(units, **curve), **plan.point(units)).worst <= 1e-10
    x = point["x"] + error * rng.choice([-1, 1], len(plan.x))
    plain = check(plan.problem(**curve), **point | {"x": x})
    scaled = check(plan.problem(units, **curve), **plan.point(units) | {"x": x / units[0]})
    assert error / 100 < plain.worst
    assert scaled == pytest.approx(plain, rel=1e-2, abs=1e-12)


@pytest.mark.parametrize("algorithm", AFFINE)
@pytest.mark.parametrize("limit", [2, None])
def test_it_is_the_test_behind_a_solution(algorithm, limit):
    game = problems.market(4)
    s = equilib.solve(game, algorithm, max_iter=limit)
    assert check(game, s.x, nu=s.nu, lam=s.lam) == s.residuals


@pytest.mark.parametrize("game", [problems.ev_charging(5), problems.traffic()], ids=repr)
def test_an_interior_point_near_the_answer_passes(game):
    s = equilib.solve(game)
    assert check(game, s.x + 1e-13, nu=s.nu + 1e-13, lam=s.lam).worst <= 1e-8


def test_bounds_and_signs_count():
    problem = AffineVI(np.eye(2), [1, -3], A=[1, 1], b=5, lb=0, ub=2)
    assert check(problem, [0, 2]).worst == 0
    assert check(problem, [-1e-13, 2 + 1e-13]).worst <= 1e-10
    assert check(problem, [-1, 3]).feasibility > 0.1
    assert check(problem, [0, 2], nu=[-1]).complementarity > 0.1
    assert check(problem, [np.nan, 2]).worst == np.inf


def test_bad_arguments():
    with pytest.raises(InvalidProblem, match="nu has length 2"):
        check(problems.harker(), [5, 9], nu=[0, 0])
    with pytest.raises(InvalidProblem, match="must be a VI"):
        check("harker", [5, 9])


@pytest.mark.parametrize("origin", [5e6, 1.7e9, 1.7e12])
@pytest.mark.parametrize("W", [np.eye(2), np.zeros((2, 2))])
def test_an_offset_hides_no_violation(origin, W):
    headway = AffineVI(W, -W @ [origin, origin], A=[-1, 1], b=-60)
    assert check(headway, [origin - 15, origin + 15], nu=[15 * W[0, 0]]).feasibility > 1e-4
    assert check(headway, [origin - 30, origin + 30], nu=[30 * W[0, 0]]).worst <= 1e-8
    total = headway.replace(A=[1, 1], b=-2 * origin - 60, lb=origin, ub=origin + 100)
    assert check(total, [origin + 20] * 2, nu=[20 * W[0, 0]]).feasibility > 1e-4
    assert check(total, [origin + 30] * 2, nu=[30 * W[0, 0]]).worst <= 1e-8


@pytest.mark.parametrize("far", 10.0 ** np.array([3, 6, 9, 12, 15, 18, 30, 60]))
def test_a_point_that_has_run_away_fails(far):
    W = np.array([[1.0, -1], [-1, 1]])
    assert check(AffineVI(W, [-1, -1]), [far, far]).worst > 1e-3
    assert check(NonlinearVI(lambda x: W @ x - 1, 2), [far, far]).worst > 1e-3
    twice = AffineVI(np.eye(2), [-1, -2], G=[[1, 1], [2, 2]], h=[-1, -2])
    assert check(twice, [0.5, 0.5], lam=[2 * far, -far]).worst > 1e-3


def test_a_ray_of_solutions_has_not_run_away():
    relative = NonlinearVI(lambda p: np.array([1 - 2 * p[1] / p[0], 2 - p[0] / p[1]]), 2, lb=0)
    assert check(relative, [2e20, 1e20]).worst <= 1e-12


def test_a_small_player_counts_beside_a_large_one():
    problem = AffineVI(np.eye(2), [-1e6, -1e-6], A=[-1, -1], b=1e7, lb=0)
    assert check(problem, [1e6, 1e-6]).worst == 0
    assert min(check(problem, [1e6, x]).worst for x in (0, 1.1e-6)) > 1e-2


def test_an_operator_that_underflows_has_no_zero():
    assert check(NonlinearVI(lambda x: -np.exp(-x), 1, lb=0), [800]).worst == np.inf
    assert check(NonlinearVI(lambda x: np.minimum(x - 1, 0), 1, lb=0), [800]).worst == 0


def test_rounding_inside_the_operator_is_no_error():
    problem = NonlinearVI(lambda x: np.exp(x) - 1 - 1e-10, 1)
    assert check(problem, [1e-10]).worst <= 1e-8 < check(problem, [1.01e-10]).worst
    assert check(NonlinearVI(lambda x: x - 1e-17, 1), [0]).worst > 0.1


@pytest.mark.parametrize(("h", "passes"), [(1e-15, True), (1e-13, False)])
def test_only_residue_is_forgiven_in_a_row_that_cannot_be_met(h, passes):
    problem = AffineVI(np.eye(2), [1, 1], G=[1, 1], h=h, lb=0)
    assert (check(problem, [0, 0]).worst == 0) == passes
    assert check(problem.replace(h=-h), [0, 0]).worst > 0.1
