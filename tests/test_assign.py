"""`roads.assign`, against shortest paths and laws that are written out here."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.optimize import brentq, minimize_scalar

import equilib
from equilib.problems import Wardrop
from equilib.roads import Network, assign, assignment, equilibration, shortest_paths
from tests.test_bush import random_roads, recomputed_gap
from tests.test_roads import gap, shortest

TWO = Network([1, 1], [2, 2], 1, [1, 2], b=1, power=1)


def grid(side=8, zones=12, seed=0):
    rng, nodes = np.random.default_rng(seed), np.arange(side**2).reshape(side, side)
    a, b = np.r_[nodes[:-1].flat, nodes[:, :-1].flat], np.r_[nodes[1:].flat, nodes[:, 1:].flat]
    network = Network(np.r_[a, b], np.r_[b, a], *rng.uniform(1, 3, (2, 2 * len(a))))
    ends = rng.choice(side**2, zones, replace=False).tolist()
    return network, {(o, d): rng.uniform(0, 8) * side / zones**2 for o in ends for d in ends}


def assert_honest(network, trips, traffic):
    assert traffic.gap == pytest.approx(gap(network, trips, traffic.flows), abs=1e-12)
    sent = np.zeros(len(network.nodes))
    for pair, volume in trips.items():
        np.add.at(sent, network.positions(pair), [volume, -volume])
    assert network.incidence() @ traffic.flows == pytest.approx(sent, abs=1e-10)


@pytest.mark.parametrize("target", [1e-2, 1e-5, 1e-11])
def test_it_stops_at_the_gap(target):
    traffic = assign(*(case := grid()), gap=target)
    assert traffic.converged
    assert traffic.gap <= target < min(traffic.history[:-1])
    assert_honest(*case, traffic)


@pytest.mark.parametrize("seed", range(12))
def test_classes_limits_and_odd_links(seed):
    roads, trips, values, most = random_roads(seed, 1 + seed % 3, True, seed % 2)
    traffic = assign(
        roads.network, trips, gap=1e-9, values_of_time=values, toll_weight=1, limits=most
    )
    assert traffic.converged
    assert recomputed_gap(roads, trips, values, traffic) <= 1.001e-9
    assert (traffic.flows <= most * (1 + 2e-9)).all()
    assert traffic.flows[traffic.tolls > 0] == pytest.approx(most[traffic.tolls > 0])


def test_limits_that_cannot_be_met():
    traffic = assign(TWO, {(1, 2): 7}, limits=3.4)
    assert (traffic.converged, traffic.status) == (False, "infeasible")
    assert "link 1 (node 1 to 2)" in traffic.message
    assert assign(TWO, {(1, 2): 7}, limits=3.5).converged


def test_threads_and_batches_do_not_change_the_answer(monkeypatch):
    monkeypatch.setattr(shortest_paths, "_BATCH", 300)
    one, three = (assign(*grid(), gap=1e-6, threads=n) for n in (1, 3))
    assert len(one._bushes) > 3
    assert (one.flows.tolist(), one.history) == (three.flows.tolist(), three.history)
    assert_honest(*grid(), three)


def test_runs_that_are_cut_short_give_the_flows_so_far(monkeypatch):
    case = grid()
    found = {"max_iter": assign(*case, max_iter=2), "time_limit": assign(*case, time_limit=0)}
    shift, calls = equilibration.Equilibration.shift, []

    def interrupted(self):
        calls.append(shift(self))
        if len(calls) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(equilibration.Equilibration, "shift", interrupted)
    found["stopped"] = assign(*case)
    for status, traffic in found.items():
        assert (traffic.status, traffic.converged) == (status, False)
        assert_honest(*case, traffic)
    assert found["stopped"].flows.tolist() == found["max_iter"].flows.tolist()


def test_flows_that_are_not_conserved_are_not_called_converged(monkeypatch):
    grown = equilibration.grown

    def leaky(*arguments):
        bushes = grown(*arguments)
        bushes.flows[:] *= 0.999
        return bushes

    monkeypatch.setattr(equilibration, "grown", leaky)
    assert "not conserved" in assign(TWO, {(1, 2): 7}).message


def test_progress_shows_the_gap(monkeypatch, capsys):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setattr(assignment, "_LONG", 1e9)
    assign(TWO, {(1, 2): 7})
    assert "gap" not in capsys.readouterr().err
    monkeypatch.setattr(assignment, "_LONG", 0)
    assign(TWO, {(1, 2): 7})
    assert "iteration 0, gap 7.5e-01" in capsys.readouterr().err


def test_a_second_scenario_starts_from_the_first():
    network, trips = grid()
    first = pickle.loads(pickle.dumps(assign(network, trips, gap=1e-8)))
    flows = first.flows.copy()
    assert assign(network, trips, gap=1e-8, start=first).iterations == 0
    keep = np.flatnonzero(np.arange(len(network)) != flows.argmax())[::-1]
    added = (0, 63, 5, 9)
    parts = network.tail, network.head, network.capacity, network.free_flow_time
    rebuilt = Network(*(np.r_[new, old[keep]] for new, old in zip(added, parts, strict=True)))
    closed = network.replace(free_flow_time=np.where(flows == flows.max(), 1e9, parts[3]))
    more = {pair: 1.02 * volume for pair, volume in trips.items()}
    for case in (rebuilt, trips), (closed, trips), (network, trips | {(1, 62): 2}), (network, more):
        warm = assign(*case, gap=1e-8, start=first)
        assert warm.converged
        assert_honest(*case, warm)
    assert warm.iterations < assign(network, more, gap=1e-8).iterations
    assert assign(network, trips, gap=1e-8, start=first).flows == pytest.approx(flows)


def test_the_vi_and_assign_share_their_results():
    network, trips = grid(4, 4)
    inside = equilib.solve(Wardrop(network, trips), "newton").traffic
    again = assign(network, trips, gap=1e-10, start=inside)
    assert inside.converged
    assert inside.skims() == pytest.approx(again.skims())
    assert_honest(network, trips, again)


def test_skims_are_shortest_times():
    network, trips = grid()
    traffic = assign(network, trips)
    zones = sorted({origin for origin, _ in trips})
    trees = [shortest(network, traffic.times, origin) for origin in zones]
    assert traffic.zones.tolist() == zones
    assert traffic.skims() == pytest.approx(np.array([[t[d] for d in zones] for t in trees]))


def test_skims_along_a_classes_routes():
    network = Network(["a", "a"], ["b", "b"], 1, [1, 3], b=0, toll=[4, 0], length=[9, 5])
    trips = {"rich": {("a", "b"): 1}, "poor": {("a", "b"): 1}}
    traffic = assign(network, trips, values_of_time={"rich": 10}, toll_weight=1)
    assert traffic.skims().tolist() == [[0, 1], [np.inf, 0]]
    measures = "time", "cost", "length", "toll"
    found = [[traffic.skims(measure, name)[0, 1] for measure in measures] for name in trips]
    assert found == [[1, 14, 9, 4], [3, 3, 5, 0]]
    assert traffic.table()["flow of poor"].tolist() == [0, 1]
    with pytest.raises(equilib.InvalidOption, match="driver_class"):
        traffic.skims("cost")


MATRIX = np.array([[1.0, 7], [0, 0]])


@pytest.mark.parametrize(
    "trips",
    [
        MATRIX,
        MATRIX.tolist(),
        sp.csr_array(MATRIX),
        pd.DataFrame(MATRIX),
        pd.DataFrame([[0, 0], [1, 7]], index=[2, 1], columns=["1", "2"]),
        pd.DataFrame({"zone": [1, 2], "1": [0, 0], "2": [7, 0]}),
        pd.Series({(1, 2): 7}),
        pd.Series({(2, 1): 7}).rename_axis(["destination", "origin"]),
        pd.DataFrame({"d_zone_id": [2.0], "o_zone_id": [1], "volume": [7]}),
        pd.DataFrame({"from": 1, "to": 2, "class": ["car", "van"], "trips": [3, 4]}),
        pd.DataFrame({"car": {(1, 2): 3}, "van": {(1, 2): 4}}),
        {"car": MATRIX / 2, "van": {("1", "2"): 3.5}},
    ],
)
def test_trips_in_any_form(trips):
    assert assign(TWO, trips).flows == pytest.approx([5, 2])


@pytest.mark.parametrize(
    ("network", "trips", "message"),
    [
        (TWO, np.ones((2, 3)), "square"),
        (TWO, [[0, -1], [0, 0]], "from 1 to 2 is -1"),
        (TWO, {(1, 2): np.nan}, "from 1 to 2 is nan"),
        (TWO, {(1, 2): 1, ("1", 2): 1}, "already"),
        (TWO, {(1, 2.5): 1}, "whole number"),
        (TWO, {1: 2}, "must map pairs"),
        (TWO, pd.DataFrame([[None, 1]], index=[1], columns=[1, 2]), "fillna"),
        (TWO, pd.DataFrame({"p": [1], "q": [2], "n": [3]}), "no column gives the origin"),
        (Network(["a"], ["b"], 1, 1), MATRIX, "not clear which nodes"),
        (Network(["north"], ["b"], 1, 1), {("nort", "b"): 1}, "Did you mean 'north'"),
        (Network([1], [2], 1e-200, 1), {(1, 2): 1}, "overflows"),
    ],
)
def test_bad_trips_are_explained(network, trips, message):
    with pytest.raises(equilib.InvalidProblem, match=message):
        assign(network, trips)


def test_unreachable_pairs_are_listed_or_dropped():
    trips = {(1, 2): 7, (2, 1): 1, (1, 9): 2}
    with pytest.raises(equilib.InvalidProblem, match="2 to node 1, from node 1 to node 9"):
        assign(TWO, trips)
    traffic = assign(TWO, trips, drop_unreachable=True)
    assert (traffic.unreachable, traffic.flows.tolist()) == ({(2, 1): 1, (1, 9): 2}, [5, 2])
    assert traffic.skims()[0].tolist() == [0, 6, np.inf]


def test_options_from_json_and_pandas():
    trips = {1: {(1, 2): 3}, 2: {(1, 2): 2}}
    for cars in {"2": 2}, pd.Series({2: 2}):
        assert assign(TWO, trips, car_equivalents=cars).flows == pytest.approx([5, 2])
    with pytest.warns(UserWarning, match="not by its index"):
        assign(TWO, trips, limits=pd.Series({1: 9, 0: 8}))


def test_named_zones_and_centroids():
    ends = ["a", "c", "a"], ["c", "b", "b"]
    network = Network(*ends, 1, [1, 1, 9], centroids=["c"], zones={20: "b", 10: "a"})
    for trips in {(10, 20): 1}, [[0, 0], [1, 0]]:
        assert assign(network, trips).flows.tolist() == [0, 0, 1]


CAPACITY, FREE, DEMAND = np.array([1e3, 2e3]), np.array([10.0, 15.0]), 2500.0


def conical(flows):
    spare = 4 * (1 - flows / CAPACITY)
    return FREE * (2 + np.sqrt(spare**2 + (7 / 6) ** 2) - spare - 7 / 6)


class OwnLaw(Network):
    def times(self, flows):
        return conical(flows)


def test_the_conical_law_and_its_optimum():
    def split(first):
        return np.array([first, DEMAND - first])

    selfish = brentq(lambda q: np.subtract(*conical(split(q))), 0, DEMAND)
    best = minimize_scalar(lambda q: split(q) @ conical(split(q)), bounds=(0, DEMAND)).x
    given, trips = ([1, 1], [2, 2], CAPACITY, FREE), {(1, 2): DEMAND}
    network = Network(*given, delay="conical")
    found = [assign(network, trips, gap=1e-12, optimum=wanted).flows[0] for wanted in (False, True)]
    assert found == pytest.approx([selfish, best])
    for roads, algorithm in (network, "bush"), (network, "newton"), (OwnLaw(*given), "auto"):
        both = equilib.system_optimum(Wardrop(roads, trips), algorithm=algorithm)
        tolled = equilib.solve(Wardrop(roads, trips).with_tolls(both.tolls))
        found = [s.traffic.flows[0] for s in (both.equilibrium, both.optimum, tolled)]
        assert found == pytest.approx([selfish, best, best])
    with pytest.raises(equilib.UnsupportedProblem, match="overrides `times`"):
        assign(OwnLaw(*given), trips)
    with pytest.raises(equilib.InvalidProblem, match="above 1"):
        network.replace(alpha=1)


def test_no_optimum_is_claimed_where_links_slow_each_other():
    class Crossing(Network):
        def times(self, flows):
            return super().times(flows + flows[::-1] / 2)

    with pytest.raises(equilib.UnsupportedProblem, match="other links"):
        equilib.system_optimum(Wardrop(Crossing([1, 1], [2, 2], 1, 1), {(1, 2): 3}))


@pytest.mark.parametrize("how", ["assign", "bush", "newton"])
def test_car_equivalents(how):
    trips = {"car": {(1, 2): 2}, "truck": {(1, 2): 2}}
    options = {"car_equivalents": {"truck": 2.5}, "limits": {0: 4}}
    if how == "assign":
        traffic = assign(TWO, trips, gap=1e-10, **options)
    else:
        traffic = equilib.solve(Wardrop(TWO, trips, **options), how).traffic
    # Cars pay the toll once and trucks 2.5 times, so the trucks are the ones who are indifferent.
    assert traffic.class_flows["truck"] == pytest.approx([0.8, 1.2])
    assert traffic.flows == pytest.approx([4, 3])
    assert traffic.tolls == pytest.approx([3 / 2.5, 0])
    assert (traffic.total_time, traffic.gap) == pytest.approx((2.8 * 5 + 1.2 * 8, 0), abs=1e-6)


def test_memory_does_not_grow_with_unused_links():
    def peak(copies):
        ring = np.arange(200).repeat(copies)
        network = Network(ring, (ring + 1) % 200, 1, np.tile(1 + np.arange(copies), 200), b=0)
        tracemalloc.start()
        assign(network, {(k, (k + 199) % 200): 1 for k in range(200)}, threads=1)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assign(TWO, {(1, 2): 7})
    assert peak(40) < 200 * 200 * 40 * 4  # Less than one index for each origin and link.


@pytest.mark.slow
def test_a_citys_best_known_objective(data_folder):
    paths = (data_folder("EQUILIB_TNTP") / f"Barcelona_{part}.tntp" for part in ("net", "trips"))
    traffic = assign(*paths, gap=1e-11)
    net, flows = traffic.network, traffic.flows
    rise = net.b / (net.power + 1) * (flows / net.capacity) ** net.power
    assert flows @ (net.free_flow_time * (1 + rise)) == pytest.approx(1265654.92203176, 1e-10)
    assert traffic.skims().shape == (110, 110)
