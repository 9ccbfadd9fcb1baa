"""The scaled problem's matrix as whole columns, the most frequent first: in memory, or in runs on scratch."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ooc.data.problem import Problem
from ooc.data.rows import Columns, loaded_bytes, segment_rows
from ooc.data.spill import Record, SpillArray, SpillBuffer
from ooc.methods.prox_newton.column_passes import ColumnRun
from ooc.methods.prox_newton.working import Part
from ooc.simd import unsigned_range
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.ranges import offsets_of

if TYPE_CHECKING:
    from ooc.data.dataset import Dataset

MOVED_NONZEROS = 1 << 18  # are put in their places at a time
_Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # columns, rows and values


class ColumnMatrix:
    """The scaled data, as runs of whole columns.

    With no `run_nonzeros` it is one run, in memory. Otherwise the first runs stay there while `room` lasts.
    """

    def __init__(
        self,
        store: Dataset,
        problem: Problem,
        columns: Columns,
        run_nonzeros: int,
        room: int,
        scratch: Path,
        tick: Callable[[], None],
    ) -> None:
        self.bytes_read, self._dtype = loaded_bytes(store.segments), columns.scale.dtype
        self.lengths = _lengths(store, columns)
        entries = _entries(store, problem, columns, tick)
        if not run_nonzeros:
            self.cuts = np.array([0, len(self.lengths)])
            self.records = [Record(self._gathered(0, len(self.lengths), entries))]
            return
        starts = offsets_of(self.lengths)
        firsts = np.unique((starts[:-1] + 2 * np.arange(len(self.lengths))) // run_nonzeros, return_index=True)[1]
        self.cuts = np.append(firsts, len(self.lengths))
        starts = starts[self.cuts]
        kind = np.dtype([("column", np.uint32), ("row", np.uint32), ("value", self._dtype)])
        dealt, size = self._dealt(entries, starts, kind, scratch), kind.itemsize
        spill, self.records = SpillBuffer(scratch, room), []
        for number, (first, last) in enumerate(itertools.pairwise(self.cuts.tolist())):
            ends = [*range(starts[number], starts[number + 1], MOVED_NONZEROS), starts[number + 1]]
            pieces = (dealt.read(low * size, high * size).view(kind) for low, high in itertools.pairwise(ends))
            own = ((piece["column"] - np.uint32(first), piece["row"], piece["value"]) for piece in pieces)
            self.records.append(spill.put(self._gathered(first, last, own)))
            tick()
        self.bytes_read += int(starts[-1]) * size
        dealt.delete()

    def _dealt(self, entries: Iterator[_Entries], starts: np.ndarray, kind: np.dtype, scratch: Path) -> SpillArray:
        """A file with each run's entries together, in the order of their rows."""
        dealt, ends = SpillArray(int(starts[-1]) * kind.itemsize, np.uint8, scratch), starts[:-1].copy()
        run_of = np.repeat(np.arange(len(ends), dtype=np.uint32), np.diff(self.cuts))
        for own in entries:
            runs, ordered = run_of[own[0]], np.empty(len(own[0]), kind)
            bounds = offsets_of(np.bincount(runs, minlength=len(ends)))
            places = _places(runs, bounds[:-1].copy())
            ordered["column"][places], ordered["row"][places], ordered["value"][places] = own
            for run in np.flatnonzero(np.diff(bounds)).tolist():
                dealt.write(int(ends[run]) * kind.itemsize, ordered[bounds[run] : bounds[run + 1]].view(np.uint8))
            ends += np.diff(bounds)
        return dealt

    def _gathered(self, first: int, last: int, entries: Iterator[_Entries]) -> ColumnRun:
        indptr = offsets_of(self.lengths[first:last])
        run = ColumnRun(indptr, np.empty(indptr[-1], np.uint32), np.empty(indptr[-1], self._dtype))
        cursors = indptr[:-1].copy()
        for columns, rows, values in entries:
            places = _places(columns, cursors)
            run.rows[places], run.values[places] = rows, values
        return run

    def read(self, record: Record) -> ColumnRun:
        self.bytes_read += record.size * (record.held is None)
        return ColumnRun(*record.get())

    def reach(self, weights: np.ndarray, bounded: bool, distinct: bool) -> np.ndarray:
        """Each column's sum of weight * |value| if residuals are `bounded` by the rows' weights, and else infinity.

        With `distinct`, a column that repeats an earlier one gets 0. Under L1 alone the first can take its weight.
        """
        reach = np.empty(len(self.lengths))
        for record, (first, last) in zip(self.records, itertools.pairwise(self.cuts.tolist()), strict=True):
            run, own, hashes = self.read(record), reach[first:last], np.empty(last - first, np.uint64)
            _summarise(run, run.values.view(np.uint32), weights, own, hashes)
            if not bounded:
                own[own > 0] = np.inf
            if distinct:
                order = np.argsort(hashes, kind="stable")
                hashes = hashes[order]
                own[order[1:][hashes[1:] == hashes[:-1]]] = 0
        return reach


class MatrixReader:
    """Implements ColumnReader. Where few of a run's columns are selected, they are copied, and the run is not read."""

    def __init__(self, matrix: ColumnMatrix, reach: np.ndarray, intercept: int, spill: SpillBuffer) -> None:
        self.lengths, self.reach, self.intercept = matrix.lengths, reach, intercept
        self._matrix, self._spill = matrix, spill
        self._copies: dict[int, tuple[np.ndarray, Record]] = {}  # by run: some of its columns, and their entries

    def runs(self, wanted: np.ndarray) -> Iterator[tuple[slice, ColumnRun]]:
        matrix = self._matrix
        for record, ends in zip(matrix.records, itertools.pairwise(matrix.cuts.tolist()), strict=True):
            if wanted[slice(*ends)].any():
                yield slice(*ends), matrix.read(record)

    def select(self, columns: np.ndarray) -> list[Part]:
        matrix, parts = self._matrix, []
        for number, ends in enumerate(itertools.pairwise(columns.searchsorted(matrix.cuts).tolist())):
            if ends[0] < ends[1]:
                record, places = self._place(number, columns[slice(*ends)])
                parts.append(Part(slice(*ends), places, functools.partial(matrix.read, record)))
        return parts

    def _place(self, number: int, columns: np.ndarray) -> tuple[Record, np.ndarray]:
        matrix, lengths = self._matrix, self.lengths[columns]
        record, (first, last) = matrix.records[number], matrix.cuts[number : number + 2]
        if record.held is not None:
            return record, columns - first
        if number in self._copies:
            copied, copy = self._copies[number]
            places = np.minimum(copied.searchsorted(columns), len(copied) - 1)
            if (copied[places] == columns).all() and 2 * lengths.sum() > self.lengths[copied].sum():
                return copy, places
            self._spill.drop(self._copies.pop(number)[1])
        if 2 * lengths.sum() > self.lengths[first:last].sum():
            return record, columns - first
        run, taken = matrix.read(record), np.zeros(last - first, bool)
        taken[columns - first] = True
        taken = np.repeat(taken, self.lengths[first:last])
        copy = self._spill.put([offsets_of(lengths), run.rows[taken], run.values[taken]])
        self._copies[number] = columns, copy
        return copy, np.arange(len(columns))


def _lengths(store: Dataset, columns: Columns) -> np.ndarray:
    lengths = np.zeros(len(columns.keys), np.int64)
    for some in store.feature_counts():
        lengths[columns.numbers[columns.keys.searchsorted(some.keys)]] = some.count
    if columns.constant >= 0:
        lengths[columns.constant] = store.rows
    return lengths


def _entries(store: Dataset, problem: Problem, columns: Columns, tick: Callable[[], None]) -> Iterator[_Entries]:
    """Every non-zero, in the order of the rows."""
    first = 0
    for loaded in segment_rows(store, problem, columns):
        indptr, _, numbers, values = loaded.rows[:4]
        cuts = np.unique([0, *indptr.searchsorted(np.arange(0, indptr[-1], MOVED_NONZEROS)), len(indptr) - 1])
        for low, high in itertools.pairwise(cuts.tolist()):
            rows = np.repeat(np.arange(first + low, first + high, dtype=np.uint32), np.diff(indptr[low : high + 1]))
            yield numbers[indptr[low] : indptr[high]].copy(), rows, values[indptr[low] : indptr[high]].copy()
            tick()
        first += len(indptr) - 1
        del loaded, numbers, values


def _places(buckets: np.ndarray, cursors: np.ndarray) -> np.ndarray:
    """Where each item goes in a counting sort. It moves the buckets' cursors on."""
    places = np.empty(len(buckets), np.int64)
    _deal(buckets, cursors, places)
    return places


@lean_kernel
def _deal(buckets: np.ndarray, cursors: np.ndarray, places: np.ndarray) -> None:
    for at in unsigned_range(0, len(buckets)):
        places[at] = cursors[buckets[at]]
        cursors[buckets[at]] += 1


@lean_kernel
def _summarise(run: ColumnRun, words: np.ndarray, weights: np.ndarray, sums: np.ndarray, hashes: np.ndarray) -> None:
    """Each column's sum of weight * |value|, and a hash of its rows that count. `words` are the values' bits."""
    each = run.values.itemsize // 4
    for column in range(len(sums)):
        total, mixed = 0.0, np.uint64(1)
        for at in range(run.indptr[column], run.indptr[column + 1]):
            row = run.rows[at]
            if weights[row] > 0:
                total += np.float64(weights[row]) * abs(run.values[at])
                for word in range(each * at, each * at + each):
                    mixed = (mixed ^ (np.uint64(row) << np.uint64(32) | words[word])) * np.uint64(0x9E3779B97F4A7C15)
                    mixed ^= mixed >> np.uint64(29)
        sums[column], hashes[column] = total, mixed
