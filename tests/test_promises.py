"""What release 7d43ae5 offered still works. That release wrote everything in `released/`."""

import shutil
from functools import reduce

import numpy as np
import pytest

import equilib
from equilib.cli import main
from tests.helpers import ROOT
from tests.public import parameters

RELEASED = ROOT / "tests" / "released"
LINES = (RELEASED / "signatures.txt").read_text().splitlines()
X, COSTS = [11 / 6, 7 / 3, 4], {"coal": -319 / 36, "gas": -161 / 18, "hydro": -70 / 3}


@pytest.mark.parametrize(
    "line", [line for line in LINES if "(" in line], ids=lambda s: s.split("(")[0]
)
def test_signatures(line):
    path, _, listed = line[:-1].partition("(")
    old, new = (
        listed.split(", ") if listed else [],
        parameters(reduce(getattr, path.split(".")[1:], equilib)),
    )
    assert {*old} <= {*new}
    if path.endswith(("Status", "Need")):
        return
    by_place = [word for word in old[: old.index("*") if "*" in old else None] if word[0] != "*"]
    assert new[: len(by_place)] == by_place
    assert all("=" in word or word[0] == "*" for word in {*new} - {*old})


@pytest.mark.parametrize("line", [line for line in LINES if "(" not in line])
def test_flags(line, capsys):
    _, command, *flags = line.split()
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert {*flags} <= {*capsys.readouterr().out.replace(",", " ").split()}


@pytest.mark.parametrize("suffix", ["json", "npz", "mat"])
def test_files(suffix):
    game, saved, infeasible = (
        equilib.load(RELEASED / f"{name}.{suffix}") for name in ("game", "solution", "infeasible")
    )
    assert (game.name, game.description, game.ub[1]) == ("market", "Three firms.", np.inf)
    assert isinstance(game.W, equilib.LowRankUpdate)
    for solution in saved, equilib.solve(game):
        assert solution.solved
        assert solution.x == pytest.approx(X)
        assert solution.costs == pytest.approx(COSTS)
        assert solution.prices["emissions"] == pytest.approx([3])
    assert (saved.iterations, len(saved.history), saved.algorithm) == (6, 1, "lemke")
    assert infeasible.status == "infeasible"
    assert infeasible.certificate.nu[0] > 0


def test_a_solution_is_exported_as_it_was(tmp_path):
    equilib.save(equilib.load(RELEASED / "solution.json"), tmp_path / "new.csv")
    assert (tmp_path / "new.csv").read_text() == (RELEASED / "solution.csv").read_text()


def test_a_checkpoint_resumes(tmp_path):
    path = shutil.copy(RELEASED / "checkpoint.jsonl", tmp_path)
    game = equilib.load(RELEASED / "game.json")
    rows = equilib.compare({"market": game}, ["pd-ipm", "fbs"], repeats=1, checkpoint=path).rows
    assert all(
        f'"seconds": {row.seconds}' in (RELEASED / "checkpoint.jsonl").read_text() for row in rows
    )
