"""The flat losses along one column, from the scores of the rows that it touches.

`derivatives` adds the column's gradient, and perhaps the Hessian's diagonal, to a scratch table. `remainder` is how
far the loss after a step lies above its tangent. It is summed row by row without subtracting one loss from another,
so a line search can trust it in float32 however small the step.
"""

from __future__ import annotations

import math

import numpy as np

from ooc.simd import (
    LANES,
    NOTHING,
    absolute,
    exp,
    fma,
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

SOFTMAX, LOGISTIC, OVR_HINGE, RANKING_HINGE = range(4)
# The rows of the scratch table. Sums for a row's true labels are apart: a vector load stalls after a scalar store.
GRADIENT, CURVATURE, TRUE_GRADIENT, TRUE_CURVATURE, STEP, PADDING, SIGNS, SHARES = range(8)
SCRATCH_ROWS = 8
# A log loss's third derivative is at most its second times the spread r of the change in scores. So up to this
# spread the remainder is at most (1/2 + r/4) times the second derivative along the step.
_SMALL_SPREAD = 0.5

Entries = tuple[np.ndarray, np.ndarray]  # a column's rows and values
Truth = tuple[np.ndarray, np.ndarray, np.ndarray]  # label_indptr, labels and row weights


@inlined
def _add(scratch: np.ndarray, at: int, vector: float, factor: float) -> None:
    store(scratch, at, fma(vector, factor, load(scratch, at)))


@inlined
def _mark(scratch: np.ndarray, which: int, labels: np.ndarray, start: int, stop: int, mark: float) -> None:
    for at in range(start, stop):
        scratch[which, np.uint32(labels[at])] = mark


@kernel
def derivatives(
    kind: int, entries: Entries, truth: Truth, scores: np.ndarray, lanes: np.ndarray, second: bool, scratch: np.ndarray
) -> None:
    """`lanes` lists the vectors of a row that hold a working weight. Only one-vs-rest losses can skip the others."""
    if kind == RANKING_HINGE:
        _ranking_derivatives(entries, truth, scores, second, scratch)
    elif kind == SOFTMAX:
        _softmax_derivatives(entries, truth, scores, scratch)
    else:
        _one_vs_rest_derivatives(kind == OVR_HINGE, entries, truth, scores, lanes, scratch)


@kernel
def remainder(
    kind: int, entries: Entries, truth: Truth, scores: np.ndarray, lanes: np.ndarray, scratch: np.ndarray
) -> float:
    if kind == RANKING_HINGE:
        return _ranking_remainder(entries, truth, scores, scratch)
    spread = 0.0
    for change in scratch[STEP]:
        spread = max(spread, abs(change))
    if kind == SOFTMAX:
        return _softmax_remainder(entries, truth[2], scores, 2 * spread, scratch)
    return _one_vs_rest_remainder(kind == OVR_HINGE, entries, truth, scores, lanes, spread, scratch)


@kernel
def move(entries: Entries, scores: np.ndarray, lanes: np.ndarray, scratch: np.ndarray) -> None:
    """scores += the column times scratch[STEP]."""
    rows, values = entries
    span = scores.shape[1]
    for first in range(0, len(lanes) - 1, 2):
        j, k = lanes[first], lanes[first + 1]
        a, b = load(scratch, STEP * span + j), load(scratch, STEP * span + k)
        for p in range(len(rows)):
            start, x = rows[p] * span, values[p]
            _add(scores, start + j, a, x)
            _add(scores, start + k, b, x)
    if len(lanes) % 2:
        k = lanes[-1]
        a = load(scratch, STEP * span + k)
        for p in range(len(rows)):
            _add(scores, rows[p] * span + k, a, values[p])


@inlined
def _hinge_remainder(margin: float, change: float) -> float:
    before, after = maximum(margin, 0.0), maximum(margin + change, 0.0)
    return (after - before) * (after - before) + (before + before) * (after - (margin + change))


@kernel
def _ranking_derivatives(entries: Entries, truth: Truth, scores: np.ndarray, second: bool, scratch: np.ndarray) -> None:
    # A lone true label isn't masked. It is then its own rival, with margin 1, and its push and pull cancel.
    (rows, values), (label_indptr, labels, weights) = entries, truth
    span = scores.shape[1]
    for p in range(len(rows)):
        row = rows[p]
        first, last = label_indptr[row], label_indptr[row + np.uint32(1)]
        slope = 2 * weights[row] * values[p]
        bend = slope * values[p]
        if last - first > 1:
            _mark(scratch, PADDING, labels, first, last, NOTHING)
        for at in unsigned_range(first, last):
            label = np.uint32(labels[at])
            own = splat(scores, scores[row, label]) - 1.0
            pull = count = splat(scores, 0.0)
            for k in range(0, span, LANES):
                excess = maximum(load(scores, row * span + k) + load(scratch, PADDING * span + k) - own, 0.0)
                pull += excess
                _add(scratch, GRADIENT * span + k, excess, slope)
                if second:
                    violated = where_positive(excess, 1.0, 0.0)
                    count += violated
                    _add(scratch, CURVATURE * span + k, violated, bend)
            scratch[TRUE_GRADIENT, label] -= slope * total(pull)
            if second:
                scratch[TRUE_CURVATURE, label] += bend * (total(count) - np.float32(2 if last - first == 1 else 0))
        if last - first > 1:
            _mark(scratch, PADDING, labels, first, last, 0.0)


@kernel
def _ranking_remainder(entries: Entries, truth: Truth, scores: np.ndarray, scratch: np.ndarray) -> float:
    (rows, values), (label_indptr, labels, weights) = entries, truth
    span = scores.shape[1]
    sums = splat(scores, 0.0)
    for p in range(len(rows)):
        row = rows[p]
        first, last = label_indptr[row], label_indptr[row + np.uint32(1)]
        if last - first > 1:
            _mark(scratch, PADDING, labels, first, last, NOTHING)
        for at in unsigned_range(first, last):
            label = np.uint32(labels[at])
            own, own_step = splat(scores, scores[row, label]) - 1.0, scratch[STEP, label]
            for k in range(0, span, LANES):
                margin = load(scores, row * span + k) + load(scratch, PADDING * span + k) - own
                change = (load(scratch, STEP * span + k) - own_step) * values[p]
                sums = fma(_hinge_remainder(margin, change), weights[row], sums)
        if last - first > 1:
            _mark(scratch, PADDING, labels, first, last, 0.0)
    return total(sums)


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
def _softmax_derivatives(entries: Entries, truth: Truth, scores: np.ndarray, scratch: np.ndarray) -> None:
    (rows, values), (label_indptr, labels, weights) = entries, truth
    span = scores.shape[1]
    for p in range(len(rows)):
        row = rows[p]
        slope = weights[row] * values[p]
        inverse = 1 / _shares(scores, row * span, 0.0, scratch)[0]
        for k in range(0, span, LANES):
            chance = load(scratch, SHARES * span + k) * inverse
            _add(scratch, GRADIENT * span + k, chance, slope)
            _add(scratch, CURVATURE * span + k, chance - chance * chance, slope * values[p])
        scratch[TRUE_GRADIENT, np.uint32(labels[np.uint64(label_indptr[row])])] -= slope


@kernel
def _softmax_remainder(
    entries: Entries, weights: np.ndarray, scores: np.ndarray, spread: float, scratch: np.ndarray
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
        if abs(x) * spread <= _SMALL_SPREAD:
            result += weights[row] * x * x * (total(squares) / mass - mean * mean) * (0.5 + abs(x) * spread / 4)
        else:
            moved_mass, moved_shift = _shares(scores, row * span, x, scratch)
            result += weights[row] * (math.log(moved_mass / mass) + (moved_shift - shift) - x * mean)
    return result


@kernel
def _one_vs_rest_derivatives(
    hinge: bool, entries: Entries, truth: Truth, scores: np.ndarray, lanes: np.ndarray, scratch: np.ndarray
) -> None:
    (rows, values), (label_indptr, labels, weights) = entries, truth
    span = scores.shape[1]
    for p in range(len(rows)):
        row = rows[p]
        first, last = label_indptr[row], label_indptr[row + np.uint32(1)]
        slope = weights[row] * values[p]
        if hinge:
            _mark(scratch, SIGNS, labels, first, last, -1.0)
            for k in lanes:
                sign = load(scratch, SIGNS * span + k)
                excess = maximum(fma(sign, load(scores, row * span + k), 1.0), 0.0)
                _add(scratch, GRADIENT * span + k, excess * sign, 2 * slope)
                _add(scratch, CURVATURE * span + k, where_positive(excess, 2.0, 0.0), slope * values[p])
            _mark(scratch, SIGNS, labels, first, last, 1.0)
        else:
            for k in lanes:
                score = load(scores, row * span + k)
                small = exp(0.0 - absolute(score))
                likelier = 1.0 / (small + 1.0)
                _add(scratch, GRADIENT * span + k, where_positive(score, likelier, small * likelier), slope)
                _add(scratch, CURVATURE * span + k, small * likelier * likelier, slope * values[p])
            for at in range(first, last):
                scratch[TRUE_GRADIENT, np.uint32(labels[at])] -= slope


@kernel
def _one_vs_rest_remainder(
    hinge: bool,
    entries: Entries,
    truth: Truth,
    scores: np.ndarray,
    lanes: np.ndarray,
    spread: float,
    scratch: np.ndarray,
) -> float:
    (rows, values), (label_indptr, labels, weights) = entries, truth
    span = scores.shape[1]
    sums = splat(weights, 0.0)
    for p in range(len(rows)):
        row = rows[p]
        first, last = label_indptr[row], label_indptr[row + np.uint32(1)]
        if hinge:
            _mark(scratch, SIGNS, labels, first, last, -1.0)
        for k in lanes:
            score, change = load(scores, row * span + k), load(scratch, STEP * span + k) * values[p]
            if hinge:
                sign = load(scratch, SIGNS * span + k)
                part = _hinge_remainder(fma(sign, score, 1.0), sign * change)
            else:
                # The remainder is the same for either label, and for the mirror image: take the score below 0.
                score, change = 0.0 - absolute(score), where_positive(score, 0.0 - change, change)
                odds, size = exp(score), absolute(change)
                chance = odds / (odds + 1.0)
                part = (chance - chance * chance) * size * size * fma(size, 0.25, 0.5)
                if abs(values[p]) * spread > _SMALL_SPREAD:
                    after = maximum(score + change, 0.0) + log1p(exp(0.0 - absolute(score + change)))
                    part = where_positive(size - _SMALL_SPREAD, after - log1p(odds) - chance * change, part)
            sums += part * weights[row]
        if hinge:
            _mark(scratch, SIGNS, labels, first, last, 1.0)
    return total(sums)
