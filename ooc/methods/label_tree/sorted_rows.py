"""Shuffled blocks whose rows are in the order of their labels, all in one scratch file.

The rows of some neighbouring labels then lie in a few long ranges of that file, and need no copy of their own.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ooc.data.packed_rows import ENTRIES, PackedRows, RowCounts, RowHeads
from ooc.data.shuffled import DealtRows, RowFile
from ooc.data.spill import SpillArray, SpillBuffer
from ooc_ingest.base.ranges import offsets_of


@dataclass(frozen=True)
class RowRanges:
    """A block of packed rows that lie in ranges of an array. No row has more than one label."""

    words: SpillArray
    starts: np.ndarray  # int64
    stops: np.ndarray
    counts: RowCounts

    def read(self) -> PackedRows:
        return PackedRows(self.words.gather(self.starts, self.stops), self.counts)

    def delete(self) -> None:
        """The array is shared, and goes with the last of its blocks."""

    def joined(self, other: RowRanges) -> RowRanges:
        starts, stops = np.append(self.starts, other.starts), np.append(self.stops, other.stops)
        return RowRanges(self.words, starts, stops, RowCounts.total([self.counts, other.counts]))

    def take(self, heads: RowHeads, rows: np.ndarray) -> RowRanges:
        """Some of the rows, which ascend and have a label. `heads` is this block as it was read."""
        starts, stops = heads.starts[rows], heads.starts[rows + 1]
        counts = RowCounts(len(rows), int(heads.words[starts + ENTRIES].sum()), len(rows))
        offsets = offsets_of(self.stops - self.starts)
        shifts = (self.starts - offsets[:-1])[offsets.searchsorted(starts, "right") - 1]
        starts, stops = starts + shifts, stops + shifts
        is_break = np.ones(len(rows) + 1, bool)
        is_break[1:-1] = starts[1:] != stops[:-1]
        return RowRanges(self.words, starts[is_break[:-1]], stops[is_break[1:]], counts)


def sort_blocks(
    dealt: Iterable[DealtRows], places: np.ndarray, words: SpillArray, buffer: SpillBuffer, batch_size: int
) -> list[RowRanges]:
    """Write dealt rows to `words`, in the order of their labels' `places`.

    Rows wait in the buffer until their `size` is `batch_size`. Each block then gains one sorted range.
    """
    waiting: dict[int, RowFile] = {}
    blocks: dict[int, RowRanges] = {}
    written = 0

    def write_waiting() -> None:
        nonlocal written
        for number in sorted(waiting):
            file = waiting.pop(number)
            rows = _sorted_by_label(file.read().heads(), places)
            file.delete()
            words.write(written, rows.words)
            added = RowRanges(words, np.array([written]), np.array([written + len(rows.words)]), rows.counts)
            blocks[number] = blocks[number].joined(added) if number in blocks else added
            written += len(rows.words)

    for pieces in dealt:
        for number, piece in pieces:
            waiting.setdefault(number, RowFile(buffer)).append(piece)
        if sum(file.counts.size for file in waiting.values()) >= batch_size:
            write_waiting()
    write_waiting()
    return [blocks[number] for number in sorted(blocks)]


def _sorted_by_label(heads: RowHeads, places: np.ndarray) -> PackedRows:
    indptr, label_places = heads.labels()
    keys = np.full(len(indptr) - 1, -1)
    keys[np.diff(indptr) > 0] = places[heads.words[label_places]]
    return heads.take(np.argsort(keys, kind="stable"))
