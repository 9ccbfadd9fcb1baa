"""What `ooc-ingest` says of a table that it has read."""

from __future__ import annotations

from ooc.api.host import FilePath
from ooc_ingest.formats.tables.describing import describe_table
from ooc_ingest.store import open_store


def table_summary(path: FilePath) -> list[str]:
    """Each column's role and the commonest labels of a store; nothing if its input was no table."""
    with open_store(path) as store:
        if store.recipe.columns is None:
            return []
        return list(describe_table(store.recipe, store.labels, store.label_counts.tolist()))
