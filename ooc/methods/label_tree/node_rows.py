"""The rows that reach a node, as the dual solver takes them, and their routing to its children."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ooc.data.packed_rows import (
    ENTRIES,
    HEAD,
    LABELS,
    EntryArrays,
    PackedRows,
    RowCounts,
    RowHeads,
    RowScaling,
    entry_arrays,
    entry_span,
    label_count,
    unpack,
)
from ooc.data.shuffled import RowFile, append_rows
from ooc.data.sparse_rows import RowLabels, SparseRows
from ooc.data.spill import SpillBuffer
from ooc.execution.threads import Threads
from ooc.methods.label_tree.node_columns import NodeColumns
from ooc.methods.label_tree.sorted_rows import RowRanges
from ooc.simd import LANES, unsigned_range
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.ranges import offsets_of

# The `size` of the most rows that are handled at once. It doesn't follow the budget, so that the model doesn't either.
BLOCK_SIZE = 1 << 21
_RANGES_A_BLOCK = 2048  # at most. Rows in shorter ranges are quicker to copy than to gather.
_SAMPLED_ROWS = 500
_FEW_BLOCKS = 2  # which are not worth sampling
_EVERY_ROW = np.empty(0, bool)

StoredBlock = RowFile | RowRanges
Block = PackedRows | StoredBlock


class NodeBlock(NamedTuple):
    """Rows over a node's columns. A row starts with the constant, and has only those labels that are under the node."""

    rows: SparseRows
    truth: RowLabels
    late: np.ndarray  # bool [rows]
    numbers: np.ndarray  # uint32 [rows]


class NodeRows:
    """Blocks of packed rows. The first `held` stay unpacked, as an only block does. The rest are unpacked at each pass.

    `threads` let a sweep unpack its next block meanwhile.
    """

    def __init__(
        self,
        blocks: Sequence[Block],
        columns: NodeColumns,
        scaling: RowScaling,
        held: int = 0,
        threads: Threads | None = None,
    ) -> None:
        self.blocks, self.columns = blocks, columns
        self._threads = threads or Threads(1)
        self.width = columns.count + 1  # the node's columns, and then the constant
        self._scaling = scaling._replace(constant=columns.count)
        self._held = 1 if len(blocks) == 1 else held
        self._unpacked: dict[int, NodeBlock] = {}
        self._reused: list[EntryArrays] = []

    def __len__(self) -> int:
        return len(self.blocks)

    def __iter__(self) -> Iterator[NodeBlock]:
        return map(self.block, range(len(self)))

    def for_fitting(self, held: int, threads: Threads | None) -> NodeRows:
        """The same rows for one task, since trees share their top node's."""
        self.columns.restore()
        return NodeRows(self.blocks, self.columns, self._scaling, held, threads)

    def block(self, number: int, wanted: np.ndarray = _EVERY_ROW, into: EntryArrays | None = None) -> NodeBlock:
        """Rows that aren't `wanted` may have no entries."""
        if number in self._unpacked:
            return self._unpacked[number]
        is_held = number < self._held
        if is_held:
            wanted, into = _EVERY_ROW, None
        rows, truth, _, late, numbers = unpack(self.blocks[number].read(), self._scaling, 0, wanted, into)
        self.columns.renumber(rows)
        block = NodeBlock(rows._replace(shared=self.width), truth, late, numbers)
        if is_held:
            self._unpacked[number] = block
        return block

    def swept(
        self, order: list[int], wanted_of: Callable[[int], np.ndarray]
    ) -> Generator[tuple[np.ndarray, NodeBlock], None, None]:
        """For each block in turn, which rows are wanted and the block, which lasts only until the next is asked for.

        Arrays are reused, since large ones of slightly different sizes would leave many holes in the heap.
        """

        def load(turn: tuple[int, EntryArrays]) -> tuple[np.ndarray, NodeBlock]:
            number, arrays = turn
            wanted = wanted_of(number)
            return wanted, self.block(number, wanted, arrays)

        if not self._reused:
            counts = [block.counts for block in self.blocks]
            self._reused = [entry_arrays(counts, self._scaling) for _ in range(min(self._threads.count, 2))]
        return self._threads.map_ahead(load, zip(order, cycle(self._reused)))

    def release(self) -> None:
        """Let go of all that has been unpacked."""
        self._unpacked, self._reused = {}, []

    @cached_property
    def sample(self) -> NodeBlock:
        """Some of the rows, which tell the solver their usual length and weight."""
        if len(self) == 1:
            return self.block(0)
        heads = max(self.blocks, key=lambda block: block.counts.rows).read().heads()
        some = heads.take(slice(None, None, len(heads.starts) // _SAMPLED_ROWS + 1))
        return NodeRows([some], self.columns, self._scaling).block(0)

    @contextmanager
    def reduced(
        self, chances: np.ndarray, columns: int, random: np.random.Generator, scratch: Path | None
    ) -> Iterator[NodeRows]:
        """A sample, over the most frequent columns. Each label keeps each of its rows with its own chance."""
        if scratch is None or len(self) <= _FEW_BLOCKS:
            is_narrow = self.columns.count <= columns
            yield self if is_narrow else NodeRows(self.blocks, self.columns.most_frequent(columns), self._scaling)
            return
        files: list[RowFile] = []
        try:
            for block in self.blocks:
                heads = block.read().heads()
                indptr, places = heads.labels()
                is_drawn = random.random(len(places)) < chances[heads.words[places]]
                kept = np.flatnonzero(np.diff(offsets_of(is_drawn)[indptr]))
                append_rows(files, heads.take(kept), SpillBuffer(scratch, 0), BLOCK_SIZE)
            yield NodeRows(files or self.blocks[:1], self.columns.most_frequent(columns), self._scaling)
        finally:
            for file in files:
                file.delete()


class Router:
    """Takes from a block of a node's rows those of each child. `child_of` gives the child that a label is under."""

    def __init__(self, block: PackedRows, child_of: np.ndarray, children: int) -> None:
        self._heads = block.heads()
        label_indptr, self._label_places = self._heads.labels()
        labels = self._heads.words[self._label_places].view(np.int32)
        self._truth = truth_bits(label_indptr, labels, child_of, children)
        self._label_indptr, self._label_children = label_indptr, child_of[labels]

    def rows_of(self, child: int) -> PackedRows:
        """The rows with a label under the child, without their other labels."""
        starts = self._heads.starts
        picked = self._picked(child)
        words = np.empty(int((starts[picked + 1] - starts[picked]).sum()), np.uint32)
        size, nonzeros, labels = _copy_rows(self._heads, picked, self._label_indptr, self._label_children, child, words)
        words.resize(size, refcheck=False)
        return PackedRows(words, RowCounts(len(picked), nonzeros, labels))

    def add_rows(self, child: int, source: Block, blocks: list[Any], buffer: SpillBuffer) -> None:
        """Add the child's rows to its `blocks`. They stay where they are, if they lie in long ranges of the `source`.

        The first rows that a child gets settle that, since each block is a fair sample.
        """
        if isinstance(source, RowRanges) and not (blocks and isinstance(blocks[0], RowFile)):
            ranges = source.take(self._heads, self._picked(child))
            if not ranges.counts.rows:
                return
            if blocks and blocks[-1].counts.size + ranges.counts.size <= BLOCK_SIZE:
                blocks[-1] = blocks[-1].joined(ranges)
                return
            if blocks or len(ranges.starts) * BLOCK_SIZE <= _RANGES_A_BLOCK * ranges.counts.size:
                blocks.append(ranges)
                return
        append_rows(blocks, self.rows_of(child), buffer, BLOCK_SIZE)

    def _picked(self, child: int) -> np.ndarray:
        return np.flatnonzero(self._truth[child // LANES] & (1 << child % LANES))


def truth_bits(label_indptr: np.ndarray, labels: np.ndarray, child_of: np.ndarray, children: int) -> np.ndarray:
    """uint16 [groups of 16 children, rows]: a bit for each child under which the row has a label."""
    bits = np.zeros((-(-children // LANES), len(label_indptr) - 1), np.uint16)
    _set_bits(label_indptr, labels, child_of, bits)
    return bits


@lean_kernel
def _set_bits(label_indptr: np.ndarray, labels: np.ndarray, child_of: np.ndarray, bits: np.ndarray) -> None:
    for row in range(bits.shape[1]):
        for entry in unsigned_range(label_indptr[row], label_indptr[row + 1]):
            child = child_of[labels[entry]]
            bits[child // LANES, row] |= 1 << child % LANES


@lean_kernel
def _copy_rows(
    heads: RowHeads, picked: np.ndarray, label_indptr: np.ndarray, children: np.ndarray, child: int, out: np.ndarray
) -> tuple[int, int, int]:
    """`children` has the child of each of the rows' labels. Returns the words, non-zeros and labels written."""
    words = heads.words
    size = nonzeros = labels = 0
    for row in picked:
        start, count, kept = heads.starts[row], label_count(words, heads.starts[row]), 0
        for at in range(HEAD):
            out[size + at] = words[start + at]
        for at in range(count):
            if children[label_indptr[row] + at] == child:
                out[size + HEAD + kept] = words[start + HEAD + at]
                kept += 1
        out[size + LABELS] -= count - kept
        first, stop = entry_span(words, start)
        source, target = words[first:], out[size + HEAD + kept :]
        for at in range(stop - first):
            target[at] = source[at]
        size += HEAD + kept + stop - first
        nonzeros, labels = nonzeros + words[start + ENTRIES], labels + kept
    return size, nonzeros, labels
