"""A node's rows over columns of its own, as the dual solver takes them, and their routing to its children.

Most of a node's features occur in just one of its rows. The solver needs no column for such a singleton, so it keeps
the store's number, at the end of its row.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ooc.data.sparse_rows import SparseRows
from ooc.data.spill import Record, SpillBuffer
from ooc.methods.label_tree.routing import RoutedRows, truth_bits
from ooc.simd import LANES, unsigned_range
from ooc_ingest.base.jit import lean_kernel

LEFT_OUT = 1 << 31  # added to the store's number of a repeated feature for which the node has no room
_ONCE, _NO_ROOM = 1, -1  # marks of a feature. Any other is 0 if it is unseen, or 1 + its column.


class NodeBlock(NamedTuple):
    """The arrays of SparseRows, and then the rest of RoutedRows. Each row starts with column 0, the constant."""

    indptr: np.ndarray
    ends: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    squares: np.ndarray
    label_indptr: np.ndarray
    labels: np.ndarray
    weights: np.ndarray
    calibrating: np.ndarray

    def matrix(self, columns: int) -> SparseRows:
        return SparseRows(self.indptr, self.ends, self.columns, self.values, self.squares, columns)


class NodeRows:
    """`marks` is int32 zeros, one for each of the store's columns, and is left so. `blocks` is read twice.

    Without `singletons`, every feature gets a column. With a `buffer`, blocks are kept there.
    """

    def __init__(
        self,
        blocks: Callable[[], Iterable[RoutedRows]],
        marks: np.ndarray,
        most_columns: int,
        singletons: bool,
        buffer: SpillBuffer | None,
    ) -> None:
        ids, count, entries = np.zeros(1, np.uint32), 1, 0
        for rows in blocks():
            entries += len(rows.columns)
            ids, earlier = np.empty(min(entries + 2, len(marks) + 2, most_columns), np.uint32), ids
            ids[:count] = earlier[:count]
            count = _number_columns(rows.columns, marks, ids, count, singletons)
        self.ids = ids[:count].copy()  # the store's column for each of the node's, but the first
        self.is_cut = count == most_columns  # then repeated features that came later are left out
        self._buffer = buffer
        self._blocks: list[Record | NodeBlock] = []
        for rows in blocks():
            size, count = len(rows.columns) + len(rows.weights), len(rows.weights)
            layout = ((count + 1, np.int64), (count, np.int64), (size, np.uint32), (size, np.float32))
            matrix = *(np.empty(*shape) for shape in layout), np.empty((count, 2), np.float32)
            _renumber(rows[:3], marks, matrix)
            block = NodeBlock._make([*matrix, *rows[3:]])
            self._blocks.append(block if buffer is None else buffer.put(block))
        marks[slice(None) if self.is_cut else self.ids[1:]] = 0

    def __iter__(self) -> Iterator[NodeBlock]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, number: int) -> NodeBlock:
        block = self._blocks[number]
        return NodeBlock(*block.get()) if isinstance(block, Record) else block

    def __len__(self) -> int:
        return len(self._blocks)

    def route(self, child_of: np.ndarray, count: int, children: list[int]) -> Iterator[tuple[int, RoutedRows]]:
        """Block after block, the rows with a label under each of `children`, out of the node's `count`."""
        for block in self if children else ():
            truth = truth_bits(block.label_indptr, block.labels, child_of, count)
            for child in children:
                picked = np.flatnonzero(truth[child // LANES] & (1 << child % LANES))
                if len(picked):
                    yield child, self._take(block, picked, child_of, child)

    def _take(self, block: NodeBlock, picked: np.ndarray, child_of: np.ndarray, child: int) -> RoutedRows:
        size = int((block.indptr[picked + 1] - block.indptr[picked]).sum()) - len(picked)
        labels = np.empty(int((block.label_indptr[picked + 1] - block.label_indptr[picked]).sum()), np.int32)
        indptr, label_indptr = np.zeros((2, len(picked) + 1), np.int64)
        taken = indptr, np.empty(size, np.uint32), np.empty(size, np.float32), label_indptr
        _take((*block[:4], *block[5:7]), self.ids, picked, child_of, child, taken, labels)
        return RoutedRows(*taken, labels[: label_indptr[-1]].copy(), block.weights[picked], block.calibrating[picked])

    def close(self) -> None:
        for block in self._blocks:
            if isinstance(block, Record) and self._buffer is not None:
                self._buffer.drop(block)
        self._blocks = []


@lean_kernel
def _number_columns(columns: np.ndarray, marks: np.ndarray, ids: np.ndarray, count: int, singletons: bool) -> int:
    """A feature gets a column when it is seen again, so the frequent ones come first and share the cache."""
    due = _ONCE if singletons else 0
    for column in columns:
        mark = marks[column]
        if count < len(ids):  # with no branch on the mark, which would often be mispredicted
            ids[count] = column
            count += mark == due
            marks[column] = count if mark == due else max(mark, _ONCE)
        elif 0 <= mark <= due:
            marks[column] = _NO_ROOM if mark == due else _ONCE
    return count


@lean_kernel
def _renumber(rows: tuple, marks: np.ndarray, matrix: tuple) -> None:
    indptr, columns, values = rows
    new_indptr, ends, new_columns, new_values, squares = matrix
    one, new_indptr[0] = np.uint64(1), 0
    for row in range(len(ends)):
        new_indptr[row + 1] = indptr[row + 1] + row + 1
        front, back = np.uint64(new_indptr[row]) + one, np.uint64(new_indptr[row + 1]) - one
        new_columns[front - one], new_values[front - one] = 0, 1
        whole, own = np.float32(1), np.float32(0)
        for entry in unsigned_range(indptr[row], indptr[row + 1]):
            column, value = columns[entry], values[entry]
            mark = marks[column]
            at = front if mark > _ONCE else back
            new_columns[at], new_values[at] = mark - 1 if mark > _ONCE else column + LEFT_OUT * (mark < 0), value
            marks[column] = mark - (mark == _ONCE)
            front, back = front + np.uint64(mark > _ONCE), back - np.uint64(mark <= _ONCE)
            whole, own = whole + value * value * np.float32(mark > 0), own + value * value * np.float32(mark == _ONCE)
        ends[row], squares[row, 0], squares[row, 1] = front, whole, own


@lean_kernel
def _take(
    block: tuple, ids: np.ndarray, picked: np.ndarray, child_of: np.ndarray, child: int, taken: tuple, kept: np.ndarray
) -> None:
    indptr, ends, columns, values, label_indptr, labels = block
    new_indptr, new_columns, new_values, new_label_indptr = taken
    at, label_count = np.uint64(0), 0
    for place in range(len(picked)):
        row = picked[place]
        for entry in unsigned_range(indptr[row] + 1, ends[row]):
            new_columns[at], new_values[at] = ids[columns[entry]], values[entry]
            at += np.uint64(1)
        for entry in unsigned_range(ends[row], indptr[row + 1]):
            new_columns[at], new_values[at] = columns[entry] & (LEFT_OUT - 1), values[entry]
            at += np.uint64(1)
        for entry in unsigned_range(label_indptr[row], label_indptr[row + 1]):
            kept[label_count] = labels[entry]
            label_count += child_of[labels[entry]] == child
        new_indptr[place + 1], new_label_indptr[place + 1] = at, label_count
