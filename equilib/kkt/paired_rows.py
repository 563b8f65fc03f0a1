"""Linear constraints whose multipliers are in x, as rows: so their conflicts can be proved."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Vector
from equilib.problems.operators import factors
from equilib.problems.vi import VI, AffineVI
from equilib.verdict.certificates import Certificate


def with_paired_rows(problem: VI) -> AffineVI:
    """The problem of finding a point that meets all the linear constraints."""
    entries, x, n = problem._linear_pairs, problem.initial_point(), problem.n
    D, U, V = map(sp.csr_array, factors(problem.jacobian(x)))
    rows = sp.csr_array(D[entries] + U[entries] @ V.T)
    constants, equal = problem.operator(x)[entries] - rows @ x, problem.lb[entries] < 0
    feasibility = AffineVI(
        sp.csr_array((n, n)),
        np.zeros(n),
        A=sp.vstack([sp.csr_array(problem.A), rows[~equal]]),
        b=np.r_[problem.b, constants[~equal]],
        G=sp.vstack([sp.csr_array(problem.G), rows[equal]]),
        h=np.r_[problem.h, constants[equal]],
        lb=problem.lb,
        ub=problem.ub,
    )
    added = {"A": (len(problem.b), entries[~equal]), "G": (len(problem.h), entries[equal])}

    def label(key: str, index: int) -> str:
        assert problem._labels is not None
        if key in added and index >= added[key][0]:
            return problem._labels("constraint", added[key][1][index - added[key][0]])
        return problem._labels(key, index)

    feasibility._labels = label
    return feasibility


def without_paired_rows(problem: VI, proof: Certificate) -> Certificate:
    """The same proof for the problem itself: those rows' weights become its `direction`."""
    entries, m, p = problem._linear_pairs, len(problem.b), len(problem.h)
    equal, weights = problem.lb[entries] < 0, np.zeros(problem.n)
    weights[entries[~equal]], weights[entries[equal]] = proof.nu[m:], proof.lam[p:]
    direction: Vector | None = weights if weights.any() else None
    return replace(proof, nu=proof.nu[:m], lam=proof.lam[:p], direction=direction)
