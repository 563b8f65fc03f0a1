"""What users read speaks of their model as they wrote it."""

import argparse

import numpy as np
import pytest
from matplotlib.figure import Figure

import equilib
from equilib import cli, plots, problems


def test_a_conflict_uses_each_players_own_indices():
    builder = equilib.GameBuilder()
    builder.add_player("first", p=[1, 1], Q=1, A=np.eye(2), b=[5, 5])
    builder.add_player("second", p=[1, 1], Q=1, A=np.eye(2), b=[5, -3], ub=[9, 2])
    solution = equilib.solve(builder.build())
    assert "A[1] of 'second', ub[1] of 'second'." in solution.message


def test_an_infeasible_result_shows_no_costs_or_prices():
    builder = equilib.GameBuilder()
    for name in "ab":
        builder.add_player(name, p=[1, 1], Q=1, lb=0)
    builder.add_shared("cap", 1.0, "<=", [1, -1])
    shown = repr(equilib.solve(builder.build()))
    assert "'cap' (row 1)" in shown
    assert "cost" not in shown
    assert "price" not in shown


def test_a_conflict_on_roads_names_the_links_nodes():
    network = problems.Network([4, 7], [7, 9], 1, 1)
    solution = equilib.solve(problems.Wardrop(network, {(4, 9): 5}, limits={1: 3}))
    assert "together: the limit on link 1 (node 7 to 9). " in solution.message


def test_a_reaction_to_no_aggregate_is_flagged():
    with pytest.warns(UserWarning, match="C has no effect"):
        equilib.GameBuilder().add_player("a", p=[-10], C=1, Q=1).build()


def test_every_flag_has_help():
    (commands,) = (a for a in cli._parser()._actions if isinstance(a, argparse._SubParsersAction))
    flags = [flag for command in commands.choices.values() for flag in command._actions]
    assert len(flags) > 20
    assert [flag.dest for flag in flags if not flag.help] == []


@pytest.mark.parametrize(
    ("players", "size", "lines", "bars"), [(3, 100, 3, 0), (10, 1, 0, 10), (11, 4, 1, 0)]
)
def test_a_users_game_is_drawn_by_player(players, size, lines, bars):
    n = players * size
    game = equilib.QuadraticGame.from_pseudogradient(np.eye(n), -np.ones(n), [size] * players)
    ax = plots.solution(game, equilib.solve(game), Figure().subplots())
    assert (len(ax.lines), len(ax.patches)) == (lines, bars)
    assert all(len(line.get_xdata()) == size for line in ax.lines)
