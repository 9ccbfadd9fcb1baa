"""The rows that reach a node, in blocks that may be on disk."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ooc.data.spill import Record
from ooc.simd import LANES, unsigned_range
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.ranges import joined_ranges, offsets_of
from ooc_ingest.base.sizes import MB

# The most rows that are handled at once. It doesn't follow the budget, so that the model doesn't either.
BLOCK_BYTES = 16 * MB


class RoutedRows(NamedTuple):
    """CSR rows over the store's columns. A row has only those of its labels that are under the node."""

    indptr: np.ndarray  # int64 [rows + 1]
    columns: np.ndarray  # uint32
    values: np.ndarray  # float32
    label_indptr: np.ndarray  # int64 [rows + 1]
    labels: np.ndarray  # int32
    weights: np.ndarray  # float32 [rows]
    calibrating: np.ndarray  # bool [rows]: held out until the node's last passes

    def select(self, picked: np.ndarray) -> RoutedRows:
        def ranges(indptr: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
            starts, stops = 4 * indptr[picked], 4 * indptr[picked + 1]
            found = [joined_ranges(array.view(np.uint8), starts, stops) for array in arrays]
            return [found[0][1] // 4, *(data.view(array.dtype) for (data, _), array in zip(found, arrays, strict=True))]

        entries, labels = ranges(self.indptr, self.columns, self.values), ranges(self.label_indptr, self.labels)
        return RoutedRows._make([*entries, *labels, self.weights[picked], self.calibrating[picked]])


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


def join_rows(pieces: list[RoutedRows]) -> RoutedRows:
    if len(pieces) == 1:
        return pieces[0]
    joined = (
        offsets_of(np.concatenate([np.diff(offsets) for offsets in arrays]))
        if name.endswith("indptr")
        else np.concatenate(arrays)
        for name, arrays in zip(RoutedRows._fields, zip(*pieces, strict=True), strict=True)
    )
    return RoutedRows(*joined)


def blocks_of(pieces: list[Record]) -> Iterator[RoutedRows]:
    """Stored rows, joined into blocks of up to BLOCK_BYTES."""
    first = size = 0
    for at, piece in enumerate(pieces):
        size += piece.size
        if at + 1 == len(pieces) or size + pieces[at + 1].size > BLOCK_BYTES:
            yield join_rows([RoutedRows(*some.get()) for some in pieces[first : at + 1]])
            first, size = at + 1, 0
