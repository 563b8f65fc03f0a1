"""Links, trips and nodes as planners' programs save them."""

import json

import numpy as np
import pandas as pd
import pytest

from equilib import InvalidFile
from equilib.cli import main
from equilib.roads import assign, read_network, read_nodes, read_trips
from tests.test_roads import NET, TRIPS

LINKS = """from,to,capacity,free_flow_time,b,power
Zürich,Bern,1000,1.5,1,1
Zürich,Bern,1500,3,1,1
"""
PAIRS = "origin,destination,trips\nZürich,Bern,2750.0\nBern,Zürich,0\n"
MATRIX = ",Zürich,Bern,Total\nZürich,,2750.0,2750\nBern,0,,0\nTotal,0,2750,2750\n"


@pytest.fixture
def file(tmp_path):
    def write(text, name="table.csv", encoding="utf-8"):
        (path := tmp_path / name).write_bytes(text.encode(encoding))
        return path

    return write


def each_row(change, separator=","):
    return lambda text: "\n".join(
        separator.join(change(line.split(","))) for line in text.splitlines()
    )


HABITS = {
    "plain": str,
    "semicolons": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs": lambda text: text.replace(",", "\t").replace("\n", "\r\n"),
    "sep line": lambda text: "sep=|\n" + text.replace(",", "|"),
    "capitals": str.upper,
    "quotes": each_row(lambda cells: [f'"{cell}"' for cell in cells], ", "),
    "offset": each_row(lambda cells: ["", *cells, ""]),
    "title": lambda text: "Roads, from the 2030 plan\n\n" + text.replace("\n", "\n,,\n"),
    "thousands": lambda text: text.replace("2750.0", '"2,750.0"').replace("1000", "1 000"),
}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.parametrize("trips", [PAIRS, MATRIX], ids=["pairs", "matrix"])
def test_csv_as_spreadsheets_save_it(file, trips, habit, encoding):
    links = file(HABITS[habit](LINKS), "links.csv", encoding)
    traffic = assign(links, file(HABITS[habit](trips), "trips.csv", encoding), gap=1e-12)
    assert traffic.flows == pytest.approx([2000, 750])


def test_reordered_columns_units_and_totals(file):
    rows = "note,length,to,speed,capacity,from\n,m,,km/h,veh/h,\n,500,2,60,9,1\nTotal,500,,,9,\n"
    network = read_network(file(rows))
    assert (network.tail[0], network.head[0], network.free_flow_time.tolist()) == (1, 2, [0.5])


def test_a_legacy_code_page_is_owned_up_to(file):
    with pytest.warns(UserWarning, match="cp1252"):
        assert read_network(file(LINKS, encoding="cp1252")).tail[0] == "Zürich"
    path = file(LINKS.replace("Zürich", "Łódź"), encoding="cp1250")
    assert read_network(path, encoding="cp1250").tail[0] == "Łódź"


@pytest.mark.parametrize(
    ("text", "message", "remedy"),
    [
        ("from;to;cap;time\n1;2;1.200;3\n", "line 2: cap is '1.200'", {"decimal": ","}),
        ("from\tto\tcap\ttime\n1\t2\t1.200\t3\n1\t2\t900\t3", "line 2: cap", {"decimal": ","}),
        ("from,to,cap,len (m),speed,t\n1,2,1200,9,9,1", "no unit", {"free_flow_time": 1}),
        ('from,to,cap,time\n1,2,"1,200",3\n', "line 2: cap is '1,200'", {"decimal": "."}),
        ("from,to,cap,time,lanes\n1,2,600,3,2\n", "of a lane", {"capacity_per_lane": True}),
        ("from,to,cap,Capacity,time\n1,2,1200,9,3\n", "both", {"columns": {"capacity": "cap"}}),
        ("from,to,am,time\n1,2,1200,3\n", "no column gives the", {"columns": {"capacity": "am"}}),
        ("i,j,cap,time\n1,2,1200,3\n", "no header", {"columns": {"tail": "i", "head": "j"}}),
    ],
)
def test_what_is_ambiguous_is_refused_with_a_remedy(file, text, message, remedy):
    with pytest.raises(InvalidFile, match=message):
        read_network(file(text))
    assert read_network(file(text), **remedy).capacity[0] == 1200


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1500", "", "line 3: capacity is empty"),
        ("1500", "#REF!", "line 3: capacity is '#REF!'"),
        ("Zürich,Bern,1000,1.5,1,1", "Chur,Sion,-,-,-,-", "line 2: b is '-'"),
        ("Bern,1500", "#N/A,1500", "line 3: to is '#N/A'"),
        ("1500", "0", "line 3: capacity is 0"),
        ("1.5", "1,5", "line 2: it has 7 cells"),
        ("1500,", "", "line 3: it has 5 cells"),
        (",3,", ',"3,5",', "line 3: .*decimal point"),
        ("Bern,1500", "BERN,1500", "line 3: .*letter case"),
        ("Bern,1500", ",1500", "line 3: to is empty"),
    ],
)
def test_faults_in_links_are_placed(file, old, new, message):
    with pytest.raises(InvalidFile, match=message):
        read_network(file(LINKS.replace(old, new)))


def test_faults_in_trips_are_placed(file):
    with pytest.raises(InvalidFile, match=r"line 4: .* on line 2 already"):
        read_trips(file(PAIRS + "Zürich,Bern,1"))
    with pytest.raises(InvalidFile, match="line 3: destination Zürich is unreachable"):
        assign(file(LINKS, "links.csv"), file(PAIRS.replace(",0", ",1")))
    with pytest.raises(InvalidFile, match=r"line 4: .* already, in another letter case"):
        assign(file(LINKS, "links.csv"), file(PAIRS + "Zürich,BERN,1"))
    with pytest.raises(InvalidFile, match="no header"):
        read_trips(file("0,1,2\n1,0,2\n2,1,0\n"))


def test_titles_with_two_meanings(file):
    for titles in "A,B", "a,b":
        path = file(f"{titles},capacity,time,b\n1,2,900,6,.5\n")
        for network in map(read_network, (path, pd.read_csv(path))):
            assert (network.head[0], network.b[0]) == (2, 0.5)
    mixed = read_network(file("from,to,cap,time,vdf,alpha\n1,2,9,6,Conical,4\n1,2,9,6,bpr,.5\n"))
    assert mixed.times(np.array([9, 9])) == pytest.approx([12, 9])


def test_codes_are_not_numbers(file):
    network = read_network(file("from,to,cap,time\n007,7,1,1\n7.0,1E5,1,1\n"))
    assert network.nodes.tolist() == ["007", "1E5", "7"]


GMNS = """\
link_id,from_node_id,to_node_id,directed,length,lanes,capacity,free_speed,allowed_uses,toll
a,10,20,TRUE,2000,2,900,60,auto,
b,30,20,false,1000,1,800,30,"auto, bike",2
c,10,30,true,10,,,,walk,
"""
GMNS_NODES = "node_id,x_coord,y_coord,zone_id,node_type\n10,0,0,2,\n20,1,0,1,\n30,1,-1,1,centroid\n"


def test_gmns(file):
    file("dataset_name,long_length,speed\ntown,meter,kph\n", "config.csv")
    nodes, trips = file(GMNS_NODES, "node.csv"), file("o_zone_id,d_zone_id,volume\n2,1,5\n")
    network = read_network(links := file(GMNS, "link.csv"))
    assert network.capacity.tolist() == [1800, 800, 0, 800]
    assert network.free_flow_time == pytest.approx([2, 2, np.inf, 2])
    assert assign(network, trips).flows.tolist() == [5, 0, 0, 5]
    assert main(["solve", str(links), "--trips", str(trips), "--flows", str(nodes)]) == 2
    assert read_nodes(nodes)[30] == (1, -1)
    by_nodes = file("o_node_id,d_node_id,volume\n10,20,5\n", "nodes.csv")
    for own in by_nodes, read_trips(by_nodes):
        assert assign(network, own).flows.tolist() == [5, 0, 0, 0]
    from_pandas = assign(read_network(pd.read_csv(links), nodes=pd.read_csv(nodes)), trips)
    assert from_pandas.flows.tolist() == [5, 0, 0, 5]
    file(GMNS_NODES.replace("centroid", ""), "node.csv")
    with pytest.raises(InvalidFile, match="zone 1 has 2 nodes"):
        read_network(links)
    assert assign(read_network(links, nodes=False), {(10, 20): 1}).flows[0] == 1


def cells(separator, quote=""):
    def change(text):
        rows = [line.replace("~ ", "~\t").split("\t") for line in text.splitlines()]
        return "\n".join(separator.join(quote + cell + quote for cell in row) for row in rows)

    return change


@pytest.mark.parametrize(
    "change",
    [
        cells(","),
        cells("\t", '"'),
        cells(",", '"'),
        lambda text: cells(";", '"')(text).replace(".", ","),
        lambda text: text.replace(".", ","),
        str.upper,
        lambda text: "2030 plan, second draft\n\n" + text.replace("\n", "\n\t\t\n"),
        lambda text: "The town's roads\n" + text.split("<END OF METADATA>")[1].replace("~", ""),
    ],
)
@pytest.mark.parametrize("suffix", ["tntp", "txt"])
def test_tntp_as_spreadsheets_save_it(file, change, suffix):
    net = NET.replace("time b power speed toll type ;", "time b power speed toll type")
    header = next(line for line in net.splitlines() if "~" in line)
    net = net.replace(header, header.replace(" ", "\t") + "\t;")
    paths = file(change(net), f"net.{suffix}"), file(change(TRIPS), f"trips.{suffix}")
    assert assign(*paths, gap=1e-12).flows == pytest.approx([6, 6, 3, 3])


def test_a_tntp_header_with_the_required_columns_last(file):
    header = "~ type toll speed init_node term_node capacity length free_flow_time b power ;\n"
    network = read_network(file(header + "1 2 50 7 8 100 3 4 0.15 4 ;", "net.tntp"))
    assert (network.tail[0], network.capacity[0], network.toll[0]) == (7, 100, 2)


def test_a_tntp_table_whose_columns_were_moved(file):
    rows = [line.split("\t") for line in NET.splitlines()[6:]]
    rows.insert(0, NET.splitlines()[5].split())
    for moved in ([row[::-1] for row in rows], [[*row, "note"] for row in rows]):
        network = read_network(file("\n".join(map("\t".join, moved)), "net.tntp"))
        assert network.free_flow_time.tolist() == [1, 0, 3, 0.5]


def test_the_command(file, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("equilib.cli.roads.Wardrop", None)  # No VI is built.
    file(LINKS.replace("Bern", "=Bern"), "links.csv")
    file("from,to,class,trips\nZürich,=Bern,car,750\nZürich,=Bern,bus,1000\n=Bern,Zürich,bus,1\n")
    words = ["solve", "links.csv", 'car_equivalents={"bus": 2}', "--trips", "table.csv"]
    assert main(words) == 2
    assert "No route leads from node =Bern" in capsys.readouterr().err
    words += ["--drop-unreachable", "--gap", "1e-9", "--flows", "f.csv", "--skims", "s.csv"]
    assert main([*words, "--json"]) == 0
    tree = json.loads(capsys.readouterr().out)
    assert tree["link_flows"] == pytest.approx([2000, 750])
    assert tree["unreachable"] == [["=Bern", "Zürich", 1]]
    assert pd.read_csv("f.csv")["to"].tolist() == ["'=Bern"] * 2
    assert pd.read_csv("s.csv")["time"].tolist() == pytest.approx([0, np.inf, 4.5, 0])
    assert main([*words, "--max-iter", "0", "--plot", "gap.png"]) == 1
    assert main([*words, "--algorithm", "newton"]) == 2
