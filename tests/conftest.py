import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from equilib._support import jit

jit._MonomorphicKernel.is_checked = True
os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded",
    max_examples=int(os.environ.get("EQUILIB_EXAMPLES", "40")),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Hypothesis also draws the constants of whatever modules are loaded, which would undo the seed.
if hasattr(providers, "_get_local_constants"):
    providers._get_local_constants = providers.Constants


@pytest.fixture
def data_folder():
    """Third-party data are never part of the project: a setting says where they are."""

    def find(variable):
        if not os.environ.get(variable):
            pytest.skip(f"set {variable} to a folder of these files")
        return Path(os.environ[variable])

    return find
