"""What a segment caches about its columns: their sums, and their sums by label."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ooc_ingest.base.ranges import offsets_of
from ooc_ingest.store import kernels
from ooc_ingest.store.kernels import ones_as_empty

Arrays = dict[str, np.ndarray]

MARGINALS = ("total", "l1", "squares", "maxabs")
# A shorter column of a large segment is as quick to read as what could be cached about it, and is smaller.
_LONG_COLUMN = 64
# A column's sums by label are cached if they are this many times fewer than its non-zeros.
_CACHE_SAVING = 16


def cached_arrays(arrays: Arrays, labels: int, large: bool) -> Iterator[tuple[str, np.ndarray]]:
    """What to cache about the columns of a segment with these arrays."""
    long_columns = _long_columns(arrays["indptr"], _LONG_COLUMN)
    if "values" in arrays or "weights" in arrays:
        if large:
            yield "cached_columns", long_columns[0].astype(np.uint32)
        _, starts, stops = long_columns if large else _long_columns(arrays["indptr"], 1)
        yield from _marginal_arrays(arrays, starts, stops)
    yield from _label_sum_arrays(arrays, labels, *long_columns)


def _marginal_arrays(arrays: Arrays, starts: np.ndarray, stops: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """The marginals of the columns at these positions. Any that equals the counts or another is left out."""
    values, weights = ones_as_empty(arrays.get("values")), ones_as_empty(arrays.get("weights"))
    total, l1, squares, maxabs = column_marginals(starts, stops, arrays["rows"], values, weights)
    yield "total", _narrowed(total)
    if not np.array_equal(total, l1):
        yield "l1", _narrowed(l1)
    if len(values):
        yield "squares", _narrowed(squares)
        yield "maxabs", _narrowed(maxabs)


def _label_sum_arrays(
    arrays: Arrays, labels: int, columns: np.ndarray, starts: np.ndarray, stops: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    values, weights = ones_as_empty(arrays.get("values")), ones_as_empty(arrays.get("weights"))
    row_labels = arrays.get("label_indptr", np.empty(0, np.int64)), arrays["labels"]
    limits = np.minimum((stops - starts) // _CACHE_SAVING, labels)
    counts, sum_labels, sums = sums_by_label(starts, stops, arrays["rows"], values, weights, row_labels, labels, limits)
    if len(sums):
        yield "sum_columns", columns[counts > 0].astype(np.uint32)
        yield "sum_indptr", offsets_of(counts[counts > 0], np.uint32)
        yield "sum_labels", sum_labels
        yield "sums", _narrowed(sums)


def _long_columns(indptr: np.ndarray, least: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns with at least so many non-zeros, and where those start and stop."""
    columns = np.flatnonzero(np.diff(indptr) >= least)
    return columns, indptr[columns].astype(np.int64), indptr[columns + 1].astype(np.int64)


def _narrowed(sums: np.ndarray) -> np.ndarray:
    """The sums in the smallest type that loses nothing."""
    with np.errstate(all="ignore"):
        for dtype in (np.uint16, np.float32):
            if all(np.array_equal(part.astype(dtype), part) for part in (sums[:256], sums)):
                return sums.astype(dtype)
    return sums


def column_marginals(
    starts: np.ndarray, stops: np.ndarray, rows: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """float64 [MARGINALS, columns], of the columns at these positions. `rows` are needed only with `weights`."""
    sums = np.empty((len(MARGINALS), len(starts)))
    kernels.column_marginals(starts, stops, rows, values, weights, sums)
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
