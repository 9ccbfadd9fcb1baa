"""Cutting columns that are in memory into tables of about the size wanted."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from ooc_ingest.base.reading import Reading
from ooc_ingest.formats.tables.columns import TEXT, Schema
from ooc_ingest.formats.tables.table import nonzeros_per_byte

_BYTES_PER_NONZERO = 32  # so that long categories and ids count too
_NESTED_BYTES_PER_NONZERO = 4


def cost_per_byte(schema: Schema, name: str, is_nested: bool) -> float:
    """The non-zeros that a decoded byte of a column counts for."""
    if schema[name].kind == TEXT:
        return nonzeros_per_byte(schema.recipe)
    return 1 / (_NESTED_BYTES_PER_NONZERO if is_nested else _BYTES_PER_NONZERO)


def slices(rows: int, columns: int, cost_of: Callable[[slice], float], reading: Reading) -> Iterator[slice]:
    """Runs of rows that cost about a batch. A cell costs one non-zero, and `cost_of` adds what their bytes do."""
    wanted, columns = reading.batch_nonzeros, max(columns, 1)
    start, step = 0, wanted // columns
    while start < rows:
        part = slice(start, min(start + max(step, 1), rows))
        count = part.stop - start
        cost = count * columns + cost_of(part)
        step = min(int(0.9 * count * wanted / cost), 4 * count)
        if cost <= 1.25 * wanted or count == 1:
            yield part
            start = part.stop
