"""Models of many shapes, all symmetric, so that a QP solver can solve the very same problem."""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from equilib import AffineVI, LowRankUpdate, QuadraticGame

game = QuadraticGame.from_pseudogradient


def _neighbours_game(first, second, players, rng):
    """Each player's effort stands in for its neighbours'."""
    ties = sp.coo_array((np.ones(len(first)), (first, second)), shape=(players, players))
    ties = (ties + ties.T).tocsr()
    W = ties / 2 + sp.diags_array(0.6 * ties.sum(axis=0) + 1)
    return game(W, 2 * rng.standard_normal(players) - 1, [1] * players, lb=0, ub=2)


def network(players):
    """Public goods on a graph with hubs: each newcomer ties itself to two early members."""
    rng, members = np.random.default_rng(1), np.tile(np.arange(1, players), 2)
    admired = np.floor(members * rng.power(1 / 4, len(members))).astype(int)
    return _neighbours_game(members, admired, players, rng)


def radios(players):
    """Transmitters in a plane, each of which disturbs its six nearest."""
    rng = np.random.default_rng(1)
    places = rng.random((players, 2))
    nearest = KDTree(places).query(places, 7)[1][:, 1:]
    return _neighbours_game(np.arange(players).repeat(6), nearest.ravel(), players, rng)


def homes(players, slots=336):
    """Home batteries behind one feeder. A home's variables are its charging, then its store."""
    rng, same = np.random.default_rng(1), sp.eye_array(slots)
    charging = sp.kron(np.ones((players, 1)), sp.eye_array(2 * slots, slots), format="csr")
    charges = charging.sum(axis=1) > 0
    wear = charges * rng.uniform(0.02, 0.1, players).repeat(2 * slots)
    prices = 1 + np.sin(2 * np.pi * np.arange(slots) / 96)
    store = sp.hstack([same / -4, same - 0.999 * sp.eye_array(slots, k=-1)])
    return game(
        LowRankUpdate(sp.diags_array(wear), charging / players, charging),
        charging @ prices + 0.1 * charges * rng.standard_normal(len(charges)),
        [2 * slots] * players,
        A=-charging.T,
        b=np.full(slots, 0.4 * players),
        G=sp.block_diag([store] * players),
        h=np.zeros(players * slots),
        lb=np.where(charges, -3.0, 0.0),
        ub=np.where(charges, 3.0, 10.0),
    )


def reservoirs(nodes, dams=4):
    """Releases and levels of dams in a cascade, on a tree of inflows that branches three ways."""
    rng, later = np.random.default_rng(1), np.arange(1, nodes)
    parent = sp.coo_array((np.ones(nodes - 1), (later, (later - 1) // 3)), shape=(nodes, nodes))
    tree, each = sp.eye_array(nodes), sp.eye_array(dams)
    G = sp.hstack([sp.kron(tree, each - sp.eye_array(dams, k=-1)), sp.kron(tree - parent, each)])
    count, cournot = nodes * dams, np.eye(dams) + 1
    W = sp.block_diag([sp.kron(tree, cournot), sp.coo_array((count, count))])
    f = np.r_[-rng.uniform(4, 14, nodes).repeat(dams), np.full(count, -0.3)]
    return AffineVI(W, f, G=G, h=-rng.uniform(0, 1, count), lb=0, ub=4)


def shipping(sellers, buyers=100):
    """Every seller ships to every buyer, within its stock and to their needs."""
    rng, n = np.random.default_rng(1), sellers * buyers
    sold = sp.kron(sp.eye_array(sellers), np.ones((1, buyers)))
    bought = sp.kron(np.ones((1, sellers)), sp.eye_array(buyers))
    limits = {"A": -sold, "b": rng.uniform(1, 2, sellers) * buyers}
    needs = {"G": bought, "h": -rng.uniform(0.5, 1.5, buyers) * sellers}
    W = sp.diags_array(rng.uniform(0.01, 0.1, n))
    return game(W, rng.uniform(1, 5, n), [buyers] * sellers, lb=0, **limits, **needs)


def funds(players, assets=200, factors=20):
    """Funds whose trades move prices through a few dense factors."""
    rng, n = np.random.default_rng(1), players * assets
    exposure = sp.csr_array(np.tile(rng.random((assets, factors)) - 0.3, (players, 1)))
    W = LowRankUpdate(sp.diags_array(rng.uniform(0.5, 2, n)), exposure / players, exposure)
    budgets = sp.kron(sp.eye_array(players), np.ones((1, assets)))
    return game(W, -rng.random(n), [assets] * players, G=budgets, h=-np.ones(players), lb=0)


def control(steps, states=12, inputs=4):
    """One long horizon with dense dynamics, tracking a random target."""
    rng, same = np.random.default_rng(1), sp.eye_array(steps)
    drift = 0.98 * np.linalg.qr(rng.standard_normal((states, states)))[0]
    moved = sp.eye_array(steps * states) - sp.kron(sp.eye_array(steps, k=-1), drift)
    G = sp.hstack([moved, sp.kron(same, rng.standard_normal((states, inputs)))])
    counts = steps * states, steps * inputs
    f, most = np.r_[3 * rng.standard_normal(counts[0]), np.zeros(counts[1])], [3.0, 0.4]
    W, most = sp.diags_array(np.repeat([1.0, 0.1], counts)), np.repeat(most, counts)
    return AffineVI(W, f, G=G, h=np.zeros(counts[0]), lb=-most, ub=most)
