"""The number of threads changes no byte of a store."""

import numpy as np

import ooc
from ooc_ingest.store.capacity import Capacity


def test_text_is_stored_and_deleted_alike(tmp_path, monkeypatch):
    monkeypatch.setattr(Capacity, "batch_nonzeros", 500)
    monkeypatch.setattr(Capacity, "holds", lambda _, load: load.rows <= 150)
    rng = np.random.default_rng(0)
    words = [f"{stem}{number}" for stem in ("w", "é", "ж") for number in range(500)]
    rows = (f"k{row},{row % 3},{' '.join(rng.choice(words, 12))}\n" for row in range(500))
    table = tmp_path / "rows.csv"
    table.write_text("id,label,text\n" + "".join(rows), encoding="utf-8")

    def files(threads):
        store, limits = tmp_path / f"store-{threads}", {"threads": threads, "memory": "1GB"}
        ooc.ingest(table, store, text="text", key="id", ngrams=2, **limits)
        assert ooc.ingest(None, store, delete=[f"k{row}" for row in range(0, 500, 50)], **limits).rows == 490
        return {file.relative_to(store): file.read_bytes() for file in store.glob("segments/**/*") if file.is_file()}

    alone = files(1)
    assert sum(path.match("draws/c.0") for path in alone) > 2
    assert files(3) == alone
