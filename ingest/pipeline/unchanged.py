"""Knowing a stored row of text by its cells, so that a sync makes features only for the rows that have changed."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from ooc_ingest.base import durable
from ooc_ingest.base.batch import Strings
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.pipeline.identity import SegmentRows, hash_cells, with_keys
from ooc_ingest.pipeline.matching import CHANGING, CONFIRMED, UNMATCHED, Matching
from ooc_ingest.pipeline.partitions import Partitions, part_of


class UnchangedRows:
    """A table on disk of the stored rows, sorted by the hash of their key or, without --key, of their cells.

    Only the first input row that leads to a stored row can confirm it. Later ones get features and are matched
    afterwards, which gives repeated keys and repeated rows their usual meaning.
    """

    def __init__(self, matching: Matching, recipe: Recipe, naming: str | None, file: IO[bytes]) -> None:
        self._fates, self._by_key, self._naming, self._file = matching.fates, bool(recipe.key), naming, file
        self._split_by = recipe.split_by
        self._places: list[tuple[int, int]] = []  # each part's offset in the file, and its length
        self._only_part: np.ndarray | None = None
        self.confirmed = 0
        with matching.partitioned([UNMATCHED], self._stored_hashes, _cell_hashes) as partitions:
            for part in range(partitions.parts):
                self._write(partitions, part, matching.stored)
        file.flush()

    def _stored_hashes(self, rows: SegmentRows) -> np.ndarray | None:
        return rows.keys if self._by_key else with_keys(_cell_hashes(rows), rows.keys)

    def _write(self, partitions: Partitions, part: int, chunks: range) -> None:
        distinct = [np.empty((3, 0), np.uint64)]
        for chunk in chunks:
            records = partitions.read(chunk, part)
            records = records[np.unique(records["hash"], return_index=True)[1]]
            distinct.append(np.array([records["hash"], records["value"], records["row"]], np.uint64))
        table = np.concatenate(distinct, axis=1)
        del distinct
        order = np.argsort(table[0], kind="stable")
        self._places.append((self._file.tell(), len(order)))
        for column in table:
            self._file.write(column[order].data)

    def _table(self, part: int) -> np.ndarray:
        """uint64 [3, rows]: hashes, cell hashes and rows. Of several parts, none stays mapped after its use."""
        if self._only_part is not None:
            return self._only_part
        offset, length = self._places[part]
        table = np.asarray(np.memmap(self._file, np.uint64, "r", offset, (3, length)))
        if len(self._places) == 1:
            self._only_part = table
        return table

    def wanted(self, cell_hashes: np.ndarray, cells: dict[str, Strings]) -> np.ndarray:
        """For `Reading.wanted`: which of these input rows need features. It confirms the others."""
        cell_hashes = with_keys(cell_hashes, hash_cells(cells[self._split_by]) if self._split_by else None)
        keys = None if self._naming is None else hash_cells(cells[self._naming])
        hashes = keys if self._by_key and keys is not None else with_keys(cell_hashes, keys)
        distinct, firsts = np.unique(hashes, return_index=True)
        wanted = np.ones(len(hashes), bool)
        bounds = np.searchsorted(part_of(distinct, len(self._places)), np.arange(len(self._places) + 1))
        for part, (_, length) in enumerate(self._places):
            if length and bounds[part] < bounds[part + 1]:
                own, table = firsts[bounds[part] : bounds[part + 1]], self._table(part)
                places = np.minimum(table[0].searchsorted(hashes[own]), length - 1)
                found = (table[0, places] == hashes[own]) & (self._fates[table[2, places]] == UNMATCHED)
                own, places = own[found], places[found]
                same = table[1, places] == cell_hashes[own]
                self._fates[table[2, places]] = np.where(same, CONFIRMED, CHANGING)
                wanted[own[same]] = False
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
