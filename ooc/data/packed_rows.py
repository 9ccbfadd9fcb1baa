"""Rows packed as 32-bit words, the form in which they wait in memory, on scratch and in a solver's state.

A row is its count of entries, its count of labels with two flags, its number, its weight as a float64, its labels and
its entries. The entries are unscaled and lack the constant, and singletons come last. If all of a row's values are
counts below 256, an entry is one word, column << 8 | count. Otherwise the row is wide: an entry is a column and a
float32.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ooc.data.packed_rows_kernels import measure_rows, place_entries
from ooc.data.rows import DAMPED_COUNTS, Columns
from ooc.data.segments import DatasetSegment
from ooc.data.sparse_rows import RowLabels, SparseRows
from ooc.losses.base import Rows
from ooc.model.scaling import UNSCALED, damped
from ooc.simd import LANES, fma, load, splat, store, total
from ooc_ingest.base.jit import helper, lean_kernel
from ooc_ingest.base.ranges import joined_ranges, offsets_of
from ooc_ingest.store.kernels import ones_as_empty

ENTRIES, LABELS, NUMBER, WEIGHT = range(4)  # the places of a row's first words
HEAD = 5  # words before its labels
WIDE, LATE = 1 << 31, 1 << 30  # flags in the count of labels. A late row is held out until a solve has nearly ended.
_LABEL_COUNT = LATE - 1
_EVERY_ROW = np.empty(0, bool)

EntryArrays = tuple[np.ndarray, np.ndarray]  # for the columns and the values of unpacked rows


class RowCounts(NamedTuple):
    rows: int = 0
    nonzeros: int = 0
    labels: int = 0

    @classmethod
    def total(cls, counts: Iterable[RowCounts]) -> RowCounts:
        return cls(*map(sum, zip(*counts, strict=True)))

    @property
    def size(self) -> int:
        """In words, if no row is wide."""
        return HEAD * self.rows + self.nonzeros + self.labels


class PackedRows(NamedTuple):
    words: np.ndarray  # uint32
    counts: RowCounts

    @classmethod
    def joined(cls, parts: Sequence[PackedRows]) -> PackedRows:
        if len(parts) == 1:
            return parts[0]
        words = np.concatenate([np.empty(0, np.uint32), *(part.words for part in parts)])
        return cls(words, RowCounts.total(part.counts for part in parts))

    def read(self) -> PackedRows:
        """These rows, so that they can stand in for a RowFile."""
        return self

    def heads(self) -> RowHeads:
        return RowHeads.of(self.words, self.counts.rows)


class RowHeads(NamedTuple):
    """Packed rows, with the place at which each starts."""

    words: np.ndarray  # uint32
    starts: np.ndarray  # int64 [rows + 1]

    @classmethod
    def of(cls, words: np.ndarray, rows: int) -> RowHeads:
        starts = np.zeros(rows + 1, np.int64)
        _find_starts(words, starts)
        return cls(words, starts)

    def field(self, place: int) -> np.ndarray:
        return self.words[self.starts[:-1] + place]

    def labels(self) -> tuple[np.ndarray, np.ndarray]:
        """The offsets of the rows' labels, and the labels' places among the words."""
        counts = self.field(LABELS) & _LABEL_COUNT
        indptr = offsets_of(counts)
        return indptr, np.repeat(self.starts[:-1] + HEAD - indptr[:-1], counts) + np.arange(indptr[-1])

    def take(self, rows: np.ndarray | slice) -> PackedRows:
        """A copy of some of the rows."""
        starts, stops = self.starts[:-1][rows], self.starts[1:][rows]
        nonzeros = int(self.words[starts + ENTRIES].sum())
        labels = int((self.words[starts + LABELS] & _LABEL_COUNT).sum())
        data, _ = joined_ranges(self.words.view(np.uint8), 4 * starts, 4 * stops)
        return PackedRows(data.view(np.uint32), RowCounts(len(starts), nonzeros, labels))


class RowScaling(NamedTuple):
    """How packed rows become a solver's.

    Columns are in the order of their counts, so most runs of 64 have one idf. Such a run keeps just that, which lets
    the scales stay in the processor's cache.
    """

    scales: np.ndarray  # of the solver's type; empty for ones
    runs: np.ndarray  # uint64, for each 64 columns: 64 times the place of its first scale, plus 63 if it has 64
    tfidf: bool
    has_unscaled: bool  # whether the recipe has constants of its own, which tf-idf leaves alone
    shared: int  # as in Columns
    constant: int

    @classmethod
    def of(cls, columns: Columns) -> RowScaling:
        scale = columns.scale
        by_run = np.append(scale, np.zeros(-len(scale) % 64, scale.dtype)).reshape(-1, 64)
        kept = np.repeat((by_run != by_run[:, :1]).any(axis=1, keepdims=True), 64, axis=1)
        kept[:, 0] = True
        sizes = np.where(kept[:, 1], 64, 1)
        runs = (64 * offsets_of(sizes)[:-1] + sizes - 1).astype(np.uint64)
        has_unscaled = columns.tfidf and np.count_nonzero(scale == UNSCALED) > (columns.constant >= 0)
        return cls(by_run[kept], runs, columns.tfidf, bool(has_unscaled), columns.shared, columns.constant)


class UnpackedRows(NamedTuple):
    rows: SparseRows
    truth: RowLabels
    heads: RowHeads
    late: np.ndarray  # bool [rows]
    numbers: np.ndarray  # uint32 [rows]


def pack_segment(
    segment: DatasetSegment, truth: Rows, columns: Columns, chosen: np.ndarray, numbers: np.ndarray, late: np.ndarray
) -> RowHeads:
    """The segment's rows `chosen`, in that order. Features that aren't among the `columns` are left out.

    `numbers` and `late` have a value for each chosen row.
    """
    runs = []
    lengths, wide = np.zeros(segment.rows, np.int64), np.zeros(segment.rows, bool)
    for run in segment.runs():
        entries = (run.indptr, columns.numbers_of(run.keys), run.rows, ones_as_empty(run.values))
        measure_rows(*entries, lengths, wide)
        runs.append(entries)
    label_counts = np.diff(truth.label_indptr)[chosen]
    starts = offsets_of(HEAD + label_counts + (lengths[chosen] << wide[chosen]))
    heads = RowHeads(np.empty(starts[-1], np.uint32), starts)
    firsts = starts[:-1]
    heads.words[firsts + ENTRIES] = lengths[chosen]
    heads.words[firsts + LABELS] = label_counts + WIDE * wide[chosen] + LATE * late
    heads.words[firsts + NUMBER] = numbers
    weights = truth.weights[chosen].astype(np.float64).view(np.uint32)
    heads.words[firsts + WEIGHT], heads.words[firsts + WEIGHT + 1] = weights[::2], weights[1::2]
    label_ranges = 4 * truth.label_indptr[chosen], 4 * truth.label_indptr[chosen + 1]
    heads.words[heads.labels()[1]] = joined_ranges(truth.labels.view(np.uint8), *label_ranges)[0].view(np.uint32)
    cursors = np.zeros((segment.rows, 2), np.int64)
    cursors[chosen, 0], cursors[chosen, 1] = firsts + HEAD + label_counts, starts[1:]
    for entries in runs:
        place_entries(*entries, columns.shared, wide, cursors, heads.words)
    return heads


def entry_arrays(blocks: Iterable[RowCounts], scaling: RowScaling) -> EntryArrays:
    """Arrays that any of the blocks can be unpacked into."""
    size = max(counts.nonzeros + counts.rows for counts in blocks) + LANES
    return np.empty(size, np.uint32), np.empty(size, scaling.scales.dtype)


def unpack(
    packed: PackedRows,
    scaling: RowScaling,
    outputs: int,
    wanted: np.ndarray = _EVERY_ROW,
    into: EntryArrays | None = None,
) -> UnpackedRows:
    """Scaled rows, each with the constant first if there is one. A row that isn't `wanted` gets no entries."""
    count, dtype = packed.counts.rows, scaling.scales.dtype
    columns, values = into or entry_arrays([packed.counts], scaling)
    rows = SparseRows(
        indptr=np.zeros(count + 1, np.int64),
        ends=np.empty(count, np.int64),
        columns=columns,
        values=values,
        squares=np.empty((count, 2), dtype),
        shared=scaling.shared,
        constant=scaling.constant,
    )
    labels = np.empty(packed.counts.labels, np.int32)
    truth = RowLabels(np.zeros(count + 1, np.int64), labels, np.empty(count, dtype), outputs)
    heads = RowHeads(packed.words, np.zeros(count + 1, np.int64))
    unpacked = UnpackedRows(rows, truth, heads, np.empty(count, bool), np.empty(count, np.uint32))
    _unpack(wanted, scaling, DAMPED_COUNTS.astype(dtype), unpacked)
    used = rows.indptr[-1]
    return unpacked._replace(rows=rows._replace(columns=rows.columns[:used], values=rows.values[:used]))


@helper
def label_count(words: np.ndarray, start: int) -> Any:
    return np.int64(words[start + LABELS] & _LABEL_COUNT)


@helper
def is_wide(words: np.ndarray, start: int) -> Any:
    return np.int64(words[start + LABELS] >> 31)


@helper
def entry_span(words: np.ndarray, start: int) -> tuple[int, int]:
    """The words that hold the entries of the row at `start`. The next row starts where they stop."""
    first = start + HEAD + label_count(words, start)
    return first, first + (np.int64(words[start + ENTRIES]) << is_wide(words, start))


@lean_kernel
def _find_starts(words: np.ndarray, starts: np.ndarray) -> None:
    for row in range(len(starts) - 1):
        starts[row + 1] = entry_span(words, starts[row])[1]


@helper
def _entry(words: np.ndarray, wide: int, entry: int) -> tuple[Any, Any]:
    """The column and the value of one of the entries that `words` start with."""
    if wide:
        return words[2 * entry], np.uint32(words[2 * entry + 1]).view(np.float32)
    return words[entry] >> 8, np.float32(words[entry] & 255)


@helper
def _scale_of(scaling: RowScaling, column: int) -> Any:
    run = scaling.runs[np.uint64(column) >> np.uint64(6)]
    return scaling.scales[(run >> np.uint64(6)) + (np.uint64(column) & run & np.uint64(63))]


@helper
def _unpack_entries(
    words: np.ndarray,
    wide: int,
    scaling: RowScaling,
    damped_counts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> None:
    """Fill a row's columns, and its values times their scale. Under tf-idf, an unscaled value is left as 0."""
    if scaling.tfidf and not wide:
        for entry in range(len(columns)):
            column = words[entry] >> np.uint32(8)
            columns[entry] = column
            values[entry] = damped_counts[words[entry] & np.uint32(255)] * max(
                _scale_of(scaling, column), np.float32(0)
            )
        return
    for entry in range(len(columns)):
        column, value = _entry(words, wide, entry)
        columns[entry] = column
        if scaling.tfidf:
            values[entry] = damped(np.float64(value)) * max(_scale_of(scaling, column), 0.0)
        else:
            values[entry] = value * _scale_of(scaling, column) if len(scaling.scales) else value


@helper
def _normalise(values: np.ndarray, first: int, stop: int, tfidf: bool) -> float:
    """Under tf-idf, give these values length 1. Returns their squared length. It overwrites the next LANES values."""
    squares = splat(values, 0.0)
    store(values, stop, squares)
    for at in range(first, stop, LANES):
        squares = fma(load(values, at), load(values, at), squares)
    length = np.float64(total(squares))
    if not (tfidf and length):
        return length
    inverse = 1 / math.sqrt(length)
    for at in range(first, stop, LANES):
        store(values, at, load(values, at) * inverse)
    return 1.0


@lean_kernel
def _unpack(wanted: np.ndarray, scaling: RowScaling, damped_counts: np.ndarray, unpacked: UnpackedRows) -> None:
    rows, truth, heads, late, numbers = unpacked
    words, columns, values = heads.words, rows.columns, rows.values
    for row in range(len(rows.ends)):
        start, first = heads.starts[row], rows.indptr[row]
        source, heads.starts[row + 1] = entry_span(words, start)
        late[row], numbers[row] = words[start + LABELS] & LATE != 0, words[start + NUMBER]
        weight = np.uint64(words[start + WEIGHT]) | np.uint64(words[start + WEIGHT + 1]) << np.uint64(32)
        truth.weights[row] = np.uint64(weight).view(np.float64)
        for label in range(label_count(words, start)):
            truth.labels[truth.label_indptr[row] + label] = words[start + HEAD + label]
        truth.label_indptr[row + 1] = truth.label_indptr[row] + label_count(words, start)
        if len(wanted) and not wanted[row]:
            rows.indptr[row + 1] = rows.ends[row] = first
            continue
        squares = 0.0
        if rows.constant >= 0:
            columns[first], values[first] = rows.constant, 1
            first, squares = first + 1, 1.0
        stop, wide = first + np.int64(words[start + ENTRIES]), is_wide(words, start)
        _unpack_entries(words[source:], wide, scaling, damped_counts, columns[first:stop], values[first:stop])
        squares += _normalise(values, first, stop, scaling.tfidf)
        for at in range(first, stop if scaling.has_unscaled else first):
            if _scale_of(scaling, columns[at]) == UNSCALED:
                values[at] = _entry(words[source:], wide, at - first)[1]
                squares += np.float64(values[at]) ** 2
        end, singleton_squares = stop, 0.0
        while end > first and columns[end - 1] >= rows.shared:
            end -= 1
            singleton_squares += np.float64(values[end]) ** 2
        rows.indptr[row + 1], rows.ends[row] = stop, end
        rows.squares[row, 0], rows.squares[row, 1] = squares, singleton_squares
