"""Passes over the store for a working set that is on scratch.

The weights come in runs of columns that fit in memory, each with a pack of its own. The rows come in bands whose
scores fit. For each band, every run adds to the scores, the loss turns them into residuals, and every run takes its
gradient from those.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ooc.data.problem import Problem
from ooc.data.spill import Record, SpillBuffer
from ooc.execution.threads import Threads
from ooc.methods.prox_qn.passes.pack import PackLayout, Tile, cut_blocks, pack_segment
from ooc.methods.prox_qn.passes.packed_products import PackedProducts, PackedWeights
from ooc.methods.prox_qn.plan import SLAB, Plan, block_rows, slab_starts
from ooc.methods.prox_qn.scan.gradients import ColumnScan
from ooc.methods.prox_qn.scan.screening import Columns
from ooc.methods.prox_qn.working_set import WorkingSet
from ooc.penalties.base import Penalty
from ooc.simd import aligned_zeros
from ooc_ingest.base.sizes import GB
from ooc_ingest.store.segment import Segment

_SCANNED_BYTES = GB  # of residuals that a scan keeps on scratch at a time


class _Run(NamedTuple):
    columns: Record  # the fields of its WorkingSet, then the kinds of its PackLayout
    tiles: list[Tile]


class _Piece(NamedTuple):
    """The part of a band that is in one segment."""

    segment: int
    first_row: int
    scores: np.ndarray


class BandedPasses:
    """Evaluates and scans a band of rows at a time.

    Weights and gradients here are for unscaled values. Every run ends with the transitions; the last one's count.
    """

    def __init__(
        self, segments: Sequence[Segment], problem: Problem, plan: Plan, threads: Threads, scratch: Path, dtype: type
    ) -> None:
        self.segments, self.problem, self.plan, self.threads, self.dtype = segments, problem, plan, threads, dtype
        self.loss, self.bytes_read, self._scratch = problem.loss, 0, scratch
        self._pack, self._runs = SpillBuffer(scratch, plan.spilled_share // 2), list[_Run]()
        rows = max(plan.spilled_share // (self.loss.width * np.dtype(dtype).itemsize), block_rows(self.loss.width))
        self._bands: list[list[tuple[int, int, int]]] = [[]]  # of each piece: its segment, start and stop
        for number, segment in enumerate(segments):
            for start, stop in itertools.pairwise(problem.rows(segment).cuts(np.arange(0, segment.rows, rows))):
                if self._bands[-1] and sum(high - low for _, low, high in self._bands[-1]) + stop - start > rows:
                    self._bands.append([])
                self._bands[-1].append((number, start, stop))
        self.end_scan()

    def close(self) -> None:
        self.end_scan()
        self._pack.clear()
        self._runs = []

    def add_run(self, working: WorkingSet) -> None:
        layout, tiles = PackLayout.choose(working, self.loss.span, self.segments), list[Tile]()
        for number, segment in enumerate(self.segments):
            rows = self.problem.rows(segment)
            tiles += pack_segment(number, segment, rows, layout, self.loss, len(working) // 4, self._pack, self.threads)
        arrays = working.keys, working.scale, working.indptr, working.positions, layout.kinds.astype(np.int8)
        self._runs.append(_Run(Record(arrays, self._scratch), tiles))
        self.bytes_read += sum(tile.column_bytes for tile in tiles)

    def _products(self, run: _Run) -> PackedProducts:
        *fields, kinds = run.columns.get()
        layout = PackLayout(fields[0][: len(kinds)], kinds, np.zeros(0, np.int64))
        return PackedProducts(WorkingSet(*fields), layout, self.loss, self.dtype)

    def _overlaps(self, run: _Run, band: list[_Piece]) -> list[tuple[Tile, list[tuple[int, np.ndarray]]]]:
        """A run's tiles that have rows in the band, with each of their blocks' start and scores."""
        found = []
        for tile, piece in itertools.product(run.tiles, band):
            if tile.segment == piece.segment:
                shift = tile.first_row - piece.first_row
                clipped = ((max(low, -shift), min(high, len(piece.scores) - shift)) for low, high in tile.blocks)
                if blocks := [(low, piece.scores[low + shift : high + shift]) for low, high in clipped if low < high]:
                    found.append((tile, blocks))
                    self.bytes_read += tile.column_bytes
        return found

    def _add_scores(self, products: PackedProducts, weights: PackedWeights, overlap: tuple[Tile, list]) -> None:
        tile, blocks = overlap
        (columns,) = tile.get()[1]
        buffer = aligned_zeros((max(len(scores) for _, scores in blocks), self.loss.width), self.dtype)
        for start, scores in blocks:
            products.scores(tile, columns, start, weights, buffer[: len(scores)])
            scores += buffer[: len(scores)]

    def _gradient(self, products: PackedProducts, squared: bool, overlap: tuple[Tile, list]) -> list[np.ndarray]:
        tile, blocks = overlap
        ((indptr, slots, values, bits),) = tile.get()[1]
        columns = indptr, slots, np.square(values) if squared else values, bits
        sums = products.zero_sums(aligned_zeros(products.table.shape, self.dtype))
        for start, residual in blocks:
            products.add_gradient(tile, columns, start, residual, sums)
        return products.parts(sums, np.zeros((self.loss.transition_rows, self.loss.span)))

    def _map(self, task: Callable, items: list, products: PackedProducts | None = None) -> Iterator:
        buffers = 0 if products is None else products.table.nbytes + 24 * products.pairs
        return self.threads.map(task, items, self.plan.tiles_at_once(buffers))

    def _row_blocks(self, band: list[_Piece]) -> Iterator[list[tuple]]:
        """For each piece, the truth and the scores of each block of rows."""
        for number, first, scores in band:
            rows = self.problem.rows(self.segments[number]).part(first, first + len(scores))
            yield [(rows.part(low, high), scores[low:high]) for low, high in cut_blocks(rows, self.loss.width)]

    def _residuals(
        self, places: list[tuple[int, int, int]], weights: Callable[[int], np.ndarray], sums: np.ndarray
    ) -> tuple[float, list[_Piece]]:
        """A band's loss and residuals. The transitions' gradient, and perhaps curvature, are added to `sums`."""
        band = [_Piece(at, low, aligned_zeros((high - low, self.loss.width), self.dtype)) for at, low, high in places]
        for number, run in enumerate(self._runs):
            products = self._products(run)
            packed = products.weights(weights(number))
            list(self._map(functools.partial(self._add_scores, products, packed), self._overlaps(run, band)))
            transitions = packed.transitions
            del products, packed

        def evaluate(block: tuple) -> tuple[float, np.ndarray]:
            own = np.zeros_like(sums)
            return self.loss.evaluate(block[1], block[0], transitions, own), own

        total = 0.0
        for blocks in self._row_blocks(band):
            for value, own in self._map(evaluate, blocks):
                total += value
                sums += own
        return total, band

    def evaluate(
        self, weights: Callable[[int], np.ndarray], orders: int, add: Callable[[int, int, np.ndarray, bool], None]
    ) -> float:
        """The loss, where run i has `weights(i)`.

        For each band, `add(run, order, sums, first)` gets its part of the gradient (order 0) and of the curvature (1).
        """
        total = 0.0
        for places in self._bands:
            links = np.zeros((orders, self.loss.transition_rows, self.loss.span))
            value, band = self._residuals(places, weights, links)
            total += value
            for order in range(orders):
                for blocks in self._row_blocks(band) if order else ():
                    list(self._map(lambda block: self.loss.curvature(block[1], block[0]), blocks))
                for number, run in enumerate(self._runs):
                    add(number, order, self._run_sums(run, band, order, links[order]), places is self._bands[0])
            del band
        return total

    def _run_sums(self, run: _Run, band: list[_Piece], order: int, links: np.ndarray) -> np.ndarray:
        products = self._products(run)
        wholes, task = (
            [np.zeros(len(own)) for own in products.places],
            functools.partial(self._gradient, products, order > 0),
        )
        for parts in self._map(task, self._overlaps(run, band), products):
            for whole, part in zip(wholes, parts, strict=True):
                whole += part
        wholes[-1], sums = links[:, : self.loss.outputs].ravel(), np.empty(products.pairs)
        for own, whole in zip(products.places, wholes, strict=True):
            sums[own] = whole
        return sums

    def begin_scan(self, weights: Callable[[int], np.ndarray]) -> None:
        self._scanned = weights
        self._scan = ColumnScan(self.segments, self.threads, self.plan.screened_room, self.loss.width)

    def end_scan(self) -> None:
        self._slabs: dict[int, list[Record]] = {}  # first position -> each segment's residuals
        vars(self).pop("_scan", None)
        vars(self).pop("_scanned", None)

    def candidates(self, columns: Columns, penalty: Penalty) -> Columns:
        return columns

    def gradient_block(self, keys: np.ndarray, first: int, floors: np.ndarray | None = None) -> np.ndarray:
        """The gradient of some columns for one slab of outputs, as `Shard.gradient_block` gives it."""
        starts = slab_starts(self.loss, keys[0])
        if first not in self._slabs:
            self._keep_residuals(range(first, starts.stop, SLAB))
        gradient = aligned_zeros((len(keys), min(SLAB, starts.stop - first)), self.dtype)
        self.bytes_read += self._scan.add_gradient(keys, self._slabs[first], floors, gradient)
        return gradient

    def _keep_residuals(self, firsts: range) -> None:
        """Write as many of these slabs to scratch as it may hold, one at least."""
        slab_bytes = sum(segment.rows for segment in self.segments) * SLAB * np.dtype(self.dtype).itemsize
        widths = {at: min(SLAB, firsts.stop - at) for at in firsts[: max(_SCANNED_BYTES // slab_bytes, 1)]}
        self._slabs = {}
        for at, width in widths.items():
            self._slabs[at] = [
                Record([np.zeros((own.rows, width), self.dtype)], self._scratch) for own in self.segments
            ]
        for places in self._bands:
            band = self._residuals(places, self._scanned, np.zeros((1, self.loss.transition_rows, self.loss.span)))[1]
            for (at, width), piece in itertools.product(widths.items(), band):
                part = np.ascontiguousarray(piece.scores[:, at : at + width])
                self._slabs[at][piece.segment].file.write(piece.first_row * part.strides[0], part.view(np.uint8))
            del band, piece
