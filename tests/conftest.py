import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("ooc", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("ooc")


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(os.environ.get("OOC_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no reference data at {folder}; set OOC_DATA to its folder")
    return folder
