"""Sparse rows, and their products with a table of weights that has `width` numbers for each column."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ooc.simd import HALF, LANES, load, load_half, maximum, splat, store, unsigned_range
from ooc_ingest.base.jit import helper
from ooc_ingest.base.prefetch import prefetch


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


class RowLabels(NamedTuple):
    label_indptr: np.ndarray  # int64 [rows + 1]
    labels: np.ndarray  # int32, below `outputs`
    weights: np.ndarray  # [rows]; a row of weight 0 is held out
    outputs: int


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
