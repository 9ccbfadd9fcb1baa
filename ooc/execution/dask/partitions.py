"""Sharing a store's rows among workers, in runs of equal work that may begin or end inside a segment."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ooc_ingest.store.segment import Segment, Targets

_SLACK = 0.02  # of a share: a cut this near to a segment's end moves there, which saves copying rows


class RowSpan(NamedTuple):
    segment: int
    start: int
    stop: int


def partition_rows(segments: Sequence[Segment], width: int, count: int) -> list[list[RowSpan]]:
    """Up to `count` shares of whole sequences, none empty. A row has `width` scores."""
    ends = np.cumsum([0, *(3 * segment.nonzeros + segment.rows * width for segment in segments)])
    cuts = [(0, 0)]
    for work in np.arange(1, count) * ends[-1] / count:
        nearest, number = int(np.abs(ends - work).argmin()), int(ends.searchsorted(work, "right")) - 1
        if abs(ends[nearest] - work) <= _SLACK * ends[-1] / count:
            cuts.append((nearest, 0))
            continue
        row = round(segments[number].rows * (work - ends[number]) / (ends[number + 1] - ends[number]))
        if (sequences := segments[number].targets().sequence_indptr) is not None:
            row = sequences[np.abs(sequences - row).argmin()]
        cuts.append((number, int(row)))
    shares = []
    for (first, start), (last, stop) in itertools.pairwise([*sorted(cuts), (len(segments), 0)]):
        pieces = (
            RowSpan(number, start if number == first else 0, stop if number == last else segments[number].rows)
            for number in range(first, last + 1)
        )
        shares.append([piece for piece in pieces if piece.start < piece.stop])
    return [share for share in shares if share]


def open_partition(segments: Sequence[Segment], share: list[RowSpan]) -> list[Any]:
    return [
        segments[number] if stop - start == segments[number].rows else RowRange(segments[number], start, stop)
        for number, start, stop in share
    ]


class RowRange:
    """Some of a segment's rows, read as a segment is. They are held in memory: a share has at most two of these."""

    def __init__(self, segment: Segment, start: int, stop: int) -> None:
        self._segment, self._start, self._stop = segment, start, stop
        keys, indptr = segment.index()
        rows, values = segment.read(0, segment.nonzeros)
        inside = (rows >= start) & (rows < stop)
        self._rows = rows[inside]
        self._rows -= np.uint32(start)
        del rows
        self._values = None if values is None else values[inside]
        del values
        lengths = np.add.reduceat(inside, indptr[:-1], dtype=np.uint32)
        self._keys, self._indptr = keys[lengths > 0], np.append(0, np.cumsum(lengths[lengths > 0], dtype=np.int64))
        self.rows, self.columns, self.nonzeros = stop - start, len(self._keys), len(self._rows)
        self.has_values = segment.has_values

    def targets(self) -> Targets:
        label_indptr, labels, weights, ends, draws = self._segment.targets()
        start, stop = self._start, self._stop
        return Targets(
            label_indptr[start : stop + 1] - label_indptr[start],
            labels[label_indptr[start] : label_indptr[stop]],
            None if weights is None else weights[start:stop],
            None if ends is None else ends[(ends >= start) & (ends <= stop)] - start,
            draws[start:stop],
        )

    def index(self, around: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        return self._keys, self._indptr

    def read(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray | None]:
        return self._rows[start:stop].copy(), None if self._values is None else self._values[start:stop].copy()

    def gather(self, starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        lengths = np.diff(np.stack([starts, stops], axis=1).ravel(), prepend=0, append=self.nonzeros)
        wanted = np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)
        return self._rows[wanted], None if self._values is None else self._values[wanted]
