"""Products for frequent columns of ones, packed as bits: one instruction serves a weight for 16 rows.

`bits` is uint16 [bands, columns, 8], a band being 128 rows. The weights are listed by position: those of position k lie
from ends[k] to ends[k + 1], and `columns` has the column of each.
"""

import numpy as np

from ooc.simd import LANES, add_where, lane_buffer, load, splat, store, total, transpose, unsigned_range
from ooc_ingest.base.jit import inlined, kernel, lean_kernel

BAND = 8 * LANES


@lean_kernel
def set_bits(lengths: np.ndarray, columns: np.ndarray, rows: np.ndarray, bits: np.ndarray) -> None:
    """`rows` has the rows of each of `columns` in turn."""
    start = 0
    for at, column in enumerate(columns):
        for p in unsigned_range(start, start + lengths[at]):
            row = np.int64(rows[p])
            bits[np.uint64(row >> 7), column, np.uint64(row >> 4 & 7)] |= 1 << (row & 15)
        start += lengths[at]


@inlined
def _rows_in(band: int, first_row: int, rows: int) -> range:
    """The rows of a block that lie in a band, counted from the band's start."""
    return range(max(first_row - band * BAND, 0), min(first_row + rows - band * BAND, BAND))


@kernel
def add_masked_scores(
    bits: np.ndarray, first_row: int, ends: np.ndarray, columns: np.ndarray, weights: np.ndarray, scores: np.ndarray
) -> None:
    """`first_row` is the place in `bits` of the scores' first row."""
    rows, width = scores.shape
    by_position, by_row = lane_buffer(scores, BAND), lane_buffer(scores, BAND)  # [16, BAND] and [BAND, 16]
    for band in range(first_row // BAND, (first_row + rows - 1) // BAND + 1):
        for first in range(0, len(ends) - 1, LANES):
            for half in range(0, 8, 4):  # four sums at a time fit in any processor's registers
                for lane in range(LANES):
                    a = b = c = d = splat(scores, 0.0)
                    for pair in unsigned_range(ends[first + lane], ends[first + lane + 1]):
                        x, at = splat(scores, weights[pair]), (band * bits.shape[1] + columns[pair]) * 8 + half
                        a, b = add_where(bits, at, a, x), add_where(bits, at + 1, b, x)
                        c, d = add_where(bits, at + 2, c, x), add_where(bits, at + 3, d, x)
                    for strip, part in enumerate((a, b, c, d)):
                        store(by_position, lane * BAND + (half + strip) * LANES, part)
            for strip in range(0, BAND, LANES):
                transpose(by_position, (strip, BAND, LANES), by_row, (strip * LANES, LANES, LANES))
            for row in _rows_in(band, first_row, rows):
                at = (band * BAND + row - first_row) * width + first
                store(scores, at, load(scores, at) + load(by_row, row * LANES))


@kernel
def add_masked_gradient(
    bits: np.ndarray, first_row: int, ends: np.ndarray, columns: np.ndarray, sums: np.ndarray, residual: np.ndarray
) -> None:
    """The transpose of `add_masked_scores`."""
    rows, width = residual.shape
    by_position, by_row = lane_buffer(residual, BAND), lane_buffer(residual, BAND)
    for band in range(first_row // BAND, (first_row + rows - 1) // BAND + 1):
        by_row[:] = 0
        for first in range(0, len(ends) - 1, LANES):
            for row in _rows_in(band, first_row, rows):
                store(by_row, row * LANES, load(residual, (band * BAND + row - first_row) * width + first))
            for strip in range(0, BAND, LANES):
                transpose(by_row, (strip * LANES, LANES, LANES), by_position, (strip, BAND, LANES))
            for lane in range(LANES):
                a, b = load(by_position, lane * BAND), load(by_position, lane * BAND + LANES)
                c, d = load(by_position, lane * BAND + 2 * LANES), load(by_position, lane * BAND + 3 * LANES)
                e, f = load(by_position, lane * BAND + 4 * LANES), load(by_position, lane * BAND + 5 * LANES)
                g, h = load(by_position, lane * BAND + 6 * LANES), load(by_position, lane * BAND + 7 * LANES)
                for pair in unsigned_range(ends[first + lane], ends[first + lane + 1]):
                    at, zero = (band * bits.shape[1] + columns[pair]) * 8, splat(residual, 0.0)
                    low = add_where(bits, at + 1, add_where(bits, at, zero, a), b)
                    high = add_where(bits, at + 3, add_where(bits, at + 2, zero, c), d)
                    low = add_where(bits, at + 5, add_where(bits, at + 4, low, e), f)
                    high = add_where(bits, at + 7, add_where(bits, at + 6, high, g), h)
                    sums[pair] += total(low + high)
