"""Every code block in the README and the docs, and every example, runs."""

import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import equilib
import equilib.plots
import equilib.testing
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These install the project or run this very suite. CI has just done both.
SET_UP = ("make demo", "make test", "python3 -m venv", ". .venv", "pip install")


def run(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def without_times(text):
    return re.sub(r"[\d,.]+ ms|\d\.\de[-+]\d+", "", text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks(page, tmp_path):
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
    assert {kind for kind, _ in blocks} <= {"python", "text", "sh", "json", "toml"}
    program = "\n".join(code for kind, code in blocks if kind == "python")
    printed = run([sys.executable, "-c", program], tmp_path)
    for kind, code in blocks:
        if kind == "text":
            assert without_times(code) in without_times(printed)
        elif kind == "sh":
            lines = [line for line in code.splitlines() if not line.startswith(SET_UP)]
            run(["bash", "-euc", "\n".join(lines)], tmp_path)
        elif kind == "json":
            (tmp_path / "block.json").write_text(json.dumps(json.loads(code)))
            assert equilib.solve(equilib.load(tmp_path / "block.json")).solved
        elif kind == "toml":
            assert tomllib.loads(code)


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_examples(script, tmp_path):
    assert len(run([sys.executable, script], tmp_path).splitlines()) > 10


def test_the_study_writes_the_figures_that_its_page_shows(tmp_path):
    run([sys.executable, "-m", "benchmarks.study", tmp_path, "--repeats", "1"], ROOT)
    shown = {path.name for path in (ROOT / "docs" / "figures").iterdir()}
    assert {path.name for path in tmp_path.iterdir()} == shown


def test_the_api_page_names_everything_public():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    modules = (
        equilib.algorithms,
        equilib.linsolvers,
        equilib.problems,
        equilib.plots,
        equilib.testing,
    )
    names = {name for module in (equilib, *modules) for name in module.__all__} - {"__version__"}
    assert not {name for name in names if not re.search(rf"[`.]{name}\b", page)}
