"""The rows of a solver's state. They outlive their deletion from the store until their terms have been taken out.

A block keeps its packed rows as bytes. A word is written seven bits to a byte as (word >> 8) << 2 | code, where the
code is its low byte less 1, or 3 if that byte follows. So a small count in a frequent column takes two bytes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ooc.data.packed_rows import NUMBER, PackedRows, RowHeads, entry_span, is_wide
from ooc.methods.state import SolverState
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.ranges import joined_ranges, offsets_of

_MOST_BYTES = 5  # for a word


class KeptRows(NamedTuple):
    """A block of the state's rows."""

    data: np.ndarray  # uint8
    sizes: np.ndarray  # uint32 [rows]: in bytes
    numbers: np.ndarray  # uint32 [rows]

    @classmethod
    def of(cls, heads: RowHeads) -> KeptRows:
        data, sizes = np.empty(_MOST_BYTES * len(heads.words), np.uint8), np.empty(len(heads.starts) - 1, np.uint32)
        data.resize(_encode(heads.words, heads.starts, data, sizes), refcheck=False)
        return cls(data, sizes, heads.field(NUMBER))

    @classmethod
    def read(cls, state: SolverState, name: str) -> KeptRows:
        return cls(**state.read(name, "rows"))

    def stage(self, state: SolverState, name: str) -> None:
        state.stage(name).put("rows", self._asdict())

    def select(self, chosen: np.ndarray) -> KeptRows:
        offsets = offsets_of(self.sizes)
        data, _ = joined_ranges(self.data, offsets[:-1][chosen], offsets[1:][chosen])
        return KeptRows(data, self.sizes[chosen], self.numbers[chosen])

    def heads(self) -> RowHeads:
        words = np.empty(len(self.data), np.uint32)
        words.resize(_decode(self.data, words), refcheck=False)
        return RowHeads.of(words, len(self.sizes))


def count_columns(rows: PackedRows, counts: np.ndarray, step: int) -> None:
    """Add `step` to the int32 count of a column for each of the rows that has it."""
    _count_columns(rows.words, counts, step)


@lean_kernel
def _count_columns(words: np.ndarray, counts: np.ndarray, step: int) -> None:
    start = 0
    while start < len(words):
        first, stop = entry_span(words, start)
        wide = is_wide(words, start)
        own, shift = words[first:], np.uint32(0 if wide else 8)
        for entry in range((stop - first) >> wide):
            counts[np.uint64(own[np.uint64(entry << wide)] >> shift)] += step
        start = stop


@lean_kernel
def _encode(words: np.ndarray, starts: np.ndarray, data: np.ndarray, sizes: np.ndarray) -> int:
    """All five bytes of a word are written, and the next word overwrites those that it doesn't need."""
    size = 0
    for row in range(len(sizes)):
        first_byte = size
        for word in words[starts[row] : starts[row + 1]]:
            low = np.int64(word & 255)
            code = low - 1 if 1 <= low <= 3 else 3
            number = np.int64(word >> 8) << 2 | code
            length = 1 + (number >= 1 << 7) + (number >= 1 << 14) + (number >= 1 << 21)
            for byte in range(4):
                data[np.uint64(size + byte)] = (number >> 7 * byte) & 127 | 128 * (byte + 1 < length)
            data[np.uint64(size + length)] = low
            size += int(length + (code == 3))
        sizes[row] = size - first_byte
    return size


@lean_kernel
def _decode(data: np.ndarray, words: np.ndarray) -> int:
    at = count = 0
    while at < len(data):
        number = shift = np.int64(0)
        while True:
            byte = np.int64(data[np.uint64(at)])
            number |= (byte & 127) << shift
            at, shift = at + 1, shift + 7
            if byte < 128:
                break
        low = (number & 3) + 1
        if low == 4:
            low, at = np.int64(data[np.uint64(at)]), at + 1
        words[np.uint64(count)] = (number >> 2) << 8 | low
        count += 1
    return count
