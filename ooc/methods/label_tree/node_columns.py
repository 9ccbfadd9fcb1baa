"""A node's own numbering of the columns that its rows have, as a bit for each column and a running count of the bits.

Most of a node's features occur in just one of its rows. The solver needs no place in its table for such a singleton,
so it keeps the number that it has among all columns, at the end of its row.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ooc.data.packed_rows import LABELS, LATE, PackedRows, entry_span, is_wide
from ooc.data.sparse_rows import SparseRows
from ooc.data.spill import Record, SpillBuffer
from ooc.simd import unsigned_range
from ooc_ingest.base.jit import helper, lean_kernel

_NO_COUNTS = np.empty(0, np.uint32)
_ONE = np.uint64(1)


class NodeColumns:
    """Without `folds`, singletons are numbered too. `late_counts`, if given, gains each column's count of late rows."""

    def __init__(
        self, blocks: Iterable[PackedRows], features: int, folds: bool, late_counts: np.ndarray = _NO_COUNTS
    ) -> None:
        # For each 64 columns: first the bits of those seen once and twice, and then the chosen bits and those before.
        self.bits = np.zeros((features // 64 + 1, 2), np.uint64)
        for block in blocks:
            _mark_columns(block.words, self.bits, late_counts)
        self.count, self.singletons = _count_bits(self.bits, folds)
        self._is_every_column = self.count == features
        self._spilled: tuple[SpillBuffer, Record] | None = None

    def spill(self, buffer: SpillBuffer) -> None:
        """Leave the bits in the buffer until `restore` is called. The counts stay."""
        self._spilled, self.bits = (buffer, buffer.put([self.bits])), self.bits[:0].copy()

    def restore(self) -> None:
        if self._spilled is not None:
            buffer, record = self._spilled
            self._spilled, (self.bits,) = None, record.get()
            buffer.drop(record)

    def numbers(self) -> np.ndarray:
        """uint32, ascending: the number that each of the node's columns has among all."""
        numbers = np.empty(self.count, np.uint32)
        _list_bits(self.bits, numbers)
        return numbers

    def most_frequent(self, count: int) -> NodeColumns:
        """About the first `count` columns. The others then pass for singletons."""
        if count >= self.count:
            return self
        fewer, stop = copy.copy(self), int(self.bits[:, 1].searchsorted(np.uint64(count), "right")) - 1
        fewer.bits, fewer.count, fewer._is_every_column = self.bits.copy(), int(self.bits[stop, 1]), False
        fewer.bits[stop:, 0] = 0
        return fewer

    def renumber(self, rows: SparseRows) -> None:
        """Give rows the node's columns, and move their singletons to the end. Each starts with the constant."""
        if not self._is_every_column:
            longest = int(np.diff(rows.indptr).max(initial=0))
            _renumber(rows, self.bits, np.empty(longest, np.uint32), np.empty(longest, np.float32))


@intrinsic
def _popcount(typing: Any, word: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.uint64(types.uint64), build


@helper
def find_column(bits: np.ndarray, column: int) -> tuple[int, int]:
    """1 if the node numbers a column and otherwise 0, and the number that it has or would have."""
    word, shift = np.uint64(column) >> np.uint64(6), np.uint64(column) & np.uint64(63)
    below = bits[word, 0] & ((_ONE << shift) - _ONE)
    return bits[word, 0] >> shift & _ONE, bits[word, 1] + _popcount(below)  # type: ignore[call-arg]


@lean_kernel
def _mark_columns(words: np.ndarray, bits: np.ndarray, late_counts: np.ndarray) -> None:
    start = 0
    while start < len(words):
        first, stop = entry_span(words, start)
        wide, counted = is_wide(words, start), len(late_counts) > 0 and words[start + LABELS] & LATE != 0
        own, shift = words[first:], np.uint32(0 if wide else 8)
        for entry in range((stop - first) >> wide):
            column = np.uint64(own[np.uint64(entry << wide)] >> shift)
            word, bit = column >> np.uint64(6), _ONE << (column & np.uint64(63))
            seen = bits[word, 0]
            bits[word, 0], bits[word, 1] = seen | bit, bits[word, 1] | (seen & bit)
            if counted:
                late_counts[column] += 1
        start = stop


@lean_kernel
def _count_bits(bits: np.ndarray, folds: bool) -> tuple[Any, Any]:
    """Returns the counts of the chosen columns and of the singletons that are left."""
    count = singletons = np.uint64(0)
    for word in range(len(bits)):
        chosen = bits[word, 1] if folds else bits[word, 0]
        singletons += _popcount(bits[word, 0] ^ chosen)  # type: ignore[call-arg]
        bits[word, 0], bits[word, 1] = chosen, count
        count += _popcount(chosen)  # type: ignore[call-arg]
    return np.int64(count), np.int64(singletons)


@lean_kernel
def _list_bits(bits: np.ndarray, numbers: np.ndarray) -> None:
    for word in range(len(bits)):
        left, at = bits[word, 0], bits[word, 1]
        while left:
            numbers[at] = 64 * word + np.int64(_popcount((left - _ONE) & ~left))  # type: ignore[call-arg]
            left, at = left & (left - _ONE), at + _ONE


@lean_kernel
def _renumber(rows: SparseRows, bits: np.ndarray, spare_columns: np.ndarray, spare_values: np.ndarray) -> None:
    """Each entry is written both as shared and as a singleton, since a branch would often be mispredicted."""
    columns, values = rows.columns, rows.values
    for row in range(len(rows.ends)):
        if rows.indptr[row] == rows.indptr[row + 1]:
            continue
        end, singletons = np.uint64(rows.indptr[row] + 1), np.uint64(0)
        for at in unsigned_range(end, rows.indptr[row + 1]):
            column, value = columns[at], values[at]
            is_shared, number = find_column(bits, column)
            columns[end], values[end] = number, value
            spare_columns[singletons], spare_values[singletons] = column, value
            end, singletons = end + is_shared, singletons + (is_shared ^ _ONE)
        squares = np.float32(0)
        for at in unsigned_range(0, singletons):
            columns[end + at], values[end + at] = spare_columns[at], spare_values[at]
            squares += spare_values[at] * spare_values[at]
        rows.ends[row], rows.squares[row, 1] = end, squares
