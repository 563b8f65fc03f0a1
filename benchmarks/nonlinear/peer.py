"""IPOPT as a peer, and what the models share."""

import time

import numpy as np


def ipopt(opti, *wanted, **options):
    """Solves a casadi.Opti. The time includes CasADi's derivatives."""
    began = time.process_time()
    settings = {"print_level": 0, "sb": "yes", "tol": 1e-9, "max_cpu_time": 45.0, **options}
    opti.solver(
        "ipopt", {"print_time": False, "expand": True, "detect_simple_bounds": True}, settings
    )
    answer = opti.solve()
    return [np.array(answer.value(w)) for w in wanted], time.process_time() - began


def gap(a, b):
    a, b = np.ravel(a), np.ravel(b)
    return float(abs(a - b).max() / max(abs(b).max(), 1e-300))


def meshed_network(n, rng, chords=0.4):
    """A connected graph with mostly short links, as a list of node pairs."""
    links = {(int(rng.integers(max(0, i - 4), i)), i) for i in range(1, n)}
    while len(links) < min(int((1 + chords) * n), 2 * n - 3):
        i = int(rng.integers(0, n - 1))
        links.add((i, int(min(n - 1, i + rng.integers(1, 9)))))
    return sorted(links)
