"""Pyomo models with an objective."""

import operator

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

import equilib
import equilib.pyomo
from benchmarks.scholtes import Program
from tests.leader_classics import CLASSICS

OPERATIONS = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_EXP: pyo.exp,
    ca.OP_SQ: lambda a: a**2,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_INV: lambda a: 1 / a,
}
QUICK = ("bard_1984", "outrata", "shimizu_aiyoshi_first")
EACH = [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CLASSICS]


def solve(m, **options):
    return pyo.SolverFactory("equilib").solve(m, **options).solver


def replayed(function, z):
    """The outputs of one of CasADi's scalar functions, as Pyomo's expressions."""
    work, outputs = {}, [{} for _ in range(function.n_out())]
    for k in range(function.n_instructions()):
        op, into = function.instruction_id(k), function.instruction_output(k)
        read = function.instruction_input(k)
        if op == ca.OP_OUTPUT:
            outputs[into[0]][into[1]] = work[read[0]]
        elif op == ca.OP_INPUT:
            work[into[0]] = z[read[1]]
        elif op == ca.OP_CONST:
            work[into[0]] = function.instruction_constant(k)
        else:
            work[into[0]] = OPERATIONS[op](*(work[place] for place in read))
    return outputs


def with_pairs(build):
    """The followers' conditions come from the reference, not from equilib."""
    program, m = Program(build), pyo.ConcreteModel()
    m.z = pyo.Var(range(len(program.lb)), bounds=lambda _, k: (program.lb[k], program.ub[k]))
    cost, rows, multipliers, slacks = replayed(program.terms, m.z)
    m.cost = pyo.Objective(expr=cost[0])
    m.rows = pyo.Constraint(list(rows), rule=lambda _, k: (program.floors[k], rows[k], 0))
    m.pairs = Complementarity(
        list(slacks), rule=lambda _, k: complements(multipliers[k] >= 0, slacks[k] >= 0)
    )
    return m


@pytest.mark.parametrize("name", EACH)
def test_classics_reach_their_published_optima(name):
    m = with_pairs(CLASSICS[name].build)
    assert solve(m).termination_condition == "optimal"
    assert pyo.value(m.cost) == pytest.approx(CLASSICS[name].cost, rel=1e-5, abs=1e-7)


def clipped(pair, sense=pyo.minimize):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-5, 5)), pyo.Var()
    m.pair = Complementarity(expr=pair(m.x, m.y))
    m.cost = pyo.Objective(expr=int(sense) * ((m.x - 4) ** 2 + (m.y - 3) ** 2), sense=sense)
    return m


@pytest.mark.parametrize(
    ("pair", "answer"),
    [
        (lambda x, y: complements(pyo.inequality(0, y, 1), y - x), (4, 1)),
        (lambda x, y: complements(y - x, pyo.inequality(0, 2 * y, 2)), (4, 1)),
        (lambda x, y: complements(y <= 1, y <= x), (4, 1)),
        (lambda x, y: complements(x - y >= 0, 1 - y >= 0), (4, 1)),
        (lambda x, y: complements(y >= 0, y >= x), (3.5, 3.5)),
        (lambda x, y: complements(y == x, y), (3.5, 3.5)),
        (lambda x, y: complements(pyo.inequality(0, y, x / 2), y - 9), (4.4, 2.2)),
    ],
)
def test_each_form_of_pair(pair, answer):
    m = clipped(pair, pyo.maximize)
    assert solve(m, restarts=2).termination_condition == "optimal"
    assert (m.x.value, m.y.value) == pytest.approx(answer)


@pytest.mark.parametrize("hold", [lambda y: y.fix(4.5), lambda y: y.setlb(4.5)])
def test_a_fixed_or_bounded_variable_keeps_its_pair(hold):
    m = clipped(lambda x, y: complements(y >= 0, y >= x))
    hold(m.y)
    solve(m, restarts=0)
    assert (m.x.value, m.y.value) == pytest.approx((4.5, 4.5))


def test_a_flat_corner_is_left_and_a_zero_weight_keeps_the_objective(capfd):
    m = pyo.ConcreteModel()
    m.q, m.t, m.w = (
        pyo.Var(initialize=0),
        pyo.Var(initialize=0),
        pyo.Param(initialize=1, mutable=True),
    )
    m.pair = Complementarity(expr=complements(m.t >= 0, m.q >= 0))
    m.cost = pyo.Objective(expr=m.w * (m.t**4 - m.t**2 + m.q))
    solve(m, restarts=0)
    assert m.t.value == pytest.approx(0.5**0.5)
    m.w = 0
    m.again = pyo.Constraint([1, 2, 3, 4], rule=lambda m, k: k * (m.t + m.q) == k)
    assert solve(m, restarts=1).termination_condition == "optimal"
    assert "CasADi" not in capfd.readouterr().err


def test_endings_and_refusals():
    m = clipped(lambda x, y: complements(y >= 0, y >= x))
    m.far = pyo.Constraint(expr=m.y >= 6)
    assert solve(m, restarts=0).termination_condition == "infeasible"
    assert m.y.value is None
    m.x.setub(np.inf)
    m.cost.expr = -m.y
    assert solve(m, restarts=0).termination_condition == "unbounded"
    assert solve(m, max_iter=0).termination_condition == "maxIterations"
    with pytest.raises(equilib.InvalidOption, match="lemke"):
        solve(m, algorithm="lemke")
    m.other = pyo.Objective(expr=m.x)
    with pytest.raises(equilib.UnsupportedProblem, match="other"):
        solve(m)
