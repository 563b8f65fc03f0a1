import os
import site
import subprocess
import sys
import venv

import numpy as np
import pytest

import equilib
from equilib import PluginError, algorithms, linsolvers, testing
from equilib.algorithms import Algorithm, Iterate
from tests.helpers import ROOT


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


@pytest.mark.skipif(sys.platform == "win32", reason="assumes a POSIX environment layout")
def test_the_example_installs_solves_and_conforms(tmp_path):
    venv.create(tmp_path, symlinks=True)
    python, (packages,) = tmp_path / "bin" / "python", tmp_path.glob("lib/python*/site-packages")
    # The scratch environment borrows this one's packages, so nothing is downloaded.
    (packages / "borrowed.pth").write_text("\n".join([str(ROOT), *site.getsitepackages()]))
    offline = "--no-index", "--no-build-isolation", "--no-deps"
    installed = run(python, "-m", "pip", "install", *offline, ROOT / "examples" / "plugin")
    assert installed.returncode == 0, installed.stderr
    listed = run(python, "-m", "equilib", "list").stdout
    assert "extragradient" in listed
    assert "dense-qr" in listed
    for option, name in (("--algorithm", "extragradient"), ("--linsolver", "dense-qr")):
        solved = run(python, "-m", "equilib", "solve", "river-basin", option, name)
        assert solved.returncode == 0
        assert name in solved.stdout
        assert "21.14" in solved.stdout
    code = "from equilib.testing import *\n"
    code += "check_algorithm('extragradient'); check_linsolver('dense-qr')"
    checked = run(python, "-c", code, cwd=tmp_path)
    assert checked.returncode == 0, checked.stderr
    assert "extragradient" not in algorithms.available()


def test_broken_and_clashing_plugins_break_nothing_else(tmp_path):
    info = tmp_path / "rogue-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: rogue\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(
        "[equilib.algorithms]\nexplodes = explodes:Method\nfbs = explodes:Other\nodd = os:sep\n"
        "[equilib.problems]\nmine = mine:make\n"
    )
    (tmp_path / "explodes.py").write_text("print('imported'); raise RuntimeError('boom')")
    (tmp_path / "mine.py").write_text(
        "import equilib\ndef make(x=1): return equilib.AffineVI(1, -x)"
    )

    def command(*words):
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        return run(sys.executable, "-m", "equilib", *words, env=environment)

    fine = command("solve", "mine", "x=42", "--algorithm", "pd-ipm")
    assert fine.returncode == 0
    assert "[42]" in fine.stdout
    assert "imported" not in fine.stdout
    listed = command("list")
    assert listed.returncode == 0
    for fault in (
        "'explodes' from rogue does not load: RuntimeError: boom",
        "claimed by equilib",
        "must subclass",
    ):
        assert fault in listed.stdout
    assert command("solve", "harker", "--algorithm", "fbs").returncode == 2


def test_registering_in_a_notebook(monkeypatch):
    registry = algorithms._registry
    monkeypatch.setattr(registry, "_claims", dict(registry._claims))
    monkeypatch.setattr(registry, "_loaded", dict(registry._loaded))
    for _ in range(2):  # The cell is run again.

        @algorithms.register("projection")
        class Projection(Algorithm):
            def iterate(self, task):
                z = np.zeros(task.vi.size)
                while True:
                    z = task.vi.project(z - 0.3 * task.vi.operator(z))
                    yield Iterate(z)

    solution = equilib.solve(equilib.AffineVI([[2, 1], [-1, 2]], [-4, -3]), "projection")
    assert solution.algorithm == "projection"
    assert solution.x == pytest.approx([1, 2])
    with pytest.raises(PluginError, match="claimed by equilib"):
        algorithms.register("lemke")(Projection)


class ForgetsTheBox(Algorithm):
    def iterate(self, task):
        task.newton.factor(0.0)
        yield Iterate(-task.newton.solve(task.vi.offset))


class Transposes(linsolvers.SparseLU):
    def analyse(self, matrix):
        inner = super().analyse(matrix)
        factor = inner.factor
        inner.factor = lambda m, d: factor(
            linsolvers.KKTMatrix(m.entries.transposed(), m.n, m.m), d
        )
        return inner


def test_the_suite_fails_wrong_solvers():
    with pytest.raises(AssertionError, match="ended with"):
        testing.check_algorithm(ForgetsTheBox())
    with pytest.raises(AssertionError, match="leaves a residual"):
        testing.check_linsolver(Transposes())
