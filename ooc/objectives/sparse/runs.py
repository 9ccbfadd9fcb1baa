"""Runs of columns, each whole across a store's segments."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ooc.losses.by_column import Entries, Packed
from ooc.objectives.spill import SpillBuffer
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.store.segment import Segment


def column_runs(
    segments: Sequence[Segment], keys: np.ndarray, nonzeros: int, spill: SpillBuffer
) -> Iterator[tuple[slice, Packed]]:
    """Runs of the ascending `keys` with about this many non-zeros. Rows count through the segments.

    The values are empty if they are all ones.
    """
    lengths, places = np.zeros(len(keys), np.int64), []
    valued = any(segment.has_values for segment in segments)
    try:
        for segment in segments:
            own_keys, indptr = segment.index(keys)
            starts, stops = indptr[own_keys.searchsorted(keys)], indptr[own_keys.searchsorted(keys, "right")]
            lengths += stops - starts
            places.append(spill.put([starts, stops]))
        before = np.cumsum(lengths) - lengths
        for low, high in itertools.pairwise([*np.unique(before // nonzeros, return_index=True)[1].tolist(), len(keys)]):
            indptr = np.append(0, np.cumsum(lengths[low:high]))
            rows, values = np.empty(indptr[-1], np.uint32), np.ones(indptr[-1] * valued, np.float32)
            cursors, first_row = indptr[:-1].copy(), 0
            for segment, place in zip(segments, places, strict=True):
                starts, stops = (array[low:high] for array in place.get())
                own_rows, stored = segment.gather(starts[stops > starts], stops[stops > starts])
                own = own_rows, values[:0] if stored is None else stored
                _append(stops - starts, own, first_row, (cursors, rows, values))
                first_row += segment.rows
            yield slice(low, high), (indptr, rows, values)
            del rows, values
    finally:
        for place in places:
            spill.drop(place)


@lean_kernel
def _append(lengths: np.ndarray, own: Entries, first_row: int, run: Packed) -> None:
    (own_rows, own_values), (cursors, rows, values), start = own, run, 0
    for column in range(len(lengths)):
        for p in range(lengths[column]):
            rows[cursors[column] + p] = own_rows[start + p] + first_row
            if len(own_values):
                values[cursors[column] + p] = own_values[start + p]
        start += lengths[column]
        cursors[column] += lengths[column]
