"""Rows beyond memory: dealt at random into blocks on scratch, so that each block is a fair sample of the store.

A row is packed as 32-bit words: the counts of its shared columns, singletons and labels; its weight; its labels; and
its entries, unscaled. An entry is one word if the row's values are all small counts, and otherwise two.
"""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ooc.data.problem import Problem
from ooc.data.rows import Columns, load_rows, scale_rows
from ooc.data.sparse_rows import RowLabels, SparseRows
from ooc.simd import unsigned_range
from ooc_ingest.base.durable import write_errors
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.ranges import joined_ranges

if TYPE_CHECKING:
    from ooc.data.dataset import Dataset

_SHORT = 1 << 31  # in a row's count of labels: its entries are column << 8 | value


class RowCounts(NamedTuple):
    rows: int
    nonzeros: int
    labels: int


class Unpacked(NamedTuple):
    rows: SparseRows
    truth: RowLabels
    words: np.ndarray  # that they came from
    starts: np.ndarray  # int64 [rows + 1], among the words

    def packed(self, chosen: np.ndarray) -> tuple[np.ndarray, RowCounts]:
        """Some of the rows, packed again."""
        data, _ = joined_ranges(self.words.view(np.uint8), 4 * self.starts[chosen], 4 * self.starts[chosen + 1])
        sizes = (int(np.diff(indptr)[chosen].sum()) for indptr in (self.rows.indptr, self.truth.label_indptr))
        return data.view(np.uint32), RowCounts(len(chosen), *sizes)


class ShuffledRows:
    """Rows of weight 0 are left out. `tick` is called after each segment."""

    def __init__(
        self,
        store: Dataset,
        problem: Problem,
        columns: Columns,
        blocks: int,
        scratch: Path,
        seed: int,
        tick: Callable[[], None],
    ) -> None:
        self._columns, self._outputs = columns, problem.loss.outputs
        self.bytes_read, self.has_singletons = 0, columns.shared < len(columns.keys)
        with write_errors(scratch):
            self._folder = Path(tempfile.mkdtemp(dir=scratch))
        sizes, random = np.zeros((blocks, 3), np.int64), np.random.default_rng(seed)
        for segment in store.segments:
            self._deal(*load_rows([segment], problem, columns, scaled=False)[:2], random, sizes)
            tick()
        self.counts = {block: RowCounts(*counts) for block, counts in enumerate(sizes.tolist()) if counts[0]}

    def _deal(self, rows: SparseRows, truth: RowLabels, random: np.random.Generator, sizes: np.ndarray) -> None:
        chosen = random.permutation(np.flatnonzero(truth.weights))
        weights = truth.weights.view(np.uint32).reshape(len(truth.weights), -1)
        words = np.empty(2 * len(rows.columns) + len(truth.labels) + 5 * len(chosen), np.uint32)
        starts = np.empty(len(chosen) + 1, np.int64)
        _pack(rows, truth, weights, chosen, words, starts)
        cuts = np.arange(len(sizes) + 1) * len(chosen) // len(sizes)
        counts = np.ones(len(chosen), np.int64), np.diff(rows.indptr)[chosen], np.diff(truth.label_indptr)[chosen]
        totals = np.concatenate([np.zeros((1, 3), np.int64), np.cumsum(np.stack(counts, axis=1), axis=0)])
        with write_errors(self._folder):
            for block, first, last in zip(random.permutation(len(sizes)).tolist(), cuts, cuts[1:], strict=False):
                if first < last:
                    sizes[block] += totals[last] - totals[first]
                    with open(self._folder / str(block), "ab") as file:
                        file.write(words[starts[first] : starts[last]].data)

    def read(self, block: int) -> np.ndarray:
        with write_errors(self._folder):
            words = np.fromfile(self._folder / str(block), np.uint32)
        self.bytes_read += words.nbytes
        return words

    def unpack(self, words: np.ndarray, counts: RowCounts) -> Unpacked:
        count, dtype = counts.rows, self._columns.scale.dtype
        entries = np.empty(counts.nonzeros, np.uint32), np.empty(counts.nonzeros, dtype), np.empty((count, 2), dtype)
        indptr, label_indptr, starts = np.zeros((3, count + 1), np.int64)
        rows = SparseRows(indptr, np.empty(count, np.int64), *entries, self._columns.shared, self._columns.constant)
        truth = RowLabels(label_indptr, np.empty(counts.labels, np.int32), np.empty(count, dtype), self._outputs)
        if not _unpack(words, rows, truth, truth.weights.view(np.uint32).reshape(count, -1), starts):
            with write_errors(self._folder):
                raise OSError("the scratch file has been cut short")
        scale_rows(rows, self._columns)
        return Unpacked(rows, truth, words, starts)


@lean_kernel
def _pack(
    rows: SparseRows, truth: RowLabels, weights: np.ndarray, chosen: np.ndarray, words: np.ndarray, starts: np.ndarray
) -> None:
    end = starts[0] = 0
    for position, row in enumerate(chosen):
        entries, short = unsigned_range(rows.indptr[row], rows.indptr[row + 1]), True
        for at in entries:
            value = rows.values[at]
            short &= (rows.columns[at] < 1 << 24) & (value >= 0) & (value < 256) & (value == np.floor(value))
        words[end], words[end + 1] = rows.ends[row] - rows.indptr[row], rows.indptr[row + 1] - rows.ends[row]
        words[end + 2] = truth.label_indptr[row + 1] - truth.label_indptr[row] + _SHORT * short
        end += 3
        for part in range(weights.shape[1]):
            words[end], end = weights[row, part], end + 1
        for at in range(truth.label_indptr[row], truth.label_indptr[row + 1]):
            words[end], end = truth.labels[at], end + 1
        for at in entries:
            if short:
                words[np.uint64(end)] = rows.columns[at] << 8 | np.int32(rows.values[at])
            else:
                words[end], words[end + 1] = rows.columns[at], np.float32(rows.values[at]).view(np.uint32)
            end += 2 - short
        starts[position + 1] = end


@lean_kernel
def _unpack(words: np.ndarray, rows: SparseRows, truth: RowLabels, weights: np.ndarray, starts: np.ndarray) -> bool:
    """False if the words end too soon."""
    for row in range(len(rows.ends)):
        at, first = starts[row], rows.indptr[row]
        if at + 3 > len(words):
            return False
        size, labels, short = np.int64(words[at] + words[at + 1]), words[at + 2] % _SHORT, words[at + 2] >= _SHORT
        rows.ends[row], rows.indptr[row + 1] = first + words[at], first + size
        truth.label_indptr[row + 1] = truth.label_indptr[row] + labels
        starts[row + 1] = at + 3 + weights.shape[1] + labels + size * (2 - short)
        if starts[row + 1] > len(words):
            return False
        at += 3
        for part in range(weights.shape[1]):
            weights[row, part], at = words[at], at + 1
        for place in range(truth.label_indptr[row], truth.label_indptr[row + 1]):
            truth.labels[place], at = words[at], at + 1
        columns, values, own = rows.columns[first:], rows.values[first:], words[at:]
        if short:
            for entry in range(size):
                columns[entry], values[entry] = own[entry] >> 8, np.int32(own[entry] & 255)
        else:
            for entry in range(size):
                columns[entry], values[entry] = own[2 * entry], np.uint32(own[2 * entry + 1]).view(np.float32)
    return True
