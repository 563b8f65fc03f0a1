import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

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


@pytest.fixture
def data_folder():
    """Third-party data are never part of the project: a setting says where they are."""

    def find(variable):
        if not os.environ.get(variable):
            pytest.skip(f"set {variable} to a folder of these files")
        return Path(os.environ[variable])

    return find
