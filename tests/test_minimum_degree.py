"""The ordering, against SuperLU's minimum degree and its count of the fill."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import splu

from equilib._support.csr import Csr
from equilib.linsolvers.elimination import ordering
from equilib.linsolvers.elimination.graph import Graph
from equilib.linsolvers.elimination.minimum_degree import minimum_degree
from equilib.linsolvers.elimination.reduction import reduced
from tests.test_elimination import pattern


def graph_of(S):
    S = sp.triu(abs(S) + abs(S.T), 1)
    S = sp.csr_array(S + S.T)
    S.eliminate_zeros()
    return S


def order_of(S):
    order = minimum_degree(S.indptr.astype(np.int32), S.indices.astype(np.int32))
    assert sorted(order) == list(range(S.shape[0]))
    return order


def fill(S, method="NATURAL"):
    dominant = sp.csc_array(sp.diags_array(1 + S.sum(axis=0)) - S)
    return splu(dominant, method, 0, relax=1, options={"SymmetricMode": True}).L.nnz


@given(
    st.sampled_from(["tangle", "band", "hubs", "blocks"]), st.integers(1, 400), st.integers(0, 99)
)
def test_the_fill_is_near_that_of_exact_minimum_degree(shape, n, seed):
    S = graph_of(pattern(shape, n, np.random.default_rng(seed)))
    order = order_of(S)
    assert fill(S[order][:, order]) <= 1.15 * fill(S, "MMD_AT_PLUS_A")


@given(
    st.sampled_from(["tangle", "band", "hubs", "blocks"]), st.integers(1, 200), st.integers(0, 99)
)
def test_nodes_of_low_degree_leave_the_graph_of_their_schur_complement(shape, n, seed):
    rng = np.random.default_rng(seed)
    S, border = graph_of(pattern(shape, n, rng)), rng.random(n) < 0.1
    first, rest, starts, neighbours = reduced(Graph.of(Csr.of(S)), border)
    edges, gone = (S.toarray() != 0) & ~border & ~border[:, None], np.concatenate(first)
    assert sorted([*gone, *rest, *border.nonzero()[0]]) == list(range(n))
    for node in gone:
        near = edges[node].nonzero()[0]
        assert len(near) <= 3
        edges[np.ix_(near, near)] = ~np.eye(len(near), dtype=bool)
        edges[node] = edges[:, node] = False
    for k, node in enumerate(rest):
        assert sorted(rest[neighbours[starts[k] : starts[k + 1]]]) == list(edges[node].nonzero()[0])


def test_a_mesh_whose_elements_must_be_compacted():
    line = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(13, 13))
    S = graph_of(sp.kronsum(sp.kronsum(line, line), line))
    order = order_of(S)
    assert fill(S[order][:, order]) <= 1.1 * fill(S, "MMD_AT_PLUS_A")


def test_a_chain_of_cliques_does_not_fill():
    S = graph_of(sp.kron(sp.eye_array(30) + sp.eye_array(30, k=1), np.ones((4, 4))))
    order = order_of(S)
    assert fill(S[order][:, order]) == S.nnz // 2 + 120


def test_an_expander_too_large_to_factor_is_not_ordered_by_degree(monkeypatch):
    pytest.importorskip("pymetis")
    monkeypatch.setattr(ordering, "fits", lambda floats: floats < 100**2)
    monkeypatch.delattr(ordering, "minimum_degree")
    S = graph_of(pattern("tangle", 2000, np.random.default_rng(0)))
    assert sorted(ordering._minimum_degree(S.indptr, S.indices)) == list(range(2000))
