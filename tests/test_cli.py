import json

import pytest

import equilib
from equilib.cli import main


def test_a_gallery_problem_with_parameters(capsys):
    assert (
        main(
            ["solve", "ev-charging", "players=3", "--algorithm", "log-ipm:steps=paper", "need=4,5"]
        )
        == 0
    )
    out = capsys.readouterr().out
    assert all(word in out for word in ("solved", "log-ipm", "car 3", "cap"))


def test_json_is_all_that_is_printed(tmp_path, capsys):
    equilib.save(equilib.problems.harker(), tmp_path / "game.npz")
    saved = tmp_path / "out.mat"
    assert (
        main(["solve", str(tmp_path / "game.npz"), "--json", "--verbose", "--output", str(saved)])
        == 0
    )
    printed = json.loads(capsys.readouterr().out)
    assert printed["status"] == "solved"
    assert printed["x"] == pytest.approx([5, 9])
    assert equilib.load(saved).x.tolist() == printed["x"]


def test_any_other_outcome_exits_with_1(capsys):
    assert main(["solve", "ev-charging", "players=2", "cap=0.01", "--json"]) == 1
    assert json.loads(capsys.readouterr().out)["status"] == "infeasible"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("solve markt", "Did you mean 'market'"),
        ("solve market player=3", "Did you mean 'players'"),
        ("solve market players=many", "players='many'"),
        ("solve market players=100000000", "GB of memory"),
        ("solve market 3", "KEY=VALUE"),
        ("solve harker --algorithm fbs:inertia=5", "inertia=5"),
        ("solve harker --tol -1", "tol=-1"),
        ("solve cournot --algorithm lemke", "newton"),
        ("solve missing.json", "No such file"),
        ("solve cut.json", "not valid JSON"),
        ("solve notes.txt", "must end in"),
        ("solve roads.tntp", "--trips"),
        ("solve harker --output nowhere/out.json", "no folder"),
        ("solve cut.json --output ./cut.json", "also an input"),
        ("compare harker --output table.xlsx", "must end in"),
        ("list lemk", "Did you mean 'lemke'"),
    ],
)
def test_bad_input_gets_one_line_and_exit_code_2(tmp_path, monkeypatch, capsys, words, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cut.json").write_text('{"W": [[1')
    assert main(words.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_list(capsys):
    assert main(["list"]) == 0
    out = capsys.readouterr().out
    registries = equilib.algorithms, equilib.linsolvers, equilib.problems
    assert all(name in out for registry in registries for name in registry.available())
    assert main(["list", "market"]) == main(["list", "log-ipm"]) == 0
    out = capsys.readouterr().out
    assert "players=50" in out
    assert 'steps="long"' in out


@pytest.mark.parametrize("name", equilib.problems.available())
def test_every_gallery_problem_solves_and_plots(name, tmp_path):
    assert main(["solve", name, "--plot", str(tmp_path / "picture.png")]) == 0
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")
