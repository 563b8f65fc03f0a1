"""Derivatives of equilibria, against differences of cold solves and closed forms."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import assume, given
from hypothesis import strategies as st

import equilib
from equilib import AffineVI, LowRankUpdate, problems, sensitivity, solve
from equilib.linsolvers import Factorization, LinearSolver
from tests.helpers import AFFINE, LINSOLVERS, full

KEYS = ("W", "f", "A", "b", "G", "h", "lb", "ub")


def random_game(seed, form):
    rng = np.random.default_rng(seed)
    n, owner = 8, np.arange(8) // 2
    skew = rng.normal(size=(n, n)) * (owner[:, None] != owner) * (rng.random((n, n)) < 0.5)
    D, V, inside = (
        np.diag(rng.uniform(0.2, 2, n)) + skew - skew.T,
        rng.normal(size=(n, 2)),
        rng.normal(size=n),
    )
    A, G = rng.normal(size=(4, n)), rng.normal(size=(2, n))
    kind = np.asarray if form == "dense" else sp.csr_array
    return equilib.QuadraticGame(
        LowRankUpdate(kind(D), 2 * V, V) if form == "low rank" else kind(D),
        4 * rng.normal(size=n),
        [2] * 4,
        **{"A": kind(A), "b": rng.random(4) - A @ inside, "G": kind(G), "h": -G @ inside},
        **{"lb": inside - 2 * rng.random(n), "ub": inside + 2 * rng.random(n)},
    )


def differences(problem, key, rate, step=1e-6):
    data = {k: full(getattr(problem, k)) for k in KEYS}
    ends = [solve(AffineVI(**data | {key: data[key] + s * rate})) for s in (step, 0, -step)]
    ahead, here, behind = (np.r_[s.x, s.nu, s.lam] for s in ends)
    return (ahead - behind) / (2 * step), abs(ahead + behind - 2 * here).max() / step


@given(
    st.integers(0, 10**6),
    st.sampled_from(["dense", "sparse", "low rank"]),
    st.sampled_from(LINSOLVERS),
)
def test_jvp_is_the_difference_and_vjp_its_adjoint(seed, form, linsolver):
    game, rng = random_game(seed, form), np.random.default_rng(seed)
    d, weights = sensitivity(game, solve(game), linsolver), rng.normal(size=14)
    gradients = d.vjp(x=weights[:8], nu=weights[8:12], lam=weights[12:])
    for key in KEYS:
        data = getattr(game, key)
        rate = rng.normal(size=data.shape) * ((full(data) != 0) if sp.issparse(data) else 1)
        expected, bend = differences(game, key, rate)
        assume(bend < 1e-3 * (1 + abs(expected).max()))
        tangent = np.concatenate(d.jvp(**{key: rate}))
        np.testing.assert_allclose(tangent, expected, atol=1e-5 * (1 + abs(expected).max()))
        assert type(gradients[key]) is type(data)
        assert (full(gradients[key]) * rate).sum() == pytest.approx(weights @ tangent, 1e-8, 1e-8)
    assert d.factorizations == (2 if linsolver == "amg-gmres" else 1)


def cournot(firms, **cap):
    W = LowRankUpdate(sp.eye_array(firms), np.ones(firms), np.ones(firms))
    return equilib.QuadraticGame(W, np.linspace(1, 1.1, firms) - 100, [1] * firms, lb=0, **cap)


@pytest.mark.parametrize("algorithm", AFFINE)
def test_closed_forms_from_any_algorithm(algorithm):
    game = cournot(4)
    assert -sensitivity(game, solve(game, algorithm)).jvp(f=1).x.sum() == pytest.approx(4 / 5)
    game = cournot(4, A=-np.ones(4), b=30)
    d = sensitivity(game, solve(game, algorithm))
    assert d.jvp(b=1).nu == pytest.approx([-5 / 4])
    assert d.vjp(nu=1)["f"] == pytest.approx([-1 / 4] * 4)


@pytest.mark.parametrize("linsolver", LINSOLVERS)
@pytest.mark.parametrize(
    "make", [problems.traffic, lambda: problems.market(9), lambda: problems.dense(90)]
)
def test_larger_games_and_dependent_rows(make, linsolver):
    game, rng = make(), np.random.default_rng(0)
    with warnings.catch_warnings(action="error"):
        d = sensitivity(game, solve(game), linsolver)
    rate, weights = rng.normal(size=(2, game.n))
    expected = differences(game, "f", rate)[0][: game.n]
    np.testing.assert_allclose(d.jvp(f=rate).x, expected, atol=1e-5)
    assert d.vjp(weights)["f"] @ rate == pytest.approx(weights @ expected, 1e-5)
    assert ("dependent" in " ".join(d.notes)) == (make is problems.traffic)


@given(st.integers(0, 10**6))
def test_units_do_not_matter(seed):
    game, rng = random_game(seed, "dense"), np.random.default_rng(seed)
    u, r, s = (10.0 ** rng.uniform(-5, 5, size) for size in (8, 4, 2))
    scaled = AffineVI(
        *(u[:, None] * game.W * u, u * game.f),
        **{"A": r[:, None] * game.A * u, "b": r * game.b, "G": s[:, None] * game.G * u},
        **{"h": s * game.h, "lb": game.lb / u, "ub": game.ub / u},
    )
    ours, theirs = (sensitivity(p, solve(p)) for p in (game, scaled))
    np.testing.assert_allclose(u * theirs.jvp(f=u, b=r).x, ours.jvp(f=1, b=1).x, 1e-6, 1e-7)


@pytest.mark.parametrize("algorithm", ["lemke", "pd-ipm"])
def test_a_repeated_row_does_no_harm(algorithm):
    game = cournot(3, A=-np.ones((2, 3)), b=[30, 30])
    d = sensitivity(game, solve(game, algorithm))
    assert d.exists
    assert d.jvp(f=[3, 0, 0], b=3).x == pytest.approx([-1, 2, 2])


@pytest.mark.parametrize(
    ("problem", "words", "expected"),
    [
        (AffineVI(np.eye(2), [0, -1], lb=0), r"lb\[0\], is active at no price", [-1, -1]),
        (AffineVI(np.eye(2), [-1, -1], A=[-1, -1], b=2), r"A\[0\], is active at no", [-1, -1]),
        (AffineVI(np.ones((2, 2)), [-1, -1]), "not unique", [-0.5, -0.5]),
        (AffineVI(np.zeros((2, 2)), [0, 0]), "not unique", [0, 0]),
    ],
)
def test_where_there_is_no_derivative(problem, words, expected):
    with pytest.warns(UserWarning, match=words):
        d = sensitivity(problem, solve(problem))
    assert not d.exists
    assert d.jvp(f=1).x == pytest.approx(expected, abs=1e-9)
    assert abs(d.vjp([1, 0])["f"]).max() <= 1.001


def test_a_tiny_price_is_still_a_price():
    problem = AffineVI([[1, 1], [1, 2]], [-1 + 1e-7, -2], lb=0)
    assert sensitivity(problem, solve(problem)).jvp(f=[1, 0], lb=[2, 0]).x == pytest.approx([2, -1])


def test_a_plug_in_without_a_transpose():
    class Inverse(Factorization):
        def factor(self, matrix, diagonal):
            self.array = matrix.tocsr(diagonal).toarray()

        def solve(self, rhs, tolerance):
            return np.linalg.solve(self.array, rhs)

    class Plain(LinearSolver):
        def analyse(self, matrix):
            return Inverse()

    game = random_game(1, "low rank")
    ours, theirs = (sensitivity(game, solve(game), s).vjp(1, nu=1) for s in (Plain(), "auto"))
    np.testing.assert_allclose(ours["f"], theirs["f"], atol=1e-10)


def test_what_is_not_solved_is_refused():
    game = problems.market(5)
    for problem, solution in (
        (game, solve(game, max_iter=1)),
        (game.replace(f=2 * game.f), solve(game)),
    ):
        with pytest.raises(equilib.NotSolved):
            sensitivity(problem, solution)
    with pytest.raises(equilib.InvalidProblem, match="f has length 2"):
        sensitivity(game, solve(game)).jvp(f=[1, 2])


@pytest.mark.parametrize("curved", [False, True])
def test_a_model_in_each_of_its_parameters(curved):
    model = equilib.Model()
    values = {
        "top": [30.0, 40.0],
        "slope": 1.2,
        "rate": [[1.0, 0.4]] * 2,
        "most": 5.0,
        "power": 2.5,
    }
    top, slope, rate, most, power = parameters = [model.parameter(*p) for p in values.items()]
    firms = [model.player(name) for name in "abc"]
    q = [firm.variable("q", 2, lb=0, ub=most) for firm in firms]
    price = top - model.aggregate("total", slope * sum(q))
    for firm, x, cost in zip(firms, q, (1, 12, 99), strict=True):
        seen = model.given(price) if cost == 12 else price
        firm.maximize((seen - cost) @ x - (x ** (power if curved else 2)).sum() / 9)
    cap = model.shared("cap", rate[0] @ q[0] + rate[1] @ (q[1] ** (2 if curved else 1)) <= 8.3)
    report, solution = np.stack([price, q[0] * cap, q[1] * slope]), model.solve()
    assert solution.value(cap) > 0
    for parameter in parameters:
        found, before = solution.derivative(report, parameter), parameter.value
        assert found.shape == report.shape + parameter.shape
        np.testing.assert_allclose(
            solution.derivative(report[1, 0], parameter), found[1, 0], 1e-8, 1e-9
        )
        for place in np.ndindex(parameter.shape):
            step, ends = np.zeros(parameter.shape), []
            step[place] = 1e-5
            for parameter.value in before + step, before - step:
                ends.append(model.solve().value(report))
            np.testing.assert_allclose(found[..., *place], (ends[0] - ends[1]) / 2e-5, 1e-5, 1e-5)
        parameter.value = before
    with pytest.raises(equilib.InvalidProblem, match="is no parameter"):
        solution.derivative(price, q[0])
