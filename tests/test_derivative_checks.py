"""Each derivative is right, warned of, or refused: on singular, degenerate and ill-scaled data."""

import warnings
from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import equilib
from equilib import AffineVI, sensitivity, solve
from equilib.derivatives.sensitivity import Sensitivity
from equilib.linsolvers import Factorization, LinearSolver

VECTORS = ("f", "b", "h", "lb", "ub")
silently = lambda: warnings.catch_warnings(action="error")  # noqa: E731


@contextmanager
def listening():
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        yield said


def network(rng):
    """Flows with a balance at every node, so that one is redundant. Some arcs are free to use."""
    nodes = int(rng.integers(3, 9))
    arcs = [(i, (i + 1) % nodes) for i in range(nodes)]
    arcs += [tuple(rng.choice(nodes, 2, replace=False)) for _ in range(rng.integers(nodes))]
    G = np.array([np.eye(nodes)[j] - np.eye(nodes)[i] for i, j in arcs]).T
    n = len(arcs)
    skew = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.1)
    W = np.diag(rng.uniform(0.5, 2, n) * (rng.random(n) < 0.9)) + skew - skew.T
    data = {"W": W, "f": rng.normal(size=n), "A": np.zeros((0, n)), "b": np.zeros(0), "G": G}
    return data | {"h": -G @ rng.uniform(0.2, 1, n), "lb": np.zeros(n), "ub": np.full(n, 2.0)}


def vertex(rng):
    """A planted answer with too many active constraints, some through 0 and some at no price."""
    n, m = int(rng.integers(2, 6)), int(rng.integers(1, 6))
    root, skew = rng.normal(size=(2, n, n))
    W = (root @ root.T / n + skew - skew.T + 0.2 * np.eye(n)) * (rng.random() < 0.8)
    x = rng.integers(0, 3, n) * rng.uniform(0.3, 1)
    A = rng.integers(-1, 2, (m, n)).astype(float)
    slack = rng.random(m) * (rng.random(m) < 0.3)
    nu = rng.uniform(0.5, 2, m) * (slack == 0) * (rng.random(m) < 0.8)
    lb = x - (rng.random(n) < 0.6)
    force = rng.uniform(0.5, 2, n) * (lb == x) * (rng.random(n) < 0.8)
    data = {"W": W, "f": A.T @ nu + force - W @ x, "A": A, "b": slack - A @ x}
    return data | {"G": np.zeros((0, n)), "h": np.zeros(0), "lb": lb, "ub": x + 1}


def in_units(data, rng, decades):
    """The same problem, with x counted in units u; and the factor on each of its vectors."""
    u, r, s = (10.0 ** rng.uniform(-decades, decades, len(data[key])) for key in "fbh")
    money = 10.0 ** rng.uniform(-decades, decades)
    factors = {"f": money * u, "b": r, "h": s, "lb": 1 / u, "ub": 1 / u}
    rows = {"W": money * u, "A": r, "G": s}
    scaled = {key: factor * data[key] for key, factor in factors.items()}
    return scaled | {key: row[:, None] * data[key] * u for key, row in rows.items()}, u, factors


def one_sided_differences(data, key, rate, step=1e-5):
    """From the left and from the right, by cold solves; None where there is no solution."""
    moved = (data | {key: data[key] + s * rate} for s in (-step, 0, step))
    behind, here, ahead = (solve(AffineVI(**d), tol=1e-11) for d in moved)
    if behind.solved and ahead.solved:
        return (here.x - behind.x) / step, (ahead.x - here.x) / step
    return None


def audit(family, seed, decades, algorithm="auto", linsolver="auto"):
    """Check one problem. Return how many of its derivatives came without a warning."""
    rng = np.random.default_rng(seed)
    data = family(rng)
    scaled, u, factors = in_units(data, rng, decades)
    problem, unwarned = AffineVI(**scaled), 0
    if not (solution := solve(problem, algorithm)).solved:
        return 0
    with listening() as said:
        d = sensitivity(problem, solution, linsolver)
    assert d.exists == (not said)
    for key in [key for key in VECTORS if d.exists and len(data[key])]:
        rate, weights = rng.normal(size=len(data[key])), rng.normal(size=problem.n)
        if key == "h":
            rate -= rate.mean()
        with listening() as forwards:
            tangent = u * d.jvp(**{key: factors[key] * rate}).x
        with listening() as backwards:
            slope = d.vjp(u * weights)[key] @ (factors[key] * rate)
        assert slope == pytest.approx(weights @ tangent, rel=1e-6, abs=1e-6) or forwards
        if not (forwards and backwards):
            unwarned, sides = unwarned + 1, one_sided_differences(data, key, rate)
            assert sides is not None
            for side in sides:
                np.testing.assert_allclose(tangent, side, atol=1e-4 * (1 + abs(side).max()))
    return unwarned


@pytest.mark.slow
@pytest.mark.parametrize("family", [network, vertex])
@given(seed=st.integers(0, 10**6), decades=st.sampled_from([0, 6]))
def test_right_or_warned_of(family, seed, decades):
    audit(family, seed, decades, ["auto", "pd-ipm"][seed % 2])


@pytest.mark.parametrize(("family", "least"), [(network, 35), (vertex, 15)])
def test_warnings_are_not_the_easy_way_out(family, least):
    assert sum(audit(family, seed, 6) for seed in range(12)) >= least


@pytest.mark.slow
@given(st.sampled_from([network, vertex]), st.integers(0, 10**6))
def test_a_model_is_right_or_warned_of(family, seed):
    rng = np.random.default_rng(seed)
    data = family(rng)
    data["W"] = (data["W"] + data["W"].T) / 2
    scaled, u, factors = in_units(data, rng, 6)
    key = str(rng.choice([key for key in VECTORS if len(data[key])]))
    rates = rng.normal(size=(2, len(data[key])))
    rates -= rates.mean(axis=1, keepdims=True) * (key == "h")
    model = equilib.Model()
    t, player = model.parameter("t", np.zeros(2)), model.player("p")
    scaled[key] = scaled[key] + t @ (factors[key] * rates)
    x = player.variable("x", len(u), lb=scaled["lb"], ub=scaled["ub"])
    player.minimize(x @ scaled["W"] @ x / 2 + scaled["f"] @ x)
    if family is vertex:
        player.constrain("rows", scaled["A"] @ x + scaled["b"] >= 0)
    else:
        player.constrain("rows", scaled["G"] @ x + scaled["h"] == 0)
    if not (solution := model.solve()).solved:
        return
    with listening() as said:
        by_columns = solution.derivative(u * x, t)
    with listening() as said_of_first:
        by_rows = solution.derivative(u[0] * x[0], t)
    for column, rate in enumerate(rates if not said else []):
        for side in one_sided_differences(data, key, rate):
            np.testing.assert_allclose(
                by_columns[:, column], side, atol=1e-4 * (1 + max(abs(side)))
            )
    if not (said or said_of_first):
        np.testing.assert_allclose(by_rows, by_columns[0], 1e-6, 1e-6)


@pytest.mark.parametrize("nodes", [3, 10, 47, 400])
def test_a_ring_of_balances(nodes):
    model, incidence = equilib.Model(), np.eye(nodes) - np.roll(np.eye(nodes), 1, 0)
    demand = model.parameter("demand", np.eye(nodes)[0] - np.eye(nodes)[1])
    player = model.player("p")
    flows = player.variable("flows", nodes)
    player.minimize((flows**2).sum())
    price = player.constrain("balance", incidence @ flows == demand)
    found = model.solve()
    with silently():  # The flows are linear in the demands.
        assert found.derivative(flows, demand[:2]) @ [1, -1] == pytest.approx(found.x)
        assert found.derivative(flows[0], demand) @ demand.value == pytest.approx(found.x[0])
        gap = found.derivative(price[0] - price[1], demand) @ demand.value
        assert gap == pytest.approx(found.value(price[0] - price[1]))
    with pytest.warns(UserWarning, match="makes them inconsistent"):
        found.derivative(flows, demand[0])
    with pytest.warns(UserWarning, match=r"balance.*not unique"):
        found.derivative(price[0], demand)


@pytest.mark.parametrize("linsolver", ["auto", "ldu", "sparse-lu", "dense-lu"])
@pytest.mark.parametrize("size", [4, 60])
def test_idle_variables_that_are_not_unique(size, linsolver):
    """Only differences of x are costly, so its level is free."""
    D = sp.eye_array(size - 1, size, k=1) - sp.eye_array(size - 1, size)
    problem = AffineVI(D.T @ D, -D.T @ np.ones(size - 1))
    with pytest.warns(UserWarning, match="not unique"):
        d = sensitivity(problem, solve(problem), linsolver)
    steps = np.arange(size - 1.0)
    assert D @ d.jvp(f=-D.T @ steps).x == pytest.approx(steps, abs=1e-7)
    assert D @ d.vjp(D.T @ steps)["f"] == pytest.approx(-steps, abs=1e-7)


@pytest.mark.parametrize("batteries", [2, 5])
def test_a_unique_total_of_parts_that_are_not(batteries):
    """Batteries share a peak as they like. Their total is 3 - wear / 2."""
    model = equilib.Model()
    wear, home = model.parameter("wear", 0.4), model.player("home")
    drawn = home.variable("drawn", batteries, lb=0)
    home.minimize((3 - drawn.sum()) ** 2 + wear * drawn.sum())
    home.constrain("inverter", drawn**2 <= 16)
    found = model.solve()
    with listening():
        assert found.derivative(drawn.sum() ** 2, wear) == pytest.approx(-2.8)
    with pytest.warns(UserWarning, match="not unique|no price"):
        found.derivative(drawn[0], wear)


@pytest.mark.parametrize("money", [1e-9, 1.0, 1e12, 1e15])
def test_accounts_in_trillions(money):
    """Two goods, of which the first is the numeraire, and a tax whose yield is handed back."""
    model = equilib.Model()
    tax = model.parameter("tax", 0.25)
    price, income = model.variable("price", lb=0, start=1), model.variable("income", start=money)
    bought = 0.4 * income / (price * (1 + tax))
    model.pair(price, 0.4 * money - bought)
    model.pair(income, income - money * (0.6 + 0.4 * price) - tax * price * bought)
    with silently():  # The price is 1 / (1 + tax).
        assert model.solve().derivative(price, tax) == pytest.approx(-0.64)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.booleans())
def test_equations_and_unknowns_in_units_of_their_own(seed, singular):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 70))
    K = rng.normal(size=(n, n)) * (rng.random((n, n)) < 4 / n) + 3 * np.eye(n)[rng.permutation(n)]
    K[0] = K[1] + K[2] if singular else K[0]
    rows, columns = 10.0 ** rng.uniform(-6, 6, (2, n))
    x, rate, weights = rng.normal(size=(3, n))
    problem = AffineVI(rows[:, None] * K * columns, -rows * (K @ x))
    with listening():
        d = Sensitivity(problem, x / columns)
    assert d.exists != singular
    tangent = columns * d.jvp(f=-rows * (K @ rate)).x
    np.testing.assert_allclose(K @ tangent, K @ rate, atol=1e-5)
    np.testing.assert_allclose(
        K.T @ (rows * d.vjp(columns * (K.T @ weights))["f"]), -K.T @ weights, atol=1e-5
    )


def test_curvature_that_is_tiny_only_by_its_units():
    """Outputs in millions and prices in millionths, beside an idle pair and an entry of residue."""
    W = np.diag([2e-13, 8e-13, 6e-13, 0, 6e-13, 0])
    G = np.array([[0, 5e6, 0, 0, 1e-30, 0], [1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1]])
    x, lam = np.full(6, 1e6), np.array([1e-13, 1e-6, 0])
    problem = AffineVI(W, G.T @ lam - W @ x, G=G, h=-G @ x)
    with listening():
        tangent = Sensitivity(problem, np.r_[x, lam]).jvp(h=[0, -1, 0])
    assert tangent.x[:3] == pytest.approx([0.75, 0, 0.25])


def test_a_null_space_that_the_transpose_lacks():
    problem = AffineVI([[0, 1], [0, 0]], [-2, 0])
    with pytest.warns(UserWarning, match="not unique"):
        d = sensitivity(problem, solve(problem, start=[0, 2]))
    assert d.jvp(f=[3, 0]).x == pytest.approx([0, -3])
    assert "scaled apart" in d.notes[-1]


def test_what_fails_its_check_is_refused():
    class Careless(Factorization):
        def factor(self, matrix, diagonal):
            pass

        def solve(self, rhs, tolerance):
            return np.ones(len(rhs))

    class Plain(LinearSolver):
        def analyse(self, matrix):
            return Careless()

    game = equilib.problems.market(5)
    with pytest.raises(equilib.UnsupportedProblem, match=r"passed its check.*linsolver='auto'"):
        sensitivity(game, solve(game), Plain())


@pytest.mark.parametrize(("gap", "exists"), [(1e-10, True), (1e-14, False)])
def test_a_small_singular_value_is_told_from_none(gap, exists):
    problem = AffineVI([[1, 1], [1, 1 + gap]], [-2, -2 - gap])
    with listening():
        d = sensitivity(problem, solve(problem))
    assert d.exists == exists
    if exists:
        assert d.jvp(f=[0, gap]).x == pytest.approx([1, -1], 1e-4)


def idle_pair(target):
    model = equilib.Model()
    a, floor = model.parameter("a", [target, 1.0]), model.parameter("floor", 0.0)
    player = model.player("p")
    x = player.variable("x", 2, lb=floor)
    player.minimize((x[0] - a[0]) ** 2 + (x[1] + a[1]) ** 2)
    return model.solve(), x, a, floor


@pytest.mark.parametrize("target", [4.0, 1e-6, 1e8])
def test_the_root_of_an_idle_variable(target):
    found, x, a, floor = idle_pair(target)
    with silently():
        assert found.derivative(np.sqrt(x).sum(), a[0]) == pytest.approx(0.5 / target**0.5)
        assert found.derivative(np.sqrt(x).sum(), a) == pytest.approx([0.5 / target**0.5, 0])
    with pytest.warns(UserWarning, match="infinite slope at this value of 'floor'"):
        found.derivative(np.sqrt(x).sum(), floor)


def differences(model, expression, parameter, step=1e-6):
    value, ends = parameter.value, []
    for parameter.value in value + step, value - step:
        ends.append(model.solve().value(expression))
    return (ends[0] - ends[1]) / (2 * step)


@pytest.mark.parametrize("power", [2.5, 3.0, 4.2])
def test_an_exponent_over_an_idle_variable(power):
    model = equilib.Model()
    exponent, player = model.parameter("exponent", power), model.player("p")
    x = player.variable("x", 3, lb=0)
    player.maximize(np.array([5, 8, -1]) @ x)
    player.constrain("effort", (x**exponent).sum() <= 10)
    with silently():
        found = model.solve().derivative(x, exponent)
    assert found == pytest.approx(differences(model, x, exponent), abs=1e-5)


@pytest.mark.parametrize("factors", [(1, 0.5, 0), (0, 2, 0)])
@pytest.mark.parametrize("as_parameter", [False, True])
def test_a_zero_emission_factor(factors, as_parameter):
    model = equilib.Model()
    demand, player = model.parameter("demand", 5.0), model.player("p")
    factors = model.parameter("factors", factors) if as_parameter else np.array(factors)
    q = player.variable("q", 3, lb=0)
    player.minimize(q @ q + ((factors * q) ** 1.5).sum())
    player.constrain("demand", q.sum() == demand)
    with silently():
        found = model.solve().derivative(q, demand)
    assert found == pytest.approx(differences(model, q, demand), abs=1e-5)


@pytest.mark.parametrize("W", [[[2, 1], [1, 2]], [[3, -1], [2, 0.7]]])
@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_a_kink_at_a_row_through_zero(W, unit):
    for first in np.arange(1, 10) / 10 * unit:
        problem = AffineVI(W, -np.array(W) @ [first, 0], A=[[0, 1]], b=[0])
        with pytest.warns(UserWarning, match=r"A\[0\], is active at no price"):
            sensitivity(problem, solve(problem))


@pytest.mark.parametrize("algorithm", ["auto", "lemke", "pd-ipm"])
@pytest.mark.parametrize("n", [2, 5])
def test_a_tie_of_a_row_and_bounds(n, algorithm):
    """The total is min(b, sum of ub). It has a slope in f, and none in b or ub."""
    problem = AffineVI(np.eye(n), np.full(n, -3), A=-np.ones(n), b=n, lb=0, ub=1)
    with listening():
        d = sensitivity(problem, solve(problem, algorithm))
    assert d.notes
    if d.exists:
        with silently():
            assert d.jvp(f=np.arange(n)).x == pytest.approx(np.zeros(n))
            assert d.jvp(b=n, ub=1).x == pytest.approx(np.ones(n))
            assert d.vjp(1)["f"] == pytest.approx(np.zeros(n))
        for call in lambda: d.jvp(b=1), lambda: d.vjp(1)["ub"], lambda: d.vjp(nu=1):
            with pytest.warns(UserWarning, match="one-sided|not unique"):
                call()


@pytest.mark.parametrize("algorithm", ["auto", "lemke", "pd-ipm"])
def test_two_marginal_plants_of_equal_cost(algorithm):
    """At an end of the set of answers one plant is idle at no price. That is no kink in totals."""
    model, costs = equilib.Model(), np.array([10, 20, 20, 50])
    demand, operator = model.parameter("demand", 150.0), model.player("operator")
    q = operator.variable("q", 4, lb=0, ub=[100, 60, 60, 100])
    operator.minimize(costs @ q)
    operator.constrain("balance", q.sum() == demand)
    with silently():
        found = model.solve(algorithm).derivative(np.stack([costs @ q, q.sum()]), demand)
    assert found == pytest.approx([20, 1])
    demand.value = 100.0
    with pytest.warns(UserWarning, match="one-sided"):
        model.solve(algorithm).derivative(costs @ q, demand)


def test_rescaling_the_balances_breaks_no_tie():
    data = network(np.random.default_rng(1))
    problem = AffineVI(**data)
    with silently():
        tangent = sensitivity(problem, solve(problem)).jvp(G=0.3 * data["G"], h=0.3 * data["h"])
    assert tangent.x == pytest.approx(0 * tangent.x, abs=1e-10)


def test_bounds_that_part_at_no_price():
    problem = AffineVI(np.eye(2), [-1, -3], lb=1, ub=1)
    d = sensitivity(problem, solve(problem))
    with silently():
        assert d.jvp(lb=[1, 0], ub=1).x == pytest.approx([1, 1])
    with pytest.warns(UserWarning, match="no price"):
        d.jvp(ub=1)


def test_a_limit_that_is_infinite():
    model = equilib.Model()
    cap, player = model.parameter("cap", [1.0, np.inf]), model.player("p")
    x = player.variable("x", 2, ub=np.maximum(3 * cap, 0))
    player.minimize(((x - 2) ** 2).sum())
    player.constrain("cap", x <= cap)
    with silently():
        assert model.solve().derivative(x.sum(), cap) == pytest.approx([1, 0])
        assert model.solve().derivative(x, cap) == pytest.approx(np.diag([1, 0]))


def follower(function, value, shape=()):
    model = equilib.Model()
    w, player = model.parameter("w", np.full(shape, value)), model.player("p")
    x = player.variable("x")
    player.minimize((x - 5 - function(w).sum()) ** 2)
    return model.solve(), x, w


@pytest.mark.parametrize("shape", [(), (2,)])
@pytest.mark.parametrize(
    ("function", "value"),
    [
        *((f, 0.0) for f in (np.sqrt, np.abs, np.sign, np.cbrt, np.linalg.norm)),
        (lambda w: np.maximum(w, 0), 0.0),
        (lambda w: np.minimum(3 * w, 0.3), 0.1),
        (lambda w: np.clip(w, 0, 1e9), 1e9),
        (np.floor, 2.0),
    ],
)
def test_a_kink_in_a_parameter(function, value, shape):
    found, x, w = follower(function, value, shape)
    with pytest.warns(UserWarning, match="The model has a kink.* of 'w'"):
        assert np.isfinite(found.derivative(x, w)).all()


@pytest.mark.parametrize(
    ("function", "value", "slope"),
    [
        (np.abs, -1e-9, -1),
        (np.floor, 2.5, 0),
        (lambda w: np.maximum(w - 1.7e9, 0), 1.7e9 + 60, 1),
        (lambda w: np.maximum(w, 0) ** 2, 0.0, 0),
        (lambda w: np.logaddexp(w, 0), 0.0, 0.5),
        (lambda w: w + np.sqrt(np.array([0, 4]) * w), 1.0, 3),
    ],
)
def test_what_only_looks_like_a_kink(function, value, slope):
    found, x, w = follower(function, value)
    with silently():
        assert found.derivative(x, w) == pytest.approx(slope, abs=1e-8)
