"""A case for each safeguard of the affine methods, which fails if that safeguard is taken out."""

from typing import ClassVar

import numpy as np
import pytest
import scipy.sparse as sp

import equilib
from equilib import AffineVI, linsolvers, problems, solve
from equilib.algorithms.interior.log_domain import LogDomainPoint
from equilib.algorithms.pivoting.tableau import RevisedLemke
from equilib.kkt.box_vi import BoxVI
from equilib.kkt.newton_system import NewtonSystem
from equilib.linsolvers import amg_gmres
from tests.awkward import convex_fit, degenerate, linear_program, ordered_cone, small_integers
from tests.helpers import kkt_error, matrix_game
from tests.planted import Plan


def solved(problem, *methods, **options):
    solution = solve(problem, *methods, **options)
    assert solution.solved, solution.message
    assert kkt_error(problem, solution) < 1e-6
    return solution


def with_a_loose_row(problem):
    return problem.replace(A=np.r_[problem.A, np.ones((1, problem.n))], b=np.r_[problem.b, 1e14])


def with_tiny_costs(problem):
    return problem.replace(f=np.where(np.arange(problem.n) % 2, problem.f, 1e-11))


def with_tiny_entries(seed):
    rng = np.random.default_rng(seed)
    return Plan.random(rng).with_tiny_entries(rng, 6).problem()


def with_residue_for_zero_bounds(game):
    return game.replace(lb=np.where(game.lb == 0, -1e-17, game.lb))


# The family, its seeds or sizes, and the most factorisations for all of them together.
INTERIOR = {
    "heavier shared rows": (problems.ev_charging, [3000], 13),
    "restart further inside": (convex_fit, [1200], 25),
    "damped second-order term": (lambda s: linear_program(s, 3), [28, 72, 96], 66),
    "far bounds at the start": (lambda s: linear_program(s, 0).replace(ub=1e14), [4, 5], 25),
    "refined polish": (lambda s: problems.power(3, buses=118, seed=s), [5], 20),
    "a polish that fails is refined again": (lambda s: linear_program(s, 3), [63], 20),
    "hopeless polish ends": (lambda s: linear_program(s, 3), [50, 54, 75], 52),
    "cycling polish ends": (degenerate, [33], 24),
    "no polish before mu has fallen": (linear_program, [1, 31], 32),
    "no polish after a short step": (degenerate, [3, 50, 52], 60),
    "no polish while linear unknowns are undecided": (linear_program, [20, 92, 110], 41),
    "no polish while many unknowns are undecided": (problems.market, [3000], 14),
    "refactoring after a poor solve": (lambda s: linear_program(s, 3), [10], 22),
    "ceiling on a row's scale": (lambda s: with_a_loose_row(degenerate(s)), [7, 14], 60),
    "robust fit for large entries": (with_tiny_entries, [3, 29], 17),
    "robust fit for large offsets": (lambda s: with_tiny_costs(degenerate(s)), [102, 116, 127], 38),
    "residue in bounds": (
        lambda k: with_residue_for_zero_bounds(problems.ev_charging(k)),
        [50],
        15,
    ),
}


@pytest.mark.parametrize("safeguard", INTERIOR)
def test_the_interior_point_method(safeguard):
    make, seeds, most = INTERIOR[safeguard]
    counts = [solved(make(seed), "pd-ipm", "ldu").factorizations for seed in seeds]
    assert sum(counts) <= most, counts


def test_a_polished_point_that_barely_passes_is_improved():
    for problem in linear_program(2, 3), linear_program(90, 3), linear_program(90):
        assert solved(problem, "pd-ipm", "ldu").residuals.worst <= 1e-9


def test_polishing_goes_on_among_few_changes():
    assert sum(solved(degenerate(seed), "pd-ipm").iterations for seed in (3, 55)) <= 25


def test_a_problem_with_few_rows_is_polished_early():
    assert solved(problems.grid(9, budget=True), "log-ipm").iterations <= 5


def test_residue_in_offsets_does_not_move_the_units():
    game = problems.traffic()
    noisy = game.replace(h=np.where(game.h == 0, 1e-16, game.h))
    assert BoxVI(noisy, None).unit == pytest.approx(BoxVI(game, None).unit)


def test_steps_end_once_rounding_keeps_mu_from_falling():
    assert solve(linear_program(5, 3), "pd-ipm", "ldu").iterations < 60


def test_one_poor_step_cannot_undo_the_log_domain_path(monkeypatch):
    linearize, shrinks = LogDomainPoint.linearize, [1e-9, 2.0]

    def poor_at_the_second_step(point, bound):
        least, most = linearize(point, bound)
        return least, shrinks.pop() if shrinks else most

    monkeypatch.setattr(LogDomainPoint, "linearize", poor_at_the_second_step)
    first, second, *_ = solved(problems.market(5), "log-ipm").history
    assert second.mu == pytest.approx(100 * first.mu)


def test_a_component_of_another_size_gets_its_own_unit():
    problem = AffineVI(np.eye(5), [-1, -2, -3, -4, -1e-9])
    assert BoxVI(problem, None).unit[-1] < 1e-6


class Spy(linsolvers.LinearSolver):
    """Logs each rho and each solve. It refuses a rho below `floor`, and errs by `noise`."""

    name: ClassVar[str] = "spy"
    log: list
    floor: float = 0.0
    noise: float = 0.0

    def analyse(self, matrix):
        spy, inner = self, linsolvers.SparseLU().analyse(matrix)

        class Logged(linsolvers.Factorization):
            def factor(self, matrix, diagonal):
                spy.log.append(diagonal.min())
                if diagonal.min() < spy.floor:
                    raise np.linalg.LinAlgError("too small")
                inner.factor(matrix, diagonal)

            def solve(self, rhs, tolerance):
                return inner.solve(rhs, tolerance) * (1 + spy.noise)

        return Logged()


def spied_system(**options):
    """Its eigenvalues are 2 and 1e-14, and neither is changed by scaling."""
    system = NewtonSystem(spy := Spy(log=[], **options))
    system.begin(BoxVI(AffineVI([[1, 1 - 1e-14], [1 - 1e-14, 1]], [1, 1]), None))
    return system, spy.log


STRONG, WEAK = np.array([1.0, 1]), np.array([1.0, -1])


def test_a_step_that_rho_holds_back_is_solved_with_less():
    system, _ = spied_system()
    system.factor(0.0)
    assert system.solve(WEAK) == pytest.approx(1e14 * WEAK, rel=0.1)


def test_rho_rises_while_solves_need_refining_and_falls_once_it_is_felt():
    system, rhos = spied_system(noise=1e-6)
    for rhs in STRONG, WEAK, STRONG:
        system.factor(0.0)
        system.solve(rhs)
    assert rhos == pytest.approx([1e-10, 1e-8, 1e-10], abs=0)


def test_a_rho_that_failed_is_not_tried_again():
    system, rhos = spied_system(floor=1e-9)
    system.factor(0.0)
    system.factor(0.0)
    assert rhos == pytest.approx([1e-10, 1e-8, 1e-8], abs=0)


def test_factors_that_follow_flawless_ones_go_unchecked(monkeypatch):
    system, _ = spied_system()
    system.factor(1.0)
    system.solve(STRONG, 1e-4)
    monkeypatch.delattr(linsolvers.KKTMatrix, "times")
    system.factor(2.0)
    assert system.solve(STRONG, 1e-4) == pytest.approx(STRONG / 4)


def newton_error(problem, linsolver, diagonal):
    """Of one solve straight from the factors, relative to the right-hand side."""
    matrix = BoxVI(problem, None).matrix
    factors, rhs = linsolver.analyse(matrix), np.cos(np.arange(matrix.size))
    for each in np.atleast_2d(diagonal):
        factors.factor(matrix, each)
    return abs(matrix.tocsr(each) @ factors.solve(rhs, 1e-10) - rhs).max()


def mesh(side, below=-1.0, own=2.01, above=-1.0):
    line = sp.diags([below, own, above], [-1, 0, 1], shape=(side, side), dtype=float)
    return AffineVI(sp.kronsum(line, line), np.ones(side * side))


def test_dense_lu_does_not_divide_by_a_tiny_diagonal():
    G = np.random.default_rng(0).standard_normal((10, 50))
    problem = AffineVI(np.eye(50), np.ones(50), G=G, h=np.ones(10))
    assert newton_error(problem, linsolvers.DenseLU(), np.full(60, 1e-14)) < 1e-10


def test_ldl_copes_with_a_skew_matrix():
    problem = mesh(10, -1, 0, 1)
    problem = problem.replace(W=problem.W + sp.eye(100, k=3) - sp.eye(100, k=-3))
    diagonal = np.where(np.arange(100) % 2, 1e-14, 1)
    assert newton_error(problem, linsolvers.LDL(), diagonal) < 1e-8


def test_multigrid_copes_with_a_weak_diagonal():
    assert solved(mesh(18, -2, 0.05, 2).replace(lb=-1, ub=1), "pd-ipm", "amg-gmres", max_iter=30)


def test_multigrid_coarsens_anew_once_unknowns_are_fixed():
    diagonals = np.zeros((2, 1600))
    diagonals[1, np.random.default_rng(0).random(1600) < 0.01] = 1e30
    assert newton_error(mesh(40), linsolvers.AmgGmres(max_steps=10), diagonals) < 1e-6


def test_multigrid_does_not_factor_what_it_could_not_coarsen(monkeypatch):
    monkeypatch.delattr(amg_gmres, "Tied")
    problem = mesh(60, 1, 10, 1)  # Positive entries are never strong connections.
    assert newton_error(problem, linsolvers.AmgGmres(), np.zeros(3600)) < 1e-8


def test_auto_leaves_a_failing_iterative_solver_at_once(monkeypatch):
    choices = [(linsolvers.AmgGmres(max_steps=1), "a test says so"), (linsolvers.LDU(), "")]
    monkeypatch.setattr("equilib.kkt.backend.choose", lambda *_: list(choices))
    system = NewtonSystem(None)
    system.begin(BoxVI(mesh(18, -2, 0.05, 2), None))
    system.factor(0.0)
    system.solve(np.ones(324))
    assert (system.linsolver.name, system.factorizations) == ("ldu", 2)


def bimatrix_game(seed):
    return matrix_game(*np.random.default_rng(seed).standard_normal((2, 6, 5)))


# The family, a seed, and the most pivots.
LEMKE = {
    "penalty on equalities": (bimatrix_game, 10, 100),
    "free variables pivoted out": (small_integers, 39, 20),
    "all the rest as one pivot": (small_integers, 91, 20),
    "other labels": (small_integers, 88, 20),
    "other labels without free variables": (small_integers, 71, 20),
    "false end": (small_integers, 20, 20),
    "cycle": (small_integers, 83, 100),
    "far bounds": (lambda seed: degenerate(seed).replace(lb=-1e14, ub=1e14), 5, 200),
}


@pytest.mark.parametrize("safeguard", LEMKE)
def test_lemke(safeguard):
    make, seed, most = LEMKE[safeguard]
    assert solved(make(seed), "lemke").iterations <= most


# The family, its seeds, and the most re-solves that may fall back on another method.
RESOLVES = {
    "dependent rows left out": (degenerate, [22, 26], 2),
    "inverse afresh after a pivot of two": (degenerate, [20, 29], 2),
    "noise in a dependent row": (degenerate, [11, 49, 111], 2),
    "second pass to a basis": (degenerate, [4, 45, 46, 52], 10),
    "exact zeros": (ordered_cone, [8, 21], 2),
}


@pytest.mark.parametrize("safeguard", RESOLVES)
def test_resolves_by_pivots(safeguard):
    make, seeds, most = RESOLVES[safeguard]
    fallbacks = 0
    for seed in seeds:
        rng, solver = np.random.default_rng(seed), equilib.Solver(problem := make(seed))
        solver.solve()
        for _ in range(6):
            kept = problem.f * (rng.random(problem.n) < 0.6)
            solver.update(f=kept + rng.standard_normal(problem.n) * (rng.random(problem.n) < 0.3))
            fallbacks += solver.solve().algorithm != "lemke"
    assert fallbacks <= most, fallbacks


def test_a_first_path_starts_near_zero():
    assert solved(problems.dense(60)).iterations < 240


def test_a_stale_inverse_is_computed_afresh():
    vi = BoxVI(AffineVI(np.eye(6) + 1, np.arange(6) - 3, lb=0), None)
    pivots, data = RevisedLemke.of(vi.matrix, 0), np.array([[vi.offset, vi.lower, vi.upper]])
    first, _ = pivots.solve(data, 1e9, True)
    assert first.any()
    pivots.keep_basis()
    pivots.basis.inverse[:] *= 1.3
    assert pivots.solve(data, 1e9, True)[0] == pytest.approx(first, abs=1e-12)


def test_forward_backward_steps_grow_where_the_operator_flattens():
    problem = equilib.NonlinearVI(lambda x: np.exp(x) - 2, 3)
    assert solve(problem, "fbs", start=[12, 3, 1], max_iter=5000).solved


def test_anderson_drops_a_worse_proposal():
    assert solved(problems.harker(), "douglas-rachford").iterations <= 20


def test_anderson_does_not_leap_along_a_steady_drift():
    solution = solve(problems.harker().replace(b=[-100]), "douglas-rachford")
    assert solution.status == "infeasible"
    assert solution.iterations < 60


@pytest.mark.parametrize("algorithm", ["auto", "pd-ipm"])
def test_a_faint_cost_sets_the_units_if_nothing_else_moves_x(algorithm):
    assert solve(equilib.lcp([[0, 1], [-1, 1]], [-1e-16, 1]), algorithm).solved
