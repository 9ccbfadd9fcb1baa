"""Products for sparse columns, which have weights at few positions: a list of them, from ends[slot] to ends[slot + 1].

Row i of a packed tile has these columns in part 2i + 1 of `indptr`. The end of a short list would be a mispredicted
branch, so a row's short lists are joined into one first.
"""

import numpy as np

from ooc.losses.by_column import Packed
from ooc.simd import LANES, store, store_run, unsigned_range
from ooc_ingest.base.jit import inlined, kernel

_AT_ONCE = 64  # lists


@inlined
def _buffers() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    room = (_AT_ONCE + 1) * LANES
    return np.empty(room, np.uint32), np.empty(room, np.float32), np.empty(_AT_ONCE + 1, np.uint32)


@inlined
def _join(slots: np.ndarray, values: np.ndarray, ends: np.ndarray, entries: range, buffers: tuple) -> tuple[int, int]:
    """List the short lists' `pairs`, the value of each, and the entries with `long` lists. Returns the counts."""
    (pairs, factors, long), joined, left = buffers, 0, 0
    for p in entries:
        first = ends[slots[p]]
        size = ends[slots[p] + np.uint32(1)] - first
        store_run(pairs, joined, first)
        store(factors, joined, values[p] if len(values) else np.float32(1))
        long[np.uint64(left)] = p
        left += size > LANES
        joined += size * (size <= LANES)
    return joined, left


@kernel
def add_listed_scores(tile: Packed, lists: Packed, scores: np.ndarray) -> None:
    (indptr, slots, values), (ends, positions, weights) = tile, lists
    pairs, factors, long = _buffers()
    for row in range(len(scores)):
        stop = indptr[2 * row + 2]
        for first in range(indptr[2 * row + 1], stop, _AT_ONCE):
            entries = unsigned_range(first, min(first + _AT_ONCE, stop))
            joined, left = _join(slots, values, ends, entries, (pairs, factors, long))
            for at in range(joined):
                scores[row, np.uint32(positions[pairs[at]])] += factors[at] * weights[pairs[at]]
            for at in range(left):
                slot, x = slots[long[at]], values[long[at]] if len(values) else np.float32(1)
                for pair in unsigned_range(ends[slot], ends[slot + np.uint32(1)]):
                    scores[row, np.uint32(positions[pair])] += x * weights[pair]


@kernel
def add_listed_gradient(tile: Packed, lists: Packed, residual: np.ndarray) -> None:
    """The transpose of `add_listed_scores`."""
    (indptr, slots, values), (ends, positions, sums) = tile, lists
    pairs, factors, long = _buffers()
    for row in range(len(residual)):
        stop = indptr[2 * row + 2]
        for first in range(indptr[2 * row + 1], stop, _AT_ONCE):
            entries = unsigned_range(first, min(first + _AT_ONCE, stop))
            joined, left = _join(slots, values, ends, entries, (pairs, factors, long))
            for at in range(joined):
                sums[pairs[at]] += factors[at] * residual[row, np.uint32(positions[pairs[at]])]
            for at in range(left):
                slot, x = slots[long[at]], values[long[at]] if len(values) else np.float32(1)
                for pair in unsigned_range(ends[slot], ends[slot + np.uint32(1)]):
                    sums[pair] += x * residual[row, np.uint32(positions[pair])]
