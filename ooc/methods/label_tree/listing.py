"""Listing a node's larger weights, and its duals, as the entries that `encode_runs` takes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import pairwise, starmap
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ooc import simd
from ooc.data.sparse_rows import SparseRows, soft_threshold
from ooc.data.spill import Record
from ooc.methods.dual_cd.passes import BlockWeights
from ooc.model.nodes import VALUE_BITS, NodeBytes, encode_runs
from ooc.simd import LANES, unsigned_range
from ooc_ingest.base.jit import helper, lean_kernel
from ooc_ingest.base.prefetch import prefetch

_LANE_BITS = 2 ** np.arange(LANES, dtype=np.float32)
_LEAST_DUAL = 0.2  # of the least weight. A smaller dual adds far less to any weight than pruning takes.
_PIECE = 1 << 18  # entries that are listed at a time
_SORTED_AT_ONCE, _SAMPLED_EVERY = 1 << 20, 64


class TooManyWeightsError(Exception):
    """A node has more weights than there is room to encode."""


class Pruning(NamedTuple):
    """Which weights are listed, and how. The arrays have a value for each of all the columns, by their numbers."""

    ranks: np.ndarray  # uint32: a column's place among the keys
    wanted: np.ndarray  # bool; empty for every column
    scale: np.ndarray  # float32, which is folded into the weights; empty for ones
    least: float  # only larger weights are kept


class Entries:
    """Gathers up to `room` entries. Given a `folder`, it keeps all but the first `held` in files there."""

    def __init__(self, room: float, folder: Path | None = None, held: int = 0) -> None:
        self._room, self._folder, self._held = room, folder, held
        self._pieces: list[Record] = []
        self._count = 0

    def add(self, entries: np.ndarray) -> None:
        self._count += len(entries)
        if self._count > self._room:
            raise TooManyWeightsError
        self._pieces.append(Record([entries], self._folder if self._count > self._held else None))

    def add_table(self, block: BlockWeights, numbers: np.ndarray, pruning: Pruning, first_child: int) -> None:
        """The weights of a group of children on the node's columns, which have `numbers` among all."""
        entries, column = np.empty(min(_PIECE, LANES * len(numbers)) + LANES, np.uint64), 0
        while column < len(numbers):
            column, count = _list_table(block, numbers, pruning, first_child, column, entries)
            self.add(entries[:count].copy())

    def add_singletons(
        self, block: BlockWeights, rows: SparseRows, duals: np.ndarray, pruning: Pruning, first_child: int
    ) -> None:
        """A singleton's weight is its value times its row's dual."""
        longest = int((rows.indptr[1:] - rows.ends).max(initial=0))
        entries, row = np.empty(_PIECE + LANES * longest, np.uint64), 0
        while longest and row < len(rows.ends):
            row, count = _list_singletons(block, rows, duals, pruning, first_child, row, entries)
            self.add(entries[:count].copy())

    def add_duals(self, duals: np.ndarray, row_numbers: np.ndarray, pruning: Pruning, first_child: int) -> None:
        """`duals` is [rows, width]. An entry's column is its row's number."""
        rows, lanes = np.divmod(np.flatnonzero(np.abs(duals) > _LEAST_DUAL * pruning.least), duals.shape[1])
        bits = (duals[rows, lanes].view(np.uint32) + np.uint32(0x80)) & np.uint32(VALUE_BITS)
        self.add(row_numbers[rows].astype(np.uint64) << np.uint64(32) | bits | (first_child + lanes).view(np.uint64))

    def encoded(self) -> NodeBytes:
        """All of them, which it then lets go. Many are sorted a range of columns at a time, in half the memory."""
        node = encode_runs(self._sorted_runs(), self._count)
        self._pieces.clear()
        return node

    def _sorted_runs(self) -> Iterator[np.ndarray]:
        runs: Iterable[Iterable[np.ndarray]] = [self._arrays()]
        if self._count > _SORTED_AT_ONCE:
            sample = np.sort(np.concatenate([piece[::_SAMPLED_EVERY] >> np.uint64(32) for piece in self._arrays()]))
            starts = np.unique(np.append(np.uint64(0), sample[:: _SORTED_AT_ONCE // _SAMPLED_EVERY])) << np.uint64(32)
            runs = starmap(self._between, pairwise([*starts, np.iinfo(np.uint64).max]))
        for pieces in runs:
            run = np.concatenate([np.empty(0, np.uint64), *pieces])
            run.sort()
            yield run

    def _between(self, low: int, high: int) -> Iterator[np.ndarray]:
        return (piece[(piece >= low) & (piece < high)] for piece in self._arrays())

    def _arrays(self) -> Iterator[np.ndarray]:
        return (piece.get()[0] for piece in self._pieces)


def constant_weights(block: BlockWeights, children: int) -> np.ndarray:
    """The biases of a group's first `children`."""
    sums = block.table[block.constant * block.width :][:children]
    return np.sign(sums) * np.maximum(np.abs(sums) - block.threshold, 0)


@helper
def _add_entries(
    weights: simd.Vector,
    number: int,
    pruning: Pruning,
    first_child: int,
    spare: np.ndarray,
    entries: np.ndarray,
    count: int,
) -> int:
    kept = simd.where_positive(simd.absolute(weights) - pruning.least, simd.load(_LANE_BITS, 0), 0.0)
    lanes = np.int64(simd.total(kept))
    if not lanes:
        return count
    simd.store(spare, 0, weights * pruning.scale[number] if len(pruning.scale) else weights)
    column = np.int64(pruning.ranks[number]) << 32
    while lanes:
        lane = (np.int64(np.float32(lanes & -lanes).view(np.uint32)) >> 23) - 127  # the lowest bit's exponent
        bits = (np.int64(np.float32(spare[lane]).view(np.uint32)) + 0x80) & VALUE_BITS
        entries[np.uint64(count)] = column | bits | (first_child + lane)
        count, lanes = count + 1, lanes & (lanes - 1)
    return count


@lean_kernel
def _list_table(
    block: BlockWeights, numbers: np.ndarray, pruning: Pruning, first_child: int, first: int, entries: np.ndarray
) -> tuple[int, int]:
    """List from the column `first` until the entries are full. Returns the next column, and the entries' count."""
    live, count = simd.load(block.live, 0), 0
    for column in range(first, len(numbers)):
        if count + LANES > len(entries):
            return column, count
        prefetch(pruning.ranks, np.int64(numbers[min(column + 16, len(numbers) - 1)]))
        if not len(pruning.wanted) or pruning.wanted[numbers[column]]:
            weights = soft_threshold(simd.load(block.table, column * block.width), block.threshold) * live
            count = _add_entries(weights, numbers[column], pruning, first_child, block.scores, entries, count)
    return len(numbers), count


@lean_kernel
def _list_singletons(
    block: BlockWeights,
    rows: SparseRows,
    duals: np.ndarray,
    pruning: Pruning,
    first_child: int,
    first: int,
    entries: np.ndarray,
) -> tuple[int, int]:
    """As `_list_table`, from the row `first`."""
    live, count = simd.load(block.live, 0), 0
    for row in range(first, len(rows.ends)):
        if count + LANES * (rows.indptr[row + 1] - rows.ends[row]) > len(entries):
            return row, count
        own = simd.load(duals, row * block.width) * live * (1 / block.l2)
        largest = simd.largest(simd.absolute(own))
        if largest * largest * rows.squares[row, 1] <= pruning.least * pruning.least:
            continue
        for at in unsigned_range(rows.ends[row], rows.indptr[row + 1]):
            number, value = rows.columns[at], rows.values[at]
            if abs(value) * largest > pruning.least and (not len(pruning.wanted) or pruning.wanted[number]):
                count = _add_entries(own * value, number, pruning, first_child, block.scores, entries, count)
    return len(rows.ends), count
