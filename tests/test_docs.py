"""Every code block in the README and the docs, and every example, runs."""

import inspect
import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path
from pkgutil import resolve_name

import pytest

import equilib
from tests.helpers import ROOT
from tests.public import exported, parameters

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
CASES = [pytest.param(p, marks=[pytest.mark.layers] * (p.name == "layers.md")) for p in PAGES]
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


@pytest.mark.parametrize("page", CASES, ids=lambda page: page.name)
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
    if page.parent.name == "tutorials":
        assert (tmp_path / f"{page.stem}.png").exists()


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_examples(script, tmp_path):
    assert len(run([sys.executable, script], tmp_path).splitlines()) > 10


@pytest.mark.slow
def test_the_study_writes_the_figures_that_its_page_shows(tmp_path):
    run([sys.executable, "-m", "benchmarks.study", tmp_path, "--repeats", "1"], ROOT)
    shown = {
        *re.findall(
            r"figures/(\w+.png)", PAGES[0].read_text() + (ROOT / "docs" / "study.md").read_text()
        )
    }
    assert {path.name for path in tmp_path.iterdir()} == shown


def documented():
    """Each name in the reference, and each member that is listed with it."""
    text = "".join(path.read_text("utf-8") for path in (ROOT / "docs" / "reference").iterdir())
    for path, members in re.findall(r"^::: (\S+)\n(?: +options: .members: \[(.*?)\])?", text, re.M):
        yield path, (item := resolve_name(path))
        for name in filter(None, members.split(", ")):
            yield f"{path}.{name}", inspect.getattr_static(item, name)


def test_the_reference_has_everything_public():
    registries = ("available", "get", "register")
    missing = {path for path, _ in exported() if not path.endswith(registries)} - dict(
        documented()
    ).keys()
    assert not missing


def test_every_function_in_the_reference_documents_its_parameters():
    for path, item in documented():
        item = getattr(item, "__func__", item)
        assert inspect.getdoc(item), path
        is_made_by_users = (
            inspect.isclass(item) and path.count(".") <= 2 and "__init__" in vars(item)
        )
        if inspect.isfunction(item) or is_made_by_users:
            lines = inspect.getdoc(item).splitlines()
            named = re.findall(
                r"\w+", " ".join(line.split(" : ")[0] for line in lines if " : " in line)
            )
            wanted = {word.split("=")[0].strip("*") for word in parameters(item)} - {
                "",
                "self",
                "cls",
            }
            assert wanted <= {*named}, path


def test_the_speed_picture_is_drawn_from_the_table(tmp_path):
    run([sys.executable, "-m", "benchmarks.picture", tmp_path / "speed.png"], ROOT)
    assert (tmp_path / "speed.png").stat().st_size > 10_000


def test_every_option_of_a_method_is_described():
    fields = [f for _, item in documented() for f in getattr(item, "model_fields", {}).values()]
    assert fields
    assert all(field.description for field in fields)


def test_the_architecture_names_functions_that_exist():
    steps = re.findall(
        r"`((?:driver|kkt|verdict)\.[\w.]+)`",
        (ROOT / "docs" / "architecture.md").read_text("utf-8"),
    )
    assert len(steps) > 10
    assert all(callable(resolve_name(f"equilib.{step}")) for step in steps)
