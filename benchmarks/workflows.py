"""Rows for what surrounds a solve: models, derivatives, control loops, roads and the first run."""

import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from itertools import cycle
from pathlib import Path

import numpy as np

import equilib
from benchmarks import models, peers, roads
from benchmarks.checks import checked, require, require_close
from benchmarks.timing import peak_megabytes, race, timed
from equilib import problems


def written_and_solved(players):
    def call():
        return models.ev_charging(players).solve()

    require_close(call().x, checked(peers.Arrays.of(problems.ev_charging(players)))[1], 1e-7)
    return call


def model_against_piqp():
    ours, peer = (
        written_and_solved(2000),
        peers.piqp(peers.Arrays.of(problems.ev_charging(2000, k=0))),
    )
    return *race(ours, peer), peak_megabytes()


def model_growth():
    return *race(written_and_solved(10_000), written_and_solved(1000)), peak_megabytes()


def setting_a_parameter():
    platoon = models.Platoon(3, 10)
    steps = list(platoon.closed_loop())
    solver, (states, games) = equilib.Solver(steps[0][1]), map(cycle, zip(*steps, strict=True))

    def by_model():
        platoon.state.value = next(states)
        return platoon.model.solve()

    def by_arrays():
        game = next(games)
        solver.update(f=game.f, b=game.b)
        return solver.solve()

    require_close(by_model().x, by_arrays().x, 1e-9)
    return *race(by_model, by_arrays), peak_megabytes()


def gradient():
    game = problems.ev_charging(10_000)
    solution, (weights, rate) = (
        equilib.solve(game),
        np.random.default_rng(0).normal(size=(2, game.n)),
    )

    def call():
        return equilib.sensitivity(game, solution).vjp(weights)["f"]

    moved = equilib.solve(game.replace(f=game.f + 1e-8 * rate), start=solution, tol=1e-12)
    require_close(call() @ rate, weights @ (moved.x - solution.x) / 1e-8, 1e-3)
    return *race(call, partial(equilib.solve, game), least=5), peak_megabytes()


def control_loop(cars, horizon, summary):
    """Each step's time is its median over five runs of the loop, after the first solve."""
    first, *games = (game for _, game in models.Platoon(cars, horizon).closed_loop())
    runs = []
    for _ in range(5):
        solver, peer = equilib.Solver(first), peers.daqp_loop(peers.Arrays.of(first))
        solver.solve()
        peer(first.f, first.b)

        def step(f, b, solver=solver):
            solver.update(f=f, b=b)
            return solver.solve().x

        ours, theirs = ([timed(partial(call, g.f, g.b)) for g in games] for call in (step, peer))
        require_close(*(np.array([x for _, x in run]) for run in (ours, theirs)), 1e-7)
        runs.append([[seconds for seconds, _ in run] for run in (ours, theirs)])
    ours, theirs = summary(np.median(runs, axis=0), axis=1)
    return ours, theirs, ours / theirs, peak_megabytes()


def batch():
    games = [game for _, game in models.Platoon(3, 10).closed_loop(2000)]
    order, peer = (
        np.random.default_rng(0).permutation(2000),
        peers.daqp_loop(peers.Arrays.of(games[0])),
    )
    f, b = (np.array([getattr(games[k], key) for k in order]) for key in "fb")

    def ours():
        return equilib.Solver(games[0]).solve_batch(f=f, b=b)

    def theirs():
        return [peer(*row) for row in zip(f, b, strict=True)]

    require(ours().solved.all(), "a row of the batch")
    require_close(ours().x, np.array(theirs()), 1e-5)
    return *race(ours, theirs), peak_megabytes()


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, **options)


def importing():
    rivals = "import equilib", "import scipy.sparse.linalg, pydantic"
    return *race(*(partial(python, code) for code in rivals), least=15), None


def first_run(*words):
    """The whole command, from a package in which numba cannot write, with an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        package = Path(folder, "equilib")
        shutil.copytree(
            Path(equilib.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
        )
        for directory in [package, *filter(Path.is_dir, package.rglob("*"))]:
            (directory / "__pycache__").touch()  # A file in its place stops even root.
        environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
        code = f"from equilib.cli import main; raise SystemExit(main({list(words)}))"
        run = partial(python, code, cwd=folder, env=environment | {"XDG_CACHE_HOME": folder})
        (cold, first), (warm, second) = timed(run), timed(run)
    announcements = [process.stderr.count(b"compiling") for process in (first, second)]
    require(announcements == [1, 0], f"compiling was announced {announcements} times")
    return cold, warm, cold / warm, None


def rows(tntp_folder):
    yield "ev(2000), written as a model", "PIQP on the twin", model_against_piqp
    yield "ev(10000), written as a model", "ev(1000) likewise", model_growth
    yield "platoon(3, 10), a step by its parameter", "by its arrays", setting_a_parameter
    yield "a gradient on ev(10000)", "solving it", gradient
    for size in (3, 10), (5, 20), (10, 30):
        for word, summary in ("mean", np.mean), ("worst", np.max):
            yield f"platoon{size}, {word} step", "DAQP", partial(control_loop, *size, summary)
    yield "2,000 steps of platoon(3, 10) as a batch", "DAQP", batch
    yield from roads.rows(tntp_folder)
    yield "import equilib", "scipy.sparse.linalg and pydantic", importing
    for words in ("solve", "ev-charging"), ("compile",):
        yield f"the first `equilib {' '.join(words)}`", "the second", partial(first_run, *words)
