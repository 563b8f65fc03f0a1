"""equilib beside its peers. Each row runs in a fresh process, and checks its answers."""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

import equilib
from benchmarks import (
    failures,
    habits,
    leaders,
    loops,
    maros_meszaros,
    nonlinear,
    peers,
    shapes,
    workflows,
)
from benchmarks.checks import checked, require, require_close
from benchmarks.timing import duration, peak_megabytes, race, table_header, table_row, timed
from equilib import problems
from equilib._support.thread_pool import available_cores

FAMILIES = {"ev": problems.ev_charging, "market": problems.market, "dense": problems.dense}
# Each family with the sizes at which it meets PIQP.
SHAPES = [
    (problems.scenarios, 400, 4000, 40_000),
    (problems.power, 24, 168, 876, 8760),
    (shapes.network, 10_000),
    (shapes.homes, 100),
    (shapes.radios, 20_000),
    (shapes.reservoirs, 10_000),
    (shapes.shipping, 500),
    (shapes.funds, 100),
    (shapes.control, 2000),
]


def against_daqp(family, size, plain=False):
    arrays = peers.Arrays.of(FAMILIES[family](size))
    arrays = arrays.multiplied_out() if plain else arrays
    (ours, x), memory, peer = checked(arrays), peak_megabytes(), peers.daqp(arrays)
    require_close(x, peer(), 1e-6)
    return *race(ours, peer), memory


def against_piqp(family, size):
    ours, _ = checked(peers.Arrays.of(FAMILIES[family](size)))
    memory, twin = peak_megabytes(), peers.Arrays.of(FAMILIES[family](size, k=0))
    peer = peers.piqp(twin)
    require_close(checked(twin)[1], peer(), 1e-3)
    return *race(ours, peer, least=5), memory


def same_problem(make, *arguments, **options):
    arrays = peers.Arrays.of(make(*arguments, **options))
    (first, (ours, x)), memory = timed(lambda: checked(arrays)), peak_megabytes()
    peer = peers.piqp(arrays)
    theirs, answer = timed(peer)
    # x need not be unique, but W x is.
    W = arrays.problem().W
    require_close(W @ x, W @ answer, 1e-3)
    if first + theirs > 15:
        return first, theirs, first / theirs, memory
    return *race(ours, peer), memory


def steepest_step(make, smallest, largest):
    """The two neighbouring sizes, 1.5 times apart, whose times differ most."""
    sizes = np.geomspace(smallest, largest, 1 + round(np.log(largest / smallest) / np.log(1.5)))
    calls = (checked(peers.Arrays.of(make(round(size))))[0] for size in sizes)
    races = (race(large, small, seconds=0.2, least=2) for small, large in pairwise(calls))
    return *max(races, key=lambda measured: measured[2]), peak_megabytes()


def log_domain(family):
    arrays = peers.Arrays.of(FAMILIES[family](1000))
    return *race(*(checked(arrays, name)[0] for name in ("log-ipm", "pd-ipm"))), peak_megabytes()


def threads(make, size):
    problem = make(size)
    calls = [partial(equilib.solve, problem, threads=count) for count in (None, 1)]
    require(np.array_equal(*(call().x for call in calls)), "x depends on the threads")
    return *race(*calls), peak_megabytes()


def verifying():
    game = problems.power(168)
    x = equilib.solve(game).x
    require(game.verify(x).max_gain < 1e-3, "a firm can gain")
    return *race(partial(game.verify, x), partial(equilib.solve, game)), peak_megabytes()


def growth(family):
    large, small = (checked(peers.Arrays.of(FAMILIES[family](n)))[0] for n in (10_000, 1000))
    return *race(large, small, least=7), peak_megabytes()


def alone(make, *methods):
    arrays = peers.Arrays.of(make())
    return timed(checked(arrays, *methods)[0])[0], None, None, peak_megabytes()


def resolve(family, size):
    arrays, rng = peers.Arrays.of(FAMILIES[family](size)), np.random.default_rng(0)
    cold, _ = checked(arrays)
    solver = equilib.Solver(arrays.problem())

    def warm():
        solver.update(f=arrays.f * (1 + 0.01 * rng.standard_normal(len(arrays.f))))
        return solver.solve()

    for _ in range(20):
        solution = warm()
        require(peers.kkt_error(peers.Arrays.of(solver.problem), solution) <= 1e-7, "a re-solve")
    return *race(warm, cold), peak_megabytes()


def builder():
    build = partial(problems.ev_charging, 10_000)
    game = build()
    checked(peers.Arrays.of(game))
    return *race(build, partial(equilib.solve, game), least=5), peak_megabytes()


def multigrid():
    arrays = peers.Arrays.of(problems.grid(32))
    (ours, x), memory = checked(arrays, "pd-ipm", "amg-gmres"), peak_megabytes()
    direct, solution = timed(lambda: equilib.solve(arrays.problem(), "pd-ipm", "sparse-lu"))
    require_close(x, solution.x, 1e-6)
    seconds = float(np.median([timed(ours)[0] for _ in range(3)]))
    return seconds, direct, seconds / direct, memory


def qp_set(folder):
    measured = list(maros_meszaros.measure(folder, ["auto"]))
    limits = [t if maros_meszaros.is_right(s, error) else 60 for _, _, [(t, s, error)] in measured]
    ours, theirs = map(maros_meszaros.shifted_mean, (limits, [row[1] for row in measured]))
    return ours, theirs, ours / theirs, peak_megabytes()


def rows(qp_folder, tntp_folder):
    """The work, the rival, and the measurement; None where data are missing."""
    games = ("ev", "market")
    for family in games:
        yield f"{family}(50)", "DAQP", partial(against_daqp, family, 50)
    for family in games:
        yield f"{family}(50), W multiplied out", "DAQP", partial(against_daqp, family, 50, True)
    for size in (50, 1000, 10_000):
        for family in games:
            yield f"{family}({size})", "PIQP on the twin", partial(against_piqp, family, size)
    for make, *sizes in SHAPES:
        for size in sizes:
            yield f"{make.__name__}({size})", "PIQP", partial(same_problem, make, size)
    yield "power(24, buses=118)", "PIQP", partial(same_problem, problems.power, 24, buses=118)
    path = Path(qp_folder or "", "CONT-201.mat")
    yield path.stem, "PIQP", qp_folder and partial(same_problem, equilib.load, path)
    for make, *sizes in [(problems.ev_charging, 5000), (problems.market, 5000), *SHAPES]:
        largest = sizes[:3][-1]
        sweep = partial(steepest_step, make, max(largest // 200, 4), largest)
        yield f"{make.__name__} up to {largest}, steepest step", "two thirds of the size", sweep
    for family in games:
        yield f"{family}(1000), log-ipm", "pd-ipm", partial(log_domain, family)
    for make, size in (problems.ev_charging, 10_000), (problems.power, 876):
        yield f"{make.__name__}({size})", "one thread", partial(threads, make, size)
    yield "verifying power(168)", "solving it", verifying
    for family in games:
        yield f"{family}(10000)", f"equilib on {family}(1000)", partial(growth, family)
    yield "ev(50000)", "", partial(alone, partial(problems.ev_charging, 50_000))
    for size in (20, 100, 400):
        yield f"dense({size})", "DAQP", partial(against_daqp, "dense", size)
    yield "Maros-Meszaros, shifted mean", "PIQP", qp_folder and partial(qp_set, qp_folder)
    for family, size in (("ev", 50), ("dense", 100)):
        yield f"{family}({size}) again, f moved 1%", "a cold solve", partial(resolve, family, size)
    yield "building ev(10000) by player", "solving it", builder
    yield "grid(32), amg-gmres", "sparse-lu", multigrid
    yield "grid(48, budget=True)", "", partial(alone, partial(problems.grid, 48, budget=True))
    yield "grid(64)", "", partial(alone, partial(problems.grid, 64))
    yield from failures.rows()
    yield from loops.rows()
    yield from nonlinear.rows()
    yield from habits.rows()
    yield from leaders.rows()
    yield from workflows.rows(tntp_folder)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="run the rows whose work or rival has these words")
    arguments = parser.parse_args()
    folders = [os.environ.get(name) for name in ("EQUILIB_MAROS_MESZAROS", "EQUILIB_TNTP")]
    print(f"equilib uses up to {available_cores()} threads, and each peer one.\n")
    table_header("Work", "equilib", "Rival", "Rival's time", "equilib is", "Peak MB")
    for work, rival, measure in rows(*folders):
        if arguments.only and not any(word in f"{work} {rival}" for word in arguments.only):
            continue
        if not measure:
            table_row(work, "skipped: its data folder is not set", rival, "", "", "")
            continue
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            ours, theirs, ratio, memory = process.submit(measure).result()
        verdict = ""
        if ratio:
            verdict = f"{1 / ratio:,.1f}x faster" if ratio < 1 else f"{ratio:.2f}x slower"
        rivals_time, megabytes = (
            duration(theirs) if theirs else "",
            f"{memory:,.0f}" if memory else "",
        )
        table_row(work, duration(ours), rival, rivals_time, verdict, megabytes)


if __name__ == "__main__":
    main()
