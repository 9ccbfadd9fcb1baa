import pytest

from ooc_ingest.store import writer


@pytest.fixture
def packed_as_large_segments_are(monkeypatch):
    monkeypatch.setattr(writer, "_SMALL_NONZEROS", 0)
