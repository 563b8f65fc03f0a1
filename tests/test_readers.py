"""Files as other programs save them are read rightly, or refused with the cause."""

import io
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import equilib
from equilib import problems
from equilib.files import mat_screen

HEADER = "~\tinit_node\tterm_node\tcapacity\tlength\tfree_flow_time\tb\tpower"


@pytest.fixture
def network(tmp_path):
    def read(*lines):
        (path := tmp_path / "net.tntp").write_text("\n".join(lines))
        return problems.read_network(path)

    return read


@pytest.mark.parametrize("empty", range(10))
def test_an_empty_cell_is_an_error_with_its_line(network, empty):
    cells = ["1", "2", "10", "1", "2", "0.15", "4", "0", "0", "1", ";"]
    whole, cells[empty] = "\t".join(cells), ""
    with pytest.raises(equilib.InvalidFile, match="line 2: "):
        network(whole, "\t".join(cells), whole)


def test_a_column_that_is_empty_throughout_is_an_error(network):
    with pytest.raises(equilib.InvalidFile, match="line 1: a cell is empty"):
        network(*["1\t2\t10\t\t2\t0.15\t4\t0\t0\t1\t;"] * 2)


def test_a_short_row_is_an_error_with_its_line(network):
    with pytest.raises(equilib.InvalidFile, match=r"line 1: it has 9 fields, and .* 10"):
        network("1 2 10 2 0.15 4 0 0 1 ;", "1 2 10 1 2 0.15 4 0 0 1 ;")


@pytest.mark.parametrize(
    ("more", "toll"),
    [("speed\tcritical_speed", 0), ("speed\ttoll", 40), ("Toll (cents)\tSpeed limit", 50)],
)
def test_the_header_says_which_column_is_the_toll(network, more, toll):
    assert network(f"{HEADER}\t{more}\t;", "1 2 900 0.3 0.5 0.2 4 50 40 ;").toll[0] == toll


def test_columns_may_come_in_any_order(network):
    links = network("~ Tail Head Free Flow Time B Power Capacity Length", "1 2 3 4 5 6 7")
    assert (links.free_flow_time[0], links.power[0], links.capacity[0]) == (3, 5, 6)


def test_a_closed_link_carries_nothing(network):
    links = network("1 2 0 1 inf 0.15 4 ;", "1 2 1 1 1 1 1 ;", "1 2 1 1 2 1 1 ;")
    roads = problems.Wardrop(links, {(1, 2): 7})
    x = equilib.solve(roads).x
    assert roads.link_flows(x) == pytest.approx([0, 5, 2])
    assert roads.relative_gap(x) == pytest.approx(0, abs=1e-8)
    game = problems.traffic([7], network=links, trips=[(1, 2)])
    assert equilib.solve(game).x[0] == pytest.approx(0)
    with pytest.raises(equilib.InvalidProblem, match="No route"):
        problems.Wardrop(network("1 2 1 1 Inf 1 1 ;"), {(1, 2): 7})


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(name, flags, shape, *parts, overstated=0):
    body = element(6, struct.pack("<II", flags, 1)) + element(5, struct.pack("<ii", *shape))
    body += element(1, name.encode()) + b"".join(parts)
    packed = zlib.compress(struct.pack("<II", 14, len(body) + overstated) + body)
    return struct.pack("<II", 15, len(packed)) + packed


@pytest.fixture
def mat(tmp_path):
    def load(variables, *appended):
        scipy.io.savemat(stream := io.BytesIO(), variables)
        (path := tmp_path / "model.mat").write_bytes(stream.getvalue() + b"".join(appended))
        return equilib.load(path)

    return load


MODEL = {"W": np.eye(2), "f": [-1.0, -2.0]}


def test_names_as_octave_saves_a_char_matrix(mat):
    letters = struct.pack("<HH", 16, 4) + b"acbd"
    game = mat(MODEL | {"sizes": [1, 1]}, matrix("names", 4, (2, 2), letters, overstated=4))
    assert game.players.names == ("ab", "cd")


def test_an_unrelated_variable_is_never_unpacked(mat):
    with pytest.warns(UserWarning, match="'mask' is ignored"):
        problem = mat(MODEL, matrix("mask", 0x209, (3, 3), element(99, b"unreadable")))
    assert list(problem.f) == [-1, -2]


def test_our_own_file_may_gain_variables(mat, tmp_path):
    equilib.save(problems.harker(), tmp_path / "own.mat")
    saved = {k: v for k, v in scipy.io.loadmat(tmp_path / "own.mat").items() if k[0] != "_"}
    with pytest.warns(UserWarning, match="'results' is ignored"):
        game = mat(saved | {"note": "mine", "results": np.ones(3)})
    assert equilib.solve(game).x == pytest.approx([5, 9])
    with pytest.raises(equilib.InvalidFile, match="Aeq"):
        mat(saved | {"Aeq": np.ones((1, 2))})


def test_huge_shapes_are_refused_by_their_cause(mat):
    with pytest.raises(equilib.InvalidFile, match="f must be a vector"):
        mat(MODEL | {"f": sp.csc_array((90_000, 90_000))})
    with pytest.raises(equilib.InvalidFile, match=r"the limit is .* rows"):
        mat(MODEL | {"A": sp.csc_array((60_000_000, 2))})


def test_the_limit_is_on_all_variables_together(mat, monkeypatch):
    monkeypatch.setattr(mat_screen, "MOST_BINARY_BYTES", 3000)
    notes = {f"note{k}": "x" * 1000 for k in range(3)}
    assert mat(MODEL | {"note0": notes["note0"]}).n == 2
    with pytest.raises(equilib.InvalidFile, match=r"unpacks to over .* the limit"):
        mat(MODEL | notes)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (b"Load\n0,5\n0,25\n" + b"0,5\n" * 22, "   1  0.25"),
        (("Title\r\nhour; LOAD \r\n" + "1; 0,25\r\n" * 24).encode("utf-16"), "   1  0.25"),
        (b"hour, load\n1, 0.5\n2,\n", "line 3"),
        (b"hour,load\n1,0,5\n", "line 2"),
        (b"hour,kW\n1,0.5\n", "no column is headed 'load'"),
    ],
    ids=["one column", "utf-16", "empty cell", "stray comma", "no such column"],
)
def test_the_charging_example_reads_spreadsheets(tmp_path, content, said):
    (tmp_path / "load.csv").write_bytes(content)
    command = [sys.executable, Path(__file__).parents[1] / "examples/charging.py", "load.csv"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert said in run.stdout + run.stderr
    assert "Traceback" not in run.stderr
