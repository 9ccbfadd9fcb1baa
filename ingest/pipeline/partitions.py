"""A partitioned hash join: records wait in a scratch file, cut by hash into parts whose table fits in memory."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ooc_ingest.base import durable
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.prefetch import prefetch
from ooc_ingest.base.ranges import offsets_of

_AHEAD = 16  # hashes, whose slots are fetched before they are needed
RECORD = np.dtype([("hash", np.uint64), ("value", np.uint64), ("row", np.uint32), ("input", np.int32)])


@lean_kernel
def _find_slots(table: np.ndarray, hashes: np.ndarray, insert: bool, slots: np.ndarray) -> None:
    """Linear probing. A hash is kept with its lowest bit set, so that 0 can mark an empty slot."""
    size = np.uint64(len(table))
    for index in range(len(hashes)):
        ahead = hashes[min(index + _AHEAD, len(hashes) - 1)] | np.uint64(1)
        prefetch(table, np.int64(((ahead & np.uint64(0xFFFFFFFF)) * size) >> np.uint64(32)))
        wanted = hashes[index] | np.uint64(1)
        slot = ((wanted & np.uint64(0xFFFFFFFF)) * size) >> np.uint64(32)
        while table[slot] != wanted and table[slot] != np.uint64(0):
            slot = slot + np.uint64(1) if slot + np.uint64(1) < size else np.uint64(0)
        if insert:
            table[slot] = wanted
        slots[index] = np.int64(slot) if table[slot] == wanted else -1


class HashTable:
    """Gives each distinct hash a slot, which indexes the caller's arrays of `size` items."""

    def __init__(self, hashes: np.ndarray) -> None:
        """`hashes` are all 0, or those of a table that was filled before."""
        self.hashes, self.size = hashes, len(hashes)

    def slots(self, hashes: np.ndarray, insert: bool = True) -> np.ndarray:
        """Without `insert`, a hash that the table lacks gets -1."""
        slots = np.empty(len(hashes), np.int64)
        _find_slots(self.hashes, hashes.copy(), insert, slots)
        return slots


def part_of(hashes: np.ndarray, parts: int) -> np.ndarray:
    return (((hashes >> np.uint64(32)) * np.uint64(parts)) >> np.uint64(32)).astype(np.uint16)


class Partitions:
    """Records are added in chunks, and read back one part of a chunk at a time, in the order that they came.

    A part's table grows only with its distinct hashes, so millions of equal rows need no more memory than a few.
    """

    def __init__(self, folder: Path, records: int, most_in_memory: int) -> None:
        """`records` is the most that will be inserted in the tables."""
        self._folder = folder
        self.parts = max(-(-records // most_in_memory), 1)
        self._table_size = -(-records // self.parts) * 3 // 2 + 1024
        self._bounds: list[np.ndarray] = []  # for each chunk, where in the file each part starts
        self._length = 0
        with durable.write_errors(folder.parent):
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    def __enter__(self) -> Partitions:
        return self

    def __exit__(self, *_: object) -> None:
        with durable.write_errors(self._folder.parent):
            self._file.close()

    def add(self, records: np.ndarray) -> int:
        """Add a chunk, and return its number."""
        counts = np.array([len(records)])
        if self.parts > 1:
            parts = part_of(records["hash"], self.parts)
            records, counts = records.take(np.argsort(parts, kind="stable")), np.bincount(parts, minlength=self.parts)
        self._bounds.append(self._length + offsets_of(counts))
        self._length += len(records)
        self.write(len(self._bounds) - 1, 0, records)
        return len(self._bounds) - 1

    def tables(self) -> Iterator[tuple[int, HashTable]]:
        """Each part's number, with an empty table for it."""
        return ((part, HashTable(np.zeros(self._table_size, np.uint64))) for part in range(self.parts))

    def read(self, chunk: int, part: int | None = None) -> np.ndarray:
        """One part of a chunk, or all of it."""
        bounds = self._bounds[chunk]
        start, stop = (bounds[0], bounds[-1]) if part is None else bounds[part : part + 2]
        records = np.empty(stop - start, RECORD)
        self._file.seek(int(start) * RECORD.itemsize)
        self._file.readinto(records.view(np.uint8).data)
        return records

    def write(self, chunk: int, part: int, records: np.ndarray) -> None:
        """Put back records that were read and changed."""
        with durable.write_errors(self._folder.parent):
            self._file.seek(int(self._bounds[chunk][part]) * RECORD.itemsize)
            self._file.write(records.view(np.uint8).data)
            self._file.flush()
