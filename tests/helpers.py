from pathlib import Path

import numpy as np
import scipy.sparse as sp

import equilib
from benchmarks import peers

ROOT = Path(__file__).parent.parent
AFFINE = [
    "pd-ipm",
    "log-ipm",
    "fbs",
    "fbf",
    "douglas-rachford",
    "best-response",
    "lemke",
    "newton",
    "semismooth",
]
LINSOLVERS = ["sparse-lu", "ldl", "amg-gmres", "ldu", "dense-lu"]
CONSTRAINTS = ("A", "b", "G", "h", "lb", "ub")


def full(matrix):
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def kkt_error(problem, solution):
    """Recomputed from the problem's arrays, with none of the library's code."""
    return peers.kkt_error(peers.Arrays.of(problem), solution)


def daqp_answer(problem):
    return peers.daqp(peers.Arrays.of(problem))()


def distance(x, reference):
    return np.linalg.norm(x - np.asarray(reference)) / np.linalg.norm(reference)


def matrix_game(costs, other_costs):
    """Mixed strategies: the row player pays x'costs y, and the column player x'other_costs y."""
    m, n = costs.shape
    W = np.block([[np.zeros((m, m)), costs], [other_costs.T, np.zeros((n, n))]])
    G = sp.block_diag([np.ones((1, m)), np.ones((1, n))])
    return equilib.QuadraticGame(W, np.zeros(m + n), [m, n], G=G, h=[-1, -1], lb=0)


def regret(costs, other_costs, solution):
    """The most that either player gains with a pure strategy."""
    x, y = solution.strategies.values()
    assert min(x.min(), y.min()) >= 0
    assert abs(x.sum() - 1) + abs(y.sum() - 1) < 1e-6
    return max(x @ costs @ y - (costs @ y).min(), x @ other_costs @ y - (x @ other_costs).min())
