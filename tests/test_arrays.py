"""Arrays as users really pass them."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import equilib
from equilib import AffineVI, InvalidProblem, LowRankUpdate, QuadraticGame

W, F = np.array([[2.0, 1], [-1, 2]]), np.array([-4.0, -3])
INF = np.inf


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def unsorted_with_duplicates(kind, dtype):
    matrix = kind(([1.0, 1.5, 0.5, 2.0, -1.0], [1, 0, 0, 1, 0], [0, 3, 5]), shape=(2, 2))
    matrix.indices, matrix.indptr = matrix.indices.astype(dtype), matrix.indptr.astype(dtype)
    return matrix


def sorted_once_then_shuffled():
    matrix = sp.csr_array(W)
    assert matrix.has_canonical_format
    matrix.indices[:2], matrix.data[:2] = [1, 0], [1, 2]
    return matrix


FORMS = {
    "lists": {"W": W.tolist(), "f": F.tolist()},
    "tuples": {"W": ((2, 1), (-1, 2)), "f": (-4, -3)},
    "integers": {"W": W.astype(np.int8), "f": F.astype(int)},
    "float32": {"W": W.astype(np.float32), "f": F.astype(np.float32)},
    "big-endian": {"W": W.astype(">f8")},
    "objects": {"W": W.astype(object)},
    "np.matrix": {"W": W.view(np.matrix), "f": F[:, None].view(np.matrix)},
    "column": {"f": F[:, None]},
    "sparse column": {"f": sp.csc_array(F[:, None])},
    "fortran": {"W": np.asfortranarray(W)},
    "strided": {"W": np.repeat(W, 2, axis=1)[:, ::2], "f": F[::-1].copy()[::-1]},
    "read-only": {"W": read_only(W), "f": read_only(F), "lb": read_only(np.zeros(2))},
    "unsorted": {"W": unsorted_with_duplicates(sp.csr_matrix, np.int32)},
    "int64": {"W": unsorted_with_duplicates(sp.csr_array, np.int64)},
    "unsorted csc": {"W": unsorted_with_duplicates(sp.csr_array, np.int64).T.tocsr().T},
    "stale flags": {"W": sorted_once_then_shuffled()},
    "coo duplicates": {"W": sp.coo_array(([1, 1, 1, -1, 2], ([0, 0, 0, 1, 1], [0, 0, 1, 0, 1])))},
    "no rows": {"A": np.zeros((0, 2)), "b": []},
    "no sparse rows": {"G": sp.csr_array((0, 2)), "h": np.zeros(0)},
    "low rank": {"W": LowRankUpdate([[2, 0], [-1, 2]], [1, 0], [0, 1])},
    "rank zero": {"W": LowRankUpdate(W, np.zeros((2, 0)), np.zeros((2, 0)))},
    **{
        f"{form}_{family}": {"W": getattr(sp, f"{form}_{family}")(W)}
        for form in ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
        for family in ("array", "matrix")
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_answer_and_is_left_alone(form):
    data = {"W": W, "f": F} | FORMS[form]
    before = pickle.dumps(data)
    solution = equilib.solve(AffineVI(**data))
    assert solution.solved
    assert solution.x == pytest.approx([1, 2], abs=1e-9)
    assert pickle.dumps(data) == before


def test_later_changes_to_the_inputs_do_not_reach_the_problem():
    matrix, f = sp.csr_array(W), F.copy()
    problem = AffineVI(matrix, f)
    matrix.data[:], f[:] = 7, 7
    assert equilib.solve(problem).x == pytest.approx([1, 2])


@pytest.mark.parametrize("algorithm", ["auto", "pd-ipm", "log-ipm", "douglas-rachford", "fbf"])
@pytest.mark.parametrize(
    ("constraints", "expected"),
    [
        ({"A": [-1, 0], "b": 0}, (0, 1.5)),
        ({"lb": (-INF, 3)}, (0.5, 3)),
        ({"lb": (-1e20, 3)}, (0.5, 3)),
        ({"lb": [None, 3], "ub": np.float32(1e20)}, (0.5, 3)),
        ({"A": [[-1, -1]], "b": [INF]}, (1, 2)),
        ({"A": [[-1, -1], [1, 0]], "b": [1e20, 5]}, (1, 2)),
        ({"lb": [3, 3], "ub": [3, 3]}, (3, 3)),
        ({"lb": [3, -INF], "ub": [3, INF]}, (3, 3)),
        ({"G": [[1, 1], [1, 1]], "h": [-1, -1]}, (0.5, 0.5)),
        ({"A": [[1, 1], [-1, -1]], "b": [-1, 1]}, (0.5, 0.5)),
        ({"A": [[-3, -3], [1, 1]], "b": [3, -1], "G": [2, 2], "h": -2}, (0.5, 0.5)),
        ({"A": [[0, 0]], "b": [1]}, (1, 2)),
        ({"G": [[0, 0]], "h": [0]}, (1, 2)),
        ({"A": [[-1, 0], [-2, 0]], "b": [0.5, 0], "ub": 9}, (0, 1.5)),
        ({"G": [0, 2], "h": -6}, (0.5, 3)),
        ({"A": [[1, 1]], "b": -7, "lb": [3, -INF], "ub": [3, INF]}, (3, 4)),
    ],
)
def test_ordinary_constraints(constraints, expected, algorithm):
    problem = AffineVI(W, F, **constraints)
    s = equilib.solve(problem, algorithm)
    assert s.solved
    assert s.x == pytest.approx(expected, abs=1e-6)
    pull = problem.A.T @ s.nu + problem.G.T @ s.lam + s.nu_lb - s.nu_ub
    assert pull == pytest.approx(W @ s.x + F, abs=1e-6)
    assert min(np.r_[s.nu, s.nu_lb, s.nu_ub]) >= 0
    assert not s.nu_lb[problem.lb == -INF].any()
    assert not s.nu[problem.A @ s.x + problem.b > 1e-3].max(initial=0) > 1e-6


@pytest.mark.parametrize(
    ("problem", "status"),
    [
        (AffineVI(W, F, A=[[0, 0]], b=[-1]), "infeasible"),
        (AffineVI(W, F, G=[1, 1], h=-1, lb=1), "infeasible"),
        (AffineVI(W, F, A=[[1, 0], [-1, 0]], b=[-2, 1]), "infeasible"),
        (AffineVI(W, F, G=[[1, 1], [2, 2]], h=[-1, -3]), "infeasible"),
        (AffineVI(0, -1, lb=0), "no_solution"),
        (AffineVI(np.zeros((2, 2)), [1, 0]), "no_solution"),
    ],
)
def test_problems_without_a_solution(problem, status):
    assert equilib.solve(problem).status == status


def broken_indices():
    matrix = sp.csr_array(W)
    matrix.indices[1] = 99
    return matrix


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"W": [[2, np.nan], [0, 1]]}, r"W\[0, 1\] is NaN"),
        ({"W": sp.csc_array([[2, 0], [INF, 1]])}, r"W\[1, 0\] is inf"),
        ({"f": [0, np.nan]}, r"f\[1\] is NaN"),
        ({"f": np.ma.array([1, 2], mask=[0, 1])}, r"f\[1\] is NaN"),
        ({"lb": [np.nan, 0]}, r"lb\[0\] is NaN"),
        ({"f": [1, 2j]}, r"f\[1\] is complex"),
        ({"W": sp.csr_array([[1, 0], [1j, 1]])}, r"W\[1, 0\] is complex"),
        ({"f": ["1", "2"]}, r"f\[0\] is '1'"),
        ({"W": [[1, 2], [3]]}, "W is ragged"),
        ({"W": np.ones((2, 3))}, r"W must be a square matrix.*\(2, 3\)"),
        ({"W": broken_indices()}, "W is a damaged"),
        ({"f": [1, 2, 3]}, "f has length 3"),
        ({"f": np.ones((2, 2))}, "f must be a vector"),
        ({"A": [[1, 2, 3]], "b": 0}, "A has shape .* 2 columns"),
        ({"A": np.eye(2), "b": 0}, "b has length 1"),
        ({"A": [[1, 2]]}, "A is given without b"),
        ({"h": [1]}, "h is given without G"),
        ({"G": [1, 1], "h": INF}, r"h\[0\] is inf"),
        ({"A": [1, 1], "b": -INF}, r"b\[0\] is -inf"),
        ({"lb": [0, 2], "ub": 1}, r"lb\[1\] = 2.0 is above ub\[1\]"),
        ({"lb": INF}, r"lb\[0\] is inf"),
        ({"ub": [1]}, "ub has length 1"),
        ({"sizes": [1, 2]}, "sizes add up to 3"),
        ({"sizes": [0.5, 1.5]}, r"sizes\[0\] is 0.5"),
    ],
)
def test_bad_data_are_named_with_their_place(data, message):
    with pytest.raises(InvalidProblem, match=message):
        QuadraticGame.from_pseudogradient(**{"W": W, "f": F, "sizes": [1, 1]} | data)


def test_low_rank_factors_must_agree():
    with pytest.raises(InvalidProblem, match="U has shape"):
        LowRankUpdate(W, np.ones((2, 1)), np.ones((2, 2)))
