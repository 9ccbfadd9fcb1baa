"""The compiled loops of beam search.

A candidate is a uint64: the bits of its cost, a float32 >= 0, and then its node or label. So the least is the best,
and ties don't depend on the order in which nodes are visited. A loaded node is a hash table from column to first
weight, as pairs of uint32, followed by the packed weights.
"""

import numpy as np

from ooc import simd
from ooc.model.nodes import CHILD_BITS, LAST_BIT, VALUE_BITS
from ooc_ingest.base.jit import helper, lean_kernel
from ooc_ingest.base.prefetch import prefetch

EMPTY = np.uint64(2**64 - 1)
UNKNOWN = 2**32 - 1  # the column of a feature that the model lacks, and of an empty slot
# A child with the score s is taken with the logit STEEPNESS * s + OFFSET. Without the offset, each level would cost
# so much that shallow labels were put before deep ones.
STEEPNESS, OFFSET = 3.0, 1.0
_HALF, _LOW = np.uint64(32), np.uint64(2**32 - 1)


@helper
def _first_slot(slots: int, column: int) -> int:
    return (((column * 0x9E3779B1) & 0xFFFFFFFF) * slots) >> 32


@helper
def _fetch_ahead(table: np.ndarray, place: int, slots: int, columns: np.ndarray) -> None:
    """Fetch the columns' slots and then their weights. In the loop that uses them, branches keep the waits apart."""
    for column in columns:
        prefetch(table, place + 2 * _first_slot(slots, column))
    for column in columns:
        prefetch(table, place + np.int64(table[np.uint64(place + 2 * _first_slot(slots, column) + 1)]))


@helper
def _slot(table: np.ndarray, place: int, slots: int, column: int) -> int:
    """Where `column` is in the hash table at `place`, or else the empty slot at which it would go."""
    slot = _first_slot(slots, column)
    while table[np.uint64(place + 2 * slot)] != column and table[np.uint64(place + 2 * slot)] != UNKNOWN:
        slot = slot + 1 if slot + 1 < slots else 0
    return place + 2 * slot


@lean_kernel
def keep_columns(columns: np.ndarray, weights: np.ndarray, wanted: np.ndarray) -> int:
    """Move the wanted columns, and their weights, to the front. Returns the count of those columns."""
    column = kept_columns = kept_weights = np.uint64(0)
    for weight in weights:
        number = columns[column]
        is_wanted = np.uint64(number < len(wanted) and wanted[number])
        is_last = np.uint64(weight & LAST_BIT != 0)
        weights[kept_weights], columns[kept_columns] = weight, number
        kept_weights, kept_columns = kept_weights + is_wanted, kept_columns + (is_wanted & is_last)
        column += is_last
    return int(kept_columns)


@lean_kernel
def load_node(columns: np.ndarray, weights: np.ndarray, slots: int, table: np.ndarray) -> None:
    """`slots` must be more than the columns."""
    at = 0
    for word in range(2 * slots):
        table[word] = UNKNOWN
    for column in columns:
        slot = _slot(table, 0, slots, column)
        table[slot], table[slot + 1] = column, 2 * slots + at
        last = False
        while not last:
            table[2 * slots + at] = weights[at]
            last = weights[at] & LAST_BIT != 0
            at += 1


@helper
def _offer(heaps: np.ndarray, row: int, candidate: int) -> None:
    """Put a candidate in place of the worst, which is at the top of the row's heap."""
    at, size = 0, heaps.shape[1]
    while 2 * at + 1 < size:
        below = 2 * at + 1
        if below + 1 < size and heaps[row, below + 1] > heaps[row, below]:
            below += 1
        if heaps[row, below] <= candidate:
            break
        heaps[row, at] = heaps[row, below]
        at = below
    heaps[row, at] = candidate


@lean_kernel
def visit_nodes(
    visits: np.ndarray,
    places: np.ndarray,
    table: np.ndarray,
    tree: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    rows: tuple[np.ndarray, np.ndarray, np.ndarray],
    beams: np.ndarray,
    next_beams: np.ndarray,
    best: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Score the children of each visit, node << 32 | its index in `beams`, which is [row * trees + tree, beam].

    A child's cost is its node's plus -log of its probability. Nodes go to `next_beams` and labels to `best`.
    """
    slot_counts, child_indptr, children, biases = tree
    indptr, columns, values = rows
    trees = len(beams) // (len(indptr) - 1)
    for visit in range(len(visits)):
        node, index = np.int64(visits[visit] >> _HALF), np.int64(visits[visit] & _LOW)
        search = index // beams.shape[1]
        cost_bits = beams[search, index % beams.shape[1]] >> _HALF
        if cost_bits > best[search, 0] >> _HALF:  # costs only grow on the way down
            continue
        first, count = child_indptr[node], child_indptr[node + 1] - child_indptr[node]
        for child in range(count):
            scores[child] = biases[first + child]
        place, slots = places[visit], slot_counts[node]
        _fetch_ahead(table, place, slots, columns[indptr[search // trees] : indptr[search // trees + 1]])
        for entry in simd.unsigned_range(indptr[search // trees], indptr[search // trees + 1]):
            slot = _slot(table, place, slots, columns[entry])
            if table[slot] != UNKNOWN:
                at, value, last = np.uint64(place + table[slot + 1]), values[entry], False
                while not last:
                    weight = table[at]
                    scores[weight & CHILD_BITS] += value * np.uint32(weight & VALUE_BITS).view(np.float32)
                    at, last = at + np.uint64(1), weight & LAST_BIT != 0
        for child in range(0, count, simd.LANES):
            logit = simd.load(scores, child) * -STEEPNESS - OFFSET
            cost = simd.maximum(logit, 0.0) + simd.log1p(simd.exp(0.0 - simd.absolute(logit)))
            simd.store(scores, child, cost + np.uint32(cost_bits).view(np.float32))
        for child in range(count):
            target = children[first + child]
            candidate = np.uint64(np.float32(scores[child]).view(np.uint32)) << _HALF
            candidate |= np.uint64(target if target >= 0 else ~target)
            if target < 0:
                if candidate < best[search, 0]:
                    _offer(best, search, candidate)
            elif candidate < next_beams[search, 0]:
                _offer(next_beams, search, candidate)


@lean_kernel
def child_weights(table: np.ndarray, slots: int, child: int, columns: np.ndarray, sums: np.ndarray) -> None:
    """Add to `sums` the weight that a child's classifier has for each of `columns`."""
    for entry in range(len(columns)):
        slot = _slot(table, 0, slots, columns[entry])
        at, last = np.int64(table[slot + 1]), table[slot] == UNKNOWN
        while not last:
            if table[at] & CHILD_BITS == child:
                sums[entry] += np.uint32(table[at] & VALUE_BITS).view(np.float32)
            last = table[at] & LAST_BIT != 0
            at += 1
