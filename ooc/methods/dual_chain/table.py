"""The table of sums from which a chain's weights follow, and its passage to and from a model."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from ooc.data.rows import Columns
from ooc.data.spill import SpillArray
from ooc.methods.dual_chain.blocks import ChainLayout
from ooc.methods.dual_chain.steps import ChainSetting
from ooc.methods.start import locate_weights
from ooc.model.weights import WeightBlock
from ooc.simd import aligned_zeros
from ooc_ingest.base.keys import EDGE, TRANSITION

_RUN_CELLS = 1 << 18  # the most that are read at once
_SKIPPED_CELLS = 1 << 13  # fewer are read through sooner than passed over
_BLOCK_WEIGHTS = 1 << 17
TABLE_WORKING_BYTES = 16 * _RUN_CELLS + 64 * _BLOCK_WEIGHTS


class ChainTable:
    """[layout.size, span] numbers. Given a `folder`, they are in a file there."""

    def __init__(self, columns: Columns, layout: ChainLayout, dtype: type, folder: Path | None) -> None:
        self.columns, self.layout, self.in_memory = columns, layout, folder is None
        self.cells = SpillArray(layout.size * layout.span, dtype, folder)
        self.bytes_read = 0

    def ranges(self, first_rows: int = 0) -> list[tuple[int, int]]:
        """The cells in whole rows, a run at a time. The first run has at least `first_rows`."""
        size, span = self.layout.size, self.layout.span
        step = max(_RUN_CELLS // span, 1)
        return list(pairwise([0, *range(max(step, first_rows) * span, size * span, step * span), size * span]))

    def twin(self, folder: Path) -> SpillArray:
        """A file with room for the cells."""
        return SpillArray(self.layout.size * self.layout.span, self.cells.dtype, folder)

    def copy(self, source: SpillArray, target: SpillArray) -> None:
        for start, stop in self.ranges():
            target.write(start, source.read(start, stop))

    def take(self, rows: np.ndarray) -> np.ndarray:
        """A copy of some rows, which ascend unless the table is in memory."""
        span = self.layout.span
        found = aligned_zeros((len(rows), span), self.cells.dtype)
        for part, first, stop in self._runs(rows):
            run = self.cells.read(first * span, stop * span).reshape(-1, span)
            np.take(run, rows[part] - first, axis=0, out=found[part], mode="clip")
        return found

    def put(self, rows: np.ndarray, values: np.ndarray) -> None:
        span = self.layout.span
        for part, first, stop in self._runs(rows):
            with self.cells.edit(first * span, stop * span) as run:
                run.reshape(-1, span)[rows[part] - first] = values[part]

    def _runs(self, rows: np.ndarray) -> Iterator[tuple[slice, int, int]]:
        span = self.layout.span
        if self.in_memory:
            yield slice(None), 0, self.layout.size
        elif len(rows):
            apart = (np.diff(rows) > _SKIPPED_CELLS // span) | (np.diff(rows // max(_RUN_CELLS // span, 1)) > 0)
            for start, stop in pairwise([0, *(np.flatnonzero(apart) + 1).tolist(), len(rows)]):
                first, last = int(rows[start]), int(rows[stop - 1])
                self.bytes_read += (last + 1 - first) * span * self.cells.dtype.itemsize
                yield slice(start, stop), first, last + 1

    def weights(self, setting: ChainSetting) -> Iterator[WeightBlock]:
        """The weights, as a model holds them."""
        for ranks, keys, values in self._scaled_weights(setting):
            used = values != 0
            counts = np.count_nonzero(used, axis=1)
            if counts.any():
                outputs = np.broadcast_to(np.arange(used.shape[1], dtype=np.uint32), used.shape)[used]
                kept = values[used].astype(np.float64)
                if ranks is not None and isinstance(scale := self.columns.model_scale(ranks), np.ndarray):
                    kept *= np.repeat(scale, counts)
                yield WeightBlock(keys[counts > 0], np.append(0, np.cumsum(counts[counts > 0])), outputs, kept)

    def count_features(self, setting: ChainSetting) -> int:
        """The number of features with a weight that is not 0."""
        runs = (values for ranks, _, values in self._scaled_weights(setting) if ranks is not None)
        return sum(int(values.any(axis=1).sum()) for values in runs)

    def _scaled_weights(self, setting: ChainSetting) -> Iterator[tuple[np.ndarray | None, np.ndarray, np.ndarray]]:
        """Runs of features in key order: their ranks (None for the transitions), keys and [features, outputs]."""
        keys, labels = self.columns.keys, self.layout.labels
        on_pairs = int(keys.searchsorted(np.uint64(EDGE)))
        for first, last, each in ((0, on_pairs, 1), (on_pairs, len(keys), labels)):
            step = max(_BLOCK_WEIGHTS // (each * self.layout.span), 1)
            for start in range(first, last, step):
                ranks = np.arange(start, min(start + step, last))
                rows = self.layout.first_rows(self.columns.numbers[ranks])[:, None] + np.arange(each)
                yield ranks, keys[ranks], self._weights_at(rows.reshape(-1), setting).reshape(len(ranks), -1)
        if self.layout.links:
            rows = np.arange(labels)
            yield None, rows.astype(np.uint64) + np.uint64(TRANSITION), self._weights_at(rows, setting)

    def _weights_at(self, rows: np.ndarray, setting: ChainSetting) -> np.ndarray:
        if self.in_memory:
            sums = self.take(rows)
        else:
            ascending, places = np.unique(rows, return_inverse=True)
            sums = self.take(ascending)[places]
        if setting.l1:
            sums -= np.clip(sums, -setting.l1, setting.l1)
        return sums[:, : self.layout.labels] * setting.inverses.take(rows, mode="clip")[:, None]

    def load(self, weights: Iterable[WeightBlock], setting: ChainSetting) -> None:
        """Make the table give a model's weights, but for those of features that the store lacks."""
        for start, stop in self.ranges():
            with self.cells.edit(start, stop, keep=False) as cells:
                cells[:] = 0
        layout = self.layout
        for block, ranks, scale in locate_weights(weights, self.columns):
            firsts = np.full(len(ranks), -1)  # each feature's first row of the table
            firsts[ranks >= 0] = layout.first_rows(self.columns.numbers[ranks[ranks >= 0]])
            if layout.links:
                is_transition = block.keys >= TRANSITION
                firsts[is_transition] = block.keys[is_transition] - np.uint64(TRANSITION)
            height = int(block.outputs.max(initial=0)) // layout.labels + 1
            step = max(_BLOCK_WEIGHTS // (layout.span * height), 1)
            for start in range(0, len(ranks), step):
                part, indptr = slice(start, start + step), block.indptr[start : start + step + 1]
                features, entries = np.repeat(np.arange(len(indptr) - 1), np.diff(indptr)), slice(indptr[0], indptr[-1])
                dense = np.zeros((len(indptr) - 1, height * layout.labels))
                dense[features, block.outputs[entries]] = block.values[entries] / scale[part][features]
                known = firsts[part] >= 0
                rows = (firsts[part][known, None] + np.arange(height)).reshape(-1)
                self._set(rows, dense[known].reshape(-1, layout.labels), setting)

    def _set(self, rows: np.ndarray, weights: np.ndarray, setting: ChainSetting) -> None:
        """Rows whose weights are all 0 are passed over: they may belong to another feature."""
        used = np.flatnonzero(weights.any(axis=1))
        used = used[np.argsort(rows[used])]
        rows, weights, sums = rows[used], weights[used], np.zeros((len(used), self.layout.span), self.cells.dtype)
        inverses = setting.inverses.take(rows, mode="clip")[:, None]
        sums[:, : self.layout.labels] = weights / inverses + setting.l1 * np.sign(weights)
        self.put(rows, sums)
