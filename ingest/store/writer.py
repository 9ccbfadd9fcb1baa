"""Writing segments: batches are held until a segment is full, then sorted, written and synced."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ooc_ingest.base import durable
from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.features.rows import take_row_data
from ooc_ingest.store import sorting
from ooc_ingest.store.arrays import sync_all, tree_of
from ooc_ingest.store.background import Background
from ooc_ingest.store.capacity import Capacity, Load
from ooc_ingest.store.content import Digest, draws_of, row_hashes
from ooc_ingest.store.groups import GroupWriter
from ooc_ingest.store.kernels import SEEN_BITS
from ooc_ingest.store.labels import label_keys
from ooc_ingest.store.manifest import Piece, SegmentEntry, joined_pieces
from ooc_ingest.store.marginals import cached_arrays
from ooc_ingest.store.names import NAME_ARRAYS

_PACKED = {"keys", "indptr", "values", "name_offsets"}
_FEW_LABELS = 256  # Up to here, hashing their names is quicker than reading their keys.
_SMALL_NONZEROS = 1 << 18  # Up to here, packing would add more files than it is worth.


def is_large(nonzeros: int) -> bool:
    return nonzeros > _SMALL_NONZEROS


def write_segment(
    folder: Path,
    prefix: str,
    batches: list[Batch],
    pieces: list[Piece],
    draws: np.ndarray | None = None,
    seen: np.ndarray | None = None,
) -> SegmentEntry:
    """Write the batches, whose list is emptied, as a segment, still to be synced. See `column_arrays` for `seen`."""
    labels, arrays = sorting.target_arrays(batches)
    arrays |= sorting.row_data_arrays(batches) | ({} if draws is None else {"draws": draws})
    hashes = arrays.get(sorting.row_array_name("identities"))
    if hashes is None or "draws" not in arrays:
        hashes = row_hashes(batches, label_keys(labels), arrays["labels"])
        arrays.setdefault("draws", draws_of(hashes))
    # With the content in the name, a reader can't take a rebuilt store's segment for the one that it opened.
    name = f"{prefix}-{str(Digest.of(hashes))[:8]}"
    arrays |= sorting.column_arrays(batches, seen)
    return SegmentEntry(name, write_arrays(folder / name, labels, arrays), pieces)


def write_arrays(path: Path, labels: list[str], arrays: sorting.Arrays) -> int:
    """Write a segment from its arrays, whose dict is emptied, and from what follows from them. Returns its checksum."""
    large = is_large(len(arrays["rows"]))
    writer = GroupWriter(path, large)
    for name in NAME_ARRAYS if "names" in arrays else ():
        writer.add(name, arrays.pop(name), packed=name in _PACKED, lasting=False)
    attributes: dict[str, Any] = {
        "labels": labels,
        "label_counts": np.bincount(arrays["labels"]).tolist(),
        "transitions": sorting.count_transitions(arrays, len(labels)),
    }
    for name, array in cached_arrays(arrays, len(labels), large):
        writer.add(name, array)
    if len(labels) > _FEW_LABELS:
        arrays["label_keys"] = label_keys(labels)
    for name, count in (("rows", len(arrays["draws"])), ("labels", len(labels))):
        if large and count <= 1 << 16:
            arrays[name] = arrays[name].astype(np.uint16)
    for name in list(arrays):
        writer.add(name, arrays.pop(name), packed=name in _PACKED)
    return writer.finish(attributes)


def sync_segment(folder: Path, entry: SegmentEntry) -> None:
    """Sync a segment's files, apart from its names, which are deleted before it is published."""
    path = folder / entry.name
    with durable.write_errors(folder.parent):
        sync_all(
            [path, *(item for array in path.iterdir() if not array.name.startswith("name") for item in tree_of(array))]
        )


class SegmentWriter:
    """Cuts a stream of batches into segments. Each batch has a tag, by which its rows can be found again.

    With a second thread, one segment is sorted while the caller reads the next one's rows. If it `is_alone`, the store
    has no other rows than these and needs no name that only one has, so most such names are never written.
    """

    def __init__(self, folder: Path, prefix: str, capacity: Capacity, threads: int = 1, is_alone: bool = False) -> None:
        self._seen = np.zeros(1 << SEEN_BITS - 3, np.uint8) if is_alone else None
        self._folder, self._prefix, self._capacity = folder, prefix, capacity
        self._background = Background(capacity.usable_threads(threads), "ooc-sort")
        self.run_jobs = self._background.results  # for the reader, which shares the threads
        self._batches: list[Batch] = []
        self._pieces: list[Piece] = []
        self._load = Load()
        self.entries: list[SegmentEntry] = []

    def __enter__(self) -> SegmentWriter:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure is not None:
            self._background.__exit__(failure)
            return
        with self._background:
            self._flush()
        self._sync_last()

    def add(self, batch: Batch, tag: int) -> None:
        if not batch.rows:
            return
        for part in self._capacity.split(_compact(batch)):
            load = Load.of(part)
            if not self._capacity.holds(self._load + load):
                self._flush()
            self._batches.append(part)
            self._pieces.append(Piece(tag, part.rows))
            self._load += load
        if not self._capacity.make_room_to_sort():
            self._background.wait()

    def _flush(self) -> None:
        if not self._batches:
            return
        self._background.wait()
        batches, pieces = self._batches, joined_pieces(self._pieces)
        self._batches, self._pieces, self._load = [], [], Load()
        self._capacity.make_room_to_sort()
        self._background.run(self._write, batches, pieces)

    def _sync_last(self) -> None:
        if self.entries:
            sync_segment(self._folder, self.entries[-1])

    def _write(self, batches: list[Batch], pieces: list[Piece]) -> None:
        entry = write_segment(self._folder, f"{self._prefix}-{len(self.entries):05d}", batches, pieces, seen=self._seen)
        self._sync_last()  # one segment late, when the disk has had time for it
        self.entries.append(entry)


def _compact(batch: Batch) -> Batch:
    """The batch in arrays of its own, of the types that the kernels take: a view would keep its whole buffer alive."""

    def own(array: np.ndarray | None, dtype: type) -> Any:
        return None if array is None else np.require(array, dtype, ["C", "W", "O"])

    names = batch.names
    return replace(
        batch,
        indptr=own(batch.indptr, np.int64),
        columns=own(batch.columns, np.uint32),
        values=own(batch.values, np.float32),
        keys=own(batch.keys, np.uint64),
        names=None if names is None else Strings(own(names.data, np.uint8), own(names.offsets, np.int64)),
        label_indptr=own(batch.label_indptr, np.int64),
        labels=own(batch.labels, np.int32),
        weights=own(batch.weights, np.float32),
        sequence_indptr=own(batch.sequence_indptr, np.int64),
        lines=None,
        text=None,
        ids=None,
        cells={},
        cell_hashes=None,
        row_data=take_row_data(batch, np.arange(batch.rows)),
    )
