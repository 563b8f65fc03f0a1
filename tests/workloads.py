"""Solves that reach every kernel between them. Running this file writes the list of kernels."""

import json
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import cycle
from pathlib import Path
from unittest.mock import patch

import numpy as np

import equilib
from benchmarks import shapes
from equilib import problems, solve
from equilib._support import catalogue, jit
from tests.helpers import AFFINE, LINSOLVERS

TWO_LINKS = problems.Network([1, 1], [2, 2], 1, [1, 2])


def nonlinear_model():
    model, choices = equilib.Model(), []
    for name in "ab":
        player = model.player(name)
        choices.append(player.variable("x", lb=0))
        player.maximize(np.log(choices[-1]) - choices[-1] * choices[0])
    return model


def everything_else():
    nonlinear_model().solve()
    nonlinear_model().solve("best-response")
    for game in problems.traffic(), problems.harker():
        for algorithm in AFFINE:
            game.verify(solve(game, algorithm).x)
        solve(game, equilib.algorithms.LogDomainIPM(steps="paper"))
        solve(game, equilib.algorithms.BestResponse(shared="constraints"))
    for linsolver in LINSOLVERS:
        solution = solve(game := problems.market(9), linsolver=linsolver)
        d = equilib.sensitivity(game, solution, linsolver)
        d.vjp(d.jvp(f=1).x)
    for make, size in (problems.ev_charging, 3000), (problems.grid, 14), (problems.power, 9):
        solve(make(size), threads=2)
    solve(shapes.network(3000))
    solve(problems.random_game(), "fbs")
    solve(equilib.AffineVI(np.eye(2) + 1e-40, [1e30, 1e-30], A=[[1e-20, 1]], b=[-1]), "pd-ipm")
    solve(problems.harker().replace(b=[-1]))
    solve(equilib.NonlinearVI(np.expm1, 3, sparsity=np.eye(3), lb=-1))
    with patch("equilib.linsolvers.elimination.ordering.fits", side_effect=cycle([False, True])):
        solve(problems.grid(9), linsolver="ldu")
    solver = equilib.Solver(game := problems.market(5))
    solver.solve()
    solver.solve_batch(f=[game.f, 2 * game.f])
    solver = equilib.Solver(game := problems.dense(20))
    solver.solve(start=np.zeros(game.n))  # Pivots then take over its active set.
    for algorithm in "newton", "semismooth", "fbf":
        solve(problems.kojima_shindo(), algorithm, max_iter=50)


# The first kernels that a process misses tell which of these it is on.
PATHS = {
    "sparse": lambda: repr(solve(problems.ev_charging())),
    "dense": lambda: solve(problems.dense(200)),
    "pivots": lambda: repr(solve(problems.harker())),
    "nonlinear": lambda: solve(problems.cournot()),
    "assign": lambda: equilib.roads.assign(TWO_LINKS, {(1, 2): 7}),
    "roads": lambda: solve(problems.Wardrop(TWO_LINKS, {(1, 2): 7})),
}


def run_all():
    with warnings.catch_warnings(action="ignore"):
        for work in *PATHS.values(), everything_else:
            work()


def _compiled_size(kernel):
    module, name = kernel.py_func.__module__.split(".")[-1], kernel.py_func.__name__
    files = Path(kernel.stats.cache_path).glob(f"{module}*.{name}-*.nbc")
    return max(file.stat().st_size for file in files)


def _record(path):
    (PATHS[path] if path else run_all)()
    found = catalogue.Catalogue({}, {}, {})
    # Helpers take the last first, so that no large kernel is left for the end.
    for name, kernel in sorted(jit.in_use.items(), key=lambda item: _compiled_size(item[1])):
        found.signatures[name] = [[*map(found.spell, types)] for types in kernel.signatures]
    return found


def write_catalogue():
    def in_a_fresh_process(path):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            return process.submit(_record, path).result()

    run_all()  # Once all is cached, kernels that only others call stay unseen.
    found = in_a_fresh_process(None)
    found.paths.update({path: list(in_a_fresh_process(path).signatures) for path in PATHS})
    sections = [
        f'"{title}": {{\n' + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in part.items()) + "\n}"
        for title, part in found._asdict().items()
    ]
    catalogue.PATH.write_text("{\n" + ",\n".join(sections) + "\n}\n")


if __name__ == "__main__":
    write_catalogue()
