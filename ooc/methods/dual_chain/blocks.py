"""A store's sequences as shuffled blocks, in the form that the chain's dual steps take."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ooc.data.rows import Columns, LabelledRows
from ooc.methods.dual_chain.steps import SequenceBlock
from ooc.simd import unsigned_range
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.keys import EDGE
from ooc_ingest.base.ranges import offsets_of


class ChainLayout(NamedTuple):
    """The rows of the weights' table: the transitions, and then the columns.

    A feature on label pairs has a row for each previous label.
    """

    labels: int
    span: int
    links: int  # rows of transitions
    depth: int  # rows that an item has in a sequence's table
    size: int
    firsts: np.ndarray  # uint32 [columns + 1]: each column's first row. Empty if each has just one

    @classmethod
    def of(cls, columns: Columns, labels: int, span: int, links: int) -> ChainLayout:
        on_pairs = columns.numbers[columns.keys.searchsorted(np.uint64(EDGE)) :]
        if not len(on_pairs):
            return cls(labels, span, links, 1, links + len(columns.keys), np.empty(0, np.uint32))
        firsts = np.ones(len(columns.keys) + 1, np.uint32)
        firsts[0], firsts[1:][on_pairs] = links, labels
        np.cumsum(firsts, out=firsts)
        return cls(labels, span, links, 1 + labels, int(firsts[-1]), firsts)

    def first_rows(self, columns: np.ndarray) -> np.ndarray:
        return self.firsts[columns].astype(np.int64) if len(self.firsts) else columns.astype(np.int64) + self.links


class SequenceSizes(NamedTuple):
    """The number of items, table rows and entries in each sequence."""

    items: np.ndarray
    rows: np.ndarray
    entries: np.ndarray

    @classmethod
    def of(cls, source: LabelledRows, layout: ChainLayout) -> SequenceSizes:
        items, bounds = np.diff(source.sequence_indptr), source.rows.indptr[source.sequence_indptr]
        entries = np.diff(bounds) + layout.links
        if len(layout.firsts):
            _count_pair_entries(source.rows.columns, bounds, layout.firsts, entries)
        return cls(items, items * layout.depth + layout.links, entries)

    def in_block(self, span: int, itemsize: int) -> np.ndarray:
        """The most bytes that each takes in a block, with its duals."""
        return self.entries * (8 + itemsize) + self.rows * (12 + span * itemsize) + 64


def shuffled_blocks(
    source: LabelledRows,
    layout: ChainLayout,
    sizes: SequenceSizes,
    block_bytes: int,
    random: np.random.Generator,
    usage: np.ndarray,
) -> Iterator[SequenceBlock]:
    """Deal out the sequences whose weight isn't 0.

    `usage` [the table's first rows, 2] gains the count of their values, and the weighted sum of their squares.
    """
    weights, dtype = source.truth.weights[source.sequence_indptr[:-1]], source.rows.values.dtype
    order = random.permutation(np.flatnonzero(weights > 0))
    if not len(order):
        return
    ends = np.cumsum(sizes.in_block(layout.span, dtype.itemsize)[order])
    numbers = (ends - 1) * -(-ends[-1] // block_bytes) // ends[-1]
    for first, stop in pairwise([0, *(np.flatnonzero(np.diff(numbers)) + 1), len(order)]):
        yield block_of(source, layout, sizes, order[first:stop], usage)


def block_of(
    source: LabelledRows, layout: ChainLayout, sizes: SequenceSizes, chosen: np.ndarray, usage: np.ndarray
) -> SequenceBlock:
    """The sequences `chosen`, in that order."""
    rows, starts, dtype = source.rows, source.sequence_indptr, source.rows.values.dtype
    item_indptr, row_indptr = offsets_of(sizes.items[chosen]), offsets_of(sizes.rows[chosen])
    size = int(sizes.entries[chosen].sum())
    items = np.repeat(starts[chosen] - item_indptr[:-1], sizes.items[chosen]) + np.arange(item_indptr[-1])
    block = SequenceBlock(
        item_indptr=item_indptr,
        row_indptr=row_indptr,
        column_indptr=np.zeros(len(chosen) + 1, np.int64),
        indptr=np.zeros(row_indptr[-1] + 1, np.int64),
        slots=np.empty(size, np.uint32),
        values=np.empty(size, dtype),
        columns=np.empty(size, np.uint32),
        truth=source.truth.labels[items],
        weights=source.truth.weights[starts[chosen]].astype(np.float64),
    )
    _copy_entries(rows.indptr, rows.columns, rows.values, items, layout, block)
    seen = np.zeros(2 << int(sizes.entries[chosen].max()).bit_length(), np.uint32)
    _number_slots(block, layout.links, seen, usage)
    values = np.empty(0, dtype) if (block.values == 1).all() else block.values
    return block._replace(values=values, columns=block.columns[: block.column_indptr[-1]].copy())


@lean_kernel
def _count_pair_entries(columns: np.ndarray, bounds: np.ndarray, firsts: np.ndarray, entries: np.ndarray) -> None:
    for sequence in range(len(entries)):
        for at in range(bounds[sequence], bounds[sequence + 1]):
            entries[sequence] += np.int64(firsts[columns[at] + 1]) - np.int64(firsts[columns[at]]) - 1


@lean_kernel
def _copy_entries(
    indptr: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    items: np.ndarray,
    layout: ChainLayout,
    block: SequenceBlock,
) -> None:
    """Fill the block's rows. Each slot is, for now, a row of the weights' table."""
    firsts, slots, copied, row, at = layout.firsts, block.slots, block.values, 0, np.uint64(0)
    for sequence in range(len(block.weights)):
        for number in range(block.item_indptr[sequence], block.item_indptr[sequence + 1]):
            item = items[number]
            for level in range(layout.depth):
                for entry in unsigned_range(indptr[item], indptr[item + 1]):
                    column = np.int64(columns[entry])
                    first = column + layout.links
                    if len(firsts):
                        first = np.int64(firsts[column])
                        if (firsts[column + 1] > first + 1) != (level > 0):
                            continue
                    slots[at], copied[at] = first + max(level - 1, 0), values[entry]
                    at += np.uint64(1)
                row += 1
                block.indptr[row] = at
        for link in range(layout.links):
            slots[at], copied[at] = link, 1
            row, at = row + 1, at + np.uint64(1)
            block.indptr[row] = at


@lean_kernel
def _number_slots(block: SequenceBlock, links: int, seen: np.ndarray, usage: np.ndarray) -> None:
    """List each sequence's distinct columns. `seen` is a hash table of places in that list, plus 1."""
    slots, columns, mask, used = block.slots, block.columns, np.uint64(len(seen) - 1), 0
    for sequence in range(len(block.weights)):
        first, weight = used, block.weights[sequence]
        first_row, stop_row = block.row_indptr[sequence], block.row_indptr[sequence + 1]
        for entry in unsigned_range(block.indptr[first_row], block.indptr[stop_row]):
            column = slots[entry]
            place = (np.uint64(column) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)) & mask
            while seen[place] > first and columns[np.uint64(seen[place] - 1)] != column:
                place = (place + np.uint64(1)) & mask
            if seen[place] <= first:
                columns[np.uint64(used)] = column
                used += 1
                seen[place] = used
            slots[entry] = np.int64(seen[place]) - 1 - first
            if links <= column < len(usage):
                usage[column, 0] += 1
                usage[column, 1] += weight * block.values[entry] * block.values[entry]
        block.column_indptr[sequence + 1] = used
        for item in range(block.item_indptr[sequence], block.item_indptr[sequence + 1] - 1 if links else 0):
            usage[block.truth[item], 0] += 1
            usage[block.truth[item], 1] += weight
