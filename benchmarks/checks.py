"""A benchmark counts only if its answer is right."""

import numpy as np

import equilib
from benchmarks import peers


def checked(arrays, *methods):
    """A call that builds the problem from arrays and solves it; and its answer, checked."""

    def call():
        return equilib.solve(arrays.problem(), *methods)

    solution = call()
    require(solution.solved and peers.kkt_error(arrays, solution) <= 1e-7, solution.message)
    return call, solution.x


def require(condition, message):
    if not condition:
        raise SystemExit(f"A wrong answer: {message}")


def require_close(x, reference, tol):
    distance = np.linalg.norm(x - reference) / np.linalg.norm(reference)
    require(distance <= tol, f"the peer's x differs by {distance:.0e}")
