"""The exact loss, a row at a time, over the leaves alone.

A weight on a node adds to a run of leaves: to the first, and from the one after the last, of a row of differences. Its
gradient is likewise a difference of two running sums of the residual. So a pass costs nothing for the inner nodes.
"""

import math
from typing import NamedTuple

import numpy as np

from ooc.losses.by_column import Packed
from ooc.methods.prox_qn.sampled.leaves import LeafRow
from ooc.simd import (
    LANES,
    NOTHING,
    absolute,
    exp,
    fma,
    largest,
    load,
    maximum,
    splat,
    store,
    total,
    unsigned_range,
)
from ooc_ingest.base.jit import helper, lean_kernel
from ooc_ingest.base.prefetch import prefetch

MOST_DRAWS = 64  # for one row
_LEAST_DRAWS = 2
_LEAST_SHARE = 1e-20


class NodeLists(NamedTuple):
    """Column c has the entries from ends[c] to ends[c + 1], each for the leaves from cell `low` to cell `high`."""

    ends: np.ndarray  # int64
    low: np.ndarray  # uint32
    high: np.ndarray  # uint32
    values: np.ndarray  # weights, or sums of the gradient


class LeafWeights(NamedTuple):
    table: np.ndarray  # [dense columns, width]: by leaf
    lists: NodeLists


class RowBuffers(NamedTuple):
    """A thread's own."""

    scores: np.ndarray  # [width]; then their exponentials; then the residual
    steps: np.ndarray  # [width]: the differences of the listed weights' scores. It is 0 between rows
    sums: np.ndarray  # [width]: the residual's sum over the leaves before each
    lanes: np.ndarray  # [LANES]


class Sample(NamedTuple):
    """For each of a run of rows, its true leaf and some others, ascending, with shares that add up to 1."""

    indptr: np.ndarray  # uint32 [rows + 1]; a row of weight 0 has no leaves
    truth: np.ndarray  # uint32 [rows]: the true leaf's place in `leaves`
    weights: np.ndarray  # float64 [rows]
    leaves: np.ndarray  # int32
    shares: np.ndarray
    borrowed: np.ndarray  # how much of a share stands for leaves that were not drawn


@helper
def _sums_before(lanes: np.ndarray) -> None:
    before = 0.0
    for lane in range(LANES):
        lanes[lane], before = before, before + lanes[lane]


@helper
def _prefetch_lists(tile: Packed, row: int, lists: NodeLists) -> None:
    indptr, slots, _ = tile
    for p in unsigned_range(indptr[2 * row + 1], indptr[2 * row + 2]):
        for entry in range(lists.ends[slots[p]], lists.ends[slots[p] + np.uint32(1)], LANES):
            prefetch(lists.low, entry)
            prefetch(lists.high, entry)
            prefetch(lists.values, entry)


@helper
def _score(tile: Packed, row: int, weights: LeafWeights, padding: np.ndarray, buffers: RowBuffers) -> float:
    """Leave a row's scores in `scores`, less each lane's own number in `lanes`. Returns the largest."""
    (indptr, slots, values), (table, (ends, low, high, listed)) = tile, weights
    (scores, steps, _, lanes), width, source = buffers, len(padding), padding
    for p in unsigned_range(indptr[2 * row + 1], indptr[2 * row + 2]):
        x = values[p] if len(values) else np.float32(1)
        for entry in unsigned_range(ends[slots[p]], ends[slots[p] + np.uint32(1)]):
            step = x * listed[entry]
            steps[low[entry]] += step
            steps[high[entry]] -= step
    for p in unsigned_range(indptr[2 * row], indptr[2 * row + 1]):
        factor, start = splat(scores, values[p] if len(values) else np.float32(1)), slots[p] * width
        for k in range(0, width, LANES):
            store(scores, k, fma(load(table, start + k), factor, load(source, k)))
        source = scores
    running, top = splat(scores, 0.0), splat(scores, NOTHING)
    for k in range(0, width, LANES):
        running += load(steps, k)
        store(steps, k, 0.0)
        score = running + load(source, k)
        store(scores, k, score)
        top = maximum(top, score)
    store(lanes, 0, running)
    _sums_before(lanes)
    return largest(top + load(lanes, 0))


@helper
def _exponentiate(shift: float, buffers: RowBuffers) -> float:
    """Replace the scores by exp(score - shift), and put each lane's sum in `lanes`. Returns the whole sum."""
    scores, _, _, lanes = buffers
    offset, mass = load(lanes, 0) - shift, splat(scores, 0.0)
    for k in range(0, len(scores), LANES):
        share = exp(load(scores, k) + offset)
        store(scores, k, share)
        mass += share
    store(lanes, 0, mass)
    return total(mass)


@helper
def _residual(true_cell: int, partition: float, buffers: RowBuffers) -> None:
    """Turn the exponentials into p - truth, and fill in `sums`. A true cell of -1 is not among these leaves."""
    scores, _, sums, lanes = buffers
    if true_cell >= 0:
        scores[true_cell] -= partition
        lanes[true_cell % LANES] -= partition
    _sums_before(lanes)
    factor = splat(scores, 1 / partition)
    running = load(lanes, 0) * factor
    for k in range(0, len(scores), LANES):
        residual = load(scores, k) * factor
        store(scores, k, residual)
        store(sums, k, running)
        running += residual


@helper
def _add_gradient(tile: Packed, row: int, weight: float, buffers: RowBuffers, gradient: LeafWeights) -> None:
    (indptr, slots, values), (table, (ends, low, high, listed)) = tile, gradient
    residual, _, sums, lanes = buffers
    for p in unsigned_range(indptr[2 * row], indptr[2 * row + 1]):
        factor, start = splat(sums, weight * values[p] if len(values) else weight), slots[p] * len(sums)
        for k in range(0, len(sums), LANES):
            store(table, start + k, fma(load(residual, k), factor, load(table, start + k)))
    for p in unsigned_range(indptr[2 * row + 1], indptr[2 * row + 2]):
        lanes[0] = weight * values[p] if len(values) else weight  # in the sums' precision
        x = lanes[0]
        for entry in unsigned_range(ends[slots[p]], ends[slots[p] + np.uint32(1)]):
            listed[entry] += x * (sums[high[entry]] - sums[low[entry]])


@helper
def _draw(truth: int, true_share: float, spacing: float, start: float, cells: np.ndarray, buffers: RowBuffers,
          sample: Sample, row: int) -> None:  # fmt: skip
    """Systematic sampling: evenly spaced points on the running sum of the wrong leaves' probabilities.

    A leaf is hit with chance min(1, p / spacing). A large one takes one point, so the small ones' count hardly varies.
    """
    (residual, _, sums, _), (indptr, places, _, leaves, shares, borrowed) = buffers, sample
    wrong, before_truth, first = max(1 - true_share, 0.0), sums[cells[truth]], np.int64(indptr[row])
    draws = min(max(int(wrong / spacing + 1), _LEAST_DRAWS), MOST_DRAWS)
    spacing, at, exact, estimated = wrong / draws, first, 0.0, 0.0
    point = start * spacing
    for _ in range(draws):
        leaf, size, target = 0, truth, point
        if point >= before_truth:
            leaf, size, target = truth + 1, len(cells) - 2 - truth, point - wrong
        if point >= wrong or size <= 0:
            break
        while size > 1:  # the last leaf whose sum is at most the target
            half = size >> 1
            leaf += half * (sums[cells[np.uint64(leaf + half)]] <= target)
            size -= half
        share = residual[cells[leaf]]
        point += max(share, spacing)
        if at == first or leaf > leaves[at - 1]:
            leaves[at], shares[at] = leaf, share
            exact += share * (share >= spacing)
            estimated += share < spacing
            at += 1
    # The small ones share what the large ones leave. Then the true leaf goes in its place.
    small, place = max(wrong - exact, 0.0) / max(estimated, 1.0), at
    while place > first and leaves[place - 1] > truth:
        leaves[place], shares[place] = leaves[place - 1], shares[place - 1]
        place -= 1
    leaves[place], shares[place] = truth, true_share
    for p in range(first, at + 1):
        own = shares[p]
        shares[p] = max(own if own >= spacing or p == place else small, _LEAST_SHARE)
        borrowed[p] = max(shares[p] - own, 0.0)
    places[row], indptr[row + 1] = place, at + 1


@lean_kernel
def evaluate_rows(
    tile: Packed,
    truth: np.ndarray,
    model: tuple[LeafRow, LeafWeights, float],
    buffers: RowBuffers,
    starts: np.ndarray,
    out: tuple[LeafWeights, Sample, np.ndarray],
) -> tuple[int, float, float]:
    """Add to the gradient, draw the sample from `starts` in [0, 1), and keep each log Z, until the sample is full.

    Returns the rows done, their loss, and the sum of their probabilities of a wrong leaf.
    """
    ((cells, padding), weights, spacing), (gradient, sample, log_partitions) = model, out
    loss = wrong = 0.0
    row = 0
    while row < len(truth) and sample.indptr[row] + MOST_DRAWS < len(sample.leaves):
        sample.indptr[row + 1] = sample.indptr[row]
        if sample.weights[row] > 0:
            cell = np.int64(cells[truth[row]])
            shift = np.float64(_score(tile, row, weights, padding, buffers))
            true_score = np.float64(buffers.scores[cell] + buffers.lanes[cell % LANES])
            _prefetch_lists(tile, row, gradient.lists)
            _prefetch_lists(tile, min(row + 1, len(truth) - 1), weights.lists)
            partition = np.float64(_exponentiate(shift, buffers))
            log_partitions[row] = shift + math.log(partition)
            loss += sample.weights[row] * (log_partitions[row] - true_score)
            true_share = buffers.scores[cell] / partition
            wrong += 1 - true_share
            _residual(cell, partition, buffers)
            _add_gradient(tile, row, sample.weights[row], buffers, gradient)
            _draw(np.int64(truth[row]), true_share, spacing, starts[row], cells, buffers, sample, row)
        row += 1
    return row, loss, wrong


@lean_kernel
def node_residuals(
    tile: Packed,
    rows: tuple[np.ndarray, np.ndarray, np.ndarray],
    model: tuple[LeafRow, LeafWeights, np.ndarray, np.ndarray],
    buffers: RowBuffers,
    first_row: int,
    out: tuple[np.ndarray, np.ndarray],
) -> None:
    """The weighted residual of some nodes, as slabs [slab, row, node], and each slab's largest as peaks [row, slab].

    The model has only the leaves under those nodes, which is enough since each row's log Z is known.
    """
    (truth, row_weights, log_partitions), ((cells, padding), weights, low, high), (slabs, peaks) = rows, model, out
    sums, width = buffers.sums, slabs.shape[2]
    for row in range(len(truth)):
        if row_weights[row] > 0:
            _score(tile, row, weights, padding, buffers)
            _exponentiate(log_partitions[row], buffers)
            _residual(np.int64(cells[truth[row]]) if 0 <= truth[row] < len(cells) - 1 else -1, 1.0, buffers)
        for slab in range(len(slabs)):
            line, top = slabs[slab, first_row + row], splat(sums, 0.0)
            for k in unsigned_range(0, width):
                line[k] = sums[high[slab, k]] - sums[low[slab, k]]
            for k in range(0, width, LANES):
                residual = load(line, k) * row_weights[row]
                store(line, k, residual)
                top = maximum(top, absolute(residual))
            peaks[first_row + row, slab] = largest(top)
