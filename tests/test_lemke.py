import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import equilib
from equilib.algorithms.pivoting.free_variables import WithoutFreeVariables

CALLBACKS = pytest.mark.parametrize("callback", [None, lambda progress: False])


@CALLBACKS
@pytest.mark.parametrize(("resistance", "source"), [(0.01, 10), (1, 5), (1e-4, 3)])
def test_a_circuit_with_a_singular_block_of_free_variables(callback, resistance, source):
    W = np.zeros((6, 6))
    W[0, 2] = W[1, 3] = W[2, 0] = W[3, 1] = W[3, 5] = W[5, 4] = 1
    W[1, 1], W[4, 5], W[5, 0] = -resistance, -1, -1
    f = [0, 0, -source, -1.6, 3, 0.001]
    problem = equilib.AffineVI(W, f, lb=[-np.inf] * 4 + [0, 0])
    solution = equilib.solve(problem, "lemke", callback=callback)
    assert solution.solved
    assert solution.x == pytest.approx([source, -1.4, 0, -1.4 * resistance, source - 0.001, 3])
    assert solution.iterations < 100


@CALLBACKS
@pytest.mark.parametrize("demand", [[50, 250, 120], [50, 120, 201, 30], [300]])
def test_an_impossible_dispatch_takes_few_pivots(callback, demand):
    builder = equilib.GameBuilder()
    for name, cost in ("coal", 30), ("gas", 50):
        builder.add_player(name, p=[cost] * len(demand), lb=0, ub=100)
    game = builder.add_shared("demand", 1, "==", demand).build()
    solution, hour = equilib.solve(game, "lemke", callback=callback), np.argmax(demand)
    assert solution.status == "infeasible"
    assert solution.iterations < 300
    assert f"ub[{hour}] of 'coal', ub[{hour}] of 'gas'" in solution.message


@given(st.integers(0, 10**6))
def test_pivoting_free_variables_out_keeps_the_solution(seed):
    rng, n = np.random.default_rng(seed), 8
    K, root = rng.standard_normal((n, n)), rng.standard_normal((n, 2))
    M, free = K - K.T + root @ root.T, np.arange(n) < 3
    M[:3, :3] = 0
    M[3:, 3:] += np.eye(5)
    M[:3, 3:] = -M[3:, :3].T
    z, kind = rng.standard_normal(n), rng.integers(-1, 2, n) * ~free
    lower = np.where(kind == 1, z, np.where(free, -np.inf, z - 1))
    upper = np.where(kind == -1, z, np.where(rng.random(n) < 0.5 * ~free, z + 1, np.inf))
    rest = WithoutFreeVariables(M, kind - M @ z, lower, upper)
    assert (rest.lower == 0).all()
    found = rest.point(equilib.solve(equilib.lcp(rest.matrix, rest.offset)).x)
    assert found[3:] == pytest.approx(z[3:], abs=1e-6)
