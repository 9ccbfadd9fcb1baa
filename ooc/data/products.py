"""Sparse times dense: scores = X W and gradient = X' R. An empty `values` array stands for all ones."""

from __future__ import annotations

import numpy as np

from ooc.simd import LANES, absolute, fma, inlined, largest, lean_kernel, load, maximum, splat, store

_BAND_BYTES = 1 << 19


@inlined
def gather_rows(
    indices: np.ndarray, values: np.ndarray, start: int, stop: int, table: np.ndarray, out: np.ndarray, at: int
) -> None:
    """out[at : at + span] += the sum of values[p] * table[indices[p]] over p from start to stop."""
    span, valued = table.shape[1], len(values) > 0
    k = 0
    while k + 4 * LANES <= span:
        a, b = load(out, at + k), load(out, at + k + LANES)
        c, d = load(out, at + k + 2 * LANES), load(out, at + k + 3 * LANES)
        for p in range(np.uint64(start), np.uint64(stop)):
            x, row = splat(table, values[p] if valued else np.float32(1)), indices[p] * span + k
            a, b = fma(load(table, row), x, a), fma(load(table, row + LANES), x, b)
            c, d = fma(load(table, row + 2 * LANES), x, c), fma(load(table, row + 3 * LANES), x, d)
        store(out, at + k, a)
        store(out, at + k + LANES, b)
        store(out, at + k + 2 * LANES, c)
        store(out, at + k + 3 * LANES, d)
        k += 4 * LANES
    if k + 2 * LANES <= span:
        a, b = load(out, at + k), load(out, at + k + LANES)
        for p in range(np.uint64(start), np.uint64(stop)):
            x, row = splat(table, values[p] if valued else np.float32(1)), indices[p] * span + k
            a, b = fma(load(table, row), x, a), fma(load(table, row + LANES), x, b)
        store(out, at + k, a)
        store(out, at + k + LANES, b)
        k += 2 * LANES
    if k < span:
        a = load(out, at + k)
        for p in range(np.uint64(start), np.uint64(stop)):
            a = fma(load(table, indices[p] * span + k), values[p] if valued else np.float32(1), a)
        store(out, at + k, a)


@inlined
def scatter_rows(
    indices: np.ndarray, values: np.ndarray, start: int, stop: int, source: np.ndarray, at: int, table: np.ndarray
) -> None:
    """table[indices[p]] += values[p] * source[at : at + span], for p from start to stop."""
    span, valued = table.shape[1], len(values) > 0
    for k in range(0, span - LANES, 2 * LANES):
        a, b = load(source, at + k), load(source, at + k + LANES)
        for p in range(np.uint64(start), np.uint64(stop)):
            x, row = splat(table, values[p] if valued else np.float32(1)), indices[p] * span + k
            store(table, row, fma(a, x, load(table, row)))
            store(table, row + LANES, fma(b, x, load(table, row + LANES)))
    if span % (2 * LANES):
        a = load(source, at + span - LANES)
        for p in range(np.uint64(start), np.uint64(stop)):
            row = (indices[p] + 1) * span - LANES
            store(table, row, fma(a, values[p] if valued else np.float32(1), load(table, row)))


@lean_kernel
def tile_scores(
    indptr: np.ndarray,
    slots: np.ndarray,
    values: np.ndarray,
    table: np.ndarray,
    ends: np.ndarray,
    positions: np.ndarray,
    weights: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Scores of a packed tile's rows. Row i has its dense columns in part 2i of `indptr` and its sparse ones next.

    A dense column's slot is its row of `table`; a sparse one's weights lie from ends[slot] to ends[slot + 1].
    """
    rows, width = scores.shape
    valued = len(values) > 0
    for row in range(rows):
        for at in range(row * width, (row + 1) * width, LANES):
            store(scores, at, 0.0)
        gather_rows(slots, values, indptr[2 * row], indptr[2 * row + 1], table, scores, row * width)
        for p in range(np.uint64(indptr[2 * row + 1]), np.uint64(indptr[2 * row + 2])):
            x = values[p] if valued else np.float32(1)
            for pair in range(np.uint64(ends[slots[p]]), np.uint64(ends[slots[p] + np.uint32(1)])):
                scores[row, np.uint32(positions[pair])] += x * weights[pair]


@lean_kernel
def tile_gradient(
    indptr: np.ndarray,
    slots: np.ndarray,
    values: np.ndarray,
    table: np.ndarray,
    ends: np.ndarray,
    positions: np.ndarray,
    sums: np.ndarray,
    residual: np.ndarray,
) -> None:
    """The transpose of `tile_scores`: adds to `table` for dense columns, and to `sums` for sparse ones."""
    rows, width = residual.shape
    valued = len(values) > 0
    for row in range(rows):
        scatter_rows(slots, values, indptr[2 * row], indptr[2 * row + 1], residual, row * width, table)
        for p in range(np.uint64(indptr[2 * row + 1]), np.uint64(indptr[2 * row + 2])):
            x = values[p] if valued else np.float32(1)
            for pair in range(np.uint64(ends[slots[p]]), np.uint64(ends[slots[p] + np.uint32(1)])):
                sums[pair] += x * residual[row, np.uint32(positions[pair])]


@lean_kernel
def column_gradient(
    starts: np.ndarray,
    stops: np.ndarray,
    targets: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    residual: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """gradient[targets[c]] += x' residual, for the column x from starts[c] to stops[c]. Overwrites its first three.

    Long columns go through the rows together, a band at a time, so that the band's residuals stay in cache.
    """
    span = gradient.shape[1]
    band = _BAND_BYTES // (span * residual.itemsize)
    bands, long = -(-len(residual) // band), 0
    for column in range(len(starts)):
        start, stop, target = starts[column], stops[column], targets[column]
        if stop - start < 4 * bands:
            gather_rows(rows, values, start, stop, residual, gradient, target * span)
        else:
            starts[long], stops[long], targets[long] = start, stop, target
            long += 1
    for limit in range(band, (bands + 1) * band, band):
        for column in range(long):
            start, size = starts[column], min(stops[column] - starts[column], band)
            stop = start
            while size:  # a binary search for the band's end
                half = size // 2
                inside = rows[np.uint64(stop + half)] < limit
                stop, size = (stop + half + 1, size - half - 1) if inside else (stop, half)
            gather_rows(rows, values, start, stop, residual, gradient, targets[column] * span)
            starts[column] = stop


@lean_kernel
def row_peaks(residual: np.ndarray, peaks: np.ndarray) -> None:
    span = residual.shape[1]
    for row in range(len(peaks)):
        top = splat(residual, 0.0)
        for at in range(row * span, (row + 1) * span, LANES):
            top = maximum(top, absolute(load(residual, at)))
        peaks[row] = largest(top)


@lean_kernel
def column_bounds(
    starts: np.ndarray,
    stops: np.ndarray,
    targets: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    peaks: np.ndarray,
    bounds: np.ndarray,
) -> None:
    """bounds[targets[c]] += |x|' peaks, which no entry of its gradient exceeds. A long column gets infinity."""
    for column in range(len(starts)):
        bound = np.inf
        if stops[column] - starts[column] < 512:
            bound = 0.0
            for p in range(np.uint64(starts[column]), np.uint64(stops[column])):
                bound += peaks[rows[p]] * (abs(values[p]) if len(values) else np.float32(1))
        bounds[targets[column]] += bound


@lean_kernel
def match_columns(own_keys: np.ndarray, indptr: np.ndarray, keys: np.ndarray, out: np.ndarray) -> int:
    """For each key in both ascending lists, fill a column of `out`: start, stop, place in `keys`. Returns how many."""
    own = wanted = count = np.uint64(0)
    while own < len(own_keys) and wanted < len(keys):
        left, right = own_keys[own], keys[wanted]
        out[0, count], out[1, count], out[2, count] = indptr[own], indptr[own + np.uint64(1)], wanted
        count += np.uint64(left == right)
        own += np.uint64(left <= right)
        wanted += np.uint64(right <= left)
    return int(count)
