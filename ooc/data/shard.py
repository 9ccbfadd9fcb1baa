"""The passes over some of a store's segments. What shards return adds up, so a cluster runs one on each worker."""

from __future__ import annotations

import functools
import itertools
import queue
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ingest.keys import EDGE
from ooc.data.pack import Layout, Tile, drop_columns, pack_segment
from ooc.data.plan import SLAB, SPILLED_SLABS, Plan
from ooc.data.problem import Problem
from ooc.data.products import tile_gradient, tile_scores
from ooc.data.scan import ColumnScan
from ooc.data.spool import Record, Spool
from ooc.data.threads import Threads
from ooc.losses.base import Rows
from ooc.simd import aligned_zeros
from ooc.working_set import WorkingSet

if TYPE_CHECKING:
    from ingest.store.segment import Segment

_REPACK_SHARE = 0.95  # repack once the working set has less than this share of the pack's non-zeros

_Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # indptr, slots and values


class _Weights(NamedTuple):
    """A point, as `tile_scores` and the loss take it."""

    table: np.ndarray
    ends: np.ndarray
    positions: np.ndarray
    values: np.ndarray
    transitions: np.ndarray


class Shard:
    """Weights and gradients here are for unscaled values. `bytes_read` is a running total."""

    def __init__(
        self, segments: Sequence[Segment], problem: Problem, plan: Plan, threads: Threads, scratch: Path, dtype: type
    ) -> None:
        self.segments, self.problem, self.plan, self.threads, self.dtype = segments, problem, plan, threads, dtype
        self.loss = problem.loss
        self.bytes_read = 0
        self._pack, self._residuals = Spool(scratch, 0), Spool(scratch, 0)
        self._tiles: list[Tile] = []
        self._narrowed: WorkingSet | None = None
        self._scan: ColumnScan | None = None
        self._slabs: dict[int, list[Record]] = {}  # first position -> each segment's residuals
        self._buffers: queue.SimpleQueue[tuple[np.ndarray, np.ndarray]] = queue.SimpleQueue()

    def close(self) -> None:
        self.end_scan()
        self._pack.clear()
        self._tiles, self._buffers, self._narrowed = [], queue.SimpleQueue(), None

    def select(self, working: WorkingSet) -> None:
        self.close()
        self._pack.room = self.plan.pack_room(len(working))
        self._layout = Layout.choose(working, self.loss.span)
        for number, segment in enumerate(self.segments):
            rows = self.problem.rows(segment)
            self._tiles += pack_segment(number, segment, rows, self._layout, self.loss, len(working), self._pack)
        self.bytes_read += self._column_bytes
        self._bind(working)

    def narrow(self, working: WorkingSet) -> None:
        self._narrowed = working  # the repack waits for an evaluation, since a scan would make it pointless
        self._bind(working)

    def _repack(self, working: WorkingSet) -> None:
        kept = np.searchsorted(self._layout.keys, working.keys[: working.feature_columns])
        if self._layout.nonzeros[kept].sum() < _REPACK_SHARE * self._layout.nonzeros.sum():
            self._layout = drop_columns(self._tiles, self._layout, kept, self._pack)
            self._buffers = queue.SimpleQueue()
            self._bind(working)

    @property
    def _column_bytes(self) -> int:
        return sum(tile.column_bytes for tile in self._tiles)

    def _bind(self, working: WorkingSet) -> None:
        """Work out where each pair lies in the dense table or in the sparse columns' lists."""
        layout, count = self._layout, working.feature_columns
        columns = np.repeat(np.searchsorted(layout.keys, working.keys[:count]), working.sizes[:count])
        dense = layout.dense[columns]
        self._pairs, self._feature_pairs = len(working), len(columns)
        self._dense, self._sparse = np.flatnonzero(dense), np.flatnonzero(~dense)
        self._cells = layout.slots[columns[dense]].astype(np.int64) * self.loss.span + working.positions[self._dense]
        self._positions = working.positions[self._sparse]
        self._ends = np.searchsorted(columns[self._sparse], np.arange(len(layout.keys) + 1))
        self._table = aligned_zeros((int(layout.dense.sum()), self.loss.span), self.dtype)
        self._at_once = self.plan.tiles_at_once(self._table.nbytes + 48 * len(working))

    def _weights(self, w: np.ndarray) -> _Weights:
        self._table.reshape(-1)[self._cells] = w[self._dense]
        sparse = w[self._sparse]
        nonzero = np.flatnonzero(sparse)
        transitions = np.zeros((self.loss.transition_rows, self.loss.span))
        transitions[:, : self.loss.outputs] = w[self._feature_pairs :].reshape(-1, self.loss.outputs)
        ends = np.searchsorted(nonzero, self._ends) if len(sparse) else self._ends
        return _Weights(self._table, ends, self._positions[nonzero], sparse[nonzero].astype(self.dtype), transitions)

    def _borrow(self) -> tuple[np.ndarray, np.ndarray]:
        """A thread's scores, and its tables for the gradient and the curvature."""
        try:
            return self._buffers.get_nowait()
        except queue.Empty:
            rows = max(stop - start for tile in self._tiles for start, stop in tile.blocks)
            scores = aligned_zeros((rows, self.loss.width), self.dtype)
            return scores, aligned_zeros((2, *self._table.shape), self.dtype)

    def _residual_blocks(
        self, tile: Tile, weights: _Weights, buffer: np.ndarray, sums: np.ndarray
    ) -> Iterator[tuple[int, float, Rows, _Entries, np.ndarray]]:
        """For each block of a tile: its first row, loss, truth, entries and residual."""
        indptr, slots, values, *truth = tile.record.get()
        whole = Rows(*truth)
        for start, stop in tile.blocks:
            entries, scores = (indptr[2 * start :], slots, values), buffer[: stop - start]
            rows = whole.part(start, stop)
            tile_scores(*entries, weights.table, weights.ends, weights.positions, weights.values, scores)
            yield start, self.loss.evaluate(scores, rows, weights.transitions, sums), rows, entries, scores

    def _evaluate_tile(self, weights: _Weights, orders: int, tile: Tile) -> tuple[Any, ...]:
        scores, tables = buffers = self._borrow()
        tables[:orders] = 0
        sparse: np.ndarray = np.zeros((orders, len(self._sparse)), self.dtype)
        transitions = np.zeros((orders, *weights.transitions.shape))
        total, squares = 0.0, None
        for _, value, rows, entries, residual in self._residual_blocks(tile, weights, scores, transitions):
            total += value
            tile_gradient(*entries, tables[0], self._ends, self._positions, sparse[0], residual)
            if orders == 2:
                squares = np.square(entries[2]) if squares is None else squares
                self.loss.curvature(residual, rows)
                tile_gradient(*entries[:2], squares, tables[1], self._ends, self._positions, sparse[1], residual)
        dense = tables[:orders].reshape(orders, -1).take(self._cells, axis=1)
        self._buffers.put(buffers)
        return total, dense, sparse, transitions[:, :, : self.loss.outputs].reshape(orders, -1)

    def evaluate(self, w: np.ndarray, curvature: bool) -> tuple[float, np.ndarray]:
        """The loss, and an array whose rows are the gradient and, if asked for, the curvature."""
        if self._narrowed is not None:
            self._repack(self._narrowed)
            self._narrowed = None
        orders, loss = 1 + curvature, 0.0
        sizes = len(self._dense), len(self._sparse), self._pairs - self._feature_pairs
        sums = [np.zeros((orders, size)) for size in sizes]
        task = functools.partial(self._evaluate_tile, self._weights(w), orders)
        for value, *parts in self.threads.map(task, self._tiles, self._at_once):
            loss += value
            for whole, part in zip(sums, parts, strict=True):
                whole += part
        self.bytes_read += self._column_bytes
        result = np.empty((orders, self._pairs))
        for order, row in enumerate(result):
            row[self._dense], row[self._sparse], row[self._feature_pairs :] = (whole[order] for whole in sums)
        return loss, result

    def begin_scan(self, w: np.ndarray) -> None:
        self._scanned = self._weights(w)
        self._residuals.room = self.plan.residual_room(self._pairs, self._pack.held_bytes)

    def end_scan(self) -> None:
        self._residuals.clear()
        self._slabs, self._scan = {}, None

    def _slab_width(self, first: int) -> int:
        return min(SLAB, (self.loss.span if first < self.loss.span else self.loss.width) - first)

    def _keep_residuals(self, first: int) -> None:
        """Evaluate every row, and keep as many slabs from `first` on as fit: one at least, in files if need be."""
        self._residuals.clear()
        stop = self.loss.span if first < self.loss.span else self.loss.width
        row_bytes = SLAB * np.dtype(self.dtype).itemsize
        fitting = self._residuals.room // max(row_bytes * sum(segment.rows for segment in self.segments), 1)
        fitting = max(fitting, 1, SPILLED_SLABS // (row_bytes * max(segment.rows for segment in self.segments)))
        firsts = range(first, stop, SLAB)[:fitting]
        self._slabs = {at: [] for at in firsts}
        for number, tiles in itertools.groupby(self._tiles, lambda tile: tile.segment):
            rows = self.segments[number].rows
            slabs = {at: aligned_zeros((rows, self._slab_width(at)), self.dtype) for at in firsts}
            list(self.threads.map(functools.partial(self._copy_residuals, slabs), tiles, self._at_once))
            for at in firsts:
                self._slabs[at].append(self._residuals.put([slabs.pop(at)]))
        self.bytes_read += self._column_bytes

    def _copy_residuals(self, slabs: dict[int, np.ndarray], tile: Tile) -> None:
        buffers, unused = self._borrow(), np.zeros((1, *self._scanned.transitions.shape))
        for start, *_, residual in self._residual_blocks(tile, self._scanned, buffers[0], unused):
            row = tile.first_row + start
            for at, slab in slabs.items():
                slab[row : row + len(residual)] = residual[:, at : at + slab.shape[1]]
        self._buffers.put(buffers)

    def gradient_block(self, keys: np.ndarray, first: int, floors: np.ndarray | None = None) -> np.ndarray:
        """The gradient [keys, slab] at the scan's point, for the slab of positions that starts at `first`.

        A caller doesn't need entries up to a column's `floors` in size: they may be reported as 0.
        """
        assert (keys[0] >= EDGE) == (first >= self.loss.span)
        if first not in self._slabs:
            self._keep_residuals(first)
        gradient = aligned_zeros((len(keys), self._slab_width(first)), self.dtype)
        if self._scan is None:
            self._scan = ColumnScan(self.segments, self.threads, self.plan.live_room)
        bounded = floors is not None and self.loss.width > 4 * SLAB and floors.any()
        self.bytes_read += self._scan.add_gradient(keys, self._slabs[first], floors if bounded else None, gradient)
        return gradient
