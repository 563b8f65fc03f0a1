from typing import ClassVar

import numpy as np
import pytest
import scipy.sparse as sp

import equilib
from equilib import AffineVI, LowRankUpdate, UnsupportedProblem, linsolvers, problems
from equilib.kkt.box_vi import BoxVI
from equilib.kkt.newton_system import FIXED
from equilib.linsolvers import auto
from tests.helpers import LINSOLVERS, full, kkt_error


def mesh(side, wind=0.0):
    line = sp.diags([-1 - wind, 2.01 + wind, -1], [-1, 0, 1], shape=(side, side))
    return AffineVI(sp.kronsum(line, line), np.sin(np.arange(side * side) / 40), lb=-1, ub=1)


def scattered():
    rng, n = np.random.default_rng(0), 400
    K, V = (sp.random_array(shape, density=0.01, rng=rng) for shape in ((n, n), (n, 6)))
    A, W = (
        sp.random_array((150, n), density=0.02, rng=rng),
        LowRankUpdate(K - K.T + sp.eye(n), V, V),
    )
    return AffineVI(W, rng.normal(size=n), A=A, b=np.ones(150))


@pytest.mark.parametrize("name", LINSOLVERS)
@pytest.mark.parametrize(
    "problem",
    [
        problems.ev_charging(30),
        problems.market(25),
        problems.dense(40),
        problems.grid(9, budget=True),
        mesh(30, 0.5),
        scattered(),
    ],
    ids=repr,
)
def test_newton_steps_solve_the_unreduced_system(name, problem):
    vi, rng = BoxVI(problem, None), np.random.default_rng(0)
    C = np.r_[full(problem.A), full(problem.G)]
    M = np.block([[full(problem.W), -C.T], [C, np.zeros((len(C), len(C)))]])
    M *= np.outer(vi.unit, vi.unit) / vi.cost_unit
    workspace, padding = linsolvers.get(name)().analyse(vi.matrix), vi.matrix.r
    for _ in range(2):
        diagonal, rhs = 10 ** rng.uniform(-2, 3, vi.size), rng.normal(size=vi.size)
        diagonal[::7], rhs[::7] = FIXED, 0
        workspace.factor(vi.matrix, np.r_[diagonal, np.ones(padding)])
        step = workspace.solve(np.r_[rhs, np.zeros(padding)], 1e-12)[: vi.size]
        assert step == pytest.approx(np.linalg.solve(M + np.diag(diagonal), rhs), abs=1e-7)


def indefinite():
    return AffineVI(sp.diags(np.r_[-1.0, np.ones(4999)]), np.ones(5000))


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (problems.harker, "dense-lu"),
        (lambda: problems.dense(80), "dense-lu"),
        (lambda: problems.ev_charging(300), "ldu"),
        (lambda: mesh(80), "ldu"),
        (lambda: mesh(80, wind=0.5), "ldu"),
        (lambda: problems.grid(48, budget=True), "amg-gmres"),
        (indefinite, "sparse-lu"),
    ],
)
def test_auto_picks_by_structure(make, expected):
    assert auto.choose(BoxVI(make(), None).matrix)[0][0].name == expected


def test_multigrid_solves_a_grid_and_leaves_the_global_generator_alone():
    game, before = problems.grid(14, budget=True), np.random.get_state()[1].copy()  # noqa: NPY002
    solution = equilib.solve(game, "pd-ipm", "amg-gmres")
    assert kkt_error(game, solution) <= 1e-8
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002


class Fussy(linsolvers.LinearSolver):
    """Fails unless the diagonal is at least `floor`."""

    name: ClassVar[str] = "fussy"
    floor: float

    def analyse(self, matrix):
        inner = linsolvers.SparseLU().analyse(matrix)
        factor = inner.factor

        def fussy_factor(matrix, diagonal):
            if diagonal.min() < self.floor:
                raise np.linalg.LinAlgError("too small")
            factor(matrix, diagonal)

        inner.factor = fussy_factor
        return inner


def test_a_failed_factorization_is_retried_with_more_regularization():
    game = problems.traffic()
    solution = equilib.solve(game, "pd-ipm", Fussy(floor=1e-9))
    assert solution.linsolver == "fussy"
    assert kkt_error(game, solution) <= 1e-8


def test_a_named_solver_is_never_replaced():
    solution = equilib.solve(problems.traffic(), "pd-ipm", Fussy(floor=1e99))
    assert (solution.status, solution.linsolver) == ("numerical_error", "fussy")


def test_a_fallback_under_auto_shows(monkeypatch):
    choices = [(Fussy(floor=1e99), "a test says so"), (linsolvers.SparseLU(), "it pivots")]
    monkeypatch.setattr("equilib.kkt.backend.choose", lambda *_: list(choices))
    solution = equilib.solve(problems.traffic(), "pd-ipm")
    assert (solution.status, solution.linsolver) == ("solved", "sparse-lu")
    assert any("fussy failed" in note for note in solution.notes)


@pytest.mark.parametrize("method", [{"linsolver": "dense-lu"}, {"algorithm": "lemke"}])
def test_dense_methods_refuse_what_would_not_fit(method):
    huge = AffineVI(sp.eye_array(10**6), np.ones(10**6), lb=0)
    with pytest.raises(UnsupportedProblem, match="GB of memory"):
        equilib.solve(huge, **method)
