"""The values and derivatives of tapes, against CasADi's."""

import pickle

import casadi as ca
import numpy as np
import pytest

from equilib import LowRankUpdate, Model
from equilib._support.tape import Op
from equilib.errors import UnsupportedProblem
from equilib.model.scalar import adjoints, casadi_graphs, jacobians
from equilib.model.scalar.casadi_graphs import from_casadi, to_casadi
from equilib.model.scalar.graph import ScalarGraph
from equilib.model.scalar.jacobians import SparseJacobian

BINARY = ["SUB", *(op.name for op in Op if Op.ADD <= op <= Op.HYPOT or Op.LT <= op <= Op.NE)]
UNARY = [op.name for op in Op if op and op.name not in BINARY] + ["NEG", "TWICE", "NOT"]


def by_casadi(x, y, point):
    values, slopes = ca.Function("f", [x], [y, ca.jacobian(y, x)])(point)
    return values.full().ravel(), slopes.full()


def by_adjoints(function, point):
    graph, inputs, outputs = ScalarGraph.of(function)
    rows = [adjoints.gradient(graph, outputs[[k]], inputs) for k in range(function.size)]
    return graph.function(np.concatenate(rows), [inputs])(point).reshape(len(rows), -1)


@pytest.mark.parametrize("point", [[0.3, 0.7], [1.6, 0.2], [-0.4, -0.4], [0.0, 2.0]])
def test_every_operation(point):
    x, point = ca.SX.sym("x", 2), np.array(point)
    outputs = [ca.SX.binary(getattr(ca, f"OP_{name}"), x[0], x[1]) for name in BINARY]
    outputs += [ca.SX.unary(getattr(ca, f"OP_{name}"), x[0]) for name in UNARY]
    y = ca.vcat([*outputs, x[0] ** 2.5])
    function, (values, slopes) = from_casadi(x, y), by_casadi(x, y, point)
    np.testing.assert_allclose(function(point), values, rtol=1e-14)
    back = to_casadi(function, x[0], point[1:])
    np.testing.assert_allclose(by_casadi(x, back, point)[0], values, rtol=1e-14)
    defined = np.isfinite(slopes) & np.isfinite(values)[:, None]
    ours = SparseJacobian(function, 2)(point).toarray()
    np.testing.assert_allclose(ours[defined], slopes[defined], rtol=1e-13)
    defined[BINARY.index("IF_ELSE_ZERO")] = False  # No model has it.
    np.testing.assert_allclose(by_adjoints(function, point)[defined], slopes[defined], rtol=1e-13)


@pytest.mark.parametrize("seed", range(8))
def test_random_graphs(seed):
    rng, x = np.random.default_rng(seed), ca.SX.sym("x", 8)
    parts = [x[:6], x[:6] * x[6], x[rng.permutation(6).tolist()] - x[7]]
    for _ in range(14):
        a, b = (parts[k] for k in rng.integers(len(parts), size=2))
        new = a * b, ca.sin(a) - b, a / (2 + b**2), a + ca.sum1(b), -a, 0.3 * a - 2 * b
        parts.append(new[rng.integers(6)])
    y, point = ca.vcat(parts[-4:]), rng.normal(size=8)
    ours = pickle.loads(pickle.dumps(SparseJacobian(from_casadi(x, y), 6)))
    values, slopes = by_casadi(x, y, point)
    np.testing.assert_allclose(ours.values(point[:6], point[6:]), values, atol=1e-12)
    np.testing.assert_allclose(ours(point).toarray(), slopes[:, :6], atol=1e-12)
    np.testing.assert_allclose(by_adjoints(ours.values, point), slopes, atol=1e-12)
    back = by_casadi(x, to_casadi(ours.values, x[:3], point[3:]), point)
    np.testing.assert_allclose(back[0], values, atol=1e-12)
    np.testing.assert_allclose(back[1][:, :3], slopes[:, :3], atol=1e-12)


def test_instructions_are_asked_for_if_the_serialised_form_changes(monkeypatch):
    x = ca.SX.sym("x", 2)
    y = ca.vertcat(0.3 * ca.sin(x[1]) - x[0], -x[0], 4)
    source = ca.Function("f", [x], [y])
    assert (casadi_graphs._serialised(source) == casadi_graphs._asked_for(source)).all()
    monkeypatch.setattr(ca.Function, "serialize", lambda _: "another layout")
    np.testing.assert_allclose(
        from_casadi(x, y)(np.array([1.0, 2.0])), [0.3 * np.sin(2) - 1, -1, 4]
    )


def jacobian_of(x, p, *outputs):
    return SparseJacobian(from_casadi(ca.vertcat(x, p), ca.vertcat(*outputs)), x.numel())


def test_what_a_jacobian_depends_on():
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p", 3)
    linear = jacobian_of(x, p, x / p[0] + ca.sin(p[1]), ca.exp(p[2]) * x[0])
    assert linear.is_constant
    assert linear.moved_by.tolist() == [True, False, True]
    assert not jacobian_of(x, p, p[0] / x).is_constant


def test_zero_times_infinity_spoils_nothing():
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p", 1)
    found = jacobian_of(x, p, 2 * x[0] + p * ca.sqrt(p * x[0]), ca.sqrt(x[1]) + 3 * x[0])
    assert found(np.array([1.0, 0.0]), np.zeros(1)).toarray().tolist() == [[2, 0], [3, 0]]


def test_a_jacobian_too_large_to_hold_is_found_in_panels(monkeypatch):
    monkeypatch.setattr(jacobians, "_MOST_ENTRIES", 0)
    x, point = ca.SX.sym("x", 150), np.linspace(1, 2, 150)
    found = jacobian_of(x, ca.SX(0, 1), x / ca.sum1(x))
    assert len(found._panels) > 1
    expected = (np.eye(150) - point[:, None] / point.sum()) / point.sum()
    np.testing.assert_allclose(found(point).toarray(), expected)


def test_a_recursion_with_one_result_costs_its_length():
    x, state = ca.SX.sym("x", 500), 0
    for entry in x.elements():
        state = state + 0.1 * ca.sin(state) + entry
    (panel,) = jacobian_of(x, ca.SX(0, 1), state)._panels
    assert len(panel.gradients.columns) == 2 * 500


def test_a_product_beyond_memory_is_refused():
    x = (player := (model := Model()).player("p")).variable("x", (2000, 2000))
    player.minimize((x @ x).sum())
    with pytest.raises(UnsupportedProblem, match="The model's formulas would need"):
        model.problem()


@pytest.mark.parametrize("is_curved", [False, True])
def test_large_products_of_parameters_stay_off_the_tape(is_curved, monkeypatch):
    rng, found = np.random.default_rng(0), []
    first, second, C = rng.uniform(0, 0.3, (3, 4, 4))
    for limit in 10**9, 0:
        monkeypatch.setattr("equilib.model.algebra.fusion.MANY", limit)
        model = Model()
        P, t = model.parameter("P", first), model.parameter("t", 1.0)
        x = (player := model.player("p")).variable("x", 4, ub=(P @ C)[0] + 9)
        M = (t * P).T @ (t * P)
        player.minimize(x @ (M @ M + np.eye(4)) @ x - (C @ P)[1] @ x + is_curved * np.exp(x).sum())
        player.constrain("cap", (P @ C)[2] @ x >= (C @ M)[0, 0])
        model.solve()
        P.value = second
        solution, square = model.solve(), np.outer(x, x) @ P
        found.append(
            [solution.x, solution.derivative(x, t), solution.value(square)[0], work(model)]
        )
        assert solution.verify().max_gain < 1e-8
        assert pickle.loads(pickle.dumps(model.problem())).operator(solution.x).shape == (4,)
    np.testing.assert_allclose(found[1][:3], found[0][:3], atol=1e-9)
    assert found[1][3] < found[0][3]


@pytest.mark.parametrize("is_left", [False, True])
def test_a_sum_over_a_large_product_is_taken_first(is_left, monkeypatch):
    monkeypatch.setattr("equilib.model.algebra.fusion.MANY", 0)
    rng, model = np.random.default_rng(0), Model()
    values, A, B = rng.normal(size=(3, 4)), rng.normal(size=(5, 3)), rng.normal(size=(4, 2))
    model.pair(X := model.variable("X", (3, 4)), X - values)
    W = rng.normal(size=(5, 4) if is_left else (3, 2))
    solution = model.solve()
    for reduce in (
        lambda Y: (W * Y).sum(),
        lambda Y: (-Y.T * 2).sum(axis=0),
        lambda Y: (Y[1, 1] * W).sum(axis=1),
        lambda Y: W[:, 0] @ Y,
        np.trace,
    ):
        ours, theirs = (reduce(A @ Y if is_left else Y @ B) for Y in (X, values))
        np.testing.assert_allclose(solution.value(ours), theirs)
        assert reduce is not np.trace or ours.node.operands == (X.node,)


@pytest.fixture
def aggregates_stay(monkeypatch):
    monkeypatch.setattr("equilib.model.derivation.kkt_conditions._FEW_VARIABLES", 0)


@pytest.mark.parametrize(("size", "is_factored"), [(50, False), (51, True)])
def test_a_small_nonlinear_model_expands_its_aggregates(size, is_factored):
    model = Model()
    q = [(player := model.player(name), player.variable("q", size, lb=0)) for name in "ab"]
    total = model.aggregate("total", q[0][1] + q[1][1])
    for player, own in q:
        player.maximize((own / total - own).sum())
    solution = model.solve()
    assert isinstance(model.problem().jacobian(solution.x), LowRankUpdate) == is_factored
    np.testing.assert_allclose(solution.values["total"], 0.5)
    assert solution.verify().max_gain < 1e-7


def work(model):
    operator = model._current().derivation.operator
    return sum(len(d.values.tape.ops) for d in (operator.derivative, operator.aggregates) if d)


@pytest.mark.parametrize(("firms", "draws"), [(2, 6), (6, 2), (20, 3)])
def test_an_aggregate_changes_nothing_and_adds_little_work(firms, draws, aggregates_stay):
    taste, found = np.linspace(0.5, 1.5, draws)[:, None], []
    for aggregate in False, True:
        model = Model()
        sellers = [model.player(f"firm {i}") for i in range(firms)]
        prices = [seller.variable("price", 3, lb=0) for seller in sellers]
        pulls = [np.exp(1 - taste * price) for price in prices]
        total = 1 + sum(pull.sum(axis=1) for pull in pulls)
        total = model.aggregate("total", total) if aggregate else total
        for seller, price, pull in zip(sellers, prices, pulls, strict=True):
            seller.maximize((price - 1) @ (pull / total[:, None]).sum(axis=0))
        jacobian = model.problem().jacobian(np.linspace(1, 2, 3 * firms))
        found.append((jacobian.toarray(), work(model)))
    np.testing.assert_allclose(found[1][0], found[0][0], atol=1e-13)
    assert found[1][1] <= 1.5 * found[0][1]


@pytest.mark.parametrize("copies", [1, 60])
def test_many_players_with_aggregates_that_share_their_work(copies, aggregates_stay):
    """One aggregate has a pass of its own. Sixty leave the passes to the players."""
    model, x = Model(), np.linspace(0.1, 0.5, 20)
    choices = [model.player(f"firm {i}") for i in range(20)]
    q = [player.variable("q") for player in choices]
    levels = model.aggregate("levels", np.log(sum(np.exp(each) for each in q)) * np.ones(copies))
    for player, own in zip(choices, q, strict=True):
        player.minimize(own * levels.mean())
    total = np.exp(x).sum()
    np.testing.assert_allclose(model.problem().operator(x), np.log(total) + x * np.exp(x) / total)
