import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings

import equilib
from equilib import InvalidProblem, LowRankUpdate, NonlinearVI, problems
from equilib.testing import monotone_operators
from tests.helpers import LINSOLVERS

COURNOT = [36.932510816, 41.818141660, 43.706578522, 42.659239743, 39.178952517]
CAPPED = [14.050085643, 17.798385274, 20.907189891, 23.111433551, 24.132905641]


def cournot_jacobian(q):
    total, b = q.sum(), np.array([1.2, 1.1, 1.0, 0.9, 0.8])
    slope = (5000 / total) ** (1 / 1.1) / (1.1 * total)
    own = (q / 5) ** (1 / b - 1) / (5 * b) + slope
    return np.diag(own) + (slope * (1 - (1 + 1 / 1.1) * q / total))[:, None]


def kojima_shindo_jacobian(x):
    a, b = x[:2]
    return [
        [6 * a + 2 * b, 2 * a + 4 * b, 1, 3],
        [4 * a + 1, 2 * b, 10, 2],
        [6 * a + b, a + 4 * b, 2, 9],
        [2 * a, 6 * b, 2, 3],
    ]


@pytest.mark.parametrize("jacobian", [None, cournot_jacobian])
@pytest.mark.parametrize("start", [None, np.zeros(5), np.full(5, 500)])
@pytest.mark.parametrize(
    ("shared", "answer"), [({}, COURNOT), ({"A": -np.ones(5), "b": 100}, CAPPED)]
)
def test_cournot(jacobian, start, shared, answer):
    def guarded(q):
        assert (q >= 0).all()
        return problems.cournot().operator(q)

    solution = equilib.solve(
        NonlinearVI(guarded, 5, jacobian=jacobian, lb=0, **shared), start=start
    )
    assert (solution.status, solution.algorithm) == ("solved", "newton")
    assert solution.x == pytest.approx(answer, abs=1e-6)
    assert solution.nu == pytest.approx([18.195671651] if shared else [], abs=1e-6)


@pytest.mark.parametrize(
    ("algorithm", "linsolver"),
    [("fbs", "auto"), ("fbf", "auto")]
    + [(a, s) for a in ("newton", "semismooth") for s in LINSOLVERS],
)
def test_every_method_for_nonlinear_operators(algorithm, linsolver):
    solution = equilib.solve(problems.cournot(100), algorithm, linsolver)
    assert solution.solved
    assert solution.x == pytest.approx(CAPPED, abs=1e-4)


@pytest.mark.parametrize("jacobian", [None, kojima_shindo_jacobian])
@pytest.mark.parametrize(
    "start",
    [
        (0, 0, 0, 0),
        (1, 1, 1, 1),
        (100,) * 4,
        (1, 0, 1, 0),
        (1, 0, 0, 0),
        (0, 1, 1, 0),
        (0, 1, 0, 1),
        (1.25, 0, 0, 0.5),
    ],
)
def test_kojima_shindo_from_the_starts_of_mcplib(jacobian, start):
    problem = equilib.mcp(problems.kojima_shindo().operator, np.zeros(4), np.inf, jacobian=jacobian)
    solution = equilib.solve(problem, start=start)
    assert solution.solved
    assert abs(solution.x - [(1, 0, 3, 0), (6**0.5 / 2, 0, 0, 0.5)]).max(axis=1).min() <= 1e-6


@pytest.mark.parametrize("algorithm", ["auto", pytest.param("fbf", marks=pytest.mark.slow)])
@settings(max_examples=30)
@given(monotone_operators())
def test_planted_solutions(algorithm, planted):
    solution = equilib.solve(planted.problem, algorithm)
    assert solution.solved
    assert solution.x == pytest.approx(planted.x, abs=1e-6 if algorithm == "auto" else 1e-3)


@pytest.mark.parametrize("algorithm", ["newton", "fbs", "fbf"])
def test_a_nan_shortens_the_step(algorithm):
    solution = equilib.solve(NonlinearVI(np.log, 1), algorithm, start=[50.0])
    assert solution.solved
    assert solution.x == pytest.approx([1], abs=1e-6)


@pytest.mark.parametrize(
    ("F", "start", "answer"),
    [
        (lambda x: np.exp(x) - 2, 60, np.log(2)),
        (lambda x: np.exp(x) - 2, -30, np.log(2)),
        (lambda x: np.arctan(x - 3), 1000, 3),
        (lambda x: x**3 - 8, 0, 2),
        (lambda x: 1e-8 * (x**3 - 8), 10, 2),
        (lambda x: 1e8 * (x**3 - 8), 10, 2),
        (lambda x: (x / 1e6) ** 3 - 8, 1, 2e6),
    ],
)
def test_far_starts_and_odd_units(F, start, answer):
    solution = equilib.solve(NonlinearVI(F, 1), start=[start])
    assert solution.solved
    assert solution.x == pytest.approx([answer], rel=1e-7)


@pytest.mark.parametrize(
    "error", [KeyError("mine"), np.linalg.LinAlgError("mine"), ValueError("mine")]
)
@pytest.mark.parametrize("after", [0, 12])
def test_an_exception_reaches_the_user_unchanged(error, after):
    calls = []

    def F(x):
        calls.append(x)
        if len(calls) > after:
            raise error
        return x**3 - 1000

    with pytest.raises(type(error)) as caught:
        equilib.solve(NonlinearVI(F, 2, lb=0))
    assert caught.value is error


def test_a_function_may_overwrite_its_argument_or_reuse_its_result():
    buffer = np.empty(2)

    def F(x):
        x **= 3
        return np.subtract(x, [8, 27], out=buffer)

    assert equilib.solve(NonlinearVI(F, 2, lb=0)).x == pytest.approx([2, 3])


def test_sparsity_groups_the_differences():
    n, calls = 500, []
    L = sp.diags([-1.0, 2, -1], [-1, 0, 1], shape=(n, n), format="csr")

    def F(x):
        calls.append(1)
        return L @ x + x**3 - 1

    problem, x = NonlinearVI(F, n, sparsity=L, lb=0), np.linspace(0, 1, n)
    assert abs(problem.jacobian(x) - L - sp.diags(3 * x**2)).max() < 1e-6
    assert len(calls) == 4
    assert abs(F(equilib.solve(problem).x)).max() < 1e-8


def test_a_low_rank_jacobian():
    n = 3000
    target, ones = np.linspace(1, 2, n), np.ones(n)
    problem = NonlinearVI(
        lambda x: x**3 + x.mean() - target**3 - 1.5,
        n,
        jacobian=lambda x: LowRankUpdate(sp.diags(3 * x**2), ones, ones / n),
        lb=0,
    )
    assert equilib.solve(problem).x == pytest.approx(target)


def test_the_check_finds_a_wrong_entry():
    F = problems.kojima_shindo().operator
    assert NonlinearVI(F, 4, jacobian=kojima_shindo_jacobian).check_jacobian()

    def slip(x):
        return np.add(kojima_shindo_jacobian(x), 0.01 * np.outer([0, 0, 1, 0], [0, 1, 0, 0]))

    check = NonlinearVI(F, 4, jacobian=slip).check_jacobian()
    assert (bool(check), check.row, check.column) == (False, 2, 1)
    assert not NonlinearVI(F, 4, sparsity=np.eye(4)).check_jacobian()


def test_mcp_has_the_signs_of_path():
    solution = equilib.solve(equilib.mcp(lambda x: x - [-5, 0.5, 5], 0, 1, n=3))
    assert solution.x == pytest.approx([0, 0.5, 1])
    assert solution.nu_lb - solution.nu_ub == pytest.approx([5, 0, -4])


def test_a_nonlinear_game_reports_by_player():
    game = equilib.NonlinearGame(
        [lambda x: -1 / x[0], lambda x: -3 / x[1]],
        [1, 1],
        names=["small", "large"],
        costs=[lambda x: -np.log(x[0]), lambda x: -3 * np.log(x[1])],
        A=[-1, -1],
        b=8,
        lb=0,
    )
    solution = equilib.solve(game)
    assert solution.strategies["large"] == pytest.approx([6])
    assert solution.costs["small"] == pytest.approx(-np.log(2))
    assert solution.prices["A[0]"] == pytest.approx([0.5])


def test_auto_gets_past_a_false_minimum():
    # Billups's problem: every merit function has a local minimum near 0.
    solution = equilib.solve(NonlinearVI(lambda x: (x - 1) ** 2 - 1.01, 1, lb=0), start=[0])
    assert solution.solved
    assert solution.x == pytest.approx([1 + 1.01**0.5])


def test_infeasible_constraints():
    assert equilib.solve(problems.cournot(-1)).status == "infeasible"


def test_an_operator_without_a_zero_is_not_solved():
    solution = equilib.solve(NonlinearVI(lambda x: -1 - np.exp(-x), 1, lb=0))
    assert not solution.solved


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (NonlinearVI(lambda x: x[:1], 2), r"F\(x\) has length 1"),
        (NonlinearVI(lambda x: x * np.nan, 2), r"F\(x\)\[0\] is nan at the start"),
        (NonlinearVI(lambda x: x, 2, jacobian=lambda x: np.eye(3)), r"jacobian\(x\) has shape"),
    ],
)
def test_bad_functions(problem, message):
    with pytest.raises(InvalidProblem, match=message):
        equilib.solve(problem)
