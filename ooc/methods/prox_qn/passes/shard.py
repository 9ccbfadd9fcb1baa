"""The passes over some of a store's segments. What shards return adds up, so a cluster runs one on each worker."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from ooc.data.problem import Problem
from ooc.data.spill import Record, SpillBuffer
from ooc.execution.threads import Result, Threads
from ooc.methods.prox_qn.passes.cells import ScannedCells, split_columns
from ooc.methods.prox_qn.passes.pack import PackLayout, Tile, drop_columns, pack_segment
from ooc.methods.prox_qn.passes.products import table_width
from ooc.methods.prox_qn.passes.tiles import TileEvaluator
from ooc.methods.prox_qn.plan import SLAB, SPILLED_SLABS, Plan
from ooc.methods.prox_qn.scan.gradients import ColumnScan
from ooc.methods.prox_qn.scan.screening import Columns
from ooc.methods.prox_qn.working_set import WorkingSet
from ooc.penalties.base import Penalty
from ooc.simd import aligned_zeros, padded
from ooc_ingest.base.keys import EDGE
from ooc_ingest.store.segment import Segment

_REPACK_SHARE = 0.95  # repack once the working set has less than this share of the pack's non-zeros


class Shard:
    """Evaluates the loss and scans the columns on some segments.

    Weights and gradients here are for unscaled values. `bytes_read` is a running total.
    """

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
        self._cells: ScannedCells | None = None
        self._slabs: dict[int, list[Record]] = {}  # first position -> each segment's residuals

    def close(self) -> None:
        self.end_scan()
        self._pack.clear()
        self._tiles, self._narrowed = [], None
        vars(self).pop("_evaluator", None)

    def select(self, working: WorkingSet) -> None:
        self.close()
        self._pack.room = self.plan.pack_room(len(working))
        parts = split_columns(working, self.loss)
        self._layouts = [
            PackLayout.choose(part.working, part.span, self.segments, part is not parts[0]) for part in parts
        ]
        on_cells = (self._layouts[1], parts[1].span) if len(parts) > 1 else None
        for number, segment in enumerate(self.segments):
            rows, layout = self.problem.rows(segment), self._layouts[0]
            self._tiles += pack_segment(
                number, segment, rows, layout, self.loss, len(working), self._pack, self.threads, on_cells
            )
        self.bytes_read += self._column_bytes
        self._bind(working)

    def narrow(self, working: WorkingSet) -> None:
        self._narrowed = working  # the repack waits for an evaluation, since a scan would make it pointless
        self._bind(working)

    def _repack(self, working: WorkingSet) -> None:
        parts = zip(self._layouts, split_columns(working, self.loss), strict=True)
        kept = [layout.keys.searchsorted(part.working.keys[: part.working.feature_columns]) for layout, part in parts]
        left = sum(layout.nonzeros[own].sum() for layout, own in zip(self._layouts, kept, strict=True))
        if left < _REPACK_SHARE * sum(layout.nonzeros.sum() for layout in self._layouts):
            self._layouts = drop_columns(self._tiles, self._layouts, kept, self._pack, self._map)
            self._bind(working)

    @property
    def _column_bytes(self) -> int:
        return sum(tile.column_bytes for tile in self._tiles)

    def _bind(self, working: WorkingSet) -> None:
        vars(self).pop("_evaluator", None)  # its tables and buffers go first
        self._evaluator = TileEvaluator(working, self._layouts, self.loss, self.dtype, self._tiles)
        self._at_once = self.plan.tiles_at_once(self._evaluator.table_bytes * 2 + 48 * len(working))

    def _map(self, task: Callable[[Tile], Result], tiles: Iterable[Tile]) -> Iterator[Result]:
        return self.threads.map(task, tiles, self._at_once)

    def evaluate(self, w: np.ndarray, curvature: bool) -> tuple[float, np.ndarray]:
        """The loss, and an array whose rows are the gradient and, if asked for, the curvature."""
        if self._narrowed is not None:
            self._repack(self._narrowed)
            self._narrowed = None
        orders, loss, evaluator = 1 + curvature, 0.0, self._evaluator
        sums = [[np.zeros(len(places)) for places in evaluator.places] for _ in range(orders)]
        for value, parts in self._map(functools.partial(evaluator.evaluate, evaluator.weights(w), orders), self._tiles):
            loss += value
            for whole, part in zip(itertools.chain(*sums), itertools.chain(*parts), strict=True):
                whole += part
        self.bytes_read += self._column_bytes
        return loss, evaluator.assemble(sums)

    def begin_scan(self, w: np.ndarray) -> None:
        self.end_scan()
        self._evaluator.free_buffers()
        self._scanned = self._evaluator.weights(w)
        self._residuals.room = self.plan.residual_room(len(w), self._pack.held_bytes)

    def candidates(self, columns: Columns, penalty: Penalty) -> Columns:
        """The columns whose gradient is worth fetching. Here that costs no more than ruling them out."""
        return columns

    def end_scan(self) -> None:
        self._residuals.clear()
        self._slabs, self._scan, self._cells = {}, None, None

    def _slab_width(self, first: int) -> int:
        return min(SLAB, (self.loss.span if first < self.loss.span else self.loss.width) - first)

    def _fitting(self, widths: dict[int, int]) -> dict[int, int]:
        """As many of these slabs as may be kept together: one at least, in files if need be."""
        rows = [segment.rows for segment in self.segments]
        row_bytes = max(self._residuals.room // max(sum(rows), 1), SPILLED_SLABS // max(rows))
        count = np.searchsorted(np.cumsum(list(widths.values())) * np.dtype(self.dtype).itemsize, row_bytes, "right")
        return dict(itertools.islice(widths.items(), max(int(count), 1)))

    def _keep_residuals(self, first: int) -> None:
        """Evaluate every row, and keep the slabs from `first` on that fit."""
        self._residuals.clear()
        if first < self.loss.span:
            widths = self._fitting({at: self._slab_width(at) for at in range(first, self.loss.span, SLAB)})
            if self.loss.span == self.loss.width <= SLAB:  # a lone slab is never bounded, so it needs no whole vectors
                widths[0] = table_width(self.loss.outputs)
            copy = functools.partial(self._evaluator.copy_residuals, self._scanned)
        else:
            assert self._cells is not None
            cells = {at: own for at in range(first, self.loss.width, SLAB) if len(own := self._cells.of_slab(at))}
            widths = self._fitting({at: padded(len(own)) for at, own in cells.items()})
            copy = functools.partial(self._evaluator.copy_pair_residuals, self._scanned, [cells[at] for at in widths])
        self._slabs = {at: [] for at in widths}
        for number, tiles in itertools.groupby(self._tiles, lambda tile: tile.segment):
            slabs = {at: aligned_zeros((self.segments[number].rows, widths[at]), self.dtype) for at in widths}
            list(self._map(functools.partial(copy, slabs), tiles))
            for at in widths:
                self._slabs[at].append(self._residuals.put([slabs.pop(at)]))
        self.bytes_read += self._column_bytes

    def _screen_cells(self, floors: np.ndarray | None) -> ScannedCells:
        """The label pairs in which a column of ones could pass these floors."""
        floor = 0.0 if floors is None or any(segment.has_values for segment in self.segments) else floors.min()
        if self._cells is None:
            masses = self._map(functools.partial(self._evaluator.pair_masses, self._scanned), self._tiles)
            self._cells = ScannedCells(sum(masses, np.zeros((2, self.loss.width - self.loss.span))), self.loss.span)
            self.bytes_read += self._column_bytes
        if self._cells.lower(floor):
            self._slabs = {at: records for at, records in self._slabs.items() if at < self.loss.span}
        return self._cells

    def gradient_block(self, keys: np.ndarray, first: int, floors: np.ndarray | None = None) -> np.ndarray:
        """The gradient [keys, slab] at the scan's point, for the slab of positions that starts at `first`.

        A caller doesn't need entries up to a column's `floors` in size: they may be reported as 0.
        """
        assert (keys[0] >= EDGE) == (first >= self.loss.span)
        cells = self._screen_cells(floors) if first >= self.loss.span else None
        if cells is not None and not len(cells.of_slab(first)):
            return aligned_zeros((len(keys), self._slab_width(first)), self.dtype)
        if first not in self._slabs:
            self._keep_residuals(first)
        gradient = aligned_zeros((len(keys), self._slab_width(first)), self.dtype)
        if self._scan is None:
            self._scan = ColumnScan(self.segments, self.threads, self.plan.screened_room, self.loss.width)
        self.bytes_read += self._scan.add_gradient(keys, self._slabs[first], floors, gradient)
        if cells is not None:
            cells.spread(first, gradient)
        return gradient
