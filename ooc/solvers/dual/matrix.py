"""Sparse rows, and their products with a table of weights that has `width` numbers for each column."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ooc.simd import HALF, LANES, load, load_half, maximum, splat, store, unsigned_range
from ooc_ingest.base.jit import helper, lean_kernel
from ooc_ingest.base.prefetch import prefetch
from ooc_ingest.base.ranges import offsets_of


class SparseRows(NamedTuple):
    """CSR rows. Columns from `shared` on are singletons, which only one row has; they come last in their row.

    Under L2 a singleton's weight is its value times its row's dual, so it needs no place in the table.
    """

    indptr: np.ndarray  # int64 [rows + 1]
    ends: np.ndarray  # int64 [rows]: where a row's singletons start
    columns: np.ndarray  # uint32
    values: np.ndarray  # float32 or float64, which sets the solver's precision
    squares: np.ndarray  # [rows, 2], like the values: the squared length of a row, and of its singletons
    shared: int
    constant: int = -1  # a column that is 1 in every row, if one is known

    def unfolded(self, columns: int) -> SparseRows:
        """The same rows with all of their `columns` in the table, as L1 needs."""
        return self._replace(ends=self.indptr[1:], squares=self.squares * np.array([1, 0], np.int8), shared=columns)


def gather_rows(
    indptr: np.ndarray, columns: np.ndarray, values: np.ndarray, chosen: np.ndarray, counts: np.ndarray
) -> tuple[SparseRows, np.ndarray]:
    """Some rows of a CSR matrix with their columns renumbered, and the old number of each new column.

    `counts` is int32 zeros, one for each old column, and is left as it was found.
    """
    starts = offsets_of(indptr[chosen + 1] - indptr[chosen])
    size, count = int(starts[-1]), len(chosen)
    arrays = np.empty(size, np.uint32), np.empty(size, values.dtype), np.empty((count, 2), values.dtype)
    rows = SparseRows(starts, np.empty(count, np.int64), *arrays, 0)
    old = np.empty(min(size, len(counts)) + 1, np.uint32)
    shared, used = _gather(indptr, columns, values, chosen.astype(np.int64, copy=False), counts, rows, old)
    firsts = starts[:-1]
    if count > 1 and (rows.ends > firsts).all() and not rows.columns[firsts].any() and (rows.values[firsts] == 1).all():
        rows = rows._replace(constant=0)
    return rows._replace(shared=shared), old[:used]


@lean_kernel
def _gather(
    indptr: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    chosen: np.ndarray,
    counts: np.ndarray,
    rows: SparseRows,
    old: np.ndarray,
) -> tuple[int, int]:
    shared = 0
    for row in chosen:
        for at in unsigned_range(indptr[row], indptr[row + 1]):
            counts[columns[at]] += 1
            old[shared] = columns[at]
            shared += counts[columns[at]] == 2
    for number in range(shared):
        counts[old[number]] = -1 - number
    used = shared
    for new, row in enumerate(chosen):
        front, back, whole, own = rows.indptr[new], rows.indptr[new + 1], 0.0, 0.0
        for at in unsigned_range(indptr[row], indptr[row + 1]):
            column, value = columns[at], values[at]
            whole += value * value
            if counts[column] < 0:
                rows.columns[front], rows.values[front] = -1 - counts[column], value
                front += 1
            else:
                back -= 1
                rows.columns[back], rows.values[back], old[used] = used, value, column
                used, own = used + 1, own + value * value
        rows.ends[new], rows.squares[new, 0], rows.squares[new, 1] = front, whole, own
    for number in range(used):
        counts[old[number]] = 0
    return shared, used


@helper
def soft_threshold(sums: Any, threshold: float) -> Any:
    return maximum(sums - threshold, 0.0) - maximum((0.0 - threshold) - sums, 0.0) if threshold else sums


@helper
def row_scores(
    rows: SparseRows, row: int, following: int, table: np.ndarray, width: int, threshold: float, scores: np.ndarray
) -> None:
    """A row's product with the soft-thresholded table, without its singletons. Lanes past `width` get any number.

    Most of the time goes in waiting for rare columns, so the `following` row's are fetched meanwhile.
    """
    columns, values, start, stop = rows.columns, rows.values, rows.indptr[row], rows.ends[row]
    if width == 1:
        score = 0.0
        for at in unsigned_range(start, stop):
            weight = np.float64(table[columns[at]])
            score += values[at] * (weight - min(max(weight, -threshold), threshold) if threshold else weight)
        store(scores, 0, splat(table, score))
        return
    shift, last = np.uint64(rows.indptr[following] - start), np.uint64(max(rows.ends[following] - 1, 0))
    for lane in range(0, width - HALF, LANES):
        sums = splat(table, 0.0)
        for at in unsigned_range(start, stop):
            prefetch(table, columns[min(at + shift, last)] * width + lane)
            sums += soft_threshold(load(table, columns[at] * width + lane), threshold) * values[at]
        for at in unsigned_range(rows.indptr[following] + stop - start, rows.ends[following]):
            prefetch(table, columns[at] * width + lane)
        store(scores, lane, sums)
    if width % LANES:
        lane = width - width % LANES
        half = load_half(scores, lane) * 0.0
        for at in unsigned_range(start, stop):
            prefetch(table, columns[min(at + shift, last)] * width + lane)
            half += soft_threshold(load_half(table, columns[at] * width + lane), threshold) * values[at]
        store(scores, lane, half)


@helper
def add_row(rows: SparseRows, row: int, table: np.ndarray, width: int, steps: np.ndarray) -> None:
    """Add the outer product of a row and `steps`, which are 0 past `width`, to the table."""
    columns, values, entries = rows.columns, rows.values, unsigned_range(rows.indptr[row], rows.ends[row])
    if width == 1:
        size = steps[0]
        for at in entries:
            table[columns[at]] += size * values[at]
        return
    for lane in range(0, width - HALF, LANES):
        step = load(steps, lane)
        for at in entries:
            place = columns[at] * width + lane
            store(table, place, load(table, place) + step * values[at])
    if width % LANES:
        lane = width - width % LANES
        half = load_half(steps, lane)
        for at in entries:
            place = columns[at] * width + lane
            store(table, place, load_half(table, place) + half * values[at])
