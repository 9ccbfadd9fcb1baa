"""The passes over some of a store's segments. What shards return adds up, so a cluster runs one on each worker."""

import contextlib
import functools
import itertools
import queue
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ooc.losses.base import Rows
from ooc.objectives.problem import Problem
from ooc.objectives.sparse.pack import PackLayout, Tile, drop_columns, pack_segment
from ooc.objectives.sparse.packed_products import PackedProducts, PackedWeights
from ooc.objectives.sparse.plan import SLAB, SPILLED_SLABS, Plan
from ooc.objectives.sparse.products import table_width
from ooc.objectives.sparse.scan import ColumnScan
from ooc.objectives.sparse.screening import Columns
from ooc.objectives.spill import Record, SpillBuffer
from ooc.objectives.threads import Threads
from ooc.penalties.base import Penalty
from ooc.simd import aligned_zeros
from ooc.solvers.sparse.working_set import WorkingSet
from ooc_ingest.base.keys import EDGE
from ooc_ingest.store.segment import Segment

_REPACK_SHARE = 0.95  # repack once the working set has less than this share of the pack's non-zeros


class Shard:
    """Weights and gradients here are for unscaled values. `bytes_read` is a running total."""

    def __init__(
        self, segments: Sequence[Segment], problem: Problem, plan: Plan, threads: Threads, scratch: Path, dtype: type
    ) -> None:
        self.segments, self.problem, self.plan, self.threads, self.dtype = segments, problem, plan, threads, dtype
        self.loss = problem.loss
        self.bytes_read = 0
        self._pack, self._residuals = SpillBuffer(scratch, 0), SpillBuffer(scratch, 0)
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
        self._layout = PackLayout.choose(working, self.loss.span, self.segments)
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
        self._products = PackedProducts(working, self._layout, self.loss, self.dtype)
        self._at_once = self.plan.tiles_at_once(self._products.table.nbytes * 2 + 48 * len(working))

    @contextlib.contextmanager
    def _borrowed(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """A thread's scores, and its tables for the gradient and the curvature."""
        try:
            buffers = self._buffers.get_nowait()
        except queue.Empty:
            rows = max(stop - start for tile in self._tiles for start, stop in tile.blocks)
            shapes = (rows, self.loss.width), (2, *self._products.table.shape)
            buffers = aligned_zeros(shapes[0], self.dtype), aligned_zeros(shapes[1], self.dtype)
        yield buffers
        self._buffers.put(buffers)

    def _residual_blocks(
        self, tile: Tile, arrays: Sequence[np.ndarray], weights: PackedWeights, buffer: np.ndarray, sums: np.ndarray
    ) -> Iterator[tuple[int, float, Rows, np.ndarray]]:
        """For each block of a tile, whose record holds `arrays`: its first row, loss, truth and residual."""
        columns, whole = arrays[:4], Rows(*arrays[4:])
        for start, stop in tile.blocks:
            rows, scores = whole.part(start, stop), buffer[: stop - start]
            self._products.scores(tile, columns, start, weights, scores)
            yield start, self.loss.evaluate(scores, rows, weights.transitions, sums), rows, scores

    def _evaluate_tile(self, weights: PackedWeights, orders: int, tile: Tile) -> tuple[float, list[list[np.ndarray]]]:
        products, arrays, total = self._products, tile.record.get(), 0.0
        transitions = np.zeros((orders, *weights.transitions.shape))
        squares = [*arrays[:2], np.square(arrays[2]), arrays[3]] if orders == 2 else []
        with self._borrowed() as (scores, tables):
            sums = [products.zero_sums(table) for table in tables[:orders]]
            for start, value, rows, residual in self._residual_blocks(tile, arrays, weights, scores, transitions):
                total += value
                products.add_gradient(tile, arrays[:4], start, residual, sums[0])
                if squares:
                    self.loss.curvature(residual, rows)
                    products.add_gradient(tile, squares, start, residual, sums[1])
            return total, list(map(products.parts, sums, transitions))

    def evaluate(self, w: np.ndarray, curvature: bool) -> tuple[float, np.ndarray]:
        """The loss, and an array whose rows are the gradient and, if asked for, the curvature."""
        if self._narrowed is not None:
            self._repack(self._narrowed)
            self._narrowed = None
        orders, loss = 1 + curvature, 0.0
        sums = [[np.zeros(len(places)) for places in self._products.places] for _ in range(orders)]
        task = functools.partial(self._evaluate_tile, self._products.weights(w), orders)
        for value, parts in self.threads.map(task, self._tiles, self._at_once):
            loss += value
            for whole, part in zip(itertools.chain(*sums), itertools.chain(*parts), strict=True):
                whole += part
        self.bytes_read += self._column_bytes
        result = np.empty((orders, self._products.pairs))
        for row, wholes in zip(result, sums, strict=True):
            for places, whole in zip(self._products.places, wholes, strict=True):
                row[places] = whole
        return loss, result

    def begin_scan(self, w: np.ndarray) -> None:
        self._scanned = self._products.weights(w)
        self._residuals.room = self.plan.residual_room(len(w), self._pack.held_bytes)

    def candidates(self, columns: Columns, penalty: Penalty) -> Columns:
        """The columns whose gradient is worth fetching. Here that costs no more than ruling them out."""
        return columns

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
        widths = {at: self._slab_width(at) for at in firsts}
        if self.loss.span == self.loss.width <= SLAB:  # a lone slab is never bounded, so it needs no whole vectors
            widths[0] = table_width(self.loss.outputs)
        for number, tiles in itertools.groupby(self._tiles, lambda tile: tile.segment):
            rows = self.segments[number].rows
            slabs = {at: aligned_zeros((rows, widths[at]), self.dtype) for at in firsts}
            list(self.threads.map(functools.partial(self._copy_residuals, slabs), tiles, self._at_once))
            for at in firsts:
                self._slabs[at].append(self._residuals.put([slabs.pop(at)]))
        self.bytes_read += self._column_bytes

    def _copy_residuals(self, slabs: dict[int, np.ndarray], tile: Tile) -> None:
        unused = np.zeros((1, *self._scanned.transitions.shape))
        with self._borrowed() as (scores, _):
            for start, _, _, residual in self._residual_blocks(tile, tile.record.get(), self._scanned, scores, unused):
                row = tile.first_row + start
                for at, slab in slabs.items():
                    slab[row : row + len(residual)] = residual[:, at : at + slab.shape[1]]

    def gradient_block(self, keys: np.ndarray, first: int, floors: np.ndarray | None = None) -> np.ndarray:
        """The gradient [keys, slab] at the scan's point, for the slab of positions that starts at `first`.

        A caller doesn't need entries up to a column's `floors` in size: they may be reported as 0.
        """
        assert (keys[0] >= EDGE) == (first >= self.loss.span)
        if first not in self._slabs:
            self._keep_residuals(first)
        gradient = aligned_zeros((len(keys), self._slab_width(first)), self.dtype)
        if self._scan is None:
            self._scan = ColumnScan(self.segments, self.threads, self.plan.screened_room)
        bounded = floors is not None and self.loss.width > 4 * SLAB and floors.any()
        self.bytes_read += self._scan.add_gradient(keys, self._slabs[first], floors if bounded else None, gradient)
        return gradient
