"""Both forms of a model's Jacobian, against CasADi's own scalar derivatives."""

import pickle

import casadi as ca
import numpy as np
import pytest

from equilib import Model
from equilib._support.tape import Op
from equilib.model.derivation import jacobians
from equilib.model.derivation.jacobians import SparseJacobian
from equilib.model.derivation.sweeps import SweptJacobian, count_sweeps
from equilib.model.derivation.taped import TapedJacobian

BINARY = ["ADD", "SUB", "MUL", "DIV", "IF_ELSE_ZERO", "POW", "FMIN", "FMAX", "LT", "LE", "EQ", "NE"]


@pytest.fixture(params=[TapedJacobian, SweptJacobian])
def form(request, monkeypatch):
    monkeypatch.setattr(jacobians, "_RECORD", 0 if request.param is TapedJacobian else 1e9)
    return request.param


@pytest.mark.parametrize("point", [[0.3, 0.7], [1.6, 0.2], [-0.4, -0.4], [0.0, 2.0]])
def test_every_operation_on_a_tape(point):
    x = ca.SX.sym("x", 2)
    outputs = [x[0] ** 2.5]
    for op in Op:
        if op.name in BINARY:
            outputs.append(ca.SX.binary(getattr(ca, f"OP_{op.name}"), x[0], x[1]))
        elif op > Op.OUTPUT and op != Op.CONSTPOW:
            outputs.append(ca.SX.unary(getattr(ca, f"OP_{op.name}"), x[0]))
    y = ca.vcat(outputs)
    taped = TapedJacobian.of(ca.Function("f", [x], [y]), 2, 1e9)
    values, slopes = map(np.array, ca.Function("f", [x], [y, ca.jacobian(y, x)])(point))
    np.testing.assert_allclose(taped.values(np.array(point)), values.ravel(), rtol=1e-14)
    ours = jacobians.with_data(taped.pattern, taped.data(np.array(point))).toarray()
    defined = np.isfinite(slopes) & np.isfinite(values)
    np.testing.assert_allclose(ours[defined], slopes[defined], rtol=1e-13)


@pytest.mark.parametrize("seed", range(5))
def test_random_graphs(form, seed):
    rng, x, p = np.random.default_rng(seed), ca.MX.sym("x", 6), ca.MX.sym("p", 2)
    parts = [x, x * p[0], x[rng.permutation(6).tolist()]]
    for _ in range(12):
        a, b = (parts[k] for k in rng.integers(len(parts), size=2))
        parts.append([a * b, ca.sin(a) - b, a / (2 + b**2), a + ca.sum1(b)][rng.integers(4)])
    y, point = ca.vcat(parts[-3:]), (rng.normal(size=6), rng.normal(size=2))
    ours = pickle.loads(pickle.dumps(SparseJacobian([y], [x], p)))
    assert isinstance(ours._form, form)
    scalar = ca.Function("f", [x, p], [y]).expand()
    u, q = scalar.sx_in()
    expected = ca.Function("J", [u, q], [ca.jacobian(scalar(u, q), u)])(*point)
    np.testing.assert_allclose(ours(*point).toarray(), expected.full(), atol=1e-12)
    np.testing.assert_allclose(ours.values(*point), scalar(*point).full().ravel(), atol=1e-12)


def test_what_a_jacobian_depends_on(form):
    x, p = ca.MX.sym("x", 2), ca.MX.sym("p", 3)
    linear = SparseJacobian([x / p[0] + ca.sin(p[1]), ca.exp(p[2]) * x[0]], [x], p)
    assert linear.is_constant
    assert linear.moved_by.tolist() == [True, False, True]
    assert not SparseJacobian([p[0] / x], [x], p).is_constant


def test_zero_times_infinity_spoils_nothing(form):
    x, p = ca.MX.sym("x", 2), ca.MX.sym("p", 1)
    y = ca.vertcat(2 * x[0] + p * ca.sqrt(p * x[0]), ca.sqrt(x[1]) + 3 * x[0])
    found = SparseJacobian([y], [x], p)(np.array([1.0, 0.0]), np.zeros(1))
    assert found.toarray().tolist() == [[2, 0], [3, 0]]


def test_the_cheaper_form_is_taken():
    x, none = ca.MX.sym("x", 20_000), ca.MX(0, 1)
    arrow = SparseJacobian([2 * x - x[0], ca.sum1(x)], [x], none)
    assert isinstance(arrow._form, SweptJacobian)
    assert count_sweeps(arrow.pattern) <= 4
    x = ca.MX.sym("x", 200)
    assert isinstance(SparseJacobian([x / ca.sum1(x)], [x], none)._form, TapedJacobian)


def test_an_unknown_operation_is_left_to_sweeps():
    x = ca.MX.sym("x", 2)
    found = SparseJacobian([ca.atan2(x[0], x[1])], [x], ca.MX(0, 1))
    np.testing.assert_allclose(found(np.array([1.0, 2.0]), np.empty(0)).toarray(), [[0.4, -0.2]])


@pytest.mark.parametrize(("firms", "draws"), [(2, 6), (6, 2)])
def test_an_aggregate_changes_nothing_and_adds_no_work(firms, draws):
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
        tape = model._current().derivation.operator.derivative._form._tape
        jacobian = model.problem().jacobian(np.linspace(1, 2, 3 * firms))
        found.append((jacobian.toarray(), len(tape.ops)))
    np.testing.assert_allclose(found[1][0], found[0][0], atol=1e-13)
    assert found[1][1] <= 1.5 * found[0][1]
