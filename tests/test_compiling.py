"""Compiling ahead of time."""

import os
import re
import subprocess
import sys

import pytest

from equilib._support.catalogue import catalogue
from tests.helpers import ROOT


@pytest.mark.slow
def test_nothing_compiles_after_the_command(tmp_path):
    def python(*arguments):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        done = subprocess.run(
            [sys.executable, *arguments], cwd=ROOT, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stderr

    assert "this takes up to about" in python("-m", "equilib", "compile")
    files = sorted(tmp_path.rglob("*.nbc"))
    said = python("-c", "from tests.workloads import run_all; run_all()")
    assert sorted(tmp_path.rglob("*.nbc")) == files, "Run `make kernels`."
    assert "compiling" not in said


def test_every_kernel_is_listed():
    for path in (ROOT / "equilib").rglob("*.py"):
        module = ".".join(path.relative_to(ROOT / "equilib").with_suffix("").parts)
        for name in re.findall(r"@(?:allocating_)?kernel\ndef (\w+)", path.read_text("utf-8")):
            if name != "solve_small_lcp":  # Only another kernel calls it, and compiles it.
                assert f"{module}:{name}" in catalogue().signatures, (
                    "Reach it in tests/workloads.py."
                )
