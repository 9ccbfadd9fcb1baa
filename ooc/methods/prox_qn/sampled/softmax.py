"""Passes over the sample of every row's leaves."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from ooc.data.spill import Record, SpillBuffer
from ooc.losses.by_column import Packed
from ooc.methods.prox_qn.passes.runs import ColumnRuns
from ooc.methods.prox_qn.sampled.exact import Sample
from ooc.methods.prox_qn.sampled.sample import (
    SampleEntries,
    add_gradient,
    add_scores,
    list_entries,
    nodes_of,
    sampled_softmax,
)
from ooc.methods.prox_qn.sampled.shard import LeafShard, SampledRows
from ooc.methods.prox_qn.working_set import WorkingSet
from ooc.simd import LANES

_ENTRIES = 1 << 18  # in a record
_MOST_TASKS = 16


class SampledSoftmax:
    """The softmax over the shard's last sample, by the change in the weights of `working`, for unscaled values."""

    def __init__(self, shard: LeafShard, working: WorkingSet, spill: SpillBuffer) -> None:
        self.shard, self.pairs, self.spill = shard, len(working), spill
        self._parts: list[tuple[SampledRows, list[Record]]] = []
        for number, samples in itertools.groupby(shard.samples, lambda rows: rows.segment):
            with ColumnRuns(shard.segments[number : number + 1], working.keys, 1 << 62, self.spill) as whole:
                columns = whole.read(slice(0, len(working.keys)))
            self._parts += shard.map(functools.partial(self._list, working, columns), samples)
            shard.bytes_read += columns[1].nbytes + columns[2].nbytes
            del columns
        # Each task has sums of its own, so it needs many entries for a pair. The threads have no say in their number.
        sizes = np.cumsum([rows.record.size + sum(one.size for one in records) for rows, records in self._parts])
        self._bytes = int(sizes[-1])
        count = 2 * min(max(self._bytes // (128 * self.pairs + (1 << 20)), 1), _MOST_TASKS // 2)
        cuts = {0, *np.searchsorted(sizes, (np.arange(1, count) * self._bytes // count), "right").tolist(), len(sizes)}
        self._tasks = [self._parts[low:high] for low, high in itertools.pairwise(sorted(cuts))]

    def close(self) -> None:
        self.spill.clear()

    def _list(self, working: WorkingSet, columns: Packed, rows: SampledRows) -> tuple[SampledRows, list[Record]]:
        found = nodes_of(Sample(*rows.record.get()), self.shard.leaves)
        lookup, room = np.full(len(self.shard.leaves.low), -1, np.int32), _ENTRIES + len(found.nodes) + 1
        values = np.empty(room * bool(len(columns[2])), np.float32)
        out = SampleEntries(np.empty(room, np.uint32), np.empty(room, np.uint32), values)
        pairs, column, records = (working.indptr[:-1], working.indptr[1:], working.positions), 0, []
        while column < len(working.keys):
            column, count = list_entries(columns, pairs, rows.first_row, found, lookup, column, out)
            records.append(self.spill.put([array[:count].copy() for array in out]))
        return rows, records

    def _forward(self, change: np.ndarray, sample: Sample, records: list[Record]) -> tuple[float, np.ndarray]:
        steps, sums = np.zeros((2, len(sample.leaves) + LANES), change.dtype)
        for record in records:
            add_scores(*record.get(), change, steps)
        return sampled_softmax(sample, steps, sums), sums

    def _evaluate(self, change: np.ndarray, orders: int, parts: list) -> tuple[float, np.ndarray]:
        loss, out = 0.0, np.zeros((orders, self.pairs), change.dtype)
        for rows, records in parts:
            sample = Sample(*rows.record.get())
            own, sums = self._forward(change, sample, records)
            loss, inverses = loss + own, sums
            if orders > 1:
                counted = sample.weights > 0
                inverses = np.repeat(1 / sample.weights[counted], np.diff(sample.indptr)[counted]).astype(sums.dtype)
            for record in records:
                add_gradient(*record.get(), sums, inverses, out)
        return loss, out

    def evaluate(self, change: np.ndarray, curvature: bool) -> tuple[float, np.ndarray]:
        """The change in the loss, and an array whose rows are the gradient and, if asked for, the curvature."""
        task = functools.partial(self._evaluate, change.astype(self.shard.dtype), 1 + curvature)
        loss, sums = 0.0, np.zeros((1 + curvature, self.pairs))
        for own, out in self.shard.map(task, self._tasks):
            loss += own
            sums += out
        self.shard.bytes_read += self._bytes
        return loss, sums

    def residual_sums(self, change: np.ndarray) -> Iterator[np.ndarray]:
        """For each of the shard's samples, the residual's sum before each leaf."""
        change = change.astype(self.shard.dtype)
        self.shard.bytes_read += self._bytes
        return self.shard.map(
            lambda part: self._forward(change, Sample(*part[0].record.get()), part[1])[1], self._parts
        )
