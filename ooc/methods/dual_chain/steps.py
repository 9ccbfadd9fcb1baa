"""A step of proximal dual coordinate ascent on one sequence.

A sequence's dual is a distribution q over its label paths. Only its residuals r are kept, with a lower bound h on its
entropy. With c the sequence's weight, the table holds -sum c X'r, and a weight is its soft threshold over l2.
Under the present weights, with p the model's distribution, the sequence's share of the duality gap is

    g = c (loss - r . scores - h), which is at least c KL(q || p).

A step mixes a share s of p into q. Entropy is concave, so h may be mixed likewise, and the dual gains at least
s g - s^2 A / 2, with A = |c X'(r_p - r)|^2 / l2. The exact entropy would need every pair marginal of every item. The
bound forgets its error by 1 - s at each step, so it closes as q approaches p.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ooc.methods.dual_chain.marginals import TINY, ChainBuffers, backward, forward, in_log_domain
from ooc.simd import LANES, absolute, fma, load, maximum, splat, store, total, unsigned_range, where_positive
from ooc_ingest.base.jit import helper, kernel, lean_kernel
from ooc_ingest.base.prefetch import prefetch

# What a visit does, besides noting the gap: nothing; a step; set q to p; add the duals to the table.
EVALUATE, STEP, MATCH, SPREAD = range(4)
ENTROPY, GAP, SHARE, CREDIT = range(4)  # a sequence's record: h, g, its last s, and the visits that it is owed
_AHEAD = 24  # columns


class SequenceBlock(NamedTuple):
    """Some sequences' tables as CSR rows. An entry names its column by a slot in its own sequence's `columns`."""

    item_indptr: np.ndarray  # int64 [sequences + 1]
    row_indptr: np.ndarray  # int64 [sequences + 1]
    column_indptr: np.ndarray  # int64 [sequences + 1]
    indptr: np.ndarray  # int64 [rows + 1]
    slots: np.ndarray  # uint32 [entries]
    values: np.ndarray  # [entries], or empty for ones
    columns: np.ndarray  # uint32: rows of the weights' table, distinct within a sequence
    truth: np.ndarray  # int32 [items]
    weights: np.ndarray  # float64 [sequences]


class ChainDuals(NamedTuple):
    residuals: np.ndarray  # flat [rows, span]
    records: np.ndarray  # float64 [sequences, 4]


class ChainSetting(NamedTuple):
    labels: int
    depth: int  # rows that an item has
    safe_range: float  # of the transitions, outside the log domain. Negative with features on label pairs
    l1: float
    inverses: np.ndarray  # 1 / (l2 + proximal weight) for the table's first rows. The last serves all the rest


@helper
def _soft(sums: Any, threshold: Any) -> Any:
    return maximum(sums - threshold, 0.0) - maximum((0.0 - threshold) - sums, 0.0)


@helper
def _inverse(inverses: np.ndarray, column: int) -> float:
    return inverses[np.uint64(min(np.int64(column), len(inverses) - 1))]  # type: ignore[arg-type]


@lean_kernel
def _score(
    block: SequenceBlock,
    sequence: int,
    table: np.ndarray,
    setting: ChainSetting,
    buffers: ChainBuffers,
    own: np.ndarray,
) -> None:
    """Fill the sequence's table of scores, and meanwhile have its duals, `own`, fetched."""
    scores, weights, span = buffers.scores, buffers.by_column, len(buffers.padding)
    indptr, slots, values, columns, inverses = block.indptr, block.slots, block.values, block.columns, setting.inverses
    first, stop, l1 = block.column_indptr[sequence], block.column_indptr[sequence + 1], splat(table, setting.l1)
    for at in range(first, stop):
        column, ahead = columns[np.uint64(at)], columns[np.uint64(min(at + _AHEAD, stop - 1))]
        inverse = _inverse(inverses, column)
        for k in range(0, span, LANES):
            prefetch(table, ahead * span + k)
            store(weights, (at - first) * span + k, _soft(load(table, column * span + k), l1) * inverse)
    first, stop = block.row_indptr[sequence], block.row_indptr[sequence + 1]
    for row in range(first, stop):
        entries = unsigned_range(indptr[row], indptr[row + 1])
        for k in range(0, span, LANES):
            score = splat(table, 0.0)
            if len(values):
                for entry in entries:
                    score = fma(load(weights, slots[entry] * span + k), values[entry], score)
            else:
                for entry in entries:
                    score += load(weights, slots[entry] * span + k)
            store(scores, (row - first) * span + k, score)
            prefetch(own, (row - first) * span + k)
    items = block.item_indptr[sequence + 1] - block.item_indptr[sequence]
    for at in range(len(own), (items * setting.depth + setting.labels) * span, LANES):
        store(scores, at, 0.0)  # the transitions of a chain that has none


@lean_kernel
def _sum_by_column(block: SequenceBlock, sequence: int, buffers: ChainBuffers) -> None:
    """by_column = X' residuals."""
    residuals, sums, span = buffers.residuals, buffers.by_column, len(buffers.padding)
    indptr, slots, values = block.indptr, block.slots, block.values
    for at in range(0, (block.column_indptr[sequence + 1] - block.column_indptr[sequence]) * span, LANES):
        store(sums, at, 0.0)
    first, stop = block.row_indptr[sequence], block.row_indptr[sequence + 1]
    for row in range(first, stop):
        entries = unsigned_range(indptr[row], indptr[row + 1])
        for k in range(0, span, LANES):
            residual = load(residuals, (row - first) * span + k)
            if len(values):
                for entry in entries:
                    place = slots[entry] * span + k
                    store(sums, place, fma(residual, values[entry], load(sums, place)))
            else:
                for entry in entries:
                    place = slots[entry] * span + k
                    store(sums, place, load(sums, place) + residual)


@lean_kernel
def _curvature(
    columns: np.ndarray, table: np.ndarray, setting: ChainSetting, sums: np.ndarray, span: int, reach: float
) -> float:
    """A / c^2, for steps that take up to `reach` times `sums` from the table.

    Under L1, a weight that is 0 counts only for as far as the longest step would take it.
    """
    squares, l1, inverses = splat(table, 0.0), splat(table, setting.l1), setting.inverses
    longest, per_reach = splat(table, reach), splat(table, 1 / reach)
    for slot, column in enumerate(columns):
        part = splat(table, 0.0)
        for k in range(0, span, LANES):
            change = load(sums, slot * span + k)
            if setting.l1:
                now = load(table, column * span + k)
                beyond = maximum(absolute(now - change * longest) - l1, 0.0) * per_reach
                change = where_positive(absolute(now) - l1, change, beyond)
            part = fma(change, change, part)
        squares = fma(part, _inverse(inverses, column), squares)
    return total(squares)


@lean_kernel
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    result = 0.0
    for first in range(0, len(left), 256 * LANES):  # short runs keep float32 sums accurate
        part = splat(left, 0.0)
        for at in range(first, min(first + 256 * LANES, len(left)), LANES):
            part = fma(load(left, at), load(right, at), part)
        result += total(part)
    return result


@lean_kernel
def _move(
    block: SequenceBlock,
    duals: ChainDuals,
    sequence: int,
    table: np.ndarray,
    setting: ChainSetting,
    buffers: ChainBuffers,
    loss: float,
    action: int,
) -> None:
    """Move the duals towards the residuals in the buffer, or the table by the duals, or both."""
    residuals, sums, span = buffers.residuals, buffers.by_column, len(buffers.padding)
    columns = block.columns[block.column_indptr[sequence] : block.column_indptr[sequence + 1]]
    own = duals.residuals[block.row_indptr[sequence] * span : block.row_indptr[sequence + 1] * span]
    record, weight, share = duals.records[sequence], block.weights[sequence], 1.0
    entropy = loss - _dot(residuals[: len(own)], buffers.scores)
    for at in range(0, len(own), LANES):
        change = load(own, at) if action == SPREAD else load(residuals, at) - load(own, at)
        store(residuals, at, where_positive(absolute(change) - TINY, change, 0.0))
    if action != MATCH:
        _sum_by_column(block, sequence, buffers)
    if action == STEP:
        # g / A is best for the bound, but overshoots the true dual, whose entropy curves by about g.
        most = min(max(4 * record[SHARE], 0.02), 1.0) if setting.l1 and record[SHARE] else 1.0
        curvature = weight * weight * _curvature(columns, table, setting, sums, span, most * weight)
        share = record[SHARE] = min(record[GAP] / (curvature + record[GAP]), most)
    if action != SPREAD:
        for at in range(0, len(own), LANES):
            store(own, at, fma(load(residuals, at), share, load(own, at)))
        record[ENTROPY] += share * (entropy - record[ENTROPY])
        record[GAP] *= 1 - share
    if action != MATCH:
        factor = splat(table, -share * weight)
        for slot in unsigned_range(0, len(columns)):
            target, source = np.int64(columns[slot]) * span, np.int64(slot) * span
            for k in range(0, span, LANES):
                store(table, target + k, fma(load(sums, source + k), factor, load(table, target + k)))


@kernel
def visit(
    block: SequenceBlock,
    duals: ChainDuals,
    order: np.ndarray,
    table: np.ndarray,
    setting: ChainSetting,
    buffers: ChainBuffers,
    action: int,
) -> float:
    """Take the sequences in this order, and return the sum of their weighted losses."""
    span, value, loss = len(buffers.padding), 0.0, 0.0
    for sequence in order:
        if action != SPREAD:
            truth = block.truth[block.item_indptr[sequence] : block.item_indptr[sequence + 1]]
            own = duals.residuals[block.row_indptr[sequence] * span : block.row_indptr[sequence + 1] * span]
            _score(block, sequence, table, setting, buffers, own)
            loss = forward(buffers, truth, setting.labels, setting.safe_range)
            scaled = not math.isnan(loss)
            if not scaled:
                loss = in_log_domain(buffers, truth, setting.labels, setting.depth)
            value += block.weights[sequence] * loss
            gap = block.weights[sequence] * (loss - _dot(own, buffers.scores) - duals.records[sequence, ENTROPY])
            duals.records[sequence, GAP] = gap
            if action == EVALUATE or (action == STEP and not gap > 0):
                continue
            if scaled:
                backward(buffers, truth, setting.labels)
        _move(block, duals, sequence, table, setting, buffers, loss, action)
    return value


@lean_kernel
def recentre(table: np.ndarray, pulls: np.ndarray, l1: float, l2: float, inverses: np.ndarray) -> None:
    """Centre the proximal term on the present weights. `pulls`, its weight times its centre, is part of the table."""
    span = pulls.shape[1]
    for row in range(len(pulls)):
        kept = 0.0 if inverses[row] == inverses[-1] else 1 - l2 * np.float64(inverses[row])
        for at in range(row * span, (row + 1) * span, LANES):
            pull = _soft(load(table, at), splat(table, l1)) * kept
            store(table, at, load(table, at) + (pull - load(pulls, at)))
            store(pulls, at, pull)


@lean_kernel
def measure(
    table: np.ndarray, pulls: np.ndarray, l1: float, l2: float, inverses: np.ndarray, wide: np.ndarray
) -> tuple[float, int, float]:
    """The penalty, the non-zeros, and the proximal term's share of the gap. `wide` is any float64 array.

    With u the table less the pulls, that share is penalty(w) + conjugate(u) - w . u.
    """
    span, penalty, count, gap = pulls.shape[1], splat(wide, 0.0), splat(wide, 0.0), splat(wide, 0.0)
    for row in range(len(table) // span):
        for at in range(row * span, (row + 1) * span, LANES):
            w = splat(wide, _soft(load(table, at), splat(table, l1)) * _inverse(inverses, row))
            own = (absolute(w) * (l2 / 2) + l1) * absolute(w)
            penalty, count = penalty + own, count + where_positive(absolute(w), 1.0, 0.0)
            if row < len(pulls):
                u = splat(wide, load(table, at)) - load(pulls, at)
                beyond = maximum(absolute(u) - l1, 0.0)
                gap += own + beyond * beyond * (0.5 / l2) - w * u
    return total(penalty), int(total(count)), total(gap)
