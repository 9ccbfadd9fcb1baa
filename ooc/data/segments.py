"""A segment as training sees it: only the chosen columns, some of them centred, with the derived ones beside them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ooc.data.centring import Centring
from ooc.data.spill import Record
from ooc_ingest.base.batch import Batch
from ooc_ingest.base.ranges import joined_ranges, offsets_of
from ooc_ingest.store import Segment, kernels
from ooc_ingest.store.kernels import ones_as_empty

RUN_NONZEROS = 1 << 19


class ColumnRun(NamedTuple):
    """Some whole columns of a segment, in key order."""

    keys: np.ndarray  # uint64
    indptr: np.ndarray  # int64, from 0
    rows: np.ndarray  # uint32
    values: np.ndarray | None  # float32; None when all are 1


class ChosenColumns(NamedTuple):
    """Some of a stored segment's columns."""

    segment: Segment
    bits: Record | None  # one for each of its columns; None if all are chosen
    nonzeros: int

    def runs(self) -> Iterator[ColumnRun]:
        """A long stretch of columns that are not chosen, such as a family's, is not read."""
        keys, indptr = self.segment.index()
        chosen = None if self.bits is None else np.unpackbits(self.bits.get()[0], count=len(keys)).view(bool)
        cuts = np.unique(np.append(indptr.searchsorted(np.arange(0, indptr[-1], RUN_NONZEROS)), len(keys)))
        for first, stop in zip(cuts[:-1].tolist(), cuts[1:].tolist(), strict=True):
            columns = np.arange(first, stop) if chosen is None else first + np.flatnonzero(chosen[first:stop])
            if not len(columns):
                continue
            starts, stops = indptr[columns], indptr[columns + 1]
            rows, values = self.segment.read(int(starts[0]), int(stops[-1]))
            if columns[-1] - columns[0] >= len(columns):
                rows = _taken(rows, starts - starts[0], stops - starts[0])
                values = None if values is None else _taken(values, starts - starts[0], stops - starts[0])
            yield ColumnRun(keys[columns], offsets_of(stops - starts), rows, values)


def _taken(array: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    return joined_ranges(array.view(np.uint8), starts * array.itemsize, stops * array.itemsize)[0].view(array.dtype)


class DatasetSegment:
    """The first part is of the store, and a second holds the derived columns. `nonzeros` counts the chosen ones."""

    def __init__(self, parts: list[ChosenColumns], centring: Centring | None = None) -> None:
        self.parts, self._centring = parts, centring
        self.stored = stored = parts[0].segment
        self.rows, self.sequences, self.label_counts = stored.rows, stored.sequences, stored.label_counts
        self.has_values, self.weighted, self.targets = stored.has_values, stored.weighted, stored.targets
        self.nonzeros = sum(part.nonzeros for part in parts)
        self.columns = sum(part.segment.columns for part in parts)  # whose keys are read, chosen or not

    @classmethod
    def whole(cls, segment: Segment) -> DatasetSegment:
        return cls([ChosenColumns(segment, None, segment.nonzeros)])

    @classmethod
    def within(cls, segment: Segment, key_ranges: list[tuple[int, int]]) -> DatasetSegment:
        """The columns whose keys lie in these ranges."""
        keys, indptr = segment.index()
        chosen = np.zeros(len(keys), bool)
        for first, stop in keys.searchsorted(np.array(key_ranges, np.uint64).reshape(-1, 2)).tolist():
            chosen[first:stop] = True
        return cls([ChosenColumns(segment, Record([np.packbits(chosen)]), int(np.diff(indptr)[chosen].sum()))])

    def runs(self) -> Iterator[ColumnRun]:
        for part in self.parts:
            for run in part.runs():
                if self._centring is not None and run.values is not None:
                    run = run._replace(values=self._centring.applied(run.keys, run.indptr, run.values))
                yield run

    def to_batch(self) -> Batch:
        """By row, without names. Its labels index all of the store's."""
        runs, lengths = list(self.runs()), np.zeros(self.rows, np.int64)
        for run in runs:
            lengths += np.bincount(run.rows, minlength=self.rows)
        indptr, keys = offsets_of(lengths), np.concatenate([np.empty(0, np.uint64), *(run.keys for run in runs)])
        columns = np.empty(self.nonzeros, np.uint32)
        values = np.empty(self.nonzeros, np.float32) if self.has_values else None
        cursors, first = indptr[:-1].astype(np.uint32), 0
        while runs:
            run = runs.pop(0)
            kernels.scatter(
                run.indptr, run.rows, ones_as_empty(run.values), first, cursors, columns, ones_as_empty(values)
            )
            first += len(run.keys)
        targets = self.targets()
        return Batch(
            indptr=indptr,
            columns=columns,
            values=values,
            keys=keys,
            names=None,
            label_indptr=targets.label_indptr,
            labels=targets.labels,
            label_names=self.stored.label_names or [],
            weights=targets.weights,
            sequence_indptr=targets.sequence_indptr,
        )
