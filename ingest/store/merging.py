"""The merge of the external sort: the segments' columns as one sequence in key order, a block at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ooc_ingest.base.key_sort import first_places, sort_keys
from ooc_ingest.base.keys import EDGE
from ooc_ingest.store.kernels import add_marginals, sum_runs
from ooc_ingest.store.segment import Segment

_COUNTED_COLUMNS = 1 << 17  # at once, so that they are sorted in the cache
_READ_AHEAD_BYTES = 12 << 20  # for all the segments together
_LEAST_AHEAD, _MOST_AHEAD = 1 << 10, 1 << 15  # columns of one segment


class FeatureMarginals(NamedTuple):
    keys: np.ndarray  # uint64, ascending; the others are float64
    count: np.ndarray  # type: ignore[assignment]  # rows that have the feature, whatever their weight
    total: np.ndarray  # sum of weight * x
    l1: np.ndarray  # sum of weight * |x|
    squares: np.ndarray  # sum of weight * x^2
    maxabs: np.ndarray


class KeyCounts(NamedTuple):
    keys: np.ndarray  # uint64, ascending
    count: np.ndarray  # type: ignore[assignment]  # uint32: the rows that have each


_Read = Callable[[Segment, int, int], Sequence[np.ndarray]]  # a range of columns: their keys, then anything else


class _Cursor:
    """The columns of a segment that have been read and not yet merged."""

    def __init__(self, segment: Segment, read: _Read, share: int, ahead: int) -> None:
        self._segment, self._read, self._share, self._ahead = segment, read, share, ahead
        self._held: Sequence[np.ndarray] = ()
        self._next = self._held_from = self._held_to = 0

    @property
    def is_done(self) -> bool:
        return self._next == self._segment.columns

    def limit(self) -> np.uint64 | None:
        """The last key of its share of the next block, or None if that is all that it has left."""
        stop = min(self._next + self._share, self._segment.columns)
        if stop > self._held_to:
            self._held_from, self._held_to = self._next, min(stop + self._ahead, self._segment.columns)
            self._held = self._read(self._segment, self._held_from, self._held_to)
        return self._held[0][stop - 1 - self._held_from] if stop < self._segment.columns else None

    def take(self, limit: np.uint64 | None) -> list[np.ndarray]:
        start = self._next - self._held_from
        stop = len(self._held[0]) if limit is None else int(self._held[0].searchsorted(limit, "right"))
        self._next += stop - start
        return [array[start:stop] for array in self._held]


def _blocks(
    segments: Sequence[Segment], read: _Read, column_bytes: int, max_columns: int
) -> Iterator[list[np.ndarray]]:
    """What `read` gives for one span of keys after another, joined segment after segment.

    A span has at most `max_columns` columns, and one more for each segment.
    """
    total = sum(segment.columns for segment in segments)
    cursors = []
    for segment in segments:
        if segment.columns:
            ahead = min(max(_READ_AHEAD_BYTES // column_bytes * segment.columns // total, _LEAST_AHEAD), _MOST_AHEAD)
            cursors.append(_Cursor(segment, read, max(max_columns * segment.columns // total, 1), ahead))
    while cursors:
        limits = [own for cursor in cursors if (own := cursor.limit()) is not None]
        limit = min(limits, default=None)
        parts = [cursor.take(limit) for cursor in cursors]
        cursors = [cursor for cursor in cursors if not cursor.is_done]
        yield [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]


def merged_counts(segments: Sequence[Segment], min_count: int = 1) -> Iterator[KeyCounts]:
    """The features that at least so many rows have, in key order. It takes about 20MB, and reads no non-zero."""

    def read(segment: Segment, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        return segment.keys(start, stop), segment.counts(start, stop)

    for keys, counts in _blocks(segments, read, 12, _COUNTED_COLUMNS):
        if len(segments) > 1:
            sort_keys(keys, counts)
        if size := sum_runs(keys, counts, min_count):
            yield KeyCounts(keys[:size], counts[:size])


def merged_marginals(segments: Sequence[Segment], max_columns: int) -> Iterator[FeatureMarginals]:
    def read(segment: Segment, start: int, stop: int) -> tuple[np.ndarray, ...]:
        return segment.keys(start, stop), *segment.marginals(start, stop)

    for keys, *marginals in _blocks(segments, read, 48, max_columns):
        order = np.arange(len(keys), dtype=np.uint32)
        sort_keys(keys, order)
        first = first_places(keys)
        places = np.empty_like(order)
        places[order] = np.cumsum(first, dtype=np.uint32) - np.uint32(1)
        keys = keys[first]
        merged = np.zeros((5, len(keys)))
        add_marginals(places, *marginals, merged)
        del marginals, order, places
        for start in range(0, len(keys), max_columns):
            yield FeatureMarginals(keys[start : start + max_columns], *merged[:, start : start + max_columns])


def count_rows(segments: Sequence[Segment], keys: np.ndarray, enough: int) -> np.ndarray:
    """How many rows have each of the sorted keys, counted no further than `enough`.

    The segments are searched, not read through, so the time follows the number of keys.
    """
    counts, open_places = np.zeros(len(keys), np.int64), np.arange(len(keys))
    for segment in segments:
        if not len(open_places):
            break
        columns = segment.find(keys[open_places])
        found = np.flatnonzero(columns >= 0)
        if len(found):
            starts, stops = segment.spans("indptr", columns[found]) if enough > 1 else (0, 1)
            counts[open_places[found]] += stops - starts
            open_places = open_places[counts[open_places] < enough]
    return np.minimum(counts, enough)


def count_absent(segments: Sequence[Segment], keys: np.ndarray) -> tuple[int, int]:
    """How many of the sorted keys no segment has, and how many of those are edge features."""
    absent = keys[count_rows(segments, keys, 1) == 0]
    return len(absent), int(np.count_nonzero(absent >= EDGE))
