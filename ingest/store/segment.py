"""Reading one segment."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.ranges import offsets_of
from ooc_ingest.features.hashing import mixed_keys
from ooc_ingest.store import kernels
from ooc_ingest.store.capacity import Load
from ooc_ingest.store.groups import Group
from ooc_ingest.store.kernels import ones_as_empty, positions_in
from ooc_ingest.store.labels import LabelNumbers, label_keys, label_order
from ooc_ingest.store.manifest import SegmentEntry
from ooc_ingest.store.marginals import column_marginals, sums_by_label
from ooc_ingest.store.sorting import OFFSETS, ROW_DATA, row_array_name

_GATHER_NONZEROS = 1 << 18
_WHOLE_INDEX = 1 << 14  # columns whose keys are read sooner than they are mapped and searched


class Targets(NamedTuple):
    label_indptr: np.ndarray  # int64 [rows + 1]
    labels: np.ndarray  # int32, indexes the store's labels
    weights: np.ndarray | None  # float32 [rows]
    sequence_indptr: np.ndarray | None  # int64 [sequences + 1]
    draws: np.ndarray  # float32 [rows] in [0, 1): a hash of the row, or of its whole sequence


class Segment(Group):
    """Some rows, by column: keys ascend, and so do the rows within a column. Its methods hide how it is stored.

    `open_segments` numbers the labels of several together, through `numbers`. Alone, a segment numbers its own.
    """

    def __init__(self, folder: Path, entry: SegmentEntry, numbers: LabelNumbers | None = None) -> None:
        self._numbers = numbers
        super().__init__(folder, entry)
        self.label_names: list[str] | None = None
        self.rows, self.columns, self.nonzeros = (self.length(name) for name in ("draws", "keys", "rows"))
        self.sequences = max(self.length("sequence_indptr") - 1, 0)
        self.has_values = "values" in self.arrays
        self.has_names = "names" in self.arrays
        self.weighted = "weights" in self.arrays
        self.multilabel = "label_indptr" in self.arrays

    def _take_attributes(self, attributes: dict[str, Any]) -> None:
        own = attributes["labels"]
        self.label_numbers = np.arange(len(own), dtype=np.int32)  # of the segment's own labels, among `label_names`
        if self._numbers is not None:
            keys = self.optional("label_keys")
            self.label_numbers = self._numbers.add(own, label_keys(own) if keys is None else keys)
            self._numbers = None
        self.label_counts = np.array(attributes["label_counts"], np.int32)
        self.transitions = np.array(attributes["transitions"], np.int64).reshape(-1, 3)

    def own_labels(self) -> list[str]:
        """Read the segment's labels from disk. All the segments' lists together may be too large to keep."""
        return self.attributes()["labels"]

    @property
    def load(self) -> Load:
        labels = self.length("labels"), len(self.label_numbers)
        name_bytes = self.length("names") + self.length(ROW_DATA + "keys")
        return Load(self.rows, self.nonzeros, self.columns, name_bytes, *labels, 1)

    def targets(self) -> Targets:
        return Targets(
            self.arrays["label_indptr"].read() if self.multilabel else np.arange(self.rows + 1),
            self.label_numbers[self.arrays["labels"].read()],
            self.optional("weights"),
            self.optional("sequence_indptr"),
            self.arrays["draws"].read(),
        )

    def row_data(self, name: str) -> Any:
        """The array or Strings that was written as `Batch.row_data[name]`, or None."""
        data = self.optional(row_array_name(name))
        offsets = self.optional(ROW_DATA + name + OFFSETS)
        return data if data is None or offsets is None else Strings(data, offsets.astype(np.int64))

    def all_row_data(self) -> dict[str, Any]:
        stored = [name for name in self.arrays if name.startswith(ROW_DATA) and not name.endswith(OFFSETS)]
        return {name: self.row_data(name) for name in ("draws", *(name.removeprefix(ROW_DATA) for name in stored))}

    def identities(self) -> np.ndarray:
        """uint64 [rows]: unique in the store, and the same for as long as a row stays as it is.

        A segment that was written without them derives them from its name and the rows' places.
        """
        stored = self.row_data("identities")
        if stored is not None:
            return stored
        return mixed_keys(label_keys([self.entry.name]) + np.arange(self.rows, dtype=np.uint64))

    def row_keys(self) -> Strings | None:
        """Each row's cell in the column of --key."""
        return self.row_data("keys")

    def keys(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        return self.arrays["keys"].read(start, stop)

    def counts(self, start: int, stop: int) -> np.ndarray:
        """uint32: the non-zeros of each of a range of columns."""
        return np.diff(self.arrays["indptr"].read(start, stop + 1))

    def index(self, around: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The columns' keys, and the positions at which their non-zeros start.

        Columns before the first of the sorted keys `around`, or after the last, may be left out.
        """
        start, stop = 0, self.columns
        if around is not None and len(around) and self.columns > _WHOLE_INDEX:
            start, stop = self.arrays["keys"].span(around[0], around[-1])
        return self.keys(start, stop), self.arrays["indptr"].read(start, stop + 1).astype(np.int64)

    def read(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray | None]:
        """The rows (uint32) and values (float32) of the non-zeros at these positions."""
        return self.arrays["rows"].read(start, stop).astype(np.uint32, copy=False), self.optional("values", start, stop)

    def gather(self, starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """As `read`, for many ascending ranges. Pages outside them are not read from the disk."""
        rows = self.arrays["rows"].gather(starts, stops).astype(np.uint32, copy=False)
        return rows, self.arrays["values"].gather(starts, stops) if self.has_values else None

    def marginals(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The count, total, L1 norm, sum of squares and largest absolute value of a range of columns."""
        indptr = self.arrays["indptr"].read(start, stop + 1).astype(np.int64)
        count = np.diff(indptr).astype(np.float64)
        if (cached := self.optional("cached_columns")) is None:
            return count, *self._cached_marginals(start, stop, count)
        first, last = cached.searchsorted([start, stop]).tolist()
        cached = cached[first:last].astype(np.int64) - start
        # The other columns lie in the gaps between those. Their non-zeros are read, and the cached are left empty.
        starts, stops = indptr[np.append(0, cached + 1)], indptr[np.append(cached, stop - start)]
        rows = self.gather(starts, stops)[0] if self.weighted else np.empty(0, np.uint32)
        values = self.arrays["values"].gather(starts, stops) if self.has_values else None
        lengths = np.diff(indptr)
        lengths[cached] = 0
        bounds, weights = offsets_of(lengths), self.optional("weights")
        sums = column_marginals(bounds[:-1], bounds[1:], rows, ones_as_empty(values), ones_as_empty(weights))
        sums[:, cached] = self._cached_marginals(first, last, count[cached])
        return count, sums[0], sums[1], sums[2], sums[3]

    def _cached_marginals(
        self, start: int, stop: int, count: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        def stored_or(name: str, equal: np.ndarray) -> np.ndarray:
            stored = self.optional(name, start, stop)
            return equal if stored is None else stored.astype(np.float64, copy=False)

        total = stored_or("total", count)
        return total, stored_or("l1", total), stored_or("squares", total), stored_or("maxabs", np.ones(stop - start))

    def add_label_sums(self, keys: np.ndarray, sums: np.ndarray) -> None:
        """Add to sums[i, label] the sum of weight * value of keys[i] over the rows with that label."""
        columns = self.find(keys)
        wanted = np.flatnonzero(columns >= 0)
        if "sums" in self.arrays:
            cached = positions_in(self.arrays["sum_columns"].read().astype(np.uint64), columns[wanted].view(np.uint64))
            starts, stops = self.spans("sum_indptr", cached[cached >= 0])
            labels = self.label_numbers[self.arrays["sum_labels"].gather(starts, stops)]
            sums[np.repeat(wanted[cached >= 0], stops - starts), labels] += self.arrays["sums"].gather(starts, stops)
            wanted = wanted[cached < 0]
        if not len(wanted):
            return
        label_indptr, row_labels, weights, _, _ = self.targets()
        most_labels = int(np.diff(label_indptr).max())
        starts, stops = self.spans("indptr", columns[wanted])
        limits = np.minimum((stops - starts) * most_labels, len(self.label_numbers))
        steps = np.cumsum(np.maximum(stops - starts, limits)) // _GATHER_NONZEROS
        for part in np.split(np.arange(len(wanted)), np.flatnonzero(np.diff(steps)) + 1):
            rows, values = self.gather(starts[part], stops[part])
            bounds = offsets_of(stops[part] - starts[part])
            entries = bounds[:-1], bounds[1:], rows, ones_as_empty(values), ones_as_empty(weights)
            counts, labels, found = sums_by_label(*entries, (label_indptr, row_labels), sums.shape[1], limits[part])
            sums[np.repeat(wanted[part], counts), labels] += found

    def without_features(self) -> Batch:
        """The rows' labels, weights and sequences. In an open store, its labels index all of the store's."""
        targets = self.targets()
        return Batch(
            indptr=np.zeros(self.rows + 1, np.int64),
            columns=np.empty(0, np.uint32),
            values=None,
            keys=np.empty(0, np.uint64),
            names=None,
            label_indptr=targets.label_indptr,
            labels=targets.labels,
            label_names=self.label_names or self.own_labels(),
            weights=targets.weights,
            sequence_indptr=targets.sequence_indptr,
        )

    def to_batch(self, names: bool = True) -> Batch:
        """The segment by row. With `names` it has all that a copy needs: `row_data`, and the names that it holds."""
        batch = self.without_features()
        batch.keys, column_indptr = self.index()
        rows, values = self.read(0, self.nonzeros)
        cursors = np.zeros(self.rows, np.uint32)
        kernels.count_items(rows, cursors)
        batch.indptr = offsets_of(cursors)
        cursors[:] = batch.indptr[:-1]
        batch.columns, batch.values = np.empty_like(rows), None if values is None else np.empty_like(values)
        entries = batch.columns, ones_as_empty(batch.values)
        kernels.scatter(column_indptr, rows, ones_as_empty(values), 0, cursors, *entries)
        del rows, values
        if names:
            batch.row_data = self.all_row_data()
        if names and self.has_names:
            batch.names = Strings(self.arrays["names"].read(), self.arrays["name_offsets"].read().astype(np.int64))
        return batch


def open_segments(folder: Path, entries: list[SegmentEntry]) -> tuple[list[Segment], list[str]]:
    """The segments, with every file's presence and size checked, and their labels: numbers first, by value."""
    numbers = LabelNumbers()
    segments = [Segment(folder, entry, numbers) for entry in entries]
    labels = numbers.names
    order, ranks = label_order(labels), np.empty(len(labels), np.int32)
    ranks[order] = np.arange(len(labels))
    labels = np.array(labels, object)[order].tolist()
    for segment in segments:
        segment.label_numbers, segment.label_names = ranks[segment.label_numbers], labels
    return segments, labels
