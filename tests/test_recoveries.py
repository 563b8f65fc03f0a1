"""Each step that the driver takes beside its main path, on a case that fails without it."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import equilib
from equilib import AffineVI, NonlinearVI, Solver, problems
from equilib.algorithms import Algorithm, Iterate, Stop
from tests.planted import Plan


def faintly_regularised(seed):
    rng = np.random.default_rng(seed)
    W, f = 10.0 ** -rng.uniform(6, 40) * np.eye(30), -rng.random(30)
    return AffineVI(W, f, A=-rng.random((15, 30)), b=1 + rng.random(15), lb=0)


@pytest.mark.parametrize("seed", [31, 51, 55])
def test_rescaling_twice_finds_the_units_of_a_nearly_linear_problem(seed):
    p = faintly_regularised(seed)
    solution = equilib.solve(p, "log-ipm")
    assert solution.solved
    assert solution.x == pytest.approx(linprog(p.f, -p.A, p.b).x, abs=1e-5)


def test_a_new_origin_takes_out_an_offset():
    plan = Plan.random(rng := np.random.default_rng(5))
    plan = plan.moved(1.7e9 * (rng.random(len(plan.x)) < 0.8))
    assert equilib.solve(plan.problem(), "pd-ipm").solved


class Fixed(Algorithm):
    """Yields one point, in the user's units, and gives up."""

    scales_itself = True
    x: list[float]

    def iterate(self, task):
        yield Iterate(np.array(self.x) / task.vi.unit)


@pytest.mark.parametrize(("noise", "least"), [(1e-10, 1e-7), (1e-7, 1e-3), (1e-5, 1)])
def test_noise_is_rounded_to_zero_and_small_values_are_not(noise, least):
    problem = AffineVI(np.eye(4) + 1e-30, [-1, -1, -least, 0])
    solution = equilib.solve(problem, Fixed(x=[1, 1, least, noise]))
    assert solution.solved
    assert solution.x == pytest.approx([1, 1, least, 0], rel=1e-8, abs=1e-20)


def test_a_start_that_an_update_has_outdated_is_not_handed_back():
    solver = Solver(game := problems.market(4), "fbs")
    solver.solve()
    solver.update(f=game.f * (1 + 1e-12))
    assert solver.solve().iterations > 0


def covering(curvature):
    rng = np.random.default_rng(0)
    f, A, b = rng.random(30), rng.random((15, 30)), -1 - rng.random(15)
    return AffineVI(curvature * np.eye(30), f, A=A, b=b, lb=0)


def test_an_update_by_many_orders_is_scaled_afresh():
    solver = Solver(problem := covering(0), equilib.algorithms.PrimalDualIPM(polish=False))
    first = solver.solve()
    solver.update(f=1e-9 * problem.f[::-1])
    assert solver.solve().iterations <= first.iterations + 4


def test_a_nearly_linear_problem_takes_its_units_from_f():
    assert equilib.solve(covering(1e-10), "log-ipm").iterations <= 14


def test_without_a_jacobian_a_distance_from_a_bound_still_counts_by_its_effect():
    problem = NonlinearVI(lambda x: [1, x[1] + 1e9 * x[0] - 2], 2, A=[-1, -1], b=9, lb=0)
    assert equilib.check(problem, [1e-9, 1]).worst > 0.1


def test_a_fallback_that_does_worse_leaves_the_status_inaccurate(monkeypatch):
    class Nearly(Fixed):
        x: list[float] = [1 + 1e-9, 1]  # noqa: RUF012

    class Broken(Algorithm):
        def iterate(self, task):
            raise Stop(equilib.Status.NUMERICAL_ERROR, "")

    choices = [(Nearly, "first"), (Broken, "second")]
    monkeypatch.setattr("equilib.driver.choice.automatic", lambda *_: choices)
    assert equilib.solve(AffineVI(np.eye(2), [-1, -1]), start=[0, 0]).status == "inaccurate"


def test_iterates_that_explode_end_the_run():
    class Exploding(Algorithm):
        def iterate(self, task):
            for power in range(1, 300):
                yield Iterate(np.full(task.vi.size, 10.0**power))

    solution = equilib.solve(AffineVI(np.eye(2), [-1, -1]), Exploding())
    assert (solution.status, solution.iterations < 50) == ("diverged", True)


def test_a_nonlinear_run_that_fails_far_from_its_start_is_repeated_in_new_units():
    class Short(Algorithm):
        """Reaches only a thousand units from where it starts."""

        def iterate(self, task):
            yield Iterate(np.minimum(1e6 / task.vi.unit, 1e3 * task.start))

    assert equilib.solve(NonlinearVI(lambda x: np.log(x / 1e6), 1, lb=0), Short()).solved


class FixedStep(Algorithm):
    """Half steps against T, which are sound only in units that suit the point."""

    default_max_iter = 150

    def iterate(self, task):
        z = task.start
        while True:
            yield Iterate(z := task.vi.project(z - task.vi.operator(z) / 2))


@pytest.mark.parametrize("rescales", [True, False])
def test_a_nonlinear_problem_is_rescaled_where_a_method_has_failed(rescales, monkeypatch):
    def F(x):  # Steep beyond 1, and then a million times flatter.
        return 1e6 * np.maximum(x - 1, 0) + x - 0.5

    monkeypatch.setattr(FixedStep, "scales_itself", not rescales)
    solution = equilib.solve(NonlinearVI(F, 1), FixedStep(), start=[2.0])
    assert solution.solved == rescales
    assert solution.x == pytest.approx([0.5 if rescales else 1], rel=1e-3)


class Guesses(Algorithm):
    def iterate(self, task):
        yield Iterate(np.zeros(1), polished=True)
        yield Iterate(1 / task.vi.unit)


def test_a_guess_at_which_F_is_undefined_does_not_end_the_run():
    assert equilib.solve(NonlinearVI(np.log, 1, lb=0), Guesses(), start=[2]).x == pytest.approx([1])


class Endless(Algorithm):
    scales_itself, check_every, patience, default_max_iter = True, 10**6, 10**6, 50_000

    def iterate(self, task):
        while True:
            yield Iterate(np.zeros(task.vi.size), steps=1000)


def test_a_fallback_gets_fewer_iterations_than_a_first_choice(monkeypatch):
    monkeypatch.setattr("equilib.driver.choice.automatic", lambda *_: [(Endless, "a test")] * 2)
    solution = equilib.solve(NonlinearVI(lambda x: np.exp(x) - 2, 1))
    assert (solution.status, solution.iterations) == ("max_iter", 50_000 + 10_000)


@pytest.mark.parametrize(("diagonal", "expected"), [(3.0, "ldu"), (-3.0, "sparse-lu")])
def test_auto_pivots_if_the_diagonal_has_a_negative_entry(diagonal, expected):
    n = 400
    W = sp.diags([np.ones(n - 1), np.r_[diagonal, np.full(n - 1, 3.0)], np.ones(n - 1)], [-1, 0, 1])
    solution = equilib.solve(AffineVI(W, -(W @ np.ones(n))), "pd-ipm")
    assert solution.linsolver == expected
    assert solution.x == pytest.approx(np.ones(n))
