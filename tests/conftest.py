import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

from ooc_ingest.base import system

settings.register_profile("ooc", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("ooc")
# A shell starts a background job with SIGINT ignored, and the tests of Ctrl-C need it.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(os.environ.get("OOC_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no reference data at {folder}; set OOC_DATA to its folder")
    return folder


@pytest.fixture(autouse=True)
def fresh_process_memory(monkeypatch):
    """A budget counts the whole process. What earlier tests left in this one must not decide whether a test fits."""
    left_over, read = max(system.resident_bytes() - (160 << 20), 0), system._linux_status

    def without_left_over(field):
        value = read(field)
        return max(value - left_over, 1 << 20) if field == "VmRSS:" and value else value

    monkeypatch.setattr(system, "_linux_status", without_left_over)
