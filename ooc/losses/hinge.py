"""The squared hinge on pairs of labels. With one true label a row, it is the multiclass hinge."""

import numpy as np

from ooc.losses.base import Rows
from ooc.losses.by_column import Column, ColumnLoss, Packed, RowTargets, hinge_remainder
from ooc.losses.scratch import CURVATURE, GRADIENT, PADDING, STEP, TRUE_CURVATURE, TRUE_GRADIENT, accumulate, mark
from ooc.simd import LANES, NOTHING, fma, load, maximum, splat, store, total, unsigned_range, where_positive
from ooc_ingest.base.jit import kernel


class RankingHinge(ColumnLoss, name="hinge"):
    """The sum of max(0, 1 - s_a + s_k)^2 over true labels a and other labels k"""

    multilabel = fits_threshold = True

    def evaluate(self, scores: np.ndarray, rows: Rows, transitions: np.ndarray, sums: np.ndarray) -> float:
        return _ranking_hinge(scores, self.padding, rows)

    def curvature(self, residual: np.ndarray, rows: Rows) -> None:
        _count_pairs(residual, rows.weights)

    def multiply(
        self, change: np.ndarray, rows: Rows, transitions: np.ndarray, marginals: np.ndarray, sums: np.ndarray
    ) -> None:
        """The Hessian has 2c (e_a - e_k)(e_a - e_k)' for each violated pair. The kept scores tell which those are."""
        _pair_differences(change, marginals, rows)

    def gradient_at_zero(self, label_sums: np.ndarray) -> np.ndarray:
        return 2 * (label_sums.sum(axis=1, keepdims=True) - self.outputs * label_sums)

    def lipschitz_constants(self, packed: Packed, truth: RowTargets) -> np.ndarray:
        return _lipschitz_constants(packed, truth, self.outputs)


@kernel
def _ranking_hinge(scores: np.ndarray, padding: np.ndarray, rows: Rows) -> float:
    (label_indptr, labels, weights, _), width = rows, scores.shape[1]
    own, rivals = np.empty(width, scores.dtype), np.empty(width, scores.dtype)
    value = 0.0
    for row in range(len(weights)):
        start, slope = row * width, 2 * weights[row]
        for k in range(0, width, LANES):
            store(own, k, load(scores, start + k))
            store(rivals, k, load(scores, start + k) + load(padding, k))
            store(scores, start + k, 0.0)
        for at in range(label_indptr[row], label_indptr[row + 1]):
            rivals[labels[at]] = NOTHING
        for at in range(label_indptr[row], label_indptr[row + 1]):
            pull = squares = splat(scores, 0.0)
            for k in range(0, width, LANES):
                excess = maximum(load(rivals, k) - own[labels[at]] + 1.0, 0.0)
                pull += excess
                squares += excess * excess
                store(scores, start + k, load(scores, start + k) + excess * slope)
            scores[row, labels[at]] = -slope * total(pull)
            value += weights[row] * total(squares)
    return value


@kernel
def _count_pairs(residual: np.ndarray, weights: np.ndarray) -> None:
    # Each violated pair adds 2c to both its labels. Taking every pulled label with every pushed one is exact
    # for one true label, and an upper bound for several.
    width = residual.shape[1]
    for row in range(len(weights)):
        pushed = pulled = splat(residual, 0.0)
        for at in range(row * width, (row + 1) * width, LANES):
            pushed += where_positive(load(residual, at), 2 * weights[row], 0.0)
            pulled += where_positive(0.0 - load(residual, at), 2 * weights[row], 0.0)
        for at in range(row * width, (row + 1) * width, LANES):
            r = load(residual, at)
            store(residual, at, where_positive(r, total(pulled), where_positive(0.0 - r, total(pushed), 0.0)))


@kernel
def _pair_differences(change: np.ndarray, scores: np.ndarray, rows: Rows) -> None:
    (label_indptr, labels, weights, _), width = rows, change.shape[1]
    moved, others = np.empty(width, change.dtype), np.empty(width, change.dtype)
    for row in range(len(weights)):
        start, true_labels = row * width, labels[label_indptr[row] : label_indptr[row + 1]]
        for k in range(0, width, LANES):
            store(others, k, load(scores, start + k))
            store(moved, k, load(change, start + k) * (2 * weights[row]))
            store(change, start + k, 0.0)
        for label in true_labels:
            others[label] = NOTHING
        for label in true_labels:
            pull = splat(change, 0.0)
            for k in range(0, width, LANES):
                push = where_positive(load(others, k) - scores[row, label] + 1.0, load(moved, k) - moved[label], 0.0)
                pull += push
                store(change, start + k, load(change, start + k) + push)
            change[row, label] = -total(pull)


@kernel
def _lipschitz_constants(packed: Packed, truth: RowTargets, outputs: int) -> np.ndarray:
    # Shifting a step u to sum to 0 changes no margin. Then for a row with t true labels among m,
    # the sum over pairs of (u_a - u_k)^2 is at most t |u|^2 + m sum_a u_a^2, and also m |u|^2.
    (indptr, rows, values), (label_indptr, labels, weights) = packed, truth
    constants, by_label = np.zeros(len(indptr) - 1), np.zeros(outputs)
    for column in range(len(constants)):
        squares = by_count = heaviest = 0.0
        for p in range(indptr[column], indptr[column + 1]):
            square = weights[rows[p]] * values[p] * values[p]
            squares += square
            for at in range(label_indptr[rows[p]], label_indptr[rows[p] + 1]):
                by_label[labels[at]] += square
                by_count += square
        for label in range(outputs):
            heaviest, by_label[label] = max(heaviest, by_label[label]), 0.0
        constants[column] = 2 * min(by_count + outputs * heaviest, outputs * squares)
    return constants


@kernel
def ranking_derivatives(
    entries: Column, truth: RowTargets, scores: np.ndarray, second: bool, scratch: np.ndarray
) -> None:
    # A lone true label isn't masked. It is then its own rival, with margin 1, and its push and pull cancel.
    (rows, values), (label_indptr, labels, weights) = entries, truth
    span = scores.shape[1]
    for p in range(len(rows)):
        row = rows[p]
        first, last = label_indptr[row], label_indptr[row + np.uint32(1)]
        slope = 2 * weights[row] * values[p]
        bend = slope * values[p]
        if last - first > 1:
            mark(scratch, PADDING, labels, first, last, NOTHING)
        for at in unsigned_range(first, last):
            label = np.uint32(labels[at])
            own = splat(scores, scores[row, label]) - 1.0
            pull = count = splat(scores, 0.0)
            for k in range(0, span, LANES):
                excess = maximum(load(scores, row * span + k) + load(scratch, PADDING * span + k) - own, 0.0)
                pull += excess
                accumulate(scratch, GRADIENT * span + k, excess, slope)
                if second:
                    violated = where_positive(excess, 1.0, 0.0)
                    count += violated
                    accumulate(scratch, CURVATURE * span + k, violated, bend)
            scratch[TRUE_GRADIENT, label] -= slope * total(pull)
            if second:
                scratch[TRUE_CURVATURE, label] += bend * (total(count) - np.float32(2 if last - first == 1 else 0))
        if last - first > 1:
            mark(scratch, PADDING, labels, first, last, 0.0)


@kernel
def ranking_remainder(entries: Column, truth: RowTargets, scores: np.ndarray, scratch: np.ndarray) -> float:
    (rows, values), (label_indptr, labels, weights) = entries, truth
    span = scores.shape[1]
    sums = splat(scores, 0.0)
    for p in range(len(rows)):
        row = rows[p]
        first, last = label_indptr[row], label_indptr[row + np.uint32(1)]
        if last - first > 1:
            mark(scratch, PADDING, labels, first, last, NOTHING)
        for at in unsigned_range(first, last):
            label = np.uint32(labels[at])
            own, own_step = splat(scores, scores[row, label]) - 1.0, scratch[STEP, label]
            for k in range(0, span, LANES):
                margin = load(scores, row * span + k) + load(scratch, PADDING * span + k) - own
                change = (load(scratch, STEP * span + k) - own_step) * values[p]
                sums = fma(hinge_remainder(margin, change), weights[row], sums)
        if last - first > 1:
            mark(scratch, PADDING, labels, first, last, 0.0)
    return total(sums)
