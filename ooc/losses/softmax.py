"""Multinomial logistic regression."""

import math

import numpy as np

from ooc.losses.base import LogLoss, Rows
from ooc.losses.by_column import SMALL_SPREAD, Column, ColumnLoss, RowTargets
from ooc.losses.dual import LEAST_LOG, minimum
from ooc.losses.logarithm import log
from ooc.losses.scratch import CURVATURE, GRADIENT, PADDING, SHARES, STEP, TRUE_GRADIENT, accumulate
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
    where_positive,
)
from ooc_ingest.base.jit import helper, inlined, kernel

_RUN_SCORES = 1 << 11


class Softmax(LogLoss, ColumnLoss, name="softmax"):
    """log sum_k exp(s_k) - s_y"""

    residual_bounds = (1.0, math.sqrt(2), 2.0)
    largest_curvature = 0.5

    def __init__(self, outputs: int) -> None:
        super().__init__(outputs)
        self.parents = np.full(outputs, -1)

    def evaluate(self, scores: np.ndarray, rows: Rows, transitions: np.ndarray, sums: np.ndarray) -> float:
        return _softmax(scores, self.padding, rows.truth, rows.weights)

    def multiply(
        self, change: np.ndarray, rows: Rows, transitions: np.ndarray, marginals: np.ndarray, sums: np.ndarray
    ) -> None:
        """The Hessian is c (diag(p) - p p')."""
        _centre_and_weigh(change, marginals)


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
def _softmax(scores: np.ndarray, padding: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> float:
    # Each stage takes a run of rows, since within one row every step waits for the last.
    width, value = scores.shape[1], 0.0
    run = max(_RUN_SCORES // width, 1)
    shifts, partitions = np.empty(run), np.empty(run)
    for first in range(0, len(weights), run):
        rows = unsigned_range(0, min(run, len(weights) - first))
        for at in rows:
            row = first + np.int64(at)
            shifts[at] = -np.float64(scores[row, labels[row]])
            shifts[at] += shift_and_exp(scores, row * width, padding)
        for at in rows:
            mass = splat(weights, 0.0)
            for k in range(0, width, LANES):
                mass += load(scores, (first + np.int64(at)) * width + k)
            partitions[at] = total(mass)
        for at in rows:
            row = first + np.int64(at)
            value += weights[row] * (math.log(partitions[at]) + shifts[at])
            truth, factor = labels[row], weights[row] / partitions[at]
            true_residual = scores[row, truth] * factor - weights[row]
            for k in range(row * width, (row + 1) * width, LANES):
                store(scores, k, load(scores, k) * factor)
            scores[row, truth] = true_residual
    return value


@kernel
def _centre_and_weigh(change: np.ndarray, marginals: np.ndarray) -> None:
    rows, width = change.shape
    for row in range(rows):
        mass = moment = splat(change, 0.0)
        for at in range(row * width, (row + 1) * width, LANES):
            mass += load(marginals, at)
            moment += load(marginals, at) * load(change, at)
        mean = total(moment) / total(mass) if total(mass) > 0 else 0.0
        for at in range(row * width, (row + 1) * width, LANES):
            store(change, at, (load(change, at) - mean) * load(marginals, at))


@inlined
def _shares(scores: np.ndarray, start: int, x: float, scratch: np.ndarray) -> tuple[float, float]:
    """Put exp(a row's scores + x * step - shift) in scratch[SHARES]. Returns their sum and the shift."""
    span = scores.shape[1]
    top, mass = splat(scores, NOTHING), splat(scores, 0.0)
    for k in range(0, span, LANES):
        moved = fma(load(scratch, STEP * span + k), x, load(scores, start + k)) + load(scratch, PADDING * span + k)
        store(scratch, SHARES * span + k, moved)
        top = maximum(top, moved)
    shift = largest(top)
    for at in range(SHARES * span, (SHARES + 1) * span, LANES):
        share = exp(load(scratch, at) - shift)
        store(scratch, at, share)
        mass += share
    return total(mass), shift


@kernel
def softmax_derivatives(entries: Column, truth: RowTargets, scores: np.ndarray, scratch: np.ndarray) -> None:
    (rows, values), (label_indptr, labels, weights) = entries, truth
    span = scores.shape[1]
    for p in range(len(rows)):
        row = rows[p]
        slope = weights[row] * values[p]
        inverse = 1 / _shares(scores, row * span, 0.0, scratch)[0]
        for k in range(0, span, LANES):
            chance = load(scratch, SHARES * span + k) * inverse
            accumulate(scratch, GRADIENT * span + k, chance, slope)
            accumulate(scratch, CURVATURE * span + k, chance - chance * chance, slope * values[p])
        scratch[TRUE_GRADIENT, np.uint32(labels[np.uint64(label_indptr[row])])] -= slope


@kernel
def softmax_remainder(
    entries: Column, weights: np.ndarray, scores: np.ndarray, spread: float, scratch: np.ndarray
) -> float:
    rows, values = entries
    span = scores.shape[1]
    result = 0.0
    for p in range(len(rows)):
        row, x = rows[p], np.float64(values[p])
        mass, shift = _shares(scores, row * span, 0.0, scratch)
        sums = squares = splat(scores, 0.0)
        for k in range(0, span, LANES):
            change = load(scratch, STEP * span + k)
            weighted = change * load(scratch, SHARES * span + k)
            sums, squares = sums + weighted, fma(weighted, change, squares)
        mean = total(sums) / mass
        if abs(x) * spread <= SMALL_SPREAD:
            result += weights[row] * x * x * (total(squares) / mass - mean * mean) * (0.5 + abs(x) * spread / 4)
        else:
            moved_mass, moved_shift = _shares(scores, row * span, x, scratch)
            result += weights[row] * (math.log(moved_mass / mass) + (moved_shift - shift) - x * mean)
    return result


# The steps of dual coordinate descent, in the notation of ooc.losses.dual.


@helper
def rival_probabilities(scores: np.ndarray, live: np.ndarray, label: int, out: np.ndarray) -> tuple[float, float]:
    """The softmax of the scores, with 0 for the true label. Returns their sum and the log partition function."""
    top = splat(scores, NOTHING)
    for lane in range(0, len(live), LANES):
        top = maximum(top, where_positive(load(live, lane), load(scores, lane), NOTHING))
    shift = largest(top)
    for lane in range(0, len(live), LANES):
        logs = maximum(minimum(load(scores, lane) - shift, splat(scores, 0.0)), LEAST_LOG)
        store(out, lane, exp(logs) * load(live, lane))
    own, mass = np.float64(out[label]), splat(scores, 0.0)
    out[label] = 0
    for lane in range(0, len(live), LANES):
        mass += load(out, lane)
    rivals = np.float64(total(mass))
    for lane in range(0, len(live), LANES):
        store(out, lane, load(out, lane) * (1 / (own + rivals)))
    return rivals / (own + rivals), shift + math.log(own + rivals)


@helper
def softmax_step(
    scores: np.ndarray, duals: np.ndarray, at: int, live: np.ndarray, label: int, c: float, q: float, steps: np.ndarray
) -> tuple[float, float]:
    """Move the duals, and leave the move in `steps`. Returns estimates of the gap before it and of the objective.

    The duals stand for the distribution p = truth - a / c, which moves along d = softmax - p. The entropy's curvature
    on the way is at least sum d^2 / max(softmax, p), which gives a step that never overshoots. That maximum is at
    least |d| unless rounding or extrapolation has made p negative, and is kept so.
    """
    wrong, _ = rival_probabilities(scores, live, label, steps)
    own_dual = np.float64(duals[at + label])
    duals[at + label] = 0
    curvature = length = moved = pull = splat(scores, 0.0)
    for lane in range(0, len(live), LANES):
        p, target = load(duals, at + lane) * load(live, lane) * (-1 / c), load(steps, lane)
        distance = target - p
        store(steps, lane, distance)
        curvature += distance * distance / maximum(maximum(p, target), absolute(distance) + 1e-30)
        length, moved = length + distance * distance, moved + distance
        pull += target * absolute(load(scores, lane) - scores[label])
    lost = np.float64(total(moved))
    entropy = total(curvature) + lost * lost / max(1 - wrong, 1 - own_dual / c, abs(lost) + 1e-30)
    size = c * entropy / (entropy + q * c * (total(length) + lost * lost) + 1e-300)
    rivals = splat(scores, 0.0)
    for lane in range(0, len(live), LANES):
        new = maximum(load(steps, lane) * size - load(duals, at + lane) * load(live, lane), 0.0)
        store(steps, lane, new)
        rivals += new
    mass = np.float64(total(rivals))
    fit = min(c / mass, 1.0) if mass else 1.0  # only extrapolation can take p out of the simplex
    for lane in range(0, len(live), LANES):
        old, new = load(duals, at + lane), load(steps, lane) * -fit
        store(steps, lane, (new - old) * load(live, lane))
        store(duals, at + lane, where_positive(load(live, lane), new, old))
    duals[at + label] = mass * fit
    steps[label] = duals[at + label] - own_dual
    return c / 2 * entropy, c * (wrong + total(pull) / 2)


@helper
def softmax_gap(
    scores: np.ndarray, duals: np.ndarray, at: int, live: np.ndarray, label: int, c: float, spare: np.ndarray
) -> tuple[float, float]:
    """The gap is c KL(p, softmax)."""
    wrong, partition = rival_probabilities(scores, live, label, spare)
    loss = -math.log1p(-wrong) if wrong < 0.5 else partition - scores[label]
    divergence = mass = splat(scores, 0.0)
    for lane in range(0, len(live), LANES):
        p = maximum(load(duals, at + lane) * load(live, lane) * (-1 / c), 0.0)  # 0 for the true label
        divergence, mass = divergence + p * (log(p) - (load(scores, lane) - partition)), mass + p
    rivals = np.float64(total(mass))
    own = (1 - rivals) * (math.log1p(-rivals) + loss) if rivals < 1 else 0.0
    return c * loss, c * (total(divergence) + own)
