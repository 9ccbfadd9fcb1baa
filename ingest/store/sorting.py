"""Batches of rows to the arrays of one segment: a sorted run."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.key_sort import sort_keys
from ooc_ingest.base.ranges import COPY_BLOCK, offsets_of
from ooc_ingest.features.names import no_names
from ooc_ingest.store import kernels
from ooc_ingest.store.kernels import ones_as_empty

Arrays = dict[str, np.ndarray]
ROW_DATA, OFFSETS = "row_", "_offsets"  # how the names of the arrays for `Batch.row_data` start, and may end


def target_arrays(batches: list[Batch]) -> tuple[list[str], Arrays]:
    """The labels that the rows have, and the arrays about rows."""
    numbers: dict[str, int] = {}
    parts = []
    for batch in batches:
        used = np.flatnonzero(np.bincount(batch.labels))
        renumbered = np.zeros(len(batch.label_names), np.int32)
        names, sizes = map(batch.label_names.__getitem__, used.tolist()), iter(numbers.__len__, None)
        renumbered[used] = np.fromiter(map(numbers.setdefault, names, sizes), np.int32, len(used))  # new ones last
        parts.append(renumbered[batch.labels])
    arrays = {"labels": np.concatenate(parts)}
    counts = np.concatenate([np.diff(batch.label_indptr) for batch in batches])
    if (counts != 1).any():
        arrays["label_indptr"] = offsets_of(counts)
    if not all(all_ones(batch.weights) for batch in batches):
        weights = [np.ones(batch.rows, np.float32) if batch.weights is None else batch.weights for batch in batches]
        arrays["weights"] = np.concatenate(weights)
    if lengths := [np.diff(batch.sequence_indptr) for batch in batches if batch.sequence_indptr is not None]:
        arrays["sequence_indptr"] = offsets_of(np.concatenate(lengths))
    return list(numbers), arrays


def row_array_name(name: str) -> str:
    return name if name == "draws" else ROW_DATA + name


def row_data_arrays(batches: list[Batch]) -> Arrays:
    """The `row_data` that all the batches have. Strings become their bytes and their offsets."""
    arrays = {}
    for name in batches[0].row_data:
        if not all(name in batch.row_data for batch in batches):
            continue
        parts: list[Any] = [batch.row_data[name] for batch in batches]
        stored = row_array_name(name)
        if isinstance(parts[0], Strings):
            arrays[stored] = np.concatenate([part.data[part.offsets[0] : part.offsets[-1]] for part in parts])
            arrays[stored + OFFSETS] = offsets_of(np.concatenate([np.diff(part.offsets) for part in parts]), np.uint32)
        else:
            arrays[stored] = np.concatenate(parts)
    return arrays


def count_transitions(arrays: Arrays, labels: int) -> list[list[int]]:
    """[label, next label, count] for the pairs that occur inside sequences."""
    if "sequence_indptr" not in arrays or "label_indptr" in arrays:
        return []
    row_labels = arrays["labels"].astype(np.int64)
    pairs = np.delete(row_labels[:-1] * labels + row_labels[1:], arrays["sequence_indptr"][1:-1] - 1)
    pairs, counts = np.unique(pairs, return_counts=True)
    return np.column_stack([pairs // labels, pairs % labels, counts]).tolist()


def column_arrays(batches: list[Batch], seen: np.ndarray | None = None) -> Arrays:
    """Transpose the batches into columns in key order. The list is emptied, to free each batch when it is done.

    The batches' vocabularies, end to end, are sorted by key and then by batch. The running total of their counts
    in that order is where each batch's share of each column starts.

    `seen` is a bitmap of the keys of all the store's other rows, to which these are added. With it, a feature that
    only one row has so far gets no name. The segment that has its second row will have that.
    """
    cursors, first = np.zeros(sum(len(batch.keys) for batch in batches), np.uint32), 0
    sizes = [len(batch.keys) for batch in batches]
    for batch, size in zip(batches, sizes, strict=True):
        kernels.count_items(batch.columns, cursors[first : first + size])
        first += size
    keys, names = np.concatenate([batch.keys for batch in batches]), [batch.names for batch in batches]
    batches[:] = [replace(batch, keys=keys[:0].copy(), names=None) for batch in batches]
    del batch
    order = np.arange(len(keys), dtype=np.uint32)
    sort_keys(keys, order)
    indptr = np.empty(len(keys) + 1, np.uint32)
    size = kernels.place_columns(keys, order, cursors, indptr)
    arrays = {"keys": keys[:size], "indptr": indptr[: size + 1]}
    if any(own is not None and len(own.data) for own in names):
        if seen is not None:
            kernels.skip_lone_names(keys[:size], indptr, seen, len(keys), order)
        arrays["names"], arrays["name_offsets"] = _names(names, sizes, order[:size])
    del order, names

    rows = arrays["rows"] = np.empty(arrays["indptr"][-1], np.uint32)
    if not all(all_ones(batch.values) for batch in batches):
        arrays["values"] = np.empty(len(rows), np.float32)
    values, first_row = ones_as_empty(arrays.get("values")), 0
    for size in sizes:
        batch = batches.pop(0)
        kernels.scatter(batch.indptr, batch.columns, ones_as_empty(batch.values), first_row, cursors, rows, values)
        cursors, first_row = cursors[size:], first_row + batch.rows
    return arrays


def all_ones(values: np.ndarray | None) -> bool:
    return values is None or bool((values[:64] == 1).all() and (values == 1).all())


def _names(names: list[Strings | None], sizes: list[int], chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The names at these places of the joined vocabularies, and their offsets. The list and `chosen` are used up.

    The place after the last has an empty name.
    """
    data = np.empty(sum(len(own.data) for own in names if own is not None) + COPY_BLOCK, np.uint8)
    offsets, first = np.zeros(sum(sizes) + 2, np.uint32), 0
    for size in sizes:
        own = names.pop(0) or no_names(size)
        start, end = own.offsets[0], int(offsets[first])
        data[end : end + own.offsets[-1] - start] = own.data[start : own.offsets[-1]]
        offsets[first : first + size + 1] = own.offsets + (end - start)
        first += size
    offsets[-1] = offsets[-2]
    taken_offsets = np.empty(len(chosen) + 1, np.uint32)
    filled = kernels.measure_strings(offsets, chosen, taken_offsets)
    taken = np.empty(int(taken_offsets[-1]) + COPY_BLOCK, np.uint8)
    kernels.take_strings(data, offsets, chosen[:filled], taken)
    return taken[: taken_offsets[-1]], taken_offsets
