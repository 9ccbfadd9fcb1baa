"""The squared hinge, for two classes or for each label against the rest."""

from typing import Any

import numpy as np

from ooc.losses.base import Rows
from ooc.losses.by_column import Column, ColumnLoss, RowTargets, hinge_remainder
from ooc.losses.one_vs_rest import OneVsRest
from ooc.losses.scratch import CURVATURE, GRADIENT, SIGNS, STEP, accumulate, mark
from ooc.simd import LANES, fma, load, maximum, splat, store, total, where_positive
from ooc_ingest.base.jit import helper, kernel


class OneVsRestHinge(OneVsRest, ColumnLoss, name="ovr-hinge"):
    """sum_k max(0, 1 - y_k s_k)^2"""

    slope_at_zero = largest_curvature = 2.0

    def first_intercept(self, shares: np.ndarray) -> np.ndarray:
        return 2 * shares - 1

    def elementwise(self, z: np.ndarray, weights: np.ndarray) -> float:
        return _squared_hinge(z, self.padding, weights)

    def curvature(self, residual: np.ndarray, rows: Rows) -> None:
        np.multiply(residual != 0, 2 * rows.weights[:, None], out=residual, casting="same_kind")


@kernel
def _squared_hinge(scores: np.ndarray, padding: np.ndarray, weights: np.ndarray) -> float:
    width, value = scores.shape[1], splat(weights, 0.0)
    for row in range(len(weights)):
        for k in range(0, width, LANES):
            excess = maximum(load(scores, row * width + k) + load(padding, k) + 1.0, 0.0)
            value += splat(weights, excess * excess) * weights[row]
            store(scores, row * width + k, excess * 2.0 * weights[row])
    return total(value)


@kernel
def ovr_derivatives(
    entries: Column, truth: RowTargets, scores: np.ndarray, lanes: np.ndarray, scratch: np.ndarray
) -> None:
    (rows, values), (label_indptr, labels, weights) = entries, truth
    span = scores.shape[1]
    for p in range(len(rows)):
        row, slope = rows[p], weights[rows[p]] * values[p]
        first, last = label_indptr[row], label_indptr[row + np.uint32(1)]
        mark(scratch, SIGNS, labels, first, last, -1.0)
        for k in lanes:
            sign = load(scratch, SIGNS * span + k)
            excess = maximum(fma(sign, load(scores, row * span + k), 1.0), 0.0)
            accumulate(scratch, GRADIENT * span + k, excess * sign, 2 * slope)
            accumulate(scratch, CURVATURE * span + k, where_positive(excess, 2.0, 0.0), slope * values[p])
        mark(scratch, SIGNS, labels, first, last, 1.0)


@kernel
def ovr_remainder(
    entries: Column, truth: RowTargets, scores: np.ndarray, lanes: np.ndarray, scratch: np.ndarray
) -> float:
    (rows, values), (label_indptr, labels, weights) = entries, truth
    span, sums = scores.shape[1], splat(weights, 0.0)
    for p in range(len(rows)):
        row = rows[p]
        first, last = label_indptr[row], label_indptr[row + np.uint32(1)]
        mark(scratch, SIGNS, labels, first, last, -1.0)
        for k in lanes:
            sign, change = load(scratch, SIGNS * span + k), load(scratch, STEP * span + k) * values[p]
            sums += hinge_remainder(fma(sign, load(scores, row * span + k), 1.0), sign * change) * weights[row]
        mark(scratch, SIGNS, labels, first, last, 1.0)
    return total(sums)


# The steps of dual coordinate descent, in the notation of ooc.losses.dual.


@helper
def hinge_step(score: Any, alpha: Any, live: Any, c: float, q: float, relax: float) -> tuple[Any, float, float]:
    """From the margins and the unsigned duals: the new duals, the gap before the step, and the objective's share."""
    excess = where_positive(live, 1.0 - score, 0.0)
    residual = excess - alpha * (0.5 / c)
    # Where the rows' products outweigh the diagonal, the exact step falls short of the optimum of all rows together.
    inverse = 1 / (q + 0.5 / c)
    new = maximum(alpha + residual * (inverse * (1 + (relax - 1) * q * inverse)), 0.0)
    return new, c * total(_hinge_gap(excess, alpha, c)), total(new) / 2


@helper
def _hinge_gap(excess: Any, alpha: Any, c: float) -> Any:
    violation = maximum(excess, 0.0)
    residual = violation - alpha * (0.5 / c)
    return residual * residual + (violation - excess) * alpha * (1 / c)


@helper
def hinge_gap(margin: Any, alpha: Any, live: Any, c: float) -> tuple[float, float]:
    """The row's loss and gap."""
    excess = where_positive(live, 1.0 - margin, 0.0)
    violation = maximum(excess, 0.0)
    return c * total(violation * violation), c * total(_hinge_gap(excess, alpha, c))


# The terms of proximal Newton, for a vector of z = -y s.


@helper
def hinge_terms(z: Any, damping: Any) -> tuple[Any, Any, Any]:
    """The loss, its slope and its curvature. Where the loss is flat, rows near the margin keep some curvature."""
    excess = maximum(z + 1.0, 0.0)
    return excess * excess, excess * 2.0, where_positive(excess, 2.0, damping * 2.0 / (z * z * z * z))


@helper
def hinge_dual_value(slope: Any) -> Any:
    """Minus the loss's conjugate."""
    return slope - slope * slope * 0.25
