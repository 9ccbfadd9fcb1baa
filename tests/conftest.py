import gc
import os
import signal
import sys
import traceback
from pathlib import Path

import pytest
from hypothesis import settings

from ooc.runtime import on_compiling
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
    left_over, read = max(system.resident_bytes() - (160 << 20), 0), system._memory

    def without_left_over():
        resident, peak = read()
        return max(resident - left_over, 1 << 20), peak

    monkeypatch.setattr(system, "_memory", without_left_over)


def _inside_the_api():
    """Python 3.11 can crash if it collects garbage while reading the frames of a running thread, such as dask's."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        frames = (frame for top in sys._current_frames().values() for frame, _ in traceback.walk_stack(top))
        return any(frame.f_globals.get("__name__", "").startswith("ooc.api.") for frame in frames)
    finally:
        if collecting:
            gc.enable()


@pytest.fixture(autouse=True)
def late_kernels():
    """tools/check runs `python -m ooc.compile` first. After that, no command or call of the API may compile."""
    late = []

    def note(function):
        if function.__module__.startswith(("ooc.", "ooc_ingest.")) and _inside_the_api():
            late.append(f"{function.__module__}.{function.__name__}")

    with on_compiling(note):
        yield late
    if os.environ.get("OOC_COMPILED"):
        assert not late, "these were compiled for types that no problem in ooc/compile/problems.py gives them"
