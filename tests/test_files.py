import csv
import dataclasses
import io
import json
import zipfile

import jsonschema
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import equilib
from equilib import InvalidFile, LowRankUpdate, problems
from equilib.files import schema
from equilib.testing import monotone_games
from tests.helpers import CONSTRAINTS, ROOT, kkt_error

SUFFIXES = [".json", ".npz", ".mat"]
SMALL = {"W": [[2, 1], [-1, 2]], "f": [-4, -3], "A": [[-1, 0]], "b": [0], "lb": [None, -5]}
BY_PLAYER = {
    "players": [
        {"name": "北", "Q": 2, "p": [-34], "couplings": {"Süd": 8 / 3}, "lb": 0, "ub": 10},
        {"name": "Süd", "Q": [[2]], "p": [-24.25], "couplings": {"北": 1.25}, "lb": 0, "ub": [10]},
    ],
    "shared": [{"name": "limit", "each": 1, "sense": "<=", "limit": 15}],
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("files")


def assert_same(a, b):
    assert type(a) is type(b)
    if isinstance(a, LowRankUpdate):
        assert_same((a.D, a.U, a.V), (b.D, b.U, b.V))
    elif dataclasses.is_dataclass(a):
        for field in dataclasses.fields(a):
            assert_same(getattr(a, field.name), getattr(b, field.name))
    elif isinstance(a, equilib.VI):
        for key in ("W", "f", *CONSTRAINTS, "name", "description", "players", "parameters"):
            assert_same(getattr(a, key), getattr(b, key))
    elif isinstance(a, tuple):
        for left, right in zip(a, b, strict=True):
            assert_same(left, right)
    elif sp.issparse(a):
        assert_same(a.toarray(), b.toarray())
    else:
        np.testing.assert_array_equal(a, b, strict=True)


def assert_round_trip(item, path):
    equilib.save(item, path)
    assert_same(equilib.load(path), item)
    if path.suffix == ".json":
        kind = "solution" if isinstance(item, equilib.Solution) else "problem"
        text = path.read_text("utf-8")
        jsonschema.validate(json.loads(text, parse_constant=pytest.fail), schema.json_schema(kind))


@pytest.mark.parametrize("suffix", SUFFIXES)
@settings(max_examples=25)
@given(monotone_games(), st.lists(st.text(), min_size=5, max_size=5, unique=True), st.booleans())
def test_save_then_load_loses_nothing(folder, suffix, planted, names, weighted):
    old, count = planted.problem, len(planted.problem.players)
    constraints = {key: getattr(old, key) for key in CONSTRAINTS}
    game = equilib.QuadraticGame(
        old.W, old.f, old.players.sizes, names=names[:count], name=names[4], **constraints
    )
    game = game.with_weights(np.arange(1, count + 1) / 3) if weighted else game
    assert_round_trip(game, folder / f"game{suffix}")
    assert_round_trip(equilib.solve(game, "pd-ipm", max_iter=5), folder / f"solution{suffix}")


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    "problem",
    [
        problems.market(3),
        problems.ev_charging(2, cap=0.01),
        problems.braess(),
        equilib.AffineVI(0, -1, lb=0, A=1, b=np.inf),
        equilib.AffineVI(LowRankUpdate(np.eye(2), np.zeros((2, 0)), np.zeros((2, 0))), [1, 1]),
    ],
    ids=repr,
)
def test_named_constraints_and_certificates_survive(tmp_path, suffix, problem):
    assert_round_trip(problem, tmp_path / f"problem{suffix}")
    assert_round_trip(equilib.solve(problem), tmp_path / f"solution{suffix}")


@pytest.mark.parametrize("suffix", [*SUFFIXES, "-plain.mat"])
@settings(max_examples=150)
@given(
    st.booleans(), st.lists(st.tuples(st.floats(0, 1), st.integers(0, 256)), min_size=1, max_size=3)
)
@pytest.mark.filterwarnings("ignore:.*is ignored")
def test_damage_gives_only_our_own_errors(folder, suffix, as_solution, damage):
    path, game = folder / f"damaged{suffix}", problems.harker()
    if suffix == "-plain.mat":  # Not compressed, so that damage reaches the structure.
        scipy.io.savemat(
            path, {"W": game.W, "f": game.f, "sizes": [1, 1], "names": np.array(["a", "b"], object)}
        )
    else:
        equilib.save(equilib.solve(game) if as_solution else game, path)
    raw = bytearray(path.read_bytes())
    for where, byte in damage:
        at = int(where * len(raw))
        raw[at : None if byte == 256 else at + 1] = b"" if byte == 256 else bytes([byte])
    path.write_bytes(raw)
    try:
        outcome = equilib.load(path)
    except InvalidFile as error:
        outcome = str(error)
    assert isinstance(outcome, equilib.VI | equilib.Solution) or str(path) in outcome


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_json_by_player_in_any_encoding(tmp_path, encoding):
    text = json.dumps(BY_PLAYER, ensure_ascii=False, indent=1).replace("\n", "\r\n")
    (tmp_path / "game.JSON").write_bytes(text.encode(encoding))
    strategies = equilib.solve(equilib.load(tmp_path / "game.JSON")).strategies
    assert (strategies["北"], strategies["Süd"]) == pytest.approx((5, 9))


def changed(**changes):
    return json.dumps({key: value for key, value in (SMALL | changes).items() if value != "gone"})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (changed(A="gone", a=[[-1, 0]]), "unknown key 'a'. Did you mean 'A'"),
        (changed(f="gone"), "f is missing"),
        (changed(f=[1, "2"]), r"f\[1\] is '2'"),
        (changed(f=[1, True]), r"f\[1\] is True"),
        (changed(f=[1, None]), r"f\[1\] is NaN"),
        (changed(W="identity"), "W is 'identity'"),
        (changed(version=2), "needs a newer equilib"),
        (changed(names=["a"]), "need sizes"),
        (
            changed(W={"shape": [2, 2], "rows": [2], "columns": [0], "values": [1]}),
            r"W.rows\[0\] is 2",
        ),
        (
            changed(W={"shape": [2, 2], "rows": [0], "cols": [0], "values": [1]}),
            "Did you mean 'columns'",
        ),
        (
            changed(W={"shape": [10**12] * 2, "rows": [], "columns": [], "values": []}),
            r"W.shape\[0\]",
        ),
        (
            json.dumps({"players": [{"name": "a", "p": [1], "UB": 1}]}),
            r"'UB' in players\[0\]. Did you mean 'ub'",
        ),
        ('{"W": 1, "f": 1, "f": 2}', "'f' comes twice"),
        ('{"W": 1,\n"f"', "line 2"),
        ("[1]", "one object"),
        ("", "is empty"),
        ("[" * 100_000, "nested too deeply"),
        ('{"W": 1, "f": ' + "9" * 5000 + "}", "too many digits"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_json(tmp_path, text, message):
    (tmp_path / "bad.json").write_text(text)
    with pytest.raises(InvalidFile, match=message):
        equilib.load(tmp_path / "bad.json")


def test_a_legacy_code_page_is_not_guessed(tmp_path):
    (tmp_path / "old.json").write_bytes(
        changed().replace("{", '{"name": "é",', 1).encode("latin-1")
    )
    with pytest.raises(InvalidFile, match="Save it as UTF-8"):
        equilib.load(tmp_path / "old.json")


@pytest.mark.parametrize("kind", ["problem", "solution"])
def test_the_published_schema_is_current(kind):
    published = json.loads((ROOT / "docs" / "schema" / f"{kind}.json").read_text())
    assert published == schema.json_schema(kind), "Run: make schema"


def test_a_users_own_npz(tmp_path):
    np.savez(tmp_path / "mine.npz", **SMALL | {"lb": -5, "name": "mine"})
    assert equilib.solve(equilib.load(tmp_path / "mine.npz")).x == pytest.approx([0, 1.5])
    np.savez(tmp_path / "pickled.npz", W=np.array([{}]), f=1)
    with pytest.raises(InvalidFile, match="pickled"):
        equilib.load(tmp_path / "pickled.npz")


def test_an_npz_that_claims_a_huge_array(tmp_path):
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("W.npy", header.getvalue())
    with pytest.raises(InvalidFile, match="size and shape disagree"):
        equilib.load(tmp_path / "huge.npz")


OURS = SMALL | {"lb": -5}
QP = {
    "P": [[2, 1], [1, 2]],
    "q": [-4, -5],
    "A": [[1, 1], [1, 0], [0, 1]],
    "l": [-1e20, 0, 0],
    "u": [2, 9, 9],
}


@pytest.mark.parametrize(
    ("variables", "options", "expected"),
    [
        (OURS, {}, (0, 1.5)),
        (OURS, {"format": "4"}, (0, 1.5)),
        (
            OURS | {"W": sp.csc_array(SMALL["W"]), "G": [], "h": [], "ub": [], "n": 2},
            {"do_compression": True},
            (0, 1.5),
        ),
        (
            OURS | {"sizes": [1, 1], "names": np.array(["a", "bb"], object), "name": "mine"},
            {},
            (0, 1.5),
        ),
        ({"model": OURS}, {}, (0, 1.5)),
        (OURS | {"W": {"D": [[2, 0], [-1, 2]], "U": [[1], [0]], "V": [[0], [1]]}}, {}, (0, 1.5)),
        (QP, {}, (0.5, 1.5)),
        (QP | {"P": sp.triu(QP["P"]), "r": 3}, {"oned_as": "column"}, (0.5, 1.5)),
        (QP | {"A": [[1, 1]], "l": 4, "u": 4}, {}, (1.5, 2.5)),
        (QP | {"A": [[1, 1], [2, 0]], "l": [5, -np.inf], "u": [6, 2]}, {}, (1, 4)),
    ],
)
def test_matlab_models(tmp_path, variables, options, expected):
    scipy.io.savemat(tmp_path / "model.mat", variables, **options)
    assert equilib.solve(equilib.load(tmp_path / "model.mat")).x == pytest.approx(expected)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        (OURS | {"UB": [1, 1]}, "Did you mean 'ub'"),
        (OURS | {"Aeq": [1, 1], "beq": 1}, "unknown variable 'Aeq'"),
        ({"H": 1, "c": 1}, "needs W and f, or P and q"),
        (QP | {"l": [3, 0, 0]}, r"l\[0\] = 3.0 is above"),
        (OURS | {"f": "text"}, r"f\[0\] is 'text'"),
    ],
)
def test_bad_matlab_models(tmp_path, variables, message):
    scipy.io.savemat(tmp_path / "model.mat", variables)
    with pytest.raises(InvalidFile, match=message):
        equilib.load(tmp_path / "model.mat")


def test_matlab_v7_3_says_how_to_resave(tmp_path):
    (tmp_path / "new.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400))
    with pytest.raises(InvalidFile, match="'-v7'"):
        equilib.load(tmp_path / "new.mat")


def test_csv_names_never_become_formulas(tmp_path):
    names = ["=1+1", " @x", "-2", 'a,"b"\nc', "北"]
    game = equilib.QuadraticGame(np.eye(5), np.arange(5), [1] * 5, names=names)
    equilib.save(equilib.solve(game), tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="", encoding="utf-8-sig") as stream:
        rows = list(csv.DictReader(stream))
    assert [row["player"] for row in rows] == ["'=1+1", "' @x", "'-2", *names[3:]]
    assert [float(row["x"]) for row in rows] == pytest.approx([0, -1, -2, -3, -4])


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(stream, **arrays):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    path = tmp_path / "game.npz"
    equilib.save(problems.harker(), path)
    monkeypatch.setattr(np, "savez_compressed", disk_full)
    with pytest.raises(InvalidFile, match="No space"):
        equilib.save(problems.braess(), path)
    assert equilib.load(path).name == "harker"
    assert list(tmp_path.iterdir()) == [path]


def test_a_function_cannot_be_saved(tmp_path):
    with pytest.raises(equilib.InvalidProblem, match="nonlinear problem"):
        equilib.save(problems.cournot(), tmp_path / "cournot.json")


def test_small_maros_meszaros_problems(data_folder):
    paths = [
        p for p in data_folder("EQUILIB_MAROS_MESZAROS").glob("*.mat") if p.stat().st_size < 30_000
    ]
    assert paths
    for path in paths:
        problem = equilib.load(path)
        solution = equilib.solve(problem)
        assert solution.solved, path.name
        assert kkt_error(problem, solution) <= 1e-6, path.name
