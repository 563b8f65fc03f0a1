"""Proofs that there is no solution: where they come from, and how little they name."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

from equilib import AffineVI, Solver, problems, solve
from equilib.driver.stalls import StallDetector
from equilib.kkt.points import Point
from equilib.verdict.certificates import certify
from equilib.verdict.residuals import Residuals
from equilib.verdict.termination import Judge
from tests.helpers import full
from tests.planted import Plan
from tests.test_verdicts import check_certificate, made_infeasible, unsolvable


@pytest.fixture
def no_general_program(monkeypatch):
    def refuse(*_):
        raise AssertionError("It came to the last resort.")

    monkeypatch.setattr("equilib.driver.infeasibility.find_certificate", refuse)


def changed(problem, key, at, value):
    vector = getattr(problem, key).copy()
    vector[at] = value
    return problem.replace(**{key: vector})


def proved(problem, status, *methods, **options):
    solution = solve(problem, *methods, **options)
    assert solution.status == status
    check_certificate(problem, solution)
    return solution


def named(problem, proof):
    """The constraints in a proof, as rows R x + r >= 0; an equality on the side that matters."""
    sign, same = np.sign(proof.lam), np.eye(problem.n)
    R = np.r_[full(problem.A), sign[:, None] * full(problem.G), same, -same]
    r = np.r_[problem.b, sign * problem.h, -problem.lb, problem.ub]
    used = np.r_[proof.nu, proof.lam, proof.nu_lb, proof.nu_ub] != 0
    return R[used], r[used]


def can_be_met(R, r):
    return linprog(np.zeros(R.shape[1]), -R, r, bounds=(None, None)).status == 0


@pytest.mark.usefixtures("no_general_program")
@pytest.mark.parametrize("algorithm", ["auto", "pd-ipm", "log-ipm"])
@pytest.mark.parametrize("seed", range(6))
def test_iterates_give_a_conflict_with_nothing_to_spare(algorithm, seed):
    rng = np.random.default_rng(seed)
    problem = made_infeasible(Plan.random(rng).problem(), rng)
    R, r = named(problem, proved(problem, "infeasible", algorithm).certificate)
    assert not can_be_met(R, r)
    assert all(can_be_met(np.delete(R, i, 0), np.delete(r, i)) for i in range(len(r)))


@pytest.mark.usefixtures("no_general_program")
@pytest.mark.parametrize("algorithm", ["auto", "pd-ipm", "log-ipm", "douglas-rachford", "fbf"])
@pytest.mark.parametrize("seed", range(3))
def test_iterates_give_a_direction(algorithm, seed):
    proved(unsolvable(np.random.default_rng(seed)), "no_solution", algorithm)


@pytest.mark.usefixtures("no_general_program")
@pytest.mark.parametrize("spare", [0.0, 1.0])
def test_only_the_firm_that_is_paid_to_build_is_named(spare):
    game = problems.scenarios(100)
    game = changed(game.replace(b=game.b - spare), "f", 101, -6.0)
    solution = proved(game, "no_solution")
    assert np.flatnonzero(solution.certificate.direction).tolist() == [101]
    assert solution.iterations < 20


@pytest.mark.usefixtures("no_general_program")
def test_dependent_rows_of_other_hours_are_not_named():
    solution = proved(changed(problems.power(6, buses=8), "h", -1, 100.0), "infeasible")
    assert np.count_nonzero(solution.certificate.lam) == 8 + 4
    assert solution.iterations < 20


@pytest.mark.usefixtures("no_general_program")
@pytest.mark.parametrize("linked", [False, True])
def test_one_of_many_equal_conflicts_is_named(linked):
    """Each need exceeds its plants' capacity: its own two, or the two that serve all."""
    count = 400
    plants = np.ones((count, 2)) if linked else sp.kron(sp.eye_array(count), np.ones((1, 2)))
    width = plants.shape[1]
    budget = sp.kron(sp.eye_array(width // 2), np.ones((1, 2)))
    A = sp.block_array([[sp.csr_array(plants), -sp.eye_array(count)], [-budget, None]])
    b, lb = np.r_[np.zeros(count), np.ones(width // 2)], np.r_[np.zeros(width), np.full(count, 2)]
    problem = AffineVI(sp.eye_array(len(lb)), np.zeros(len(lb)), A=A, b=b, lb=lb)
    assert len(named(problem, proved(problem, "infeasible").certificate)[1]) == 3


@pytest.mark.usefixtures("no_general_program")
def test_rows_that_presolve_set_aside_are_named():
    A, b = [[2, 0, 0], [0, -1, 0], [-1, 1, -1], [1, -1, 1], [0, 0, 3]], [-4, 1, 0, 0, 0]
    problem = AffineVI(np.eye(3), np.ones(3), A=A, b=b)
    assert np.flatnonzero(proved(problem, "infeasible", "pd-ipm").certificate.nu).tolist() == [
        0,
        1,
        2,
        4,
    ]


@pytest.mark.parametrize("seed", range(5))
def test_an_infeasible_step_is_proved_by_the_pivots(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((12, 6)), rng.random(12)
    solver = Solver(AffineVI(np.eye(6), rng.standard_normal(6), A=A, b=b, lb=-1, ub=1))
    first = solver.solve()
    solver.update(b=b - 3)
    step = solver.solve()
    assert (step.status, step.algorithm, step.factorizations) == ("infeasible", "lemke", 0)
    check_certificate(solver.problem, step)
    solver.update(b=b)
    again = solver.solve()
    assert again.iterations == 0
    assert again.x == pytest.approx(first.x)


@pytest.mark.parametrize(("gap", "status"), [(1e-5, "solved"), (1e-1, "infeasible")])
def test_pivots_leave_a_conflict_within_the_tolerance_alone(gap, status):
    problem = AffineVI(np.eye(2), [1, 1], A=[1, 1], b=-2 - gap, ub=1)
    assert solve(problem, tol=1e-3).status == status


@pytest.mark.parametrize("cost", [0, 1])
@pytest.mark.parametrize(("gap", "is_conflict"), [(1e-15, False), (1e-6, True)])
def test_a_conflict_must_rest_on_more_than_residue(gap, is_conflict, cost):
    A = [[1, -1, 0], [0, 1, -1], [-1, 0, 1]]
    problem = AffineVI(np.eye(4), [0, 0, 0, cost], A=np.c_[A, np.zeros(3)], b=[-gap, 0, 0])
    assert (solve(problem).status == "infeasible") == is_conflict


@pytest.mark.parametrize("seed", [2, 25, 85, 103])
def test_a_conflict_beside_a_large_offset(seed):
    """It shows only from a new origin, and a point that hides it is no start for a direction."""
    rng = np.random.default_rng(seed)
    plan = Plan.random(rng)
    plan = plan.moved(10.0 ** (6 + seed % 4) * (rng.random(len(plan.x)) < 0.8))
    assert solve(made_infeasible(plan.problem(), rng), "pd-ipm").status == "infeasible"


def test_a_conflict_that_a_far_answer_hides():
    A, b = [[1, -1, 0], [-1, 1, 0], [0, 0, 1]], [-1, 0.99, 1]
    problem = AffineVI(1e-6 * np.eye(3), [-1, -1, -1.11], A=A, b=b)
    proved(problem, "infeasible", "pd-ipm", tol=1e-2)


def test_a_stalled_run_is_searched_at_the_users_limit():
    problem = AffineVI(np.eye(2), [1, 1], A=[[1, 1], [-1, -1]], b=[-1.001, 1])
    statuses = [solve(problem, "fbs", max_iter=limit).status for limit in (100, 1500)]
    assert statuses == ["max_iter", "infeasible"]


@pytest.mark.parametrize(
    ("norm", "error", "expected"),
    [
        (lambda k: 1e10, 1.0, 1),  # It has run away already.
        (lambda k: k, 1.0, 11),  # It grows.
        (lambda k: 1.0, 1.0, 41),  # It only stalls, for long.
        (lambda k: k, 1e-6, 41),  # It is nearly solved, so growth says little.
        (lambda k: k, 1e-9, None),
    ],
)
def test_when_a_run_suggests_that_there_is_no_solution(norm, error, expected):
    stalls, errors, none = StallDetector(10, 0), Residuals(error, error, error), np.empty(0)

    def suggests(k):
        stalls.observe(Point(none, none, none, errors, errors, norm(k)), k)
        return stalls.suggests_no_solution

    assert next(filter(suggests, range(1, 100)), None) == expected


@pytest.mark.parametrize("seed", range(4))
def test_lemkes_first_ray_is_the_proof(seed, monkeypatch):
    monkeypatch.delattr("equilib.driver.infeasibility.CertificateSearch.run")
    rng = np.random.default_rng(seed)
    program = AffineVI(np.zeros((6, 6)), rng.standard_normal(6), lb=-1, ub=2)
    proved(made_infeasible(program, rng), "infeasible", "lemke")
    proved(unsolvable(rng), "no_solution", "lemke")


def test_weights_that_cancel_on_dependent_rows_prove_nothing():
    """Flows round a ring, with every node's balance kept. The answer lies far out, but exists."""
    rng, n = np.random.default_rng(0), 8
    loads, f = rng.integers(-9, 9, n) * 1.0, 100 * rng.uniform(1, 2, n)
    loads[0] -= loads.sum()
    f[0] -= f.sum() + 1
    G = np.eye(n) - np.roll(np.eye(n), 1, 1)
    problem = AffineVI(1e-6 * np.eye(n), f, G=G, h=1e-3 * loads, lb=0)
    assert solve(problem, "pd-ipm").solved
    assert certify(Judge(problem), np.full(n, 1e10), np.zeros(n), np.ones(n)) is None


@pytest.mark.parametrize("algorithm", ["pd-ipm", "log-ipm", "semismooth"])
def test_a_faint_slope_along_a_flat_direction_is_no_solution(algorithm):
    W = np.ones((2, 2))
    solution = solve(AffineVI(W, f := np.array([1, 1 + 1e-6])), algorithm)
    assert solution.status == "no_solution"
    d = solution.certificate.direction
    assert (f @ d, abs(W @ d).max() / abs(d).max()) == pytest.approx((-1, 0), abs=1e-9)


def test_an_answer_far_along_a_nearly_flat_direction_stands_with_a_warning():
    problem = AffineVI([[1, 1], [1, 1 + 2.0**-38]], [1, 1 + 2.0**-17])
    with pytest.warns(UserWarning, match="ill-conditioned"):
        solution = solve(problem, start=[2.0**21 - 1, -(2.0**21)])
    assert solution.solved
