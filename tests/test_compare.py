import csv
import json
from concurrent.futures import ThreadPoolExecutor
from typing import ClassVar

import numpy as np
import pytest
from matplotlib.figure import Figure

import equilib
from equilib import plots, problems
from equilib.algorithms import LogDomainIPM, PrimalDualIPM
from equilib.cli import main

AWKWARD = r"=50% & $\x_{1}$"


@pytest.fixture(scope="module")
def comparison():
    games = {AWKWARD: problems.market(3, seed=7), "nonlinear": problems.cournot()}
    return equilib.compare(games, [LogDomainIPM(steps="paper"), "fbs"], repeats=2)


def test_rows_record_the_run_and_refusals(comparison):
    first, direct = (
        comparison.rows[0],
        equilib.solve(problems.market(3, seed=7), LogDomainIPM(steps="paper"), tol=1e-6),
    )
    assert [row.status for row in comparison] == ["solved", "solved", "refused", "solved"]
    assert (first.iterations, first.factorizations) == (direct.iterations, direct.factorizations)
    assert (first.seed, first.method, len(first.all_seconds)) == (7, "log-ipm(steps=paper)", 2)
    assert first.options["algorithm"]["beta"] == 0.7
    assert comparison.versions["numpy"] == np.__version__
    assert "needs an affine operator" in repr(comparison)


def test_exports_keep_names_as_text(comparison, tmp_path):
    for suffix in ("csv", "json", "tex"):
        comparison.save(tmp_path / f"table.{suffix}")
    with open(tmp_path / "table.csv", newline="") as stream:
        assert next(csv.DictReader(stream))["problem"] == "'" + AWKWARD
    assert json.loads((tmp_path / "table.json").read_text())["rows"][0]["problem"] == AWKWARD
    assert r"=50\% \& \$\textbackslash{}x\_\{1\}\$ &" in (tmp_path / "table.tex").read_text()
    assert comparison.to_pandas()["problem"].tolist() == [AWKWARD] * 2 + ["nonlinear"] * 2


def test_the_distance_rule_stops_at_the_first_close_iterate():
    game, distances = problems.harker(), []
    (row,) = equilib.compare(game, "fbs", stop="distance", tol=1e-4, repeats=1)
    equilib.solve(game, "fbs", callback=lambda p: distances.append(np.hypot(*(p.x - [5, 9]))))
    assert row.status == "reached"
    assert row.iterations == 1 + np.argmax(np.array(distances) <= 1e-4 * np.hypot(5, 9))


def test_errors_and_limits_are_rows():
    broken = equilib.NonlinearVI(lambda x: 1 / 0, 1)
    with ThreadPoolExecutor(2) as pool:
        rows = equilib.compare([broken, "market", "market"], "fbs", max_iter=2, executor=pool).rows
    assert [row.status for row in rows] == ["error", "max_iter", "max_iter"]
    assert "ZeroDivisionError" in rows[0].message


class Watched(PrimalDualIPM):
    sizes: ClassVar[list] = []
    interrupt_at: ClassVar[int] = 0

    def iterate(self, task):
        self.sizes.append(task.vi.n)
        if task.vi.n == self.interrupt_at:
            raise KeyboardInterrupt
        return super().iterate(task)


def test_an_interrupted_run_resumes_without_losing_a_row(tmp_path, monkeypatch):
    games, path = [problems.dense(n) for n in (2, 3, 4)], tmp_path / "run.jsonl"
    monkeypatch.setattr(Watched, "interrupt_at", 4)
    with pytest.raises(KeyboardInterrupt):
        equilib.compare(games, Watched(), checkpoint=path)
    with open(path, "a") as stream:
        stream.write('\n{"key": "cut sho')
    monkeypatch.setattr(Watched, "interrupt_at", 0)
    Watched.sizes.clear()
    resumed = equilib.compare(games, Watched(), checkpoint=path)
    assert set(Watched.sizes) == {4}
    assert [row.status for row in resumed] == ["solved"] * 3
    Watched.sizes.clear()
    assert equilib.compare(games, Watched(), checkpoint=path).rows == resumed.rows
    games[0] = problems.dense(2, seed=1)
    equilib.compare(games, Watched(), checkpoint=path)
    assert set(Watched.sizes) == {2}


def test_another_file_is_never_taken_for_a_checkpoint(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    with pytest.raises(equilib.InvalidFile, match="left alone"):
        equilib.compare("harker", checkpoint=tmp_path / "thesis.tex")
    assert (tmp_path / "thesis.tex").read_text() == "years of work"


def test_the_command(tmp_path, capsys):
    table, picture = tmp_path / "table.csv", tmp_path / "picture.svg"
    words = (
        "compare ev-charging market:players=5 --algorithms log-ipm fbs douglas-rachford --workers 2"
    )
    assert main([*words.split(), "--output", str(table), "--plot", str(picture)]) == 0
    assert capsys.readouterr().out.count("solved") == 6
    assert len(table.read_text().splitlines()) == 7
    assert "<svg" in picture.read_text()


def axes():
    return Figure().add_subplot()


def test_the_performance_profile_counts_failures(comparison):
    interior, splitting = plots.performance_profile(comparison, "iterations", ax=axes()).lines
    assert (interior.get_ydata()[-1], splitting.get_ydata()[-1]) == (0.5, 1.0)


def test_scaling_leaves_failures_out(comparison):
    interior, splitting = plots.scaling(comparison, ax=axes()).lines
    assert (list(interior.get_xdata()), list(splitting.get_xdata())) == ([60], [5, 60])


def test_names_in_pictures_stay_text():
    solution, names = equilib.solve(problems.market(3)), ["_hidden", AWKWARD]
    ax = plots.convergence(dict.fromkeys(names, solution), by="time", ax=axes())
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == names


def test_the_market_picture_shows_the_totals():
    game = problems.market(4)
    solution = equilib.solve(game)
    production = plots.solution(game, solution).containers[0]
    assert production.datavalues == pytest.approx(solution.x.reshape(4, 20)[:, :10].sum(axis=0))
