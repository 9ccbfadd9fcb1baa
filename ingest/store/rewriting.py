"""A copy of a segment with some rows gone, some labels renamed, or other arrays beside its rows. It needs no sort."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.ranges import joined_ranges
from ooc_ingest.features.rows import tidy
from ooc_ingest.store import kernels, sorting
from ooc_ingest.store.capacity import select_rows
from ooc_ingest.store.groups import GroupWriter
from ooc_ingest.store.kernels import ones_as_empty
from ooc_ingest.store.manifest import Piece, SegmentEntry, joined_pieces
from ooc_ingest.store.segment import Segment
from ooc_ingest.store.writer import is_large, write_arrays


class Edit(NamedTuple):
    """What is to change in one segment."""

    keep: np.ndarray | None = None  # bool [rows]; None keeps them all
    renamed: Mapping[str, str] = {}  # labels
    row_data: Mapping[str, np.ndarray] = {}  # arrays to add or replace, with an item for each of the present rows


def rewrite_segment(folder: Path, prefix: str, segment: Segment, edit: Edit) -> tuple[SegmentEntry, np.ndarray]:
    """Write the copy, still to be synced. Also returns the keys of the columns that lose rows and keep at most one.

    `segment` numbers its own labels, and some of its rows must be kept.
    """
    digest = hashlib.sha256(f"{segment.entry.name} {sorted(edit.renamed.items())}".encode())
    for array in (edit.keep, *edit.row_data.values()):
        digest.update(b"" if array is None else array.tobytes())
    path = folder / f"{prefix}-{digest.hexdigest()[:8]}"
    if edit.keep is None and not edit.renamed:
        return _linked(path, segment, edit.row_data), np.empty(0, np.uint64)

    batch, pieces = _rows_alone(segment, edit), segment.entry.pieces
    if edit.keep is not None:
        batch = select_rows(batch, edit.keep)
        counts = np.add.reduceat(edit.keep, np.cumsum([0, *(piece.rows for piece in pieces[:-1])]), dtype=np.int64)
        pieces = joined_pieces(Piece(piece.tag, int(n)) for piece, n in zip(pieces, counts, strict=True) if n)
    labels, arrays = sorting.target_arrays([batch])
    arrays |= sorting.row_data_arrays([batch])
    columns, thinned = _kept_columns(segment, np.ones(segment.rows, bool) if edit.keep is None else edit.keep)
    return SegmentEntry(path.name, write_arrays(path, labels, arrays | columns), pieces), thinned


def _linked(path: Path, segment: Segment, row_data: Mapping[str, np.ndarray]) -> SegmentEntry:
    arrays = {sorting.row_array_name(name): array for name, array in row_data.items()}
    writer = GroupWriter(path, is_large(segment.nonzeros))
    writer.link(segment, without=arrays)
    for name, array in arrays.items():
        writer.add(name, array)
    return SegmentEntry(path.name, writer.finish(segment.attributes()), segment.entry.pieces)


def _rows_alone(segment: Segment, edit: Edit) -> Batch:
    """The segment's rows without their features, under their new labels."""
    batch = segment.without_features()
    batch.row_data = segment.all_row_data() | dict(edit.row_data)
    if not edit.renamed:
        return batch
    numbers: dict[str, int] = {}
    renumber = [numbers.setdefault(edit.renamed.get(name, name), len(numbers)) for name in batch.label_names]
    indptr, labels, _ = tidy(batch.label_indptr, batch.labels.view(np.uint32), None, np.array(renumber, np.int32))
    return replace(batch, label_indptr=indptr, labels=labels.view(np.int32), label_names=list(numbers))


def _kept_columns(segment: Segment, keep: np.ndarray) -> tuple[sorting.Arrays, np.ndarray]:
    keys, indptr = segment.keys(), segment.arrays["indptr"].read()
    rows, values = segment.read(0, segment.nonzeros)
    renumber = np.where(keep, np.cumsum(keep) - 1, -1).astype(np.int32)
    dropped, thinned = np.empty(len(rows) + 1, np.uint32), np.empty_like(keys)
    size = kernels.keep_rows(rows, ones_as_empty(values), renumber, dropped)
    columns, thinned_columns = kernels.keep_columns(keys, indptr, dropped, thinned)
    arrays = {"keys": keys[:columns], "indptr": indptr[: columns + 1], "rows": rows[:size]}
    if values is not None and not sorting.all_ones(values[:size]):
        arrays["values"] = values[:size]
    if segment.has_names:
        starts, stops = segment.spans("name_offsets", segment.find(arrays["keys"]))
        arrays["names"], offsets = joined_ranges(segment.arrays["names"].read(), starts, stops)
        arrays["name_offsets"] = offsets.astype(np.uint32)
    return arrays, thinned[:thinned_columns].copy()
