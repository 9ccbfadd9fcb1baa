"""Losses of flat multiclass and multilabel models."""

from __future__ import annotations

import math

import numpy as np

from ooc.losses.base import Loss, Rows
from ooc.simd import (
    LANES,
    NOTHING,
    absolute,
    exp,
    largest,
    load,
    log1p,
    maximum,
    splat,
    store,
    total,
    unsigned_range,
    where_positive,
)
from ooc_ingest.base.jit import inlined, kernel

_RUN_SCORES = 1 << 11


class Softmax(Loss):
    """log sum_k exp(s_k) - s_y."""

    residual_bounds = (1.0, math.sqrt(2), 2.0)

    def evaluate(self, scores: np.ndarray, rows: Rows, transitions: np.ndarray, sums: np.ndarray) -> float:
        return _softmax(scores, self.padding, rows.label_indptr, rows.labels, rows.weights)


class OneVsRest(Loss):
    """A loss on each label's margin y_k s_k, with y_k = +1 or -1. One output scores the second of two classes."""

    squared_hinge: bool

    def __init__(self, labels: int, multilabel: bool) -> None:
        self.two_classes = labels == 2 and not multilabel
        super().__init__(1 if self.two_classes else labels)

    def encode(self, label_indptr: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self.two_classes:
            return label_indptr, labels
        positives = np.concatenate([[0], np.cumsum(labels, dtype=np.int64)])
        return positives, np.zeros(positives[-1], np.int32)

    def evaluate(self, scores: np.ndarray, rows: Rows, transitions: np.ndarray, sums: np.ndarray) -> float:
        return _one_vs_rest(scores, self.padding, rows.label_indptr, rows.labels, rows.weights, self.squared_hinge)

    def gradient_at_zero(self, label_sums: np.ndarray) -> np.ndarray:
        signed = label_sums.sum(axis=1, keepdims=True) - 2 * label_sums[:, -self.outputs :]
        return signed * (2.0 if self.squared_hinge else 0.5)


class Logistic(OneVsRest):
    """sum_k log(1 + exp(-y_k s_k))."""

    squared_hinge = False

    def __init__(self, labels: int, multilabel: bool) -> None:
        super().__init__(labels, multilabel)
        self.residual_bounds = (1.0, math.sqrt(self.outputs), float(self.outputs))


class OneVsRestHinge(OneVsRest):
    """sum_k max(0, 1 - y_k s_k)^2."""

    squared_hinge = True

    def curvature(self, residual: np.ndarray, rows: Rows) -> None:
        np.multiply(residual != 0, 2 * rows.weights[:, None], out=residual, casting="same_kind")


class RankingHinge(Loss):
    """The sum of max(0, 1 - s_a + s_k)^2 over true labels a and other labels k: with one a, the multiclass hinge."""

    def evaluate(self, scores: np.ndarray, rows: Rows, transitions: np.ndarray, sums: np.ndarray) -> float:
        return _ranking_hinge(scores, self.padding, rows.label_indptr, rows.labels, rows.weights)

    def curvature(self, residual: np.ndarray, rows: Rows) -> None:
        _count_pairs(residual, rows.weights)

    def gradient_at_zero(self, label_sums: np.ndarray) -> np.ndarray:
        return 2 * (label_sums.sum(axis=1, keepdims=True) - self.outputs * label_sums)


@inlined
def shift_and_exp(scores: np.ndarray, start: int, padding: np.ndarray) -> float:
    """Replace a row of scores by exp(score - largest), which can't overflow, and return the largest."""
    top = splat(scores, NOTHING)
    for k in range(0, len(padding), LANES):
        top = maximum(top, load(scores, start + k) + load(padding, k))
    shift = largest(top)
    for k in range(0, len(padding), LANES):
        store(scores, start + k, exp(load(scores, start + k) + load(padding, k) - shift))
    return shift


@kernel
def _softmax(
    scores: np.ndarray, padding: np.ndarray, label_indptr: np.ndarray, labels: np.ndarray, weights: np.ndarray
) -> float:
    # Each stage takes a run of rows, since within one row every step waits for the last.
    width, value = scores.shape[1], 0.0
    run = max(_RUN_SCORES // width, 1)
    shifts, partitions = np.empty(run), np.empty(run)
    for first in range(0, len(weights), run):
        rows = unsigned_range(0, min(run, len(weights) - first))
        for at in rows:
            row = first + np.int64(at)
            shifts[at] = -np.float64(scores[row, labels[label_indptr[row]]])
            shifts[at] += shift_and_exp(scores, row * width, padding)
        for at in rows:
            mass = splat(weights, 0.0)
            for k in range(0, width, LANES):
                mass += load(scores, (first + np.int64(at)) * width + k)
            partitions[at] = total(mass)
        for at in rows:
            row = first + np.int64(at)
            value += weights[row] * (math.log(partitions[at]) + shifts[at])
            truth, factor = labels[label_indptr[row]], weights[row] / partitions[at]
            true_residual = scores[row, truth] * factor - weights[row]
            for k in range(row * width, (row + 1) * width, LANES):
                store(scores, k, load(scores, k) * factor)
            scores[row, truth] = true_residual
    return value


@kernel
def _one_vs_rest(
    scores: np.ndarray,
    padding: np.ndarray,
    label_indptr: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    squared_hinge: bool,
) -> float:
    # Flipping the true labels' signs, before and after, leaves one function of z = -y s for every label.
    width = scores.shape[1]
    value = splat(weights, 0.0)
    _flip_true(scores, label_indptr, labels)
    for row in range(len(weights)):
        for k in range(0, width, LANES):
            z = load(scores, row * width + k) + load(padding, k)
            if squared_hinge:
                excess = maximum(z + 1.0, 0.0)
                loss, slope = excess * excess, excess * 2.0
            else:
                small = exp(0.0 - absolute(z))
                loss, slope = maximum(z, 0.0) + log1p(small), where_positive(z, 1.0, small) / (small + 1.0)
            value += splat(weights, loss) * weights[row]
            store(scores, row * width + k, slope * weights[row])
    _flip_true(scores, label_indptr, labels)
    return total(value)


@inlined
def _flip_true(scores: np.ndarray, label_indptr: np.ndarray, labels: np.ndarray) -> None:
    for row in range(len(label_indptr) - 1):
        for at in range(label_indptr[row], label_indptr[row + 1]):
            scores[row, labels[at]] = -scores[row, labels[at]]


@kernel
def _ranking_hinge(
    scores: np.ndarray, padding: np.ndarray, label_indptr: np.ndarray, labels: np.ndarray, weights: np.ndarray
) -> float:
    width = scores.shape[1]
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
