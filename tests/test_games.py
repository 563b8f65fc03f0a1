import numpy as np
import pytest
import scipy.sparse as sp

import equilib
from equilib import GameBuilder, InvalidProblem, QuadraticGame, problems
from tests.helpers import full, kkt_error


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
def test_the_builder_gives_each_cost_and_its_gradient(kind):
    rng, sizes, builder, parts = (
        np.random.default_rng(1),
        {"a": 2, "b": 3, "c": 1},
        GameBuilder(),
        {},
    )
    for name, n in sizes.items():
        S = {other: rng.normal(size=(n, m)) for other, m in sizes.items() if other != name}
        Q, (p,), B, C = (rng.normal(size=shape) for shape in ((n, n), (1, n), (2, n), (n, 2)))
        parts[name] = Q, _, _, _, _ = Q + 20 * np.eye(n), p, S, B, C
        couplings = {other: kind(block) for other, block in S.items()}
        builder.add_player(name, Q=kind(Q), p=p, couplings=couplings, B=kind(B), C=kind(C))
    game, x = builder.build(), rng.normal(size=6)

    def costs(x):
        own = dict(zip(sizes, np.split(x, [2, 5]), strict=True))
        total = sum(parts[name][3] @ own[name] for name in sizes)
        return np.array(
            [
                own[name] @ (Q @ own[name] / 2 + p + C @ total + sum(S[j] @ own[j] for j in S))
                for name, (Q, p, S, _, C) in parts.items()
            ]
        )

    owners = [0, 0, 1, 1, 1, 2]
    slopes = [(costs(x + e) - costs(x - e))[i] / 2 for i, e in zip(owners, np.eye(6), strict=True)]
    assert game.costs(x) == pytest.approx(costs(x))
    assert game.operator(x) == pytest.approx(slopes)


@pytest.mark.parametrize(
    ("sense", "limit", "x", "price"),
    [("<=", 1, 0.75, 0.5), ("==", 1, 0.75, 0.5), (">=", 2, 1.25, 0.5)],
)
def test_strategies_costs_and_prices_by_name(sense, limit, x, price):
    builder = GameBuilder().add_player("one", Q=2, p=[-2]).add_player("two", Q=2, p=[-1])
    solution = equilib.solve(builder.add_shared("limit", 1, sense, limit).build())
    assert solution.strategies["one"] == pytest.approx([x])
    assert solution.costs["one"] == pytest.approx(x * x - 2 * x)
    assert solution.prices["limit"] == pytest.approx([price])
    assert all(word in repr(solution) for word in ("solved", "one", "two", "limit"))


def test_rows_that_span_players_are_shared():
    game = QuadraticGame(np.eye(2), [-1, -1], [1, 1], A=[[1, 0], [-1, -1]], b=[5, 1])
    assert {k: v.tolist() for k, v in equilib.solve(game).prices.items()} == {
        "A[1]": [pytest.approx(0.5)]
    }


def test_rosen_weights_select_another_equilibrium():
    game = QuadraticGame(2 * np.eye(2), [-2, -1], [1, 1], A=[-1, -1], b=1)
    weighted = game.with_weights([5, 5]).with_weights([3, 1])
    solution = equilib.solve(weighted)
    # 3 (2 - 2 x1) = 1 - 2 x2 on x1 + x2 = 1.
    assert solution.x == pytest.approx([7 / 8, 1 / 8])
    assert list(solution.costs.values()) == pytest.approx(game.costs(solution.x))
    assert game.verify(solution.x).max_gain < 1e-12
    with pytest.raises(InvalidProblem, match=r"weights\[1\]"):
        game.with_weights([1, 0])


def test_verify_measures_each_gain():
    game = problems.harker()
    # At the origin the first player would go to 10, and the second to 10.
    assert list(game.verify([0, 0]).gains.values()) == pytest.approx([340 - 100, 242.5 - 100])
    assert game.verify([9.5, 5.5]).max_gain < 1e-12  # A GNE, though not the variational one.
    assert game.verify([10, 10]).violation == pytest.approx(5)
    assert QuadraticGame(0, -1, [1], lb=0).verify([1]).max_gain == np.inf


@pytest.mark.parametrize("size", [2, 300, 2000])
def test_a_player_that_is_not_convex_is_refused_by_name(size):
    saddle = sp.diags([0.9, 1, 0.9] if size > 2 else [2.0, 1, 2], [-1, 0, 1], shape=(size, size))
    builder = (
        GameBuilder().add_player("fine", Q=1, p=[0]).add_player("rogue", Q=saddle, p=np.zeros(size))
    )
    with pytest.raises(InvalidProblem, match="'rogue' is not convex"):
        builder.build()
    assert QuadraticGame(saddle @ saddle, np.zeros(size), [size]).n == size


def test_an_own_block_must_be_symmetric():
    with pytest.raises(InvalidProblem, match="'player 1', is not symmetric"):
        QuadraticGame([[2, 1], [-1, 2]], [0, 0], [2])


@pytest.mark.parametrize(
    ("player", "message"),
    [
        ({"Q": np.eye(3)}, r"'b': Q has shape \(3, 3\)"),
        ({"Q": [1, np.nan]}, r"'b': Q\[1\] is NaN"),
        ({"lb": 2, "ub": [3, 1]}, r"'b': lb\[1\]"),
        ({"A": [1, 1]}, "'b': A and b must be given together"),
        ({"couplings": {"A": [[1], [1]]}}, "no player is named 'A'. Did you mean 'a'"),
        ({"couplings": {"a": np.eye(2)}}, r"'b': couplings\['a'\] has shape"),
        ({"B": np.ones((3, 2))}, "'b': B has shape"),
    ],
)
def test_the_builder_blames_the_right_player(player, message):
    with pytest.raises(InvalidProblem, match=message):
        GameBuilder().add_player("a", Q=1, p=[0], B=1).add_player("b", p=[0, 0], **player).build()


def test_names_are_unique():
    with pytest.raises(InvalidProblem, match="already a player named 'a'"):
        GameBuilder().add_player("a", p=[0]).add_player("a", p=[0])


@pytest.mark.parametrize(
    "game", [problems.ev_charging(80), problems.market(100), problems.grid(13)]
)
def test_monotonicity_of_large_games_matches_dense_eigenvalues(game):
    W = full(game.W)
    assert game.monotonicity == pytest.approx(np.linalg.eigvalsh((W + W.T) / 2)[0], abs=1e-6)


@pytest.mark.parametrize("power", [1, 2])
def test_monotonicity_of_a_long_chain_matches_its_closed_form(power):
    n = 3000
    chain = sp.diags([-1, 2.5, -1], [-1, 0, 1], shape=(n, n), format="csr")
    problem = equilib.AffineVI(chain @ chain if power == 2 else chain, np.zeros(n))
    assert problem.monotonicity == pytest.approx((2.5 - 2 * np.cos(np.pi / (n + 1))) ** power)


def test_random_games_have_the_chosen_constant_and_skew():
    game = problems.random_game(4, sigma=0.3, skew=7)
    assert game.monotonicity == pytest.approx(0.3)
    assert np.linalg.norm((game.W - game.W.T) / 2, 2) == pytest.approx(7)


@pytest.mark.parametrize("make", [problems.ev_charging, problems.market])
def test_only_equal_price_factors_give_a_potential_game(make):
    assert make(5, k=0).is_potential
    assert not make(5).is_potential


def test_a_game_that_is_not_monotone_is_still_solved():
    game = problems.market(200, k=0.01)
    assert game.monotonicity < 0
    for algorithm in ("pd-ipm", "log-ipm"):
        assert kkt_error(game, equilib.solve(game, algorithm)) <= 1e-7


def test_traffic_does_not_depend_on_values_of_time():
    answers = [equilib.solve(problems.traffic(k=k)).x for k in (0, 0.1, 0.3)]
    assert np.ptp(answers, axis=0).max() < 1e-8


@pytest.mark.parametrize(
    ("problem", "published", "within"),
    [
        (problems.harker(), [5, 9], 1e-9),
        (problems.river_basin(), [21.14480155732168, 16.02785326538717, 2.7259709656438], 1e-5),
        (problems.braess(), [4, 2, 2, 2, 4], 1e-9),
        # From the JuMP documentation's first example of PATH.
        (
            equilib.lcp(
                [[0, 0, -1, -1], [0, 0, 1, -2], [1, -1, 2, -2], [1, 2, -2, 4]], [2, 2, -2, -6]
            ),
            [2.8, 0, 0.8, 1.2],
            1e-9,
        ),
    ],
)
@pytest.mark.parametrize("algorithm", ["auto", "pd-ipm", "log-ipm"])
def test_published_answers(problem, published, within, algorithm):
    assert equilib.solve(problem, algorithm).x == pytest.approx(published, abs=within)


def test_gallery_parameters_are_checked_and_recorded():
    assert problems.market(3, seed=4).parameters["seed"] == 4
    with pytest.raises(InvalidProblem, match="players=0"):
        problems.market(0)
    with pytest.raises(InvalidProblem, match="Did you mean 'players'"):
        problems.market(player=3)
