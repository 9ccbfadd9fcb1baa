"""The two passes over rows: a sweep, which takes a step on each, and a check, which measures the duality gap."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ooc.data.sparse_rows import SparseRows, add_row, row_scores
from ooc.losses.logistic import logistic_gap, logistic_step
from ooc.losses.ovr_hinge import hinge_gap, hinge_step
from ooc.losses.softmax import softmax_gap, softmax_step
from ooc.simd import LANES, absolute, add_where, largest, load, maximum, splat, store, total, where_positive
from ooc_ingest.base.jit import helper, lean_kernel
from ooc_ingest.base.prefetch import prefetch

HINGE, LOGISTIC, SOFTMAX = range(3)
LOSSES = {"ovr-hinge": HINGE, "logistic": LOGISTIC, "softmax": SOFTMAX}


class BlockWeights(NamedTuple):
    """The weights of a block of labels: the table, soft-thresholded.

    A constant column adds as much to each row's curvature as the rest of a row of length 1 does, and so halves every
    step, though over many rows its steps all but cancel. So it takes only the share `damping` of a step, and of what is
    held back it takes that share before each sweep: the method of multipliers, on that one weight.
    """

    loss: int
    width: int  # 1, 2, 4 or a multiple of 8
    l2: float
    threshold: float  # l1 / l2
    table: np.ndarray  # [shared columns * width + LANES]: sum_i a_i x_i / l2
    sums: np.ndarray  # what steps are added to: the table, unless a warm start holds that still
    live: np.ndarray  # [padded width]: 1 in the lanes that have a label, else 0
    scores: np.ndarray  # [padded width], to work in
    steps: np.ndarray  # likewise
    held_back: np.ndarray  # [padded width]: what the constant's row of the table lacks
    constant: int  # a column that is 1 in every row
    damping: float  # 1 if there is none


class RowDuals(NamedTuple):
    """What a block of labels knows about some rows."""

    truth: np.ndarray  # uint16 [rows]: a bit for each true lane, or for softmax the label
    weights: np.ndarray  # [rows]; a row of weight 0 takes no part
    duals: np.ndarray  # [rows * width + LANES]
    order: np.ndarray  # int32 [rows]; it starts with the active rows


@helper
def _shuffle(order: np.ndarray, count: int, seed: int) -> None:
    state = np.uint64(seed) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
    for last in range(count - 1, 0, -1):
        state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        other = ((state >> np.uint64(32)) * np.uint64(last + 1)) >> np.uint64(32)
        order[last], order[other] = order[other], order[last]


@helper
def _fetch_ahead(rows: SparseRows, state: RowDuals, width: int, position: int, count: int) -> None:
    """Rows come in random order, which the processor can't foresee."""
    far, near = state.order[min(position + 6, count - 1)], state.order[min(position + 3, count - 1)]
    prefetch(rows.indptr, far)
    prefetch(rows.ends, far)
    prefetch(rows.squares, 2 * far)
    prefetch(state.duals, far * width)
    prefetch(state.weights, far)
    for at in range(rows.indptr[near], min(rows.ends[near] + 15, rows.indptr[near] + 256), 16):
        prefetch(rows.columns, at)
        prefetch(rows.values, at)


@helper
def _margins(block: BlockWeights, state: RowDuals, row: int, own: float) -> tuple[Any, Any, Any]:
    """One-vs-rest signs, unsigned duals and margins, once `block.scores` has the row's product with the table."""
    sign = add_where(state.truth, row, splat(block.live, -1.0), splat(block.live, 2.0)) * load(block.live, 0)
    alpha = load(state.duals, row * block.width) * sign
    return sign, alpha, load(block.scores, 0) * sign + alpha * own


@helper
def add_singletons(block: BlockWeights, state: RowDuals, row: int, own: float) -> None:
    for lane in range(0, len(block.live), LANES):
        scores = load(block.scores, lane) + load(state.duals, row * block.width + lane) * own
        store(block.scores, lane, scores * load(block.live, lane))


@helper
def _hinge_excess(alpha: Any, margin: Any, live: Any) -> float:
    """Positive for a row that has a dual or needs one. Otherwise, minus its least distance from the margin."""
    return largest(where_positive(absolute(alpha), 1.0, where_positive(live, 1.0 - margin, -1e30)))


@helper
def _hold_back(block: BlockWeights, amounts: np.ndarray, share: float) -> None:
    """Move a share of `amounts` from the constant's row of the table to what is held back."""
    for lane in range(0, len(block.live), LANES):
        amount, at = load(amounts, lane) * share, block.constant * block.width + lane
        store(block.held_back, lane, load(block.held_back, lane) + amount)
        store(block.sums, at, load(block.sums, at) - amount)


@helper
def release_constant(block: BlockWeights, share: float) -> None:
    """Before sweeping a `share` of all the rows, give the constant's weights their part of what is held back."""
    _hold_back(block, block.held_back, -block.damping * share)


@lean_kernel
def sweep(
    rows: SparseRows, block: BlockWeights, state: RowDuals, count: int, seed: int, settled: float, relax: float
) -> tuple[int, float, float, int]:
    """Step on the first `count` rows of the order, shuffled unless `seed` is 0, and drop those that have settled.

    Under the hinge a row has settled if it has no dual and is `settled` clear of the margin; under a log loss, if its
    share of the objective is below `settled`. Returns the rows left, estimates of the gap and of the objective, and
    the non-zeros read.
    """
    if seed:
        _shuffle(state.order, count, seed)
    width, live, inverse = block.width, load(block.live, 0), 1 / block.l2
    kept, gap, objective, work, withheld = 0, 0.0, 0.0, 0, 1 - block.damping
    for position in range(count):
        _fetch_ahead(rows, state, width, position, count)
        row = np.int64(state.order[position])
        c, own = np.float64(state.weights[row]), rows.squares[row, 1] * inverse
        q = (rows.squares[row, 0] - withheld) * inverse
        row_scores(
            rows,
            row,
            np.int64(state.order[min(position + 1, count - 1)]),
            block.table,
            width,
            block.threshold,
            block.scores,
        )
        work += rows.ends[row] - rows.indptr[row] + 8
        state.order[kept] = row
        if block.loss == SOFTMAX:
            add_singletons(block, state, row, own)
            label = np.int64(state.truth[row])
            part, share = softmax_step(block.scores, state.duals, row * width, block.live, label, c, q, block.steps)
            for lane in range(0, len(block.live), LANES):
                store(block.steps, lane, load(block.steps, lane) * inverse)
            kept += share + part >= settled
        else:
            sign, alpha, margin = _margins(block, state, row, own)
            if block.loss == HINGE:
                excess = _hinge_excess(alpha, margin, live)
                kept += excess > -settled
                if excess <= 0:
                    continue
                new, part, share = hinge_step(margin, alpha, live, c, q, relax)
            else:
                new, part, share = logistic_step(margin, alpha, live, c, q)
                kept += share + part >= settled
            store(state.duals, row * width, where_positive(live, new * sign, load(state.duals, row * width)))
            store(block.steps, 0, (new - alpha) * sign * inverse)
        gap, objective = gap + part, objective + share
        add_row(rows, row, block.sums, width, block.steps)
        if withheld:
            _hold_back(block, block.steps, withheld)
    return kept, gap, objective, work


@lean_kernel
def check(rows: SparseRows, block: BlockWeights, state: RowDuals, settled: float) -> tuple[int, float, float]:
    """List the rows that have not settled. Returns their count, the loss with the singletons' penalty, and the gap."""
    width, live = block.width, load(block.live, 0)
    kept, objective, gap = 0, 0.0, 0.0
    for row in range(len(rows.ends)):
        c, own = np.float64(state.weights[row]), rows.squares[row, 1] / block.l2
        if c == 0:
            continue
        row_scores(rows, row, min(row + 1, len(rows.ends) - 1), block.table, width, block.threshold, block.scores)
        state.order[kept] = row
        if block.loss == SOFTMAX:
            add_singletons(block, state, row, own)
            label = np.int64(state.truth[row])
            loss, part = softmax_gap(block.scores, state.duals, row * width, block.live, label, c, block.steps)
            kept += loss + part >= settled
        else:
            _, alpha, margin = _margins(block, state, row, own)
            if block.loss == HINGE:
                excess = _hinge_excess(alpha, margin, live)
                kept += excess > -settled
                if excess <= 0:
                    continue
                loss, part = hinge_gap(margin, alpha, live, c)
            else:
                loss, part = logistic_gap(margin, alpha, live, c)
                kept += loss + part >= settled
        for lane in range(0, len(block.live) if own else 0, LANES):
            duals = load(state.duals, row * width + lane) * load(block.live, lane)
            loss += own / 2 * total(duals * duals)
        objective, gap = objective + loss, gap + part
    return kept, objective, gap


@lean_kernel
def constant_gap(block: BlockWeights) -> float:
    """What holding back the constant adds to the duality gap. With L1 this is an upper bound."""
    squares = 0.0
    for amount in block.held_back:
        squares += np.float64(amount) ** 2
    return block.l2 / 2 * squares


@lean_kernel
def table_penalty(block: BlockWeights) -> float:
    """l2/2 |w|^2 + l1 |w|_1 over the table."""
    value, size = 0.0, len(block.table) - LANES
    for first in range(0, size, 64 * LANES):  # short sums, since they may be in float32
        sums = splat(block.table, 0.0)
        for at in range(first, min(first + 64 * LANES, size), LANES):
            weights = maximum(absolute(load(block.table, at)) - block.threshold, 0.0)
            sums += weights * (weights * 0.5 + block.threshold)
        value += total(sums)
    return block.l2 * value
