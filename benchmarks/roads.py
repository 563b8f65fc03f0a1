"""Rows for traffic assignment.

`python -m benchmarks.roads FOLDER` also times Berlin Center against the checkout of an earlier
release in FOLDER, which builds the VI. That takes a minute and 13 GB.
"""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np

import equilib
from benchmarks.checks import require, require_close
from benchmarks.timing import peak_megabytes, race, timed
from equilib.roads import assign, read_network, read_trips

BERLIN = "berlin-center"


def files(folder, name):
    return [str(Path(folder, f"{name}_{part}.tntp").resolve()) for part in ("net", "trips")]


def against_pytraf(folder, name):
    """From the files to a gap of 1e-10. pytraf uses all cores too."""
    import pytraf

    net, trips = files(folder, name)

    def theirs():
        network = pytraf.Network.from_tntp(net)
        return network.assign(pytraf.Demand.from_tntp(network, trips), gap=1e-10)

    ours = partial(assign, net, trips, gap=1e-10)
    traffic, memory, peer = ours(), peak_megabytes(), theirs()
    require(traffic.converged and peer.converged, "the relative gap")
    require_close(traffic.times, traffic.network.times(peer.links.flow), 1e-5)
    return *race(ours, theirs, least=2), memory


def recomputed_gap(traffic, trips):
    """By scipy's shortest paths."""
    network, least, by_origin = traffic.network, 0.0, {}
    for (origin, destination), volume in trips.items():
        by_origin.setdefault(origin, {})[destination] = volume
    for origin, own in by_origin.items():
        distances = network.distances(origin, traffic.times)[network.positions([*own])]
        least += distances @ np.array([*own.values()])
    return 1 - least / traffic.total_time


def region(folder):
    """From the files to a gap of 1e-8."""
    assign(*files(folder, "SiouxFalls"), threads=2)  # Loads the kernels.
    ours, one = (partial(assign, *files(folder, BERLIN), gap=1e-8, threads=n) for n in (None, 1))
    (seconds, traffic), (single, same) = timed(ours), timed(one)
    require(np.array_equal(traffic.flows, same.flows), "the same flows on one thread")
    require(recomputed_gap(traffic, read_trips(files(folder, BERLIN)[1])) <= 1e-8, "the gap")
    return seconds, single, seconds / single, peak_megabytes()


def second_scenario(folder):
    """Ten busy links are widened by half, and the gap is 1e-6."""
    net, path = files(folder, "ChicagoSketch")
    network, trips = read_network(net), read_trips(path)
    first, capacity = assign(network, trips, gap=1e-6), network.capacity.copy()
    capacity[[link.link for link in first.most_loaded(10)]] *= 1.5
    cold = partial(assign, network.replace(capacity=capacity), trips, gap=1e-6)
    require(cold(start=first).converged, "the relative gap")
    return *race(partial(cold, start=first), cold), peak_megabytes()


def rows(folder):
    for name in ("SiouxFalls", "Anaheim", "ChicagoSketch"):
        yield f"{name} roads", "pytraf", folder and partial(against_pytraf, folder, name)
    yield "Berlin Center roads", "one thread", folder and partial(region, folder)
    yield (
        "ChicagoSketch roads, widened",
        "a cold start",
        folder and partial(second_scenario, folder),
    )


_WHOLE_RUN = """
import json, resource, sys, time, equilib
def run(*files): return {}
run(*sys.argv[1:3])
began = time.perf_counter()
gap = run(*sys.argv[3:5]).gap
megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
print(json.dumps([time.perf_counter() - began, megabytes, gap]))
"""


def main(release):
    folder, times = os.environ["EQUILIB_TNTP"], []
    for tree, call in (
        (Path(equilib.__file__).parents[1], "equilib.roads.assign(*files, gap=1e-8)"),
        (Path(release).resolve(), "equilib.solve(equilib.problems.tntp(*files)).traffic"),
    ):
        paths = *files(folder, "Anaheim"), *files(folder, BERLIN)
        command = [sys.executable, "-c", _WHOLE_RUN.format(call), *paths]
        settings = os.environ | {"PYTHONPATH": str(tree)}
        printed = subprocess.check_output(command, cwd=tree, env=settings)
        seconds, megabytes, gap = json.loads(printed)
        print(f"{tree}: {seconds:.1f} s, {megabytes:,.0f} MB, gap {gap:.1e}", flush=True)
        times.append(seconds)
    print(f"ratio {times[0] / times[1]:.3f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
