"""Runs of columns, each whole across a store's segments."""

import itertools
from collections.abc import Sequence
from typing import Self

import numpy as np

from ooc.data.spill import Record, SpillBuffer
from ooc.losses.by_column import Column, Packed
from ooc.methods.prox_qn.scan.gradients import locate
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.store.segment import Segment


class ColumnRuns:
    """Runs of the ascending `keys` with about this many non-zeros. Threads may read different ones at once."""

    def __init__(self, segments: Sequence[Segment], keys: np.ndarray, nonzeros: int, spill: SpillBuffer) -> None:
        self._segments, self._spill, self._places = segments, spill, list[Record]()
        self._lengths = np.zeros(len(keys), np.int64)
        for segment in segments:
            starts, stops, columns = places = locate(segment, keys)
            self._lengths[columns] += stops - starts
            self._places.append(spill.put([places]))
        numbers = (np.cumsum(self._lengths) - self._lengths) // nonzeros
        ends = [*np.flatnonzero(np.diff(numbers, prepend=-1)).tolist(), len(keys)]
        self.slices = [slice(*own) for own in itertools.pairwise(ends)]  # of the keys

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for record in self._places:
            self._spill.drop(record)

    def read(self, run: slice) -> Packed:
        """Rows count through the segments. The values are empty if they are all ones."""
        indptr, valued = np.append(0, np.cumsum(self._lengths[run])), any(own.has_values for own in self._segments)
        rows, values = np.empty(indptr[-1], np.uint32), np.ones(indptr[-1] * valued, np.float32)
        cursors, first_row = indptr[:-1].copy(), 0
        for segment, record in zip(self._segments, self._places, strict=True):
            (places,) = record.get()
            starts, stops, columns = places[:, slice(*places[2].searchsorted([run.start, run.stop]))]
            own_rows, stored = segment.gather(starts, stops)
            own = own_rows, values[:0] if stored is None else stored
            _append(columns - run.start, stops - starts, own, first_row, (cursors, rows, values))
            first_row += segment.rows
        return indptr, rows, values


@lean_kernel
def _append(columns: np.ndarray, lengths: np.ndarray, own: Column, first_row: int, run: Packed) -> None:
    (own_rows, own_values), (cursors, rows, values), start = own, run, np.uint64(0)
    for at in range(len(columns)):
        length, to = np.uint64(lengths[at]), np.uint64(cursors[columns[at]])
        for p in range(length):
            rows[to + p] = own_rows[start + p] + first_row
            if len(own_values):
                values[to + p] = own_values[start + p]
        start += length
        cursors[columns[at]] += lengths[at]
