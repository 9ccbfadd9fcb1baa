"""Cutting columns that are in memory, a frame's or some of a Parquet file's, into tables of about the size wanted."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol

import numpy as np

from ooc_ingest.base.reading import Reading
from ooc_ingest.formats.tables.cells import ColumnCells
from ooc_ingest.formats.tables.columns import TEXT, Schema
from ooc_ingest.formats.tables.records import inner_cells
from ooc_ingest.formats.tables.table import Table, nonzeros_per_byte

_BYTES_PER_NONZERO = 32  # so that long categories and ids count too
_NESTED_BYTES_PER_NONZERO = 4


class HeldColumn(Protocol):
    is_nested: bool
    may_nest: bool

    def size(self, part: slice) -> int:
        """The bytes of these rows' strings and lists, once they are decoded."""

    def cells(self, part: slice) -> ColumnCells: ...

    def add_to(self, table: Table, name: str, part: slice) -> None: ...


def sliced_tables(
    columns: Mapping[str, HeldColumn], added: Sequence[str], width: int, lines: range, schema: Schema, reading: Reading
) -> Iterator[tuple[Table, slice]]:
    """Tables with the cells of the `added` columns and of the carried ones, each with the rows that it holds.

    Each of a row's `width` cells counts as a non-zero, and so do some of their bytes.
    """
    costs = {name: _cost_per_byte(schema, name, columns[name].is_nested) for name in added}
    wanted, width = reading.batch_nonzeros, max(width, 1)
    start, step = 0, wanted // width
    while start < len(lines):
        part = slice(start, min(start + max(step, 1), len(lines)))
        count = part.stop - start
        cost = count * width + sum(columns[name].size(part) * costs[name] for name in added)
        step = min(int(0.9 * count * wanted / cost), 4 * count)
        if cost > 1.25 * wanted and count > 1:
            continue
        table = Table(schema, reading, np.arange(part.start, part.stop) + lines.start)
        for name in added:
            columns[name].add_to(table, name, part)
        for name in schema.carried_columns:
            outer = name if name in columns else name.partition(".")[0]
            table.carried[name] = inner_cells(columns[outer].cells(part), outer, name)
        yield table, part
        start = part.stop


def _cost_per_byte(schema: Schema, name: str, is_nested: bool) -> float:
    if schema[name].kind == TEXT:
        return nonzeros_per_byte(schema.recipe)
    return 1 / (_NESTED_BYTES_PER_NONZERO if is_nested else _BYTES_PER_NONZERO)
