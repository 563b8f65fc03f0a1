"""The Maros-Meszaros QPs, from a folder of .mat files, beside PIQP."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np

import equilib
from benchmarks import peers
from benchmarks.timing import duration, race, table_header, table_row, timed

_SHIFT = 0.01


def measure(folder, algorithms):
    """For each file: its name, PIQP's time, and each algorithm's time, solution and error."""
    for warm_up in (
        equilib.problems.grid(8),
        equilib.problems.dense(60),
        equilib.problems.harker(),
    ):
        equilib.solve(warm_up)
    for path in sorted(Path(folder).glob("*.mat")):
        arrays = peers.Arrays.of(equilib.load(path))
        peer = peers.piqp(arrays)
        peer_time, results = timed(peer)[0], []
        for algorithm in algorithms:
            ours = partial(_solve, arrays, algorithm)
            seconds, solution = timed(ours)
            if peer_time < 1 and solution.solved and algorithm == algorithms[0]:
                seconds, peer_time, _ = race(ours, peer, seconds=0.3)
            results.append((seconds, solution, peers.kkt_error(arrays, solution)))
        yield path.stem, peer_time, results


def _solve(arrays, algorithm):
    return equilib.solve(arrays.problem(), algorithm, time_limit=60)


def shifted_mean(seconds):
    return float(np.exp(np.log(np.array(seconds) + _SHIFT).mean()) - _SHIFT)


def is_right(solution, error):
    return solution.solved and error <= 1e-6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    algorithms, rows = ["auto", "log-ipm"], []
    titles = [f"{name}: {what}" for name in algorithms for what in ("time", "iterations", "error")]
    table_header("Problem", "PIQP", *titles)
    for name, peer_time, results in measure(parser.parse_args().folder, algorithms):
        rows.append((peer_time, results))
        cells = [
            cell
            for seconds, s, error in results
            for cell in (duration(seconds), s.iterations, f"{error:.0e}" if s.solved else s.status)
        ]
        table_row(name, duration(peer_time), *cells)
    print()
    table_header("Algorithm", "Solved", "Wrong verdicts")
    for k, algorithm in enumerate(algorithms):
        results = [row[1][k][1:] for row in rows]
        right = sum(is_right(*result) for result in results)
        claims = sum(s.status in ("solved", "infeasible", "no_solution") for s, _ in results)
        table_row(algorithm, f"{right} of {len(rows)}", claims - right)


if __name__ == "__main__":
    main()
