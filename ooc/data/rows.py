"""A store as CSR rows with dense column numbers, scaled as the problem says, and with its constant."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ooc.data.dataset import Dataset
from ooc.data.problem import Problem
from ooc.data.segments import RUN_NONZEROS, DatasetSegment
from ooc.data.sparse_rows import RowLabels, SparseRows
from ooc.execution.threads import Threads
from ooc.losses.base import Rows
from ooc.model.scaling import UNSCALED, constant_keys, damped
from ooc.simd import unsigned_range
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.keys import CONSTANT
from ooc_ingest.base.prefetch import prefetch
from ooc_ingest.base.ranges import offsets_of
from ooc_ingest.store.kernels import ones_as_empty, positions_in
from ooc_ingest.store.merging import FeatureMarginals

_SCALED_COLUMNS = 1 << 16
_MOST_COUNT = (1 << 16) - 1  # numpy sorts 16-bit numbers in linear time
DAMPED_COUNTS = np.append(0.0, 1 + np.log(np.arange(1, 256)))


@dataclass(frozen=True)
class Columns:
    """The store's features and the constant. A feature's rank is its place among the keys."""

    keys: np.ndarray  # uint64 [ranks], ascending
    numbers: np.ndarray  # uint32 [ranks]: its column in the rows
    scale: np.ndarray  # by column: the problem's column scale, or the idf. Empty for ones
    shared: int  # columns before the singletons
    constant: int  # its column, or -1
    tfidf: bool

    @classmethod
    def of(cls, store: Dataset, problem: Problem, dtype: Any, by_frequency: bool = True, fold: bool = True) -> Columns:
        """`by_frequency` puts the frequent columns together, which keeps them in the cache, and lets `fold` set the
        singletons apart. Without it, a column's number is its rank. It takes `bytes_for(store)` at most.
        """
        size, tfidf = store.features + (problem.constant is not None), problem.scales_rows
        keys, rarity = np.empty(size, np.uint64), np.empty(size, np.uint16)
        scale, start = np.empty(size if tfidf or problem.scales_columns else 0, dtype), 0
        needs_sums = problem.scale == "standard"
        for marginals in store.feature_marginals(_SCALED_COLUMNS) if needs_sums else _without_sums(store):
            part = slice(start, start + len(marginals.keys))
            start = part.stop
            keys[part], rarity[part] = marginals.keys, _MOST_COUNT - np.minimum(marginals.count, _MOST_COUNT)
            factors = problem.column_scale(marginals, store.rows)  # which also refuses values that are too large
            if tfidf:
                factors = weighted_idf(problem, marginals.keys, marginals.count, store.rows)
            if len(scale):
                scale[part] = factors
        if tfidf and len(own_constants := constant_keys(store.recipe)):
            scale[:start][np.isin(keys[:start], own_constants)] = UNSCALED
        rank = int(keys[:start].searchsorted(np.uint64(CONSTANT)))
        if problem.constant is not None:
            for array, value in ((keys, CONSTANT), (rarity, 0), (scale, UNSCALED if tfidf else 1)):
                array[rank + 1 :], array[rank : rank + 1] = array[rank:-1], value
        numbers, shared = np.arange(size, dtype=np.uint32), size
        if by_frequency:
            order = np.argsort(rarity, kind="stable")
            numbers[order], scale = numbers.copy(), scale[order] if len(scale) else scale
            shared = int(np.count_nonzero(rarity < _MOST_COUNT - 1)) if fold else size
        return cls(keys, numbers, scale, shared, -1 if problem.constant is None else int(numbers[rank]), tfidf)

    @staticmethod
    def bytes_for(store: Dataset) -> int:
        return 50 * store.features + 72 * max(segment.columns for segment in store.segments) + 48 * _SCALED_COLUMNS

    def numbers_of(self, keys: np.ndarray) -> np.ndarray:
        """int64: the column of each of some ascending keys, or -1 if it has none."""
        ranks = positions_in(self.keys, keys)
        return np.where(ranks >= 0, self.numbers[ranks], ranks) if len(self.keys) else ranks

    @property
    def folded_scale(self) -> np.ndarray:
        """By column, what a model's weights are multiplied by. Empty for ones."""
        return self.scale[:0] if self.tfidf else self.scale

    def folded_scale_by_rank(self) -> np.ndarray:
        return self.scale[self.numbers] if len(self.folded_scale) else self.folded_scale

    def model_scale(self, ranks: np.ndarray) -> np.ndarray | float:
        """What turns the scaled problem's weights into the model's."""
        return 1.0 if self.tfidf or not len(self.scale) else self.scale[self.numbers[ranks]].astype(np.float64)


def weighted_idf(problem: Problem, keys: np.ndarray, counts: np.ndarray, rows: int) -> np.ndarray:
    """float32: under tf-idf, each feature's idf times the weight of its family."""
    idf = problem.idf(keys, counts, rows).astype(np.float32)
    return idf if problem.family_weights is None else idf * problem.family_weights.of(keys)


def _without_sums(store: Dataset) -> Iterator[FeatureMarginals]:
    """Keys, counts and largest values, which a dataset keeps at hand. The sums are left empty."""
    unused = np.empty(0)
    for keys, count, maxabs in store.feature_counts():
        yield FeatureMarginals(keys, count.astype(np.float64), unused, unused, unused, maxabs)


class LabelledRows(NamedTuple):
    rows: SparseRows
    truth: RowLabels
    sequence_indptr: np.ndarray  # int64 [sequences + 1]; empty unless the loss is a chain


def trained_label_counts(truth: Rows, labels: int) -> np.ndarray:
    """How many of the rows that have a weight have each label."""
    return np.bincount(truth.labels[np.repeat(truth.weights > 0, np.diff(truth.label_indptr))], minlength=labels)


def row_bytes(segments: Sequence[DatasetSegment], dtype: Any) -> int:
    """What `load_rows` returns takes this much. While it works it needs `loading_bytes` more for each thread."""
    size = np.dtype(dtype).itemsize
    return sum((4 + size) * (part.nonzeros + part.rows) + (32 + 2 * size) * part.rows for part in segments) + sum(
        4 * int(part.label_counts.sum()) for part in segments
    )


def loading_bytes(segments: Sequence[DatasetSegment]) -> int:
    sizes = (36 * part.columns + 80 * part.rows + 24 * int(part.label_counts.sum()) for part in segments)
    return max(sizes, default=0) + 24 * RUN_NONZEROS


def loaded_bytes(segments: Sequence[DatasetSegment]) -> int:
    """What `load_rows` reads: row numbers twice, and a column's key and offset also in merging its marginals."""
    return sum(part.nonzeros * (8 + 4 * part.has_values) + 40 * part.columns for part in segments)


def load_rows(
    segments: Sequence[DatasetSegment],
    problem: Problem,
    columns: Columns,
    threads: Threads | None = None,
) -> LabelledRows:
    """The segments' rows in order. The constant is a row's first entry."""
    dtype, extra = columns.scale.dtype, int(columns.constant >= 0)
    first_rows = offsets_of(np.array([segment.rows for segment in segments], np.int64)).tolist()
    firsts = offsets_of(np.array([segment.nonzeros + extra * segment.rows for segment in segments], np.int64)).tolist()
    count, size = first_rows[-1], firsts[-1]
    entries = np.empty(size, np.uint32), np.empty(size, dtype), np.empty((count, 2), dtype)
    rows = SparseRows(np.full(count + 1, size), np.empty(count, np.int64), *entries, columns.shared, columns.constant)

    def fill(number: int) -> None:
        first, last = first_rows[number : number + 2]
        _read_segment(segments[number], columns, rows, first, firsts[number])
        own = rows._replace(
            indptr=np.append(rows.indptr[first:last], firsts[number + 1]),
            ends=rows.ends[first:last],
            squares=rows.squares[first:last],
        )
        _scale(own, columns.scale, columns.tfidf, DAMPED_COUNTS)

    for _ in (threads or Threads(1)).map(fill, range(len(segments))):
        pass
    parts = [problem.rows(segment.stored) for segment in segments]
    label_indptr = offsets_of(np.concatenate([np.diff(part.label_indptr) for part in parts]))
    labels, weights = np.concatenate([part.labels for part in parts]), np.concatenate([part.weights for part in parts])
    sequences = np.concatenate([np.diff(part.sequence_indptr) for part in parts])
    truth = RowLabels(label_indptr, labels, weights.astype(dtype, copy=False), problem.loss.outputs)
    return LabelledRows(rows, truth, offsets_of(sequences) if len(sequences) else sequences)


def segment_rows(store: Dataset, problem: Problem, columns: Columns) -> Iterator[LabelledRows]:
    """The store's rows in order, a segment at a time. No sequence is split."""
    return (load_rows([segment], problem, columns) for segment in store.segments)


def _read_segment(segment: DatasetSegment, columns: Columns, rows: SparseRows, first_row: int, first: int) -> None:
    lengths = np.full(segment.rows, columns.constant >= 0, np.int64)
    for run in segment.runs():
        _count(run.rows, lengths)
    indptr = offsets_of(lengths) + first
    own = slice(first_row, first_row + segment.rows)
    rows.indptr[own] = indptr[:-1]
    cursors = np.stack([indptr[:-1], indptr[1:]], axis=1)  # from the front, and for singletons from the back
    if columns.constant >= 0:
        rows.columns[indptr[:-1]], rows.values[indptr[:-1]] = columns.constant, 1
        cursors[:, 0] += 1
    for run in segment.runs():
        numbers = columns.numbers[positions_in(columns.keys, run.keys)]
        _transpose(run.indptr, numbers, run.rows, ones_as_empty(run.values), cursors, rows)
    rows.ends[own] = cursors[:, 0]


@lean_kernel
def _count(members: np.ndarray, lengths: np.ndarray) -> None:
    for row in members:
        lengths[row] += 1


@lean_kernel
def _transpose(
    indptr: np.ndarray,
    numbers: np.ndarray,
    members: np.ndarray,
    values: np.ndarray,
    cursors: np.ndarray,
    rows: SparseRows,
) -> None:
    """Put the non-zeros of a run of columns in their rows."""
    column, last = 0, np.uint64(len(members) - 1)
    for at in unsigned_range(0, len(members)):
        while indptr[column + 1] <= np.int64(at):
            column += 1
        ahead = cursors[members[min(at + np.uint64(24), last)], 0]
        prefetch(rows.columns, ahead)
        prefetch(rows.values, ahead)
        single = np.uint64(numbers[column] >= rows.shared)
        place = np.uint64(cursors[members[at], single]) - single
        cursors[members[at], single] = place + np.uint64(1) - single
        rows.columns[place], rows.values[place] = numbers[column], values[at] if len(values) else 1


@lean_kernel
def _scale(rows: SparseRows, scale: np.ndarray, tfidf: bool, damped_counts: np.ndarray) -> None:
    columns, values = rows.columns, rows.values
    for row in range(len(rows.ends)):
        entries, length = unsigned_range(rows.indptr[row], rows.indptr[row + 1]), 0.0
        if tfidf:
            for at in entries:
                if scale[columns[at]] != UNSCALED:
                    value = np.float64(values[at])
                    counted = np.uint8(min(max(value, 0.0), 255.0))
                    value = (damped_counts[counted] if counted == value else damped(value)) * scale[columns[at]]
                    values[at], length = value, length + value * value
        inverse = 1 / math.sqrt(length) if length else 0.0
        whole = own = 0.0
        for at in entries:
            if len(scale):
                factor = scale[columns[at]]
                values[at] *= factor if not tfidf else 1.0 if factor == UNSCALED else inverse
            square = np.float64(values[at]) ** 2
            whole, own = whole + square, own + square * (np.int64(at) >= rows.ends[row])
        rows.squares[row, 0], rows.squares[row, 1] = whole, own
