"""The compiled loops that transpose a segment's columns into packed rows."""

from __future__ import annotations

import numpy as np

from ooc.simd import unsigned_range
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.prefetch import prefetch

_NARROW_COLUMNS = 1 << 24


@lean_kernel
def measure_rows(
    indptr: np.ndarray,
    numbers: np.ndarray,
    members: np.ndarray,
    values: np.ndarray,
    lengths: np.ndarray,
    wide: np.ndarray,
) -> None:
    """Add a run of columns to the rows' lengths, and mark the rows that need two words for an entry."""
    for column in range(len(numbers)):
        if numbers[column] < 0:
            continue
        far = numbers[column] >= _NARROW_COLUMNS
        for at in unsigned_range(indptr[column], indptr[column + 1]):
            lengths[members[at]] += 1
            value = values[at] if len(values) else np.float32(1)
            if far or not (0 <= value < 256 and value == np.floor(value)):
                wide[members[at]] = True


@lean_kernel
def place_entries(
    indptr: np.ndarray,
    numbers: np.ndarray,
    members: np.ndarray,
    values: np.ndarray,
    shared: int,
    wide: np.ndarray,
    cursors: np.ndarray,
    words: np.ndarray,
) -> None:
    """Put a run of columns in their rows, from the front, and singletons from the back. A cursor of 0 takes nothing."""
    last = np.uint64(len(members) - 1)
    for column in range(len(numbers)):
        number = numbers[column]
        if number < 0:
            continue
        side = np.uint64(number >= shared)
        for at in unsigned_range(indptr[column], indptr[column + 1]):
            prefetch(words, cursors[members[min(at + np.uint64(16), last)], 0])
            row = members[at]
            cursor = cursors[row, side]
            if cursor == 0:
                continue
            value = values[at] if len(values) else np.float32(1)
            width = 1 + wide[row]
            place = np.uint64(cursor - width if side else cursor)
            cursors[row, side] = cursor - width if side else cursor + width
            if wide[row]:
                words[place], words[place + np.uint64(1)] = number, np.float32(value).view(np.uint32)
            else:
                words[place] = number << 8 | np.int64(value)
