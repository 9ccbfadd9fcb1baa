"""Logistic regression, for two classes or for each label against the rest."""

import math
from typing import Any

import numpy as np

from ooc.losses.base import LogLoss
from ooc.losses.by_column import SMALL_SPREAD, Column, ColumnLoss, RowTargets
from ooc.losses.dual import LEAST_LOG, minimum
from ooc.losses.logarithm import log
from ooc.losses.one_vs_rest import OneVsRest
from ooc.losses.scratch import CURVATURE, GRADIENT, STEP, TRUE_GRADIENT, accumulate
from ooc.simd import LANES, absolute, exp, fma, load, log1p, maximum, splat, store, total, where_positive
from ooc_ingest.base.jit import helper, kernel

_STIFF = 4.0  # above this q c, one dual step falls well short of the row's optimum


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
    entries: Column, truth: RowTargets, scores: np.ndarray, lanes: np.ndarray, scratch: np.ndarray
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
    entries: Column, weights: np.ndarray, scores: np.ndarray, lanes: np.ndarray, spread: float, scratch: np.ndarray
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


# The steps of dual coordinate descent, in the notation of ooc.losses.dual.


@helper
def error_probability(margin: Any, live: Any) -> Any:
    small = exp(maximum(0.0 - absolute(margin), LEAST_LOG))
    return where_positive(margin, small, 1.0) * live / (small + 1.0)


@helper
def logistic_step(margin: Any, alpha: Any, live: Any, c: float, q: float) -> tuple[Any, float, float]:
    """From the margins and the unsigned duals: the new duals, and estimates of the gap and the objective's share.

    The best p = alpha / c is p + (target - p) / (1 + q c h), where h is the logistic function's mean slope on the way.
    Its largest slope between p and the target stands in for h, so a step never overshoots.
    """
    p, gap = alpha * (1 / c), 0.0
    for repeat in range(3 if q * c > _STIFF else 1):
        target = error_probability(margin, live)
        middle = maximum(minimum(p, target), minimum(maximum(p, target), splat(p, 0.5)))
        slope, distance = middle * (1.0 - middle), target - p
        new = minimum(maximum(p + distance / (slope * (q * c) + 1.0), 0.0), splat(p, 1.0))
        if not repeat:
            gap = c / 2 * total(distance * distance / maximum(slope, absolute(distance) * 0.25 + 1e-30))
        p, margin = new, margin + (new - p) * (q * c)
    return p * c, gap, c * total(p * (absolute(margin) * 0.5 + 1.0))


@helper
def logistic_gap(margin: Any, alpha: Any, live: Any, c: float) -> tuple[float, float]:
    loss = (maximum(0.0 - margin, 0.0) + log1p(exp(0.0 - absolute(margin)))) * live
    p = alpha * (1 / c)
    rare = maximum(minimum(p, 1.0 - p), 0.0)
    entropy = (1.0 - rare) * log1p(rare / (1.0 - rare)) - rare * log(rare)
    return c * total(loss), c * total(loss + p * margin - entropy)


# The terms of proximal Newton, for a vector of z = -y s.


@helper
def logistic_terms(z: Any, damping: Any, far: float) -> tuple[Any, Any, Any]:
    """The loss, its slope and its curvature, which is at least `damping` times the slope. exp(-far) counts as 0."""
    small = where_positive(absolute(z) - far, 0.0, exp(maximum(0.0 - absolute(z), -far)))
    likelier = 1.0 / (small + 1.0)
    slope = where_positive(z, likelier, small * likelier)
    return maximum(z, 0.0) + log1p(small), slope, maximum(small * likelier * likelier, slope * damping)


@helper
def logistic_dual_value(slope: Any) -> Any:
    """Minus the loss's conjugate, which is the entropy. Computing 1 - slope would round a small slope away."""
    rest = maximum(1.0 - slope, 1e-30)
    log_rest = where_positive(slope - 0.5, log(rest), 0.0 - log1p(slope / maximum(rest, 0.5)))
    return 0.0 - slope * log(maximum(slope, 1e-30)) - rest * log_rest
