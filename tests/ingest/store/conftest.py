import pytest

from ooc_ingest.store import writer


@pytest.fixture(autouse=True)
def compressed_as_large_segments_are(monkeypatch):
    monkeypatch.setattr(writer, "_SMALL_NONZEROS", 0)
