"""The numerical study of Liu and Liao-McPherson, 2024. Writes figures, and prints tables."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import equilib
from benchmarks.timing import table_header, table_row
from equilib import plots, problems
from equilib.algorithms import LogDomainIPM

GAMES = {"EV charging": problems.ev_charging, "market": problems.market}
METHODS = [LogDomainIPM(steps="paper", polish=False), LogDomainIPM(polish=False), "fbs"]
TITLES = ("paper's steps", "long steps", "fbs")
PLAYERS = range(5, 51, 5)
SPREADS = (0.1, 0.2, 0.3, 0.5, 0.75, 1, 1.5, 2, 2.5, 3)


def panels(rows, columns):
    figure = Figure(figsize=(5 * columns, 3.3 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def solutions(folder):
    """The paper's method with its own stopping rule: mu = 1e-6, then Newton steps."""
    method = LogDomainIPM(steps="paper", epsilon=1e-6, polish=False)
    games = problems.ev_charging(10), problems.market(10), problems.traffic()
    figure, axes = panels(3, 2)
    table_header("Game", "Iterations to mu = 1e-6", "Residual there", "Iterations of the default")
    for game, (left, right) in zip(games, axes, strict=True):
        papers, ours = equilib.solve(game, method), equilib.solve(game, "log-ipm")
        plots.solution(game, ours, left)
        plots.residuals(papers, right).set_title("the paper's steps, to μ = 1e-6")
        table_row(game.name, papers.iterations, f"{papers.residuals.worst:.0e}", ours.iterations)
    figure.savefig(folder / "solutions.png", dpi=90)
    game, figure = problems.ev_charging(), Figure(figsize=(6, 3), layout="constrained")
    plots.solution(game, equilib.solve(game), figure.subplots())
    figure.savefig(folder / "charging.png", dpi=100)


def sweep(folder, name, parameter, values, repeats, **fixed):
    """Each method runs until it is within 1e-6 of a precise answer, as in the paper."""
    figure, axes = panels(2, 2)
    print()
    table_header("Game", parameter, "Monotonicity", *(f"{t}: iterations (ms)" for t in TITLES))
    for (title, make), row_of_axes in zip(GAMES.items(), axes, strict=True):
        games = [make(**{parameter: value}, **fixed) for value in values]
        for game in games:
            game.parameters["monotonicity constant"] = game.monotonicity
        comparison = equilib.compare(games, METHODS, stop="distance", tol=1e-6, repeats=repeats)
        along = "players" if parameter == "players" else "monotonicity constant"
        for ax, cost in zip(row_of_axes, ("iterations", "seconds"), strict=True):
            plots.scaling(comparison, along, cost, ax).set_title(title)
            ax.get_legend().remove()
        for game, value, rows in zip(
            games, values, np.reshape(comparison.rows, (-1, 3)), strict=True
        ):
            cells = [
                f"{r.iterations} ({1e3 * r.seconds:.1f})" if r.succeeded else r.status for r in rows
            ]
            table_row(title, value, f"{game.monotonicity:.3f}", *cells)
    figure.legend(axes[0, 0].lines, TITLES, loc="outside upper center", ncols=3)
    figure.savefig(folder / f"{name}.png", dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("docs/figures"))
    parser.add_argument("--repeats", type=int, default=10)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    solutions(arguments.folder)
    sweep(arguments.folder, "players", "players", PLAYERS, arguments.repeats)
    sweep(arguments.folder, "monotonicity", "k", SPREADS, arguments.repeats, players=10)


if __name__ == "__main__":
    main()
