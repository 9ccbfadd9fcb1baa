"""Knowing a stored row of text by its cells, so that a sync makes features only for the rows that have changed."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

import numpy as np

from ooc_ingest.base import durable
from ooc_ingest.base.batch import Strings
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.pipeline.identity import SegmentRows, hash_cells, with_keys
from ooc_ingest.pipeline.matching import CHANGING, CONFIRMED, UNMATCHED, Matching
from ooc_ingest.pipeline.partitions import HashTable, part_of


class UnchangedRows:
    """A hash table on disk of the stored rows, by the hash of their key or, without --key, of their cells.

    Only the first input row that leads to a stored row can confirm it. Later ones get features and are matched
    afterwards, which gives repeated keys and repeated rows their usual meaning.
    """

    def __init__(self, matching: Matching, recipe: Recipe, naming: str | None, file: IO[bytes]) -> None:
        self._fates, self._by_key, self._naming, self._file = matching.fates, bool(recipe.key), naming, file
        self._split_by = recipe.split_by
        self._only_part: np.ndarray | None = None
        self.confirmed = 0
        with matching.partitioned([UNMATCHED], self._stored_hashes, _cell_hashes) as partitions:
            self._parts = partitions.parts
            for part, table in partitions.tables():
                self._write(table, (partitions.read(chunk, part) for chunk in matching.stored))
                self._size = table.size
        file.flush()

    def _stored_hashes(self, rows: SegmentRows) -> np.ndarray | None:
        return rows.keys if self._by_key else with_keys(_cell_hashes(rows), rows.keys)

    def _write(self, table: HashTable, chunks: Iterable[np.ndarray]) -> None:
        """Each slot gets the first row with its hash, and that row's cell hash."""
        rows, cell_hashes = np.full(table.size, len(self._fates), np.uint64), np.zeros(table.size, np.uint64)
        for records in chunks:
            slots, own_rows = table.slots(records["hash"]), records["row"].astype(np.uint64)
            np.minimum.at(rows, slots, own_rows)
            is_first = rows[slots] == own_rows
            cell_hashes[slots[is_first]] = records["value"][is_first]
        for array in (table.hashes, cell_hashes, rows):
            self._file.write(array.data)

    def _table(self, part: int) -> np.ndarray:
        """uint64 [3, slots]: hashes, cell hashes and rows. Of several parts, none stays mapped after its use."""
        if self._only_part is not None:
            return self._only_part
        table = np.asarray(np.memmap(self._file, np.uint64, "c", part * 3 * self._size * 8, (3, self._size)))
        if self._parts == 1:
            self._only_part = table
        return table

    def wanted(self, cell_hashes: np.ndarray, cells: dict[str, Strings]) -> np.ndarray:
        """For `Reading.wanted`: which of these input rows need features. It confirms the others."""
        cell_hashes = with_keys(cell_hashes, hash_cells(cells[self._split_by]) if self._split_by else None)
        keys = None if self._naming is None else hash_cells(cells[self._naming])
        hashes = keys if self._by_key and keys is not None else with_keys(cell_hashes, keys)
        distinct, firsts = np.unique(hashes, return_index=True)
        wanted = np.ones(len(hashes), bool)
        bounds = np.searchsorted(part_of(distinct, self._parts), np.arange(self._parts + 1))
        for part in np.flatnonzero(np.diff(bounds)).tolist():
            own = firsts[bounds[part] : bounds[part + 1]]
            stored_hashes, stored_cell_hashes, stored_rows = self._table(part)
            slots = HashTable(stored_hashes).slots(hashes[own], insert=False)
            own, slots = own[slots >= 0], slots[slots >= 0]
            rows, same = stored_rows[slots], stored_cell_hashes[slots] == cell_hashes[own]
            is_open = self._fates[rows] == UNMATCHED
            self._fates[rows[is_open]] = np.where(same[is_open], CONFIRMED, CHANGING)
            wanted[own[same & is_open]] = False
        self.confirmed += len(wanted) - int(np.count_nonzero(wanted))
        return wanted


def _cell_hashes(rows: SegmentRows) -> np.ndarray:
    stored = rows.segment.row_data("cell_hashes")
    return np.zeros(rows.segment.rows, np.uint64) if stored is None else stored


@contextlib.contextmanager
def unchanged_rows(
    matching: Matching, recipe: Recipe, naming: str | None, folder: Path
) -> Iterator[UnchangedRows | None]:
    """None if there are no stored rows of text. Other rows' features are about as quick to make as to look up."""
    if not matching.stored_rows or not recipe.text or recipe.sequences:
        yield None
        return
    with contextlib.ExitStack() as stack:
        with durable.write_errors(folder.parent):
            file = stack.enter_context(tempfile.TemporaryFile(dir=folder))
            unchanged = UnchangedRows(matching, recipe, naming, file)
        yield unchanged
