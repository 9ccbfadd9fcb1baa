"""A segment times a block of a dense vector, straight from the store's columns."""

import itertools
from collections.abc import Iterator

import numpy as np

from ooc.data.spill import SpillBuffer
from ooc.methods.newton_cg.vectors import DenseLayout
from ooc.methods.prox_qn.passes.pack import NO_VALUES
from ooc.simd import LANES, aligned_zeros, fma, lane_buffer, load, padded, splat, store
from ooc_ingest.base.jit import kernel
from ooc_ingest.base.keys import EDGE
from ooc_ingest.base.prefetch import prefetch
from ooc_ingest.store.segment import Segment

READ_NONZEROS = 1 << 18
_AHEAD = np.uint64(32)  # entries between asking for a row of scores and using it
_RUN = 256  # entries that are summed apart: their sums stay in cache, and accurate in float32


class SegmentColumns:
    """Where a segment's columns lie among a layout's. Products take the scores of its rows from `first` on.

    A vector instruction runs past a column's weights into the next one's. That leaves arbitrary numbers
    in the scores' padding, which the losses ignore, and adds the residual's, which are 0.
    """

    def __init__(self, segment: Segment, layout: DenseLayout, spill: SpillBuffer) -> None:
        self.segment, self._layout = segment, layout
        keys, indptr = segment.index()
        self._cuts = np.append(np.searchsorted(keys, layout.first_keys), len(keys)).astype(np.uint32)
        self._index = spill.array(2 * len(indptr), np.int64)  # a column's first entry, and its place in its block
        for block in np.flatnonzero(np.diff(self._cuts)).tolist():
            start, stop = self._cuts[block : block + 2].tolist()
            places = np.searchsorted(layout.keys(block), keys[start:stop])
            self._index.write(2 * start, np.stack([indptr[start : stop + 1], np.append(places, 0)], axis=1).ravel())

    def touches(self, block: int) -> bool:
        return bool(self._cuts[block] < self._cuts[block + 1])

    def add_scores(self, block: int, weights: np.ndarray, first: int, scores: np.ndarray) -> None:
        for starts, rows, values in self._entries(block, first, scores):
            for at, table in self._tables(block, scores):
                _scatter(starts, rows, values, weights[at:], table)

    def add_gradient(self, block: int, gradient: np.ndarray, first: int, residual: np.ndarray, squared: bool) -> None:
        for starts, rows, values in self._entries(block, first, residual):
            if squared:
                np.square(values, out=values)
            for at, table in self._tables(block, residual):
                _gather(starts, rows, values, table, gradient[at:])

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
        stride = scores.shape[1] // padded(self._layout.outputs)
        for low, high in itertools.pairwise(sorted({*ends, stop - start})):
            rows, values = self.segment.read(int(indptr[low]), int(indptr[high]))
            values = NO_VALUES if values is None else values
            starts = np.zeros(len(rows), np.uint32)
            _mark_columns(index[low:high], size, starts)
            if len(scores) < self.segment.rows or stride > 1:
                count = _keep_rows(starts, rows, values, first, len(scores), stride)
                starts, rows, values = starts[:count], rows[:count], values[:count]
            yield starts, rows, values


def load_product_kernels(dtype: type) -> None:
    empty, table = np.zeros(0, np.uint32), aligned_zeros((1, LANES), dtype)
    _mark_columns(np.zeros((0, 2), np.int64), 1, empty)
    _keep_rows(empty, empty, NO_VALUES, 0, 0, 1)
    _scatter(empty, empty, NO_VALUES, table[0], table)
    _gather(empty, empty, NO_VALUES, table, table[0])


# Most columns have an entry or two, so a loop for each would spend its time on mispredicted branches, and wait for
# one cache miss at a time. These loops go over the entries alone: the running maximum of `starts` is where an entry's
# weights begin.


@kernel
def _mark_columns(index: np.ndarray, size: int, starts: np.ndarray) -> None:
    for column in range(len(index)):
        if index[column, 0] - index[0, 0] < len(starts):
            starts[np.uint64(index[column, 0] - index[0, 0])] = index[column, 1] * size


@kernel
def _keep_rows(starts: np.ndarray, rows: np.ndarray, values: np.ndarray, first: int, count: int, stride: int) -> int:
    """Move the entries of `count` rows to the front, and number those rows 0, stride, 2 stride and so on."""
    kept, at = np.uint64(0), np.uint32(0)
    for p in range(np.uint64(len(rows))):
        at, row = max(at, starts[p]), np.uint64(rows[p] - first)
        starts[kept], rows[kept] = at, row * np.uint64(stride)
        if len(values):
            values[kept] = values[p]
        kept += np.uint64(row < np.uint64(count))
    return int(kept)


@kernel
def _scatter(starts: np.ndarray, rows: np.ndarray, values: np.ndarray, weights: np.ndarray, scores: np.ndarray) -> None:
    span, valued, at = scores.shape[1], len(values) > 0, np.uint32(0)
    last = np.uint64(len(rows) - 1)
    for first in range(0, len(rows), _RUN):
        begun = at
        for k in range(0, span, 2 * LANES):
            both, at = k + LANES < span, begun
            for p in range(np.uint64(first), np.uint64(min(first + _RUN, len(rows)))):
                at, to = max(at, starts[p]), rows[p] * span + k
                ahead = rows[min(p + _AHEAD, last)] * span + k
                prefetch(scores, ahead)
                prefetch(scores, ahead + LANES * both)
                x = splat(scores, values[p] if valued else np.float32(1))
                store(scores, to, fma(load(weights, at + k), x, load(scores, to)))
                if both:
                    store(scores, to + LANES, fma(load(weights, at + k + LANES), x, load(scores, to + LANES)))


@kernel
def _gather(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, residual: np.ndarray, gradient: np.ndarray
) -> None:
    # Each entry stores its column's sum so far in the column's slot; the slots are then added to the gradient.
    span, valued, at = residual.shape[1], len(values) > 0, np.uint32(0)
    sums, targets = lane_buffer(residual, 2 * _RUN), np.empty(_RUN, np.uint32)
    last = np.uint64(len(rows) - 1)
    for first in range(0, len(rows), _RUN):
        begun = max(at, starts[first])
        for k in range(0, span, 2 * LANES):
            both, at, slot = k + LANES < span, begun, 0
            low = high = splat(residual, 0.0)
            for p in range(np.uint64(first), np.uint64(min(first + _RUN, len(rows)))):
                slot += starts[p] > at
                keep, at, source = splat(residual, starts[p] <= at), max(at, starts[p]), rows[p] * span + k
                ahead = rows[min(p + _AHEAD, last)] * span + k
                prefetch(residual, ahead)
                prefetch(residual, ahead + LANES * both)
                x = splat(residual, values[p] if valued else np.float32(1))
                targets[np.uint64(slot)] = at
                low = fma(low, keep, load(residual, source) * x)
                store(sums, 2 * slot * LANES, low)
                if both:
                    high = fma(high, keep, load(residual, source + LANES) * x)
                    store(sums, (2 * slot + 1) * LANES, high)
            for half in range(1 + both):
                for column in range(slot + 1):
                    to = targets[column] + k + half * LANES
                    store(gradient, to, load(gradient, to) + load(sums, (2 * column + half) * LANES))
