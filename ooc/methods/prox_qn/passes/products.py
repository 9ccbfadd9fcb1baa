"""Sparse times dense: scores = X W and gradient = X' R. An empty `values` array stands for all ones."""

import numpy as np

from ooc.simd import HALF, LANES, absolute, fma, largest, load, load_half, maximum, padded, splat, store, unsigned_range
from ooc_ingest.base.jit import inlined, lean_kernel

_BAND_BYTES = 1 << 18


def table_width(outputs: int) -> int:
    """The width of a table for these outputs: whole strips, the last of which may end in half a vector."""
    return padded(outputs) - HALF * (LANES < outputs % (4 * LANES) <= LANES + HALF)


@inlined
def _strip(lanes_left: int) -> int:
    """How many lanes of a table's rows to take next. Their sums stay in registers."""
    if lanes_left > 3 * LANES:
        return 4 * LANES
    return 2 * LANES if lanes_left > LANES + HALF else LANES + HALF if lanes_left > LANES else LANES


@inlined
def _gather(
    indices: np.ndarray,
    values: np.ndarray,
    valued: bool,
    entries: range,
    table: np.ndarray,
    k: int,
    lanes: int,
    out: np.ndarray,
    at: int,
) -> None:
    """out[at : at + lanes] += the sum of values[p] * table[indices[p], k : k + lanes] over the entries p."""
    span = table.shape[1]
    a = load(out, at)
    if lanes == 4 * LANES:
        b, c, d = load(out, at + LANES), load(out, at + 2 * LANES), load(out, at + 3 * LANES)
        for p in entries:
            x, row = splat(table, values[p] if valued else np.float32(1)), indices[p] * span + k
            a, b = fma(load(table, row), x, a), fma(load(table, row + LANES), x, b)
            c, d = fma(load(table, row + 2 * LANES), x, c), fma(load(table, row + 3 * LANES), x, d)
        store(out, at + LANES, b)
        store(out, at + 2 * LANES, c)
        store(out, at + 3 * LANES, d)
    elif lanes == 2 * LANES:
        b = load(out, at + LANES)
        for p in entries:
            x, row = splat(table, values[p] if valued else np.float32(1)), indices[p] * span + k
            a, b = fma(load(table, row), x, a), fma(load(table, row + LANES), x, b)
        store(out, at + LANES, b)
    elif lanes > LANES:
        half = load_half(out, at + LANES)
        for p in entries:
            value, row = values[p] if valued else np.float32(1), indices[p] * span + k
            a, half = fma(load(table, row), value, a), fma(load_half(table, row + LANES), value, half)
        store(out, at + LANES, half)
    else:
        for p in entries:
            a = fma(load(table, indices[p] * span + k), values[p] if valued else np.float32(1), a)
    store(out, at, a)


@inlined
def _scatter(
    indices: np.ndarray,
    values: np.ndarray,
    entries: range,
    table: np.ndarray,
    k: int,
    lanes: int,
    source: np.ndarray,
    at: int,
) -> None:
    """The transpose of `_gather`."""
    span, valued = table.shape[1], len(values) > 0
    a = load(source, at)
    if lanes == 4 * LANES:
        b, c, d = load(source, at + LANES), load(source, at + 2 * LANES), load(source, at + 3 * LANES)
        for p in entries:
            x, row = splat(table, values[p] if valued else np.float32(1)), indices[p] * span + k
            store(table, row, fma(a, x, load(table, row)))
            store(table, row + LANES, fma(b, x, load(table, row + LANES)))
            store(table, row + 2 * LANES, fma(c, x, load(table, row + 2 * LANES)))
            store(table, row + 3 * LANES, fma(d, x, load(table, row + 3 * LANES)))
    elif lanes == 2 * LANES:
        b = load(source, at + LANES)
        for p in entries:
            x, row = splat(table, values[p] if valued else np.float32(1)), indices[p] * span + k
            store(table, row, fma(a, x, load(table, row)))
            store(table, row + LANES, fma(b, x, load(table, row + LANES)))
    elif lanes > LANES:
        half = load_half(source, at + LANES)
        for p in entries:
            value, row = values[p] if valued else np.float32(1), indices[p] * span + k
            store(table, row, fma(a, value, load(table, row)))
            store(table, row + LANES, fma(half, value, load_half(table, row + LANES)))
    else:
        for p in entries:
            row = indices[p] * span + k
            store(table, row, fma(a, values[p] if valued else np.float32(1), load(table, row)))


@lean_kernel
def tile_scores(
    indptr: np.ndarray, slots: np.ndarray, values: np.ndarray, table: np.ndarray, scores: np.ndarray
) -> None:
    """Scores from a packed tile's dense columns. Row i has them in part 2i of `indptr`; a slot is a row of `table`.

    All rows take one strip of the table before any takes the next, so that it stays in cache.
    """
    rows, width = scores.shape
    for at in range(0, rows * width, LANES):
        store(scores, at, 0.0)
    k = 0
    while k < table.shape[1] and len(table):
        lanes = _strip(table.shape[1] - k)
        for row in range(rows):
            entries = unsigned_range(indptr[2 * row], indptr[2 * row + 1])
            _gather(slots, values, len(values) > 0, entries, table, k, lanes, scores, row * width + k)
        k += lanes


@lean_kernel
def tile_gradient(
    indptr: np.ndarray, slots: np.ndarray, values: np.ndarray, table: np.ndarray, residual: np.ndarray
) -> None:
    """The transpose of `tile_scores`: adds to `table`."""
    rows, width = residual.shape
    k = 0
    while k < table.shape[1] and len(table):
        lanes = _strip(table.shape[1] - k)
        for row in range(rows):
            entries = unsigned_range(indptr[2 * row], indptr[2 * row + 1])
            _scatter(slots, values, entries, table, k, lanes, residual, row * width + k)
        k += lanes


@inlined
def _add_column(
    rows: np.ndarray, values: np.ndarray, start: int, stop: int, residual: np.ndarray, gradient: np.ndarray, target: int
) -> None:
    span, k = gradient.shape[1], 0
    while k < residual.shape[1]:
        lanes, entries = _strip(residual.shape[1] - k), unsigned_range(start, stop)
        if len(values):  # LLVM would leave this test in the innermost loops
            _gather(rows, values, True, entries, residual, k, lanes, gradient, target * span + k)
        else:
            _gather(rows, values, False, entries, residual, k, lanes, gradient, target * span + k)
        k += lanes


@lean_kernel
def column_gradient(
    places: tuple, rows: np.ndarray, values: np.ndarray, residual: np.ndarray, gradient: np.ndarray
) -> None:
    """gradient[targets[c]] += x' residual, for the column x from starts[c] to stops[c]. Overwrites `places`.

    Long columns go through the rows together, a band at a time, so that the band's residuals stay in cache.
    """
    starts, stops, targets = places
    band = _BAND_BYTES // (residual.shape[1] * residual.itemsize)
    bands, long = -(-len(residual) // band), 0
    for column in range(len(starts)):
        start, stop, target = starts[column], stops[column], targets[column]
        if stop - start < 4 * bands:
            _add_column(rows, values, start, stop, residual, gradient, target)
        else:
            starts[long], stops[long], targets[long] = start, stop, target
            long += 1
    for limit in range(band, (bands + 1) * band, band):
        for column in range(long):
            start = stop = starts[column]
            # The band's end, a cache line at a time and then by rows. A binary search would wait for each line.
            while stop + 16 <= stops[column] and rows[np.uint64(stop + 15)] < limit:
                stop += 16
            while stop < stops[column] and rows[np.uint64(stop)] < limit:
                stop += 1
            _add_column(rows, values, start, stop, residual, gradient, targets[column])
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
def column_bounds(places: tuple, rows: np.ndarray, values: np.ndarray, peaks: np.ndarray, bounds: np.ndarray) -> None:
    """bounds[targets[c]] += |x|' peaks, which no entry of its gradient exceeds. A long column gets infinity."""
    starts, stops, targets = places
    for column in range(len(starts)):
        bound = np.inf
        if stops[column] - starts[column] < 512:
            bound = 0.0
            for p in unsigned_range(starts[column], stops[column]):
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
