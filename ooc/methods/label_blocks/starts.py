"""A model's weights, sorted into the blocks of labels that start from them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ooc.data.rows import Columns
from ooc.data.spill import SpillArray, SpillBuffer
from ooc.methods.dual_cd.solver import entry_type
from ooc.methods.start import locate_weights
from ooc.model.weights import WeightBlock
from ooc_ingest.base.jit import lean_kernel


class BlockStarts:
    """Weights of the scaled problem, by column of the table. Those of singletons follow from the others."""

    def __init__(
        self,
        weights: Iterable[WeightBlock],
        columns: Columns,
        blocks: list[np.ndarray],
        outputs: int,
        spill: SpillBuffer,
    ) -> None:
        self._type, self._runs = entry_type(columns.scale.dtype), list[tuple[SpillArray, np.ndarray]]()
        self._block_of = np.full(outputs, -1, np.int32)
        self.counts = np.zeros(len(blocks), np.int64)
        for number, labels in enumerate(blocks):
            self._block_of[labels] = number
        for given, ranks, scale in locate_weights(weights, columns):
            numbers = columns.numbers[ranks].astype(np.int64)
            numbers[(ranks < 0) | (numbers >= columns.shared)] = -1
            entries, starts = np.empty(len(given.values), self._type), np.zeros(len(blocks) + 2, np.int64)
            arrays = (np.require(array, None, ("C", "A", "W")) for array in (given.indptr, given.outputs, given.values))
            _sort_by_block(*arrays, numbers, scale, self._block_of, starts, entries)
            if size := int(starts[-1]) * self._type.itemsize:
                self._runs.append((spill.array(size, np.uint8), starts[:-1].astype(np.int32)))
                self._runs[-1][0].write(0, entries.view(np.uint8)[:size])
                self.counts += np.diff(starts[:-1])

    def count(self, labels: np.ndarray) -> int:
        return int(self.counts[self._block_of[labels[0]]])

    def of(self, labels: np.ndarray) -> Iterable[np.ndarray]:
        """A block's runs of entries, which are read again each time that they are iterated."""
        return _Runs(self._runs, int(self._block_of[labels[0]]), self._type)


@dataclass(frozen=True)
class _Runs:
    runs: list[tuple[SpillArray, np.ndarray]]  # the bytes of entries, and where each block's start
    block: int
    entry: np.dtype

    def __iter__(self) -> Iterator[np.ndarray]:
        size = self.entry.itemsize
        for data, starts in self.runs:
            first, last = starts[self.block : self.block + 2].tolist()
            if first < last:
                yield data.read(first * size, last * size).view(self.entry)


@lean_kernel
def _sort_by_block(
    indptr: np.ndarray,
    outputs: np.ndarray,
    values: np.ndarray,
    numbers: np.ndarray,
    scale: np.ndarray,
    block_of: np.ndarray,
    starts: np.ndarray,
    entries: np.ndarray,
) -> None:
    """A counting sort. Block b's entries end up from starts[b] to starts[b + 1]."""
    for placing in range(2):
        for feature in range(len(numbers)):
            for at in range(indptr[feature], indptr[feature + 1] if numbers[feature] >= 0 else 0):
                block = block_of[outputs[at]]
                if block >= 0:
                    if placing:
                        entry = entries[starts[block + 1]]
                        entry.column, entry.output = numbers[feature], outputs[at]
                        entry.value = values[at] / scale[feature]
                    starts[block + 2 - placing] += 1
        for block in range(2, 0 if placing else len(starts)):
            starts[block] += starts[block - 1]


def entries_by_rank(
    weights: Iterable[WeightBlock], columns: Columns, wanted: np.ndarray, prune: float
) -> Iterator[np.ndarray]:
    """A model's weights for the outputs in the mask `wanted`, as runs that FinishedWeights takes."""
    for given, ranks, scale in locate_weights(weights, columns):
        sizes = np.diff(given.indptr)
        values = given.values / np.repeat(scale, sizes)
        kept = np.repeat(ranks >= 0, sizes) & wanted[given.outputs] & (np.abs(values) > prune)
        if kept.any():
            entries = np.empty(np.count_nonzero(kept), entry_type(columns.scale.dtype))
            entries["column"] = np.repeat(ranks, sizes)[kept]
            entries["output"] = given.outputs[kept]
            entries["value"] = values[kept]
            yield entries
