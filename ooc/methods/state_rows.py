"""The rows of a solver's state. They outlive their deletion from the store until their terms have been taken out.

Each run that adds rows writes one file of them, and a journal with the numbers and sizes of each block's rows. A block
has its rows in the order of their turns, so that a night reads one short range of it. Each row has its own checksum,
in place of its number, so a row can be read alone and erased where it lies.

A word of a packed row is written in 1 to 4 bytes as (word >> 8) << 4 | code << 2 | length - 1. The code is the word's
low byte less 1, or 3 if that byte follows. So a small count in a frequent column takes two bytes.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ooc.data.packed_rows import NUMBER, WEIGHT, RowHeads, entry_span, is_wide
from ooc.methods.state import DamagedStateError, SolverState
from ooc.model.packing import pack_arrays, unpack_arrays
from ooc_ingest.base.durable import create_file, write_errors
from ooc_ingest.base.jit import helper, lean_kernel
from ooc_ingest.base.ranges import joined_ranges, offsets_of

_MOST_BYTES = 5  # for a word
_GOLDEN = np.uint32(2654435769)  # 2^32 over the golden ratio, whose multiples spread evenly


def turns_of(numbers: np.ndarray) -> np.ndarray:
    """uint32: the place of each row in the cycle in which old rows are revisited."""
    return numbers.astype(np.uint32, copy=False) * _GOLDEN


class KeptBlock(NamedTuple):
    """Some rows of a file. Those that have been erased are still listed."""

    path: Path
    offsets: np.ndarray  # int64 [rows + 1], in the file
    numbers: np.ndarray  # uint32 [rows]

    def ranges(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.offsets[:-1][chosen], self.offsets[1:][chosen]

    def read(self, chosen: np.ndarray) -> RowHeads:
        """The rows that a mask marks. Only their pages are read."""
        try:
            mapped = np.memmap(self.path, np.uint8, "r", shape=int(self.offsets[-1]))
        except (OSError, ValueError):
            raise DamagedStateError(self.path.name) from None
        data, offsets = joined_ranges(np.asarray(mapped), *self.ranges(chosen))
        heads = RowHeads(np.empty(len(data), np.uint32), np.zeros(len(offsets), np.int64))
        if not _decode(data, offsets, self.numbers[chosen], heads):
            raise DamagedStateError(self.path.name)
        return heads._replace(words=heads.words[: heads.starts[-1]])


def stage_rows(state: SolverState, name: str, blocks: Iterable[RowHeads]) -> None:
    index, path = state.stage(_index_name(name)), state.stage_file(name)
    with write_errors(path), create_file(path) as file:
        for number, heads in enumerate(blocks):
            numbers = heads.field(NUMBER)
            order = turns_of(numbers).argsort()
            data, sizes = np.empty(_MOST_BYTES * len(heads.words), np.uint8), np.empty(len(order), np.uint32)
            file.write(data[: _encode(heads, order, data, sizes)].data)
            index.put(str(number), {"packed": pack_arrays(numbers[order], sizes)})
    index.put("end", {})


def kept_blocks(state: SolverState, name: str) -> Iterator[KeptBlock]:
    index, start = state.open(_index_name(name), "end"), 0
    for entry in index.names()[:-1]:
        numbers, sizes = unpack_arrays(index.read(entry, "packed"), ("<u4", "<u4"))
        block = KeptBlock(state.path(name), start + offsets_of(sizes), numbers)
        start = block.offsets[-1]
        yield block


def carry_rows(state: SolverState, name: str) -> None:
    state.carry(name)
    state.carry(_index_name(name))


def _index_name(name: str) -> str:
    return f"{name}-index"


def count_columns(rows: RowHeads, counts: np.ndarray, step: int) -> None:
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


@helper
def _checksum(row: np.ndarray) -> np.uint32:
    """It tells any change of one word. Its terms are independent, so that the loop is vectorised."""
    total = np.uint32(1)
    for at in range(len(row)):
        total = np.uint32(total + row[at] * np.uint32(2 * at + 1))
    return total


@helper
def _flip_weight(row: np.ndarray) -> None:
    """Its own inverse. It turns the two words of the usual weight, 1.0, into words that take a byte each."""
    row[WEIGHT] ^= 1
    row[WEIGHT + 1] ^= 0x3FF00001


@lean_kernel
def _encode(heads: RowHeads, order: np.ndarray, data: np.ndarray, sizes: np.ndarray) -> int:
    """All five bytes of a word are written, and the next word overwrites those that it doesn't need."""
    size = 0
    for place in range(len(order)):
        first_byte, row = size, heads.words[heads.starts[order[place]] : heads.starts[order[place] + 1]]
        own_number, row[NUMBER] = row[NUMBER], _checksum(row)
        _flip_weight(row)
        for word in row:
            low = np.int64(word & 255)
            code = low - 1 if 1 <= low <= 3 else 3
            number = np.int64(word >> 8) << 4 | code << 2
            length = 1 + (number >= 1 << 8) + (number >= 1 << 16) + (number >= 1 << 24)
            for byte in range(4):
                data[np.uint64(size + byte)] = (number | length - 1) >> 8 * byte
            data[np.uint64(size + length)] = low
            size += int(length + (code == 3))
        row[NUMBER] = own_number
        _flip_weight(row)
        sizes[place] = size - first_byte
    return size


@lean_kernel
def _decode(data: np.ndarray, offsets: np.ndarray, numbers: np.ndarray, heads: RowHeads) -> bool:
    """False if a row is damaged."""
    count, last = 0, len(data) - 1
    for place in range(len(numbers)):
        at, first = offsets[place], count
        while at < offsets[place + 1]:
            number = np.int64(data[np.uint64(at)])
            length, code = (number & 3) + 1, number >> 2 & 3
            for byte in range(1, 4):
                number |= np.int64(data[np.uint64(min(at + byte, last))]) << 8 * byte
            following = np.int64(data[np.uint64(min(at + length, last))])
            high = (number & (1 << 8 * length) - 1) >> 4
            heads.words[np.uint64(count)] = high << 8 | (following if code == 3 else code + 1)
            at, count = at + length + (code == 3), count + 1
        row = heads.words[first:count]
        if len(row) <= WEIGHT + 1:
            return False
        expected, row[NUMBER] = row[NUMBER], numbers[place]
        _flip_weight(row)
        if _checksum(row) != expected:
            return False
        heads.starts[place + 1] = count
    return True
