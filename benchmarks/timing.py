"""Timing rivals in turn, so that a change in the machine's load hits them alike."""

import resource
import sys
from statistics import median
from time import perf_counter


def timed(call):
    began = perf_counter()
    result = call()
    return perf_counter() - began, result


def race(first, second, seconds=3.0, least=3):
    """Each call's median time, and the median ratio of first to second, over interleaved rounds.

    A quick call is repeated within a round, so that it does not always meet a cold cache.
    """
    rounds, began = [], perf_counter()
    while len(rounds) < least or perf_counter() - began < seconds:
        rounds.append([_burst(call) for call in (first, second)])
    ours, theirs = zip(*rounds, strict=True)
    return median(ours), median(theirs), median(a / b for a, b in rounds)


def _burst(call):
    times = [timed(call)[0]]
    while sum(times) < 0.05:
        times.append(timed(call)[0])
    return median(times)


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def table_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table_header(*titles):
    table_row(*titles)
    print("|" + "---|" * len(titles))
