"""A segment times a block of a dense vector, straight from the store's columns."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ingest.keys import EDGE
from ooc.data.dense_vectors import DenseLayout, Shelf
from ooc.data.pack import NO_VALUES
from ooc.data.products import gather_rows, scatter_rows
from ooc.simd import LANES, inlined, kernel, load, padded, store

if TYPE_CHECKING:
    from ingest.store.segment import Segment

READ_NONZEROS = 1 << 17
_RUN = 512  # entries of a column that are summed apart, which keeps float32 sums accurate


class SegmentColumns:
    """Where a segment's columns lie among a layout's. Products take the scores of its rows from `first` on.

    A vector instruction runs past a column's weights into the next one's. That leaves arbitrary numbers
    in the scores' padding, which the losses ignore, and adds the residual's, which are 0.
    """

    def __init__(self, segment: Segment, layout: DenseLayout, shelf: Shelf) -> None:
        self.segment, self._layout = segment, layout
        keys, indptr = segment.index()
        self._cuts = np.append(np.searchsorted(keys, layout.first_keys), len(keys)).astype(np.uint32)
        self._index = shelf.strip(2 * len(indptr), np.int64)  # a column's first entry, and its place in its block
        for block in np.flatnonzero(np.diff(self._cuts)):
            start, stop = self._cuts[block : block + 2].tolist()
            places = np.searchsorted(layout.keys(block), keys[start:stop])
            self._index.write(2 * start, np.stack([indptr[start : stop + 1], np.append(places, 0)], axis=1).ravel())

    def touches(self, block: int) -> bool:
        return bool(self._cuts[block] < self._cuts[block + 1])

    def add_scores(self, block: int, weights: np.ndarray, first: int, scores: np.ndarray) -> None:
        for spans, rows, values in self._entries(block, first, scores):
            for at, table in self._tables(block, scores):
                _scatter_columns(spans, rows, values, weights[at:], table)

    def add_gradient(self, block: int, gradient: np.ndarray, first: int, residual: np.ndarray, squared: bool) -> None:
        for spans, rows, values in self._entries(block, first, residual):
            if squared:
                np.square(values, out=values)
            for at, table in self._tables(block, residual):
                _gather_columns(spans, rows, values, table, gradient[at:])

    def _tables(self, block: int, scores: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each run of `outputs` weights in a column, and the scores that it goes with, as rows of one span."""
        outputs = self._layout.outputs
        runs = scores.reshape(-1, padded(outputs))
        if self._layout.blocks[block].first_key < EDGE:
            yield 0, runs
        else:
            yield from ((previous * outputs, runs[1 + previous :]) for previous in range(outputs))

    def _entries(
        self, block: int, first: int, scores: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        start, stop = self._cuts[block : block + 2].tolist()
        index = self._index.read(2 * start, 2 * stop + 2).reshape(-1, 2)
        indptr, size = index[:, 0], self._layout.blocks[block].size
        ends = indptr.searchsorted(range(indptr[0], indptr[-1], READ_NONZEROS)).tolist()
        stride, whole = scores.shape[1] // padded(self._layout.outputs), len(scores) == self.segment.rows
        for low, high in itertools.pairwise(sorted({*ends, stop - start})):
            rows, values = self.segment.read(int(indptr[low]), int(indptr[high]))
            spans = _spans(index[low : high + 1], size, rows, first, first + len(scores), whole)
            if first:
                rows -= np.uint32(first)
            if stride > 1:
                rows *= np.uint32(stride)
            yield spans, rows, NO_VALUES if values is None else values


def load_kernels(dtype: type) -> None:
    rows, table = np.zeros(0, np.uint32), np.zeros((1, LANES), dtype)
    spans = _spans(np.zeros((1, 2), np.int64), 1, rows, 0, 0, True)
    _scatter_columns(spans, rows, NO_VALUES, table[0], table)
    _gather_columns(spans, rows, NO_VALUES, table, table[0])


@inlined
def _first_from(rows: np.ndarray, start: int, stop: int, row: int) -> int:
    """The position of the first of a column's entries that is in `row` or later. Most columns have just one."""
    length = stop - start
    while length > 1:
        half = length // 2
        start += half * (rows[np.uint64(start + half - 1)] < row)
        length -= half
    return start + (length > 0 and rows[np.uint64(start)] < row)


@kernel
def _spans(index: np.ndarray, size: int, rows: np.ndarray, first: int, last: int, whole: bool) -> np.ndarray:
    """(start, stop, position of its weights) for each column that has entries in the rows from `first` to `last`."""
    spans, count = np.empty((len(index), 3), np.int64), 0
    for column in range(len(index) - 1):
        start, stop = index[column, 0] - index[0, 0], index[column + 1, 0] - index[0, 0]
        if not whole:
            start, stop = _first_from(rows, start, stop, first), _first_from(rows, start, stop, last)
        spans[count, 0], spans[count, 1], spans[count, 2] = start, stop, index[column, 1] * size
        count += start < stop
    return spans[:count]


@kernel
def _scatter_columns(
    spans: np.ndarray, rows: np.ndarray, values: np.ndarray, weights: np.ndarray, scores: np.ndarray
) -> None:
    for column in range(len(spans)):
        for start in range(spans[column, 0], spans[column, 1], _RUN):
            scatter_rows(rows, values, start, min(start + _RUN, spans[column, 1]), weights, spans[column, 2], scores)


@kernel
def _gather_columns(
    spans: np.ndarray, rows: np.ndarray, values: np.ndarray, residual: np.ndarray, gradient: np.ndarray
) -> None:
    span = residual.shape[1]
    run = np.zeros(span, residual.dtype)
    for column in range(len(spans)):
        at = spans[column, 2]
        for start in range(spans[column, 0], spans[column, 1], _RUN):
            gather_rows(rows, values, start, min(start + _RUN, spans[column, 1]), residual, run, 0)
            for k in range(0, span, LANES):
                store(gradient, at + k, load(gradient, at + k) + load(run, k))
                store(run, k, 0.0)
