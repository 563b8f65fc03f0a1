import heapq

import numpy as np
import pytest

import equilib
from equilib import InvalidFile, problems
from equilib.cli import main
from equilib.problems import Network, Wardrop

# Route 1-3-2 costs 1 + v, and route 1-4-2 costs 4 + v.
NET = """<NUMBER OF ZONES> 2
<NUMBER OF LINKS> 4
<FIRST THRU NODE> 3
<END OF METADATA>

~ init term capacity length time b power speed toll type ;
\t1\t3\t1\t10\t1\t1\t1\t0\t0\t1\t;
\t3\t2\t1\t0\t0\t0.15\t4\t0\t2\t1\t;
\t1\t4\t3\t0\t3\t1\t1\t0\t0\t1\t;
\t4\t2\t1\t0\t0.5\t1\t0\t0\t0\t1\t;
"""
TRIPS = """<NUMBER OF ZONES> 2
<TOTAL OD FLOW> 16
<END OF METADATA>

Origin 1
    1 : 7.0;    2 : 9.0;
Origin 2
"""


@pytest.fixture
def files(tmp_path):
    def write(net=NET, trips=TRIPS, encoding="utf-8"):
        paths = tmp_path / "net.tntp", tmp_path / "trips.tntp"
        for path, text in zip(paths, (net, trips), strict=True):
            path.write_bytes(text.encode(encoding))
        return paths

    return write


def flows_of(roads):
    solution = equilib.solve(roads)
    assert solution.solved
    assert abs(roads.relative_gap(solution.x, solution.nu)) <= 1e-8
    return roads.link_flows(solution.x)


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (str, "utf-8"),
        (str, "utf-8-sig"),
        (str, "utf-16"),
        (lambda text: text.replace("\n", "\r\n"), "utf-8"),
        (lambda text: text.replace("\n", "\r"), "utf-8"),
        (lambda text: text.replace("\t;", ";").replace("\t", "  "), "utf-8"),
        (lambda text: text.replace("\t;", "").replace("9.0;", "9"), "utf-8"),
        (lambda text: text.split("<END OF METADATA>")[1], "utf-8"),
        (lambda text: "~ Zürich\n<AUTHOR> me\n" + text.replace(";\n", "; ~ note\n"), "latin-1"),
        (lambda text: text.replace(" : ", ":").replace("Origin ", "origin\t"), "utf-8"),
    ],
)
def test_files_as_found_in_the_wild(files, change, encoding):
    roads = problems.tntp(*files(change(NET), change(TRIPS), encoding))
    assert flows_of(roads) == pytest.approx([6, 6, 3, 3])


def test_weights_on_toll_and_distance(files):
    roads = problems.tntp(*files(), toll_weight=1, distance_weight=0.1)
    assert flows_of(roads) == pytest.approx([4.5] * 4)


def test_the_price_of_a_limit_is_the_toll(files):
    roads = problems.tntp(*files(), limits={1: 4})
    assert flows_of(roads) == pytest.approx([4, 4, 5, 5])
    assert roads.tolls(equilib.solve(roads).nu) == pytest.approx([0, (4 + 5) - (1 + 4), 0, 0])


@pytest.mark.parametrize(("first", "expected"), [(0, [1, 1, 0, 0]), (4, [0, 0, 1, 1])])
def test_zones_cannot_be_driven_through(first, expected):
    network = Network([1, 3, 1, 4], [3, 2, 4, 2], 1, [1, 1, 9, 9], first_thru_node=first)
    assert flows_of(Wardrop(network, {(1, 2): 1})) == pytest.approx(expected, abs=1e-9)


def test_parallel_links_with_a_fractional_power():
    network = Network([1, 1, 1], [2, 2, 2], 1, [1, 2, 50], b=1, power=0.5)
    # 1 + sqrt(9) = 2 (1 + sqrt(1)).
    assert flows_of(Wardrop(network, {(1, 2): 10})) == pytest.approx([9, 1, 0], abs=1e-7)


def test_no_flow_circles_on_free_links():
    network = Network([1, 2, 3, 3, 4], [2, 3, 2, 4, 3], 1, [1, 0, 0, 0, 0])
    assert flows_of(Wardrop(network, {(1, 3): 2, (1, 4): 1})) == pytest.approx(
        [3, 3, 0, 1, 0], abs=1e-7
    )


def shortest(network, costs, origin):
    best, queue = {}, [(0.0, origin)]
    while queue:
        cost, node = heapq.heappop(queue)
        if node not in best:
            best[node] = cost
            if node == origin or node >= network.first_thru_node:
                for link in np.flatnonzero(network.tail == node):
                    heapq.heappush(queue, (cost + costs[link], network.head[link]))
    return best


def gap(network, trips, flows):
    costs = network.free_flow_time * (1 + network.b * (flows / network.capacity) ** network.power)
    trees = {origin: shortest(network, costs, origin) for origin in {o for o, _ in trips}}
    return 1 - sum(v * trees[o][d] for (o, d), v in trips.items() if v) / (costs @ flows)


@pytest.mark.parametrize("seed", range(6))
def test_random_towns_by_shortest_paths(seed):
    rng, nodes = np.random.default_rng(seed), np.arange(36).reshape(6, 6) + 1
    a, b = (
        np.r_[nodes[:-1].ravel(), nodes[:, :-1].ravel()],
        np.r_[nodes[1:].ravel(), nodes[:, 1:].ravel()],
    )
    times = rng.uniform(1, 5, 120) * (rng.random(120) > 0.05)
    powers = rng.choice([0, 0.5, 1, 4, 6.5], 120)
    network = Network(np.r_[a, b], np.r_[b, a], rng.uniform(200, 2000, 120), times, power=powers)
    trips = {
        tuple(pair): 10 ** rng.uniform(0, 3.3) for pair in rng.integers(1, 37, (40, 2)).tolist()
    }
    assert abs(gap(network, trips, flows_of(Wardrop(network, trips)))) <= 1e-8


@pytest.mark.parametrize(("name", "tol"), [("SiouxFalls", 1e-6), ("Anaheim", 1e-4)])
def test_best_known_flows(data_folder, name, tol):
    net, trips, known = (
        data_folder("EQUILIB_TNTP") / f"{name}_{p}.tntp" for p in ("net", "trips", "flow")
    )
    roads = problems.tntp(net, trips)
    flows, best = flows_of(roads), np.loadtxt(known, skiprows=1)[:, 2]
    assert np.linalg.norm(flows - best) <= tol * np.linalg.norm(best)
    assert abs(gap(roads.network, problems.read_trips(trips), flows)) <= 1e-8


@pytest.mark.parametrize(
    ("net", "trips", "message"),
    [
        (NET.replace("0.15", "0,15"), TRIPS, "net.tntp, line 8: b is '0,15'"),
        (NET.replace("\t1\t4\t3\t0\t3", "\t1\t4\t-3\t0\t3"), TRIPS, "line 9: capacity is '-3'"),
        (NET.replace("\t1\t4\t3", "\t1\t4\t0"), TRIPS, "line 9: capacity is 0"),
        (NET[:-12], TRIPS, "line 10: expected one link"),
        (NET.rsplit("\t4\t2", 1)[0], TRIPS, "3 links, but .* 4"),
        (NET, TRIPS.replace("2 : 9", "2 9"), "trips.tntp, line 6: expected"),
        (
            NET,
            TRIPS.replace("7.0", "6.0") + "1 : 1;",
            "line 8: destination 1 is unreachable from origin 2",
        ),
        (NET, TRIPS.replace("2 : 9", "8 : 9"), "line 6: destination 8 is unreachable"),
        (NET, TRIPS.replace("1 : 7", "2 : 7"), "given on line 6 already"),
        (TRIPS, NET, "net.tntp, line 5"),
    ],
)
def test_faults_are_placed(files, net, trips, message):
    with pytest.raises(InvalidFile, match=message):
        problems.tntp(*files(net, trips))


def test_trips_that_do_not_add_up_are_flagged(files):
    with pytest.warns(UserWarning, match="add up to 9"):
        problems.tntp(*files(trips=TRIPS.replace("7.0", "0")))


def test_atomic_routing_on_a_users_network(files):
    game = problems.traffic(
        [9], network=files()[0], trips=[(1, 2)], values_of_time=[3], congestion=1
    )
    # One player equates marginal costs: 1 + 2 u = 3.5 + 3 (9 - u).
    assert equilib.solve(game).x == pytest.approx([5.9, 5.9, 3.1, 3.1])


@pytest.mark.parametrize(("name", "delimiter"), [("flows.csv", ","), ("flows.tntp", None)])
def test_the_command_reports_the_gap_and_writes_flows(files, tmp_path, capsys, name, delimiter):
    net, trips = map(str, files())
    assert main(["solve", net, "--trips", trips, "--flows", str(tmp_path / name)]) == 0
    assert "relative gap" in capsys.readouterr().out
    table = np.loadtxt(tmp_path / name, skiprows=1, delimiter=delimiter)
    assert table[:, :4] == pytest.approx(
        np.array([[1, 3, 6, 7], [3, 2, 6, 0], [1, 4, 3, 6], [4, 2, 3, 1]])
    )
    assert main(["solve", net, "--trips", trips, "--flows", net]) == 2
