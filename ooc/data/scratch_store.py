"""A store on scratch with another store's rows, and other features."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from pathlib import Path

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.sizes import MB
from ooc_ingest.store import Store, open_store
from ooc_ingest.store.capacity import Capacity
from ooc_ingest.store.manifest import Piece
from ooc_ingest.store.transaction import change_store
from ooc_ingest.store.writer import write_segment


def scratch_store(store: Store, batches: Iterator[Batch], budget: Budget, scratch: Path) -> Store:
    """`batches` has one for each of the store's segments. The same rows are held out of both stores."""
    path = Path(tempfile.mkdtemp(dir=scratch)) / "store"
    with change_store(path, Capacity(budget, 32 * MB), False, False) as change:
        change.manifest.recipe = change.manifest.requested_recipe = store.recipe.to_json()
        entries = []
        for number, segment in enumerate(store.segments):
            name, pieces = f"{change.prefix}-{number:05d}", [Piece(0, segment.rows)]
            entries.append(write_segment(change.folder, name, [next(batches)], pieces, segment.targets().draws))
        change.add_batch(entries, [], ())
        change.commit()
    return open_store(path)
