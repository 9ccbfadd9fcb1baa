"""Batches of rows to the arrays of one segment: a sorted run, with its marginals."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.radix import sort_keys
from ooc_ingest.base.ranges import joined_ranges, offsets_of
from ooc_ingest.store import kernels
from ooc_ingest.store.kernels import ones_as_empty

Arrays = dict[str, np.ndarray]
ROW_DATA, OFFSETS = "row_", "_offsets"  # how the names of the arrays for `Batch.row_data` start, and may end

# A column's sums by label are cached if they are this many times fewer than its non-zeros. Otherwise
# the column itself is about as quick to read, and the cache would double the store.
_CACHE_SAVING = 4
_MIN_CACHED_NONZEROS = 16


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
    if not all(_all_ones(batch.weights) for batch in batches):
        weights = [np.ones(batch.rows, np.float32) if batch.weights is None else batch.weights for batch in batches]
        arrays["weights"] = np.concatenate(weights)
    if lengths := [np.diff(batch.sequence_indptr) for batch in batches if batch.sequence_indptr is not None]:
        arrays["sequence_indptr"] = offsets_of(np.concatenate(lengths))
    return list(numbers), arrays


def row_data_arrays(batches: list[Batch]) -> Arrays:
    """The `row_data` that all the batches have. Strings become their bytes and their offsets."""
    arrays = {}
    for name in batches[0].row_data:
        if not all(name in batch.row_data for batch in batches):
            continue
        parts: list[Any] = [batch.row_data[name] for batch in batches]
        stored = name if name == "draws" else ROW_DATA + name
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


def column_arrays(batches: list[Batch]) -> Arrays:
    """Transpose the batches into columns in key order. The list is emptied, to free each batch when it is done.

    The batches' vocabularies, end to end, are sorted by key and then by batch. The running total of their counts
    in that order is where each batch's share of each column starts.
    """
    counts = np.concatenate([np.bincount(item.columns, minlength=len(item.keys)).astype(np.uint32) for item in batches])
    order = np.flatnonzero(counts).astype(np.uint32)
    keys = np.concatenate([batch.keys for batch in batches]).take(order)
    first = sort_keys(keys, order)
    starts = offsets_of(counts.take(order), np.uint32)
    cursors = counts
    cursors[order] = starts[:-1]
    first = np.flatnonzero(first)
    arrays = {"keys": keys[first], "indptr": np.append(starts[first], starts[-1])}
    order = order[first]
    del keys, starts, first
    if any(batch.names is not None and len(batch.names.data) for batch in batches):
        arrays["names"], arrays["name_offsets"] = _names(batches, order)

    rows = arrays["rows"] = np.empty(arrays["indptr"][-1], np.uint32)
    if not all(_all_ones(batch.values) for batch in batches):
        arrays["values"] = np.empty(len(rows), np.float32)
    values, first_row = ones_as_empty(arrays.get("values")), 0
    while batches:
        batch = batches.pop(0)
        kernels.scatter(batch.indptr, batch.columns, ones_as_empty(batch.values), first_row, cursors, rows, values)
        cursors, first_row = cursors[len(batch.keys) :], first_row + batch.rows
    return arrays


def _all_ones(values: np.ndarray | None) -> bool:
    return values is None or bool((values == 1).all())


def _names(batches: list[Batch], chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The names at these places of the joined vocabularies, and their offsets."""
    names = [item.names or Strings(np.empty(0, np.uint8), np.zeros(len(item.keys) + 1, np.int64)) for item in batches]
    offsets = offsets_of(np.concatenate([np.diff(own.offsets).astype(np.uint32) for own in names]), np.uint32)
    starts, stops = offsets.take(chosen).astype(np.int64), offsets[1:].take(chosen).astype(np.int64)
    data = np.concatenate([own.data[own.offsets[0] : own.offsets[-1]] for own in names])
    data, offsets = joined_ranges(data, starts, stops)
    return data, offsets.astype(np.uint32)


def marginal_arrays(arrays: Arrays, labels: int) -> Iterator[tuple[str, np.ndarray]]:
    """The cached marginals. Those that equal the counts or each other are left out."""
    indptr, rows = arrays["indptr"].astype(np.int64), arrays["rows"]
    values, weights = ones_as_empty(arrays.get("values")), ones_as_empty(arrays.get("weights"))
    if len(values) or len(weights):
        sums, maxabs = np.empty((3, len(indptr) - 1)), np.empty(len(indptr) - 1, np.float32)
        kernels.column_marginals(indptr, rows, values, weights, sums, maxabs)
        yield "total", _narrowed(sums[0])
        if not np.array_equal(sums[0], sums[1]):
            yield "l1", _narrowed(sums[1])
        if len(values):
            yield "squares", _narrowed(sums[2])
            yield "maxabs", _narrowed(maxabs)
        del sums, maxabs

    columns = np.flatnonzero(np.diff(indptr) >= _MIN_CACHED_NONZEROS)
    starts, stops = indptr[columns], indptr[columns + 1]
    row_labels = arrays.get("label_indptr", np.arange(len(arrays["labels"]) + 1)), arrays["labels"]
    limits = np.minimum((stops - starts) // _CACHE_SAVING, labels)
    counts, sum_labels, label_sums = sums_by_label(starts, stops, rows, values, weights, row_labels, labels, limits)
    if len(label_sums):
        yield "sum_columns", columns[counts > 0].astype(np.uint32)
        yield "sum_indptr", offsets_of(counts[counts > 0], np.uint32)
        yield "sum_labels", sum_labels
        yield "sums", label_sums


def _narrowed(sums: np.ndarray) -> np.ndarray:
    """In the smallest type that loses nothing. Sums of word counts would otherwise outweigh their non-zeros."""
    with np.errstate(all="ignore"):
        for dtype in (np.uint16, np.float32):
            if all(np.array_equal(part.astype(dtype), part) for part in (sums[:256], sums)):
                return sums.astype(dtype)
    return sums


def sums_by_label(
    starts: np.ndarray,
    stops: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    row_labels: tuple[np.ndarray, np.ndarray],
    labels: int,
    limits: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How many labels each column has, then those labels and their sums. See `kernels.sum_by_label`."""
    room = int(limits.sum()) + labels
    counts, sum_labels, sums = np.empty(len(starts), np.int64), np.empty(room, np.int32), np.empty(room)
    slots = np.full(labels, -1, np.int64)
    used = kernels.sum_by_label(
        starts, stops, rows, values, weights, *row_labels, limits, slots, counts, sum_labels, sums
    )
    return counts, sum_labels[:used], sums[:used]
