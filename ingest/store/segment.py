"""Reading one segment."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.ranges import offsets_of
from ooc_ingest.features.hashing import mixed_keys
from ooc_ingest.store import kernels
from ooc_ingest.store.arrays import METADATA, StoredArray, checksum, damaged, read_errors
from ooc_ingest.store.capacity import Load
from ooc_ingest.store.kernels import ones_as_empty, positions_in
from ooc_ingest.store.labels import LabelNumbers, label_keys, label_order
from ooc_ingest.store.manifest import SegmentEntry
from ooc_ingest.store.sorting import OFFSETS, ROW_DATA, sums_by_label

_GATHER_NONZEROS = 1 << 18
_WHOLE_INDEX = 1 << 14  # columns whose keys are read sooner than they are mapped and searched


class Targets(NamedTuple):
    label_indptr: np.ndarray  # int64 [rows + 1]
    labels: np.ndarray  # int32, indexes the store's labels
    weights: np.ndarray | None  # float32 [rows]
    sequence_indptr: np.ndarray | None  # int64 [sequences + 1]
    draws: np.ndarray  # float32 [rows] in [0, 1): a hash of the row, or of its whole sequence


class Segment:
    """Some rows, by column: keys ascend, and so do the rows within a column.

    `open_segments` numbers the labels of several together, through `numbers`. Alone, a segment numbers its own.
    """

    def __init__(self, folder: Path, entry: SegmentEntry, numbers: LabelNumbers | None = None) -> None:
        self.entry = entry
        self._metadata = folder / entry.name / METADATA
        metadata = self._read_metadata()
        attributes = json.loads(metadata)["attributes"]
        self._arrays = {
            name: StoredArray(folder / entry.name / name, record) for name, record in attributes["arrays"].items()
        }
        for array in self._arrays.values():
            array.check_sizes()
        own = attributes["labels"]
        self.label_numbers = np.arange(len(own), dtype=np.int32)  # of the segment's own labels, among `label_names`
        if numbers is not None:
            keys = self._arrays["label_keys"].read_verified() if "label_keys" in self._arrays else label_keys(own)
            self.label_numbers = numbers.add(own, keys)
        self.label_names: list[str] | None = None
        self.label_counts = np.array(attributes["label_counts"], np.int32)
        self.metadata_bytes = len(metadata)
        self.transitions = np.array(attributes["transitions"], np.int64).reshape(-1, 3)
        self.rows, self.columns, self.nonzeros = (self._length(name) for name in ("draws", "keys", "rows"))
        self.sequences = max(self._length("sequence_indptr") - 1, 0)
        self.has_values = "values" in self._arrays
        self.has_names = "names" in self._arrays
        self.weighted = "weights" in self._arrays
        self.multilabel = "label_indptr" in self._arrays
        self.stored_bytes = len(metadata) + sum(array.stored_bytes for array in self._arrays.values())

    def _read_metadata(self) -> bytes:
        with read_errors(self._metadata):
            metadata = self._metadata.read_bytes()
        if checksum(metadata) != self.entry.checksum:
            raise damaged(self._metadata, "doesn't match its checksum")
        return metadata

    def own_labels(self) -> list[str]:
        """Read anew, since the segments' lists together can be many times the store's."""
        return json.loads(self._read_metadata())["attributes"]["labels"]

    def _length(self, name: str) -> int:
        return self._arrays[name].length if name in self._arrays else 0

    def _optional(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray | None:
        return self._arrays[name].read(start, stop) if name in self._arrays else None

    @property
    def load(self) -> Load:
        labels = self._length("labels"), len(self.label_numbers)
        return Load(self.rows, self.nonzeros, self.columns, self._length("names"), *labels, 1)

    def verify(self) -> None:
        self._read_metadata()
        for array in self._arrays.values():
            array.verify()

    def targets(self) -> Targets:
        return Targets(
            self._arrays["label_indptr"].read() if self.multilabel else np.arange(self.rows + 1),
            self.label_numbers[self._arrays["labels"].read()],
            self._optional("weights"),
            self._optional("sequence_indptr"),
            self._arrays["draws"].read(),
        )

    def row_data(self, name: str) -> Any:
        """The array or Strings that was written as `Batch.row_data[name]`, or None."""
        data = self._optional(name if name == "draws" else ROW_DATA + name)
        offsets = self._optional(ROW_DATA + name + OFFSETS)
        return data if data is None or offsets is None else Strings(data, offsets.astype(np.int64))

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
        return self._arrays["keys"].read(start, stop)

    def index(self, around: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The columns' keys, and the positions at which their non-zeros start.

        Columns before the first of the sorted keys `around`, or after the last, may be left out.
        """
        start, stop = 0, self.columns
        if around is not None and len(around) and self.columns > _WHOLE_INDEX:
            keys = self._arrays["keys"].mapped()
            start, stop = int(keys.searchsorted(around[0])), int(keys.searchsorted(around[-1], "right"))
        return self.keys(start, stop), self._arrays["indptr"].read(start, stop + 1).astype(np.int64)

    def find(self, keys: np.ndarray) -> np.ndarray:
        """The column of each of the sorted keys, or -1."""
        return positions_in(self._arrays["keys"].mapped(), keys)

    def read(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray | None]:
        """The rows and values of the non-zeros at these positions."""
        return self._arrays["rows"].read(start, stop), self._optional("values", start, stop)

    def gather(self, starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """As `read`, for many ascending ranges. Pages outside them are not read from the disk."""
        rows = self._arrays["rows"].gather(starts, stops)
        return rows, self._arrays["values"].gather(starts, stops) if self.has_values else None

    def _spans(self, name: str, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offsets = self._arrays[name].mapped()
        return offsets[indices].astype(np.int64), offsets[indices + 1].astype(np.int64)

    def names(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The joined names of ascending columns, and their lengths."""
        starts, stops = self._spans("name_offsets", columns)
        return self._arrays["names"].gather(starts, stops), stops - starts

    def marginals(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The count, total, L1 norm, sum of squares and largest absolute value of a range of columns."""

        def stored_or(name: str, equal: np.ndarray) -> np.ndarray:
            stored = self._optional(name, start, stop)
            return equal if stored is None else stored.astype(np.float64, copy=False)

        count = np.diff(self._arrays["indptr"].read(start, stop + 1)).astype(np.float64)
        total = stored_or("total", count)
        maxabs = stored_or("maxabs", np.ones(stop - start))
        return count, total, stored_or("l1", total), stored_or("squares", total), maxabs

    def add_label_sums(self, keys: np.ndarray, sums: np.ndarray) -> None:
        """Add to sums[i, label] the sum of weight * value of keys[i] over the rows with that label."""
        columns = self.find(keys)
        wanted = np.flatnonzero(columns >= 0)
        if "sums" in self._arrays:
            cached = positions_in(self._arrays["sum_columns"].read().astype(np.uint64), columns[wanted].view(np.uint64))
            starts, stops = self._spans("sum_indptr", cached[cached >= 0])
            labels = self.label_numbers[self._arrays["sum_labels"].gather(starts, stops)]
            sums[np.repeat(wanted[cached >= 0], stops - starts), labels] += self._arrays["sums"].gather(starts, stops)
            wanted = wanted[cached < 0]
        if not len(wanted):
            return
        label_indptr, row_labels, weights, _, _ = self.targets()
        most_labels = int(np.diff(label_indptr).max())
        starts, stops = self._spans("indptr", columns[wanted])
        limits = np.minimum((stops - starts) * most_labels, len(self.label_numbers))
        steps = np.cumsum(np.maximum(stops - starts, limits)) // _GATHER_NONZEROS
        for part in np.split(np.arange(len(wanted)), np.flatnonzero(np.diff(steps)) + 1):
            rows, values = self.gather(starts[part], stops[part])
            bounds = offsets_of(stops[part] - starts[part])
            entries = bounds[:-1], bounds[1:], rows, ones_as_empty(values), ones_as_empty(weights)
            counts, labels, found = sums_by_label(*entries, (label_indptr, row_labels), sums.shape[1], limits[part])
            sums[np.repeat(wanted[part], counts), labels] += found

    def to_batch(self, names: bool = True) -> Batch:
        """The segment by row. In an open store, its labels index all of the store's.

        With `names` it has all that a rewrite needs: the features' names and `row_data`.
        """
        keys, column_indptr = self.index()
        rows, values = self.read(0, self.nonzeros)
        lengths = np.zeros(self.rows, np.int64)
        for start in range(0, len(rows), _GATHER_NONZEROS):  # bincount widens its input to 64 bits
            lengths += np.bincount(rows[start : start + _GATHER_NONZEROS], minlength=self.rows)
        indptr = offsets_of(lengths)
        columns, row_values = np.empty_like(rows), None if values is None else np.empty_like(values)
        cursors = indptr[:-1].astype(np.uint32)
        kernels.scatter(column_indptr, rows, ones_as_empty(values), 0, cursors, columns, ones_as_empty(row_values))
        del rows, values
        strings = None
        if names and self.has_names:
            strings = Strings(self._arrays["names"].read(), self._arrays["name_offsets"].read().astype(np.int64))
        label_indptr, labels, weights, sequences, _ = self.targets()
        label_names = self.label_names or self.own_labels()
        batch = Batch(indptr, columns, row_values, keys, strings, label_indptr, labels, label_names, weights, sequences)
        if names:
            stored = [name for name in self._arrays if name.startswith(ROW_DATA) and not name.endswith(OFFSETS)]
            own = ["draws", *(name.removeprefix(ROW_DATA) for name in stored)]
            batch.row_data = {name: self.row_data(name) for name in own}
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
