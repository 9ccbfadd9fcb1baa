import itertools

import pytest

from ooc_ingest.base import clock


@pytest.fixture(autouse=True)
def steady_clock(monkeypatch):
    """Each reading takes ten microseconds, so that reports, checkpoints and limits don't follow the machine's load."""
    readings = itertools.count()
    monkeypatch.setattr(clock, "now", lambda: next(readings) * 1e-5)
