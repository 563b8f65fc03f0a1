"""The origin-based method, classes of driver, and the system optimum."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import equilib
from equilib import problems, solve
from equilib.cli import main
from equilib.problems import Network, Wardrop
from tests.test_roads import shortest


def random_roads(seed, classes, limited, odd):
    """A two-way ring with chords. Its first direction has no limits, so they can be met."""
    rng = np.random.default_rng(seed)
    nodes = int(rng.integers(3, 9))
    ring, chords = np.arange(nodes), rng.integers(nodes, size=(2, 2 * nodes))
    tail, head = (
        np.r_[ring, (ring + 1) % nodes, chords[0]],
        np.r_[(ring + 1) % nodes, ring, chords[1]],
    )
    size, spare = len(tail), np.arange(len(tail)) >= nodes
    times, power = (
        rng.uniform(1, 10, size),
        rng.choice([0, 0.5, 1, 4, 17] if odd else [1, 2, 4], size),
    )
    if odd:
        times = np.where(rng.random(size) < 0.15, 0, times)
        times[spare & (rng.random(size) < 0.1)] = np.inf
    capacity = rng.uniform(1, 2, size) * np.where(power > 4, 12, 4)
    network = Network(tail, head, capacity, times, power=power, toll=rng.choice([0, 0, 2.0], size))
    trips = {
        f"class {k}": {
            (int(a), int((a + b) % nodes)): rng.uniform(1, 6)
            for a, b in rng.integers(1, nodes, size=(4, 2))
        }
        for k in range(classes)
    }
    values = {name: rng.uniform(0.5, 3) for name in trips}
    most = np.where(
        spare & (rng.random(size) < 0.3),
        rng.choice([0, 1, 2, 3], size) * rng.uniform(0.5, 1, size),
        np.inf,
    )
    roads = Wardrop(
        network, trips, values_of_time=values, toll_weight=1, limits=most if limited else None
    )
    return roads, trips, values, most


def recomputed_gap(roads, trips, values, traffic):
    network, total, least = roads.network, 0.0, 0.0
    for name, own in trips.items():
        costs = values[name] * network.times(traffic.flows) + network.toll + traffic.tolls
        total += costs[network.is_open] @ traffic.class_flows[name][network.is_open]
        least += sum(count * shortest(network, costs, a)[b] for (a, b), count in own.items())
    return abs(total - least) / (total or 1)


@given(st.integers(0, 10**6), st.integers(1, 3), st.booleans(), st.booleans())
def test_bush_and_newton_agree(seed, classes, limited, odd):
    roads, trips, values, most = random_roads(seed, classes, limited, odd)
    ours, theirs = solve(roads, "bush"), solve(roads, "newton")
    assert ours.solved
    assert recomputed_gap(roads, trips, values, ours.traffic) < 1e-7
    assert not limited or (ours.traffic.flows <= most * (1 + 1e-7)).all()
    assert theirs.solved or odd or classes > 1
    if theirs.solved:
        np.testing.assert_allclose(ours.traffic.times, theirs.traffic.times, 1e-5)


TWO = Network([1, 1], [2, 2], 1, [1, 2], b=[1, 0], power=1, toll=[0, 0])


def test_the_hurried_pay_the_toll():
    trips = {"hurried": {(1, 2): 0.2}, "patient": {(1, 2): 3}}
    roads = Wardrop(TWO, trips, values_of_time={"hurried": 9, "patient": 2}, limits={0: 0.5})
    traffic = solve(roads).traffic
    np.testing.assert_allclose(traffic.class_flows["hurried"], [0.2, 0], atol=1e-7)
    np.testing.assert_allclose(traffic.tolls, [2 * (2 - 1.5), 0], atol=1e-7)
    with pytest.raises(equilib.InvalidProblem, match="Did you mean 'hurried'"):
        Wardrop(TWO, trips, values_of_time={"hurry": 9})


def test_pigous_price_of_anarchy():
    roads = Wardrop(TWO, {(1, 2): 1})
    found = equilib.system_optimum(roads)
    assert found.price_of_anarchy == pytest.approx(2 / 1.75)
    np.testing.assert_allclose(found.tolls, [0.5, 0])
    assert found.optimum.traffic.total_time == pytest.approx(1.75)


@given(st.integers(0, 10**6), st.integers(1, 2))
def test_marginal_tolls_bring_the_optimum_about(seed, classes):
    roads = random_roads(seed, classes, False, False)[0]
    found = equilib.system_optimum(roads)
    tolled = solve(roads.with_tolls(found.tolls)).traffic
    np.testing.assert_allclose(tolled.times, found.optimum.traffic.times, 1e-5)
    assert found.price_of_anarchy >= 1 - 1e-8


def test_updates_of_demands_and_limits_are_heeded():
    solver = equilib.Solver(roads := Wardrop(TWO, {(1, 2): 3}, limits={0: 0.5}))
    assert solver.solve().solved
    for data, flows in (
        ({"b": [np.inf]}, [1, 2]),
        ({"h": roads.h / 6}, [0.5, 0]),
        ({"b": [0.2]}, [0.2, 0.3]),
    ):
        solver.update(**data)
        found = solver.solve()
        assert found.algorithm == "bush"
        np.testing.assert_allclose(found.traffic.flows, flows, atol=1e-7)
        assert abs(found.traffic.gap) < 1e-7
    solver.update(lb=[0, 0.4])
    assert solver.solve().x == pytest.approx([0.1, 0.4])
    for problem in solver.problem, problems.harker():
        with pytest.raises(equilib.UnsupportedProblem, match="road network"):
            solve(problem, "bush")


def test_limits_that_cannot_be_met_and_runs_that_are_cut_short():
    assert solve(Wardrop(TWO, {(1, 2): 3}, limits=1)).status == "infeasible"
    roads, seen = random_roads(5, 2, True, False)[0], []
    found = solve(roads, max_iter=2, callback=lambda progress: seen.append(progress.x))
    assert (found.status, len(seen)) == ("max_iter", 2)
    assert abs(roads.G @ solve(roads, max_iter=2).x + roads.h).max() < 1e-9


def test_a_long_run_shows_progress_on_a_terminal(monkeypatch, capsys):
    roads = Wardrop(TWO, {(1, 2): 3})
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    solve(roads)
    assert "iteration" not in capsys.readouterr().err
    monkeypatch.setattr("equilib.driver.monitor._QUIET_SECONDS", 0)
    solution = pickle.loads(pickle.dumps(solve(roads)))
    assert "bush: iteration 1, error" in capsys.readouterr().err
    assert "total time    6" in repr(solution)
    assert "1 to 2      flow 1" in repr(solution)


@pytest.mark.parametrize(
    "text",
    [
        "Node\tX\tY\t;\n1\t0\t-2\t;\n2\t3\t4e0\t;\n",
        "1 0 -2\r\n2 3 4",
        "~ lat lon id\n-2 0 1\n4 3 2\n",
    ],
)
def test_the_command_draws_a_map_and_finds_the_optimum(text, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    files = {
        "net": "1 2 1 0 1 1 1 ;\n1 2 1 0 2 0 1 ;\n",
        "trips": "Origin 1\n2 : 1;",
        "nodes": text,
    }
    for name, content in files.items():
        (tmp_path / f"{name}.tntp").write_text(content)
    assert problems.read_nodes("nodes.tntp") == {1: (0, -2), 2: (3, 4)}
    words = "solve net.tntp --trips trips.tntp --optimum --flows f.csv"
    words += " --nodes nodes.tntp --plot map.png"
    assert main(words.split()) == 0
    assert "price of anarchy  1.14286" in capsys.readouterr().out
    assert "1,2,0.5,1.5,0.5" in (tmp_path / "f.csv").read_text()
    assert (tmp_path / "map.png").stat().st_size > 5000


@pytest.mark.parametrize("text", ["1 0 0\n2 5\n", "1 0 0\n1 1 1\n", "1 0.5 0\n2 0,5 1\n"])
def test_a_bad_node_file_is_an_error_with_its_line(text, tmp_path):
    (path := tmp_path / "nodes.tntp").write_text(text)
    with pytest.raises(equilib.InvalidFile, match="line 2"):
        problems.read_nodes(path)


@pytest.mark.parametrize(
    ("name", "weights", "best"),
    [("Barcelona", (0, 0), 1265654.92203176), ("ChicagoSketch", (0.02, 0.04), 17313018.7387477)],
)
def test_real_cities(data_folder, name, weights, best):
    paths = (data_folder("EQUILIB_TNTP") / f"{name}_{part}.tntp" for part in ("net", "trips"))
    roads = problems.tntp(*paths, toll_weight=weights[0], distance_weight=weights[1])
    traffic, net = solve(roads).traffic, roads.network
    rise = net.b / (net.power + 1) * (traffic.flows / net.capacity) ** net.power
    costs = net.free_flow_time * (1 + rise) + weights[0] * net.toll + weights[1] * net.length
    assert traffic.flows @ costs == pytest.approx(best, 1e-9)
    assert abs(traffic.gap) <= 1e-10


def test_a_users_own_law_of_travel_time_is_heeded():
    class Slower(Network):
        def times(self, flows):
            return super().times(flows) + np.array([0.5, 0])

    found = solve(Wardrop(Slower([1, 1], [2, 2], 1, [1, 2], b=[1, 0], power=1), {(1, 2): 3}))
    assert (found.algorithm, found.x[0]) == ("newton", pytest.approx(0.5))
