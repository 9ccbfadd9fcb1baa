"""Logistic regression, for two classes or for each label against the rest."""

import math

import numpy as np

from ooc.losses.base import LogLoss
from ooc.losses.by_column import SMALL_SPREAD, ColumnLoss, Entries, Truth
from ooc.losses.one_vs_rest import OneVsRest
from ooc.losses.scratch import CURVATURE, GRADIENT, STEP, TRUE_GRADIENT, accumulate
from ooc.simd import LANES, absolute, exp, fma, load, log1p, maximum, splat, store, total, where_positive
from ooc_ingest.base.jit import kernel


class Logistic(OneVsRest, LogLoss, ColumnLoss, name="logistic"):
    """sum_k log(1 + exp(-y_k s_k))"""

    slope_at_zero, largest_curvature = 0.5, 0.25

    def __init__(self, labels: int, multilabel: bool) -> None:
        super().__init__(labels, multilabel)
        self.residual_bounds = (1.0, math.sqrt(self.outputs), float(self.outputs))

    @staticmethod
    def link(scores: np.ndarray, multilabel: bool) -> np.ndarray:
        """Each label's own sigmoid, scaled to sum to 1 if a row has only one label."""
        logs = np.negative(scores)
        np.negative(np.logaddexp(0.0, logs, out=logs), out=logs)
        return np.exp(logs, out=logs) if multilabel else LogLoss.link(logs, False)

    def first_intercept(self, shares: np.ndarray) -> np.ndarray:
        return np.log(shares / (1 - shares))

    def elementwise(self, z: np.ndarray, weights: np.ndarray) -> float:
        return _softplus(z, self.padding, weights)


@kernel
def _softplus(scores: np.ndarray, padding: np.ndarray, weights: np.ndarray) -> float:
    width, value = scores.shape[1], splat(weights, 0.0)
    for row in range(len(weights)):
        for k in range(0, width, LANES):
            z = load(scores, row * width + k) + load(padding, k)
            small = exp(0.0 - absolute(z))
            value += splat(weights, maximum(z, 0.0) + log1p(small)) * weights[row]
            store(scores, row * width + k, where_positive(z, 1.0, small) / (small + 1.0) * weights[row])
    return total(value)


@kernel
def logistic_derivatives(
    entries: Entries, truth: Truth, scores: np.ndarray, lanes: np.ndarray, scratch: np.ndarray
) -> None:
    (rows, values), (label_indptr, labels, weights) = entries, truth
    span = scores.shape[1]
    for p in range(len(rows)):
        row, slope = rows[p], weights[rows[p]] * values[p]
        for k in lanes:
            score = load(scores, row * span + k)
            small = exp(0.0 - absolute(score))
            likelier = 1.0 / (small + 1.0)
            accumulate(scratch, GRADIENT * span + k, where_positive(score, likelier, small * likelier), slope)
            accumulate(scratch, CURVATURE * span + k, small * likelier * likelier, slope * values[p])
        for at in range(label_indptr[row], label_indptr[row + np.uint32(1)]):
            scratch[TRUE_GRADIENT, np.uint32(labels[at])] -= slope


@kernel
def logistic_remainder(
    entries: Entries, weights: np.ndarray, scores: np.ndarray, lanes: np.ndarray, spread: float, scratch: np.ndarray
) -> float:
    (rows, values), span, sums = entries, scores.shape[1], splat(weights, 0.0)
    for p in range(len(rows)):
        for k in lanes:
            score, change = load(scores, rows[p] * span + k), load(scratch, STEP * span + k) * values[p]
            # The remainder is the same for either label, and for the mirror image: take the score below 0.
            score, change = 0.0 - absolute(score), where_positive(score, 0.0 - change, change)
            odds, size = exp(score), absolute(change)
            chance = odds / (odds + 1.0)
            part = (chance - chance * chance) * size * size * fma(size, 0.25, 0.5)
            if abs(values[p]) * spread > SMALL_SPREAD:
                after = maximum(score + change, 0.0) + log1p(exp(0.0 - absolute(score + change)))
                part = where_positive(size - SMALL_SPREAD, after - log1p(odds) - chance * change, part)
            sums += part * weights[rows[p]]
    return total(sums)
