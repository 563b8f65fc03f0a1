"""What each release offered still works. A release wrote the files in its folder of `released/`."""

import runpy
import shutil
from pkgutil import resolve_name

import numpy as np
import pytest

import equilib
from equilib.cli import main
from tests.helpers import ROOT
from tests.public import parameters

RELEASED = ROOT / "tests" / "released"
RELEASES = pytest.mark.parametrize("release", ["7d43ae5", "d601802"])
LINES = sorted(
    {line for path in RELEASED.glob("*/signatures.txt") for line in path.read_text().splitlines()}
)
COMMANDS = [line for line in LINES if line.startswith("equilib ")]
X, COSTS = [11 / 6, 7 / 3, 4], {"coal": -319 / 36, "gas": -161 / 18, "hydro": -70 / 3}


@pytest.mark.parametrize(
    "line", [line for line in LINES if "(" in line], ids=lambda s: s.split("(")[0]
)
def test_signatures(line):
    path, _, listed = line[:-1].partition("(")
    old, new = (
        listed.split(", ") if listed else [],
        parameters(resolve_name(path)),
    )
    assert {*old} <= {*new}
    if path.endswith(("Status", "Need")):
        return
    by_place = [word for word in old[: old.index("*") if "*" in old else None] if word[0] != "*"]
    assert new[: len(by_place)] == by_place
    assert all("=" in word or word[0] == "*" for word in {*new} - {*old})


def test_results_and_their_properties():
    assert all(resolve_name(line) for line in LINES if "(" not in line and line not in COMMANDS)


def test_a_program_with_plug_ins():
    assert runpy.run_path(RELEASED / "d601802" / "program.py")["found"].solved


@pytest.mark.parametrize("line", COMMANDS)
def test_flags(line, capsys):
    _, command, *flags = line.split()
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert {*flags} <= {*capsys.readouterr().out.replace(",", " ").split()}


@RELEASES
@pytest.mark.parametrize("suffix", ["json", "npz", "mat"])
def test_files(release, suffix):
    game, saved, infeasible = (
        equilib.load(RELEASED / release / f"{name}.{suffix}")
        for name in ("game", "solution", "infeasible")
    )
    assert (game.name, game.description, game.ub[1]) == ("market", "Three firms.", np.inf)
    assert isinstance(game.W, equilib.LowRankUpdate)
    for solution in saved, equilib.solve(game):
        assert solution.solved
        assert solution.x == pytest.approx(X)
        assert solution.costs == pytest.approx(COSTS)
        assert solution.prices["emissions"] == pytest.approx([3])
    assert saved.iterations == {"7d43ae5": 6, "d601802": 2}[release]
    assert (len(saved.history), saved.algorithm) == (1, "lemke")
    assert infeasible.status == "infeasible"
    assert infeasible.certificate.nu[0] > 0


@pytest.mark.parametrize("suffix", ["json", "npz", "mat"])
def test_a_saddle_opens(suffix):
    saved = equilib.load(RELEASED / "d601802" / f"saddle.{suffix}")
    assert (saved.status, saved.x.tolist()) == ("saddle", [1])


@RELEASES
def test_a_solution_is_exported_as_it_was(release, tmp_path):
    equilib.save(equilib.load(RELEASED / release / "solution.json"), tmp_path / "new.csv")
    assert (tmp_path / "new.csv").read_text() == (RELEASED / release / "solution.csv").read_text()


@RELEASES
def test_a_checkpoint_resumes(release, tmp_path):
    path = shutil.copy(RELEASED / release / "checkpoint.jsonl", tmp_path)
    game = equilib.load(RELEASED / release / "game.json")
    rows = equilib.compare({"market": game}, ["pd-ipm", "fbs"], repeats=1, checkpoint=path).rows
    assert all(
        f'"seconds": {row.seconds}' in (RELEASED / release / "checkpoint.jsonl").read_text()
        for row in rows
    )
