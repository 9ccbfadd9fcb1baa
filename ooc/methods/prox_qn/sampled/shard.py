"""The exact passes over a store's rows. Each evaluation also draws a sample of every row's leaves."""

import functools
from collections.abc import Callable, Generator, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ooc.data.problem import Problem
from ooc.data.spill import Record, SpillBuffer
from ooc.execution.threads import Item, Result, Threads
from ooc.methods.prox_qn.passes.pack import Tile, pack_segment
from ooc.methods.prox_qn.plan import Plan
from ooc.methods.prox_qn.sampled.exact import MOST_DRAWS, LeafWeights, Sample, evaluate_rows, node_residuals
from ooc.methods.prox_qn.sampled.leaves import Leaves
from ooc.methods.prox_qn.sampled.plan import SampledPlan
from ooc.methods.prox_qn.sampled.products import LeafProducts, leaf_layout
from ooc.methods.prox_qn.sampled.sample import SAMPLE_LEAVES
from ooc.methods.prox_qn.working_set import WorkingSet
from ooc_ingest.store.segment import Segment

_DRAWS = 8  # for a row, on average


class SampledRows(NamedTuple):
    segment: int
    first_row: int  # in the segment
    record: Record  # a Sample


class LeafShard:
    """Evaluates the exact loss, and draws the samples.

    Weights and gradients here are for unscaled values. `bytes_read` is a running total.
    """

    def __init__(
        self, segments: Sequence[Segment], problem: Problem, plan: Plan, threads: Threads, scratch: Path, dtype: type
    ) -> None:
        self.segments, self.problem, self.threads, self.dtype = segments, problem, threads, dtype
        assert problem.loss.parents is not None
        self.leaves, self.bytes_read = Leaves.of(problem.loss.parents), 0
        self.first_rows = np.cumsum([0, *(segment.rows for segment in segments)]).tolist()
        self.plan = SampledPlan(plan, self.first_rows[-1])
        self.samples: list[SampledRows] = []
        self.spill = SpillBuffer(scratch, 0)
        self._tiles: list[Tile] = []
        self._log_partitions = np.zeros(self.first_rows[-1])
        self._spacing, self._evaluations = 1 / _DRAWS, 0

    def close(self) -> None:
        self.spill.clear()
        self._tiles, self.samples = [], []

    def select(self, working: WorkingSet) -> None:
        self.close()
        self.spill.room = self.plan.spare(len(working)) // 3
        self._layout = leaf_layout(working, self.leaves)
        for number, segment in enumerate(self.segments):
            rows, loss = self.problem.rows(segment), self.problem.loss
            self._tiles += pack_segment(
                number, segment, rows, self._layout, loss, len(working), self.spill, self.threads
            )
        self.bytes_read += self._column_bytes
        self.narrow(working)

    def narrow(self, working: WorkingSet) -> None:
        self._working = working

    @property
    def _column_bytes(self) -> int:
        return sum(tile.column_bytes for tile in self._tiles)

    def evaluate(self, w: np.ndarray) -> tuple[float, np.ndarray]:
        for rows in self.samples:
            self.spill.drop(rows.record)
        products = LeafProducts(self._working, self._layout, self.leaves, (0, len(self.leaves.node)), self.dtype)
        sums, totals, self.samples = products.zero_sums(np.float64), np.zeros(3), []
        self._evaluations += 1
        task = functools.partial(self._evaluate_tile, products, products.weights(w))
        for own_totals, own, samples in self.map(task, self._tiles):
            totals += own_totals
            np.add(sums.table, own.table, out=sums.table)
            np.add(sums.lists.values, own.lists.values, out=sums.lists.values)
            self.samples += samples
        loss, wrong, rows_counted = totals
        self._spacing = max(wrong / max(rows_counted, 1), 1e-6) / _DRAWS
        self.bytes_read += self._column_bytes
        return float(loss), products.gradient(sums)

    def map(self, task: Callable[[Item], Result], items: Iterable[Item]) -> Generator[Result, None, None]:
        """Run a task on each item, on as many threads as have room."""
        return self.threads.map(task, items, self.plan.at_once(len(self._working)))

    def _evaluate_tile(
        self, products: LeafProducts, weights: LeafWeights, tile: Tile
    ) -> tuple[np.ndarray, LeafWeights, list[SampledRows]]:
        (indptr, slots, values), truth, row_weights, log_partitions = self._rows(tile)
        starts = np.random.default_rng([self._evaluations, tile.segment, tile.first_row]).random(len(truth))
        model, buffers = (products.row, weights, self._spacing), products.buffers()
        sums, samples, totals = products.zero_sums(self.dtype), [], np.array([0.0, 0.0, np.count_nonzero(row_weights)])
        room, row = min(SAMPLE_LEAVES, (MOST_DRAWS + 1) * len(truth) + 1), 0
        while row < len(truth):
            ends, places = np.zeros((2, len(truth) - row + 1), np.uint32)
            shares: np.ndarray = np.empty((2, room), self.dtype)
            drawn = Sample(ends, places, row_weights[row:], np.empty(room, np.int32), shares[0], shares[1])
            rest, out = (indptr[2 * row :], slots, values), (sums, drawn, log_partitions[row:])
            done, *found = evaluate_rows(rest, truth[row:], model, buffers, starts[row:], out)
            totals[:2] += found
            sizes = done + 1, done, done, *[drawn.indptr[done]] * 3
            record = self.spill.put([array[:end].copy() for array, end in zip(drawn, sizes, strict=True)])
            samples.append(SampledRows(tile.segment, tile.first_row + row, record))
            row += done
        return totals, sums, samples

    def _rows(self, tile: Tile) -> tuple[tuple, np.ndarray, np.ndarray, np.ndarray]:
        """A tile's columns, true leaves, weights and log Z."""
        (rows, (columns, *_)), first = tile.get(), self.first_rows[tile.segment] + tile.first_row
        log_partitions = self._log_partitions[first : first + len(rows.weights)]
        return tuple(columns[:3]), self.leaves.low[rows.truth], rows.weights, log_partitions

    def fill_residuals(self, w: np.ndarray, nodes: np.ndarray, slabs: np.ndarray, peaks: np.ndarray) -> None:
        """As `node_residuals`, for `nodes` [slab, node], where -1 is none. `w` must be the last point evaluated."""
        low, high = self.leaves.low[nodes], self.leaves.high[nodes]
        first, stop = int(low[nodes >= 0].min()), int(high[nodes >= 0].max())
        products = LeafProducts(self._working, self._layout, self.leaves, (first, stop), self.dtype)
        cells = (products.row.cells[np.where(nodes >= 0, ends - first, 0)] for ends in (low, high))
        model = products.row, products.weights(w), *cells

        def fill(tile: Tile) -> None:
            columns, truth, *rest = self._rows(tile)
            at = self.first_rows[tile.segment] + tile.first_row
            node_residuals(columns, (truth - first, *rest), model, products.buffers(), at, (slabs, peaks))

        list(self.map(fill, self._tiles))
        self.bytes_read += self._column_bytes
